"""Fast diagonalisation: on a box, 1-D eigenvectors diagonalise A for every step at once."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ...galerkin.operators import Blocks
from ...galerkin.problem import Problem
from ...parallel import Array
from ..assembled.system import coupled_groups
from ..base import Operator, Sigma, Solver
from .modes import Modes, NotSeparable

CHUNK = 2**15  # tuned: numbers of each vector that go through several operations in the cache
SINGULAR = 1e-12  # derived: a rounded zero among the eigenvalues of a matrix with a unit diagonal

type Factors = dict[tuple[int, int], float]
type Diagonals = dict[tuple[int, int], Array]  # the blocks of a matrix, by pair of fields


class Tensor(Solver):
    """Works on the amplitudes of modes, where M is the identity and L and G are diagonal."""

    name = "tensor"
    nodal = False

    def __init__(self, problem: Problem, walls: bool, longest: float = np.inf) -> None:
        fields = problem.fields
        if any(field.prescribed is not None for field in fields):
            raise NotSeparable("the flow has Dirichlet conditions")
        if problem.flow.weight is not None:
            raise NotSeparable("the flow has a weight")
        if walls and any(field.wall for field in fields):
            raise NotSeparable("a wall potential needs a stabiliser on the boundary")
        if not problem.couples_alike:
            raise NotSeparable("the quadratic energy couples fields of different spaces")
        modes = {space: Modes(space, longest) for space in dict.fromkeys(f.space for f in fields)}
        self._modes = [modes[field.space] for field in fields]
        ends = np.cumsum([m.size for m in self._modes])
        self._parts = [slice(end - m.size, end) for m, end in zip(self._modes, ends, strict=True)]
        self.parts = self._parts
        self._nodal_parts = [field.part for field in fields]
        self.size = self.width = int(ends[-1])
        self._groups = coupled_groups(problem)
        self._first = {i: group[0] for group in self._groups for i in group}

        self._quadratic = self._eigenvalues(problem.quadratic, "quadratic")
        self._stabilizer = self._eigenvalues(problem.stabilizer, "stabilizer")
        self._fields, self._bounds = fields, [1.0] * len(fields)
        self._mobility = np.empty(self.size)
        self._rates: list[Array | None] = []  # by which a source's load is multiplied
        for i, (field, m, part) in enumerate(zip(fields, self._modes, self._parts, strict=True)):
            extra = sum(c * (m.laplacian - shift) ** 2 for c, shift in field.squared)
            if field.squared or field.inverse:
                extra = extra + field.inverse * _reciprocal(m.laplacian)
                self._quadratic[i, i] = self._quadratic.get((i, i), 0) + extra
            kinetics = field.kinetics[0] * m.eigenvalues(field.kinetics[1], "the mobility")
            self._mobility[part] = kinetics if field.conserved else 1 / kinetics
            self._rates.append(1 / kinetics if field.forced and field.divided else None)
            if field.volume_preserving:
                self._mobility[part][m.laplacian == 0] = 0
        self._friction = _reciprocal(self._mobility)
        self._units = {i: self._mobility[self._parts[i]].copy() for i in problem.mobilities.split}
        self._mixing, self._unmixing = _mixing(problem)
        self._work = np.zeros(CHUNK)
        self._inverse = {(i, j): np.zeros(self._modes[i].size) for i, j in self._pairs()}
        self._operator: Operator | None = None

    def _eigenvalues(self, blocks: Blocks, name: str) -> Diagonals:
        return {(i, j): self._modes[i].eigenvalues(form, name) for (i, j), form in blocks.items()}

    def _pairs(self) -> Iterable[tuple[int, int]]:
        return ((i, j) for group in self._groups for i in group for j in group)

    def _layout(self, fields: Sequence[int] | None = None) -> Iterable[tuple[Modes, slice, slice]]:
        fields = range(len(self._parts)) if fields is None else fields
        return ((self._modes[i], self._nodal_parts[i], self._parts[i]) for i in fields)

    def encode(self, values: Array, out: Array) -> None:
        for modes, nodal, part in self._layout():
            modes.encode(values[nodal], out[part])

    def decode(self, x: Array, out: Array, fields: Sequence[int] | None = None) -> None:
        for modes, nodal, part in self._layout(fields):
            modes.decode(x[part], out[nodal])

    def encode_load(self, load: Array, out: Array) -> None:
        for modes, nodal, part in self._layout():
            modes.encode_load(load[nodal], out[part])

    def _multiply(self, blocks: Diagonals, x: Array, out: Array, add: bool = False) -> None:
        started = set(range(len(self._parts)) if add else ())
        for (i, j), diagonal in blocks.items():
            row, column = out[self._parts[i]], x[self._parts[j]]
            if i in started:
                for chunk, work in self._chunks(len(row)):
                    row[chunk] += np.multiply(diagonal[chunk], column[chunk], out=work)
            else:
                np.multiply(diagonal, column, out=row)
                started.add(i)
        for i in set(range(len(self._parts))) - started:
            out[self._parts[i]] = 0

    def _chunks(self, size: int) -> Iterator[tuple[slice, Array]]:
        """Stretches of a vector, each with a work array that stays in the cache."""
        for start in range(0, size, CHUNK):
            yield slice(start, start + CHUNK), self._work[: size - start]

    def quadratic(self, x: Array, out: Array) -> None:
        self._multiply(self._quadratic, x, out)

    def stabilize(self, x: Array, sigma: Sigma, out: Array) -> None:
        self._multiply(self._stabilizer, x, out, add=True)
        for modes, part, (mass, stiffness, _) in zip(
            self._modes, self._parts, sigma.multiples, strict=True
        ):
            for chunk, work in self._chunks(modes.size if mass or stiffness else 0):
                weight: Array | float = mass
                if stiffness:
                    weight = np.multiply(modes.laplacian[chunk], stiffness, out=work)
                    weight += mass
                out[part][chunk] += np.multiply(x[part][chunk], weight, out=work)

    def squares(self, x: Array) -> list[float]:
        return [float(x[part] @ x[part]) for part in self._parts]

    def rate(self, load: Array, out: Array, fields: Sequence[int]) -> None:
        for i, (modes, nodal, part) in zip(fields, self._layout(fields), strict=True):
            modes.encode_load(load[nodal], out[part])
            if (rate := self._rates[i]) is not None:
                out[part] *= rate

    def densities(self, force: Array, out: Array, fields: Sequence[int]) -> None:
        self.decode(force, out, fields)

    def prepare(self, operator: Operator) -> None:
        """For each mode, invert −I/τ − G(θL + Σ), which takes d to Gg − s."""
        if operator == self._operator:
            return
        self._operator = operator
        for i, unit in self._units.items():
            if operator.bounds[i] != self._bounds[i]:
                part, self._bounds[i] = self._parts[i], operator.bounds[i]
                self._friction[part] = _reciprocal(
                    np.multiply(unit, self._bounds[i], out=self._mobility[part])
                )
        for group in self._groups:
            for chunk, _ in self._chunks(self._modes[group[0]].size):
                self._invert(operator, group, chunk)

    def _invert(self, operator: Operator, group: list[int], chunk: slice) -> None:
        tau, theta, sigma, _ = operator
        mobility = {i: self._mobility[self._parts[i]][chunk] for i in group}
        matrix = {(i, j): self._inverse[i, j][chunk] for i in group for j in group}
        for (i, j), entry in matrix.items():
            mass, stiffness, _ = sigma.multiples[i] if i == j else (0.0, 0.0, 0.0)
            entry[:] = mass
            for weight, diagonal in [
                (theta + sigma.quadratic, self._quadratic.get((i, j))),
                (1.0, self._stabilizer.get((i, j))),
                (stiffness, self._modes[i].laplacian),
            ]:
                if weight and diagonal is not None:
                    entry += np.multiply(diagonal[chunk], weight, out=self._work[: len(entry)])
        if any(i in group for i, _ in self._mixing):
            return self._invert_mixed(tau, group, mobility, matrix)
        for (i, j), entry in matrix.items():
            entry *= mobility[i]
            entry += (i == j) / tau
        # Gauss–Jordan without pivoting: each matrix is similar to a positive definite one.
        for k in group:
            pivot = np.reciprocal(matrix[k, k], out=matrix[k, k])
            others = [i for i in group if i != k]
            for j in others:
                matrix[k, j] *= pivot
            for i in others:
                for j in others:
                    matrix[i, j] -= matrix[i, k] * matrix[k, j]
                matrix[i, k] *= -pivot
        for entry in matrix.values():
            np.negative(entry, out=entry)

    def _invert_mixed(
        self, tau: float, group: list[int], mobility: dict[int, Array], matrix: Diagonals
    ) -> None:
        """The same for a G with blocks between fields, which needs pivoting."""
        mixing = np.array([[self._mixing.get((i, j), i == j) for j in group] for i in group])
        stiffness = np.array([[matrix[i, j] for j in group] for i in group]).transpose(2, 0, 1)
        rows = np.array([mobility[i] for i in group]).T[:, :, None]
        inverse = np.linalg.inv(-np.eye(len(group)) / tau - rows * (mixing @ stiffness))
        for a, b in np.ndindex(mixing.shape):
            matrix[group[a], group[b]][:] = inverse[:, a, b]

    def solve(self, g: Array, s: Array | None, out: Array, rough: bool = False) -> None:
        if self._mixing:
            given, g = g, g.copy()
            for (i, j), factor in self._mixing.items():
                g[:, self._parts[i]] += factor * given[:, self._parts[j]]
        for (i, j), inverse in self._inverse.items():
            column, first = self._parts[j], j == self._first[i]
            for chunk, work in self._chunks(len(inverse)):
                for row, (load, d) in enumerate(zip(g, out, strict=True)):
                    np.multiply(load[column][chunk], self._mobility[column][chunk], out=work)
                    if row == 0 and s is not None:
                        work -= s[column][chunk]
                    target = d[self._parts[i]][chunk]
                    if first:
                        np.multiply(work, inverse[chunk], out=target)
                    else:
                        target += np.multiply(work, inverse[chunk], out=work)

    def dissipation(self, u: Array, s: Array | None) -> float:
        assert self._operator is not None
        tau, total = self._operator.tau, 0.0
        for chunk, work in self._chunks(self.size):
            if s is None:
                np.square(u[chunk], out=work)
            else:
                np.multiply(s[chunk], -tau, out=work)
                work += u[chunk]
                work *= work
            total += float(work @ self._friction[chunk])
        moved = u - tau * s if self._unmixing and s is not None else u
        for (i, j), factor in self._unmixing.items():
            row, column = self._parts[i], self._parts[j]
            total += factor * float(moved[row] * self._friction[row] @ moved[column])
        return total / tau**2


def _mixing(problem: Problem) -> tuple[Factors, Factors]:
    """With D the diagonal of a matrix B of mobilities: D⁻¹B − I, and DB⁺ − I."""
    fields = sorted({i for i, _ in problem.cross})
    if not fields:
        return {}, {}
    own = np.array([problem.fields[i].kinetics[0] for i in fields])
    roots = np.outer(*[np.sqrt(own)] * 2)
    cross = np.array([[problem.cross.get((i, j), 0.0) for j in fields] for i in fields])
    inverse = np.linalg.pinv(np.eye(len(own)) + cross / roots, SINGULAR, hermitian=True) / roots
    rest = own[:, None] * inverse - np.eye(len(own))
    pairs = [(a, b) for a, b in np.ndindex(rest.shape) if abs(inverse * roots)[a, b] > SINGULAR]
    return (
        {(i, j): m / problem.fields[i].kinetics[0] for (i, j), m in problem.cross.items()},
        {(fields[a], fields[b]): float(rest[a, b]) for a, b in pairs},
    )


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)
