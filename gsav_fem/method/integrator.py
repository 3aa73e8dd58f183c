"""The accepted past of a run, and trial steps from it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import StepError
from ..galerkin.problem import Problem
from ..linear.base import Sigma, Solver
from ..parallel import Array, reduce
from .drives import Drives
from .envelope import Envelope, Envelopes
from .forces import Forces
from .formulas import CN, Formula, corrector, lagrange, padded, weights
from .levels import NEW, OLD, Levels
from .scale import HYSTERESIS, EnergyScale
from .schemes import Scheme
from .step import Step
from .trials import Trials
from .values import Observables, Plan, Scale, Subproblems, Trial

# Tuned: a change of an energy is real if it is this many times its estimated round-off.
SIGNIFICANT = 100
# Tuned: a field that moves no more than this many times its source's push is driven by it.
DRIVEN = 2
# Tuned: a drive has settled if one more sweep changes this part of the step; under control, this
# part of tol.
SETTLED, SETTLED_PART = 1e-9, 0.02


class Past(NamedTuple):
    """The numbers that go with the accepted levels."""

    state: Observables
    auxiliary: Array  # the scheme's variables: a row for each level, newest first
    scale: EnergyScale
    envelope: Envelope
    drives: Drives


class Attempt(NamedTuple):
    """A trial, and the energy scale that it was made with."""

    trial: Trial
    scale: EnergyScale
    controlled: bool  # whether it will be accepted only if its error is small

    @property
    def state(self) -> Observables:
        return self.trial.state


class Integrator:
    """Turns a controller's choices into plans for the method. An attempt changes nothing.

    `law` is the formula whose modified energy is reported, and `depth` the number of levels kept.
    `tol` is that of the step control, if there is one.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        scheme: Scheme,
        law: Formula,
        depth: int,
        tol: float | None = None,
    ) -> None:
        self.problem, self.solver, self.scheme = problem, solver, scheme
        self.levels = Levels(problem, solver, depth)
        self._trials = Trials(problem, solver, scheme, self.levels, law)
        tolerance = SETTLED if tol is None else SETTLED_PART * tol
        self._step = Step(problem, solver, scheme, self.levels, self._trials, tolerance)
        self._forces, self._envelopes = Forces(problem, solver), Envelopes(problem, tol is not None)
        self._solves = 0

    @property
    def implicit(self) -> bool:
        """Whether the listeners' sources are taken at the step's own solution."""
        return self._step.settling.mutual

    @property
    def solves(self) -> int:
        return self._solves + self._step.settling.solves

    @property
    def observables(self) -> Observables:
        return self.past.state

    @property
    def scale(self) -> EnergyScale:
        return self.past.scale

    @property
    def newest(self) -> Array:
        """The nodal values of the last accepted step."""
        return self.levels.values(OLD)

    def start(self, values: Array, t: float, net_energy: float | None = None) -> None:
        """Begin from nodal values, with no past but the energy less the work that it left."""
        self.levels.reset([values], [0.0])
        state = self._trials.measure(OLD, t, 0.0, np.ones(len(self.problem.potentials)), 0.0)
        state = state.begun(net_energy)
        try:
            envelope = self._envelopes.around(values, t, self._drive_at_rest(t), None)
        except StepError as error:
            raise ValueError(str(error)) from None
        self._envelopes.adopt(envelope)
        scale = EnergyScale.of(self.problem, values, state, self.solver.precision)
        if fault := self.scheme.fault(state.potential, scale.at(state)):
            raise ValueError(fault)
        auxiliary = self.scheme.variables(state.potential, scale.at(state))[None]
        state = replace(state, carried=float(state.potential.sum()), modified_energy=state.energy)
        self.past = Past(state, auxiliary, scale, envelope, Drives())

    def restore(self, values: Sequence[Array], steps: Sequence[float], past: Past) -> None:
        """Take up accepted levels, newest first."""
        self.levels.reset(values, steps)
        self._envelopes.adopt(past.envelope)
        self.past = past

    def forget(self) -> None:
        """Drop all levels but the newest."""
        self.levels.steps = self.levels.steps[:1]
        self.past = self.past._replace(auxiliary=self.past.auxiliary[:1], drives=Drives())

    def follow_potentials(self) -> None:
        """Shift the auxiliary energies by the change that the user has made to the potentials."""
        old, auxiliary, scale, *_ = self.past
        self.problem.set_time(old.t)
        potential = reduce(self.problem.comm, self.problem.potentials.evaluate(self.newest))
        change = potential - old.potential
        if np.abs(change).sum() <= SIGNIFICANT * scale.noise(old):
            return
        energies = self.scheme.energies(auxiliary, scale.at(old)) + change
        state = replace(old, potential=potential, work=old.work + float(change.sum()))
        scale = scale.shifted(state)
        auxiliary = self.scheme.variables(energies, scale.at(state))
        self.past = self.past._replace(state=state, auxiliary=auxiliary, scale=scale)

    def follow_mobilities(self) -> None:
        """Bound the mobilities anew, after the user has changed them."""
        envelope = self._envelopes.around(self.newest, self.observables.t, None, self.past.envelope)
        self._envelopes.adopt(envelope)
        self.past = self.past._replace(envelope=envelope)

    def plan(
        self, formula: Formula, t: float, dt: float, sigma: Sigma, afresh: bool = False
    ) -> Plan:
        """The step of length dt to time t; if `afresh`, from the last level alone."""
        state, auxiliary, scale, envelope, drives = self.past
        w = weights(formula, (0.0,) if afresh else self.levels.times(dt), self.levels.size)
        plan = Plan(formula, t, dt, sigma, w, state, auxiliary, scale.at(state))
        if self.problem.reads_drives:
            drive = drives.at(plan.t_theta) if drives.times else self._drive_at_rest(state.t)
            plan = plan._replace(drive=drive, settled=afresh or len(drives.times) < 2)
        self.problem.set_time(plan.t_theta)
        if self.problem.mobilities:
            bounds = self._envelopes.ahead(self.newest, envelope).bounds
            plan = plan._replace(bounds=tuple(bounds.tolist()))
        return plan

    def attempt(self, plan: Plan, *, loads: bool = False, xi_limit: float | None = None) -> Attempt:
        """Compute the step. With `loads`, the trial has the potentials' loads at its end.

        With `xi_limit`, an automatic C is made large enough to keep ξ that near to 1. That is for
        steps whose error is controlled: ξ then has no blow-up to prevent, and would only err.
        """
        plan, scale = self._heated(plan._replace(guess=float(xi_limit is not None)))
        problem, step = self.problem, self._step
        sub = step.solve(plan)
        self._solves += len(sub.solutions)
        whole = bool(problem.mobilities and plan.settled)
        listens = bool(problem.sources.listeners)
        if whole or (listens and (plan.settled or step.settling.mutual)):
            sub = step.settle(sub, np.ones(len(sub.loads)) if sub.xi is None else sub.xi, whole)
        if (xi := sub.xi) is None:
            if xi_limit is None:
                scale = self._scale_for(sub, scale)
            else:
                drift = self._energies_at_one(sub) - sub.balance.potential
                scale = scale.spanning(float(np.abs(drift).max(initial=0)) / xi_limit)
            sub = sub._replace(balance=sub.balance._replace(plan=self._with_scale(plan, scale)))
            xi = step.find_xi(sub.balance, sub.solutions)
        if listens:
            sub = step.settle(sub, xi, False)
            xi = step.find_xi(sub.balance, sub.solutions) if self.scheme.exact else xi
        trial = self._trials.combine(sub, xi, loads)
        return Attempt(trial, scale, controlled=xi_limit is not None)

    def correct(self, attempt: Attempt, plan: Plan, xi_limit: float | None = None) -> Attempt:
        """Compute the step again, with φ* and φ̂ from this attempt and not from extrapolation."""
        w, trial = corrector(plan.formula, plan.weights), attempt.trial
        plan = plan._replace(weights=w, predicted=trial.auxiliary)
        plan = plan if plan.drive is None else plan._replace(drive=trial.drive)
        return self.attempt(plan, loads=trial.loads is not None, xi_limit=xi_limit)

    def shorten(self, attempt: Attempt, t: float) -> Attempt:
        """End the step early, at t."""
        whole, trial = attempt.trial, self._trials.shorten(attempt.trial, t)
        if whole.drive is not None:
            drives = self.past.drives.after(whole.plan.t_theta, whole.drive)
            trial = trial._replace(drive=drives.at(_t_theta(trial)))
        return attempt._replace(trial=trial)

    def look_back(self, t: float) -> tuple[Array, Observables]:
        """The nodal values and the numbers at a time within the last step."""
        if t == self.observables.t:
            return self.newest, self.observables
        return self._trials.look_back(self.observables, t)

    def accept(self, attempt: Attempt, *, replace: bool = False, forget: bool = False) -> None:
        """Make the trial the newest level. The options are those of `Levels.accept`."""
        trial, state = attempt.trial, attempt.state
        envelope, drives = self.past.envelope, self.past.drives
        if self._envelopes:  # first, since a mobility may be refused
            envelope = Envelope(
                np.maximum(trial.plan.bounds or 0, envelope.bounds),
                envelope.swings,
                envelope.reactions,
            )
            envelope = self._envelopes.around(
                self.levels.values(NEW), state.t, trial.drive, envelope
            )
            self._envelopes.adopt(envelope)
        if trial.drive is not None:
            drives = drives.after(_t_theta(trial), trial.drive, replace)
        self.problem.set_time(state.t)
        self.levels.accept(state.dt, replace=replace, forget=forget)
        auxiliary = np.vstack([trial.auxiliary, trial.plan.auxiliary[int(replace) :]])
        outgrown = attempt.scale.size_of(state) > HYSTERESIS * attempt.scale.size
        sound = attempt.controlled or (outgrown and self._driven(trial))
        scale = attempt.scale.settled().following(state, state.carried, sound)
        kept = auxiliary[: len(self.levels.steps)]
        if scale is not attempt.scale:
            kept = self._rescaled(kept, attempt.scale.at(self.observables), scale)
        self.past = Past(state, kept, scale, envelope, drives)

    def _heated(self, plan: Plan) -> tuple[Plan, EnergyScale]:
        """The plan with the work δt ∂F/∂t in its auxiliary energies, and a scale that holds it."""
        if not self.problem.heated:
            return plan, self.scale
        levels = self.levels
        times = levels.times(plan.dt)[: np.count_nonzero(plan.weights.hat[OLD:])]
        if plan.weights.hat[NEW]:  # a correction
            middle = corrector(CN, plan.weights).star
        else:
            middle = padded(lagrange(times, 1 / 2), levels.size, OLD)
        heat = self._forces.heat(levels.mix_values(middle), self.observables.t, plan.t)
        scale = self.scale.shifted(self.observables, HYSTERESIS * float(np.abs(heat).sum()))
        plan = self._with_scale(plan, scale)
        auxiliary = self.scheme.heated(plan.auxiliary, heat, plan.scale)
        return plan._replace(auxiliary=auxiliary, heat=heat), scale

    def _drive_at_rest(self, t: float) -> Array | None:
        """A first guess: that of a step that leaves the fields as they are."""
        if not self.problem.reads_drives:
            return None
        return self._forces.drive_at_rest(self.newest, self.levels.force(OLD), t)

    def _energies_at_one(self, subproblems: Subproblems) -> Array:
        """The auxiliary energies that ξ = 1 would give."""
        balance, ones = subproblems.balance, np.ones(len(self.problem.potentials))
        return self.scheme.energies(self.scheme.advance(balance, ones), balance.plan.scale)

    def _scale_for(self, subproblems: Subproblems, scale: EnergyScale) -> EnergyScale:
        """If the step moves more energy than the problem has shown so far, see if that is real."""
        ones = np.ones(len(self.problem.potentials))
        moved = np.abs(subproblems.balance.change(ones)).sum()
        if self.scheme.exact or moved <= HYSTERESIS * scale.size:
            return scale
        try:
            trial = self._trials.combine(subproblems, ones)
        except StepError:
            return scale
        carried = float(self._energies_at_one(subproblems).sum())
        return scale.following(trial.state, carried, sound=self._driven(trial))

    def _driven(self, trial: Trial) -> bool:
        """Whether the sources account for the step, so that a growing energy is no blow-up."""
        if (rate := trial.subproblems.push.sources) is None:
            return False
        partials = [self.solver.squares(vector) for vector in (trial.increment, rate)]
        moved, pushed = np.sqrt(np.abs(reduce(self.problem.comm, partials)))
        return bool(((moved <= DRIVEN * trial.plan.dt * pushed) & (pushed > 0)).any())

    def _with_scale(self, plan: Plan, scale: EnergyScale) -> Plan:
        if scale.at(self.observables) == plan.scale:
            return plan
        auxiliary = self._rescaled(plan.auxiliary, plan.scale, scale)
        return plan._replace(auxiliary=auxiliary, scale=scale.at(self.observables))

    def _rescaled(self, auxiliary: Array, old: Scale, new: EnergyScale) -> Array:
        return self.scheme.variables(self.scheme.energies(auxiliary, old), new.at(self.observables))


def _t_theta(trial: Trial) -> float:
    """The time of the trial's drive, also if it was cut short."""
    return trial.state.t - (1 - trial.plan.formula.theta) * trial.state.dt
