"""Evaluates fields and coordinates at the same reference points in many cells, without JIT."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..parallel import Array, Indices


def check_field(field: object, what: str) -> None:
    """Refuse anything but a scalar Lagrange function."""
    if not isinstance(field, fem.Function):
        raise TypeError(
            f"{what} must be a dolfinx.fem.Function, not {type(field).__name__}. Interpolate an "
            "expression into one."
        )
    element = field.function_space.ufl_element()
    if field.ufl_shape or element.is_mixed or element.element_family != basix.ElementFamily.P:
        raise ValueError(
            f"{what} must be a scalar Lagrange function. Pass one component (`u.sub(0)`), or "
            "interpolate it into a Lagrange space."
        )


def degree_of(field: fem.Function) -> int:
    """The lowest degree that holds both the field and the shape of its cells."""
    space = field.function_space
    return int(max(space.element.basix_element.degree, space.mesh.geometry.cmaps[0].degree))


def owned_cells(mesh: Mesh) -> Indices:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)


def coordinates(mesh: Mesh, points: Array, cells: Indices) -> Array:
    """Where the reference points lie, with shape (cells, points, 3)."""
    table = _basis(mesh.ufl_domain().ufl_coordinate_element().basix_element, points)
    return table @ mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]


def values(field: fem.Function, points: Array, cells: Indices) -> Array:
    """The field at the reference points, with shape (cells, points). Collective."""
    field.x.scatter_forward()
    space = field.function_space
    return field.x.array[space.dofmap.list[cells]] @ _basis(space.element.basix_element, points).T


def _basis(element: basix.finite_element.FiniteElement, points: Array) -> Array:
    table = element.tabulate(0, points.astype(element.dtype))[0, :, :, 0]
    # Without the round-off, values at nodes stay exact.
    return np.where(np.abs(table - table.round()) < 1e-13, table.round(), table)
