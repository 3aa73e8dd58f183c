"""Where a step is heading, and how it lands there."""

from typing import NamedTuple

# Derived: a step that ends this close to a wanted time, in units of δt, ends there. Sums of
# steps miss by round-off only.
LANDING = 1e-9
# Tuned: a step cut to this fraction replaces the last level, or round-off would pass for slopes.
SLIVER = 1e-3


class Goal(NamedTuple):
    """Where a step is heading."""

    until: float  # an adaptive step that would pass this time ends there
    end: float  # of the whole run
    binding: bool = False  # whether a fixed step must end at `until` too


def landed(t: float, dt: float, until: float) -> float:
    """The end of a step, or `until` if they differ by round-off."""
    return until if abs(t - until) <= LANDING * dt else t


def is_sliver(taken: float, dt: float, last: float) -> bool:
    """Whether a step of dt that was cut to `taken` should join the `last` step."""
    return taken < SLIVER * dt and last < 2 * dt
