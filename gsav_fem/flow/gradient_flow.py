"""What to solve: fields, how each moves, and the energy that they lower."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..arguments import as_list, number, positive
from ..parallel import Array, reduce
from .checks import check_expression, check_field, check_weight
from .dirichlet import Dirichlet
from .drives import CHEMICAL, Derived, derived_from
from .dynamics import Diffusing, Dynamics
from .equilibrium import Equilibrium, check_energy
from .expressions import Expr, degrees, has_second_derivatives, terminals
from .mobility import Mobility
from .periods import remember
from .sums import shallow


@dataclass(frozen=True, eq=False)
class _Operator:
    field: fem.Function
    coefficient: float

    def __post_init__(self) -> None:
        check_field(self.field, tensor=True)
        positive(f"The coefficient of {type(self).__name__}", self.coefficient, or_zero=True)


@dataclass(frozen=True, eq=False)
class SquaredLaplacian(_Operator):
    """The energy ½ a ∫ (Δφ + sφ)², as an item of `quadratic` in a `GradientFlow`.

    Lagrange elements have no second derivatives between cells, so UFL cannot write this term. On
    walls, the normal derivatives of φ and of Δφ are zero.

    Args:
        field: φ, one of the flow's fields.
        coefficient: a, a number that is not negative.
        shift: s. A positive one favours waves with the wavenumber √s.

    Raises:
        ValueError: The coefficient is negative, or the field is not continuous.

    Example:
        >>> waves, bulk = gs.SquaredLaplacian(c, 1, shift=1), (c**4 / 4 - 0.15 * c**2) * dx
        >>> swift_hohenberg = gs.GradientFlow(gs.Nonconserved(c), waves, bulk)
    """

    shift: float = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        number("shift", self.shift)


class InverseLaplacian(_Operator):
    """The long-range energy ½ a ∫ |∇ψ|², as an item of `quadratic` in a `GradientFlow`.

    Here ψ solves −Δψ = φ − φ̄, and φ̄ is the mean of φ. The term penalises large domains, as the
    bonds of a block copolymer do. The mesh must be in one piece.

    Args:
        field: φ, one of the flow's fields.
        coefficient: a, a number that is not negative.

    Raises:
        ValueError: The coefficient is negative, or the field is not continuous.

    Example:
        >>> quadratic = [interfaces, gs.InverseLaplacian(c, 0.01)]
        >>> ohta_kawasaki = gs.GradientFlow(gs.Conserved(c), quadratic, wells)
    """


type Quadratic = ufl.Form | SquaredLaplacian | InverseLaplacian
type Periodic = bool | str | Sequence[Sequence[float]]


class GradientFlow:
    """Fields that move so as to lower the energy E = `quadratic` + `potential`.

    You write E in UFL. Its variational derivative by each field is that field's chemical potential
    μ, and the dynamics say how μ moves the field. Each of the first three arguments is one item or
    a list, and either part of the energy may be None.

    Args:
        dynamics: For each field, how it moves: `Conserved`, `Nonconserved`, `VolumePreserving` or
            `Diffusing`. A field that follows the others at once is in `Equilibrium`.
        quadratic: The terms of degree two in the fields whose sum cannot be negative, with any
            factor ½. They are treated implicitly, so put the highest derivatives here. An item is
            a UFL form, a `SquaredLaplacian` or an `InverseLaplacian`.
        potential: All other terms, as UFL forms over `dx` or `ds`. Each item of a list costs one
            more linear solve a step, so add the terms up.
        periodic: `True` for every axis, axis letters such as `"x"`, or translation vectors. The
            nodes of opposite sides must match. All other sides are walls.
        lumped: Integrate the mass, and potentials in field values, on the nodes. This is fastest
            on a box of quadrilaterals or hexahedra of degree 4 to 6.
        time: A `fem.Constant` that is kept at the present time, for use in potentials, mobilities,
            sources, fluxes and `Dirichlet` values.
        weight: A UFL expression in position that multiplies every measure of the flow, the mass
            and the dynamics included: `x[0]` for axial symmetry, and `x[0] ** 2` for a ball.
        constraints: UFL forms in the fields, such as the area of an interface. Each integral keeps
            the value that it has at the start, and costs one more linear solve a step.

    Raises:
        TypeError: An argument is of the wrong kind, such as an energy density without `dx`.
        ValueError: A term of `quadratic` does not have degree two, or the parts do not match.

    Example:
        >>> flow = gs.GradientFlow(
        ...     gs.Conserved(c, mobility=5),
        ...     quadratic=inner(grad(c), grad(c)) * dx,
        ...     potential=5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * dx,
        ...     periodic=True,
        ... )
        >>> energy = gs.solve(flow, t_end=1).history["energy"]
        >>> print(energy[-1] < energy[0])
        True
    """

    def __init__(
        self,
        dynamics: Dynamics | Sequence[Dynamics | Equilibrium],
        quadratic: Quadratic | Sequence[Quadratic] | None = None,
        potential: ufl.Form | Sequence[ufl.Form] | None = None,
        *,
        periodic: Periodic = False,
        lumped: bool = False,
        time: fem.Constant | None = None,
        weight: float | Expr | None = None,
        constraints: ufl.Form | Sequence[ufl.Form] | None = None,
    ) -> None:
        listed = as_list(dynamics)
        self.equilibria = [d for d in listed if isinstance(d, Equilibrium)]
        moving = [d for d in listed if not isinstance(d, Equilibrium)]
        if not moving or not all(isinstance(d, Dynamics) for d in moving):
            raise TypeError(
                "dynamics must be Conserved(field), Nonconserved(field), VolumePreserving(field), "
                "Diffusing(field, diffusivity), or a list of them. Equilibrium(field) may join "
                "that list."
            )
        parts = [d.split() for d in moving]
        self.dynamics: list[Dynamics] = [d for members, _ in parts for d in members]
        self.mobilities: list[Mobility] = [m for _, mobilities in parts for m in mobilities]
        self.fields: list[fem.Function] = [d.field for d in self.dynamics]
        self.simplices = [self._numbers(d.field) for d in moving if d.simplex]
        self.diffusivities = {
            i: d.spreading for i, d in enumerate(self.dynamics) if isinstance(d, Diffusing)
        }
        self.mesh = self.fields[0].function_space.mesh
        self.equilibrium_fields = [d.field for d in self.equilibria]
        every = self.fields + self.equilibrium_fields
        if len(set(every)) < len(every):
            raise ValueError("A field appears twice in dynamics. List each field once.")
        if any(field.function_space.mesh is not self.mesh for field in every):
            raise ValueError("The fields are on different meshes. Put them all on one mesh.")
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise TypeError("time must be a scalar fem.Constant, such as fem.Constant(mesh, 0.0).")
        self.periodic, self.lumped, self.time = periodic, bool(lumped), time
        self.translations = translations_of(periodic, self.mesh)

        self.weight = weight
        if weight is not None:
            check_expression("weight", weight, [()])
            self._check_given("weight", weight)
            self._check_steady("weight", weight, "Use an expression in position.")
            check_weight(weight, self.mesh)
        for mobility in (*self.mobilities, *self.diffusivities.values()):
            self._check_mobility(mobility)
        for d in self.dynamics:
            for name in ("source", "flux"):
                for term in as_list(getattr(d, name)):
                    self._check_forcing(name, term)
        for end in self.ends:
            self._check_given("Each of the bounds", end)
            if self.is_timed(end):
                raise ValueError(
                    "The bounds depend on time, but they must stay fixed. Solve for the field's "
                    "distance from its bound instead, or write the wall as a potential."
                )
        for value in self.boundary_values:
            self._check_given("The value of Dirichlet", value)
        for field in every:
            remember(field, self.translations)
        self.quadratic = [self.checked_quadratic("quadratic", q) for q in as_list(quadratic)]
        self.potential = [self._checked_energy("potential", f) for f in as_list(potential)]
        check_energy(self.potential, self.equilibrium_fields)
        self.constraints = [self._checked_constraint(form) for form in as_list(constraints)]
        if self.restricted and any(d.noisy for d in self.dynamics):
            raise ValueError(
                "Noise cannot be joined with bounds, simplex, irreversible or constraints, since "
                "its step does not keep them. Use randomize() on the start, or write the limit as "
                "a potential."
            )
        self.arguments: dict[str, Any] = {  # with which the same flow can be made again
            "dynamics": listed,
            "quadratic": as_list(quadratic),
            "potential": as_list(potential),
            "periodic": periodic,
            "lumped": lumped,
            "time": time,
            "weight": weight,
            "constraints": as_list(constraints),
        }
        items = [*self.quadratic, *self.potential, *self.constraints]
        forms = [form for form in items if isinstance(form, ufl.Form)]
        jumps = any(form.integrals_by_type("interior_facet") for form in forms)
        if not jumps and any(has_second_derivatives(form, every) for form in forms):
            raise ValueError(
                "The energy has second derivatives of a field, which Lagrange elements miss "
                "between cells. Use SquaredLaplacian(field, c) in quadratic, or add dS terms."
            )

    @property
    def restricted(self) -> bool:
        """Whether the fields have limits at the nodes, or integrals to keep."""
        limited = any(d.bounded or d.irreversible for d in self.dynamics)
        return bool(limited or self.simplices or self.constraints)

    @property
    def ends(self) -> list[float | Expr]:
        """The bounds of all fields."""
        return [end for d in self.dynamics for end in d.bounds if end is not None]

    @property
    def walls(self) -> list[Dirichlet]:
        lists = [d.bcs for d in self.dynamics] + [d.bcs for d in self.equilibria]
        return [bc for bcs in lists for bc in bcs if isinstance(bc, Dirichlet)]

    @property
    def boundary_values(self) -> list[Expr]:
        return [bc.value for bc in self.walls]

    @property
    def conditions(self) -> list[tuple[fem.DirichletBC, fem.Function]]:
        """Each `fem.dirichletbc`, with its field."""
        lists = [(d.bcs, d.field) for d in self.dynamics] + [
            (d.bcs, d.field) for d in self.equilibria
        ]
        return [(bc, f) for bcs, f in lists for bc in bcs if isinstance(bc, fem.DirichletBC)]

    @property
    def derived(self) -> dict[Derived, tuple[int, int]]:
        """Each `chemical_potential` and `rate` that has been asked for: its row and its field."""
        return {
            function: (row, i)
            for i, field in enumerate(self.fields)
            for row, function in derived_from(field).items()
            if row != CHEMICAL or i not in self.diffusivities
        }

    def indices(self, mobility: Mobility) -> list[int]:
        """The numbers of the mobility's fields."""
        return self._numbers(mobility.fields)

    def _numbers(self, fields: Sequence[fem.Function]) -> list[int]:
        return [i for f in fields for i, field in enumerate(self.fields) if f is field]

    def is_timed(self, item: Expr | ufl.Form) -> bool:
        return self.time is not None and self.time in terminals(item)

    def is_reactive(self, item: Expr | ufl.Form) -> bool:
        """Whether it depends on the solution."""
        return not terminals(item).isdisjoint(
            {*self.fields, *self.equilibrium_fields, *self.derived}
        )

    def is_steady(self, item: Expr | ufl.Form) -> bool:
        return not (self.is_timed(item) or self.is_reactive(item))

    def checked_quadratic(self, name: str, item: Quadratic) -> Quadratic:
        """The item as a quadratic energy in this flow's fields, or an error."""
        held = terminals(item) if isinstance(item, ufl.Form) else {getattr(item, "field", 0)}
        for field in (self.fields[i] for i in self.diffusivities if self.fields[i] in held):
            raise ValueError(
                f"{name} holds {field.name!r}, but no energy drives a Diffusing field. Leave that "
                "term out, or move it to potential if it drives another field."
            )
        if isinstance(item, _Operator):
            if item.field not in set(self.fields):
                raise ValueError(
                    f"{type(item).__name__} acts on {item.field.name!r}, which has no dynamics. "
                    "Add that field to dynamics."
                )
            return item
        form = self._checked_energy(name, item)
        self._check_steady(name, form, "Move the terms in time to potential.")
        if not terminals(form).isdisjoint(self.equilibrium_fields):
            raise ValueError(f"{name} holds an Equilibrium field. Move its terms to potential.")
        if degrees(form, set(self.fields)) - {2}:
            raise ValueError(
                f"{name} is not quadratic: each of its terms must have degree two in the fields. "
                "Move constant, linear and nonlinear terms to potential."
            )
        return form

    def _checked_energy(self, name: str, form: Any) -> ufl.Form:
        if isinstance(form, Number) and form == 0:
            return ufl.Form([])
        if not isinstance(form, ufl.Form):
            raise TypeError(
                f"{name} must be a UFL form, not {type(form).__name__}. "
                "Multiply an energy density by dx or ds."
            )
        self._check_form(name, form, "the energy")
        _refuse_derived(name, form)
        return shallow(form)

    def _checked_constraint(self, form: Any) -> ufl.Form:
        if not isinstance(form, ufl.Form):
            raise TypeError(
                f"Each of the constraints must be a UFL form such as c**2 * dx, not "
                f"{type(form).__name__}. It keeps the value that it has at the start."
            )
        self._check_form("A constraint", form, "the integral")
        _refuse_derived("A constraint", form)
        found = terminals(form)
        if self.is_timed(form) or not found.isdisjoint(self.equilibrium_fields):
            raise ValueError(
                "A constraint holds the time or an Equilibrium field, but it may depend only on "
                "the fields with dynamics and on position. Write it as a penalty in potential."
            )
        if found.isdisjoint(self.fields):
            raise ValueError("A constraint holds no field of the flow. Leave it out.")
        return shallow(form)

    def _check_form(self, name: str, form: ufl.Form, meaning: str) -> None:
        if any(isinstance(t, ufl.Argument) for t in terminals(form)):
            raise ValueError(
                f"{name} holds a test or trial function. Write {meaning} itself, in the fields."
            )
        placed = [t for t in terminals(form) if isinstance(t, fem.Function | ufl.SpatialCoordinate)]
        domains = {part.ufl_domain() for part in form.integrals()}
        domains |= set(map(ufl.domain.extract_unique_domain, placed))
        if domains - {self.mesh.ufl_domain()}:
            raise ValueError(f"{name} is on another mesh than the fields. Use one mesh.")

    def _check_mobility(self, mobility: Mobility) -> None:
        _refuse_derived(mobility.noun, mobility.value)
        self._check_pointwise(mobility.noun, mobility.value)
        if self.is_steady(mobility.value):
            _ = mobility.spectrum

    def _check_forcing(self, name: str, term: Expr | ufl.Form | None) -> None:
        if term is None:
            return
        for stranger in {t for t in terminals(term) if isinstance(t, Derived)} - {*self.derived}:
            raise ValueError(
                f"A {name} holds {stranger.name}, but that field has no dynamics of its own here. "
                "Add it to dynamics as Conserved, Nonconserved or VolumePreserving. A Diffusing "
                "field has a rate, but no chemical potential."
            )
        self._check_pointwise(name, term)

    def _check_pointwise(self, name: str, item: Expr | ufl.Form) -> None:
        if not isinstance(item, ufl.Form):
            item = ufl.as_ufl(item)
            entries = [item[index] for index in np.ndindex(item.ufl_shape)]
            item = ufl.Form([p for x in entries for p in (x * ufl.dx(self.mesh)).integrals()])
        self._check_form(name, item, f"the {name}")
        if has_second_derivatives(item, [*self.fields, *self.equilibrium_fields, *self.derived]):
            raise ValueError(
                f"A {name} has second derivatives of a field, which Lagrange elements miss between "
                "cells. Write diffusion as a gradient term of the energy, or use a flux."
            )

    def _check_given(self, name: str, item: Expr) -> None:
        if self.is_reactive(item) or any(isinstance(t, Derived) for t in terminals(item)):
            raise ValueError(
                f"{name} depends on a field, but it must be known in advance. Write it without "
                "the fields. A wall that responds to them is a source or a potential over ds."
            )
        self._check_pointwise(name, item)

    def _check_steady(self, name: str, item: Expr | ufl.Form, cure: str) -> None:
        if self.is_timed(item):
            raise ValueError(f"{name} depends on time, but its matrix is factored once. {cure}")


def _refuse_derived(name: str, item: Expr | ufl.Form) -> None:
    for found in (t for t in terminals(item) if isinstance(t, Derived)):
        raise ValueError(
            f"{name} holds {found.name}, but an energy and a mobility depend on the state alone. "
            "Use rate and chemical_potential in a source, a flux or a record."
        )


def bounding_box(mesh: Any) -> tuple[Array, Array]:
    """The lowest and highest corner of the whole mesh."""
    x = mesh.geometry.x
    high, low = reduce(mesh.comm, [s.max(axis=0, initial=-np.inf) for s in (x, -x)], MPI.MAX)
    return -low, high


def translations_of(periodic: Periodic, mesh: Any) -> Array:
    """The periods, as rows of three components."""
    gdim = mesh.geometry.dim
    if periodic is None or isinstance(periodic, bool | np.bool_ | str):
        low, high = bounding_box(mesh)
        letters = "".join(axis for axis, size in zip("xyz", high - low, strict=True) if size > 0)
        axes = periodic.lower() if isinstance(periodic, str) else letters * bool(periodic)
        if not set(axes) <= set(letters):
            raise ValueError(f"periodic={periodic!r}: use letters of this mesh's axes, {letters}.")
        return np.diag(high - low)[["xyz".index(axis) for axis in sorted(set(axes))]]
    given = np.atleast_1d(np.array(periodic, dtype=object))
    vectors = np.zeros((len(given), 3))
    for row, vector in zip(vectors, given, strict=True):
        if np.shape(vector) not in ((gdim,), (3,)) or not np.any(vector):
            raise ValueError(
                'periodic must be True, axis letters such as "xy", or a list of non-zero '
                f"translation vectors of {gdim} components each, not {periodic!r}."
            )
        row[: len(vector)] = [number("A translation in periodic", x) for x in vector]
    return vectors
