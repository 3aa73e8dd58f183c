"""Tells the user when the step has collapsed so far that the end is out of reach."""

import math

from ..errors import StepError

# Tuned: the pace is judged over so many steps. It has collapsed if they take no longer than the
# ones before, and each changes the fields by less than this part of tol.
WINDOW, IDLE = 200, 0.1
# Tuned: so many such windows in a row, or so many fresh starts, are no accident.
IN_A_ROW = 20
# Tuned: the steps to go that draw a warning if the user could spare them, that draw one in any
# case, and that end the run.
MANY, FAR, HOPELESS = 1e4, 1e6, 1e8

NOISE = "If that is noise, give the dynamics noise=Noise(kT) instead, or use a fixed dt."
RESTARTING = (
    f"The fields are changed after every step, and each change starts the run afresh. {NOISE} "
    "Anything else belongs in a source."
)
STEERED = f"A Function or Constant in the flow is changed after every step. {NOISE}"
ROUGH = (
    "The likely cause is a force that is not smooth: a kink in the potential, or a division by "
    "∇φ where that is zero. Write the kink as a number times abs(), or as a squared penalty, and "
    "keep the divisor away from zero. For a kink or a stiff potential, leave `scheme` out. "
    "With kks, use lumped=True."
)


class Collapse:
    """Warns once."""

    def __init__(self, tol: float) -> None:
        self._tol, self._warned = tol, False
        self._restarts = self._steps = self._windows = 0
        self._time = self._change = self._before = 0.0

    def check(
        self, t: float, dt: float, end: float, change: float, *, fresh: bool, steered: bool
    ) -> str | None:
        """The warning that is due after a step with this relative change, which may be `fresh`."""
        self._restarts = self._restarts + 1 if fresh else 0
        if self._restarts > IN_A_ROW:
            return self._report(t, dt, end, MANY, RESTARTING)
        self._steps, self._time = self._steps + 1, self._time + dt
        self._change += change
        if self._steps < WINDOW:
            return None
        idle = self._change < IDLE * self._tol * WINDOW and self._time < 2 * self._before
        self._windows, self._before = self._windows + 1 if idle else 0, self._time
        self._steps, self._time, self._change = 0, 0.0, 0.0
        if not idle:
            return None
        return self._report(t, self._before / WINDOW, end, FAR, STEERED if steered else ROUGH)

    def _report(self, t: float, dt: float, end: float, far: float, cause: str) -> str | None:
        left, text = (end - t) / dt, f"At t = {t:g} the step has collapsed to {dt:.2g}"
        if end < math.inf:
            text += f", so t = {end:g} is {left:.0e} steps away"
            if self._windows >= IN_A_ROW and left > HOPELESS:
                raise StepError(f"{text}. {cause}")
        if self._warned or left <= far:
            return None
        self._warned = True
        return f"{text}. {cause}"
