"""Makes the preconditioner that a `Setup` describes, and knows its price before it is paid."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..galerkin.jacobian import Jacobian
from ..galerkin.mobilities import LEAST, MARGIN
from ..galerkin.terms import Point
from ..linear import costs
from ..linear.assembled.direct import Direct, Graphs
from ..linear.assembled.incomplete import Incomplete
from ..linear.assembled.inverse import Method
from ..parallel import Array
from .constant import Constant, Preconditioner, Setup, waves
from .linearised import Linearised
from .system import System

# Tuned: Σ is this part of the largest F″.
OF_CURVATURE = 0.75
# Tuned: a factor serves while τ is within the first factor of its own, and Σ and m̄ the second.
TAU_RANGE, RANGE = 3.0, 1.5


class Preconditioners:
    """Keeps the last one that it made."""

    def __init__(self, system: System) -> None:
        self._system, self.jacobians = system, 0
        self._last: Preconditioner | None = None

    def of(self, setup: Setup) -> Preconditioner:
        if self._last is None or self._last.setup is not setup:
            self._last = None
            if setup.point is None:
                self._last = Constant(self._system, setup)
            else:
                self._last = Linearised(self._system, self._jacobian, setup, self._methods)
                self.jacobians += 1
        return self._last

    def constant(
        self, values: Array, tau: float, highest: Array, old: Setup | None = None, look: bool = True
    ) -> Setup:
        """The constant matrix for a step: the `old` one if it serves. `highest` are the largest
        mobilities. Σ is measured if the matrix is new anyway, or if there is reason to `look`.
        """
        problem, factored = self._system.problem, self._system.solver.nodal
        serves = old is not None and self.serves(old, tau, highest)
        setup = Setup(tau, np.zeros((len(highest), 3)), self._bounds(highest))
        if old is not None:
            bounds = old.bounds if _holds(old.bounds, highest) else setup.bounds
            if serves and factored:
                tau = old.tau
            elif factored:  # steps that have grown will grow on; a grid lets factors be used again
                ahead = tau * (TAU_RANGE if tau > old.tau else RANGE)
                tau = old.tau * 2.0 ** math.floor(math.log2(ahead / old.tau))
            setup = old if serves and tau == old.tau else Setup(tau, old.sigma, bounds)
        if look or not serves:
            convex = np.nan_to_num(problem.potentials.curvature(values)[0], posinf=0)
            # Fields with the same operators get the same Σ, so that they can share a factor.
            sigma = OF_CURVATURE * np.array([convex[row].max(axis=0) for row in problem.alike])
            fresh = replace(setup, sigma=sigma)
            kept, wanted = (waves(problem.unit_symbols, s, setup.tau) for s in (setup, fresh))
            if old is None or not _near(kept, wanted, RANGE if factored else 1):
                return fresh
        return setup

    def linearised(self, point: Point, tau: float, highest: Array) -> Setup:
        return Setup(tau, np.zeros((len(highest), 3)), self._bounds(highest), point)

    def serves(self, setup: Setup, tau: float, highest: Array) -> bool:
        return _holds(setup.bounds, highest) and 1 / TAU_RANGE <= tau / setup.tau <= TAU_RANGE

    def _bounds(self, highest: Array) -> Array:
        split = [field.split for field in self._system.problem.fields]
        return np.where(split, MARGIN * np.maximum(highest, LEAST), 1.0)

    @cached_property
    def price(self) -> costs.Price:
        """Of a Jacobian. Nothing is compiled or assembled for that."""
        problem, name = self._system.problem, self._system.solver.name
        size = max(costs.Size.of(field.space) for field in problem.fields)
        own = [1 + f.conserved + len(f.squared) + bool(f.inverse) for f in problem.fields]
        more = sum(not problem.fields[i].conserved for i in self._system.chemical)
        more += len(problem.stationary.unknowns.functions) if problem.stationary else 0
        sweep = costs.sweep(size, name, own, equilibrium=problem.stationary is not None)
        return costs.jacobian(size, name, sum(own) + more, sweep, not problem.sources.reactive)

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._system.problem)

    @cached_property
    def _methods(self) -> tuple[Method, Method]:
        if self.price.iterative:
            return Incomplete(), Incomplete()
        graphs = Graphs(self._system.problem.matrices())
        return Direct(graphs, {}), Direct(graphs, {})


def _holds(bounds: Array, highest: Array) -> bool:
    highest = np.maximum(highest, LEAST)
    return bool(((highest <= MARGIN * bounds) & (bounds <= MARGIN * RANGE * highest)).all())


def _near(first: Array, second: Array, factor: float) -> bool:
    return bool(((first <= factor * second) & (second <= factor * first)).all())
