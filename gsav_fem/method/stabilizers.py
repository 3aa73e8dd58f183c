"""The stabiliser Σ: as the user gave it, or as large as the step and the potential require."""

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
# Tuned: the curvature is measured at each of the first steps, and then at every few.
EARLY_STEPS, STRIDE = 20, 5


def is_due(steps: int) -> bool:
    """Whether to measure the curvature after so many steps."""
    return steps < EARLY_STEPS or steps % STRIDE == 0


class Stabilizer:
    """A given Σ = S₁M + S₂L, or else the least that keeps the step linearly stable.

    A wave of mobility g and stiffness ℓ loses stability by flipping its sign at each step. Putting
    φⁿ = (−1)ⁿ into the formula gives the condition  ρ/(δt g) + λℓ + σS ≥ χF″.

    Attributes:
        bound: on F″, by field and by value, gradient or wall.
    """

    def __init__(self, problem: Problem, setting: Any) -> None:
        self._problem, self.automatic = problem, isinstance(setting, str)
        s1, s2 = setting if isinstance(setting, tuple) else (setting, 0.0)
        s1 = s1 if isinstance(s1, float) else 0.0  # a form is part of the problem itself
        self.given = Sigma(tuple((s1 * own, 0.0, 0.0) for own in problem.energetic.tolist()), s2)
        self.bound = np.zeros((len(problem.fields), 3))
        self._sigma = lru_cache(maxsize=32)(self._least)

    def measure(self, values: Array) -> tuple[Array, Array]:
        """Bounds on F″ and on −F″."""
        convex, concave = self._problem.curvature(values)
        return self._common(convex), self._common(concave)

    def _common(self, bounds: Array) -> Array:
        # A singular point, as of |φ|^(3/2) at zero, is left to the step control.
        bounds = np.where(np.isfinite(bounds), bounds, self.bound / MARGIN)
        # Fields with the same operators get the same Σ, so that they can share a factorisation.
        return np.array([bounds[alike].max(axis=0) for alike in self._problem.alike])

    def follow(self, values: Array) -> None:
        """Move the bound if the curvature has passed it, or has fallen far below it."""
        if self.automatic or self._problem.diffusion.gauges:
            curvature = self.measure(values)[0]
            moved = (curvature > self.bound) | (curvature < SLACK * self.bound)
            self.bound = np.where(moved, MARGIN * curvature, self.bound)

    def raise_towards(self, convex: Array, concave: Array) -> None:
        """Raise the bound after an overshoot. That exaggerates F″, so the bound only doubles."""
        limit = np.maximum(2 * self.bound, concave)
        target = np.minimum(MARGIN * convex, np.where(limit > 0, limit, np.inf))
        self.bound = np.maximum(self.bound, target)

    def sigma(self, formula: Formula, dt: float, curvature: Array | None = None) -> Sigma:
        """Σ for the bound on the curvature, or for another curvature."""
        curvature = self.bound if curvature is None else curvature
        least = self._sigma(formula, dt, curvature.tobytes(), self._problem.flipping.tobytes())
        if self.automatic:
            return least
        # A diffusivity that varies gets its part, whatever was given.
        rows = zip(self.given.multiples, least.multiples, self._problem.energetic, strict=True)
        return self.given._replace(multiples=tuple(a if own else b for a, b, own in rows))

    def _least(self, formula: Formula, dt: float, curvature: bytes, flipping: bytes) -> Sigma:
        rho = formula.a + sum(h * (-1) ** j for j, h in enumerate(formula.history))
        lam, sigma = 2 * formula.theta - 1, 2.0**formula.order
        chi = sigma - 1 if formula.theta == 1 else 2.0
        multiples, symbols = [], self._problem.symbols
        bounds = np.frombuffer(curvature).reshape(len(symbols), -1)
        mobilities = np.frombuffer(flipping).reshape(len(symbols), -1)
        for symbol, mobility, c in zip(symbols, mobilities, bounds, strict=True):
            defence = rho / (dt * mobility) + lam * symbol.stiffness
            lacking = max(0.0, 1 - np.min(defence / (chi * symbol.force(c)))) if c.any() else 0
            multiples.append(tuple((lacking * chi / sigma * c).tolist()))
        return Sigma(tuple(multiples))
