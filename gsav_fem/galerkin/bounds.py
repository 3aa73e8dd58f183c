"""The set in which the nodal values must stay: bounds, simplices, and fields that never fall."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..flow import given
from ..flow.expressions import Expr
from ..flow.gradient_flow import GradientFlow
from ..parallel import Array, Mask, anywhere, reduce
from .operators import DiscreteField

# Derived: a start may miss its bounds by this part of its size, since files keep about ten digits.
SLOP = 1e-9


class Bounds:
    """Arrays are nodal values of all fields. Dirichlet nodes keep their values.

    Attributes:
        fields: the numbers of those that have any such limit.
    """

    def __init__(self, flow: GradientFlow, fields: Sequence[DiscreteField]) -> None:
        self._all, self._comm, self.simplices = fields, flow.mesh.comm, flow.simplices
        self._names = [field.name for field in flow.fields]
        self._boxed = [i for i, d in enumerate(flow.dynamics) if d.bounded or d.irreversible]
        self._rising = [i for i in self._boxed if flow.dynamics[i].irreversible]
        self.fields = sorted([*self._boxed, *(i for group in self.simplices for i in group)])
        self._ends: dict[int, tuple[Array | float, Array | float]] = {}
        for i in self._boxed:
            low, high = map(self._nodal, (i, i), flow.dynamics[i].bounds, (-np.inf, np.inf))
            self._ends[i] = low, high
            if anywhere(self._comm, not np.all(low < high)):
                raise ValueError(
                    f"The lower bound of {self._names[i]!r} is not below its upper bound "
                    "everywhere. Give bounds=(low, high), with numbers that are not NaN."
                )
        for group in self.simplices:
            self._ends |= dict.fromkeys(group, (0.0, 1.0))
            if any(fields[i].space is not fields[group[0]].space for i in group):
                raise ValueError(
                    "The fields of a simplex must have the same nodes. Put them on one space."
                )

    def __bool__(self) -> bool:
        return bool(self.fields)

    def _nodal(self, i: int, end: float | Expr | None, default: float) -> Array | float:
        if end is None or not given.is_ufl(end):
            return default if end is None else float(end)
        given.fill(end, function := fem.Function(self._all[i].space.V, name=self._names[i]))
        return self._all[i].space.restrict(function.x.array)

    @cached_property
    def weights(self) -> Array:
        """W: the volume of each node."""
        return np.concatenate([field.space.node_volumes for field in self._all])

    def project(self, x: Array, before: Array | None = None) -> Array:
        """The nearest values in the set. No irreversible field is below what it was `before`."""
        out = x.copy()
        for i in self._boxed:
            (low, high), field = self._ends[i], self._all[i]
            own = out[field.part]
            np.clip(own, low, high, out=own)
            if before is not None and i in self._rising:
                np.maximum(own, before[field.part], out=own)
            if (fixed := field.fixed) is not None:
                own[fixed] = x[field.part][fixed]
        for group in self.simplices:
            self._put(out, group, _onto_simplex(self._rows(x, group), self._fixed(group)))
        return out

    def held(self, values: Array, reaction: Array) -> Mask:
        """Where a bound holds the field, given the force with which it does."""
        held = reaction != 0
        for part in (self._all[i].part for group in self.simplices for i in group):
            held[part] = values[part] == 0
        return held

    def tangent(self, x: Array, held: Mask) -> Array:
        """The part of a change that is free: it leaves the `held` nodes, and keeps the sums."""
        out = np.where(held, 0.0, x)
        for group in self.simplices:
            rows, free = self._rows(out, group), self._free(held, group)
            mean = (rows * free).sum(axis=0) / np.maximum(free.sum(axis=0), 1)
            self._put(out, group, rows - free * mean)
        return out

    def normals(self, held: Mask) -> Iterator[tuple[int, int, Array]]:
        """The blocks of the identity less `tangent`: two fields, and the diagonal between them."""
        for i in self._boxed:
            yield i, i, 1.0 * held[self._all[i].part]
        for group in self.simplices:
            free = self._free(held, group)
            share = free / np.maximum(free.sum(axis=0), 1)
            for a, b in np.ndindex(len(group), len(group)):
                yield group[a], group[b], share[a] * free[b] + (a == b) * ~free[a]

    def admitted(self, x: Array) -> Array:
        """The start, less its round-off. Raises ValueError if it is outside. Collective."""
        for group in self.simplices:
            gap = np.abs(self._rows(x, group).sum(axis=0) - 1).max(initial=0)
            if (gap := reduce(self._comm, [gap], MPI.MAX)[0]) > SLOP:
                names = ", ".join(repr(self._names[i]) for i in group)
                raise ValueError(
                    f"The fields {names} of a simplex must add up to 1, but their start misses "
                    f"that by up to {gap:.3g}. Divide each by the sum of all, and check any "
                    "Dirichlet values."
                )
        for i in self.fields:
            if not (excess := self._excess(i, x)):
                continue
            mass = self._all[i].space.weights @ x[self._all[i].part]
            if self._all[i].keeps_mass and (fault := self.overflow(i, mass)):
                raise ValueError(fault)
            raise ValueError(
                f"The start of {self._names[i]!r} is outside its bounds, by up to {excess:.3g}. "
                "Clip it with numpy.clip, or widen the bounds. Check any Dirichlet values too."
            )
        return self.project(x)

    def fault(self, x: Array, before: Array | None = None) -> str | None:
        """Whether Dirichlet values have moved out of the set. Collective."""
        for i in self.fields:
            if self._all[i].conditions.moves and self._excess(i, x, before):
                return (
                    f"A Dirichlet value of {self._names[i]!r} has left its bounds, or has fallen "
                    "although it is irreversible. Keep that value within the limits of the field."
                )
        for group in self.simplices:
            if any(self._all[i].conditions.moves for i in group):
                gaps = np.abs(self._rows(x, group).sum(axis=0) - 1)
                if anywhere(self._comm, (gaps > SLOP).any()):
                    return "The Dirichlet values of a simplex do not add up to 1. Mend their sum."
        return None

    def overflow(self, i: int, mass: float) -> str | None:
        """Why the field cannot have the mass of which this rank has that part. Collective."""
        space = self._all[i].space
        ends = [np.sum(space.weights * end, where=space.weights != 0) for end in self._ends[i]]
        finite = reduce(self._comm, [np.isinf(end).any() for end in self._ends[i]]) == 0
        mean, low, high = reduce(self._comm, [mass, *ends]) / space.volume
        if not (finite & [mean < low, mean > high]).any():
            return None
        return (
            f"The bounds of {self._names[i]!r} cannot hold its mass: its mean is {mean:.9g}, "
            f"which is {f'below {low:.9g}' if mean < low else f'above {high:.9g}'}. Widen the "
            "bounds, or change the start or the source that gives it this mass."
        )

    def _excess(self, i: int, x: Array, before: Array | None = None) -> float:
        """How far the field is outside its bounds, or 0 if that is round-off."""
        (low, high), own = self._ends[i], x[self._all[i].part]
        if before is not None and i in self._rising:
            low = np.maximum(low, before[self._all[i].part])
        found = [each.max(initial=0) for each in (low - own, own - high, np.abs(own))]
        *gaps, size = reduce(self._comm, found, MPI.MAX)
        return float(max(gaps) if max(gaps) > SLOP * size else 0)

    def _rows(self, x: Array | Mask, group: list[int]) -> Array:
        return np.array([x[self._all[i].part] for i in group])

    def _put(self, x: Array, group: list[int], rows: Array) -> None:
        for i, row in zip(group, rows, strict=True):
            x[self._all[i].part] = row

    def _fixed(self, group: list[int]) -> Mask:
        none = np.zeros(self._all[group[0]].space.size, bool)
        return np.array([none if (own := self._all[i].fixed) is None else own for i in group])

    def _free(self, held: Mask, group: list[int]) -> Mask:
        return np.logical_not(self._rows(held, group)) & ~self._fixed(group)


def _onto_simplex(rows: Array, fixed: Mask) -> Array:
    """For each column max(x − θ, 0), with the θ that makes the sum 1 (Michelot, 1986)."""
    total, free = 1 - np.sum(rows, axis=0, where=fixed), ~fixed
    for _ in rows:  # each round drops an entry, or is the last
        count = free.sum(axis=0)
        shifted = rows - (np.sum(rows, axis=0, where=free) - total) / np.maximum(count, 1)
        if not (dropped := free & (shifted < 0)).any():
            break
        free = free & ~dropped
    shifted = np.where(count == 1, total, np.minimum(shifted, 1))  # a pure phase is exactly 1
    return np.where(fixed, rows, np.where(free, shifted, 0.0))
