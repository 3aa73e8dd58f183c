"""Steps for a flow with noise: the midpoint rule, with one correction of the explicit terms."""

import math
from dataclasses import replace

import numpy as np

from ..control.collapse import MANY, WINDOW
from ..control.controller import NEWBORN, SMALLEST
from ..control.goal import Goal, landed
from ..control.settings import Adaptive
from ..control.thermal import OF_TOL, REJECTED, XI_LIMIT, Walk, Waves
from ..errors import StepError
from ..galerkin.symbol import FINEST_WAVE
from ..linear.base import Sigma
from ..method.accounts import first_state
from ..method.distance import distance, own_frame
from ..method.formulas import BDF1, CN
from ..method.observables import ASTRAY, Observables
from ..method.schemes import Scheme
from ..method.stabilizers import EARLY_STEPS, Stabilizer, is_due
from ..method.state import State
from ..method.step import Step
from ..method.subproblems import Plan
from ..method.trials import Trial
from ..parallel import Array
from ..system.noise import kick
from ..system.system import System
from .driver import Driver


class Thermal(Driver):
    """Outputs do not move its steps, so they do not change the noise either."""

    REMEMBERS = ("walk",)

    def __init__(
        self, system: System, scheme: Scheme, stabilizer: Stabilizer, dt: float | Adaptive
    ) -> None:
        self._settings, self._fixed = (dt, 0.0) if isinstance(dt, Adaptive) else (Adaptive(), dt)
        super().__init__(Step(system, scheme, BDF1, 1, self._settings.tol), stabilizer)
        self.walk = Walk(0.0)

    @property
    def dt(self) -> float:
        return self.walk.dt or self._waves().first(self._settings, math.inf)

    def prepare(self) -> None:
        self.stabilizer.follow(self.newest)
        self.walk = Walk(self.state.t, self._fixed, self.state.t, warned=self.walk.warned)

    def step(self, goal: Goal) -> str | None:
        """It passes `until` unless that is binding."""
        walk, start, settings = self.walk, self.state.t, self._settings
        due = is_due(walk.steps)
        if not walk.dt:
            walk = walk.moved(start, self._waves().first(settings, goal.end - start))
        elif due and self._fixed:
            self.stabilizer.follow(self.newest)
        elif due:
            walk = walk.adjusted(start, self._waves(), settings)
        watched = (due or self.problem.timed) and not (walk.warned and self._fixed)
        least = max(settings.dt_min or 0, SMALLEST * abs(start), SMALLEST * walk.dt)
        while True:
            t = landed(walk.anchor + (walk.taken + 1) * walk.dt, walk.dt, goal.until)
            cut = goal.binding and t > goal.until
            t, dt = (goal.until, goal.until - start) if cut else (t, walk.dt)
            if not dt > SMALLEST * abs(t) and not cut:
                raise StepError(f"dt = {dt:g} is lost in round-off at t = {t:g}. Start from t = 0.")
            try:
                trial = self._attempt(self.state, t, dt)
                error = self._error(trial) if watched else walk.error
                if self._fixed or not watched or error <= REJECTED * OF_TOL * settings.tol:
                    break
                why = "its explicit terms change too fast. Smooth them, or raise tol."
            except StepError as failure:
                if self._fixed:
                    raise
                why = f"it fails. {failure}"
            if walk.dt / 2 < least:
                raise StepError(f"At t = {start:g}, even at the smallest step, {dt:.3g}, {why}")
            self.rejected += 1
            walk = walk.moved(start, walk.dt / 2)

        state = self.paper.accepted(trial).kept(2)
        self.commit(state, state.drive_at(t, 1))
        walk = replace(walk, anchor=t, taken=0) if cut else replace(walk, taken=walk.taken + 1)
        error = max(error, walk.error / 2) if watched else error  # so that no step is forgotten
        self.walk = replace(walk, steps=walk.steps + 1, error=error)
        if walk.warned or not due:
            return None
        text = self._bias(dt) if self._fixed else self._faintness(goal.end)
        self.walk = replace(self.walk, warned=bool(text))
        return text

    def look_back(self, t: float) -> tuple[Array, Observables]:
        """The last step again, with its own noise, as far as t. Interpolation would cool it."""
        if t == (last := self.observables).t:
            return self.newest, last
        start = first_state(self.paper, self.state.levels[1].values, last.t - last.dt, None)
        state = self._attempt(replace(start, envelope=self.state.envelope), t, t - start.t).state
        # The energy less the work falls by the dissipation, which is nearly steady.
        net_energy = last.net_energy + (last.t - t) / last.dt * last.dissipation
        return state.values, replace(state.observables, work=state.observables.energy - net_energy)

    def _attempt(self, state: State, t: float, dt: float) -> Trial:
        """cn from the last level alone, and then again with φ* halfway to that result."""
        problem, load = self.problem, kick(self.system, state.values, state.t, dt)
        plan = Plan(CN, t, dt, self._sigma(dt), True, XI_LIMIT, load)
        trial = self.paper.attempt(state, plan)
        if len(problem.potentials) or problem.mobilities or problem.sources.reactive:
            return self.paper.attempt(state, plan, trial)
        return trial

    def _sigma(self, dt: float) -> Sigma:
        """The correction converges if y < 1 + x. Only a fixed step can be too long for that."""
        if not (self.stabilizer.automatic and self._fixed):
            return self.stabilizer.given
        multiples = []
        for symbol, bound in zip(self.problem.symbols, self.stabilizer.bound, strict=True):
            x, y = dt * symbol.mobility * np.array([symbol.stiffness, symbol.force(bound)]) / 2
            multiples.append(tuple(((np.max(y / (1 + x)) > 1 / 2) * bound / 2).tolist()))
        return Sigma(tuple(multiples))

    def _waves(self) -> Waves:
        """Of the newest level. The shortest wave has twice the wavenumber of the mesh's spacing."""
        self.problem.set_time(self.state.t)
        curvatures, rows = np.maximum(*self.problem.curvature(self.newest)), []
        for symbol, curvature in zip(self.problem.symbols, curvatures, strict=True):
            last = np.sum(symbol.k <= 2 / FINEST_WAVE * symbol.k[-1]) - 1
            force = np.nan_to_num(symbol.force(curvature), posinf=0)
            rates = symbol.mobility * np.array([symbol.stiffness, force]) / 2
            rows.append(rates[:, np.minimum(np.arange(len(force)), last)])
        return Waves(*np.swapaxes(rows, 0, 1))

    def _error(self, trial: Trial) -> float:
        """The largest error of a field over its change. Time is taken at both ends of the step."""
        problem, tol, old, new = self.problem, self._settings.tol, self.state, trial.state
        middle = trial.subproblems.plan.t_theta
        frames = [own_frame(trial, t) for t in ((old.t, new.t) if problem.timed else (middle,))]
        found = distance(self.bdf, trial, frames, lambda x: OF_TOL * tol * x, np.zeros(1))
        error, (size, pattern), change = found.error[0], found.amplitude, found.change[0]
        if problem.moving:
            error += self.system.norms([problem.gap((old.values + new.values) / 2, middle)])[0, 0]
        # A field that has only begun to move errs by a part of its change at any step.
        begun = (size > 2 * NEWBORN * change) | (problem.thermal.kT > 0)
        excess = begun * np.maximum(error - found.noise[0], 0)
        return float(np.max(excess / (change + tol * pattern), where=excess > 0, initial=0))

    def _bias(self, dt: float) -> str | None:
        """A warning if a fixed step spoils the statistics."""
        error = max(self._waves().bias(dt), self.walk.error * (self.walk.steps > EARLY_STEPS))
        if error <= ASTRAY:
            return None
        return (
            f"dt = {dt:g} is too long for the statistics of the noise: at t = {self.state.t:g} "
            f"they may be off by {min(error, 1):.0%}. Use a smaller dt, or dt=Adaptive()."
        )

    def _faintness(self, end: float) -> str | None:
        """A warning if a noise that hardly matters holds the step down for very long."""
        walk, nodes = self.walk, [field.space.global_size for field in self.problem.fields]
        share = float(self.problem.thermal.kT @ nodes) / 2 / self.scale.size
        left = (end - self.state.t) / walk.dt
        settled = walk.taken > WINDOW
        if not (settled and share <= self._settings.tol**2 and MANY < left < math.inf):
            return None
        return (
            f"The noise holds the step at {walk.dt:.2g}, the time of the shortest waves, so "
            f"t = {end:g} is {left:.0e} steps away. Yet it has only {share:.0e} of the energy. If "
            "it is only to start a pattern, leave it out, and use randomize() on the start."
        )
