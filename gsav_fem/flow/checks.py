"""Checks of the Functions and expressions that users pass in."""

import math
from numbers import Number
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..arguments import as_list, number, positive
from ..parallel import Indices, reduce
from .expressions import Expr, owned_cells, tabulator

# Derived: a node on the axis may lie this far beyond it, since mesh files keep about ten digits.
ROUND_OFF = 1e-9


def is_lagrange(field: fem.Function) -> bool:
    element = field.function_space.ufl_element()
    return not element.is_mixed and element.element_family == basix.ElementFamily.P


def is_whole(function: fem.Function) -> bool:
    """Whether it has one value for the whole mesh."""
    return bool(function.ufl_element().is_real)


def on_one_space(given: Any) -> list[fem.Function]:
    """The order parameters of a polycrystal, as a list."""
    fields = as_list(given)
    for field in fields or [None]:
        check_field(field)
    spaces = {(f.function_space.ufl_element(), id(f.function_space.mesh)) for f in fields}
    if len(spaces) > 1:
        raise ValueError("The fields are on different spaces. Make them all on one.")
    return fields


def columns(function: fem.Function) -> Indices:
    """For each entry of its value, the place among the numbers that it stores for a node."""
    shape, element = function.ufl_shape, function.ufl_element()
    if not (len(shape) == 2 and element.is_symmetric):
        return np.arange(math.prod(shape)).reshape(shape)
    return np.reshape([element.pullback._symmetry[index] for index in np.ndindex(shape)], shape)


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """u[0] and u[1] for a vector, and the name itself for a scalar."""
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(shape)]


def check_field(field: Any, equilibrium: bool = False, tensor: bool = False) -> None:
    """Refuse all but real, continuous Lagrange scalars, or also vectors and `tensor`s. In
    equilibrium they may be vectors, or have one value for the whole mesh.
    """
    if not isinstance(field, fem.Function):
        raise TypeError(f"A field must be a dolfinx.fem.Function, not {type(field).__name__}.")
    space = field.function_space
    if not (equilibrium and is_whole(field)) and (
        not is_lagrange(field)
        or len(field.ufl_shape) > max(equilibrium, 2 * tensor)
        or len(space.component())
        or space.ufl_element().discontinuous
    ):
        make = 'fem.functionspace(mesh, ("Lagrange", degree))'
        if equilibrium:
            raise ValueError(
                f"The Equilibrium field {field.name!r} must be a continuous scalar or vector. Make "
                f"it on {make}, with the shape (n,) for a vector. For one value on the whole mesh, "
                "use basix.ufl.real_element."
            )
        raise ValueError(
            f"The field {field.name!r} must be scalar and continuous, or a vector or tensor of "
            f"such parts. Make it on {make}, with a shape such as (2,) after the degree."
            if tensor
            else f"The field {field.name!r} must be scalar and continuous. Make one Function on "
            f"{make} for each component."
        )
    if field.x.array.dtype != np.float64 or space.mesh.geometry.x.dtype != np.float64:
        raise TypeError(
            f"The field {field.name!r} is {field.x.array.dtype}, but fields and meshes must be "
            "real, not complex, and in double precision. Make both with dtype=numpy.float64."
        )


def check_expression(name: str, value: Any, shapes: list[tuple[int, ...]]) -> None:
    """Refuse anything but a number or a UFL expression of one of these shapes."""
    if not isinstance(value, ufl.core.expr.Expr):
        if not isinstance(value, Number):
            raise TypeError(
                f"{name} must be a number or a UFL expression (without dx), "
                f"not {type(value).__name__}."
            )
        number(name, value)
    if (shape := ufl.as_ufl(value).ufl_shape) not in shapes:
        wanted = " or ".join(f"of shape {each}" if each else "a scalar" for each in shapes)
        raise ValueError(f"{name} must be {wanted} here, not of shape {shape}.")


def as_tensor(value: Any) -> Any:
    """Nested lists or an array as a UFL tensor. Anything else stays as it is."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return value
    entries = [as_tensor(entry) for entry in value]
    if not all(isinstance(entry, Number | ufl.core.expr.Expr) for entry in entries):
        raise TypeError("A vector or a matrix must hold only numbers and UFL expressions.")
    if len({ufl.as_ufl(entry).ufl_shape for entry in entries}) != 1:
        raise ValueError("The rows of a matrix must be of one length, and none may be empty.")
    return ufl.as_tensor(entries)


def check_weight(weight: float | Expr, mesh: Mesh) -> None:
    """Refuse a weight that is not positive inside every cell. It may vanish on a boundary."""
    if isinstance(weight, Number):
        positive("weight", weight)
        return
    corners = basix.geometry(mesh.basix_cell())
    points = np.vstack([corners, basix.make_quadrature(mesh.basix_cell(), 2)[0]])
    values = tabulator([weight], mesh, points)(owned_cells(mesh))[:, :, 0]
    values = np.where(np.isfinite(values), values, -np.inf)
    parts = (values, -values, -values[:, len(corners) :])
    high, below, inside = reduce(mesh.comm, [p.max(initial=-np.inf) for p in parts], MPI.MAX)
    if not (inside < 0 and below <= ROUND_OFF * high):
        raise ValueError(
            "weight is negative, zero or not finite somewhere in the mesh. It may vanish only on "
            "the boundary: for weight=x[0], mesh the half with x[0] ≥ 0."
        )
