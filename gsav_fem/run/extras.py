"""`save=`: expressions that are written beside the fields."""

from collections.abc import Callable, Mapping

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from ..flow import given, numbering
from ..flow.checks import is_whole
from ..flow.expressions import Expr, terminals
from ..flow.gradient_flow import GradientFlow
from ..io.history import distinct


def checked(save: Mapping[str, Expr] | None) -> dict[str, Expr]:
    save = {} if save is None else save
    if not (isinstance(save, Mapping) and all(isinstance(name, str) and name for name in save)):
        raise TypeError('save must be a dict of names and UFL, such as {"square": c**2}.')
    for name, value in save.items():
        if not isinstance(value, classes.Expr) or ufl.algorithms.extract_arguments(value):
            raise TypeError(f"{name!r} in save must be a UFL expression in the fields, without dx.")
    return dict(save)


class Saved:
    """All that a run writes. An unknown of the whole mesh becomes a uniform field.

    Attributes:
        functions: by name, with the fields that have dynamics first.
    """

    def __init__(
        self,
        flow: GradientFlow,
        save: Mapping[str, Expr],
        grains: Callable[[], fem.Function] | None = None,
    ) -> None:
        self._flow, own = flow, flow.fields + flow.equilibrium_fields
        self.functions = dict(zip(distinct([field.name for field in own]), own, strict=True))
        for name in self.functions.keys() & save.keys():
            raise ValueError(f"{name!r} in save is the name of a field. Choose another.")
        if grains and numbering.SAVED in {*self.functions, *save}:
            raise ValueError(
                f"Grains saves the field {numbering.SAVED!r}. Give yours another name."
            )
        self._grains = {numbering.SAVED: grains} if grains else {}
        self._exprs = {name: f for name, f in self.functions.items() if is_whole(f)} | dict(save)
        self._compiled: dict[str, fem.Expression] = {}
        self._mesh = None

    @property
    def settings(self) -> dict[str, dict[str, list[int]]]:
        """The degree and the components of each expression, for `load`."""
        own = {name: self.functions[name] for name in [*self._exprs, *self._grains]}
        kinds = {name: [f.ufl_element().degree, sum(f.ufl_shape)] for name, f in own.items()}
        return {"computed fields": kinds} if kinds else {}

    def update(self) -> None:
        """Evaluate the expressions, on the fields' present mesh. Collective."""
        if (mesh := self._flow.fields[0].function_space.mesh) is not self._mesh:
            self._mesh, degree = mesh, max(f.ufl_element().degree for f in self._flow.fields)
            for name, expr in self._exprs.items():
                if len(expr.ufl_shape) > 1:
                    expr = ufl.as_vector([expr[index] for index in np.ndindex(expr.ufl_shape)])
                family = "Lagrange" if _is_continuous(expr) else "DG"
                space = fem.functionspace(mesh, (family, degree, expr.ufl_shape))
                self.functions[name] = fem.Function(space, name=name)
                self._compiled[name] = given.on(
                    expr, space.element.interpolation_points, mesh, "save"
                )
            self.functions |= {name: numbers() for name, numbers in self._grains.items()}
        for name, expression in self._compiled.items():
            given.check_calls(self._exprs[name], self.functions[name].function_space, repr(name))
            self.functions[name].interpolate(expression)
            self.functions[name].x.scatter_forward()
        for name, numbers in self._grains.items():
            self.functions[name].x.array[:] = numbers().x.array


def _is_continuous(expr: Expr) -> bool:
    if ufl.algorithms.extract_type(expr, classes.CompoundDerivative):
        return False
    found = terminals(expr)
    functions = [t for t in found if isinstance(t, fem.Function) and not is_whole(t)]
    geometry = [t for t in found if isinstance(t, classes.GeometricQuantity)]
    smooth = all(isinstance(t, ufl.SpatialCoordinate) for t in geometry)
    return smooth and all(f.ufl_element().sobolev_space == ufl.H1 for f in functions)
