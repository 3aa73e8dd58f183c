"""The constant matrix A as a preconditioner. One correction by it is one G-SAV step at ξ = 1."""

from typing import NamedTuple, Protocol

import numpy as np

from ..galerkin.symbol import FINEST_WAVE, Symbol
from ..galerkin.terms import Point
from ..linear.base import Operator
from ..parallel import Array
from .system import Residual, System


class Setup(NamedTuple):
    """The plain data from which a preconditioner is made."""

    operator: Operator
    point: Point | None = None  # where the Jacobian is taken; None for the constant matrix

    def held(self, system: System) -> list[float]:
        """The m̄ in the residual's Ḡ. A Jacobian has G itself, so a conserved field needs none."""
        pairs = zip(system.problem.fields, self.operator.bounds, strict=True)
        return [0.0 if self.point and field.conserved else bound for field, bound in pairs]


class Preconditioner(Protocol):
    """An approximate inverse of the residual's derivative. Methods are collective."""

    setup: Setup

    def correct(self, residual: Residual, rough: bool = False) -> Array:
        """What one sweep adds to the iterate. A `rough` one need only have a digit."""

    def respond(self, residual: Residual) -> Array:
        """The subproblems u₂ᵢ, roughly: for each potential's load, an iterate with no μ."""


class Constant:
    def __init__(self, system: System, setup: Setup) -> None:
        self._system, self.setup = system, setup
        system.solver.prepare(setup.operator)

    def correct(self, residual: Residual, rough: bool = False) -> Array:
        system, solver, y = self._system, self._system.solver, residual.inside
        rate = y[system.encoded] / -residual.frame.tau
        if residual.supply is not None:
            rate += system.rates(residual.supply, system.supplied)
        solution, correction = np.empty((1, solver.width)), np.zeros(system.size)
        (solver.sweep if rough else solver.solve)(residual.force[None], rate, solution)
        change = correction[system.encoded] = solution[0, : solver.size]
        if not solver.nodal:
            solver.decode(change, correction[system.nodal])
        if system.chemical:

            def force() -> Array:
                return residual.force + system.stiffness(self.setup.operator, change)

            solver.chemical(solution[0], rate, force, correction[system.mu], system.chemical)
            correction[system.mu] -= y[system.mu]
        return correction

    def respond(self, residual: Residual) -> Array:
        system, solver, count = self._system, self._system.solver, len(residual.loads)
        loads = [residual.load] if count == 1 else [*map(system.encode_load, residual.loads)]
        solutions, rows = np.empty((count, solver.width)), np.zeros((count, system.size))
        solver.solve(np.array(loads), None, solutions, rough=True)
        rows[:, system.encoded] = solutions[:, : solver.size]
        for row in () if solver.nodal else rows:
            solver.decode(row[system.encoded], row[system.nodal])
        return rows


def waves(symbols: list[Symbol], operator: Operator) -> Array:
    """τ times the rate of each field's waves under A, plus one. `symbols` have m̄ = 1."""
    tau, theta, sigma, bounds = operator
    rows, weight = zip(symbols, sigma.multiples, bounds, strict=True), theta + sigma.quadratic
    rates = [m * s.mobility * (weight * s.stiffness + s.force(np.array(c))) for s, c, m in rows]
    return 1 + tau * np.array(rates)


def slack(symbols: list[Symbol], operator: Operator, tau: float, lowest: Array) -> Array:
    """For each field, the most by which a correction may understate the error of an iterate.

    A wave may have no help from F″, and may lie where the mobility has its `lowest` value. An
    interface moves with no stiffness at all, at the pace of the longest wave.
    """
    own = [1 + tau * m * s.mobility * s.stiffness for s, m in zip(symbols, lowest, strict=True)]
    resisted = waves(symbols, operator) * (tau / operator.tau)
    ratios = resisted / np.array(own)
    ratios[:, 0] = resisted[:, 0]
    # Only a mobility below its bound makes the few smallest cells count.
    held = np.array([s.k <= s.k[-1] / FINEST_WAVE for s in symbols])
    held |= (lowest < operator.bounds)[:, None]
    return np.asarray(ratios.max(axis=1, where=held, initial=1))


def spans(system: System, operator: Operator) -> tuple[Array, Array]:
    """For each field, the least and the largest force per change that A has for a wave."""
    symbols, found = system.problem.unit_symbols, []
    for symbol, bound, row in zip(symbols, operator.bounds, waves(symbols, operator), strict=True):
        stiffness = row / (operator.tau * bound * symbol.mobility)
        stiffness = stiffness[symbol.k <= symbol.k[-1] / FINEST_WAVE]
        found.append([stiffness.min(), stiffness.max()])
    low, high = np.array(found).T
    for group in system.problem.bounds.simplices:  # whose projection needs one ρ for all
        low[group], high[group] = low[group].min(), high[group].max()
    return low, high
