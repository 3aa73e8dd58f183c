"""The energy and the work of a level of the default step."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import StepError
from ..galerkin.terms import Point
from ..parallel import Array
from ..system.system import ROUND_OFF, System
from .formulas import backward
from .scale import EnergyScale
from .state import State
from .values import Observables, require_finite


class Solution(NamedTuple):
    """Of one step."""

    t: float
    order: int
    point: Point
    rate: Array  # φ_t, laid out as an iterate
    xi: Array
    heat: Array  # the work of time on each potential, at the fields before the step


def first_state(system: System, values: Array, t: float, net_energy: float | None) -> State:
    """The state with no past but the energy less the work that it left."""
    totals = system.totals(Point(t, values, None))
    start = _relaxed(Observables(t, 0.0, np.ones(len(totals.potential)), 0.0, *totals[:4]))
    start = start.begun(net_energy)
    try:
        mobilities = np.array(system.mobilities(values, t))
    except StepError as error:
        raise ValueError(str(error)) from None
    scale = EnergyScale.of(system.problem, values, start, system.solver.precision)
    level = np.array([values, 0 * values][: 1 + bool(system.chemical)])
    return State(start, scale, t, (level,), (), start.potential[None], np.zeros(1), mobilities)


def next_state(system: System, state: State, solution: Solution) -> tuple[State, bool]:
    """The state with the new level, and whether its energy less the work has risen."""
    (t, order, point, rate, xi, heat), old = solution, state.observables
    now, dt = system.totals(point, rate), t - state.t
    # BDF integrates the power too. Its order is that of the step, but at least 2.
    tau, weights = backward(state.gaps(t)[: max(order, 2)])
    supplied = float(weights @ state.supplied[: len(weights)]) + tau * now.power
    late = heat
    if system.problem.heated:  # the trapezoidal rule gives the work of time on the energy
        late = now.potential - system.potential(point.values, state.clock)
    work = supplied + float(np.sum(heat + late)) / 2
    doubt = abs(supplied - dt * now.power) + abs(float(np.sum(heat - late))) / 2
    gained = now.quadratic + float(now.potential.sum()) - old.energy
    require_finite([gained, work, now.dissipation])
    rise = gained - work - doubt - ROUND_OFF * state.scale.size
    rises = rise > 0 and rise > system.energy_noise(point.t, state.values, point.values)

    new = Observables(t, dt, xi, dt * max(now.dissipation, 0), *now[:4], power=now.power)
    new = _relaxed(replace(new, work=old.work + max(work, min(gained, work + doubt))))
    level = point.values[None]
    if system.chemical and point.drive is not None:
        level = np.array([point.values, point.drive[0]])
    following = State(
        new,
        state.scale.following(new, new.carried, sound=True),
        point.t,
        (level, *state.levels),
        (dt, *state.steps),
        np.vstack([now.potential, state.potentials + heat]),
        np.append(supplied, state.supplied) - supplied,
        state.mobilities,
        rate[system.nodal] if system.problem.tracked.any() else None,
    )
    return following, bool(rises)


def _relaxed(level: Observables) -> Observables:
    """The true energy is checked, so each auxiliary energy is set back to its potential."""
    return replace(level, carried=float(level.potential.sum()), modified_energy=level.energy)
