"""Watches a fixed step for the ways in which it can go wrong unseen. It sees numbers only."""

from dataclasses import dataclass, replace

import numpy as np

from ..method.distance import Distance
from ..method.observables import ASTRAY, SLIGHT, EnergyScale, Observables
from ..parallel import Array

# Tuned: an error costs a few solves to find, so late in a run only every 16th step is sampled.
LONGEST_STRIDE = 16
# Tuned: a rough start dies away within these steps, and takes most of its error with it.
ROUGH_STEPS = 8
# Tuned on PFHub 1 and the paper's cases, so that a warning means an error of about a tenth: the
# limit on the sum of the errors, over the path and over the amplitude.
OF_PATH, OF_AMPLITUDE = 0.02, 0.05

SHORTER = "Use a smaller dt, or dt=Adaptive()."


@dataclass(frozen=True)
class Tally:
    """What a run at a fixed step has added up. Errors are in units of the fields' amplitude."""

    origin: float
    lowest_energy: float  # less the work, and less `doubt`
    first_masses: Array
    peaks: Array  # how far each field has strayed from the mean that it started with
    steps: int = 0
    dissipated: float = 0.0
    error: float = 0.0
    path: float = 0.0  # the sum of the steps' changes
    warned: bool = False
    power: float = 0.0  # the mean rate of work in the last step
    doubt: float = 0.0  # a bound on the error of the work

    @property
    def stride(self) -> int:
        """The steps that a sample of the next step stands for. Every early step is one."""
        stride = min(LONGEST_STRIDE, 2 ** max(0, self.steps.bit_length() - 2))
        return 0 if self.warned or self.steps % stride else stride

    def sampled(self, found: Distance, masses: Array, volumes: Array) -> "Tally":
        """With the error and the change of a step, as of `stride` such steps."""
        amplitudes = np.hypot(found.amplitude[1], (masses - self.first_masses) / volumes)
        peaks = np.maximum(self.peaks, amplitudes)
        # A field that starts from zero has a large error beside its own size.
        units = np.maximum(peaks, SLIGHT * peaks.max()) if peaks.any() else 1.0
        errors = np.maximum(found.error[0] - found.noise[0], 0)
        rows = np.array([errors, found.change[0], amplitudes, peaks])
        error, change, amplitude, peak = np.linalg.norm(rows / units, axis=1).tolist()
        if self.steps == 0 and error < change:  # the bdf1 start is judged only if it is frozen
            return replace(self, peaks=peaks)
        if self.steps < ROUGH_STEPS and amplitude < peak:
            error /= ROUGH_STEPS
        weight = self.stride / (max(peak, change) or np.inf)
        error, path = self.error + weight * error, self.path + weight * change
        return replace(self, peaks=peaks, error=error, path=path)

    def doubt_in(self, old: Observables, new: Observables, dt: float) -> float:
        """The work of a step is known as well as its rate is steady."""
        if self.steps == 0:  # the rate before the start is not known
            return max(new.net_energy - old.net_energy, 0.0)
        return abs(new.work - old.work - new.dt * self.power) + dt * abs(new.power - old.power)

    def after(self, old: Observables, new: Observables, doubt: float) -> "Tally":
        """After a step, with so much doubt in its work."""
        return replace(
            self,
            steps=self.steps + 1,
            dissipated=self.dissipated + new.dissipation,
            lowest_energy=min(self.lowest_energy, new.net_energy - self.doubt - doubt),
            power=(new.work - old.work) / new.dt,
            doubt=self.doubt + doubt,
        )

    def fault(self, new: Observables, scale: EnergyScale) -> str | None:
        """The first sign that the step is too long, and the cure."""
        if np.abs(new.xi - 1).max(initial=0) > ASTRAY:
            worst = new.xi[np.abs(new.xi - 1).argmax()]
            return (
                f"the scheme's factor ξ on the force has strayed from 1 to {worst:.3g}. "
                f"{SHORTER} G=Exp() keeps ξ nearest to 1."
            )
        # The first steps from a rough start shed energy that D does not count.
        # Nor does e know of the first push of a source on a field at rest.
        floor = SLIGHT * scale.size if self.steps > ROUGH_STEPS else scale.size / 2 + self.doubt
        if (drift := abs(new.carried - new.potential.sum())) > ASTRAY * self.dissipated + floor:
            return (
                f"the scheme's own account of the energy has drifted by {drift:.3g}. {SHORTER} "
                'relax=True and stabilizer="auto" help too.'
            )
        rise = new.net_energy - self.doubt - self.lowest_energy
        if rise > SLIGHT * self.dissipated + scale.noise(new) / SLIGHT:
            beyond = " beyond the work from outside" * bool(new.work)
            return (
                f"the true energy has risen by {rise:.3g}{beyond}. {SHORTER} "
                'stabilizer="auto" helps too.'
            )
        if self.error > OF_PATH * self.path + OF_AMPLITUDE:
            return (
                f"the steps' errors add up to {self.error:.2g} times the fields' amplitude, so "
                f"the solution lags. {SHORTER}"
            )
        return None
