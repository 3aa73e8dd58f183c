"""The length of a step with noise, from the rates of the fields' waves. It sees numbers only.

The midpoint rule gives every mode of the quadratic energy kT/2, at any step. With x = δt gℓ/2 and
y = δt gF″/2 for a wave of mobility g and stiffness ℓ, the potential spoils that by y²/(1 + x).
A wave of rate λ ≫ 1/δt keeps its memory for about δt²λ, which must not outlast the longest wave.
Steps are powers of two, so ranks cannot differ on them by round-off.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..linear.base import NEGLIGIBLE
from ..parallel import Array
from .controller import WARY_START, WARY_STEP
from .settings import Adaptive

# Tuned: in units of tol, the error in a mode's variance, and that of a step over its change.
OF_TOL = 3
# Tuned: a step is rejected only this far beyond that, since rejections bias the statistics.
REJECTED = 8
# Tuned: |ξ − 1| stays below this, so that it does not bias the statistics.
XI_LIMIT = 1e-6


class Waves(NamedTuple):
    """x/δt and y/δt, by field and wave."""

    x: Array
    y: Array

    @property
    def slowest(self) -> float:
        """The rate of the longest wave, in the field where that is largest."""
        return float(2 * (self.x + self.y).min(axis=1).max())

    @property
    def fastest(self) -> float:
        return float(2 * (self.x + self.y).max())

    def bias(self, dt: float) -> float:
        """The largest error of a variance."""
        return float(np.max((dt * self.y) ** 2 / (1 + dt * self.x)))

    def longest(self, settings: Adaptive) -> float:
        """The longest step that gets the statistics right."""
        error, longest = OF_TOL * settings.tol, settings.dt_max or math.inf
        if slowest := self.slowest:
            longest = min(longest, 2 * math.sqrt(error) / slowest, (slowest * self.fastest) ** -0.5)
        x, y = error * self.x[self.y > 0], self.y[self.y > 0]
        return float(np.min((x + np.sqrt(x**2 + 4 * error * y**2)) / (2 * y**2), initial=longest))

    def first(self, settings: Adaptive, span: float) -> float:
        """The first step of a run over this span of time."""
        dt = min(1 / self.fastest if self.fastest else math.inf, WARY_START * span)
        dt = min(self.longest(settings), dt if dt < math.inf else 1.0)
        rung = 2.0 ** math.floor(math.log2(dt) - NEGLIGIBLE)
        return settings.dt_start or max(rung, settings.dt_min or 0)


@dataclass(frozen=True)
class Walk:
    """Where a run with noise stands."""

    origin: float
    dt: float = 0.0  # until the first step is chosen
    anchor: float = 0.0  # the steps of this length began here
    taken: int = 0  # since then
    steps: int = 0
    error: float = 0.0  # of recent steps, over their change
    warned: bool = False

    def moved(self, t: float, dt: float) -> "Walk":
        """With steps of this length from t on."""
        error = self.error * (dt / self.dt) ** 2 if self.dt else 0.0
        return replace(self, dt=dt, anchor=t, taken=0, error=error)

    def adjusted(self, t: float, waves: Waves, settings: Adaptive) -> "Walk":
        """With the step halved or doubled, as the statistics ask."""
        elapsed, longest = t - self.origin, waves.longest(settings)
        if self.error:
            longest = min(longest, self.dt * math.sqrt(OF_TOL * settings.tol / self.error))
        if self.dt > longest and self.dt / 2 >= (settings.dt_min or 0):
            return self.moved(t, self.dt / 2)
        # The step and the memory of the shortest wave both stay short beside the time so far.
        double = 2 * self.dt
        grows = double <= longest and max(double, double**2 * waves.fastest) <= WARY_STEP * elapsed
        return self.moved(t, double) if grows else self
