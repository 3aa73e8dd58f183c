"""What a kind of physics offers to the step, if it moves the fields and is no energy."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import ufl
from dolfinx import fem

from ..parallel import Array


class Reaction(NamedTuple):
    """The forces that keep the bounds and the constraints, at one time."""

    t: float
    density: Array | None  # that of the bounds at the nodes, if there are any
    multipliers: Array  # λ of each constraint


class Point(NamedTuple):
    """Where the terms are taken. Arrays are nodal values of all fields."""

    t: float
    values: Array  # φ
    drive: Array | None  # the rows μ and φ_t, as far as anything reads them
    reaction: Reaction | None = None


class Term(Protocol):
    """A load f in M φ_t = −Ḡμ + f. Methods are collective, and the time must be set before."""

    def supply(self, point: Point, bounds: Sequence[float]) -> Array:
        """f at the nodes, as a new array. `bounds` are the mobilities m̄ that Ḡ holds."""

    def forms(self, chemical: Sequence[fem.Function]) -> Iterator[tuple[int, ufl.Form]]:
        """Each field with a part of its f at m̄ = 0, for the Jacobian. `chemical` stands for μ."""
