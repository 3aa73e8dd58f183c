"""Makes a mesh and Functions from saved frames. Rank 0 holds a frame; other ranks pass None."""

import math
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..flow.checks import columns
from ..parallel import Array, Indices, on_root
from .frames import Frame, lattice, lattice_degree
from .sampling import basis

# Relative to the largest coordinate or value. It leaves room for interpolation at high degrees,
# which magnifies round-off (tuned).
ROUND_OFF = 1e-12
JUMP = 1e3 * ROUND_OFF  # more than a chain of copies of one vertex can differ by (derived)


class Layout(NamedTuple):
    """The kind of a saved mesh."""

    shape: str
    degree: int  # of the cells' shape
    dim: int  # of the space around them


class SavedMesh:
    """The mesh of a frame, spread over the present ranks. Its methods are collective."""

    def __init__(self, comm: MPI.Comm, frame: Frame | None) -> None:
        self._comm = comm
        self._spaces: dict[object, fem.FunctionSpace] = {}
        self._layout = layout = on_root(comm, lambda: self._study(frame))
        corners = lattice(layout.shape, 1).dim
        cells, points = np.empty((0, corners), dtype=np.int64), np.empty((0, layout.dim))
        if frame is not None:
            cells, points = self._vertices, np.empty((self._vertices.max() + 1, layout.dim))
            points[cells] = self._x[:, :corners, : layout.dim]
        element = basix.ufl.element("Lagrange", layout.shape, 1, shape=(layout.dim,))
        links = 2 if element.cell.topological_dimension == layout.dim else None  # surfaces branch
        partitioner = meshes.create_cell_partitioner(meshes.GhostMode.shared_facet, links)
        self.mesh = meshes.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner, links)
        self._wanted = comm.gather(self.mesh.topology.original_cell_index)
        if layout.degree > 1:
            variant = basix.LagrangeVariant.equispaced
            curved = fem.coordinate_element(self.mesh.topology.cell_type, layout.degree, variant)
            self.mesh = fem.interpolate_geometry(self.mesh, curved)
            nodes = self._scatter(None if frame is None else self._x)
            self.mesh.geometry.x[self.mesh.geometry.dofmaps[0]] = nodes

    def _study(self, frame: Frame | None) -> Layout:
        """Keep the cells' vertices and nodes on rank 0, and tell all ranks their kind."""
        assert frame is not None
        self._round_off = ROUND_OFF * np.abs(frame.points).max()
        x, full = frame.points[frame.cells], lattice(frame.shape, frame.degree)
        self._vertices = _vertices(frame)
        corners = slice(self._vertices.shape[1])
        # The file has the degree of the fields. The cells have the lowest that gives their shape.
        for degree in range(1, frame.degree + 1):
            element = lattice(frame.shape, degree)
            self._x = basis(full, element.points) @ x
            self._x[:, corners] = x[:, corners]  # without the round-off of a high degree
            if np.abs(basis(element, full.points) @ self._x - x).max() <= self._round_off:
                break
        axes = np.flatnonzero(frame.points.any(axis=0))
        return Layout(frame.shape, degree, max(full.points.shape[1], int(axes[-1]) + 1))

    def match(self, frame: Frame) -> Indices | None:
        """The frame's cells in this mesh's order, or None if it has another mesh. Rank 0 only.

        They come in another order after a restart on another number of ranks.
        """
        if frame.shape != self._layout.shape or len(frame.cells) != len(self._x):
            return None
        count, cells = self._vertices.shape[1], frame.cells
        ours, theirs = self._x[:, :count], frame.points[cells[:, :count]]
        if not np.array_equal(ours, theirs):
            order = KDTree(theirs.mean(axis=1)).query(ours.mean(axis=1))[1]
            cells = cells[order]
            if np.abs(theirs[order] - ours).max() > self._round_off:
                return None
        for values in frame.values.values():  # a field may jump at a crack that was not yet seen
            joined = np.empty((self._vertices.max() + 1, *values.shape[1:]))
            joined[self._vertices] = given = _scaled(values[cells[:, :count]])
            if np.abs(joined[self._vertices] - given).max() > JUMP:
                return None
        return cells

    def function(
        self,
        name: str,
        values: Array | None,
        degree: int | None,
        rows: int = 0,
        width: int = 0,
        symmetric: bool = False,
    ) -> fem.Function:
        """A field of that degree, from values on the lattice of each matched cell.

        With no degree it gets that of the lattice. A vector has by default one component an axis.
        A tensor has `rows` of some `width`.
        """
        shape, dim = self._layout.shape, self._layout.dim
        local = self._scatter(values)
        saved = lattice_degree(shape, local.shape[1])
        own = ((rows, width) if width else (rows or dim,)) if local.ndim == 3 else ()
        local = local[:, :, : math.prod(own)] if own else local
        key = (min(degree or saved, saved), own, bool(symmetric))
        if key not in self._spaces:
            element = ("Lagrange", key[0], own or None, key[2] or None)
            self._spaces[key] = fem.functionspace(self.mesh, element)
        space = self._spaces[key]
        field = fem.Function(space, name=name)
        table = basis(lattice(shape, saved), space.element.basix_element.points)
        nodal = field.x.array.reshape(-1, space.dofmap.bs)
        found = table @ local if own else (local @ table.T)[..., None]
        nodal[space.dofmap.list[..., None], columns(field).ravel()] = found
        field.x.scatter_forward()
        return field

    def _scatter(self, rows: Array | None) -> Array:
        """From rank 0's row for each saved cell, those of this rank's cells and their ghosts."""
        parts = None if rows is None else [rows[cells] for cells in self._wanted or []]
        return self._comm.scatter(parts)


def _vertices(frame: Frame) -> Indices:
    """Each cell's vertices, numbered over the whole mesh.

    Copies of a vertex in several pieces have the same place and values. Vertices that only lie
    in the same place, on the two faces of a crack, are in one piece or have other values.
    """
    corners = frame.cells[:, : lattice(frame.shape, 1).dim]
    nodes, vertices = np.unique(corners, return_inverse=True)
    if frame.piece[-1] == 0:
        return vertices
    values = (_scaled(field[nodes]) for field in frame.values.values())
    facts = np.column_stack([_scaled(frame.points[nodes]), *values])
    left, right = KDTree(facts).query_pairs(ROUND_OFF, p=np.inf, output_type="ndarray").T
    copy = frame.piece[nodes[left]] != frame.piece[nodes[right]]
    return components(len(nodes), left[copy], right[copy])[vertices].astype(np.int64)


def components(count: int, left: Indices, right: Indices) -> Indices:
    """The connected component of each of `count` items, if left[i] is joined to right[i]."""
    graph = coo_array((np.ones(len(left), bool), (left, right)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _scaled(values: Array) -> Array:
    """Relative to the largest, and finite."""
    finite = np.where(np.isfinite(values), values, 0)
    return finite / (np.abs(finite).max() or 1)
