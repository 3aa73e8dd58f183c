"""The numbers of a time level, and the problem's own unit of energy."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import StepError
from ..galerkin.mobilities import LEAST
from ..galerkin.problem import Problem
from ..parallel import Array
from ..system.system import ROUND_OFF

# Tuned: the automatic C in units of the scale. ξ − 1 is then about 3% of the drift of e.
HEADROOM = 30
# Tuned: the scale moves only by this factor or more, so that most runs keep one C.
HYSTERESIS = 4
# Tuned: a scale is at least this part of ½F″φ², which keeps it 1e7 times above round-off.
LEAST_SCALE = 1e-7
# Tuned: ξ or Σe has gone astray if it is off by this part of its size.
ASTRAY = 0.1
# Tuned: a field, a step, a drift or a rise below this part of the whole is of no account.
SLIGHT = 1e-3


@dataclass(frozen=True)
class Observables:
    """The numbers of one time level."""

    t: float
    dt: float
    xi: Array
    dissipation: float
    quadratic: float  # ½|φ|²_L
    potential: Array  # F(φ)
    masses: Array
    squares: Array  # |φ|²_M of each field
    carried: float = 0.0  # Σe, which stands for the potentials
    modified_energy: float = 0.0
    remainder: float = 0.0  # the part of `carried` that the split of a mobility has left
    work: float = 0.0  # done from outside since the start
    power: float = 0.0  # of the sources, the noise and the boundary values, in the last step

    @property
    def energy(self) -> float:
        return self.quadratic + float(self.potential.sum())

    @property
    def net_energy(self) -> float:
        """The energy less the work, which may not rise."""
        return self.energy - self.work

    def exact(self) -> "Observables":
        """With each auxiliary energy set to its potential."""
        return replace(self, carried=float(self.potential.sum()), modified_energy=self.energy)


@dataclass(frozen=True)
class EnergyScale:
    """An energy typical of the run. It follows a sound solution, and never one that blows up."""

    size: float
    first_energy: float  # less the work done until then
    roughness: Array  # for each field, how strongly the energy magnifies its round-off
    precision: float  # the solver's, relative to `size`

    @classmethod
    def of(
        cls, problem: Problem, values: Array, start: Observables, precision: float
    ) -> "EnergyScale":
        """The scale of a run that starts here."""
        curvature = np.maximum(*problem.curvature(values))[:, 0]
        nodes = [field.space.global_size for field in problem.fields]
        # Round-off in φᵀLφ grows with L's largest eigenvalue, but averages out over the nodes.
        linear = [symbol.at_mesh_scale() for symbol in problem.symbols] / np.sqrt(nodes)
        roughness = np.where(np.isfinite(curvature), curvature, 0) + linear * problem.energetic
        thermal = cls(float(problem.thermal.kT @ nodes) / 2, start.net_energy, roughness, precision)
        return replace(thermal, size=max(thermal.size, thermal.size_of(start)))

    @property
    def constant(self) -> float:
        """C of `Exp()`, and the shift of `ClassicSAV()`."""
        return HEADROOM * self.size

    def size_of(self, level: Observables) -> float:
        """An energy typical of the level, and well above its round-off."""
        size = abs(level.quadratic) + float(np.abs(level.potential).sum())
        return max(size, LEAST_SCALE * float(self.roughness @ level.squares), LEAST)

    def noise(self, level: Observables) -> float:
        """A generous guess at the round-off in the level's energy. Its nodes' errors cancel."""
        return self.precision * self.size + ROUND_OFF / 4 * float(self.roughness @ level.squares)

    def following(self, level: Observables, sound: bool) -> "EnergyScale":
        """The scale after the run has reached this level, which may be known to be `sound`."""
        size = self.size_of(level)
        tracked = abs(level.carried - float(level.potential.sum())) <= ASTRAY * size
        sound = sound or tracked or level.net_energy <= self.first_energy or self.size == LEAST
        grown = HYSTERESIS * self.size < size < np.inf
        return replace(self, size=size) if sound and grown else self

    def shifted(self, level: Observables, change: float = 0.0) -> "EnergyScale":
        """The scale after the energy was changed from outside: to this level's, or by so much."""
        size = max(self.size_of(level) / HYSTERESIS, abs(change))
        return replace(self, size=size) if self.size < size < np.inf else self


def require_finite(values: Array | list[float]) -> None:
    if not np.isfinite(values).all():
        raise StepError(
            "The step gave NaN or infinity: the solution blew up, or left the domain of the "
            "potential, the mobility or the source. Use a smaller dt or dt=Adaptive(), "
            'stabilizer="auto", and gsav_fem.xlogx for logarithms.'
        )
