"""A named scheme under the controller. Its potential stays explicit, as in the paper."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..control.controller import Progress, Step
from ..control.settings import Adaptive
from ..method.bdf import ratio
from ..method.estimate import Estimator
from ..method.formulas import BDF1, BDF2, Formula
from ..method.integrator import SIGNIFICANT, Attempt, Integrator
from ..method.levels import NEW
from ..method.stabilizers import Stabilizer
from ..parallel import Array
from ..system.system import ROUND_OFF, System
from .adaptive import AdaptiveLoop, Allowed

# Tuned: a lag in speed counts as this part of the same error in the change, since it bends no path.
LAG = 0.3


class Explicit(NamedTuple):
    """A trial, with what the loop reads of it."""

    attempt: Attempt
    errors: dict[int, float]
    change: Array
    amplitude: Array
    rises: bool


class NamedStep(AdaptiveLoop[Explicit]):
    """Each new step needs a new factor, so steps change by factors of two."""

    def __init__(
        self, integrator: Integrator, stabilizer: Stabilizer, formula: Formula, settings: Adaptive
    ) -> None:
        super().__init__(System(integrator.problem, integrator.solver), settings, formula.order, 1)
        self._integrator, self.stabilizer = integrator, stabilizer
        self._formula, self._tol = formula, settings.tol
        self.estimator = Estimator(integrator)

    @property
    def present(self) -> tuple[float, Array]:
        return self._integrator.observables.t, self._integrator.newest

    @property
    def memory(self) -> Progress:
        return self.progress

    @memory.setter
    def memory(self, progress: Progress) -> None:
        self.progress = progress

    def restart(self) -> None:
        self.estimator.restart()
        self.begin()

    def follow_inputs(self) -> None:
        self.steer()

    def _attempt(self, step: Step, clock: float, allowed: Allowed) -> Explicit:
        it, system, old = self._integrator, self.system, self._integrator.observables
        order = max(min(step.order, len(it.levels.steps) - 1), 1)
        formula = self._formula if order == self._formula.order else (BDF1, BDF2)[order - 1]
        dt = (
            self.progress.dt
            if abs(step.dt - self.progress.dt) <= ROUND_OFF * abs(step.end)
            else step.dt
        )
        peak = self.progress.peak[0]
        moves = np.divide(dt * self.progress.speed[0], peak, out=1 + 0 * peak, where=peak > 0)
        if formula.theta < 1 and moves.max() < self._tol**2:  # cn would never damp its last ripples
            formula = BDF2
        self.stabilizer.follow(it.newest)
        plan = it.plan(formula, clock, dt, self.stabilizer.sigma(formula, dt))
        # ξ scales forces that nearly cancel in a slow field, so it must stay very near to 1.
        attempt = it.attempt(
            plan, loads=True, xi_limit=max(LAG * self._tol * min(*moves, 1), ROUND_OFF)
        )
        estimate, values = self.estimator.estimate(attempt.trial), it.levels.values(NEW)
        vectors = [system.decode(self.estimator.error), values - it.newest, values]
        error, change, amplitude = system.norms(vectors)
        error *= formula.a  # later steps carry it on, until it has grown so much
        if it.levels.stabilizes(plan.sigma) or it.problem.mobilities:
            # Σ hides how far the defect would move a slow interface, but not the defect's work.
            error = np.maximum(
                error, LAG * np.fmin(estimate.defect_work / estimate.friction_work, 1) * change
            )
        noise = SIGNIFICANT * ROUND_OFF * np.maximum(amplitude[0], peak)
        errors = {step.order: ratio(error, allowed(change), noise)}
        if errors[step.order] > 1:  # the loads' own round-off may move a field that has no size
            assert attempt.trial.loads is not None
            load = ROUND_OFF * system.ripple * np.abs(attempt.trial.loads).sum(axis=0)
            self.estimator.response(system.encode_load(load))
            noise = noise + system.norms([system.decode(self.estimator.error)])[0, 0]
            errors = {step.order: ratio(error, allowed(change), noise)}
        new = attempt.state
        rise = new.net_energy - old.net_energy - ROUND_OFF * it.scale.size
        if it.problem.driven or it.problem.heated:  # the work is known only so well
            rise -= dt * abs(new.power - old.power) + self._tol * abs(new.work - old.work)
            rise -= estimate.defect_work.sum() + ROUND_OFF * abs(new.work)
        rises = rise > 0 and rise > system.energy_noise(clock, it.newest, values)
        landed = attempt.trial._replace(state=replace(new, t=step.end))
        return Explicit(attempt._replace(trial=landed), errors, change, amplitude, bool(rises))

    def _commit(self, trial: Explicit, step: Step, sliver: bool) -> None:
        steps = self._integrator.levels.steps
        joins = sliver and len(steps) > 1 and steps[0] < 2 * self.progress.dt
        self._integrator.accept(trial.attempt, replace=joins)

    def _forget(self) -> None:
        self._integrator.forget()
