"""The outlines of all grains, as clouds of points, and the gaps between them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..flow.numbering import NONE
from ..parallel import Array, Indices
from .graph import Torus

# Derived: so many widths from its outline, the tail of a grain is below 10⁻⁵.
TAIL = 6


class Embers(NamedTuple):
    """Where a field has a summit but no grain: what is left of one, or the germ of one."""

    x: Array
    fields: Indices
    heights: Array
    inside: Indices  # the grain that each one is in, or NONE


class Outlines:
    """The same on all ranks. A grain that fills the mesh has no points.

    Attributes:
        fields: of each grain.
        width: the w of a boundary with the profile ½[1 − tanh(d/w)].
        centres, radii: of a ball around each grain.
    """

    def __init__(
        self, torus: Torus, x: Array, owners: Indices, fields: Indices, width: float
    ) -> None:
        order, count = np.argsort(owners, kind="stable"), len(fields)
        self.torus, self.x, self.owners = torus, x[order], owners[order]
        self.fields, self.width, self.reach = fields, width, TAIL * width
        self._ends = ends = np.searchsorted(self.owners, np.arange(count + 1))
        first = self.x[ends[self.owners]]
        self._whole = first + torus.shortest(self.x - first)  # a small grain is in one piece
        sums = np.array([np.bincount(self.owners, row, count) for row in self._whole.T]).T
        self.centres, self.radii = sums / np.maximum(np.diff(ends), 1)[:, None], np.zeros(count)
        self._whole -= self.centres[self.owners]
        np.maximum.at(self.radii, self.owners, np.linalg.norm(self._whole, axis=1))
        self.centres = torus.inside(self.centres)
        self._gaps: dict[tuple[int, int], float] = {}

    def of_field(self, field: int) -> tuple[Array, Indices]:
        """The points of its grains with their periodic copies, and the grain of each."""
        own = self.fields[self.owners] == field
        x, copied = self.torus.images(self.x[own], self.reach)
        return x, self.owners[own][copied]

    def nearest(self, field: int, x: Array) -> Indices:
        """For each point the nearest grain of that field, or NONE if it is beyond all tails."""
        points, owners = self.of_field(field)
        return np.append(owners, NONE)[KDTree(points).query(x, distance_upper_bound=self.reach)[1]]

    def close_pairs(self) -> list[tuple[float, int, int]]:
        """The gap and the grains, for those of one field that are within reach. Closest first."""
        g, h, _ = self._candidates
        alike = (g < h) & (self.fields[g] == self.fields[h])
        pairs = {*zip(g[alike].tolist(), h[alike].tolist(), strict=True)}
        return sorted((gap, *pair) for pair in pairs if (gap := self.gap(*pair)) < self.reach)

    def around(self, grain: int) -> dict[int, float]:
        """The gaps to the grains of any field that are within reach."""
        others = {*self._candidates[1][self._rows(grain)].tolist()}
        return {h: gap for h in sorted(others) if (gap := self.gap(grain, h)) < self.reach}

    def gap(self, g: int, h: int) -> float:
        """The least distance between two outlines, or `reach` if it is more."""
        if (pair := (min(g, h), max(g, h))) not in self._gaps:
            _, others, offsets = (column[self._rows(g)] for column in self._candidates)
            a, b = (self._whole[self._ends[k] : self._ends[k + 1]] for k in pair)
            gaps = [_gap(a, b, o if g < h else -o, self.reach) for o in offsets[others == h]]
            # Rounding lets all partitions of the mesh break ties alike.
            self._gaps[pair] = round(min([self.reach, *gaps]) / self.reach, 9) * self.reach
        return self._gaps[pair]

    def to_embers(self, grain: int, embers: Embers) -> tuple[Indices, Array]:
        """The embers that may be within reach of the grain or its tail, and how far they are."""
        away = np.linalg.norm(self.torus.shortest(embers.x - self.centres[grain]), axis=1)
        near = np.flatnonzero(away < self.radii[grain] + 2 * self.reach)
        points = self.torus.images(self.x[self._ends[grain] : self._ends[grain + 1]], self.reach)[0]
        distances = KDTree(points).query(embers.x[near])[0] if len(near) else np.empty(0)
        return near, np.where(embers.inside[near] == grain, 0, distances)

    def _rows(self, grain: int) -> slice:
        return slice(*self._candidates[0].searchsorted([grain, grain + 1]))

    @cached_property
    def _candidates(self) -> tuple[Indices, Indices, Array]:
        """The pairs whose balls are within reach, by their first grain, and the way between."""
        farthest = 2 * self.radii.max(initial=0) + self.reach
        images, owners = self.torus.images(self.centres, farthest)
        trees = KDTree(self.centres), KDTree(images)
        found = trees[0].sparse_distance_matrix(trees[1], farthest, output_type="ndarray")
        g, h = found["i"], owners[found["j"]]
        found = found[(g != h) & (found["v"] < self.radii[g] + self.radii[h] + self.reach)]
        found = found[np.argsort(found["i"], kind="stable")]
        g, image = np.ascontiguousarray(found["i"]), found["j"]
        return g, owners[image], images[image] - self.centres[g]


def _gap(a: Array, b: Array, offset: Array, reach: float) -> float:
    """From the points a to b + offset. Their shadows on that line rule out most of them."""
    length = float(np.sqrt(offset @ offset))
    axis = offset / (length or 1)
    front, back = a @ axis, b @ axis + length
    a = a[front > back.min(initial=np.inf) - reach]
    b = b[back < front.max(initial=-np.inf) + reach]
    return float(KDTree(a).query(b + offset)[0].min()) if len(a) and len(b) else reach
