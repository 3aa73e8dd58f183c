"""Time formulas as rows of coefficients, and their weights on past levels at any spacing."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..parallel import Array
from ..system.system import ROUND_OFF


class Formula(NamedTuple):
    """(aφ − h(φ)) / δt stands for φ_t at tⁿ + θδt."""

    name: str
    order: int
    a: float
    theta: float
    history: tuple[float, ...]  # h, on φⁿ, φⁿ⁻¹, … at a constant step
    # Ẽ = ½Σ|row·(φⁿ, φⁿ⁻¹)|²_L + `carried`·(eⁿ, eⁿ⁻¹) + ½ inertia |φⁿ − φⁿ⁻¹|²_Σ
    squares: tuple[tuple[float, float], ...] = ((1, 0),)
    carried: tuple[float, float] = (1, 0)
    inertia: float = 0


BDF1 = Formula("bdf1", 1, 1, 1, (1,))
BDF2 = Formula(
    "bdf2", 2, 3 / 2, 1, (2, -1 / 2), ((0.5**0.5, 0), (2**0.5, -(0.5**0.5))), (1.5, -0.5), 1
)
BDF3 = Formula("bdf3", 3, 11 / 6, 1, (3, -3 / 2, 1 / 3))
CN = Formula("cn", 2, 1, 1 / 2, (1,), inertia=1)
FORMULAS = {formula.name: formula for formula in (BDF1, BDF2, BDF3, CN)}


def starting(formula: Formula, order: int) -> Formula:
    """The formula, or one of this lower order while it lacks levels."""
    return formula if order >= formula.order else (BDF1, BDF2)[order - 1]


class Weights(NamedTuple):
    """Weights on the levels: first a prediction of the new one, then φⁿ, φⁿ⁻¹, …"""

    base: Array  # h(φ) / a
    star: Array  # φ*, at which the potential is taken
    hat: Array  # φ̂, towards which the stabiliser pulls
    middle: Array  # φ halfway through the step
    old: Array  # φⁿ


def lagrange(times: Sequence[float], t: float) -> Array:
    """The weights that interpolate values at `times` to t."""
    others = [[s for j, s in enumerate(times) if j != i] for i in range(len(times))]
    pairs = zip(times, others, strict=True)
    return np.array([math.prod((t - s) / (r - s) for s in rest) for r, rest in pairs], float)


def backward(gaps: Array) -> tuple[float, Array]:
    """τ and the weights of the base in (φ − base)/τ = φ_t: BDF on levels that lie so far back."""
    tau = float(1 / np.sum(1 / gaps))
    return tau, tau * lagrange((-gaps).tolist(), 0.0) / gaps


def padded(weights: Array, size: int, start: int = 0) -> Array:
    """Weights from level `start` on, rounded so that they sum to one exactly and keep the mass."""
    result = np.zeros(size)
    result[start : start + len(weights)] = np.round(weights / ROUND_OFF) * ROUND_OFF
    result[start] += 1 - result.sum()
    return result


@lru_cache(maxsize=64)
def weights(formula: Formula, times: tuple[float, ...], corrector: bool = False) -> Weights:
    """The weights for past levels at `times`, in units of the step, with tⁿ at 0.

    Unevenly spaced levels are interpolated onto the step, so that a, and with it A, stays fixed.
    A `corrector` takes φ* and φ̂ from the prediction, and extrapolates nothing.
    """
    size, smooth = 1 + len(times), times[: formula.order + 1]
    base = sum(h / formula.a * lagrange(smooth, -j) for j, h in enumerate(formula.history))
    known, start = ((1.0, 0.0), 0) if corrector else (times[: formula.order], 1)
    ahead = [padded(lagrange(known, t), size, start) for t in (formula.theta, 1, 1 / 2)]
    return Weights._make([padded(np.asarray(base), size, 1), *ahead, np.eye(size)[1]])
