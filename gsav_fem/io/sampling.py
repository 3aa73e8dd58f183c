"""Evaluates fields and coordinates at the same reference points in many cells, without JIT."""

from itertools import permutations, product

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..flow.checks import columns, is_lagrange
from ..parallel import Array, Indices


def check_field(field: object, scalar: bool = True) -> None:
    """Refuse anything but a Lagrange function. Any components must be stored side by side."""
    if not isinstance(field, fem.Function):
        raise TypeError(
            f"field must be a dolfinx.fem.Function, not {type(field).__name__}. Interpolate an "
            "expression into one."
        )
    blocked = field.function_space.dofmap.bs == columns(field).max() + 1
    if not is_lagrange(field) or (field.ufl_shape and (scalar or not blocked)):
        raise ValueError(
            "field must be a scalar Lagrange function. Pass one component (`u.sub(0)`), or "
            "interpolate it into a Lagrange space."
        )


def degree_of(field: fem.Function) -> int:
    """The lowest degree that holds both the field and the shape of its cells."""
    space = field.function_space
    return int(max(space.element.basix_element.degree, space.mesh.geometry.cmaps[0].degree))


def owned_cells(mesh: Mesh) -> Indices:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)


def subdivision(mesh: Mesh, n: int) -> tuple[Array, Indices]:
    """Points of the reference cell, n + 1 to an edge, and simplices on them that fill it.

    This is Kuhn's triangulation.
    """
    dim = mesh.topology.dim
    steps = np.eye(dim + 1, dim, k=-1, dtype=int)
    paths = np.array([steps[:, order].cumsum(axis=0) for order in permutations(range(dim))])
    origins = np.array(list(product(range(n), repeat=dim)))
    corners = (origins[:, None, None] + paths).reshape(-1, dim + 1, dim)
    if mesh.ufl_cell().is_simplex:  # keep the part x ≥ y ≥ z of the cube, and shear it
        corners = -np.diff(corners, axis=2, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    points, simplices = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    return points / n, simplices.reshape(-1, dim + 1)


def geometry_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element that gives the cells their shape."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def cell_nodes(mesh: Mesh, cells: Indices) -> Array:
    """The nodes of that element in each cell, vertices first, with shape (cells, nodes, 3)."""
    return mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]


def coordinates(mesh: Mesh, points: Array, cells: Indices) -> Array:
    """Where the reference points lie, with shape (cells, points, 3)."""
    return basis(geometry_element(mesh), points) @ cell_nodes(mesh, cells)


def values(field: fem.Function, points: Array, cells: Indices) -> Array:
    """The field at the reference points, with shape (cells, points, *its own). Collective."""
    field.x.scatter_forward()
    space = field.function_space
    nodal = field.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
    table = basis(space.element.basix_element, points)
    return (table @ nodal)[..., columns(field)] if field.ufl_shape else nodal[..., 0] @ table.T


def basis(element: basix.finite_element.FiniteElement, points: Array) -> Array:
    """The element's basis at the reference points, with shape (points, functions)."""
    table = element.tabulate(0, points.astype(element.dtype))[0, :, :, 0]
    # Without the round-off, values at nodes stay exact.
    return np.where(np.abs(table - table.round()) < 1e-13, table.round(), table)
