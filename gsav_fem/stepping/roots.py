"""The safeguarded Newton iteration for ξ."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq

from ..parallel import Array

type Residual = Callable[[Array], Array]

REACH = 100.0  # a root farther than this from 1 would not be a step of the flow


def find_root(residual: Residual, size: int) -> Array | None:
    """A root near ξ = 1, or None. Bisection takes over where Newton's method stalls."""
    xi = np.ones(size)
    for _ in range(1 if size == 1 else 30):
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


def newton(residual: Residual, xi: Array, tolerance: float = 1e-14) -> Array | None:
    """Newton's method, with each step halved until the residual falls."""
    r = residual(xi)
    for _ in range(30):
        size = np.abs(r).max(initial=0)
        if size <= tolerance:
            return xi
        jacobian = np.array([residual(xi + h) - r for h in 1e-7 * np.eye(len(xi))]).T / 1e-7
        if not np.isfinite(jacobian).all() or np.linalg.det(jacobian) == 0:
            return None
        step = np.linalg.solve(jacobian, -r)
        if np.abs(step).max() <= 1e-11:  # the rest is round-off in the residual
            return xi + step
        for fraction in 0.5 ** np.arange(10):
            new = xi + fraction * step
            if np.abs(new - 1).max() <= REACH and np.abs(r := residual(new)).max() < size:
                break
        else:
            return None
        xi = new
    return None


def bracket(residual: Callable[[float], float]) -> float | None:
    """The root in the first change of sign on either side of 1."""
    start = residual(1.0)
    ends = {side: (1.0, start) for side in (-1, 1)}
    for distance in [*2.0 ** np.arange(-8, 7), REACH]:
        for side, (x, r) in ends.items():
            new = 1 + side * distance
            ends[side] = new, residual(new)
            if r * ends[side][1] <= 0:
                try:
                    root = brentq(residual, x, new, xtol=1e-30, rtol=1e-15, maxiter=500)
                except (ValueError, RuntimeError):
                    return None
                # A pole changes sign too.
                pole = not abs(residual(root)) <= 1e-6 * max(abs(r), abs(ends[side][1]))
                return None if pole else root
    return None
