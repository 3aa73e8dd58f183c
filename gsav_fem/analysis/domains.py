"""Connected regions above a level: found in each cell, then joined across cells, ranks and seams.

A patch is a connected part of one cell. Two patches touch if they have a point in common.
"""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx import mesh as meshes
from numpy.typing import NDArray

from ..flow.gradient_flow import Periodic
from ..io import sampling
from ..io.rebuild import components
from ..parallel import Array, Indices, on_root
from .cells import cell_sizes, simplex_sizes
from .level_set import Batch, LevelSet, fraction_above
from .seams import boundary_vertices, check_sides, partners, periods

type Keys = NDArray[np.uint64]


class Patches(NamedTuple):
    """Patches, and the points by which they may touch others."""

    sizes: Array
    patch: Indices  # of each point
    key: Keys  # of each point: the same from every cell and rank that has it
    on_rim: NDArray[np.bool_]  # whether the point may touch another rank or a seam
    x: Array  # of the points on the rim


def domain_sizes(field: fem.Function, level: float, *, periodic: Periodic | None = None) -> Array:
    """The size of each connected region in which the field is above the level. Collective.

    Args:
        field: A continuous scalar Lagrange function of any degree.
        level: The value between the phases.
        periodic: As in `GradientFlow`. By default that of the field's flow or saved run. A region
            that crosses a periodic seam counts once.

    Returns:
        Volumes in 3-D, areas in 2-D or on a surface, or lengths in 1-D; the largest first.

    Raises:
        TypeError: The field is not a Function.
        ValueError: The field is not scalar, continuous and finite, or the periodic sides of the
            mesh do not match.

    Example:
        >>> c.interpolate(lambda x: np.cos(np.pi * x[0] / 10))  # changes sign at x = 5 and 15
        >>> gs.analysis.domain_sizes(c, 0).round().tolist()
        [100.0, 100.0]
        >>> gs.analysis.domain_sizes(c, 0, periodic="x").round().tolist()
        [200.0]
    """
    levels = LevelSet(field, level)
    mesh, translations = levels.mesh, periods(field, periodic)
    if periodic is not None:  # a flow's sides are checked when it is solved
        check_sides(mesh, translations)
    finder = _Finder(levels, with_boundary=len(translations) > 0)
    found = _concatenate([part(batch) for batch in levels for part in (finder.whole, finder.cut)])
    parts = mesh.comm.gather(_join(found, np.empty((0, 3))))
    sizes = on_root(mesh.comm, lambda: _join(_concatenate(parts), translations).sizes)
    return np.sort(sizes)[::-1].copy()


class _Finder:
    """Finds the patches in this rank's cells. Creating it is collective."""

    def __init__(self, levels: LevelSet, with_boundary: bool) -> None:
        self._levels, mesh = levels, levels.mesh
        dim = mesh.topology.dim
        linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
        self._vertices = mesh.topology.connectivity(dim, 0).array.reshape(-1, linear.dim)
        self._rim = _rim(mesh, with_boundary)
        # A point is a weighted mean of vertices, with the same weights in each cell that has it.
        # Its key is that sum over the vertices' keys, which wraps around at 2⁶⁴.
        self._keys = _vertex_keys(mesh)
        self._total = levels.parts**dim
        self._weights = np.rint(sampling.basis(linear, levels.points) * self._total).astype("u8")
        ends = np.column_stack(np.triu_indices(dim + 1, 1))
        self._edges = np.unique(np.sort(levels.simplices[:, ends].reshape(-1, 2)), axis=0).T

    def whole(self, batch: Batch) -> Patches:
        """A cell above the level is one patch. What touches it also touches one of its vertices."""
        mesh, vertices = self._levels.mesh, self._vertices[batch.whole]
        patch = np.arange(len(vertices)).repeat(vertices.shape[1])
        keys, on_rim = self._keys[vertices] * np.uint64(self._total), self._rim[vertices]
        x = sampling.cell_nodes(mesh, batch.whole)[:, : vertices.shape[1]][on_rim]
        return Patches(cell_sizes(mesh, batch.whole), patch, keys.ravel(), on_rim.ravel(), x)

    def cut(self, batch: Batch) -> Patches:
        """The patches of the cells that the level crosses."""
        levels, above, vertices = self._levels, batch.height > 0, self._vertices[batch.cut]
        number = above.cumsum().reshape(above.shape) - 1  # of each point that is above
        joined = above[:, self._edges[0]] & above[:, self._edges[1]]
        patch = components(int(above.sum()), *(number[:, end][joined] for end in self._edges))

        corners = levels.corners(batch, 1, levels.mesh.topology.dim + 1)
        sizes = simplex_sizes(batch.x.reshape(-1, 3)[corners])
        sizes *= fraction_above(batch.height.ravel()[corners])
        sizes = np.bincount(patch[number.ravel()[corners[:, 0]]], sizes)

        outer = above & (self._weights == 0).any(axis=1)
        keys = self._keys[vertices] @ self._weights.T
        on_rim = ~(~self._rim[vertices] @ (self._weights.T > 0))  # all its vertices are
        x = batch.x[outer & on_rim]
        return Patches(sizes, patch[number[outer]], keys[outer], on_rim[outer], x)


def _rim(mesh: meshes.Mesh, with_boundary: bool) -> NDArray[np.bool_]:
    """Which vertices other ranks have too, or lie on the boundary if that is asked for."""
    marks = la.vector(mesh.topology.index_map(0))
    marks.array[marks.index_map.size_local :] = 1
    if with_boundary:
        marks.array[boundary_vertices(mesh)] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return marks.array > 0


def _vertex_keys(mesh: meshes.Mesh) -> Keys:
    """A random 64-bit number for each vertex, so that unlike sums of them are unequal."""
    keys = la.vector(mesh.topology.index_map(0), dtype=np.int64)
    keys.array[:] = np.random.PCG64(mesh.comm.rank).random_raw(len(keys.array)).view(np.int64)
    keys.scatter_forward()
    return keys.array.astype(np.uint64)


def _concatenate(parts: list[Patches]) -> Patches:
    kinds = (float, int, np.uint64, bool)
    parts = [Patches._make([*(np.empty(0, kind) for kind in kinds), np.empty((0, 3))]), *parts]
    starts = np.cumsum([0, *(len(part.sizes) for part in parts[:-1])])
    shifted = (p._replace(patch=p.patch + start) for p, start in zip(parts, starts, strict=True))
    return Patches._make(map(np.concatenate, zip(*shifted, strict=True)))


def _join(patches: Patches, translations: Array) -> Patches:
    """Make one of patches that touch, here or one period away. Only points on the rim remain."""
    _, first, same = np.unique(patches.key, return_index=True, return_inverse=True)
    pairs = [[patches.patch, patches.patch[first[same]]]]
    rim = patches.patch[patches.on_rim]
    for shift in translations:
        pairs.append([rim[side] for side in partners(patches.x, shift)])
    region = components(len(patches.sizes), *np.hstack(pairs))
    keys, kept = np.unique(patches.key[patches.on_rim], return_index=True)
    sizes = np.bincount(region, patches.sizes).astype(float)
    return Patches(sizes, region[rim[kept]], keys, np.ones(len(keys), bool), patches.x[kept])
