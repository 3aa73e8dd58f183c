"""A Function of any element as one row for each cell, the same on any number of ranks."""

from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from ..flow.expressions import owned_cells
from ..parallel import Array, Indices


def cell_labels(mesh: Mesh) -> Array:
    """A point inside each owned cell. It moves if the cell's corners come in another order."""
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][owned_cells(mesh)]]
    weights = 2 ** (np.arange(corners.shape[1]) / corners.shape[1])
    return np.asarray(weights / weights.sum() @ corners)


def by_cell(function: Any, values: Array, mesh: Mesh) -> Array:
    """The rows for these values of the Function."""
    return _oriented(function, values[_entries(function, mesh)], mesh, "Tt_apply")


def from_cells(function: Any, rows: Array, mesh: Mesh) -> None:
    """Give the Function those rows. Collective."""
    function.x.array[_entries(function, mesh)] = _oriented(function, rows, mesh, "Tt_inv_apply")
    function.x.scatter_forward()


def _space(function: Any) -> Any:
    """The value of a `fem.dirichletbc` has no Python wrapper."""
    return getattr(function, "_cpp_object", function).function_space


def _entries(function: Any, mesh: Mesh) -> Indices:
    dofmap = _space(function).dofmap
    nodes = dofmap.map()[owned_cells(mesh)]
    entries = dofmap.bs * nodes[:, :, None] + np.arange(dofmap.bs)
    return np.asarray(entries.reshape(len(nodes), dofmap.bs * nodes.shape[1]))


def _oriented(function: Any, rows: Array, mesh: Mesh, transformation: str) -> Array:
    """The basis of some elements turns with the numbers of the vertices, which ranks change."""
    element, rows = _space(function).element, np.array(rows, order="C")
    if element.needs_dof_transformations:
        mesh.topology.create_entity_permutations()
        if len(rows):
            turns = mesh.topology.get_cell_permutation_info()[: len(rows)]
            getattr(element, transformation)(rows.reshape(-1), turns, 1)
    return rows
