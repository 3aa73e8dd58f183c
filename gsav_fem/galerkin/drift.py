"""The velocity with which a flux or a source carries its own field."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import basix
import ufl

from ..flow.dynamics import Dynamics
from ..flow.expressions import Expr, cellwise, tabulator
from ..parallel import Array, Indices
from .potentials.density import Density, NotPointwise


class Drift:
    """v and D in φ_t = −v·∇φ + DΔφ + …, from the flux and the source alone."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._field, source = dynamics.field, dynamics.source
        axes = range(self._field.function_space.mesh.geometry.dim)
        self._velocity: list[Any] = [0 for _ in axes]
        self._diffusion: Any = 0
        for axis in axes if dynamics.flux is not None else ():
            slopes = self._slopes(ufl.as_ufl(dynamics.flux)[axis])
            self._velocity[axis] += slopes.get(None, 0)
            self._diffusion -= slopes.get(axis, 0) / len(axes)
        if isinstance(source, ufl.Form):
            source = sum(part.integrand() for part in source.integrals_by_type("cell"))
        slopes = self._slopes(ufl.as_ufl(source or 0))
        self._velocity = [v - slopes.get(axis, 0) for axis, v in enumerate(self._velocity)]

    def __bool__(self) -> bool:
        return any(isinstance(entry, ufl.classes.Expr) for entry in self._velocity)

    def tabulate(self) -> Callable[[Indices], Array]:
        """For some cells, v and then D at their centres. To get this function is collective."""
        mesh = self._field.function_space.mesh
        exprs = map(ufl.as_ufl, [*self._velocity, self._diffusion])
        centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
        table = tabulator([cellwise(expr, mesh) for expr in exprs], mesh, centre)
        return lambda cells: table(cells)[:, 0]

    def _slopes(self, expr: Expr) -> dict[int | None, Expr]:
        """The derivatives by the field, under None, and by each component of its gradient."""
        with suppress(NotPointwise):
            density = Density(expr, [self._field])
            pairs = zip(density.variables, density.derivatives(), strict=True)
            return {variable.axis: density.in_fields(slope) for variable, slope in pairs}
        return {}
