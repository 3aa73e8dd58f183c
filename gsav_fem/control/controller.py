"""The error test, and the order and length of the next step. It sees numbers only.

A norm is an array with a column for each field. Its rows are channels: the whole field, and its
pattern about its own mean. Each channel of each field must pass the test by itself.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import StepError
from ..linear.base import NEGLIGIBLE
from ..method.bdf import Estimate
from ..method.observables import SLIGHT
from ..parallel import Array
from .goal import Goal
from .settings import Adaptive

# Tuned: a step of order k may err by this times tol^(1 + 1/k) of the amplitude. The error of the
# whole path is then in proportion to tol.
OF_AMPLITUDE = 0.15
# Tuned: and by tol times so much of its own change, and so much of the change that it has lost by
# slowing down. A field that comes to rest forgets its errors.
SPEEDING, SLOWING = 3, 30
# Tuned: an amplitude counts as no less than this part of its peak.
FADED = 1e-2
# Tuned: a field whose change is so many amplitudes has only begun to move. Any other may be growing
# unstably.
NEWBORN = 10
# Tuned: the error that a step aims at, over the error allowed.
AIM = 0.4
# Tuned: the least factor on the step; the largest at orders 1 and 2; and the largest above, where
# BDF bears less change.
SHRINK, GROW, GROW_GENTLY = 0.25, 2.0, 1.3
# Tuned: steps lie on a grid with so many rungs to each doubling. That keeps the round-off of the
# solver and of the ranks out of them.
RUNGS = 8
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

    def lost(self, step: "Step", change: Array) -> Array:
        """The change that a step has lost by slowing down, up to that which it still makes."""
        return np.clip(self.speed * step.dt - change, 0, change)


class Step(NamedTuple):
    start: float
    end: float
    order: int
    early: float = 0.0  # its terms are taken so long before its end, if one switches there

    @property
    def clock(self) -> float:
        return self.end - self.early

    @property
    def dt(self) -> float:
        return self.end - self.start


class Controller:
    """Takes orders up to the `highest`.

    A run is `wary` if time or a callback can change the flow, and may be `oscillating` if it is no
    gradient flow.
    """

    rungs = RUNGS

    def __init__(self, settings: Adaptive, highest: int, wary: bool, oscillating: bool) -> None:
        self._settings, self.tol, self.highest = settings, settings.tol, highest
        self._wary, self._oscillating = wary, oscillating

    @property
    def bound(self) -> float:
        """On the error of a step, over the amplitude."""
        return float(OF_AMPLITUDE * self.tol ** (1 + 1 / HIGHEST_ORDER))

    def start(self, t: float, rate: float, growth: float, amplitude: Array) -> Progress:
        """At the `rate` of the problem's own forces. No wave has a higher `growth`."""
        first = self._first(rate)
        dt = min(self._settings.dt_start or first, 1 / growth if growth > 0 else math.inf)
        zero = 0 * amplitude
        return Progress(t, first, first, self._limited(dt), amplitude, amplitude, zero, zero)

    def restart(self, progress: Progress, rate: float) -> Progress:
        """After a jump, beyond which the past levels say nothing."""
        dt = self._limited(min(progress.dt, self._first(rate)))
        return replace(progress, dt=dt, order=1, held=0, steps=0, ideal=0.0)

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
        if left <= dt * (1 + NEGLIGIBLE):
            return Step(t, until, progress.order)
        return Step(t, t + (left / 2 if left < 2 * dt * (1 - NEGLIGIBLE) else dt), progress.order)

    def allowed(self, progress: Progress, step: Step, change: Array) -> Array:
        """The error allowed in a step that makes this change."""
        tol, speed = self.tol, change / step.dt
        spared = np.maximum(speed, progress.speed) * self._brief(progress, step.start)
        size = np.maximum(np.maximum(progress.size, FADED * progress.peak), change)
        size = np.maximum(size, (NEWBORN * progress.peak <= change) * spared)
        spared += NEGLIGIBLE * progress.peak * (progress.size < NEGLIGIBLE * progress.peak)
        by_path = self.bound * (progress.path + change) + tol * spared
        by_change = tol * (SPEEDING * change + SLOWING * progress.lost(step, change) + spared)
        return np.asarray(np.minimum(self.bound * size, np.minimum(by_path, by_change)))

    def accept(self, progress: Progress, step: Step, estimate: Estimate) -> Progress:
        """The progress after a step that passed."""
        change, order = estimate.change, step.order
        progress = replace(
            progress,
            peak=np.maximum(progress.peak, estimate.amplitude),
            size=estimate.amplitude,
            path=progress.path + change,
            speed=change / step.dt,
            steps=progress.steps + 1,
        )
        if step.dt < SHRINK * progress.dt:  # a sliver says nothing of the next step
            return progress
        errors = {k: e for k, e in estimate.errors.items() if k <= self.highest}
        if progress.held:
            # Above order 2, BDF keeps a faint oscillation alive, which then holds the step down.
            faint = self._oscillating and (change <= self.bound * progress.peak).all()
            merits = {
                k: _factor(k, e) / UNDAMPED ** (faint * max(k - 2, 0)) for k, e in errors.items()
            }
            # No step grows by more, and bdf1 may let the energy rise under a source.
            if 1 in merits:
                merits[1] = min(merits[1], GROW)
            order = max(merits, key=merits.__getitem__)
        dt = ideal = step.dt * _factor(order, errors.get(order, estimate.error))
        if ideal < min(step.dt * GROW_GENTLY, progress.ideal) and order == progress.order:
            dt *= ideal / progress.ideal  # an event is coming, and the step must go on falling
        growth = GROW_GENTLY if order > 2 and self.rungs > 1 else GROW
        dt = min(max(dt, SHRINK * step.dt), max(progress.dt, growth * step.dt))
        if self._wary and not self._settings.dt_max:
            dt = min(dt, max(WARY_STEP * (step.end - progress.origin), progress.dt, progress.early))
        held = progress.held + 1 if order == progress.order else 0
        dt = self._limited(self._rung(progress, dt))
        return replace(progress, dt=dt, order=order, held=held, ideal=ideal)

    def reject(
        self, progress: Progress, step: Step, estimate: Estimate | None, why: str
    ) -> Progress:
        """The progress after a step that failed: by its `estimate`, or for another reason."""
        smallest = SMALLEST * max(abs(step.start), SMALLEST**0.5 * progress.first)
        if min(step.dt, progress.dt) <= max(smallest, self._settings.dt_min or 0):
            raise StepError(
                f"At t = {step.start:g}, even at the smallest step, {step.dt:.3g}, {why}"
            )
        order, factor = max(step.order - 1, 1), SHRINK
        if estimate and math.isfinite(estimate.error):
            least = SHRINK if progress.steps else SHRINK**2  # a first step is only a guess
            order, factor = step.order, max(_factor(step.order, estimate.error), least)
        dt = self._limited(self._rung(progress, factor * step.dt))
        return replace(progress, dt=dt, order=order, held=0)

    def _first(self, rate: float) -> float:
        """bdf1 meets tol with this step."""
        return SHRINK * math.sqrt(self.tol) / (rate or 1.0)

    def _brief(self, progress: Progress, t: float) -> float:
        """A brief time. To be late by tol times that is harmless."""
        return max(SLIGHT * (t - progress.origin), progress.first)

    def _rung(self, progress: Progress, dt: float) -> float:
        unit = self._settings.dt_max or progress.first
        rung = math.floor(self.rungs * math.log2(dt / unit) + SLIGHT)
        return float(unit * 2.0 ** (rung / self.rungs))

    def _limited(self, dt: float) -> float:
        return max(min(dt, self._settings.dt_max or ENDLESS), self._settings.dt_min or 0)


def _factor(order: int, error: float) -> float:
    """On the step, to bring this error to its aim."""
    return float((AIM / max(error, SMALLEST)) ** (1 / (order + 1)))
