"""Whether an instability has magnified a pattern that had all but vanished."""

from collections.abc import Sequence

import numpy as np

from ..errors import AccuracyWarning
from ..linear.base import NEGLIGIBLE
from .run import Run


class Regrowth:
    """The errors in a fading pattern are forgiven, and a later quench brings them back."""

    # Tuned: a pattern has vanished below the first part of its peak, and is back once it has grown
    # by the second factor.
    VANISHED, BACK = 1e-5, 100

    def __init__(self, run: Run, names: Sequence[str]) -> None:
        self._run, self._names = run, names
        self._peaks = self._troughs = np.zeros(len(names))

    def restart(self) -> None:
        """Fields that the user has set owe nothing to the past."""
        self._peaks = self._troughs = self._run.amplitudes()[1]

    def check(self) -> Warning | None:
        sizes, patterns = self._run.amplitudes()
        vanished = self._troughs < self.VANISHED * self._peaks
        back = vanished & (patterns > np.maximum(self.BACK * self._troughs, NEGLIGIBLE * sizes))
        if back.any() and (back := back & self._unstable()).any():
            name = self._names[int(back.argmax())]
            return AccuracyWarning(
                f"The pattern of {name!r} had faded almost to nothing, and "
                f"by t = {self._run.observables.t:g} an instability has made it grow again. What "
                "grew may be the errors of the steps, or round-off. Check it with a much smaller "
                "tol or dt, or give it a seed: use Noise, or change the field in a callback."
            )
        self._troughs = np.where(
            patterns > self._peaks, patterns, np.minimum(self._troughs, patterns)
        )
        self._peaks = np.maximum(self._peaks, patterns)
        return None

    def _unstable(self) -> list[bool]:
        """By field, whether a wave grows on the uniform state. If none does, it was driven."""
        problem, uniform = self._run.problem, np.empty_like(self._run.newest)
        for field, mass in zip(problem.fields, self._run.observables.masses, strict=True):
            uniform[field.part] = mass / field.space.volume
        concave = np.nan_to_num(problem.curvature(uniform)[1], posinf=0)
        pairs = zip(problem.symbols, concave, strict=True)
        return [bool((each.force(bound) > each.stiffness).any()) for each, bound in pairs]
