"""Makes the preconditioner that a `Setup` describes, and knows its price before it is paid."""

import math
from functools import cached_property

import numpy as np

from ..galerkin.jacobian import Jacobian
from ..galerkin.terms import Point
from ..linear import costs
from ..linear.assembled.direct import Direct, Graphs
from ..linear.assembled.incomplete import Incomplete
from ..linear.assembled.inverse import Method
from ..linear.base import Operator, Sigma
from .constant import Constant, Preconditioner, Setup, waves
from .linearised import Linearised
from .restricted import Restricted, with_stiffness
from .system import System

# Tuned: Σ is this part of the largest F″.
OF_CURVATURE = 0.75
# Tuned: a factor serves while τ is within the first factor of its own, and Σ within the second.
TAU_RANGE, RANGE = 3.0, 1.5


class Preconditioners:
    """Keeps the last Jacobian that it made. The solver keeps the constant matrices."""

    def __init__(self, system: System) -> None:
        self._system, self.jacobians = system, 0
        self._last: Preconditioner | None = None

    def of(self, setup: Setup) -> Preconditioner:
        system = self._system
        if self._last is None or self._last.setup is not setup:
            self._last = None  # its memory goes first
            if setup.point is None:
                self._last = Constant(system, setup)
            else:
                self._last = Linearised(system, self._jacobian, setup, self._methods)
                self.jacobians += 1
            if system.problem.flow.restricted:
                self._last = Restricted(system, self._last)
        elif setup.point is None:  # another step may have used the solver since
            system.solver.prepare(setup.operator)
        return self._last

    def constant(self, point: Point, wanted: Operator, old: Setup | None, look: bool) -> Setup:
        """The constant matrix for the τ and m̄ that are `wanted`: the `old` one if it serves.

        Σ is measured if the matrix is new anyway, or if there is reason to `look`.
        """
        problem, factored = self._system.problem, self._system.solver.nodal
        kept, operator = old is not None and serves(old, wanted), wanted
        if old is not None:
            tau, before = wanted.tau, old.operator.tau
            if kept and factored:
                tau = before
            elif factored:  # steps that have grown will grow on; a grid lets factors be used again
                ahead = tau * (TAU_RANGE if tau > before else RANGE)
                tau = before * 2.0 ** math.floor(math.log2(ahead / before))
            operator = wanted._replace(tau=tau, sigma=old.operator.sigma)
        if look or not kept or (problem.bounds and not factored):  # ρ follows τ
            convex = problem.curvature(point.values)[0]
            if problem.constraints and point.reaction:
                convex += problem.constraints.curvature(point.values, point.reaction.multipliers)
            convex = np.nan_to_num(convex, posinf=0)
            # Fields with the same operators get the same Σ, so that they can share a factor.
            sigma = [OF_CURVATURE * convex[row].max(axis=0) for row in problem.alike]
            fresh = operator._replace(sigma=Sigma(tuple(tuple(s.tolist()) for s in sigma)))
            fresh = with_stiffness(self._system, fresh) if problem.bounds else fresh
            ratios = waves(problem.unit_symbols, operator) / waves(problem.unit_symbols, fresh)
            if old is None or max(ratios.max(), 1 / ratios.min()) > (RANGE if factored else 1):
                operator = fresh
        return old if old and operator == old.operator else Setup(operator)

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
        graphs, choice = Graphs(self._system.problem.matrices()), self._system.solver.choice
        return Direct(graphs, {}, choice), Direct(graphs, {}, choice)


def serves(setup: Setup, wanted: Operator) -> bool:
    """Whether the matrix is near enough to the τ and m̄ that are wanted."""
    tau, bounds = setup.operator.tau, setup.operator.bounds
    return bounds == wanted.bounds and 1 / TAU_RANGE <= wanted.tau / tau <= TAU_RANGE
