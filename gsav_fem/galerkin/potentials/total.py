"""Potentials as functions of the vector of unknowns."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ...parallel import Array, reduce
from ..operators import DiscreteField
from ..space import Space
from .density import Unit
from .potential import GRADIENT, VALUE, WALL, Potential


class Placed(NamedTuple):
    """A scalar function's place among the unknowns."""

    space: Space
    part: slice
    unit: float = 1.0
    kin: tuple[int, ...] = ()


def highest_degree(space: Space, growth: int) -> int:
    """The cap on UFL's estimate of the quadrature degree."""
    return int(growth * space.element.degree + 4)


class Potentials:
    """Some forms in the user's `functions`. They are evaluated on copies of those.

    `growth` caps UFL's estimate of the quadrature degree, which soars for nested functions.
    Derivatives are taken by the first `varied` functions, or by all.
    """

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        functions: Sequence[fem.Function],
        fields: Sequence[DiscreteField | Placed],
        growth: int,
        varied: int | None = None,
    ) -> None:
        self._fields, spaces = fields, [field.space for field in fields]
        self._work = [fem.Function(space.V) for space in spaces]
        self._local_loads = [np.zeros_like(work.x.array) for work in self._work[:varied]]
        finest = max(spaces, key=lambda space: space.element.degree)
        self._comm, degree = finest.comm, highest_degree(finest, growth)
        copies = dict(zip(functions, self._work, strict=True))
        units = [Unit(field.unit, field.kin) for field in fields]
        self._potentials = [
            Potential(form, self._work, spaces, finest.spacing, degree, varied, units)
            for form in (ufl.replace(form, copies) for form in forms)
        ]

    def __len__(self) -> int:
        return len(self._potentials)

    def terms(self, functions: Sequence[fem.Function]) -> list[ufl.Form]:
        """Each integral under its own quadrature, written in these functions."""
        renamed = dict(zip(self._work, functions, strict=True))
        integrals = [integral for potential in self._potentials for integral in potential.integrals]
        return [ufl.replace(ufl.Form([integral]), renamed) for integral in integrals]

    def refresh(self) -> None:
        """Take up new values of the user's other Functions."""
        for potential in self._potentials:
            potential.refresh()

    def walls(self, i: int) -> Iterator[ufl.Integral]:
        """The integrals over facets that field i is in."""
        for potential in self._potentials:
            for integral, rule in zip(potential.integrals, potential.rules, strict=True):
                mine = any(variable.field_index == i for variable in rule.variables)
                if mine and integral.integral_type() != "cell":
                    yield integral

    def evaluate(self, x: Array, loads: Array | None = None) -> list[float]:
        """This rank's part of each potential. The rows of `loads` get their derivatives."""
        self._expand(x)
        return [
            self._integrate(potential, x, None if loads is None else loads[i])
            for i, potential in enumerate(self._potentials)
        ]

    def curvature(self, x: Array) -> tuple[Array, Array]:
        """Bounds on F″ and on −F″, each indexed by field and by VALUE, GRADIENT or WALL."""
        self._expand(x)
        terms = [t for p in self._potentials for t in zip(p.integrals, p.rules, strict=True)]
        found = [rule.curvature(self._arrays(x, rule.on_unknowns)) for _, rule in terms]
        largest = np.fmin(np.concatenate([[], *found]), np.inf)  # NaN counts as infinite
        pairs = iter(reduce(self._comm, largest, MPI.MAX).reshape(-1, 2))
        total = np.zeros((len(self._fields), 3, 2))
        for integral, rule in terms:
            bounds: dict[tuple[int, int], Array] = {}
            for i, axis in rule.variables:
                pair = next(pairs)
                bulk = VALUE if axis is None else GRADIENT
                kind = bulk if integral.integral_type() == "cell" else WALL
                # Concavity offsets another term's convexity only if it holds on the whole mesh.
                offsets = kind == VALUE and integral.subdomain_id() == "everywhere"
                for key in ((j, kind) for j in self._fields[i].kin or [i]):
                    bounds[key] = np.maximum(bounds.get(key, -np.inf if offsets else 0), pair)
            for key, bound in bounds.items():
                total[key] += bound
        return np.maximum(total[..., 0], 0), np.maximum(total[..., 1], 0)

    def _arrays(self, x: Array, on_unknowns: bool) -> list[Array]:
        if on_unknowns:
            return [x[field.part] for field in self._fields]
        return [work.x.array for work in self._work]

    def _expand(self, x: Array) -> None:
        if not all(rule.on_unknowns for potential in self._potentials for rule in potential.rules):
            for field, work in zip(self._fields, self._work, strict=True):
                field.space.expand(x[field.part], work.x.array)

    def _integrate(self, potential: Potential, x: Array, load: Array | None) -> float:
        total = 0.0
        if load is not None:
            load[:] = 0
        for on_unknowns in (False, True):
            rules = [rule for rule in potential.rules if rule.on_unknowns == on_unknowns]
            targets = None
            if rules and load is not None:
                targets = self._arrays(load, True) if on_unknowns else self._local_loads
            total += sum(rule.integrate(self._arrays(x, on_unknowns), targets) for rule in rules)
            if load is not None and targets is self._local_loads:
                for field, local in zip(self._fields, self._local_loads, strict=False):
                    field.space.contract(local, load[field.part])
                    local[:] = 0
        return total
