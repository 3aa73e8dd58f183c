"""The μ and φ_t that users read through `chemical_potential` and `rate`."""

from contextlib import suppress

import numpy as np

from ..errors import StepError
from ..galerkin.mobilities import LEAST
from ..galerkin.problem import Problem
from ..linear.base import Sigma
from ..parallel import Array
from .formulas import BDF1
from .integrator import Integrator

# Derived: a step of this part of the fastest wave's time shows the start to six digits.
INSTANT = 1e-6
# Derived: but it spans so many floats of t, or its own length would be a guess.
FEWEST_FLOATS = 1e3


def drive_at(integrator: Integrator, t: float) -> Array | None:
    """The drive at a time within the last step, if the user reads it."""
    problem, drives = integrator.problem, integrator.past.drives
    if not problem.shows_drives:
        return None
    if drives.times:  # noise cannot be interpolated
        return drives.values[0] if problem.thermal else drives.at(t)
    with suppress(StepError):
        return _at_start(integrator)
    return problem.new_drive() + np.nan


def instant(problem: Problem, values: Array, t: float) -> float:
    """A step from these values that is too short to change them."""
    curvatures = np.nan_to_num(np.maximum(*problem.potentials.curvature(values)), posinf=0)
    pairs = zip(problem.symbols, curvatures, strict=True)
    fastest = max(s.fastest_mobility() * (s.at_mesh_scale() + c[0]) for s, c in pairs)
    dt = INSTANT / (fastest if fastest > LEAST**0.5 else 1.0)
    return float(max(dt, FEWEST_FLOATS * np.spacing(t)))


def _at_start(it: Integrator) -> Array | None:
    """That of a step too short to change anything, which is then discarded."""
    problem, t = it.problem, it.observables.t
    dt = instant(problem, it.newest, t)
    plan = it.plan(BDF1, t + dt, (t + dt) - t, Sigma(((0.0,) * 3,) * len(problem.fields)))
    plan = plan._replace(kick=np.zeros(problem.size) if problem.thermal else None)
    return it.attempt(plan, xi_limit=INSTANT).trial.drive
