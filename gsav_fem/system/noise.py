"""The load of the thermal noise over one step, in Itô's sense."""

import numpy as np

from ..parallel import Array
from .system import System

# Derived: of a field's size, for a central difference with ten digits left.
NUDGE = 1e-5


def kick(system: System, values: Array, t: float, dt: float) -> Array:
    """The nodal load over a step from these values at time t."""
    problem, thermal = system.problem, system.problem.thermal
    problem.set_time(t + dt / 2)
    load = thermal.load(values, t, dt)
    return load + _drift(system, values, thermal.signs(t)) if thermal.drifting else load


def _drift(system: System, values: Array, signs: Array) -> Array:
    """kT ∂ⱼ(GM⁻¹)ᵢⱼ, without which the fields would gather where the mobility is low.

    It is the mean of G′[w] M⁻¹w over random signs w, and one sample of that serves a step.
    """
    problem, mu = system.problem, np.zeros(len(values))
    sizes = system.norms([values])[0, 0]
    sizes = NUDGE * np.where(sizes > 0, sizes, 1)
    system.solver.densities(system.encode_load(signs), mu, problem.thermal.drifting)
    mu *= system.spread(problem.thermal.kT / (2 * sizes))
    loads = np.zeros((2, len(values)))
    for side, load in zip((-1, 1), loads, strict=True):
        problem.mobilities.read(values + side * system.spread(sizes) * signs)
        problem.mobilities.remainder(mu, [0.0] * len(sizes), load)
    return np.asarray(loads[0] - loads[1])
