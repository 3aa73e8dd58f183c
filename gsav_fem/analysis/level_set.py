"""Where a field crosses a level. Cells are split into simplices on which it is nearly linear."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..arguments import number
from ..io import sampling
from ..parallel import Array, Indices
from .cells import batches, check_shape, largest_value

# Parts to each gap between nodes, by dimension. The error falls with their square, and the cost
# grows with their power of the dimension (tuned).
REFINEMENT = {1: 32, 2: 4, 3: 2}
# Values this near the level, relative to the largest, are on it. Otherwise round-off could put a
# facet above the level for one of its cells and below for the other (tuned).
ROUND_OFF = 1e-12

# By dimension and number of corners above the level, which come first: the simplices of the
# interface, each as the upper and the lower ends of the edges on which its corners lie.
_CROSSINGS = {
    1: [(1, [0], [1])],
    2: [(1, [0, 0], [1, 2]), (2, [0, 1], [2, 2])],
    3: [
        (1, [0, 0, 0], [1, 2, 3]),
        (2, [0, 0, 1], [2, 3, 3]),
        (2, [0, 1, 1], [2, 3, 2]),
        (3, [0, 1, 2], [3, 3, 3]),
    ],
}


class Batch(NamedTuple):
    """Some of this rank's cells. Those that lie below the level are left out."""

    whole: Indices  # cells that lie above the level
    cut: Indices  # cells that the level crosses
    x: Array  # (cut, points, 3): where their points lie
    height: Array  # (cut, points): the field less the level


class LevelSet:
    """A field, sampled at the same `points` of each cell. Creating it is collective."""

    def __init__(self, field: fem.Function, level: float) -> None:
        sampling.check_field(field)
        self._field, self._level = field, number("level", level)
        space = field.function_space
        self.mesh = mesh = space.mesh
        check_shape(mesh)
        if space.element.basix_element.discontinuous:
            raise ValueError(
                f"The field {field.name!r} is discontinuous, so it can jump past the level "
                'between cells. Interpolate it into fem.functionspace(mesh, ("Lagrange", degree)).'
            )
        self._round_off = ROUND_OFF * largest_value(field)
        degree = sampling.degree_of(field)
        linear = degree == 1 and mesh.ufl_cell().is_simplex
        self.parts = 1 if linear else REFINEMENT[mesh.topology.dim] * degree  # along an edge
        self.points, self.simplices = sampling.subdivision(mesh, self.parts)

    def __iter__(self) -> Iterator[Batch]:
        mesh, space = self.mesh, self._field.function_space
        table = sampling.basis(space.element.basix_element, self.points)
        shape = sampling.basis(sampling.geometry_element(mesh), self.points)
        for cells in batches(sampling.owned_cells(mesh), len(self.simplices)):
            height = (self._field.x.array[space.dofmap.list[cells]] - self._level) @ table.T
            height[np.abs(height) <= self._round_off] = 0
            whole = (height > 0).all(axis=1)
            cut = (height > 0).any(axis=1) & ~whole
            x = shape @ sampling.cell_nodes(mesh, cells[cut])
            yield Batch(cells[whole], cells[cut], x, height[cut])

    def corners(self, batch: Batch, fewest: int, most: int) -> Indices:
        """The simplices of the cut cells that have so many corners above the level.

        Each is a row of indices into the batch's flattened points, from the highest corner down.
        """
        above = batch.height > 0
        count = above[:, self.simplices.T].sum(axis=1, dtype=np.int8)
        cell, simplex = np.nonzero((fewest <= count) & (count <= most))
        corners = self.simplices[simplex] + len(self.points) * cell[:, None]
        return np.take_along_axis(corners, np.argsort(-batch.height.ravel()[corners]), axis=1)


def crossings(x: Array, height: Array, above: Indices) -> Iterator[Array]:
    """The zero set in some simplices, as arrays of simplices that have one corner fewer.

    The corners are in order of falling height, and the first `above` of them count as above zero.
    `x` holds whatever is to be interpolated between them.
    """
    for count, upper, lower in _CROSSINGS[height.shape[1] - 1]:
        h, p = height[above == count, :, None], x[above == count]
        drop = np.maximum(h[:, upper] - h[:, lower], np.finfo(h.dtype).tiny)  # both may be zero
        yield p[:, upper] + h[:, upper] / drop * (p[:, lower] - p[:, upper])


def fraction_above(height: Array) -> Array:
    """How much of each simplex is above zero. Its corners fall in height, from one that is."""
    dim, above = height.shape[1] - 1, (height > 0).sum(axis=1)
    fraction = np.ones(len(height))
    # A corner alone on its side cuts off a simplex, whose edges are parts of the whole one's.
    h = height[above == 1]
    fraction[above == 1] = np.prod(h[:, :1] / (h[:, :1] - h[:, 1:]), axis=1)
    h = height[above == dim]
    fraction[above == dim] = 1 - np.prod(h[:, -1:] / (h[:, -1:] - h[:, :-1]), axis=1)
    if dim == 3:  # two corners cut off a wedge, which is three tetrahedra
        h = height[above == 2].T
        a, b, c, d = (h[i] / (h[i] - h[j]) for i in (0, 1) for j in (2, 3))
        fraction[above == 2] = a * b + a * (1 - b) * d + (1 - a) * c * d
    return fraction
