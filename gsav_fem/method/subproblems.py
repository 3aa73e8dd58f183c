"""The values that pass between the parts of the paper's step."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..galerkin.terms import Point
from ..galerkin.vectors import combine
from ..linear.base import Operator, Sigma
from ..parallel import Array, Mask
from ..system.system import System
from .formulas import Formula, Weights
from .schemes import Balance
from .state import State


class Plan(NamedTuple):
    """One step to try.

    With `xi_limit`, an automatic C is made large enough to keep ξ that near to 1. That is for
    steps whose error is controlled: ξ then has no blow-up to prevent, and would only err.
    """

    formula: Formula
    t: float
    dt: float
    sigma: Sigma
    afresh: bool = False  # whether to read the newest level alone
    xi_limit: float | None = None
    kick: Array | None = None  # the nodal load of the noise

    @property
    def t_theta(self) -> float:
        """tⁿ + θδt, the time at which the equation is taken."""
        return self.t - (1 - self.formula.theta) * self.dt


class Push(NamedTuple):
    """What moves the fields beside Ḡμ. A part that the flow does not have is zero."""

    sources: Array | float  # the nodal load of the sources and the fluxes
    remainder: Array | float  # and (Ḡ − G(φ*)) μ*
    rate: Array | None  # both and the noise, as the rate of change s


class Subproblems(NamedTuple):
    """A step whose subproblems are solved. Vectors but φ* are in the solver's coordinates."""

    plan: Plan
    weights: Weights
    before: State  # with the heat in its variables
    operator: Operator
    heat: Array | float  # the work of time on each potential
    base: Array  # h(φ)/a
    star: Array  # the nodal values of φ*
    loads: Array  # bᵢ(φ*)
    known: Array  # the force in the first subproblem
    push: Push
    solutions: Array  # u₁ + Σᵢ ξ⁰ᵢ u₂ᵢ; and each u₂ᵢ, unless ξ⁰ is ξ already
    balance: Balance

    def solution(self, xi: Array) -> Array:
        """u₁ + Σᵢ ξᵢ u₂ᵢ."""
        weights = np.append(1.0, xi - self.balance.guess)
        return np.asarray(weights[: len(self.solutions)] @ self.solutions)

    def force(self, system: System, xi: Array, solution: Array) -> Array:
        """Mμ, as the step took it."""
        force = system.stiffness(self.operator, solution[: len(self.base)])
        weights = np.append([1.0, 1.0], xi - self.balance.guess)
        return combine(weights, [force, self.known, *self.loads])

    def drive(self, system: System, xi: Array, solution: Array, wanted: Mask) -> Array:
        """The `wanted` entries of the solution's own μ and φ_t."""
        drive, solver = system.problem.new_drive(), system.solver
        chemical, rates = (np.flatnonzero(row).tolist() for row in wanted)
        if chemical:
            force = cache(lambda: self.force(system, xi, solution))
            solver.chemical(solution, self.push.rate, force, drive[0], chemical)
        if rates:
            solver.decode(solution[: solver.size] / self.operator.tau, drive[1], rates)
        return drive


def push(
    system: System, plan: Plan, operator: Operator, values: Array, drive: Array | None
) -> Push:
    """The terms at these nodal values and this drive, and the noise."""
    problem, point = system.problem, Point(plan.t_theta, values, drive)
    if not system.supplied:
        return Push(0.0, 0.0, None)
    problem.set_time(point.t)
    terms = problem.sources, problem.mobilities
    sources, remainder = (term.supply(point, operator.bounds) if term else 0.0 for term in terms)
    load = np.asarray(sources + remainder + (0.0 if plan.kick is None else plan.kick))
    return Push(sources, remainder, system.rates(load, system.supplied))
