"""`start=`: fields as functions of position, which can be evaluated on any mesh."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..parallel import Array, anywhere, together
from . import recipes
from .calls import PURE, faults
from .checks import as_tensor, columns
from .expressions import Expr, owned_cells, terminals
from .gradient_flow import GradientFlow
from .jit import compile_expression
from .rewriting import Rewriter

type Value = float | Expr | Callable[[Array], Any]


def checked(start: Mapping[fem.Function, Value] | None, flow: GradientFlow) -> dict[Any, Value]:
    start = {} if start is None else start
    if not isinstance(start, Mapping):
        raise TypeError(
            f"start must be a dict such as {{c: lambda x: x[0]}}, not {type(start).__name__}."
        )
    start = dict(start)
    for field, value in start.items():
        if not any(field is own for own in flow.fields):
            raise ValueError(
                f"start has a value for {str(field)!r}, which is no field with dynamics in this "
                "flow. Use the Functions themselves as the keys. Equilibrium fields need no start."
            )
        if field.ufl_shape and isinstance(value, list | tuple | np.ndarray):
            start[field] = value = as_tensor(value)
        if isinstance(value, ufl.Form) or not (isinstance(value, Real) or callable(value)):
            raise TypeError(
                f"The start of {field.name!r} must be a number, a function of x, or a UFL "
                f"expression without dx, not {type(value).__name__}."
            )
        if is_ufl(value) and (
            ufl.as_ufl(value).ufl_shape != field.ufl_shape or flow.is_reactive(value)
        ):
            kind = f"UFL of the shape {field.ufl_shape}" if field.ufl_shape else "a scalar"
            raise ValueError(
                f"The start of {field.name!r} must be {kind} that holds no field of the flow. "
                "Write it in position, with ufl.SpatialCoordinate."
            )
    return start


def is_ufl(value: Value) -> bool:
    return isinstance(value, ufl.classes.Expr)


def apply(start: Mapping[fem.Function, Value], flow: GradientFlow, t: float) -> None:
    """Fill the fields for the time t, and note how. Collective."""
    if start and flow.time is not None:
        flow.time.value = t
    for field, value in start.items():
        recipes.paint(field, stroke(value))


def stroke(value: Value) -> recipes.Stroke:
    return recipes.Stroke(partial(fill, value), value=value)


def fill(value: Value, field: fem.Function) -> None:
    V = field.function_space
    if is_ufl(value):
        check_calls(value, V, f"the start of {field.name!r}")
        field.interpolate(on(value, V.element.interpolation_points, V.mesh))
    else:
        table = field.x.array.reshape(-1, V.dofmap.bs)
        with together(V.mesh.comm):
            table[:, columns(field).ravel()] = at(value, V.tabulate_dof_coordinates(), field)
    field.x.scatter_forward()


def check_calls(value: Expr, V: fem.FunctionSpace, name: str) -> None:
    """Refuse a `table` or a `kks` that means nothing at some node. Collective."""
    for share, message in faults(value):
        shares = on(share, V.element.interpolation_points, V.mesh).eval(V.mesh, owned_cells(V.mesh))
        if anywhere(V.mesh.comm, (shares > PURE).any()):
            raise ValueError(f"In {name}: {message}")


def on(value: Expr, points: Array, mesh: Any, name: str = "A start") -> fem.Expression:
    """UFL, ready to evaluate at these reference points."""
    for function in (t for t in terminals(value) if isinstance(t, fem.Function)):
        if function.function_space.mesh is not mesh:
            raise ValueError(
                f"{name} holds {function.name!r}, which is on another mesh than the fields. "
                "Interpolate it on theirs first."
            )
    return compile_expression(Rewriter(mesh)(value), points, mesh)


def at(value: Value, x: Array, field: fem.Function) -> Array:
    """A number or a function, by rows of points and by entry of the field's value."""
    count = math.prod(field.ufl_shape)
    if not len(x):  # a rank without cells
        return np.empty((0, count))
    found = value(x.T) if callable(value) else value
    if field.ufl_shape and isinstance(found, list | tuple):  # some entries may be plain numbers
        found = np.broadcast_arrays(*_flat(found), x[:, 0])[:-1]
    found = np.asarray(found)
    fits = (
        found.size == 1
        or found.size == count * len(x)
        and (count == 1 or found.shape[-1] == len(x))
    )
    if found.dtype.kind not in "biuf" or not fits:
        wanted = f"an array of the shape ({count}, n)" if count > 1 else "one real number for each"
        raise ValueError(
            f"The start of {field.name!r} gets points of shape (3, n), and must give {wanted}. "
            f"For n = {len(x)} it gave the shape {found.shape}, of {found.dtype}."
        )
    rows = found.astype(float).reshape(count if found.size > 1 else 1, -1)
    return np.broadcast_to(rows, (count, len(x))).T


def _flat(nested: Any) -> list[Any]:
    listed = isinstance(nested, list | tuple)
    return [entry for each in nested for entry in _flat(each)] if listed else [nested]
