"""A polycrystal from a map of grain numbers, which is stretched over a box."""

import numpy as np
from dolfinx import fem
from scipy import ndimage
from scipy.spatial import KDTree

from ..flow.colouring import colours
from ..flow.numbering import NONE
from ..parallel import Array, Indices, Mask
from .graph import Torus
from .plan import TOUCHING

REACH = 19  # derived: so many widths from a boundary, tanh is 1 to round-off


class GrainMap:
    """The same on all ranks.

    Attributes:
        numbers, chosen: of each grain, its number and its field among `count`.
        apart: whether even the grains that almost touch are in different fields.
    """

    def __init__(
        self, labels: Indices, box: Array, translations: Array, width: float, count: int
    ) -> None:
        self.numbers, index = np.unique(labels, return_inverse=True)
        self._grains, self._width = index.reshape(labels.shape), width
        self._low, self._sides = box[0], (box[1] - box[0])[: labels.ndim] / labels.shape
        torus, every = Torus(box, translations), range(len(self.numbers))
        places, pairs, rim = _faces(self._grains, translations.any(axis=0))
        x, copied = torus.images(self._points(places), REACH * width + self._sides.max())
        halves = (0.5 - places[copied] % 1) * self._sides  # a face has no depth along its axis

        depths = ndimage.distance_transform_edt(~rim, self._sides)
        centres = self._points(np.array(ndimage.maximum_position(depths, self._grains, every)))
        copies = np.vstack(centres + torus.shifts[:, None]), np.tile(every, len(torus.shifts))
        close = _close(x, pairs[copied], TOUCHING * width + self._sides.max())
        try:
            self.chosen, self.apart = colours(close, *copies, count), True
        except ValueError:
            self.chosen, self.apart = colours(np.unique(pairs, axis=0), *copies, count), False
        outlines = ((self.chosen[pairs[copied]] == i).any(axis=1) for i in range(count))
        self._outlines = [(KDTree(x[own]), halves[own]) for own in outlines]
        self._last: tuple[Array, Array] = np.empty(0), np.empty(0)

    def fill(self, i: int, field: fem.Function) -> None:
        """With the grains of field i."""
        x = field.function_space.tabulate_dof_coordinates()
        if not np.array_equal(x, self._last[0]):
            depths = self._depths(x, REACH * self._width)
            inside = self.chosen[self._grain_at(x)] == np.arange(len(depths))[:, None]
            parts = 1 + np.tanh(np.where(inside, depths, -depths) / self._width)
            self._last = x, parts / parts.sum(axis=0)
        field.x.array[:] = self._last[1][i]
        field.x.scatter_forward()

    def distance(self, x: Array, reach: float) -> Array:
        return np.asarray(self._depths(x, reach).min(axis=0))

    def numbers_at(self, i: int, x: Array) -> Indices:
        grains = self._grain_at(x)
        return np.where(self.chosen[grains] == i, self.numbers[grains], NONE)

    def _depths(self, x: Array, reach: float) -> Array:
        """For each field, from the points to the nearest face of its grains."""
        depths, dim = np.full((len(self._outlines), len(x)), np.inf), len(self._sides)
        for row, (tree, halves) in zip(depths, self._outlines, strict=True):
            face = tree.query(x, distance_upper_bound=reach + self._sides.max())[1]
            near = face < tree.n
            beyond = np.abs(x[near] - tree.data[face[near]])[:, :dim] - halves[face[near]]
            row[near] = np.linalg.norm(np.maximum(beyond, 0), axis=1)
        return depths

    def _grain_at(self, x: Array) -> Indices:
        places = np.floor(((x - self._low)[:, : len(self._sides)] / self._sides).round(9))
        places = np.clip(places, 0, np.subtract(self._grains.shape, 1)).astype(int)
        return np.asarray(self._grains[tuple(places.T)])

    def _points(self, places: Array) -> Array:
        """From places among the pixels, which are whole numbers at their centres."""
        offsets = np.pad((places + 0.5) * self._sides, [(0, 0), (0, 3 - len(self._sides))])
        return np.asarray(self._low + offsets)


def _faces(grains: Indices, wraps: Mask) -> tuple[Array, Indices, Mask]:
    """The faces between unlike pixels, the two grains of each, and the pixels beside them."""
    places, pairs, rim = [], [], np.zeros(grains.shape, dtype=bool)
    for axis in range(grains.ndim):
        ahead = np.roll(grains, -1, axis)
        unlike = ahead != grains
        np.moveaxis(unlike, axis, 0)[-1] &= wraps[axis]
        rim |= unlike | np.roll(unlike, 1, axis)
        places.append(np.argwhere(unlike) + np.eye(grains.ndim)[axis] / 2)
        pairs.append(np.column_stack([grains[unlike], ahead[unlike]]))
    return np.vstack(places), np.vstack(pairs), rim


def _close(x: Array, pairs: Indices, gap: float) -> Indices:
    """The pairs of grains with faces within that gap, roughly. One face stands for its cube."""
    x, owners = x.repeat(2, axis=0), pairs.ravel()
    cubes = np.column_stack([np.floor(2 * x / gap), owners])
    kept = np.unique(cubes, axis=0, return_index=True)[1]
    near = owners[kept][KDTree(x[kept]).query_pairs(gap, output_type="ndarray")]
    return np.unique(np.vstack([pairs, near]), axis=0)
