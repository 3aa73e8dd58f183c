"""Phases in local equilibrium, after Kim, Kim and Suzuki (1999)."""

from collections.abc import Sequence
from numbers import Real

import ufl
from ufl import classes

from ..flow.calls import Call, Fault, Part, Result, Tag, digest
from ..flow.checks import check_expression
from ..flow.expressions import Expr, terminals, varies
from ..galerkin.potentials.foreign import SCALAR
from ..galerkin.potentials.writer import Native, Writer
from . import search
from .phases import Energy, Phases, phases
from .tangent import Tangent

# Derived: fractions that are fields keep their sum to about the error of a Krylov solve.
UNBALANCED = 1e-6

UNEVEN = (
    "The fractions of kks do not add up to 1. Write the last as 1 minus the others, or divide each "
    "by their sum."
)
CONCAVE = (
    "The energy of phase {} in kks is not convex at the composition that this phase has, so the "
    "phase would itself separate. Keep the composition outside its spinodal. To follow a phase "
    "that separates, use its energy without kks, and a gradient energy in the composition."
)
UNSOLVED = (
    "kks finds no local equilibrium of its phases. Keep the composition where their energies are "
    "defined and convex, and the fractions between 0 and 1. Write x ln x as gsav_fem.xlogx(x)."
)


def kks(c: Expr | Sequence[Expr], fractions: Sequence[Expr], energies: Sequence[Energy]) -> Expr:
    """The energy density of phases in local equilibrium, as UFL: the Kim–Kim–Suzuki model.

    At each point the phases share out the composition c so that Σ hᵢ fᵢ(cᵢ) is least, while
    Σ hᵢ cᵢ = c. They then have one chemical potential, so the bulk energies add nothing to the
    energy of an interface, however wide it is. A phase may vanish.

    Args:
        c: The composition, as a Function or UFL. For more components, a list that leaves out the
            solvent.
        fractions: hᵢ, one number or UFL expression for each phase. They must add up to 1.
        energies: fᵢ, one Python function for each phase, such as those of `calphad` and `table`.
            It takes a composition like `c` and gives UFL, which may also hold other fields,
            position and time. It must be convex where the phase is present. If it has a
            miscibility gap, the phase keeps to the side on which it is stable.

    Returns:
        A scalar UFL expression. Its attribute `compositions` lists each phase's cᵢ, as UFL too.

    Raises:
        TypeError: An argument is of the wrong kind.
        ValueError: The lists differ in length, or fractions that are numbers do not add up to 1.

    Example:
        >>> eta = fem.Function(V, name="eta")
        >>> h = eta**3 * (10 - 15 * eta + 6 * eta**2)
        >>> bulk = gs.kks(c, [1 - h, h], [lambda c: (c - 0.1) ** 2, lambda c: 4 * (c - 0.9) ** 2])
        >>> walls, wells = inner(grad(eta), grad(eta)) * dx, eta**2 * (1 - eta) ** 2 * dx
        >>> dynamics = [gs.Conserved(c), gs.Nonconserved(eta)]
        >>> alloy = gs.GradientFlow(dynamics, walls, bulk * dx + wells)
        >>> result = gs.solve(alloy, 1, record={"matrix": bulk.compositions[0] * dx})
        >>> print(f"{result.history['matrix'][-1] / 400:.2f}")
        0.50
    """
    listed = isinstance(c, list | tuple) or bool(getattr(c, "ufl_shape", ()))
    composition = _scalars("c", c if listed else [c])
    fractions = _scalars("fractions", fractions)
    if not isinstance(energies, list | tuple):
        raise TypeError("energies of kks must be a list, with one function for each phase.")
    if len(energies) != len(fractions):
        raise ValueError(
            f"kks has {len(fractions)} fractions and {len(energies)} energies. Give one of each "
            "for every phase."
        )
    total = sum(fractions)
    known = isinstance(total, Real | classes.ScalarValue | classes.Zero)
    if known and abs(float(total) - 1) > UNBALANCED:
        raise ValueError(UNEVEN)
    formulas, parameters = phases(energies, len(composition), listed, _domain(composition, total))
    return Call(Tag(Result(Mixture(formulas, listed))), *composition, *fractions, *parameters)


class Mixture(Native):
    """Its arguments are the composition, the fractions and the parameters. `Tangent` numbers its
    results.
    """

    def __init__(self, formulas: Phases, listed: bool) -> None:
        self._phases, self._listed, self._tangent = formulas, listed, Tangent(formulas)
        self.memory, writer = search.memory(formulas), Writer(SCALAR)
        self.name = "kks_" + digest(self.body([Result(self)], writer), writer.head, listed)

    def body(self, results: Sequence[Result], writer: Writer) -> str:
        return search.body(self._tangent, self._phases, results, writer)

    def compositions(self, arguments: Sequence[Expr]) -> list[Expr]:
        rows = self._solved(arguments)
        return [ufl.as_vector(row) if self._listed else row[0] for row in rows]

    def parts(self, arguments: Sequence[Expr]) -> list[Part]:
        _, fractions, values = self._tangent.split(arguments)
        pairs = enumerate(zip(self._solved(arguments), fractions, strict=True))
        return [Part(self._phases.energy(i, own, values), _share(h)) for i, (own, h) in pairs]

    def stand_in(self, arguments: Sequence[Expr]) -> Expr:
        composition, fractions, values = self._tangent.split(arguments)
        return sum(h * self._phases.energy(i, composition, values) for i, h in enumerate(fractions))

    def faults(self, arguments: Sequence[Expr]) -> list[Fault]:
        fractions, density = self._tangent.split(arguments)[1], self._call(0, arguments)
        # An argument may be singular at a node that no quadrature visits, as u/r is on an axis.
        total = sum(arguments)
        failed = ufl.And(ufl.ne(density, density), ufl.eq(total - total, 0))
        found = [Fault(ufl.conditional(ufl.gt(abs(sum(fractions) - 1), UNBALANCED), 1, 0), UNEVEN)]
        for i, fraction in enumerate(fractions):
            concave = ufl.lt(self._call(self._tangent.convexity(i), arguments), 0)
            share = ufl.conditional(concave, ufl.conditional(failed, 1, _share(fraction)), 0)
            found.append(Fault(share, CONCAVE.format(i)))
        return [*found, Fault(ufl.conditional(failed, 1, 0), UNSOLVED)]

    def _solved(self, arguments: Sequence[Expr]) -> list[list[Expr]]:
        numbers = map(self._tangent.composition, range(len(self._phases.energies)))
        return [[self._call(number, arguments) for number in row] for row in numbers]

    def _call(self, number: int, arguments: Sequence[Expr]) -> Expr:
        return Call(Tag(Result(self, number)), *arguments)


def _share(fraction: Expr) -> Expr:
    """A uniform fraction belongs to no interface, so its phase counts in full."""
    return fraction if varies(fraction) else ufl.conditional(ufl.gt(fraction, 0), 1, 0)


def _scalars(name: str, items: Sequence[Expr]) -> list[Expr]:
    vector = len(getattr(items, "ufl_shape", ())) == 1
    if not (vector or isinstance(items, list | tuple)) or not len(items):
        raise TypeError(f"{name} of kks must be a list of numbers or scalar UFL expressions.")
    for item in items:
        check_expression(f"Each entry of {name} in kks", item, [()])
    return list(items)


def _domain(composition: Sequence[Expr], total: Expr) -> ufl.Mesh:
    for terminal in (t for item in (*composition, total) for t in terminals(item)):
        if isinstance(terminal, ufl.Constant):
            return terminal.ufl_domain()
        if isinstance(terminal, ufl.Coefficient | classes.GeometricQuantity):
            return ufl.domain.extract_unique_domain(terminal)
    raise TypeError("c of kks must hold a Function or a fem.Constant, and not only numbers.")
