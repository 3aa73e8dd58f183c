"""A named scheme under the controller. Its potential stays explicit, as in the paper."""

from dataclasses import replace

import numpy as np

from ..control.controller import Step
from ..control.explicit import Explicit
from ..control.settings import Adaptive
from ..method import step as paper
from ..method.bdf import OF_ERROR, Estimate, ratio
from ..method.distance import distance, higher_frame
from ..method.formulas import BDF1, BDF2, FORMULAS, starting
from ..method.schemes import Scheme
from ..method.stabilizers import Stabilizer
from ..method.state import State
from ..method.subproblems import Plan
from ..system.system import ROUND_OFF, System
from .adaptive import Allowed, Controlled


class Named(Controlled):
    def __init__(
        self, system: System, scheme: Scheme, stabilizer: Stabilizer, settings: Adaptive
    ) -> None:
        self._formula, self._tol = FORMULAS[scheme.formula], settings.tol
        # The two-step laws hold for a constant step only, so bdf1's form is reported.
        step = paper.Step(system, scheme, BDF1, self._formula.order + 1, settings.tol)
        super().__init__(step, stabilizer, settings, Explicit, self._formula.order)

    def _attempt(self, old: State, step: Step, allowed: Allowed) -> tuple[State, Estimate]:
        progress, peak = self.progress, self.progress.peak[0]
        formula = starting(self._formula, max(min(step.order, len(old.steps)), 1))
        dt = progress.dt if abs(step.dt - progress.dt) <= ROUND_OFF * abs(step.end) else step.dt
        moves = np.divide(dt * progress.speed[0], peak, out=1 + 0 * peak, where=peak > 0)
        if formula.theta < 1 and moves.max() < self._tol**2:  # cn would never damp its last ripples
            formula = BDF2
        self.stabilizer.follow(old.values)
        # ξ scales forces that nearly cancel in a slow field, so it must stay very near to 1.
        limit = max(OF_ERROR * self._tol * min(*moves, 1), ROUND_OFF)
        sigma = self.stabilizer.sigma(formula, dt)
        trial = self.paper.attempt(old, Plan(formula, step.clock, dt, sigma, xi_limit=limit))
        found = distance(self.bdf, trial, [higher_frame(self.bdf, trial)], allowed, peak)
        # Later steps carry an error on, until it has grown by the factor a.
        error = ratio(formula.a * found.error, allowed(found.change), found.noise)

        state = self.paper.accepted(trial)
        before, new = old.observables, replace(state.observables, t=step.end)
        rise = new.net_energy - before.net_energy - ROUND_OFF * old.scale.size
        if self.problem.driven or self.problem.heated:  # the work is known only so well
            rise -= dt * abs(new.power - before.power) + ROUND_OFF * abs(new.work)
            rise -= self._tol * abs(new.work - before.work)
            rise *= bool(old.steps)  # and its rate before the start not at all
        rises = rise > 0 and rise > self.system.energy_noise(step.clock, old.values, state.values)
        errors = {min(step.order + 1, self._formula.order): error}
        estimate = Estimate(error, errors, found.change, found.amplitude, bool(rises))
        return replace(state, observables=new), estimate
