"""Chooses the size of the cells from the fields.

One threshold picks the finest size, and a lower one the cells that get it. So an interface lies
wholly in cells of one size, and no change of size pushes it. Details are those of `indicator`,
over the field's range.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..parallel import Array, anywhere, reduce
from .forest import Slice, Wish, exceeds, grow, uniformly
from .indicator import details, order
from .leaves import Leaves
from .marks import balls, marked
from .settings import Refine

# Tuned: with this mean detail an interface moves right within 1%, at degrees 2 and 3. Higher ones
# need a little less, and degree 1 much less.
SHARPEST, SHARPEST_LINEAR = 0.0092, 0.0017
# Tuned: above this ratio in `Motion` the detail must fall, but to no less than this part of that.
BRISK, CAUTIOUS = 45, 0.25
# Tuned: in that mean, each cell counts by this power of its detail.
FAVOUR = 4
# Tuned: the finest size stays until it is larger or smaller than is needed by these factors.
DEEPEN, RELAX = 1.1, 1.5
# Tuned: other cells may have this part of the finest cells' detail, but within these limits.
BAND, TIGHTEST, LOOSEST = 1 / 6, 1e-5, 2e-3
# Tuned: a new mesh is made once a cell has so many times that detail, or if it would have only
# this part of the cells.
LATE, WASTE = 3, 0.7
# Tuned: finest cells that lie ready ahead of an interface, by dimension. In 3-D they would cost
# more than the remeshes that they save.
BUFFER = {1: 8.0, 2: 1.0, 3: 0.0}
# Derived: a range below this part of the values may hold the solvers' own error.
FLAT = 1e-6


class Motion(NamedTuple):
    """Two sums over the last width that the interfaces have moved.

    Their ratio is large if only a weak force moves them, as in a large drop. The cells' grain then
    holds them back more easily.
    """

    turned: float = 0.0  # the gradient energy, times the widths
    dissipated: float = 0.0

    def after(self, energy: float, of_change: float, dissipation: float) -> "Motion":
        """A step whose change has this quadratic energy, beside that of the fields."""
        widths = math.sqrt(max(of_change, 0) / energy) if energy > 0 else 0.0
        kept = math.exp(-widths)
        return Motion(kept * self.turned + widths * energy, kept * self.dissipated + dissipation)

    @property
    def caution(self) -> float:
        """The factor on the detail that is allowed."""
        brisk = BRISK * self.dissipated
        return max((brisk / self.turned) ** (1 / 3), CAUTIOUS) if self.turned > brisk >= 0 else 1.0


class Gauge(NamedTuple):
    """What the choice remembers from one look to the next. Lists go by field."""

    finest: float = math.inf
    ranges: Sequence[float] = ()  # the widest so far, so that ripples which die away are no detail
    sharpest: Sequence[float] = ()  # the largest detail
    newborn: Sequence[bool] = ()  # whether it was flat, and its range has grown ever since
    motion: Motion = Motion()


class Survey:
    """The fields on their present mesh. Methods are collective.

    While it is `early`, the finest size does not follow a rough field that is smoothing out, nor
    the first traces in a field that was flat.

    Attributes:
        details: by field and owned cell.
        gauge: for the next look.
    """

    def __init__(
        self,
        fields: Sequence[fem.Function],
        leaves: Leaves,
        settings: Refine,
        last: Gauge,
        early: bool = False,
    ) -> None:
        self._fields, self._leaves, self._settings = fields, leaves, settings
        self._comm, self._local = leaves.roots.comm, leaves.cells.is_simplex
        self._orders = np.array([[order(field.function_space)] for field in fields])
        self._sizes = leaves.steering
        linear = [field.ufl_element().degree == 1 for field in fields]
        aims = SHARPEST * last.motion.caution * np.minimum(3 / self._orders[:, 0], 1) ** 1.5
        self._aims = np.where(linear, SHARPEST_LINEAR, aims)
        found, ends = [], []
        for field in fields:
            x = np.nan_to_num(field.x.array, posinf=0, neginf=0)
            found.append(details(field.function_space, x, leaves))
            columns = x.reshape(-1, field.function_space.dofmap.bs)
            sides = [each.max(axis=0, initial=-np.inf) for each in (columns, -columns)]
            ends.append(np.transpose([*sides, np.full(columns.shape[1], found[-1].max(initial=0))]))
        rows = np.split(
            reduce(self._comm, np.vstack(ends), MPI.MAX), np.cumsum([*map(len, ends)])[:-1]
        )
        # A vector has the range of its widest component.
        high, below, sharpest = np.transpose([own[own[:, :2].sum(axis=1).argmax()] for own in rows])
        flat = FLAT * np.maximum(high, below)
        ranges = np.maximum(high + below, np.maximum(last.ranges or 0, flat))
        scales = np.where(ranges > 0, ranges, 1)
        self.details, sharpest = np.array(found) / scales[:, None], sharpest / scales

        newborn = (ranges <= flat) | (
            np.greater(ranges, last.ranges or 0) & (last.newborn or False)
        )
        excused = early & (newborn | (sharpest <= (last.sharpest or 0)))
        finest = settings.finest or self._chosen(last.finest, excused)
        self.gauge = Gauge(
            finest, ranges.tolist(), sharpest.tolist(), newborn.tolist(), last.motion
        )

    def _needed(self, detail: float | Array) -> Array:
        """By field and cell, the size at which it would have this detail."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(self._sizes * (detail / self.details) ** (1 / self._orders))

    def _chosen(self, last: float, excused: Array) -> float:
        """By the sharpest cells in the mean, since one at a corner may be sharp on any mesh."""
        weights = self.details**FAVOUR
        slopes = self.details / self._sizes**self._orders
        total, weight = reduce(self._comm, [(weights * slopes).sum(axis=1), weights.sum(axis=1)])
        with np.errstate(divide="ignore", invalid="ignore"):
            needs = np.fmin((self._aims * weight / total) ** (1 / self._orders[:, 0]), np.inf)
        need = np.where(excused, np.maximum(needs, last), needs).min()
        need = float(min(need, self._leaves.roots.sizes.max()))
        return last if need / RELAX <= last <= need * DEEPEN else need

    def _wanted(self, slack: float) -> Array:
        """The size for each cell, if it may have `slack` times the usual detail."""
        finest = self.gauge.finest
        at_finest = self.details * np.minimum(finest / self._sizes, 1) ** self._orders
        sharpest = reduce(self._comm, [at_finest.max(initial=0)], MPI.MAX)[0]
        limit = np.clip(BAND * sharpest, TIGHTEST, LOOSEST)
        return np.asarray(np.maximum(self._needed(slack * limit).min(axis=0), finest))

    def is_coarse(self) -> bool:
        return anywhere(self._comm, exceeds(self._sizes, self._wanted(LATE)).any())

    def better(self, coarsen: bool) -> Slice | None:
        """A new mesh, if one is due. It costs more to see whether to `coarsen`."""
        if self.is_coarse():
            return self.mesh()
        if coarsen and (grown := self.mesh()).total < WASTE * self._leaves.total:
            return grown
        return None

    def mesh(self) -> Slice:
        """The one that the fields ask for. Raises TooFine."""
        return grow(self._leaves.roots, self._leaves.bounds, self._wish(), self.most_cells)

    def _wish(self) -> Wish:
        leaves, roots, finest = self._leaves, self._leaves.roots, self.gauge.finest
        # A cell that is much too large says little of where its detail lies.
        wanted = np.maximum(self._wanted(1), self._sizes / 4)
        if not self._local:
            return uniformly(roots, reduce(self._comm, [wanted.min(initial=np.inf)], MPI.MIN)[0])
        cut = np.flatnonzero(exceeds(roots.sizes[leaves.root[: leaves.owned]], wanted))
        # The irrational offset keeps the sizes of a regular grid off the edges of the rungs.
        rungs = np.floor(roots.dim * np.log2(wanted[cut] / finest) + 1 / math.e)
        sizes, cells = finest * 2 ** (rungs / roots.dim), leaves.cells[cut]
        centres, large = balls(cells)[0], exceeds(leaves.sizes[cut], sizes)
        around = (cells.x[large] + centres[large, None]) / 2
        x = np.vstack([centres, *around.transpose(1, 0, 2)])
        sizes = np.concatenate([sizes, *[sizes[large]] * around.shape[1]])
        return marked(roots, leaves.bounds, x, sizes, BUFFER[roots.dim] * finest)

    @property
    def most_cells(self) -> float:
        """With which the unknowns would reach their limit."""
        maps = [field.function_space.dofmap for field in self._fields]
        unknowns = sum(each.index_map.size_global * each.bs for each in maps)
        return float(self._settings.max_unknowns * self._leaves.total / unknowns)
