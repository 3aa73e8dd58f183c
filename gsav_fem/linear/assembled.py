"""Solves with assembled matrices, by a direct or by a Krylov method."""

from collections.abc import Callable, Sequence
from typing import Protocol

from mpi4py import MPI

import numpy as np
from scipy.linalg import block_diag

from ..galerkin.algebra import Matrix
from ..galerkin.operators import Blocks, Field
from ..galerkin.problem import Problem
from ..parallel import Array, anywhere, reduce
from .interface import Operator, Sigma, Solver
from .system import System, Unknown, coupled_groups, pin, sigma_terms, system


class Method(Protocol):
    """Inverts one scaled `System` at a time."""

    bytes: float  # of memory on the busiest rank
    iterations: int

    def setup(self, system: System) -> None:
        """Factor or precondition. A later system has the same unknowns."""

    def solve(self, rhs: Array, out: Array) -> None:
        """Solve for each row."""


type MethodFactory = Callable[[bool], Method]  # told whether it serves A itself or a side problem


class Block:
    """A prepared matrix, and the groups of fields that share it.

    Dense terms of low rank border it:  A u + Uλ = r,  Uᵀu − Cλ = q.
    """

    def __init__(self, method: Method) -> None:
        self.method = method
        self._buffers: dict[int, Array] = {}

    def setup(
        self, system: System, border: Array | None = None, corner: Array | None = None
    ) -> None:
        self.system, self._border = system, border
        self.method.setup(system)
        self._comm = system.unknowns[0].space.comm
        if border is not None:
            self._response = np.empty_like(border)
            self._solve(border.copy(), self._response)
            self._schur = reduce(self._comm, border @ self._response.T) + corner

    def buffers(self, count: int) -> Array:
        """Right-hand sides and solutions, `count` of each."""
        if count not in self._buffers:
            self._buffers[count] = np.zeros((2, count, self.system.parts[-1].stop))
        return self._buffers[count]

    def solve(self, rhs: Array, out: Array, constraints: Array | float = 0.0) -> None:
        """`constraints` is this rank's share of q. The right-hand sides are overwritten."""
        self._solve(rhs, out)
        if self._border is not None:
            gaps = reduce(self._comm, out @ self._border.T - constraints)
            out -= np.matmul(np.linalg.solve(self._schur, gaps.T).T, self._response, out=rhs)

    def _solve(self, rhs: Array, out: Array) -> None:
        rhs *= self.system.scaling
        self.method.solve(rhs, out)
        out *= self.system.scaling


class Assembled(Solver):
    """Keeps prepared matrices for as many operators as fit in `cache` bytes, and at least one."""

    def __init__(self, problem: Problem, name: str, factory: MethodFactory, cache: float) -> None:
        self.name, self._problem, self._factory, self._budget = name, problem, factory, cache
        self._fields, self._comm = problem.fields, problem.comm
        if name == "krylov":
            self.precision = 1e-12
        self.size = self.width = problem.size
        self._mu: dict[int, slice] = {}
        for i, field in enumerate(self._fields):
            if field.conserved:
                self._mu[i] = slice(self.width, self.width + field.space.size)
                self.width += field.space.size
        self._work, self._more = np.zeros((2, self.size))
        self._free = [None if f.fixed is None else 1.0 - f.fixed for f in self._fields]
        self._free_volumes = reduce(
            self._comm,
            [
                np.sum(f.space.weights * (1 if m is None else m))
                for f, m in zip(self._fields, self._free, strict=True)
            ],
        )

        # Everything is assembled here, so that the time loop only adds matrices up.
        problem.matrices()
        self._sides: dict[tuple[Matrix, int | str | None], Block] = {}
        for i, field in enumerate(self._fields):
            if field.squared:
                self._side(i, field.space.mass.matrix)
            if field.inverse:
                self._side(i, field.space.stiffness.matrix, "pin")
            if field.forced:
                self._side(i, self._inertia(field)[1], self._constraint(i))
        self._groups = coupled_groups(problem)
        self._kinds = [self._first_equal(group) for group in self._groups]
        self._cache: dict[Operator, list[tuple[Block, list[list[int]]]]] = {}

    def quadratic(self, x: Array, out: Array) -> None:
        out[:] = 0
        self._add(self._problem.quadratic, x, out)
        for i, field in enumerate(self._fields):
            space, part = field.space, field.part
            mass, work, more = space.mass.matrix, self._work[part], self._more[part]
            for c, shift in field.squared:
                # (K − sM) M⁻¹ (K − sM) x = (K − sM) w
                w = self._invert(i, mass, space.stiffness.matrix.apply(x[part], work))
                w -= np.multiply(x[part], shift, out=work)
                space.stiffness.matrix.apply(w, work)
                work -= np.multiply(mass.apply(w, more), shift, out=more)
                out[part] += np.multiply(work, c, out=work)
            if field.inverse:
                load = mass.apply(self._centred(field, x[part], more), work)
                psi = self._invert(i, space.stiffness.matrix, load, "pin")
                mass.apply(self._centred(field, psi, more), work)
                out[part] += np.multiply(work, field.inverse, out=work)

    def stabilize(self, x: Array, sigma: Sigma, out: Array) -> None:
        self._add(self._problem.stabilizer, x, out)
        for field, weights in zip(self._fields, sigma.fields, strict=True):
            work = self._work[field.part]
            for weight, matrix in sigma_terms(field, weights):
                out[field.part] += np.multiply(matrix.apply(x[field.part], work), weight, out=work)

    def squares(self, x: Array) -> list[float]:
        return [self._square(f.space.mass.matrix, x[f.part]) for f in self._fields]

    def rate(self, load: Array, out: Array) -> None:
        for i, field in enumerate(self._fields):
            out[field.part] = 0
            if field.forced:
                factor, matrix = self._inertia(field)
                rate = self._invert(i, matrix, load[field.part], self._constraint(i))
                np.divide(rate, factor, out=out[field.part])

    def prepare(self, operator: Operator) -> None:
        self._tau = operator.tau
        blocks = self._cache.pop(operator, None)
        if blocks is None:
            spare = self._evict(operator)
            sharing: dict[object, list[list[int]]] = {}
            for group, kind in zip(self._groups, self._kinds, strict=True):
                key = (kind, *(operator.sigma.fields[i] for i in group))
                sharing.setdefault(key, []).append(group)
            blocks = []
            for groups in sharing.values():
                block = next((b for b, users in spare if users == groups), None)
                block = block or Block(self._factory(True))
                matrix = system(self._problem, groups[0], operator)
                block.setup(matrix, *self._border(groups[0], matrix, operator))
                blocks.append((block, groups))
                self.factorizations += 1
        self._cache[operator] = self._blocks = blocks

    def _evict(self, operator: Operator) -> list[tuple[Block, list[list[int]]]]:
        """Make room for one more operator. A dropped one is returned, as its ordering is reusable."""
        spare = []
        for old in list(self._cache):
            size = sum(block.method.bytes for block, _ in self._cache[old])
            distant = not 1 / 5 < old.tau / operator.tau < 5
            if distant or len(self._cache) >= 8 or size * (len(self._cache) + 1) > self._budget:
                spare = self._cache.pop(old)
        return spare

    def solve(self, g: Array, s: Array | None, out: Array) -> None:
        count = len(g)
        gains = [
            0.0 if s is None else self._tau * (f.space.weights @ s[f.part]) for f in self._fields
        ]
        for block, groups in self._blocks:
            rhs, solution = block.buffers(count * len(groups))
            layout = list(zip(block.system.unknowns, block.system.parts, strict=True))
            rhs[:] = 0
            constraints = []
            for copy, group in enumerate(groups):
                rows = rhs[copy * count : (copy + 1) * count]
                for a, i in enumerate(group):
                    field = self._fields[i]
                    np.negative(g[:, field.part], out=rows[:, layout[a][1]])
                    if s is not None:
                        factor, matrix = self._inertia(field)
                        load = matrix.apply(s[field.part], self._work[field.part])
                        load *= -self._tau if field.conserved else factor
                        rows[
                            0, layout[block.system.index("mu", a) if field.conserved else a][1]
                        ] += load
                first = [q for i in group for q in self._border_values(i, gains[i])]
                constraints += [first] + [[0.0] * len(first)] * (count - 1)
            block.solve(rhs, solution, np.array(constraints))
            self.iterations = max(self.iterations, block.method.iterations)
            for copy, group in enumerate(groups):
                for unknown, part in layout:
                    i = group[unknown.field]
                    if unknown.kind in ("d", "mu"):
                        target = self._fields[i].part if unknown.kind == "d" else self._mu[i]
                        out[:, target] = solution[copy * count : (copy + 1) * count, part]
        self._keep_mass(out, gains)

    def _keep_mass(self, out: Array, gains: Sequence[float]) -> None:
        """Remove the mass that a Krylov tolerance, or round-off at a huge step, has let in."""
        if not self._mu:
            return
        errors = np.array(
            [out[:, self._fields[i].part] @ self._fields[i].space.weights for i in self._mu]
        )
        errors[:, 0] -= [gains[i] for i in self._mu]
        for i, row in zip(self._mu, reduce(self._comm, errors), strict=True):
            part, free = self._fields[i].part, self._free[i]
            for d, shift in zip(out[:, part], row / self._free_volumes[i], strict=True):
                d -= shift if free is None else np.multiply(free, shift, out=self._work[part])

    def dissipation(self, u: Array, s: Array | None) -> float:
        total = 0.0
        for i, field in enumerate(self._fields):
            (factor, form), more = field.kinetics, self._more[field.part]
            if field.conserved:
                # G ignores constants; without them, round-off cannot swamp a small gradient.
                self._centred(field, u[self._mu[i]], more)
            else:
                np.divide(u[field.part], self._tau, out=more)
                more -= 0 if s is None else s[field.part]
            total += factor * self._square(form.matrix, more)
        return total

    def _add(self, blocks: Blocks, x: Array, out: Array) -> None:
        for (i, j), form in blocks.items():
            rows = self._fields[i].part
            out[rows] += form.matrix.apply(x[self._fields[j].part], self._work[rows])

    def _square(self, matrix: Matrix, x: Array) -> float:
        return float(x @ matrix.apply(x, self._work[: len(x)]))

    def _centred(self, field: Field, x: Array, out: Array) -> Array:
        mean = reduce(self._comm, [field.space.weights @ x])[0] / field.space.volume
        return np.subtract(x, mean, out=out)

    def _inertia(self, field: Field) -> tuple[float, Matrix]:
        """The matrix that multiplies φ_t − f."""
        factor, form = (1.0, field.space.mass) if field.conserved else field.kinetics
        return factor, form.matrix

    def _constraint(self, i: int) -> int | None:
        """The field whose Dirichlet nodes its evolution equation leaves out."""
        return None if self._fields[i].conserved or self._free[i] is None else i

    def _side(self, i: int, matrix: Matrix, constraint: int | str | None = None) -> Block:
        """The inverse of a mass or stiffness matrix, with a node pinned or a field's nodes fixed."""
        if (matrix, constraint) not in self._sides:
            field = self._fields[i]
            fixed = {None: None, "pin": pin(field.space), i: field.fixed}[constraint]
            block = self._sides[matrix, constraint] = Block(self._factory(False))
            block.setup(System([Unknown("d", 0, field.space, fixed)], {(0, 0): [(1.0, matrix)]}))
        return self._sides[matrix, constraint]

    def _invert(
        self, i: int, matrix: Matrix, load: Array, constraint: int | str | None = None
    ) -> Array:
        block = self._side(i, matrix, constraint)
        rhs, solution = block.buffers(1)
        rhs[0] = load
        block.solve(rhs, solution)
        return solution[0]

    def _has_drifting_mean(self, field: Field) -> bool:
        return bool(field.inverse) and (field.forced or not field.conserved)

    def _border_values(self, i: int, gain: float) -> list[float]:
        field = self._fields[i]
        return [gain] * field.volume_preserving + [0.0, 0.0] * self._has_drifting_mean(field)

    def _border(
        self, group: list[int], matrix: System, operator: Operator
    ) -> tuple[Array | None, Array | None]:
        """U and C: one column keeps a volume, and two take the mean out of an inverse Laplacian."""
        columns, corners = [], []
        for a, i in enumerate(group):
            field, space = self._fields[i], self._fields[i].space
            if field.volume_preserving:
                columns.append((a, space.weights))
                corners.append([[0.0]])
            if self._has_drifting_mean(field):
                psi = self._invert(i, space.stiffness.matrix, space.weights, "pin")
                image = space.mass.matrix.apply(psi, np.empty(space.size))
                total = reduce(self._comm, [image.sum()])[0]
                c = (operator.theta + operator.sigma.quadratic) * field.inverse
                columns += [(a, image), (a, space.weights)]
                corners.append(-np.array([[total, space.volume], [space.volume, 0]]) / c)
        if not columns:
            return None, None
        border = np.zeros((len(columns), matrix.parts[-1].stop))
        for row, (a, column) in zip(border, columns, strict=True):
            row[matrix.parts[a]] = column
        return border, block_diag(*corners)

    def _first_equal(self, group: list[int]) -> int:
        """The first group that has the same matrix for every operator."""
        probe = Operator(1.0, 1.0, Sigma(((1.0, 0.0, 1.0),) * len(self._fields)))
        mine = system(self._problem, group, probe)
        for number, other in enumerate(self._groups[: self._groups.index(group)]):
            traits = [
                [
                    (f.volume_preserving, self._has_drifting_mean(f))
                    for f in map(self._fields.__getitem__, g)
                ]
                for g in (group, other)
            ]
            if traits[0] == traits[1] and _equal(
                self._comm, mine, system(self._problem, other, probe)
            ):
                return number
        return self._groups.index(group)


def _equal(comm: MPI.Comm, one: System, other: System) -> bool:
    def outline(system: System) -> object:
        factors = {pair: [factor for factor, _ in terms] for pair, terms in system.terms.items()}
        return [(*unknown[:3], unknown.fixed is None) for unknown in system.unknowns], factors

    if outline(one) != outline(other):
        return False
    if anywhere(comm, not all(map(np.array_equal, one.free, other.free))):
        return False
    return all(
        a is b or a.close_to(b)
        for pair in one.terms
        for (_, a), (_, b) in zip(one.terms[pair], other.terms[pair], strict=True)
    )
