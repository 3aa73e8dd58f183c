"""The safeguarded Newton iteration for ξ."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq

from ..parallel import Array
from ..system.system import HALF_DIGITS, ROUND_OFF

type Residual = Callable[[Array], Array]

# These bound the search. Neither moves a root that is found.
REACH = 100.0  # a root farther than this from 1 would not be a step of the flow
ITERATIONS = 30  # Newton's method needs fewer than ten near a simple root


def find_root(residual: Residual, size: int) -> Array | None:
    """A root near ξ = 1, or None. Bisection takes over where Newton's method stalls."""
    xi = np.ones(size)
    for _ in range(1 if size == 1 else ITERATIONS):
        if (root := newton(residual, xi)) is not None:
            return root
        for i in range(size):
            value = bracket(partial(_component, residual, xi, i))
            if value is None:
                return None
            xi[i] = value
    return xi if size == 1 else None


def _component(residual: Residual, xi: Array, i: int, x: float) -> float:
    """Equation i as a function of ξᵢ alone."""
    return float(residual(np.where(np.arange(len(xi)) == i, x, xi))[i])


def newton(residual: Residual, xi: Array, tolerance: float = ROUND_OFF) -> Array | None:
    """Newton's method. A step that does not lower the residual is halved in the next iteration."""
    r, step = residual(xi), None
    for _ in range(ITERATIONS):
        if (size := np.abs(r).max(initial=0)) <= tolerance:
            return xi
        if step is None:
            step = _newton_step(residual, xi, r)
            if np.abs(step).max() <= HALF_DIGITS:  # what it leaves is round-off
                return xi + step
        near = np.abs(xi + step - 1).max() <= REACH
        if near and np.abs(found := residual(xi + step)).max() < size:
            xi, r, step = xi + step, found, None
        else:
            step = step / 2
    return None


def _newton_step(residual: Residual, xi: Array, r: Array) -> Array:
    """With a Jacobian by differences. It is not finite where that is singular."""
    changes = np.array([residual(xi + h) - r for h in HALF_DIGITS * np.eye(len(xi))]).T
    regular = np.isfinite(changes).all() and np.linalg.det(changes) != 0
    return HALF_DIGITS * np.linalg.solve(changes, -r) if regular else np.full_like(r, np.nan)


def bracket(residual: Callable[[float], float]) -> float | None:
    """The root in the first change of sign on either side of 1."""
    ends = dict.fromkeys((-1, 1), (1.0, residual(1.0)))
    for distance in np.geomspace(1 / REACH, REACH, ITERATIONS):
        for side, (x, r) in ends.items():
            new = 1 + side * distance
            ends[side] = new, residual(new)
            if r * ends[side][1] <= 0:
                try:
                    root = brentq(residual, x, new, xtol=1e-30, rtol=1e-15, maxiter=500)
                except (ValueError, RuntimeError):
                    return None
                # A pole changes sign too, but there the residual does not fall.
                pole = not abs(residual(root)) <= HALF_DIGITS * max(abs(r), abs(ends[side][1]))
                return None if pole else root
    return None
