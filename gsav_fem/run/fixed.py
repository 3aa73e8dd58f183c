"""The paper's step at one length, with as much stabiliser as it proves to need."""

from dataclasses import replace

import numpy as np

from ..control.fixed import OF_PATH, Tally
from ..control.goal import Goal, is_sliver, landed
from ..errors import StepError
from ..galerkin.switches import Switches
from ..method.distance import distance, own_frame
from ..method.formulas import BDF3, CN, FORMULAS, starting
from ..method.schemes import Scheme
from ..method.stabilizers import Stabilizer, is_due
from ..method.step import Step
from ..method.subproblems import Plan
from ..method.trials import Trial
from ..system.system import HALF_DIGITS, System
from .driver import Driver
from .memory import Memory


class Fixed(Driver):
    """Warns once if its steps are too long."""

    REMEMBERS = ("tally",)

    def __init__(self, system: System, scheme: Scheme, stabilizer: Stabilizer, dt: float) -> None:
        self._formula, self._dt = FORMULAS[scheme.formula], dt
        super().__init__(Step(system, scheme, self._formula, self._formula.order, None), stabilizer)
        self._walls = Switches(self.problem.flow, wall_jumps=True)
        self.tally = Tally(0.0, 0.0, 0 * system.volumes, 0 * system.volumes)

    @property
    def dt(self) -> float:
        return self._dt

    def prepare(self) -> None:
        self.stabilizer.follow(self.newest)
        start, peaks = self.observables, self.system.norms([self.newest])[0, 1]
        self.tally = Tally(start.t, start.net_energy, start.masses, peaks, warned=self.tally.warned)

    def follow_inputs(self) -> None:
        super().follow_inputs()
        self._excuse()

    def _excuse(self) -> None:
        """What the energy has done so far is no fault of the step."""
        lowest = self.observables.net_energy - self.tally.doubt
        self.tally = replace(self.tally, lowest_energy=lowest)

    def recall(self, memory: Memory) -> bool:
        # Before work was counted, the lowest energy of a driven run meant nothing.
        if (found := super().recall(memory)) and "work" not in memory.numbers["state"]:
            self._excuse()
        return found

    def step(self, goal: Goal) -> str | None:
        """It passes `until` unless that is binding."""
        tally, old, dt = self.tally, self.observables, self.dt
        t = landed(tally.origin + (tally.steps + 1) * dt, dt, goal.until)
        if not t > old.t:
            raise StepError(f"dt = {dt:g} is lost in round-off at t = {t:g}. Start from t = 0.")
        if self.problem.diffusion.gauges:  # no energy would show that Σ is too small for them
            self.problem.set_time(t)
            self.stabilizer.follow(self.newest)
        trial, afresh = self._stabilized(t)
        if tally.stride:
            frame = own_frame(trial, trial.subproblems.plan.t_theta)
            # No step is chosen from this error, so its sweeps may stop sooner.
            found = distance(self.bdf, trial, [frame], lambda x: 1.5 * OF_PATH * x, tally.peaks)
            found = found._replace(noise=found.noise + HALF_DIGITS * found.amplitude)
            tally = tally.sampled(found, trial.state.observables.masses, self.system.volumes)
        if goal.binding and t > goal.until:
            trial = self.paper.trials.shortened(trial, goal.until)
            tally = replace(tally, origin=goal.until - (tally.steps + 1) * dt)
        state = self.paper.accepted(trial).kept(2 if afresh else self.paper.used + 2)
        joins = is_sliver(state.steps[0], dt, sum(self.state.steps[:1]))
        state = (state.without_previous() if joins else state).kept(self.paper.used + 1)
        doubt = self._doubt(trial)
        self.commit(state, state.drive_at(t, 1))
        self.tally = tally.after(old, state.observables, doubt)
        if tally.warned or not (fault := self.tally.fault(self.observables, self.scale)):
            return None
        self.tally = replace(self.tally, warned=True)
        return f"dt = {dt:g} is too long for an accurate answer: at t = {t:g}, {fault}"

    def _doubt(self, trial: Trial) -> float:
        if not (self.problem.driven or self.problem.heated):
            return 0.0
        return self.tally.doubt_in(self.observables, trial.state.observables, self.dt)

    def _attempt(self, t: float, afresh: bool) -> Trial:
        """One try at the step; if `afresh`, from the last level alone."""
        # A mobility must not be extrapolated across the jump of a wall, nor μ from its impulse.
        since = t - (self._formula.order + 1) * self.dt
        jumped = bool(self.problem.mobilities) and self._walls.first(since, t) is not None
        known = 1 if afresh or jumped else len(self.state.levels)
        formula = starting(self._formula, known)
        plan = Plan(formula, t, self.dt, self.stabilizer.sigma(formula, self.dt), afresh or jumped)
        trial = self.paper.attempt(self.state, plan)
        if jumped:
            return self.paper.attempt(self.state, plan, trial)
        if known == 1 and self._formula is BDF3:  # a bdf1 start would cost the third order
            return self.paper.attempt(self.state, plan._replace(formula=CN), trial)
        return trial

    def _stabilized(self, t: float) -> tuple[Trial, bool]:
        """Attempt the step, and again with more stabiliser while it proves unstable."""
        stabilizer, old, afresh = self.stabilizer, self.state, False
        for _ in range(np.finfo(float).nmant):  # so many doublings span all digits
            trial = self._attempt(t, afresh)
            new, plan = trial.state, trial.subproblems.plan
            energy = new.observables.net_energy - self._doubt(trial)
            energy -= new.scale.noise(new.observables)
            if not stabilizer.automatic or energy <= old.observables.net_energy:
                if is_due(self.tally.steps):
                    stabilizer.follow(new.values)
                return trial, afresh
            convex = stabilizer.measure(new.values)[0]
            needed = stabilizer.sigma(plan.formula, self.dt, convex)
            if np.any(np.array(needed.multiples) > plan.sigma.multiples):
                stabilizer.raise_towards(convex, stabilizer.measure(old.values)[1])
            elif old.steps and not afresh and energy > old.scale.first_energy + self.tally.doubt:
                afresh = True  # bdf1 has no momentum to carry the solution uphill
            else:
                return trial, afresh
            self.rejected += 1
        raise StepError(
            f"A step of {self.dt:g} stays unstable: the energy may have no lower bound. "
            "Use a smaller dt or dt=Adaptive()."
        )
