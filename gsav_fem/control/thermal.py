"""Steps for a flow with noise: the midpoint rule, with one correction of the explicit terms.

That rule gives every mode of the quadratic energy kT/2, at any step. With x = δt gℓ/2 and
y = δt gF″/2 for a wave of mobility g and stiffness ℓ, the potential spoils that by y²/(1 + x).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import StepError
from ..galerkin.symbol import FINEST_WAVE
from ..linear.base import Sigma
from ..method.estimate import Estimator
from ..method.forces import Forces
from ..method.formulas import BDF1, CN
from ..method.integrator import Attempt, Integrator
from ..method.levels import NEW, OLD
from ..method.stabilizers import Stabilizer
from ..method.values import Observables
from ..parallel import Array
from .goal import Goal, landed
from .settings import Adaptive

# Derived: in units of tol, the error in a mode's variance, and the defect over a step's change.
VARIANCE, DEFECT = 3, 3
# Tuned: a step is rejected only this far beyond that, since rejections bias the statistics.
REJECTED = 8
# Tuned: at a fixed step, either error draws a warning from here on.
NOTICED = 0.1
# Derived: a wave of rate λ ≫ 1/δt forgets in the time δt²λ/4. For the shortest wave, δt²λ stays
# below this part of the time so far, and below the time of the longest wave.
MEMORY = 0.05
# Derived: the shortest wave of a mesh has about twice the wavenumber of its spacing.
SHORTEST = 2
# Tuned: a step stays below this part of the time so far, and the first below this part of the run.
WARY_STEP, WARY_START = 1 / 16, 1 / 100
# Tuned: the step is looked at early on, and then at every few. It doubles with this much room.
EARLY_STEPS, STRIDE, ROOM = 20, 5, 2.5
# Tuned: each look keeps this much of the largest recent defect.
RECENT = 0.8
# Tuned: a field may err as if it had changed by this part of its amplitude, or of its size.
CALM, ROUND_OFF = 1e-3, 1e-11
# Tuned: |ξ − 1| stays below this, so that it does not bias the statistics.
XI_LIMIT = 1e-6
# Derived: a step below this part of t has fewer than three digits left.
SMALLEST_STEP = 1e-13
# Tuned: after so many steps the step has settled, and so many more are worth a warning.
SETTLED_STEPS, MANY_STEPS = 1000, 5e4


@dataclass(frozen=True)
class Walk:
    """Where a run with noise stands."""

    origin: float
    dt: float = 0.0  # until the first step is chosen
    anchor: float = 0.0  # the steps of this length began here
    taken: int = 0  # since then
    steps: int = 0
    defect: float = 0.0  # of recent steps, over their change
    warned: bool = False


class ThermalStep:
    """Under `Adaptive` the step is a power of two, so ranks cannot differ on it by round-off.

    Outputs do not move the steps, so they do not change the noise either.
    """

    def __init__(
        self, integrator: Integrator, stabilizer: Stabilizer, dt: float | Adaptive
    ) -> None:
        self._integrator, self.stabilizer = integrator, stabilizer
        self._settings = dt if isinstance(dt, Adaptive) else None
        self._fixed = 0.0 if isinstance(dt, Adaptive) else dt
        self.estimator, self.rejected = Estimator(integrator), 0
        self.memory, self._forces = Walk(0.0), Forces(integrator.problem, integrator.solver)
        self._measured: object = None  # the state whose curvature is known

    def restart(self) -> None:
        t = self._integrator.observables.t
        self.estimator.restart()
        self.memory = Walk(t, self._fixed, t, warned=self.memory.warned)

    def follow_inputs(self) -> None:
        """A step needs no past, so a change does it no harm."""

    @property
    def dt(self) -> float:
        return self.memory.dt or self._first(math.inf)

    def step(self, goal: Goal) -> str | None:
        """Take one step, past `until` unless that is binding. Returns a warning that is due."""
        it, walk = self._integrator, self.memory
        due = walk.steps < EARLY_STEPS or walk.steps % STRIDE == 0
        if not walk.dt:
            walk = self._moved(walk, self._first(goal.end))
        elif self._settings and due:
            walk = self._adjusted(walk, self._settings)
        if self._fixed and due:
            self.stabilizer.follow(it.newest)
        watched = (due or it.problem.timed) and not walk.warned
        while True:
            t = landed(walk.anchor + (walk.taken + 1) * walk.dt, walk.dt, goal.until)
            cut = goal.binding and t > goal.until
            t, dt = (goal.until, goal.until - it.observables.t) if cut else (t, walk.dt)
            if not dt > SMALLEST_STEP * abs(t) and not cut:
                raise StepError(f"dt = {dt:g} is lost in round-off at t = {t:g}. Start from t = 0.")
            try:
                attempt = self._attempt(it, t, dt, loads=watched)
                defect = self._defect(attempt) if watched else 0.0
                if not self._settings or defect <= REJECTED * DEFECT * self._settings.tol:
                    break
                reason = "its explicit terms change too fast. Smooth them, or raise tol."
            except StepError as failure:
                if not self._settings:
                    raise
                reason = f"it fails. {failure}"
            first = SMALLEST_STEP * self._first(goal.end)
            if walk.dt / 2 < max(self._settings.dt_min or 0, SMALLEST_STEP * abs(t), first):
                raise StepError(
                    f"At t = {it.observables.t:g}, even at the smallest step, {dt:.3g}, {reason}"
                )
            self.rejected += 1
            walk = self._moved(walk, walk.dt / 2)

        it.accept(attempt)
        if watched:
            walk = replace(walk, defect=max(defect, RECENT * walk.defect))
        walk = replace(walk, anchor=t, taken=0) if cut else replace(walk, taken=walk.taken + 1)
        self.memory = walk = replace(walk, steps=walk.steps + 1)
        if walk.warned or not due:
            return None
        if self._settings:
            return self._faintness(self._settings.tol, goal.end)
        error = max(self._bias(dt), defect if walk.steps > EARLY_STEPS else 0)
        if error <= NOTICED:
            return None
        self.memory = replace(walk, warned=True)
        return (
            f"dt = {dt:g} is too long for the statistics of the noise: at t = {t:g} they may be "
            f"off by {min(error, 1):.0%}. Use a smaller dt, or dt=Adaptive()."
        )

    def _faintness(self, tol: float, end: float) -> str | None:
        """A warning if a noise that hardly matters holds the step down for very long."""
        it, walk = self._integrator, self.memory
        nodes = [field.space.global_size for field in it.problem.fields]
        share = float(it.problem.thermal.kT @ nodes) / 2 / it.scale.size
        left = (end - it.observables.t) / walk.dt
        if walk.steps < SETTLED_STEPS or share > tol**2 or not MANY_STEPS < left < math.inf:
            return None
        self.memory = replace(walk, warned=True)
        return (
            f"The noise holds the step at {walk.dt:.2g}, the time of the shortest waves, so "
            f"t = {end:g} is {left:.0e} steps away. Yet it has only {share:.0e} of the energy. If "
            "it is only to start a pattern, leave it out, and use randomize() on the start."
        )

    def look_back(self, t: float) -> tuple[Array, Observables]:
        """The last step again, with its own noise, as far as t. Interpolation would cool it."""
        it, last = self._integrator, self._integrator.observables
        if t == last.t:
            return it.newest, last
        start, scout = last.t - last.dt, self._scout
        scout.start(it.levels.values(OLD + 1), start)
        scout.restore([scout.newest], [0.0], scout.past._replace(envelope=it.past.envelope))
        state = self._attempt(scout, t, t - start).state
        # The energy less the work falls by the dissipation, which is nearly steady.
        net_energy = last.net_energy + (last.t - t) / last.dt * last.dissipation
        return scout.levels.values(NEW), replace(state, work=state.energy - net_energy)

    @cached_property
    def _scout(self) -> Integrator:
        it = self._integrator
        return Integrator(
            it.problem, it.solver, it.scheme, BDF1, 2, (self._settings or Adaptive()).tol
        )

    def _attempt(self, it: Integrator, t: float, dt: float, loads: bool = False) -> Attempt:
        """cn from the last level alone, and then again with φ* halfway to that result."""
        problem, drives = it.problem, it.past.drives
        plan = it.plan(CN, t, dt, self._sigma(dt), afresh=True)
        plan = plan._replace(kick=self._forces.kick(it.newest, it.observables.t, dt))
        if plan.drive is not None and drives.times:  # noise cannot be extrapolated
            plan = plan._replace(drive=drives.values[0])
        attempt = it.attempt(plan, loads=loads, xi_limit=XI_LIMIT)
        if len(problem.potentials) or problem.mobilities or problem.sources.reactive:
            return it.correct(attempt, plan, XI_LIMIT)
        return attempt

    def _moved(self, walk: Walk, dt: float) -> Walk:
        defect = walk.defect * (dt / walk.dt) ** 2 if walk.dt else 0.0
        return replace(walk, dt=dt, anchor=self._integrator.observables.t, taken=0, defect=defect)

    def _first(self, end: float) -> float:
        assert self._settings
        settings, fastest = self._settings, self._rates()[1]
        dt = min(
            1 / fastest if fastest else math.inf,
            WARY_START * (end - self._integrator.observables.t),
        )
        dt = min(self._longest(settings), dt if dt < math.inf else 1.0)
        return settings.dt_start or max(_rung(dt), settings.dt_min or 0)

    def _adjusted(self, walk: Walk, settings: Adaptive) -> Walk:
        """The walk on the rung that the statistics allow."""
        elapsed, fastest = self._integrator.observables.t - walk.origin, self._rates()[1]
        longest = self._longest(settings)
        if walk.defect:
            longest = min(longest, walk.dt * math.sqrt(DEFECT * settings.tol / walk.defect))
        if walk.dt > longest and walk.dt / 2 >= (settings.dt_min or 0):
            return self._moved(walk, walk.dt / 2)
        young = min(
            WARY_STEP * elapsed, math.sqrt(MEMORY * elapsed / fastest) if fastest else elapsed
        )
        roomy = ROOM * walk.dt <= longest or 2 * walk.dt == settings.dt_max == longest
        return self._moved(walk, 2 * walk.dt) if roomy and 2 * walk.dt <= young else walk

    def _longest(self, settings: Adaptive) -> float:
        """The longest step that gets the statistics right, as far as waves tell."""
        error, (slowest, fastest) = VARIANCE * settings.tol, self._rates()
        longest = settings.dt_max or math.inf
        if slowest:
            longest = min(longest, 2 * math.sqrt(error) / slowest, (slowest * fastest) ** -0.5)
        for x, y in self._waves():
            pulled = y > 0
            x, y = error * x[pulled], y[pulled]
            steps = (x + np.sqrt(x**2 + 4 * error * y**2)) / (2 * y**2)
            longest = min(longest, steps.min(initial=math.inf))
        return float(longest)

    def _bias(self, dt: float) -> float:
        return float(max(np.max((dt * y) ** 2 / (1 + dt * x)) for x, y in self._waves()))

    def _waves(self) -> list[Array]:
        """For each field, x/δt and y/δt of the waves that its mesh holds."""
        it, found = self._integrator, []
        it.problem.set_time(it.observables.t)
        if self._measured is not it.observables:
            self._measured = it.observables
            self._curvature = np.maximum(*it.problem.potentials.curvature(it.newest))
        for symbol, curvature in zip(it.problem.symbols, self._curvature, strict=True):
            held = symbol.k <= SHORTEST / FINEST_WAVE * symbol.k[-1]
            force = np.nan_to_num(symbol.force(curvature), posinf=0)
            found.append((symbol.mobility * np.array([symbol.stiffness, force]) / 2)[:, held])
        return found

    def _rates(self) -> tuple[float, float]:
        """Of the longest wave and of the shortest one, in the field where each is largest."""
        rates = [2 * wave.sum(axis=0) for wave in self._waves()]
        return float(max(r.min() for r in rates)), float(max(r.max() for r in rates))

    def _sigma(self, dt: float) -> Sigma:
        """The correction converges if y < 1 + x. Only a fixed step can be too long for that."""
        if not self.stabilizer.automatic:
            return self.stabilizer.sigma(CN, dt)
        bounds, multiples = self.stabilizer.memory.curvature, []
        for symbol, bound in zip(self._integrator.problem.symbols, bounds, strict=True):
            x, y = dt * symbol.mobility * np.array([symbol.stiffness, symbol.force(bound)]) / 2
            needed = bool(self._fixed) and np.max(y / (1 + x)) > 1 / 2
            multiples.append(tuple((needed * bound / 2).tolist()))
        return Sigma(tuple(multiples))

    def _defect(self, attempt: Attempt) -> float:
        """The largest error of a field, over its change."""
        estimate = self.estimator.estimate(attempt.trial, truncation=False, trapezoid=True)
        self.estimator.accept(estimate.peak)
        moved = estimate.change + CALM * estimate.peak + ROUND_OFF * np.sqrt(attempt.state.squares)
        # A field that has only begun to move errs by a part of its change at any step.
        begun = estimate.peak > EARLY_STEPS * estimate.change
        begun |= self._integrator.problem.thermal.kT > 0
        ratios = np.where(begun & (estimate.error != 0), estimate.error / moved, 0)
        return float(np.nan_to_num(ratios, nan=math.inf).max())


def _rung(dt: float) -> float:
    return float(2.0 ** math.floor(math.log2(dt) - 1e-9))
