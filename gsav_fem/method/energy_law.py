"""The modified energy Ẽ, which falls at any step, and the relaxation that keeps it near E."""

import numpy as np

from ..parallel import Array
from .formulas import Formula
from .values import Observables

# The fraction of the dissipation that relaxation may spend. The law needs only κ < 1.
KAPPA = 0.99


def relaxed(e: Array, state: Observables, a: float) -> Array:
    """min(F, e + κD/a), after Jiang, Zhang and Zhao (2022). All potentials have one budget."""
    deficit = np.maximum(state.potential - e, 0)
    budget = KAPPA * max(state.dissipation, 0) / a
    if deficit.sum() <= budget:
        return state.potential
    return np.minimum(state.potential, e + budget * deficit / deficit.sum())


def relaxed_remainder(state: Observables, spent: float) -> float:
    """The account of a mobility's split, moved to zero with what `relaxed` has not `spent`."""
    return min(0.0, state.remainder + max(KAPPA * state.dissipation - spent, 0))


def quadratic_part(
    law: Formula, new: Observables, old: Observables, cross: float, inertia: float
) -> float:
    """The part of Ẽ in L and Σ, given φⁿ·Lφⁿ⁺¹ and |φⁿ⁺¹ − φⁿ|²_Σ."""
    gram = np.array([[2 * new.quadratic, cross], [cross, 2 * old.quadratic]])
    squares = np.array(law.squares)
    return float(np.sum(squares @ gram * squares) + law.inertia * inertia) / 2
