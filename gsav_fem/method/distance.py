"""The error of the paper's step, as its distance from an implicit step whose sweeps converge.

A stabilised run that lags is smooth in time, and no energy shows it. This does. The sweeps start
from the step's own solution and use its own matrix, so they are few where it is accurate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..galerkin.vectors import combine
from ..parallel import Array
from ..system.constant import Setup
from ..system.system import Frame, Level
from .bdf import Bdf, Request
from .formulas import backward
from .trials import Trial


class Distance(NamedTuple):
    """Norms as `System.norms` gives them."""

    error: Array
    change: Array
    amplitude: Array
    noise: Array  # the round-off in the error


def own_frame(trial: Trial, t: float) -> Frame:
    """The trial's own formula, with its terms at time t. This shows the lag alone."""
    sub = trial.subproblems
    base = combine(sub.weights.base[1:], (level.values for level in sub.before.levels))
    return Frame(t, sub.operator.tau, base, sub.base, sub.operator.theta, sub.plan.kick)


def higher_frame(bdf: Bdf, trial: Trial) -> Frame:
    """A formula of the next order, which shows the truncation error too."""
    system, plan, before = bdf.system, trial.subproblems.plan, trial.subproblems.before
    if len(before.levels) == 1:
        return system.frame(plan.t - plan.dt / 2, plan.dt, before.values)._replace(theta=1 / 2)
    tau, weights = backward(before.gaps(before.t)[: plan.formula.order + 1] + plan.dt)
    offset = combine(weights, (level.values for level in before.levels), before.values)
    return system.frame(plan.t, tau, before.values + offset)


def distance(
    bdf: Bdf, trial: Trial, frames: list[Frame], allowed: Callable[[Array], Array], peak: Array
) -> Distance:
    """From the mean of the frames' solutions. They are found well enough to judge by `allowed`."""
    system, new, sub = bdf.system, trial.state, trial.subproblems
    peak = np.maximum(peak, np.sqrt(np.abs(new.observables.squares) / system.volumes))
    request = Request(new.t, new.t, 0, Setup(sub.operator), False, allowed, peak, 1)
    gap = np.zeros(len(new.values))
    for frame in frames:
        increment, drive = Level(new.values - frame.base), new.drive_at(new.t, 1)
        start = system.iterate(frame._replace(t=sub.plan.t), increment, drive)
        last = bdf.converge(sub.before, request, frame, start)
        gap += (last.mix - start)[system.nodal] / len(frames)
    error, change, amplitude = system.norms([gap, new.values - sub.before.values, new.values])
    error = np.nan_to_num(error, nan=np.inf)
    return Distance(error, change, amplitude, bdf.floor(last, error, allowed(change)))
