"""Solves with assembled matrices, by a direct or by a Krylov method."""

from collections.abc import Callable, Sequence

import numpy as np

from ...galerkin.operators import DiscreteField
from ...galerkin.problem import Problem
from ...parallel import Array, reduce
from ..base import Operator, Sigma
from .borders import border, border_values
from .inverse import Inverse, MethodFactory, Need
from .products import Products
from .system import System, coupled_groups, system

# Tuned: a prepared matrix is kept while its τ is within this factor, two rungs, of the present.
NEAR, MOST_KEPT = 5, 8
# Tuned: the error of an energy, over its scale, that a Krylov solve's tolerance lets in.
KRYLOV_PRECISION = 1e-12

type Group = list[int]  # fields that are solved together
type Means = dict[int, Array]  # for each conserved field, a number for each load
type Prepared = list[tuple[Inverse, list[Group]]]  # each distinct block of A, and who shares it


class Assembled(Products):
    """Keeps prepared matrices for as many operators as fit in `cache` bytes, and at least one."""

    def __init__(self, problem: Problem, name: str, factory: MethodFactory, cache: float) -> None:
        super().__init__(problem, factory)
        self.name, self._budget, self.width = name, cache, self.size
        if name == "krylov":
            self.precision = KRYLOV_PRECISION
        self._mu: dict[int, slice] = {}  # μ less its mean, which has the next entry to itself
        for i, field in enumerate(self._fields):
            if field.conserved:
                self._mu[i] = slice(self.width, self.width + field.space.size)
                self.width += field.space.size + 1
        self._free = [None if f.fixed is None else 1.0 - f.fixed for f in self._fields]
        self._free_weights = [
            f.space.weights if free is None else free * f.space.weights
            for f, free in zip(self._fields, self._free, strict=True)
        ]
        self._free_volumes = reduce(self._comm, [weights.sum() for weights in self._free_weights])
        self._groups = coupled_groups(problem)
        self._kinds = [self._first_equal(group) for group in self._groups]
        self._cache: dict[Operator, Prepared] = {}

    def prepare(self, operator: Operator) -> None:
        self._tau = operator.tau
        self._factors = [operator.kinetics(i, field) for i, field in enumerate(self._fields)]
        blocks = self._cache.pop(operator, None)
        if blocks is None:
            spare = self._evict(operator)
            sharing: dict[object, list[Group]] = {}
            for group, kind in zip(self._groups, self._kinds, strict=True):
                key = (kind, *((operator.sigma.multiples[i], self._factors[i]) for i in group))
                sharing.setdefault(key, []).append(group)
            blocks = []
            for groups in sharing.values():
                block = next((b for b, users in spare if users == groups), None)
                block = block or Inverse(self._factory(True))
                matrix = system(self._problem, groups[0], operator)
                fields = [self._fields[i] for i in groups[0]]
                block.setup(matrix, border(fields, matrix, operator, self._poisson))
                blocks.append((block, groups))
                self.factorizations += 1
                self.factor = getattr(block.method, "factor", None)
        self._cache[operator] = self._blocks = blocks

    def _evict(self, operator: Operator) -> Prepared:
        """Make room for one more operator. A dropped one is returned for its ordering."""
        spare = []
        for old in list(self._cache):
            size = sum(block.method.bytes for block, _ in self._cache[old])
            distant = not 1 / NEAR < old.tau / operator.tau < NEAR
            if (
                distant
                or len(self._cache) >= MOST_KEPT
                or size * (len(self._cache) + 1) > self._budget
            ):
                spare = self._cache.pop(old)
        return spare

    def solve(self, g: Array, s: Array | None, out: Array, rough: bool = False) -> None:
        self._solve(g, s, out, Need.ROUGH if rough else Need.STEP)

    def sweep(self, g: Array, s: Array | None, out: Array) -> None:
        self._solve(g, s, out, Need.SWEEP)

    def respond(self, s: Array, out: Array) -> None:
        self._solve(np.zeros((1, self.size)), s, out, Need.FULL)

    def _solve(self, g: Array, s: Array | None, out: Array, need: Need) -> None:
        count = len(g)
        gains = [
            0.0 if s is None else self._tau * float(f.space.weights @ s[f.part])
            for f in self._fields
        ]
        # A uniform force only shifts μ. Left in the load, it would set the size of the errors.
        means = self._mean_forces(g)
        for block, groups in self._blocks:
            rhs, solution = block.buffers(count * len(groups))
            rows = [slice(n * count, (n + 1) * count) for n in range(len(groups))]
            constraints = []
            for group, part in zip(groups, rows, strict=True):
                self._fill(rhs[part], block.system, group, g, s, means)
                first = [q for i in group for q in border_values(self._fields[i], gains[i])]
                constraints += [first] + [[0.0] * len(first)] * (count - 1)
            block.solve(rhs, solution, np.array(constraints), need)
            self.iterations = max(self.iterations, block.method.iterations)
            for group, part in zip(groups, rows, strict=True):
                self._extract(solution[part], block.system, group, out)
        for i, mean in means.items():
            out[:, self._mu[i].stop] = mean
        if self._mu and need is not Need.ROUGH:
            self._mend_means(out, gains)

    def _mean_forces(self, g: Array) -> Means:
        """Each load's mean, for each conserved field."""
        if not self._mu:
            return {}
        partials = [g[:, self.parts[i]].sum(axis=1) / self._free_volumes[i] for i in self._mu]
        return dict(zip(self._mu, reduce(self._comm, np.array(partials)), strict=True))

    def _fill(
        self, rhs: Array, matrix: System, group: Group, g: Array, s: Array | None, means: Means
    ) -> None:
        rhs[:] = 0
        for a, i in enumerate(group):
            field = self._fields[i]
            force = rhs[:, matrix.parts[a]]
            if i in means:
                np.multiply(means[i][:, None], self._free_weights[i], out=force)
            force -= g[:, field.part]
            if s is not None:
                inertia = field.space.mass if field.conserved else field.kinetics[1]
                load = inertia.matrix.apply(s[field.part], self._work[field.part])
                load *= -self._tau if field.conserved else self._factors[i]
                rhs[0, matrix.parts[matrix.index("mu", a) if field.conserved else a]] += load

    def _extract(self, solution: Array, matrix: System, group: Group, out: Array) -> None:
        for unknown, part in zip(matrix.unknowns, matrix.parts, strict=True):
            i = group[unknown.field_index]
            if unknown.kind in ("d", "mu"):
                target = self._fields[i].part if unknown.kind == "d" else self._mu[i]
                out[:, target] = solution[:, part]

    def _mend_means(self, out: Array, gains: Sequence[float]) -> None:
        """Take out the mass that a Krylov tolerance or round-off has let in, and centre μ."""
        partials = []
        for i, mu in self._mu.items():
            field, weights = self._fields[i], self._fields[i].space.weights
            excess = out[:, field.part] @ weights
            excess[0] -= gains[i]
            means = out[:, mu] @ weights / field.space.volume
            partials.append([excess / self._free_volumes[i], means])
        totals = reduce(self._comm, np.array(partials))
        for (i, mu), (shifts, means) in zip(self._mu.items(), totals, strict=True):
            part, free = self._fields[i].part, self._free[i]
            for u, shift, mean in zip(out, shifts, means, strict=True):
                u[part] -= shift if free is None else np.multiply(free, shift, out=self._work[part])
                u[mu] -= mean
                u[mu.stop] += mean

    def dissipation(self, u: Array, s: Array | None) -> float:
        total = 0.0
        for i, field in enumerate(self._fields):
            form, more = field.kinetics[1], self._more[field.part]
            if field.conserved:
                more[:] = u[self._mu[i]]  # G ignores the mean, whose round-off would swamp the rest
            else:
                np.divide(u[field.part], self._tau, out=more)
                more -= 0 if s is None else s[field.part]
            total += self._factors[i] * self._square(form.matrix, more)
        for (i, j), factor in self._problem.cross.items():
            matrix = self._fields[i].space.stiffness.matrix
            first, second = (self._more[self.parts[k]] for k in (i, j))
            total += factor * float(first @ matrix.apply(second, self._work[self.parts[i]]))
        return total

    def chemical(
        self,
        u: Array,
        s: Array | None,
        force: Callable[[], Array],
        out: Array,
        fields: Sequence[int],
    ) -> None:
        for i in fields:
            field, mass = self._fields[i], self._fields[i].space.mass
            mu, uniform = out[field.part], field.kinetics[1] is mass
            if field.conserved:
                np.add(u[self._mu[i]], u[self._mu[i].stop], out=mu)
                continue
            np.subtract(0 if s is None else s[field.part], u[field.part] / self._tau, out=mu)
            mu *= self._factors[i] * uniform
            # That lacks the λ of a kept volume, and a strong source may have drowned it.
            if field.forced or not uniform or i in self._problem.shown:
                load = force()[field.part] - mass.matrix.apply(mu, self._work[field.part])
                mu += self._invert(i, mass.matrix, load, self._constraint(i))

    def _poisson(self, field: DiscreteField) -> Array:
        i, space = self._fields.index(field), field.space
        return self._invert(i, space.stiffness.matrix, space.weights, "pin")

    def _first_equal(self, group: Group) -> int:
        """The first group that has the same matrix for every operator."""
        probe = Operator(1.0, 1.0, Sigma(((1.0, 0.0, 1.0),) * len(self._fields)))
        mine = system(self._problem, group, probe)

        def borders(group: Group) -> list[int]:
            return [len(border_values(self._fields[i], 0.0)) for i in group]

        for number, other in enumerate(self._groups[: self._groups.index(group)]):
            if borders(other) == borders(group) and mine.equals(
                system(self._problem, other, probe)
            ):
                return number
        return self._groups.index(group)
