"""The converged step at one length, for a flow with bounds or constraints."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..control.goal import Goal, landed
from ..control.settings import Adaptive
from ..control.thermal import Walk
from ..errors import StepError
from ..method.bdf import Estimate
from ..method.observables import ASTRAY, SLIGHT, Observables
from ..method.schemes import Scheme
from ..method.stabilizers import EARLY_STEPS, Stabilizer
from ..parallel import Array
from ..system.system import System
from .adaptive import RISES
from .converged import Converged
from .handover import restored


class Even(Converged):
    """A step that fails, or lets the energy rise, is taken in shorter pieces. It warns once."""

    REMEMBERS = (*Converged.REMEMBERS, "walk")

    def __init__(
        self, system: System, scheme: Scheme, stabilizer: Stabilizer, dt: float, highest: int
    ) -> None:
        super().__init__(system, scheme, stabilizer, Adaptive(), highest)
        self.walk = Walk(0.0, dt)

    @property
    def dt(self) -> float:
        return self.walk.dt

    def prepare(self) -> None:
        super().prepare()
        t, self.progress = self.state.t, replace(self.progress, dt=self.dt)
        self.walk = Walk(t, self.dt, t, error=ASTRAY, warned=self.walk.warned)

    def step(self, goal: Goal) -> str | None:
        """It passes `until` unless that is binding."""
        walk, old, highest = self.walk, self.state, self.controller.highest
        end = landed(walk.anchor + (walk.taken + 1) * walk.dt, walk.dt, goal.until)
        cut = goal.binding and end > goal.until
        end, order = goal.until if cut else end, min(highest, len(old.levels))
        # The sweeps need be no better than the formula, whose error is this part of the change.
        share = float(np.clip(walk.error, SLIGHT**2, ASTRAY**2))
        while True:
            step = self.controller.propose(self.progress, old.t, end)._replace(order=order)
            cheap = not self.ledger.linearised
            try:
                new, estimate = self._attempt(self.state, step, partial(np.multiply, share))
                why = RISES if estimate.rises else ""
            except StepError as failure:
                why = f"it fails. {failure}"
            if not why:
                break
            self.rejected += 1
            if why is RISES and order > 1:  # bdf1 has no momentum to carry the solution uphill
                order = 1
            elif not cheap:
                self.progress = self.controller.reject(self.progress, step, None, why)
            elif not self.ledger.linearised:
                self.ledger = self.ledger.switched(np.inf, step.dt)

        error = share * min(estimate.errors.values())
        fault = f"a step errs by {error:.0%} of its change" * self._is_astray(estimate, error)
        fault = "a step had to be cut" if step.end < end else fault
        self.commit(new.kept(highest + 1))
        longest = min(2 * self.progress.dt, walk.dt)
        self.progress = replace(self.controller.accept(self.progress, step, estimate), dt=longest)
        if step.end == end:
            walk = (
                replace(walk, anchor=end, taken=0) if cut else replace(walk, taken=walk.taken + 1)
            )
        self.walk = replace(
            walk, steps=walk.steps + 1, error=error, warned=walk.warned or bool(fault)
        )
        if walk.warned or not fault:
            return None
        return (
            f"dt = {walk.dt:g} is too long for an accurate answer: at t = {step.end:g}, {fault}. "
            "Use a smaller dt, or dt=Adaptive()."
        )

    def _is_astray(self, estimate: Estimate, error: float) -> bool:
        """A rough start makes large errors that do no harm, but its changes die away."""
        progress, change = self.progress, estimate.change[0]
        late = self.walk.steps > EARLY_STEPS
        growing = (self.walk.steps > 2) & (change > progress.speed[0] * self.dt)
        return error > ASTRAY and bool(
            ((change > SLIGHT * progress.peak[0]) & (late | growing)).any()
        )

    def look_back(self, t: float) -> tuple[Array, Observables]:
        """On the line between the last two levels, since a curve might leave the bounds."""
        if t == (state := self.state).t:
            return self.newest, self.observables
        before, part = state.levels[1].values, 1 + (t - state.t) / state.steps[0]
        values = restored(self, self.problem.bounded(before + part * (state.values - before), t))
        flat = replace(state.kept(2), levels=(self.system.level(values),) * 2)
        return values, self.paper.trials.look_back(flat, t)[1]
