"""What the controller does differently for a named scheme, whose potential is explicit."""

from dataclasses import replace

import numpy as np

from ..method.bdf import Estimate
from ..parallel import Array
from .controller import OF_AMPLITUDE, Controller, Progress, Step

# Tuned: a field has settled if, as it slows down, less than the first part of its way is left. A
# speed is remembered, and fades by the second part in each step.
SETTLED, RECENT = 7.5e-3, 0.9


class Explicit(Controller):
    """An explicit potential lags all through the last approach to rest, so that is excused."""

    rungs = 1  # each new step needs a new factor

    @property
    def bound(self) -> float:
        return OF_AMPLITUDE * self.tol

    def allowed(self, progress: Progress, step: Step, change: Array) -> Array:
        rest = SETTLED * np.minimum(progress.path, progress.size)
        settled = change**2 < rest * progress.lost(step, change)
        return np.asarray(super().allowed(progress, step, change) + self.tol * rest * settled)

    def accept(self, progress: Progress, step: Step, estimate: Estimate) -> Progress:
        new = super().accept(progress, step, estimate)
        return replace(new, speed=np.maximum(new.speed, RECENT * progress.speed))
