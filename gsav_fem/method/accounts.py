"""The energy and the work: at a start, after a change from outside, and in the default step."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import StepError
from ..galerkin.terms import Point
from ..parallel import Array
from ..system.system import ROUND_OFF, Level, System
from .formulas import backward
from .observables import EnergyScale, Observables, require_finite
from .state import Drive, State
from .step import Step


def first_state(step: Step, values: Array, t: float, net_energy: float | None) -> State:
    """The state with no past. A jump from an earlier `net_energy` counts as work."""
    system, scheme, level = step.system, step.scheme, step.system.level(values)
    totals = system.totals(level, t)
    start = Observables(t, 0.0, np.ones(len(totals.potential)), 0.0, *totals[:4]).exact()
    if not np.isfinite(start.energy):
        raise ValueError(
            "The energy of the start is NaN or infinite: the fields are outside the "
            "potential's domain. Change the start, or write x ln x as gsav_fem.xlogx(x)."
        )
    start = start if net_energy is None else replace(start, work=start.energy - net_energy)
    try:
        drive = system.drive_at_rest(values, t) if system.problem.sources.reacting else None
        envelope = step.envelopes.around(values, t, drive, None)
    except StepError as error:
        raise ValueError(str(error)) from None
    scale = EnergyScale.of(system.problem, values, start, system.solver.precision)
    if fault := scheme.fault(start.potential, scale.constant):
        raise ValueError(fault)
    variables = scheme.variables(start.potential, scale.constant)
    state = State(start, scale, envelope, t, (level,), (), variables[None], np.zeros(1))
    return replace(state, targets=tuple(system.problem.constraints.values(values).tolist()))


def with_new_potentials(step: Step, state: State) -> State:
    """The state with any change of the potentials themselves counted as work."""
    old, potential = state.observables, step.system.potential(state.values, state.clock)
    change = potential - old.potential
    if np.abs(change).sum() <= state.scale.noise(old):
        return state
    jump = float(change.sum())
    new = replace(old, potential=potential, work=old.work + jump, carried=old.carried + jump)
    new, scale = replace(new, modified_energy=old.modified_energy + jump), state.scale.shifted(new)
    auxiliary = step.scheme.moved(state.auxiliary, change, state.scale.constant, scale.constant)
    return replace(state, observables=new, scale=scale, auxiliary=auxiliary)


class Solution(NamedTuple):
    """Of one default step."""

    t: float
    order: int
    point: Point
    rate: Array  # φ_t, laid out as an iterate
    xi: Array
    heat: Array  # the work of time on each potential, at the fields before the step


def next_state(system: System, state: State, solution: Solution) -> tuple[State, bool]:
    """The state with the new level, and whether its energy less the work has risen."""
    (t, order, point, rate, xi, heat), old = solution, state.observables
    level, dt = system.level(point.values), t - state.t
    now = system.totals_in_motion(level, point, rate)
    power, lost = now.more.tolist()
    # BDF integrates the power too. Its order is that of the step, but at least 2.
    tau, weights = backward(state.gaps(t)[: max(order, 2)])
    supplied = float(weights @ state.supplied[: len(weights)]) + tau * power
    late = heat
    if system.problem.heated:  # the trapezoidal rule gives the work of time on the energy
        late = now.potential - system.potential(point.values, state.clock)
    work = supplied + float(np.sum(heat + late)) / 2
    doubt = abs(supplied - dt * power) + abs(float(np.sum(heat - late))) / 2
    gained = now.quadratic + float(now.potential.sum()) - old.energy
    require_finite([gained, work, lost])
    rise = gained - work - doubt - ROUND_OFF * state.scale.size
    rises = rise > 0 and rise > system.energy_noise(point.t, state.values, point.values)

    # The true energy is checked, so each auxiliary energy is set back to its potential.
    new = Observables(t, dt, xi, dt * max(lost, 0), *now[:4], power=power).exact()
    new = replace(new, work=old.work + max(work, min(gained, work + doubt)))
    drive = None if point.drive is None else Drive(t, point.drive)
    before = replace(state, auxiliary=state.auxiliary + heat, supplied=state.supplied - supplied)
    after = before.followed_by(Level(level.values, level.encoded), new, now.potential, drive)
    if point.reaction:
        after = replace(after, reactions=(point.reaction, *state.reactions[:1]))
    return replace(after, scale=state.scale.following(new, True), clock=point.t), bool(rises)
