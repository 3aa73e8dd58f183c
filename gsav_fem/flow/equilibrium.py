"""Fields that do not evolve, but make the energy stationary at every instant."""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass

import ufl
from dolfinx import fem

from ..arguments import as_list
from .checks import check_field, is_whole
from .dirichlet import Dirichlet
from .expressions import degrees, terminals


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A field that makes the energy stationary at every instant: a displacement, or a voltage.

    List it among the dynamics, and write its energy in `potential`. That energy may depend on
    this field and on the others in any way. One that is more than quadratic, as with large strains,
    is solved by Newton's method. Constants and rigid motions that no condition fixes are removed,
    so the loads on them must balance.

    Args:
        field: a scalar or vector Function on continuous Lagrange elements. Or one number,
            vector or tensor for the whole mesh, on `basix.ufl.real_element`. It needs no start,
            but Newton's method takes its values as a first guess.
        bcs: conditions made by `Dirichlet`, or by `fem.dirichletbc` on the field's space or on
            one component, `V.sub(i)`. Their values may hold the flow's `time`, and a callback may
            change them.

    Raises:
        TypeError, ValueError: if the field or a condition is of another kind.

    Example:
        >>> u = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))), name="u")
        >>> strain = ufl.sym(grad(u)) - 0.01 * c * ufl.Identity(2)
        >>> elastic = (inner(strain, strain) + ufl.tr(strain) ** 2 / 2) * dx
        >>> gel = gs.GradientFlow([gs.Conserved(c), gs.Equilibrium(u)], interfaces, wells + elastic)
    """

    field: fem.Function
    _: KW_ONLY
    bcs: Sequence[fem.DirichletBC | Dirichlet] = ()

    def __post_init__(self) -> None:
        check_field(self.field, equilibrium=True)
        object.__setattr__(self, "bcs", tuple(as_list(self.bcs)))
        if self.bcs and is_whole(self.field):
            raise ValueError(
                f"{self.field.name!r} has one value for the whole mesh, so it takes no bcs. Write "
                "a component that is known as a number or a Constant in the energy."
            )
        if self.field.ufl_element().is_symmetric and self.field.ufl_shape:
            raise ValueError(
                f"{self.field.name!r} is on a symmetric element. Use a full tensor, and write "
                "ufl.sym of it in the energy."
            )
        own = self.field.function_space._cpp_object
        for bc in self.bcs:
            if isinstance(bc, Dirichlet):
                continue
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(
                    "bcs must be a list of conditions made by Dirichlet or by fem.dirichletbc."
                )
            if not own.contains(bc.function_space):
                raise ValueError(
                    f"A condition in bcs is on another function space than {self.field.name!r}. "
                    "Make it on field.function_space, or on field.function_space.sub(i)."
                )


def check_energy(potentials: Sequence[ufl.Form], fields: Collection[fem.Function]) -> None:
    """Refuse potentials that have no stationary point in one of these fields."""
    parts = [part for form in potentials for part in form.integrals()]
    energy = ufl.Form([p for p in parts if not terminals(p.integrand()).isdisjoint(fields)])
    for field in fields:
        if max(degrees(energy, {field}), default=0) < 2:
            raise ValueError(
                f"No potential has a term of degree two in {field.name!r}, so nothing fixes this "
                "Equilibrium field. Add its elastic or electric energy to potential."
            )
