"""All that belongs to a run under the default step, as plain data that knows no mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..galerkin.terms import Point
from ..parallel import Array
from ..system.constant import Setup
from .scale import EnergyScale
from .values import Observables


@dataclass(frozen=True)
class State:
    """The accepted levels, newest first. Their arrays are never changed."""

    observables: Observables  # of the newest
    scale: EnergyScale
    clock: float  # the time of its terms: its own, or an instant before a switch
    levels: tuple[Array, ...]  # each has the row φ, and the row μ if the sweeps need that
    steps: tuple[float, ...]  # from each level to the one before it
    potentials: Array  # Fᵢ of each level, as of the newest one's time
    supplied: Array  # the work of the terms until each level, less that until now
    mobilities: Array  # of the newest: the rows of the least and the largest values
    rate: Array | None = None  # φ_t of the newest, if anything reads it
    setup: Setup | None = None  # of the preconditioner

    @property
    def t(self) -> float:
        return self.observables.t

    @property
    def values(self) -> Array:
        return np.asarray(self.levels[0][0])

    def gaps(self, t: float) -> Array:
        """The times from the levels to t."""
        return np.asarray(t - self.t + np.cumsum([0.0, *self.steps]))

    def kept(self, count: int) -> "State":
        """With only so many of the newest levels."""
        return replace(
            self,
            levels=self.levels[:count],
            steps=self.steps[: count - 1],
            potentials=self.potentials[:count],
            supplied=self.supplied[:count],
        )

    def without_previous(self) -> "State":
        """With the last two steps joined into one."""
        return replace(
            self,
            levels=(self.levels[0], *self.levels[2:]),
            steps=(self.steps[0] + self.steps[1], *self.steps[2:]),
            potentials=np.delete(self.potentials, 1, axis=0),
            supplied=np.delete(self.supplied, 1),
        )

    def mapped(self, transfer: Callable[[Array], Array]) -> "State":
        """The state with every vector of nodal values put through `transfer`, in a fixed order."""

        def rows(table: Array) -> Array:
            return np.array([transfer(row) for row in table])

        levels, setup = tuple(map(rows, self.levels)), self.setup
        rate = None if self.rate is None else transfer(self.rate)
        if setup and setup.point:
            t, values, drive = setup.point
            point = Point(t, transfer(values), None if drive is None else rows(drive))
            setup = replace(setup, point=point)
        return replace(self, levels=levels, rate=rate, setup=setup)
