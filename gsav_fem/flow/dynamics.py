"""How a field moves."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Number
from typing import Any, ClassVar

import numpy as np
import ufl
from dolfinx import fem

from ..arguments import as_list
from .checks import as_tensor, check_expression, check_field
from .dirichlet import Dirichlet
from .expressions import Expr, varies
from .mobility import Diffusivity, Mobility
from .noise import Noise
from .sums import shallow


@dataclass(frozen=True, eq=False)
class Dynamics:
    """How a field moves."""

    field: fem.Function
    mobility: float | Expr = 1
    _: KW_ONLY
    source: float | Expr | ufl.Form | None = None
    flux: Expr | None = None
    bcs: Sequence[fem.DirichletBC | Dirichlet] = ()
    noise: Noise | None = None
    bounds: tuple[float | Expr | None, float | Expr | None] = (None, None)
    irreversible: bool = False
    simplex: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "mobility", shallow(as_tensor(self.mobility)))
        object.__setattr__(self, "source", shallow(self.source))
        if not isinstance(self.noise, Noise | None):
            raise TypeError(f"noise must be Noise(kT), not {type(self.noise).__name__}.")
        self._check_limits()
        if isinstance(self, Conserved | Nonconserved) and self._is_list:
            matrix = [(len(self.field),) * 2] * isinstance(self, Conserved)
            check_expression("mobility", self.mobility, [(), *matrix])
        else:
            self._check_single()
        members, mobilities = self.split()
        joined = self.simplex or any(len(mobility.fields) > 1 for mobility in mobilities)
        if joined and any(member.field.ufl_shape for member in members):
            raise ValueError(
                "The fields of a simplex, or under a matrix of mobilities, must be scalars. Make "
                "one Function for each component."
            )
        for mobility in mobilities:
            mobility.check()

    def split(self) -> tuple[list["Dynamics"], list[Mobility]]:
        """Dynamics for each field by itself, and the mobilities, which replace theirs."""
        if not self._is_list:
            return [self], [Mobility([self.field], self.mobility)]
        columns = map(self._for_each, ("source", "flux", "bcs"))
        shared: dict[str, Any] = {n: getattr(self, n) for n in ("noise", "bounds", "irreversible")}
        mobility: Expr = self.mobility
        if getattr(mobility, "ufl_shape", ()) == (1, 1):
            mobility = mobility[0, 0]
        matrix = bool(getattr(mobility, "ufl_shape", ()))
        members = [
            type(self)(
                field, 1 if matrix else mobility, source=source, flux=flux, bcs=bcs, **shared
            )
            for field, source, flux, bcs in zip(self.field, *columns, strict=True)
        ]
        if matrix:
            return members, [Mobility(self.field, mobility)]
        return members, [Mobility([field], mobility) for field in self.field]

    @property
    def _is_list(self) -> bool:
        return isinstance(self.field, list | tuple) and bool(self.field)

    def _check_limits(self) -> None:
        ends: Any = (None, None) if self.bounds is None else self.bounds
        if not (isinstance(ends, list | tuple | np.ndarray) and len(ends) == 2):
            raise TypeError(f"bounds must be (low, high), where either may be None, not {ends!r}.")
        pairs = zip(ends, (-np.inf, np.inf), strict=True)
        ends = tuple(None if isinstance(end, Number) and end == far else end for end, far in pairs)
        object.__setattr__(self, "bounds", ends)
        for end in (end for end in ends if end is not None):
            check_expression("Each of the bounds", end, [()])
        if all(isinstance(end, Number) for end in ends) and not ends[0] < ends[1]:
            raise ValueError(f"bounds must be (low, high) with low < high, not {ends}.")
        for name in ("irreversible", "simplex"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.simplex and not (
            isinstance(self, Conserved | Nonconserved) and self._is_list and len(self.field) > 1
        ):
            raise ValueError(
                "simplex=True needs a list of two or more scalar fields, as in "
                "Nonconserved([a, b, c], simplex=True), or the same with Conserved."
            )
        if self.simplex and (self.bounded or self.irreversible):
            raise ValueError(
                "The fields of a simplex lie between 0 and 1, and one must fall for another to "
                "rise. Leave bounds and irreversible out."
            )
        keeps_mass = isinstance(self, Conserved | VolumePreserving) and not as_list(self.source)
        if self.irreversible and keeps_mass:
            raise ValueError(
                "A field that keeps its mass and never falls cannot move at all. Use Nonconserved, "
                "give it a source, or leave irreversible out."
            )

    @property
    def bounded(self) -> bool:
        return any(end is not None for end in self.bounds)

    def _for_each(self, name: str) -> list[Any]:
        given, count = getattr(self, name), len(self.field)
        if not as_list(given):
            return [None] * count
        if not isinstance(given, list | tuple) or len(given) != count:
            raise ValueError(
                f"For a list of {count} fields, {name} must be a list with one entry for each "
                "field. Use None for a field that has none."
            )
        return list(given)

    def _check_single(self) -> None:
        check_field(self.field, tensor=True)
        space, shape = self.field.function_space, self.field.ufl_shape
        dim = space.mesh.geometry.dim
        tensor = [(dim, dim)] * isinstance(self, Conserved)
        check_expression("mobility", self.mobility, [(), *tensor])
        self._check_source()
        if self.flux is not None:
            flux = shallow(as_tensor(self.flux))
            check_expression("flux", flux, [(*shape, dim), *[()] * (dim == 1 and not shape)])
            scalar = isinstance(flux, Number) or not flux.ufl_shape
            object.__setattr__(self, "flux", ufl.as_vector([flux]) if scalar else flux)
        object.__setattr__(self, "bcs", tuple(as_list(self.bcs)))
        for bc in self.bcs:
            if isinstance(bc, Dirichlet):
                if not shape:
                    check_expression("The value of Dirichlet", bc.value, [()])
                bc.check(self.field)
            elif not isinstance(bc, fem.DirichletBC):
                raise TypeError(
                    "bcs must be a list of conditions made by Dirichlet or by fem.dirichletbc."
                )
            elif not (_same_space(space, bc.function_space) or _is_part(space, bc.function_space)):
                raise ValueError(
                    f"A condition in bcs is on another function space than {self.field.name!r}. "
                    "Make it on field.function_space, or for one component on its sub(i)."
                )

    def _check_source(self) -> None:
        """That of a vector may be a list, since each component needs a form of its own."""
        source: Any = self.source
        shape = self.field.ufl_shape
        listed = isinstance(source, list | tuple | np.ndarray)
        if listed and not shape:
            raise TypeError(
                "source must be one expression or one form. Add the parts up, as f * dx + j * ds."
            )
        if listed and (len(source),) == shape:
            object.__setattr__(self, "source", terms := list(source))
            for term in (term for term in terms if not isinstance(term, ufl.Form | None)):
                check_expression("Each entry of source", term, [()])
        elif isinstance(source, ufl.Form) and shape:
            raise ValueError(
                "A form is a source for one component. Give a list with one for each component of "
                "a vector, such as [j * ds(1), None]."
            )
        elif not isinstance(source, ufl.Form | None):
            object.__setattr__(self, "source", as_tensor(source))
            check_expression("source", self.source, [shape])

    @property
    def current(self) -> Expr | None:
        """All the flux that no energy drives."""
        return self.flux

    @property
    def forcing(self) -> list[Expr | ufl.Form]:
        """The source and the current, as far as there are any."""
        return [term for term in (self.source, self.current) if term is not None]

    @property
    def noisy(self) -> bool:
        return self.noise is not None and self.noise.kT > 0


class Conserved(Dynamics):
    """A field that diffuses, as in the Cahn–Hilliard equation: φ_t = ∇·(m∇μ) − ∇·J + f.

    Here φ_t is the rate of change of the field φ, and the chemical potential μ is the variational
    derivative of the flow's energy by φ. Nothing passes through the walls, so without a source the
    integral of φ does not change.

    Args:
        field: φ, a Function on continuous Lagrange elements. Each component of a vector or a tensor
            moves by this law. It may also be a list of fields that drive one another:
            φᵢ_t = Σⱼ ∇·(mᵢⱼ∇μⱼ). Then `source`, `flux` and `bcs` are lists with one entry for each.
        mobility: m, a number or a UFL expression in position, the flow's `time`, the fields and
            their gradients. It may vanish, but not be negative. For one field it may be a tensor in
            space, and for a list a matrix. Either is symmetric and positive semi-definite.
        source: f, a number or a UFL expression in all of those, in `rate` and in
            `chemical_potential`. Or a form: `j * ds(1)` is an inflow through that wall, and
            `f * dx(2)` a source in that region. It has the field's shape, and for a vector it may
            be a list with an entry for each component.
        flux: J, a UFL vector in the same things as a source. It moves mass and makes none, so
            `v * c` is advection. For a vector u that is `outer(u, v)`.
        bcs: Conditions from `Dirichlet` or `fem.dirichletbc`, which fix φ on some walls.
        noise: `Noise(kT)`, for thermal fluctuations.
        bounds: `(low, high)`, between which the field stays at every node. Each is a number, a UFL
            expression in position, or None.
        irreversible: Whether the field never falls, at any node.
        simplex: For a list of fields: whether they are not negative, and add up to 1.

    Raises:
        TypeError: An argument is of the wrong kind.
        ValueError: The field is not continuous, or the mobility is negative or not symmetric.

    Example:
        >>> dynamics = gs.Conserved(c, mobility=20 * c * (1 - c))
        >>> mass = gs.solve(gs.GradientFlow(dynamics, interfaces, wells), 1).history["mass_c"]
        >>> print(np.allclose(mass, 200))
        True
    """


class Nonconserved(Dynamics):
    """A field that relaxes in place, as in the Allen–Cahn equation: φ_t = −mμ − ∇·J + f.

    `Conserved` defines these symbols, the arguments `field`, `mobility`, `source`, `flux`, `bcs`,
    `noise`, `bounds`, `irreversible` and `simplex`, and the errors. Here the mobility is a scalar.

    Example:
        >>> ordering = gs.GradientFlow(gs.Nonconserved(c, mobility=2), interfaces, wells)
    """


class VolumePreserving(Dynamics):
    """A field that relaxes in place but keeps its integral: φ_t = −m(μ − λ) − ∇·J + f.

    At each time, λ is the one number for which ∫φ changes only by the source. This is a quick way
    to the equilibrium shape of a drop. `Conserved` defines the other symbols, the arguments
    `field`, `mobility`, `source`, `flux`, `bcs`, `noise`, `bounds` and `irreversible`, and the
    errors. Here there is no list of fields, and so no `simplex`. The mobility is a scalar.

    Example:
        >>> drop = gs.GradientFlow(gs.VolumePreserving(c), interfaces, wells)
    """


@dataclass(frozen=True, eq=False)
class Diffusing(Dynamics):
    """A field that spreads by its own gradient, as heat does: φ_t = ∇·(D∇φ) − ∇·J + f.

    No energy drives it, so a flow may hold nothing else. A potential may depend on it, and its
    change then counts as work. A wall with a condition lets through whatever it takes to hold the
    value. Nothing passes through the other walls. `Conserved` defines `source` and `flux`.

    Args:
        field: φ, a scalar, vector or tensor Function on continuous Lagrange elements.
        diffusivity: D, a number or a UFL expression in position, the flow's `time`, the fields and
            their gradients. It may vanish, but not be negative. It may be a symmetric tensor.
        source: f, such as latent heat, or a form such as `j * ds(1)` for an inflow.
        flux: J, such as advection or an anti-trapping current.
        bcs: Conditions from `Dirichlet` or `fem.dirichletbc`.
        bounds: As in `Conserved`. Where the field lies on one, it gains or loses what that takes.
        irreversible: Whether the field never falls, at any node.

    Raises:
        TypeError: An argument is of the wrong kind.
        ValueError: The field is not continuous, or the diffusivity is negative or not symmetric.

    Example:
        >>> bath = gs.Dirichlet(1, lambda x: np.isclose(x[0], 0))
        >>> soaking = gs.GradientFlow(gs.Diffusing(c, 10 * c, bcs=[bath]))
        >>> print(f"{gs.solve(soaking, 200).history['mass_c'][-1]:.0f}")
        400
    """

    mobility: ClassVar[float] = 1  # type: ignore[misc]
    noise: ClassVar[None] = None  # type: ignore[misc]
    simplex: ClassVar[bool] = False  # type: ignore[misc]
    diffusivity: float | Expr = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "diffusivity", shallow(as_tensor(self.diffusivity)))
        super().__post_init__()
        dim = self.field.function_space.mesh.geometry.dim
        check_expression("diffusivity", self.diffusivity, [(), (dim, dim)])
        self.spreading.check()

    @property
    def spreading(self) -> Diffusivity:
        return Diffusivity([self.field], self.diffusivity)

    @cached_property
    def current(self) -> Expr:
        value = ufl.as_ufl(self.diffusivity)
        # A field that overshoots may make it negative.
        value = ufl.max_value(value, 0) if varies(value) and not value.ufl_shape else value
        own = -value * ufl.grad(self.field)
        return own if self.flux is None else own + self.flux


def _is_part(space: fem.FunctionSpace, compiled: Any) -> bool:
    return bool(space.value_shape and space._cpp_object.contains(compiled))


def _same_space(space: fem.FunctionSpace, compiled: Any) -> bool:
    """Spaces with one mesh and one element number their nodes alike."""
    own = space._cpp_object
    alike = compiled.element == own.element and compiled.dofmap.bs == own.dofmap.bs
    return compiled.mesh is own.mesh and alike and not compiled.component()
