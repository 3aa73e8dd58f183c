"""VTK's cells, which its XML and legacy formats share. They are numbered from 0, as in ParaView."""

import numpy as np
from scipy.spatial import KDTree

from ...parallel import Array, Indices
from ..shapes import FACET_SHAPES, SHAPES, by_value
from .numbers import check_claim, rows_at
from .raw import CellArray, UnusableMesh, cell_array, damaged

EMPTY, POLYVERTEX, POLYLINE, STRIP, POLYGON, PIXEL, VOXEL = 0, 2, 4, 6, 7, 8, 11
_TRIANGLE_WITH_CENTRE, _LAGRANGE_HEXAHEDRON = 34, 72
# The number of nodes by type; 0 for Lagrange cells, which have any degree.
_SIZES = {
    "point": {1: 1},
    "interval": {3: 2, 21: 3, 35: 4, 68: 0},
    "triangle": {5: 3, 22: 6, _TRIANGLE_WITH_CENTRE: 7, 69: 0},
    "quadrilateral": {PIXEL: 4, 9: 4, 23: 8, 28: 9, 70: 0},
    "tetrahedron": {10: 4, 24: 10, 71: 0},
    "hexahedron": {VOXEL: 8, 12: 8, 25: 20, 29: 27, _LAGRANGE_HEXAHEDRON: 0},
    "prism": {13: 6, 26: 15, 32: 18, 73: 0},
    "pyramid": {14: 5, 27: 13},
}
_TYPES = {kind: (shape, size) for shape, sizes in _SIZES.items() for kind, size in sizes.items()}
_ORDERS = {PIXEL: [0, 1, 3, 2], VOXEL: [0, 1, 3, 2, 4, 5, 7, 6], _TRIANGLE_WITH_CENTRE: [*range(6)]}
_NAMES = {POLYGON: "polygon", 41: "convex point set", 42: "polyhedron"}
_NAMES |= dict.fromkeys(range(75, 82), "Bezier")
_REPEATED, _HIDDEN = 1, 32  # the bits of vtkGhostType for cells that are not the piece's own
_SAME = 1e-6  # derived: the round-off of single precision, over the size of the coordinates


def without_ghosts(types: Indices, ghost_types: np.ndarray) -> Indices:
    return np.where(ghost_types.astype(np.int64) & (_REPEATED | _HIDDEN), EMPTY, types)


def require_whole(points: Array, sizes: Indices, nodes: Indices, ghost_types: np.ndarray) -> None:
    """Refuse a lone piece whose ghosts repeat cells that it does not hold."""
    if not (ghosts := (ghost_types.astype(np.int64) & _REPEATED)[sizes > 0] > 0).any():
        return
    sizes = sizes[sizes > 0]
    centres = np.add.reduceat(points[nodes], np.cumsum(sizes) - sizes) / sizes[:, None]
    if KDTree(centres[~ghosts]).query(centres[ghosts])[0].max() > _SAME * np.abs(points).max():
        raise UnusableMesh(
            f"it is one piece of a partitioned mesh: {ghosts.sum()} of its {len(ghosts)} cells are "
            "ghosts of other pieces. Give the .pvtu file, or save one whole mesh."
        )


def cell_arrays(
    points: Array, types: Indices, sizes: Indices, nodes: Indices, tags: Indices
) -> list[CellArray]:
    """Each cell has the next `sizes[k]` of the nodes."""
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    check_claim(int(offsets.max()), "nodes of cells", len(nodes))
    if len(sizes) != len(types) or (sizes < 0).any():
        raise damaged("its cells do not match their types: it is cut short")
    found = []
    for kind, same in by_value(types).items():
        for size, rows in by_value(sizes[same]).items():
            if kind != EMPTY and size:
                rows = same[rows]
                shape, own = _cells(points, kind, rows_at(nodes, offsets[rows], size))
                rows = np.repeat(rows, len(own) // len(rows))
                found.append(cell_array(shape, own, tags[rows], rows))
    return found


def _cells(points: Array, kind: int, nodes: Indices) -> tuple[str, Indices]:
    size = nodes.shape[1]
    if width := {POLYVERTEX: 1, POLYLINE: 2, STRIP: 3}.get(kind):  # chains of simplices
        windows = np.lib.stride_tricks.sliding_window_view(nodes, width, axis=1)
        return FACET_SHAPES[width], windows.reshape(-1, width)
    if kind == POLYGON and size in FACET_SHAPES:
        return FACET_SHAPES[size], nodes
    if kind not in _TYPES:
        raise UnusableMesh(
            f"it has {_NAMES.get(kind, 'rare')} cells (VTK's type {kind}, {size} nodes), which "
            "DOLFINx lacks. Convert them with ParaView's Tetrahedralize or Triangulate."
        )
    shape, expected = _TYPES[kind]
    dim, vertices = SHAPES[shape]
    degree = round(size ** (1 / max(dim, 1))) - 1
    is_uneven = not expected and shape in ("quadrilateral", "hexahedron")
    if size != (expected or size) or size < vertices or (is_uneven and (degree + 1) ** dim != size):
        raise UnusableMesh(
            f"its {shape} cells (VTK's type {kind}) have {size} nodes, which cannot be read. Save "
            "them with one degree in all directions."
        )
    if kind == _LAGRANGE_HEXAHEDRON and degree > 1:
        return shape, _in_new_order(points, nodes, degree)
    return shape, nodes[:, _ORDERS.get(kind, slice(None))]


def _in_new_order(points: Array, nodes: Indices, degree: int) -> Indices:
    """VTK 9 swapped the last two edges. Writers mark that badly, so go by where the nodes lie."""
    one = 8 + 10 * (degree - 1) + np.arange(degree - 1)
    other = one + degree - 1
    x = points.take(nodes, axis=0, mode="clip")
    across = x[:, one].mean(axis=1) - x[:, other].mean(axis=1)
    if (across * (x[:, 2] + x[:, 6] - x[:, 3] - x[:, 7])).sum() < 0:
        nodes[:, [*one, *other]] = nodes[:, [*other, *one]]
    return nodes
