"""Where a step is heading, and how it lands there."""

from typing import NamedTuple

from ..linear.base import NEGLIGIBLE
from ..method.observables import SLIGHT


class Goal(NamedTuple):
    """Where a step is heading."""

    until: float  # an adaptive step that would pass this time ends there
    end: float  # of the whole run
    binding: bool = False  # whether a fixed step must end at `until` too


def landed(t: float, dt: float, until: float) -> float:
    """The end of a step, or `until` if they differ by round-off."""
    return until if abs(t - until) <= NEGLIGIBLE * dt else t


def is_sliver(taken: float, dt: float, last: float) -> bool:
    """Whether a step of dt that was cut to `taken` should join the `last` step.

    As a level of its own, it would make round-off pass for slopes.
    """
    return taken < SLIGHT * dt and last < 2 * dt
