"""The problem's own unit of energy, and the round-off in its energies."""

from dataclasses import dataclass, replace

import numpy as np

from ..galerkin.problem import Problem
from ..parallel import Array
from .values import Observables, Scale

# Tuned: the automatic C in units of the scale. ξ − 1 is then about 3% of the drift of e.
HEADROOM = 30
# Tuned: the scale moves only by this factor or more, so that most runs keep one C.
HYSTERESIS = 4
# Tuned: the drift of Σe from the potentials, over the scale, up to which a solution is sound.
SOUND_DRIFT = 0.1
# Tuned: a residual of the Lagrange equation, over the scale, that counts as zero.
NEGLIGIBLE = 1e-9
# Derived: about 20 ε, the error of a sum over nodes whose errors partly cancel.
SUM_ROUND_OFF = 4e-15
# Tuned: a scale is at least this part of ½F″φ², which keeps it 1e7 times above round-off.
LEAST_SCALE = 1e-7
# Derived: the scale of a problem that has shown none yet. Its square is still a number.
NO_SCALE = 1e-100


@dataclass(frozen=True)
class EnergyScale:
    """An energy typical of the run. It follows a sound solution, and never one that blows up."""

    size: float
    first_energy: float  # less the work done until then
    roughness: Array  # for each field, how strongly the energy magnifies its round-off
    precision: float  # the solver's, relative to `size`
    headroom: float = HEADROOM

    @classmethod
    def of(
        cls, problem: Problem, values: Array, state: Observables, precision: float
    ) -> "EnergyScale":
        """The scale of a run that starts here."""
        curvature = np.maximum(*problem.potentials.curvature(values))[:, 0]
        # Round-off in φᵀLφ grows with L's largest eigenvalue, but averages out over the nodes.
        roughness = np.where(np.isfinite(curvature), curvature, 0) + [
            symbol.at_mesh_scale() / np.sqrt(field.space.global_size)
            for symbol, field in zip(problem.symbols, problem.fields, strict=True)
        ]
        unknown = cls(NO_SCALE, state.net_energy, roughness, precision)
        nodes = [field.space.global_size for field in problem.fields]
        return replace(
            unknown, size=max(unknown.size_of(state), float(problem.thermal.kT @ nodes) / 2)
        )

    def size_of(self, state: Observables) -> float:
        """An energy typical of the state, and well above its round-off."""
        size = abs(state.quadratic) + float(np.abs(state.potential).sum())
        return max(size, LEAST_SCALE * float(self.roughness @ state.squares), NO_SCALE)

    def noise(self, state: Observables) -> float:
        """A generous guess at the round-off in the state's energy."""
        return self.precision * self.size + SUM_ROUND_OFF * float(self.roughness @ state.squares)

    def at(self, state: Observables) -> Scale:
        """What the method needs for a step from this state."""
        return Scale(self.headroom * self.size, self.noise(state), NEGLIGIBLE * self.size)

    def following(self, state: Observables, carried: float, sound: bool = False) -> "EnergyScale":
        """The scale after the run has reached this state, with that Σe, or is known to be sound."""
        size = self.size_of(state)
        tracked = abs(carried - float(state.potential.sum())) <= SOUND_DRIFT * size
        sound = sound or tracked or state.net_energy <= self.first_energy or self.size == NO_SCALE
        return (
            replace(self, size=size) if sound and HYSTERESIS * self.size < size < np.inf else self
        )

    def spanning(self, constant: float) -> "EnergyScale":
        """The scale with an automatic C of at least this."""
        return (
            self
            if constant <= self.headroom * self.size
            else replace(self, headroom=constant / self.size)
        )

    def settled(self) -> "EnergyScale":
        return self if self.headroom == HEADROOM else replace(self, headroom=HEADROOM)

    def shifted(self, state: Observables, change: float = 0.0) -> "EnergyScale":
        """The scale after the energy was changed from outside: to this state's, or by so much."""
        size = max(self.size_of(state), abs(change)) / HYSTERESIS
        return replace(self, size=size) if self.size < size < np.inf else self
