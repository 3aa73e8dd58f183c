"""All that belongs to a run, as plain data that knows no mesh. None of it can be changed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..galerkin.terms import Point, Reaction
from ..galerkin.vectors import combine
from ..parallel import Array
from ..system.constant import Setup
from ..system.system import Level
from .envelope import Envelope
from .formulas import lagrange
from .observables import EnergyScale, Observables


class Drive(NamedTuple):
    """μ and φ_t that a step found, as rows of nodal values. The second is left out if unread."""

    t: float
    rows: Array


@dataclass(frozen=True)
class State:
    """The accepted steps. Whatever has an entry for each level has the newest first."""

    observables: Observables  # of the newest level
    scale: EnergyScale
    envelope: Envelope
    clock: float  # the time of its terms: its own, or an instant beside a switch
    levels: tuple[Level, ...]
    steps: tuple[float, ...]  # from each level to the one before it
    auxiliary: Array  # the scheme's variables at each level, with the work of time until now
    supplied: Array  # the work of the terms until each level, less that until now
    drives: tuple[Drive, ...] = ()  # if anything reads them
    setup: Setup | None = None  # of the last step's matrix
    pull: Array | None = None  # a sweep's correction of the newest level, if a callback steers
    targets: tuple[float, ...] = ()  # of the constraints
    reactions: tuple[Reaction, ...] = ()  # of the last two steps

    @property
    def t(self) -> float:
        return self.observables.t

    @property
    def values(self) -> Array:
        return self.levels[0].values

    @property
    def point(self) -> Point:
        return Point(self.clock, self.values, None, self.reactions[0] if self.reactions else None)

    def reaction_at(self, t: float) -> Reaction | None:
        """On the line through the last two."""
        if len(self.reactions) < 2:
            return self.point.reaction
        times, densities, multipliers = zip(*self.reactions, strict=True)
        weights = lagrange(times, t)
        density = None if densities[0] is None else combine(weights, densities)
        return Reaction(t, density, weights @ multipliers)

    def gaps(self, t: float) -> Array:
        """The times from the levels to t."""
        return np.asarray(t - self.t + np.cumsum([0.0, *self.steps]))

    def drive_at(self, t: float, count: int = 2) -> Array | None:
        """The drive on the polynomial through so many of the last ones."""
        if not (drives := self.drives[:count]):
            return None
        return combine(lagrange([d.t for d in drives], t), [d.rows for d in drives])

    def followed_by(
        self, level: Level, observables: Observables, variables: Array, drive: Drive | None
    ) -> "State":
        """With one more level."""
        return replace(
            self,
            observables=observables,
            clock=observables.t,
            levels=(level, *self.levels),
            steps=(observables.dt, *self.steps),
            auxiliary=np.vstack([variables, self.auxiliary]),
            supplied=np.append(0.0, self.supplied),
            drives=(drive, *self.drives) if drive else (),
            pull=None,
        )

    def kept(self, count: int) -> "State":
        """With only so many of the newest levels."""
        return replace(
            self,
            levels=self.levels[:count],
            steps=self.steps[: count - 1],
            auxiliary=self.auxiliary[:count],
            supplied=self.supplied[:count],
            drives=self.drives[:count],
            reactions=self.reactions[: min(count, 2)],
        )

    def without_previous(self) -> "State":
        """With the last two steps joined into one."""
        return replace(
            self,
            levels=self.levels[:1] + self.levels[2:],
            steps=(sum(self.steps[:2]), *self.steps[2:])[: len(self.steps) - 1],
            auxiliary=np.delete(self.auxiliary, 1, axis=0),
            supplied=np.delete(self.supplied, 1),
            drives=self.drives[:1] + self.drives[2:],
            reactions=self.reactions[:1],
        )

    def mapped(self, transfer: Callable[[Array], Array]) -> "State":
        """The state with every vector of nodal values put through `transfer`, in a fixed order."""

        def rows(table: Array) -> Array:
            return np.array([transfer(row) for row in table])

        def carried(old: Reaction) -> Reaction:
            return old if old.density is None else old._replace(density=transfer(old.density))

        levels = tuple(Level(transfer(level.values)) for level in self.levels)
        drives = tuple(Drive(drive.t, rows(drive.rows)) for drive in self.drives)
        pull, setup = None if self.pull is None else transfer(self.pull), self.setup
        if setup and setup.point:
            t, values, drive, reaction = setup.point
            point = Point(t, transfer(values), None if drive is None else rows(drive))
            setup = setup._replace(point=point._replace(reaction=reaction and carried(reaction)))
        new = replace(self, levels=levels, drives=drives, pull=pull, setup=setup)
        return replace(new, reactions=tuple(map(carried, self.reactions)))
