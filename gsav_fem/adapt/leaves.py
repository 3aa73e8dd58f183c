"""A DOLFINx mesh that knows where in the tree each of its cells lies."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from ..io import sampling
from ..parallel import Array, Indices
from .cells import Cells
from .forest import Slice, even_bounds, in_range
from .post import Post, by_name, holders, starts
from .roots import Roots


@dataclass(frozen=True, eq=False)
class Leaves:
    """`cells` are this rank's in the mesh's own order: those that it owns, and then the ghosts."""

    roots: Roots
    cells: Cells
    owned: int
    bounds: Indices  # of ranges of codes with equally many cells

    @classmethod
    def of(cls, mesh: meshes.Mesh, translations: Array) -> "Leaves":
        """The user's own mesh. Collective."""
        roots = Roots(mesh, translations)
        owned = len(sampling.owned_cells(mesh))
        return cls(roots, roots.cells[roots.numbers], owned, even_bounds(roots))

    @property
    def root(self) -> Indices:
        """The number of each cell's root."""
        return self.cells.code >> self.roots.deepest

    @cached_property
    def total(self) -> int:
        return int(self.roots.comm.allreduce(self.owned))

    @cached_property
    def sizes(self) -> Array:
        """Of the owned cells."""
        return self.cells.sizes()[: self.owned]

    @cached_property
    def volumes(self) -> Array:
        """Of the owned cells, in proportion. They are exact for straight simplices and boxes."""
        frames = frame(self.cells.x[: self.owned], self.roots.dim)
        return np.asarray(np.sqrt(np.linalg.det(frames @ frames.mT)))

    @cached_property
    def inverses(self) -> Array:
        """By owned cell, from the slopes along its reference axes to the gradient."""
        frames = frame(self.cells.x[: self.owned], self.roots.dim)
        return np.asarray(frames.mT @ np.linalg.inv(frames @ frames.mT))

    @cached_property
    def least(self) -> float:
        """The size of the smallest cell. Collective."""
        return float(self.roots.comm.allreduce(self.sizes.min(initial=np.inf), MPI.MIN))

    @property
    def steering(self) -> Array:
        """The `sizes` as a wish names them: a box goes by its least cell. Collective."""
        return self.sizes if self.cells.is_simplex else np.full(self.owned, self.least)

    def in_roots(self, points: Array) -> Array:
        """By cell, where its reference points lie in its root's reference cell."""
        return np.asarray(sampling.basis(self.roots.corners, points) @ self.cells.reference)

    def codes(self) -> Indices:
        """Those in this rank's range, sorted. Collective."""
        return in_range(self.roots.comm, self.bounds, self.cells.code[: self.owned])


def frame(corners: Array, dim: int) -> Array:
    """By cell, the edges from its first corner along the axes of the reference cell."""
    axes = np.arange(1, dim + 1) if corners.shape[1] == dim + 1 else 1 << np.arange(dim)
    return np.asarray(corners[:, axes] - corners[:, :1])


def built(grown: Slice) -> tuple[meshes.Mesh, Leaves]:
    """The mesh, spread over the ranks by DOLFINx's partitioner. Collective."""
    roots, cells = grown
    comm, (gdim,) = roots.comm, roots.coordinates.reference_value_shape
    names, where, corners = np.unique(cells.names, return_index=True, return_inverse=True)
    post = by_name(comm, names)
    _, kept, numbers = np.unique(post.send(names), return_index=True, return_inverse=True)
    points = post.send(cells.x.reshape(-1, 3)[where])[kept, :gdim]
    numbers = post.answer(numbers + starts(comm, len(points))[comm.rank])

    element = basix.ufl.element("Lagrange", roots.shape, 1, shape=(gdim,))
    links = 2 if roots.dim == gdim else None  # surfaces branch
    ghosts = meshes.GhostMode.shared_facet
    partitioner = meshes.create_cell_partitioner(ghosts, links) if comm.size > 1 else None
    vertices = numbers[corners].reshape(cells.names.shape)
    mesh = meshes.create_mesh(comm, vertices, ufl.Mesh(element), points, partitioner, links)

    first, wanted = starts(comm, len(cells)), mesh.topology.original_cell_index
    post = Post(comm, holders(first, wanted))
    local = Cells(*map(post.answer, vars(cells[post.send(wanted) - first[comm.rank]]).values()))
    leaves = Leaves(roots, local, len(sampling.owned_cells(mesh)), grown.balanced())
    return (mesh if roots.coordinates == element else _curved(mesh, leaves)), leaves


def _curved(straight: meshes.Mesh, leaves: Leaves) -> meshes.Mesh:
    """Each cell takes the shape of its part of the root."""
    element = leaves.roots.coordinates.basix_element
    mesh = fem.interpolate_geometry(straight, fem.coordinate_element(element))
    points = leaves.in_roots(element.points)
    table = sampling.basis(element, points.reshape(-1, leaves.roots.dim))
    table = table.reshape(len(points), element.dim, element.dim)
    mesh.geometry.x[mesh.geometry.dofmaps[0]] = table @ leaves.roots.nodes[leaves.root]
    return mesh
