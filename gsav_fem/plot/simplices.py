"""Cuts a field into the linear segments and triangles that matplotlib can draw."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..analysis.level_set import crossings
from ..io import sampling
from ..parallel import Array, Indices

_DETAIL = {1: 2_000, 2: 40_000, 3: 200_000}  # split cells until there are about this many parts
_CHUNK = 200_000  # tetrahedra that are cut at once
_CURVED = 4  # segments along a curved edge


def pieces(field: fem.Function) -> Array:
    """This rank's part of a 1-D or 2-D field: x, y, z and the value at each simplex's corners."""
    points, simplices = _subdivision(field)
    nodes = _nodes(field, points, sampling.owned_cells(field.function_space.mesh))
    return nodes[:, simplices].reshape(-1, simplices.shape[1], 4)


def cut(field: fem.Function, axis: int, position: float, bounds: tuple[float, float]) -> Array:
    """Like `pieces`, for the triangles in which a plane meets a 3-D field."""
    mesh = field.function_space.mesh
    tolerance = 1e-10 * (bounds[1] - bounds[0])
    heights = mesh.geometry.x[:, axis][mesh.geometry.dofmaps[0][sampling.owned_cells(mesh)]]
    margin = tolerance + 0.25 * np.ptp(heights, axis=1)  # curved cells bulge past their nodes
    near = (heights.min(axis=1) - margin <= position) & (position <= heights.max(axis=1) + margin)
    points, simplices = _subdivision(field)
    nodes = _nodes(field, points, np.flatnonzero(near))
    triangles: list[Array] = []
    for chunk in np.array_split(nodes, len(nodes) * len(simplices) // _CHUNK + 1):
        corners = chunk[:, simplices].reshape(-1, 4, 4)
        depth = position - corners[:, :, axis]
        depth[np.abs(depth) < tolerance] = 0
        order = np.argsort(-depth, axis=1)
        depth = np.take_along_axis(depth, order, axis=1)
        corners = np.take_along_axis(corners, order[:, :, None], axis=1)
        # A face in the plane counts from either side, as it may be on the boundary.
        below = np.where(depth[:, 2] == 0, 3 * (depth[:, 0] == 0), 0)
        triangles += crossings(corners, depth, np.maximum(below, (depth > 0).sum(axis=1)))
    return np.concatenate(triangles)


def outlines(mesh: Mesh, axis: int, position: float | None) -> Array:
    """Segments along this rank's edges, or in 3-D along the faces that the plane meets."""
    shape, cells = mesh.basix_cell(), sampling.owned_cells(mesh)
    corners, dim = basix.geometry(shape), mesh.topology.dim
    if position is None:
        parts = 1 if dim == 1 or mesh.geometry.cmaps[0].degree == 1 else _CURVED
        ends = corners[basix.topology(shape)[1]]
        along = np.linspace(ends[:, 0], ends[:, 1], parts + 1, axis=1)
        points = np.stack([along[:, :-1], along[:, 1:]], axis=2).reshape(-1, dim)
        return sampling.coordinates(mesh, points, cells).reshape(-1, 2, 3)
    x = sampling.cell_nodes(mesh, cells)[:, : len(corners)]
    segments = []
    for face in basix.topology(shape)[2]:
        around = x[:, face if len(face) == 3 else [face[i] for i in (0, 1, 3, 2)]]
        depth = around[:, :, axis] - position
        depth[np.abs(depth) < 1e-10 * np.ptp(depth, axis=1, keepdims=True)] = 0
        for side in (depth > 0, depth < 0):  # an edge in the plane counts from either side
            crossed = side != np.roll(side, -1, axis=1)
            cell, edge = np.nonzero(crossed & (crossed.sum(axis=1, keepdims=True) == 2))
            a, b = (cell, edge), (cell, (edge + 1) % side.shape[1])
            part = (depth[a] / (depth[a] - depth[b]))[:, None]
            segments.append((around[a] + part * (around[b] - around[a])).reshape(-1, 2, 3))
    return np.concatenate(segments)


def _nodes(field: fem.Function, points: Array, cells: Indices) -> Array:
    x = sampling.coordinates(field.function_space.mesh, points, cells)
    return np.concatenate([x, sampling.values(field, points, cells)[:, :, None]], axis=2)


def _subdivision(field: fem.Function) -> tuple[Array, Indices]:
    """Points of the reference cell and simplices on them, fine enough for a picture."""
    mesh = field.function_space.mesh
    dim = mesh.topology.dim
    wanted = (_DETAIL[dim] / mesh.topology.index_map(dim).size_global) ** (1 / dim)
    return sampling.subdivision(mesh, max(sampling.degree_of(field), min(int(wanted), 32)))
