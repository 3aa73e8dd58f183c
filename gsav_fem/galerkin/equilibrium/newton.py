"""Newton's method, for an energy that is more than quadratic in the Equilibrium fields."""

import math

import numpy as np

from ...errors import StepError
from ...parallel import Array, anywhere
from .energy import About, Energy
from .linear import Stiffness
from .unknowns import Unknowns

# Tuned: Newton's steps, of which an exponential takes one for each unit of its argument; and the
# trials of one search along a line.
MOST_STEPS, MOST_TRIALS = 200, 40
# Derived: the error of u over its size. A large strain dwarfs the forces near rest, and the step
# control would follow any more than round-off.
TOLERANCE = 1e-15
FLATTER = 0.5  # tuned: a search ends where the slope has fallen to this part


class Newton:
    """It goes downhill, or uphill in a field whose energy is a maximum. Methods are collective."""

    def __init__(self, energy: Energy, unknowns: Unknowns, stiffness: Stiffness) -> None:
        self._energy, self._unknowns, self._stiffness = energy, unknowns, stiffness

    def solve(self, about: About, residual: Array) -> Array:
        """u, from a guess with this finite residual. The guess may have other wall values."""
        energy, unknowns, stiffness = self._energy, self._unknowns, self._stiffness
        for _ in range(MOST_STEPS):
            x, u = about
            gap = np.where(unknowns.free, 0, unknowns.lift - u)
            lifting = anywhere(unknowns.comm, gap.any())
            load = stiffness.motions.balanced(
                residual + (energy.stiffness(about, gap) if lifting else 0)
            )
            size = stiffness.norm(u + gap, energy.stiffness(about, u + gap))
            move, solved = stiffness.descend(about, load, TOLERANCE, size)
            step = stiffness.motions.removed(gap - move)
            if solved and self._is_last(about, step, max(size, stiffness.norm(move, load))):
                return np.where(unknowns.free, u + step, unknowns.lift)
            u, residual = (
                self._lifted(about, step) if lifting else self._searched(about, step, load)
            )
            about = About(x, u)
        raise self._failure()

    def _is_last(self, about: About, step: Array, size: float) -> bool:
        """Whether K changes so little along the step that no further one is needed."""
        energy, stiffness = self._energy, self._stiffness
        change = energy.stiffness(About(about.x, about.u + step), step) - energy.stiffness(
            about, step
        )
        change = stiffness.motions.balanced(change)
        if not math.isfinite(self._unknowns.dot(change, change)):
            return False
        return stiffness.norm(stiffness.invert(change), change) <= TOLERANCE**2 * size

    def _lifted(self, about: About, step: Array) -> tuple[Array, Array]:
        """As far towards the new wall values as the energy stays finite."""
        unknowns = self._unknowns
        for halvings in range(MOST_TRIALS):
            u = about.u + step / 2**halvings
            u = u if halvings else np.where(unknowns.free, u, unknowns.lift)
            residual = self._energy.residual(about.x, u)
            if math.isfinite(unknowns.dot(residual, residual)):
                return u, residual
        raise self._failure()

    def _searched(self, about: About, step: Array, load: Array) -> tuple[Array, Array]:
        """Slopes steer the search, since they keep their digits where the energy does not."""
        stiffness = self._stiffness
        if (first := stiffness.work(step, load)) > 0:  # it leads to a saddle
            step, first = -step, -first
        low, high, length, best = 0.0, math.inf, 1.0, None
        for _ in range(MOST_TRIALS):
            u = about.u + length * step
            residual = self._energy.residual(about.x, u)
            slope = stiffness.work(step, residual)
            if abs(slope) <= -FLATTER * first:
                return u, residual
            if -math.inf < slope < 0:
                low, best = length, (u, residual)
            else:
                high = length
            length = min(2 * length, (low + high) / 2)
        if best is None or high == math.inf:
            raise self._failure()
        return best

    def _failure(self) -> StepError:
        return StepError(
            f"Newton's method finds no equilibrium of {self._unknowns.names}. The load may be more "
            "than the body can bear, or the energy may have no lower bound. Raise the load over "
            "time, or give the Function a first guess."
        )
