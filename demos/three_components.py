"""Three components in equal shares separate into cells that meet at 120°."""

from mpi4py import MPI  # noqa: F401

import gsav_fem as gs
import numpy as np

import common

args = common.arguments(
    __doc__,
    cells=24,
    degree=4,
    t_end=0.1,
    dt=None,
    tol=None,
    seed=1,
    full={"cells": 48, "t_end": 1},
)

a, b, c = common.fields(common.box(0, args.cells / 24, args.cells), args.degree, "a", "b", "c")
gs.randomize(a, mean=1 / 3, amplitude=0.05, seed=2 * args.seed)
gs.randomize(b, mean=1 / 3, amplitude=0.05, seed=2 * args.seed + 1)
flow = gs.models.multi_component([a, b], epsilon=0.015, periodic=True, lumped=True)
result = common.solve(flow, args, save_at=[0.01, 0.03, 0.1, 0.3])

c.x.array[:] = 1 - a.x.array - b.x.array
drift = max(np.ptp(result.history[f"mass_{name}"]) for name in "ab")
common.picture(args, {field.name: field for field in (a, b, c)}, result, limits=(0, 1))
common.report(
    args, common.energy_table(result, [0, 0.01, 0.1]), f"No mass changed by more than {drift:.0e}."
)
