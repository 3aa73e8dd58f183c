"""The stabiliser Σ: as the user gave it, or as large as the step and the potential require."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..galerkin.problem import Problem
from ..linear.base import Sigma
from ..parallel import Array
from .formulas import Formula

# Tuned: the bound lies this far above the measured curvature, and moves again only if the
# curvature passes it or falls below SLACK of it. Each move costs a factorisation.
MARGIN, SLACK = 1.15, 0.65


@dataclass(frozen=True)
class Bound:
    """A bound on F″, by field and by value, gradient or wall."""

    curvature: Array


class Given:
    """A constant Σ = S₁M + S₂L. A form is part of the problem itself."""

    automatic = False

    def __init__(self, problem: Problem, setting: Any) -> None:
        s1, s2 = setting if isinstance(setting, tuple) else (setting, 0.0)
        s1 = s1 if isinstance(s1, float) else 0.0
        self._sigma = Sigma(((s1, 0.0, 0.0),) * len(problem.fields), s2)
        self.memory = Bound(np.zeros((len(problem.fields), 3)))

    def sigma(self, formula: Formula, dt: float) -> Sigma:
        return self._sigma

    def follow(self, values: Array) -> None:
        """Take note of the solution's nodal values."""


class Automatic:
    """The least Σ that keeps the step linearly stable at the potential's largest curvature.

    A wave of mobility g and stiffness ℓ loses stability by flipping its sign at each step. Putting
    φⁿ = (−1)ⁿ into the formula gives the condition  ρ/(δt g) + λℓ + σS ≥ χF″.
    """

    automatic = True

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        symbols = problem.symbols
        self.memory = Bound(np.zeros((len(symbols), 3)))
        self._fractions = lru_cache(32)(self._find_fractions)

    def measure(self, values: Array) -> tuple[Array, Array]:
        """Bounds on F″ and on −F″."""
        convex, concave = self._problem.potentials.curvature(values)
        return self._common(convex), self._common(concave)

    def _common(self, bounds: Array) -> Array:
        # A singular point, as of |φ|^(3/2) at zero, is left to the step control.
        bounds = np.where(np.isfinite(bounds), bounds, self.memory.curvature / MARGIN)
        # Fields with the same operators get the same Σ, so that they can share a factorisation.
        return np.array([bounds[alike].max(axis=0) for alike in self._problem.alike])

    def follow(self, values: Array) -> None:
        self.adopt(self.measure(values)[0])

    def adopt(self, curvature: Array) -> None:
        """Move the bound if the curvature has passed it, or has fallen far below it."""
        moved = (curvature > self.memory.curvature) | (curvature < SLACK * self.memory.curvature)
        bound = np.where(moved, MARGIN * curvature, self.memory.curvature)
        self.memory = replace(self.memory, curvature=bound)

    def raise_towards(self, convex: Array, concave: Array) -> None:
        """Raise the bound after an overshoot. That exaggerates F″, so the bound only doubles."""
        limit = np.maximum(2 * self.memory.curvature, concave)
        target = np.minimum(MARGIN * convex, np.where(limit > 0, limit, np.inf))
        self.memory = replace(self.memory, curvature=np.maximum(self.memory.curvature, target))

    def sigma(self, formula: Formula, dt: float, curvature: Array | None = None) -> Sigma:
        """Σ for the bound on the curvature, or for another curvature."""
        curvature = self.memory.curvature if curvature is None else curvature
        _, _, sigma, chi = _flip_coefficients(formula)
        weights = self._fractions_at(formula, dt, curvature)[:, None] * chi / sigma * curvature
        return Sigma(tuple(map(tuple, weights.tolist())))

    def _fractions_at(self, formula: Formula, dt: float, curvature: Array) -> Array:
        return self._fractions(formula, dt, curvature.tobytes(), self._problem.flipping.tobytes())

    def _find_fractions(
        self, formula: Formula, dt: float, curvature: bytes, flipping: bytes
    ) -> Array:
        rho, lam, _, chi = _flip_coefficients(formula)
        fractions, symbols = [], self._problem.symbols
        bounds = np.frombuffer(curvature).reshape(-1, 3)
        mobilities = np.frombuffer(flipping).reshape(len(symbols), -1)
        for symbol, mobility, c in zip(symbols, mobilities, bounds, strict=True):
            defence = rho / (dt * mobility) + lam * symbol.stiffness
            fractions.append(
                max(0.0, 1 - np.min(defence / (chi * symbol.force(c)))) if c.any() else 0
            )
        return np.array(fractions)


def _flip_coefficients(formula: Formula) -> tuple[float, float, float, float]:
    """ρ, λ, σ and χ."""
    rho = formula.a + sum(h * (-1) ** j for j, h in enumerate(formula.history))
    sigma = 2.0**formula.order
    return rho, 2 * formula.theta - 1, sigma, sigma - 1 if formula.theta == 1 else 2.0


type Stabilizer = Given | Automatic
