"""A boundary value that may change in time."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from operator import contains
from typing import Any

import ufl
from dolfinx import fem

from ..arguments import as_list
from ..parallel import Array
from .checks import as_tensor, check_expression
from .expressions import Expr


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Holds a field at a value on a part of the boundary, as an item of `bcs`.

    A `Conserved` field still keeps its mass. For a wall that lets mass in, use a `source` with
    `chemical_potential`, or a `Diffusing` field.

    Args:
        value: A number, or a UFL expression in position and the flow's `time`.
        where: A measure such as `ds(tag)`, or a function that takes points of shape (3, n) and
            says which of them are meant. The function is asked about nodes on the boundary only.
        component: The one component of a vector to hold, as a roller does, or a pair such as (0, 1)
            for a tensor. The others stay free.

    Raises:
        TypeError: An argument is of the wrong kind.

    Example:
        >>> t = fem.Constant(c.function_space.mesh, 0.0)
        >>> left = gs.Dirichlet(0.5 + 0.2 * t, lambda x: np.isclose(x[0], 0))
        >>> ramp = gs.GradientFlow(gs.Nonconserved(c, bcs=[left]), interfaces, wells, time=t)
        >>> result = gs.solve(ramp, 1)
        >>> print(f"{c.x.array.max():.3f}")
        0.700
    """

    value: float | Expr
    where: ufl.Measure | Callable[[Array], Any]
    component: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", as_tensor(self.value))
        if isinstance(self.component, list):
            object.__setattr__(self, "component", tuple(self.component))
        if not all(isinstance(index, Integral) for index in as_list(self.component)):
            raise TypeError(
                "component must be a whole number: 0 for x, 1 for y or 2 for z. For a tensor it is "
                "a pair of them."
            )
        shape = getattr(self.value, "ufl_shape", ()) if self.component is None else ()
        check_expression("The value of Dirichlet", self.value, [shape[:2]])
        if isinstance(self.where, ufl.Measure):
            valid = self.where.integral_type() in ("exterior_facet", "interior_facet")
        else:
            valid = callable(self.where) and not isinstance(self.where, ufl.Form | ufl.classes.Expr)
        if not valid:
            raise TypeError(
                "where must be a measure of facets, such as ds(1), or a function of x, such as "
                "lambda x: np.isclose(x[0], 0)."
            )

    def check(self, field: fem.Function) -> None:
        """Refuse a component or a value that does not suit the field."""
        shape, index = field.ufl_shape, as_list(self.component)
        inside = len(index) == len(shape) and all(map(contains, map(range, shape), index))
        if self.component is not None and not inside:
            raise ValueError(
                f"{field.name!r} has the shape {shape}, so it has no component "
                f"{self.component}. They count from 0, and a scalar needs none."
            )
        given = getattr(self.value, "ufl_shape", shape)
        if self.component is None and given != shape:
            raise ValueError(
                f"A Dirichlet value has the shape {given}, but {field.name!r} has {shape}. "
                "For one component, give component=0, 1 or 2."
            )
