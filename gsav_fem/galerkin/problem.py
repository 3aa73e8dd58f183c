"""A flow in Galerkin form: one vector of unknowns, and its energies and loads."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..errors import StepError
from ..flow.drives import CHEMICAL, RATE
from ..flow.expressions import sample, terminals
from ..flow.gradient_flow import GradientFlow, bounding_box
from ..flow.logarithm import Cutoff
from ..parallel import Array, anywhere, reduce
from . import forms
from .algebra import Matrix
from .anisotropy import warn_if_ill_posed
from .boundary import Conditions, moves
from .bounds import Bounds
from .components import Components
from .constraints import Constraints
from .cutoffs import Cutoffs
from .diffusion import NO_UNIT, Diffusion, steady_part
from .equilibrium.relaxed import RelaxedPotentials
from .equilibrium.stationary import Stationary
from .explicit import Scope
from .kinks import Kinks
from .limits import Limits
from .lumping import discretised
from .mobilities import Mobilities
from .operators import cross_mobilities, describe, hessian_blocks
from .periodic import without_seams
from .potentials.total import Potentials
from .sources import Sources
from .space import Bilinear, Space
from .symbol import Symbol, ellipticity, units, wavenumbers
from .terms import Term
from .thermal import Thermal
from .watch import Watch, storage
from .weights import warn_if_weighted_by_hand

# Tuned: the highest quadrature degree, for each degree of the elements. A polynomial potential up
# to this degree is integrated exactly.
POTENTIAL_GROWTH = 12


class Problem:
    """All that the solvers and the stepper need to know of a flow.

    Args:
        stabilizer: a quadratic form ½|φ|²_Σ.
        merge: treat the sum of the potentials as one.
        warned: whether the flow's energy has had its warnings, on another mesh.

    Attributes:
        flow: the user's, with scalars for the components of its vectors and tensors.
        tracked: by row and field, the entries of a drive, μ and φ_t, that anything reads.
        reads_drives: whether a step itself does.
        shown: the fields whose μ the user reads.
        driven: whether sources, fluxes, noise or boundary values do work on the fields.
        heated: whether the energy itself depends on time.
        timed: whether anything does.
        alike: by field and field, whether their operators are the same.
        energetic: by field, whether the energy drives it, as it does all but the Diffusing ones.
        controls: the user's Constants in potentials, explicit terms and `Dirichlet` values.
        changeable: those Constants and Functions there that a callback may change.
        held_values: what it may change in the `fem.dirichletbc` of Equilibrium fields, by name.
    """

    def __init__(
        self,
        flow: GradientFlow,
        stabilizer: ufl.Form | None = None,
        merge: bool = False,
        warned: bool = False,
    ) -> None:
        self.components = components = Components(flow)
        flow, (stabilizer,) = components.flow, components.quadratic(stabilizer)
        self.flow, self.comm = flow, flow.mesh.comm
        spaces: list[Space] = []
        for V in (field.function_space for field in flow.fields):
            known = next((space for space in spaces if space.same_as(V)), None)
            spaces.append(known or Space(V, flow.translations, flow.lumped, flow.weight))
        self._spaces, self.fields = spaces, describe(flow, spaces)
        for group in components.kin:
            for i in group:
                self.fields[i].kin = tuple(group)
        self.size = self.fields[-1].part.stop
        self.cross = cross_mobilities(flow, self.fields)

        quadratic = _total(q for q in flow.quadratic if isinstance(q, ufl.Form))
        stabilizer = _total([] if stabilizer is None else [stabilizer])
        quadratic, stabilizer, *potentials = without_seams(
            [quadratic, stabilizer, *flow.potential], flow.mesh, flow.translations
        )
        spreading = _total(steady_part(flow))
        self.quadratic, self.stabilizer = (
            hessian_blocks(discretised(form, flow, spaces), flow.fields, spaces)
            for form in (quadratic, _total([stabilizer, spreading]))
        )
        self.couplings = [*self.quadratic, *self.stabilizer, *self.cross]
        self.couples_alike = all(spaces[i] is spaces[j] for i, j in self.couplings)
        ellipticity("stabilizer", stabilizer, flow.fields, spaces[0], components.kin)
        self.energetic = np.array([i not in flow.diffusivities for i in range(len(spaces))])
        self._compare_fields(_total([quadratic, spreading]))

        if not warned:
            warn_if_ill_posed([quadratic, *potentials], flow.fields, self.fields)
            warn_if_weighted_by_hand([quadratic, *potentials], flow)
        self._make_potentials([_total(potentials)] if merge and potentials else potentials)
        self.bounds = Bounds(flow, self.fields)
        self.constraints = Constraints(flow, self.fields, POTENTIAL_GROWTH)
        scope = Scope(flow, self.fields, self.stationary)
        self.sources, self.mobilities = Sources(scope), Mobilities(scope)
        self.terms: list[Term] = [term for term in (self.sources, self.mobilities) if term]
        self.thermal, self.diffusion = Thermal(scope, self.mobilities), Diffusion(scope)
        used = [quadratic, *potentials, *self.sources.terms, *(m.value for m in flow.mobilities)]
        self.limits = Limits(used, flow.walls, scope)

        self._derived = flow.derived
        self.shown = [i for row, i in self._derived.values() if row == CHEMICAL]
        self.tracked = np.zeros((2, len(spaces)), dtype=bool)
        for entry in [*self._derived.values(), *((CHEMICAL, i) for i in self.mobilities.split)]:
            self.tracked[entry] = True
        self.reads_drives = bool(self.mobilities or self.sources.heard.any())
        self.forced = bool(self.sources.forced)
        self.moving = [i for i, field in enumerate(self.fields) if field.conditions.moves]
        self.driven = self.forced or bool(self.moving or self.thermal)
        self.heated = any(map(flow.is_timed, flow.potential)) or any(c.moves for c in self._held)
        self.timed = self.forced and flow.time is not None
        self.timed |= self.heated or self.mobilities.timed or bool(self.moving)
        self._make_watches([quadratic, stabilizer, spreading])

    def _compare_fields(self, implicit: ufl.Form) -> None:
        """Find each field's symbol and unit, and which fields are alike."""
        flow, count = self.flow, len(self.fields)
        self.unit_symbols = self._symbols(
            *ellipticity("quadratic", implicit, flow.fields, self._spaces[0], self.components.kin)
        )
        self.bound_mobilities(*np.outer([1, 1, 0], np.ones(count)))
        kinds = np.unique(np.array(self.unit_symbols), axis=0, return_inverse=True)[1].ravel()
        kinds = np.where(self.energetic, kinds, count + np.arange(count))
        self.alike, sizes = kinds[:, None] == kinds, np.full(count, NO_UNIT)
        if symbols := list(compress(self.symbols, self.energetic)):
            sizes[self.energetic] = units(
                symbols, lambda: self._typical_mobilities()[self.energetic]
            )
        for field, unit in zip(self.fields, sizes.tolist(), strict=True):
            field.unit = unit

    def _make_potentials(self, potentials: list[ufl.Form]) -> None:
        flow = self.flow
        potentials = [discretised(form, flow, self._spaces) for form in potentials]
        self.cutoffs = Cutoffs(potentials, flow.fields, self.fields)
        self.kinks = Kinks(flow.fields, self.fields)
        potentials = [self.kinks.applied(self.cutoffs.applied(form)) for form in potentials]
        self.potentials: Potentials
        self.stationary: Stationary | None = None  # finds the Equilibrium fields
        self._held = [Conditions(each.field, each.bcs, flow) for each in flow.equilibria]
        self._held_at = None if flow.time is None else float(flow.time.value)
        if flow.equilibria:
            bound = copy.copy(flow)
            pairs = zip(flow.equilibria, self._held, strict=True)
            bound.equilibria = [replace(each, bcs=held.bcs) for each, held in pairs]
            self.potentials = RelaxedPotentials(potentials, bound, self.fields, POTENTIAL_GROWTH)
            self.stationary = self.potentials.stationary
        else:
            self.potentials = Potentials(potentials, flow.fields, self.fields, POTENTIAL_GROWTH)
        self._written: Array | None = None
        for i, field in enumerate(self.fields):
            if walls := list(self.potentials.walls(i)):
                form = field.space.weighted(forms.wall_mass(field.space.V, walls))
                field.wall = Bilinear(form, field.space, field.space)

    def _make_watches(self, quadratic: list[ufl.Form]) -> None:
        flow = self.flow
        held = [bc for each in flow.equilibria for bc in each.bcs]
        numbered = [(n, bc) for n, bc in enumerate(held) if isinstance(bc, fem.DirichletBC)]
        user = self.components.user
        given = [bc for dynamics in user.dynamics for bc in dynamics.bcs]
        own = [storage(each) for each in (*user.fields, flow.time) if each is not None]
        constant = [storage(bc.g) for bc in given if isinstance(bc, fem.DirichletBC)]
        values = self.inputs_of([bc.value for bc in given if not isinstance(bc, fem.DirichletBC)])
        energy = self.inputs_of(
            [*flow.potential, *(bc.value for bc in held if hasattr(bc, "where"))]
        )
        explicit = self.inputs_of([*self.sources.terms, *self.mobilities.terms])
        factored = [m.value for m in flow.mobilities if not self.fields[flow.indices(m)[0]].split]
        factored += [*quadratic, *([] if flow.weight is None else [flow.weight])]
        factored += [*flow.constraints, *flow.ends]
        fixed, free = self.inputs_of(factored), _in_order({*energy, *explicit, *values})
        self.controls = [each for each in free if isinstance(each, fem.Constant)]
        self.changeable = [each for each in free if each not in set(fixed)]
        self.held_values = {
            f"condition {n} of the Equilibrium fields": bc.g
            for n, bc in numbered
            if not moves(bc, flow)
        }
        self._watches = [
            Watch(map(storage, user.fields)),
            Watch(map(storage, [*energy, *self.held_values.values()])),
            Watch(map(storage, explicit)),
            Watch(map(storage, fixed)),
            Watch(a for a in constant if not any(np.may_share_memory(a, f) for f in own)),
            Watch(map(storage, values)),
        ]

    def bound_mobilities(self, bounds: Array, swings: Array, reactions: Array) -> None:
        """Put each m̄ into `symbols`. A wave that flips its sign meets the `flipping` mobility."""
        pairs = zip(self.unit_symbols, bounds, strict=True)
        self.symbols = [symbol._replace(mobility=m * symbol.mobility) for symbol, m in pairs]
        mobilities = np.array([symbol.mobility for symbol in self.symbols])
        self.flipping = swings[:, None] * mobilities + reactions[:, None]

    def curvature(self, x: Array) -> tuple[Array, Array]:
        """Bounds on the slope of the explicit forces and on its negative, by field and kind."""
        convex, concave = self.potentials.curvature(x)
        self.diffusion.bound(x, convex, concave)
        return convex, concave

    def fault(self, x: Array, t: float, drive: Array | None) -> str | None:
        """Why the run cannot go on from these fields."""
        self.set_time(t)
        return self.limits.fault(x, drive) or self.diffusion.fault(x)

    def matrices(self) -> dict[Space, list[Matrix]]:
        """Assemble every matrix that A may be made of. The square ones are listed by space."""
        used = [*self.quadratic.values(), *self.stabilizer.values()]
        for field in self.fields:
            used += [field.space.mass, field.space.stiffness, field.kinetics[1]]
            used += [field.wall] if field.wall else []
        matrices = {form: form.matrix for form in used}
        return {
            space: [m for form, m in matrices.items() if form.rows is space is form.columns]
            for space in self._spaces
        }

    def read(self, keep_mass: bool = False) -> Array:
        """The unknowns from the user's Functions, with seams averaged and Dirichlet values set."""
        self._watches[-1].remember()
        x = self.present(keep_mass)
        bad = reduce(self.comm, [np.sum(~np.isfinite(x[field.part])) for field in self.fields])
        for count, function in zip(bad, self.flow.fields, strict=True):
            if count:
                raise ValueError(
                    f"The field {function.name!r} is NaN or infinite at {count:.0f} of its nodes. "
                    "Give it finite start and boundary values."
                )
        x = self.bounds.admitted(x) if self.bounds else x
        if self.constraints:
            self.constraints.check(x, self.bounds)
        if self.stationary:
            self.stationary.restart()
            self.stationary.check(x)
        return x

    def present(self, keep_mass: bool = False) -> Array:
        """The same without any check."""
        self.components.take()
        pairs = zip(self.fields, self.flow.fields, strict=True)
        return self.held(np.concatenate([f.space.restrict(u.x.array) for f, u in pairs]), keep_mass)

    def held(self, x: Array, keep_mass: bool) -> Array:
        """x with all Dirichlet values, at the time that is set."""
        x = x.copy()
        for field in self.fields:
            field.prescribe()
            if field.prescribed is not None:
                held = np.where(np.isnan(field.prescribed), x[field.part], field.prescribed)
                x[field.part] = held - (field.excess(held - x[field.part]) if keep_mass else 0)
        return x

    def write(self, x: Array, t: float, drive: Array | None = None) -> None:
        """Put the unknowns into the user's Functions, and the drive into the derived ones."""
        if drive is not None:
            for function, (row, i) in self._derived.items():
                self._spaces[i].expand(drive[row, self.fields[i].part], function.x.array)
        self.assign(x)
        self._watches[0].remember()
        self.set_time(t)
        if self.stationary:
            self.stationary.write(x)
            self._written = x.copy()

    def assign(self, x: Array) -> None:
        """The fields alone, as if the user had set them."""
        for field, function in zip(self.fields, self.flow.fields, strict=True):
            field.space.expand(x[field.part], function.x.array)
        self.components.give()

    def set_time(self, t: float) -> None:
        if self.flow.time is not None:
            self.flow.time.value = t
        if self._held and t != self._held_at and any(held.moves for held in self._held):
            self._held_at = t
            self._refresh_potentials()

    @property
    def shows_drives(self) -> bool:
        """Whether the user has asked for a `rate` or a `chemical_potential`."""
        return bool(self._derived)

    def new_drive(self) -> Array:
        return np.zeros((1 + self.tracked[RATE].any(), self.size))

    def bounded(self, x: Array, t: float) -> Array:
        """x with the moving Dirichlet values at time t. A field that keeps its mass does so."""
        gap = self.gap(x, t)
        for field in (self.fields[i] for i in self.moving):
            gap[field.part] -= field.excess(gap[field.part])
        return x + gap

    def gap(self, x: Array, t: float) -> Array:
        """What the moving Dirichlet values at time t add to x. Zero at all other nodes."""
        self.set_time(t)
        gap = np.zeros(self.size)
        for field in (self.fields[i] for i in self.moving):
            field.prescribe()
            gap[field.part] = np.nan_to_num(
                np.asarray(field.prescribed) - x[field.part], posinf=np.inf, neginf=np.inf
            )
        if anywhere(self.comm, np.isinf(gap).any()):
            raise StepError(
                f"A Dirichlet value is NaN or infinite at t = {t:g}. Give finite values, also a "
                "little beyond the end of the run."
            )
        return gap

    @property
    def steerable(self) -> bool:
        """Whether a potential or an explicit term holds a Constant or a Function of the user's."""
        return any(self._watches[1:3])

    def steered(self) -> bool:
        """Whether one of those has been changed since the last step."""
        return anywhere(self.comm, any(watch.changed() for watch in self._watches[1:3]))

    def rewritten(self) -> bool:
        """Whether the user has changed the fields since then."""
        return anywhere(self.comm, self._watches[0].changed())

    def rebound(self) -> bool:
        """Whether the user has changed a Constant in a `Dirichlet` value since then."""
        return anywhere(self.comm, self._watches[-1].changed())

    def outside_changes(self) -> tuple[bool, bool]:
        """Whether the fields or their boundary values were changed, and whether `steered`."""
        changed = reduce(self.comm, [watch.changed() for watch in self._watches]) > 0
        fields, potentials, source, operators, boundary, values = changed.tolist()
        if boundary:
            raise ValueError(
                "The value of a condition from fem.dirichletbc has changed, but it must be "
                "constant in time. Use gsav_fem.Dirichlet(value, where) for a value that changes."
            )
        if operators:
            raise ValueError(
                "A Constant or Function in quadratic, stabilizer, weight or mobility has changed, "
                "or in a diffusivity, bounds or constraints, but these are assembled or factored "
                "once. Make a new Stepper, or call solve again."
            )
        if potentials:
            self._refresh_potentials()
        if source or (potentials and self.stationary):
            self.sources.refresh()
            self.mobilities.refresh()
            self.diffusion.refresh()
        if potentials or source:
            self.limits.refresh()
        for watch in self._watches[1:3] if potentials or source else ():
            watch.remember()
        if self.stationary and self._written is not None and not fields:
            self.stationary.check(self._written)
        return fields or values, potentials or source

    def masses(self, x: Array) -> list[float]:
        """This rank's part of each field's integral."""
        return [float(field.space.weights @ x[field.part]) for field in self.fields]

    def source(self, x: Array, t: float, load: Array, drive: Array | None = None) -> None:
        """The load of the sources and fluxes. Without a `drive`, μ and φ_t count as zero."""
        self.set_time(t)
        self.sources.load(x, drive, load)

    def _refresh_potentials(self) -> None:
        for held in self._held:
            held.update()
        self.potentials.refresh()

    def _symbols(self, values: Array, gradients: Array) -> list[Symbol]:
        low, high = bounding_box(self.flow.mesh)
        symbols = []
        for mobility in self.flow.mobilities:
            for i in self.flow.indices(mobility):
                field = self.fields[i]
                k = wavenumbers(field.space, float(np.linalg.norm(high - low)))
                stiffness = values[i] + gradients[i] * k**2 + field.inverse / k**2
                stiffness += sum(c * (k**2 - shift) ** 2 for c, shift in field.squared)
                largest = 1.0 if field.split else mobility.spectrum.high
                if len(mobility.fields) > 1:  # whose spectrum is that of a unit diagonal
                    largest *= field.kinetics[0]
                symbols.append(Symbol(k, stiffness, largest * k ** (2 * field.conserved)))
        return symbols

    def _typical_mobilities(self) -> Array:
        """For each field whose mobility is split, its largest value at the start; else 1."""
        found = np.ones(len(self.fields))
        for mobility in self.flow.mobilities:
            for row, i in enumerate(self.flow.indices(mobility)):
                if self.fields[i].split:
                    values = sample([mobility.entries[row][row]], self.flow.mesh)
                    found[i] = np.abs(values).max(initial=0, where=np.isfinite(values))
        return reduce(self.comm, found, MPI.MAX)

    def inputs_of(self, items: Sequence[Any]) -> list[Any]:
        """The Functions and Constants in them that are the user's to change."""
        flow, found = self.flow, set().union(*map(terminals, items))
        ours = {*flow.fields, *flow.equilibrium_fields, *self._derived, flow.time}
        ours |= {*self.components.user.fields, *self.components.user.derived}
        inputs = [t for t in found - ours if isinstance(t, fem.Function | fem.Constant)]
        return _in_order(t for t in inputs if not isinstance(t, Cutoff))


def _in_order(inputs: Iterable[Any]) -> list[Any]:
    """Constants first, and each kind as it was made."""
    return sorted(inputs, key=lambda each: (isinstance(each, fem.Function), each.count()))


def _total(terms: Iterable[ufl.Form]) -> ufl.Form:
    return ufl.Form([integral for form in terms for integral in form.integrals()])
