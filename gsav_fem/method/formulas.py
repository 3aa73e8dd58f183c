"""Time formulas as rows of coefficients, and their weights on past levels at any spacing."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ..parallel import Array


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


# Derived: multiples of this add up exactly, as long as they stay below 128.
GRAIN = 2.0**-46


class Weights(NamedTuple):
    """Weights on the levels: first the new one, then φⁿ, φⁿ⁻¹, …"""

    base: Array  # h(φ) / a
    star: Array  # φ*, at which the potential is taken
    hat: Array  # φ̂, towards which the stabiliser pulls
    residual: Array  # δt times the error of the difference quotient, if the levels show it


def level(n: int, size: int) -> Array:
    """The weights that pick level n alone."""
    return _identity(size)[n]


@cache
def _identity(size: int) -> Array:
    identity = np.eye(size)
    identity.flags.writeable = False
    return identity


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
    result[start : start + len(weights)] = np.round(weights / GRAIN) * GRAIN
    result[start] += 1 - result.sum()
    return result


@lru_cache(maxsize=64)
def weights(formula: Formula, times: tuple[float, ...], size: int) -> Weights:
    """The weights for past levels at `times`, in units of the step, with tⁿ at 0.

    Unevenly spaced levels are interpolated onto the step, so that a, and with it A, stays fixed.
    """
    order, smooth = formula.order, times[: formula.order + 1]
    base = sum(h / formula.a * lagrange(smooth, -j) for j, h in enumerate(formula.history))
    residual = np.zeros(size)
    if len(smooth) > order:
        # The gap to the predictor is Π(1 − tⱼ) φ⁽ᵏ⁺¹⁾ / (k + 1)!.
        gap = level(0, size) - padded(lagrange(smooth, 1), size, 1)
        distances = 1 - np.array(smooth)
        if formula.theta < 1:
            residual = -gap / (2 * distances.prod())
        else:
            residual = gap * min(formula.a - np.sum(1 / distances), -1 / (order + 1))
    return Weights(
        padded(np.asarray(base), size, 1),
        padded(lagrange(times[:order], formula.theta), size, 1),
        padded(lagrange(times[:order], 1), size, 1),
        residual,
    )


def corrector(formula: Formula, predictor: Weights) -> Weights:
    """The weights that take φ* and φ̂ from the trial itself."""
    new, old = level(0, len(predictor.hat)), level(1, len(predictor.hat))
    return predictor._replace(star=formula.theta * new + (1 - formula.theta) * old, hat=new)
