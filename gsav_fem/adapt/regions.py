"""Tags and `fem.dirichletbc` on a finer mesh: a part of a root's face has what that face has."""

from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx import mesh as meshes

from ..io.sampling import basis
from ..parallel import Array, Indices, Mask
from .leaves import Leaves
from .roots import Roots


class Tags(NamedTuple):
    """Tables go by root and by its vertices, edges, faces and interior, in that order."""

    dim: int
    table: Array  # NaN where there is no tag
    dtype: np.dtype

    @classmethod
    def of(cls, tags: meshes.MeshTags, mesh: meshes.Mesh, roots: Roots) -> "Tags":
        """From tags on the roots' own mesh. Collective."""
        entities = _of_cells(mesh, tags.dim)
        index_map = mesh.topology.index_map(tags.dim)
        given = _shared(index_map, tags.indices, 1)
        values = _shared(index_map, tags.indices, tags.values)
        values = np.divide(values, given, out=np.full(len(given), np.nan), where=given > 0)
        dims = _entities(roots.shape)[0]
        table = np.full((len(roots.cells), len(dims)), np.nan)
        table[:, dims == tags.dim] = roots.table(values[entities])
        return cls(tags.dim, table, tags.values.dtype)

    def on(self, mesh: meshes.Mesh, leaves: Leaves) -> meshes.MeshTags:
        corners, entities = basix.geometry(leaves.roots.shape), _of_cells(mesh, self.dim)
        middles = [corners[each].mean(axis=0) for each in _own(leaves.roots.shape, self.dim)]
        values = self.table[leaves.root[:, None], _holding(leaves, np.array(middles))]
        tagged = np.isfinite(values)
        indices, first = np.unique(entities[tagged], return_index=True)
        return meshes.meshtags(mesh, self.dim, indices, values[tagged][first].astype(self.dtype))


class Held(NamedTuple):
    """Where a `fem.dirichletbc` holds a field."""

    table: Mask
    component: int | None

    @classmethod
    def of(cls, bc: fem.DirichletBC, V: fem.FunctionSpace, roots: Roots) -> "Held":
        """V is the field's space on the roots' own mesh. Collective."""
        element, mesh = V.element.basix_element, V.mesh
        marks = _shared(V.dofmap.index_map, bc.dof_indices()[0] // V.dofmap.bs, 1)
        held = marks[V.dofmap.list] > 0
        closures = [nodes for of_dim in element.entity_closure_dofs for nodes in of_dim]
        table = np.column_stack([held[:, nodes].all(axis=1) for nodes in closures])
        if element.degree == 1:  # an edge across a corner has both ends on walls, and is no wall
            outer = np.hstack([_outer(mesh, dim) for dim in range(roots.dim + 1)])
            table &= outer | ~np.column_stack([outer[:, nodes].all(axis=1) for nodes in closures])
        return cls(roots.table(table), next(iter(bc.function_space.component()), None))

    def on(self, V: fem.FunctionSpace, leaves: Leaves, value: Any) -> fem.DirichletBC:
        """The value is a Constant, or a Function on the same mesh."""
        held = self.table[leaves.root[:, None], _holding(leaves, V.element.basix_element.points)]
        nodes, first = np.unique(V.dofmap.list[held], return_index=True)
        if self.component is not None:
            V, nodes = V.sub(self.component), V.dofmap.bs * nodes + self.component
        if not isinstance(value, fem.Function):
            return fem.dirichletbc(value, nodes, V)
        if self.component is None:
            return fem.dirichletbc(value, nodes)
        return fem.dirichletbc(value, [nodes, value.function_space.dofmap.list[held][first]], V)


def _holding(leaves: Leaves, points: Array) -> Indices:
    """By cell and reference point, the root's entity inside which it lies."""
    roots, places = leaves.roots, leaves.in_roots(points)
    near = basis(roots.corners, places.reshape(-1, roots.dim)) > 0
    sets = near @ (1 << np.arange(near.shape[1]))
    return np.asarray(_entities(roots.shape)[1][sets].reshape(places.shape[:2]))


@cache
def _entities(shape: basix.CellType) -> tuple[Indices, Indices]:
    """The dimension of each, and its number by the set of its corners, as bits."""
    listed = [(dim, each) for dim, of_dim in enumerate(basix.topology(shape)) for each in of_dim]
    numbers = np.zeros(1 << len(basix.geometry(shape)), dtype=int)
    numbers[[sum(1 << corner for corner in each) for _, each in listed]] = np.arange(len(listed))
    return np.array([dim for dim, _ in listed]), numbers


def _own(shape: basix.CellType, dim: int) -> list[list[int]]:
    return basix.topology(shape)[dim]


def _of_cells(mesh: meshes.Mesh, dim: int) -> Indices:
    """By local cell, its entities of that dimension."""
    top = mesh.topology.dim
    mesh.topology.create_connectivity(top, dim)
    mesh.topology.create_connectivity(dim, top)
    count = len(_own(mesh.basix_cell(), dim))
    return np.asarray(mesh.topology.connectivity(top, dim).array.reshape(-1, count))


def _shared(index_map: Any, indices: Indices, values: Array | float) -> Array:
    """By local entity or node, the sum of what all ranks give it."""
    sums = la.vector(index_map)
    sums.array[indices] = values
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return np.array(sums.array)


def _outer(mesh: meshes.Mesh, dim: int) -> Mask:
    """By local cell, which of its entities of that dimension lie on the boundary."""
    topology, entities = mesh.topology, _of_cells(mesh, dim)
    if dim == topology.dim:
        return np.zeros(entities.shape, dtype=bool)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim - 1, dim)
    facets = meshes.exterior_facet_indices(topology)
    outer = meshes.compute_incident_entities(topology, facets, topology.dim - 1, dim)
    return np.greater(_shared(topology.index_map(dim), outer, 1)[entities], 0)
