"""The error test, and the order and length of the next step. It sees numbers only.

A norm is an array with a column for each field. Its rows are channels: the whole field, and its
pattern about its own mean. Each channel of each field must pass the test by itself.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import StepError
from ..parallel import Array
from .goal import LANDING, Goal
from .settings import Adaptive

# Tuned: a step of order k may err by this times tol^(1 + 1/k) of the amplitude. The error of the
# whole path is then in proportion to tol.
OF_AMPLITUDE = 0.1
# Tuned: and by tol times so much of its own change, and so much of the change that it has lost by
# slowing down. A field that comes to rest forgets its errors.
SPEEDING, SLOWING = 2, 20
# Tuned: this part of the time so far is brief. To be late by tol times that is harmless.
BRIEF = 1e-3
# Tuned, for a named scheme: a field has settled if, as it slows down, less than the first part of
# its way is left. Its speed jitters then, so each step keeps the second part of the last one's.
SETTLED, RECENT = 5e-3, 0.9
# Tuned: an amplitude counts as no less than this part of its peak. Below the second part, it
# has vanished.
FADED, VANISHED = 1e-2, 1e-9
# Tuned: in the first steps, a field whose amplitude is below so many changes has only begun to
# move. Later, that is one whose change is so many amplitudes; any other may be growing unstably.
NEWBORN = 10
# Tuned: the error that a step aims at, and the most that passes, over the error allowed.
AIM, PASS = 0.6, 1.5
# Tuned: the least factor on the step; the largest at orders 1 and 2; and the largest above, where
# BDF bears less change.
SHRINK, GROW, GROW_GENTLY = 0.25, 2.0, 1.3
# Tuned: near rest, each order above 2 must lengthen the step by so much if the flow may oscillate.
UNDAMPED = 3.0
# Tuned: no estimate foresees a source in time or a callback's change. So the first step stays
# below this part of the way, and the later ones below this part of the time so far.
WARY_START, WARY_STEP = 1 / 100, 1 / 16
# Derived: a step below this part of t has fewer than three digits left.
SMALLEST = 1e-13
# Derived: a step this long can still be squared.
ENDLESS = 1e150
# Derived: BDF of a higher order is stable for too few problems.
HIGHEST_ORDER = 5


@dataclass(frozen=True)
class Progress:
    """All that the next step depends on."""

    origin: float
    first: float  # a time that is short beside those of the problem
    early: float  # the step that a wary run may take at once
    dt: float  # of the next step, unless it is cut short
    peak: Array  # the largest norm so far
    size: Array  # the present one
    path: Array  # the sum of the changes
    speed: Array  # in the last step
    order: int = 1
    held: int = 0  # steps since the order changed
    steps: int = 0  # since the history began
    ideal: float = 0.0  # the step that would have met the aim, as the last one told
    ramp: float = ENDLESS  # the time since which a callback has changed the flow at every step


class Step(NamedTuple):
    start: float
    end: float
    order: int

    @property
    def dt(self) -> float:
        return self.end - self.start


class Controller:
    """With an `order`, it keeps to that. Steps lie on a grid of so many `rungs` to each doubling.

    The grid keeps the round-off of the solver and of the ranks out of the steps. A run is `wary`
    if time or a callback can change the flow, and may be `oscillating` if it is no gradient flow.
    """

    def __init__(
        self,
        settings: Adaptive,
        order: int | None,
        rungs: int,
        wary: bool,
        oscillating: bool = False,
    ) -> None:
        self._oscillating = oscillating
        self._settings, self._rungs, self._wary, self._free = settings, rungs, wary, order is None
        # A high order pays only if the error is small. This is 5 at the default tol.
        self.highest = order or min(max(round(2 - math.log10(settings.tol)), 2), HIGHEST_ORDER)
        self._bound = OF_AMPLITUDE * settings.tol ** (1 + 1 / self.highest)
        if order:  # at a low order, the error of each step is best judged by its change
            self._bound = settings.tol * OF_AMPLITUDE

    def start(self, t: float, rate: float, growth: float, amplitude: Array) -> Progress:
        """At the `rate` of the problem's own forces. No wave has a higher `growth`."""
        first = self._first(rate)
        dt = min(self._settings.dt_start or first, 1 / growth if growth > 0 else math.inf)
        return Progress(
            t,
            first,
            first,
            self._limited(dt),
            amplitude,
            amplitude,
            0 * amplitude,
            0 * amplitude,
        )

    def restart(self, progress: Progress, rate: float) -> Progress:
        """After a jump, beyond which the past levels say nothing."""
        dt = self._limited(min(progress.dt, self._first(rate)))
        return replace(
            progress,
            first=min(progress.first, self._first(rate)),
            dt=dt,
            order=1,
            held=0,
            steps=0,
            ideal=0.0,
        )

    def aim(self, progress: Progress, t: float, goal: Goal, ramping: bool) -> Progress:
        """With the limits that depend on where the run is heading."""
        settings, longest = self._settings, math.inf
        if t == progress.origin:
            wary = WARY_START * (goal.until - t)
            early = min(progress.first / WARY_STEP, wary) if wary < math.inf else progress.first
            progress = replace(progress, first=min(progress.first, wary), early=early)
            longest = wary if self._wary and not settings.dt_start else longest
        if ramping:  # a callback's ramp arrives half a step late, which must be harmless
            speed = np.max(progress.speed / np.fmax(progress.peak, SMALLEST * progress.speed))
            late = 2 * settings.tol
            longest = min(late * (t - progress.ramp) + self._brief(progress, t), longest)
            longest = min(late / speed + SHRINK * progress.first, longest) if speed > 0 else longest
        return replace(progress, dt=self._limited(min(progress.dt, longest)))

    def propose(self, progress: Progress, t: float, until: float) -> Step:
        """The next step. If it is to land on `until`, it leaves no sliver before that."""
        left, dt = until - t, progress.dt
        if left <= dt * (1 + LANDING):
            return Step(t, until, progress.order)
        return Step(t, t + (left / 2 if left < 2 * dt * (1 - LANDING) else dt), progress.order)

    def allowed(self, progress: Progress, step: Step, change: Array) -> Array:
        """The error allowed in a step that makes this change."""
        tol, speed = self._settings.tol, change / step.dt
        spared = np.maximum(speed, progress.speed) * self._brief(progress, step.start)
        size = np.maximum(np.maximum(progress.size, FADED * progress.peak), change)
        if progress.steps < 2 * NEWBORN:
            young = progress.peak <= NEWBORN * change
            size = np.maximum(size, young * speed * progress.first)
        size = np.maximum(size, (NEWBORN * progress.peak <= change) * spared)
        spared += VANISHED * progress.peak * (progress.size < VANISHED * progress.peak)
        lost = np.clip(progress.speed * step.dt - change, 0, change)
        if not self._free:  # an explicit potential would lag all through the last approach
            rest = SETTLED * np.minimum(progress.path, progress.size)
            spared += np.where(change**2 < rest * lost, rest, 0)
        by_path = self._bound * (progress.path + change) + tol * spared
        by_change = tol * (SPEEDING * change + SLOWING * lost + spared)
        return np.asarray(np.minimum(self._bound * size, np.minimum(by_path, by_change)))

    def passes(self, step: Step, errors: dict[int, float]) -> bool:
        """The error test. `errors` has, by order, the largest error over the error allowed."""
        return errors[step.order] <= PASS

    def accept(
        self,
        progress: Progress,
        step: Step,
        errors: dict[int, float],
        change: Array,
        amplitude: Array,
    ) -> Progress:
        """The progress after a step that passed."""
        progress = replace(
            progress,
            peak=np.maximum(progress.peak, amplitude),
            size=amplitude,
            path=progress.path + change,
            speed=np.maximum(change / step.dt, RECENT * progress.speed * (not self._free)),
            steps=progress.steps + 1,
        )
        if step.dt < SHRINK * progress.dt:  # a sliver says nothing of the next step
            return progress
        order = step.order
        factors = {k: _factor(k, max(e, SMALLEST)) for k, e in errors.items() if k <= self.highest}
        if not self._free:
            order = min(progress.steps, self.highest)
        elif progress.held:
            # Above order 2, BDF keeps a faint oscillation alive, which then holds the step down.
            faint = self._oscillating and (change <= self._bound * progress.peak).all()
            merits = {k: f / UNDAMPED ** (faint * max(k - 2, 0)) for k, f in factors.items()}
            order = max(merits, key=merits.__getitem__)
        dt = ideal = step.dt * factors.get(order, factors[step.order])
        if ideal < min(step.dt * GROW_GENTLY, progress.ideal) and order == progress.order:
            dt *= ideal / progress.ideal  # an event is coming, and the step must go on falling
        growth = GROW_GENTLY if order > 2 and self._free else GROW
        if not self._free and progress.held <= order < progress.steps:  # it may have been unstable
            growth = 1
        dt = min(max(dt, SHRINK * step.dt), max(progress.dt, growth * step.dt))
        if self._wary and not self._settings.dt_max:
            dt = min(dt, max(WARY_STEP * (step.end - progress.origin), progress.dt, progress.early))
        held = progress.held + 1 if order == progress.order else 0
        dt = self._limited(self._rung(progress, dt))
        return replace(progress, dt=dt, order=order, held=held, ideal=ideal)

    def reject(
        self, progress: Progress, step: Step, errors: dict[int, float], why: str
    ) -> Progress:
        """The progress after a step that failed. With no `errors`, it failed for another reason."""
        order, factor = step.order, SHRINK
        if math.isfinite(errors.get(order, math.inf)):
            factors = {k: _factor(k, max(e, AIM)) for k, e in errors.items() if k <= order}
            order = max(factors, key=factors.__getitem__) if self._free else order
            factor = max(
                min(factors[order], _factor(order, PASS)), SHRINK ** (2 - bool(progress.steps))
            )
        elif self._free:
            order = max(order - 1, 1)
        if self.is_smallest(progress, step):
            raise StepError(
                f"At t = {step.start:g}, even at the smallest step, {step.dt:.3g}, {why}"
            )
        dt = self._limited(self._rung(progress, factor * step.dt))
        return replace(progress, dt=dt, order=order, held=0)

    def is_smallest(self, progress: Progress, step: Step) -> bool:
        """Whether no shorter step can be tried."""
        least = SMALLEST * max(abs(step.start), SMALLEST**0.5 * progress.first)
        return min(step.dt, progress.dt) <= max(least, self._settings.dt_min or 0)

    def _first(self, rate: float) -> float:
        """bdf1 meets tol with this step."""
        return SHRINK * math.sqrt(self._settings.tol) / (rate or 1.0)

    def _brief(self, progress: Progress, t: float) -> float:
        return max(BRIEF * (t - progress.origin), progress.first)

    def _rung(self, progress: Progress, dt: float) -> float:
        unit = self._settings.dt_max or progress.first
        rung = math.floor(self._rungs * math.log2(dt / unit) + BRIEF)
        return float(unit * 2.0 ** (rung / self._rungs))

    def _limited(self, dt: float) -> float:
        return max(min(dt, self._settings.dt_max or ENDLESS), self._settings.dt_min or 0)


def _factor(order: int, error: float) -> float:
    """On the step, to bring this error to its aim."""
    return float((AIM / error) ** (1 / (order + 1)))
