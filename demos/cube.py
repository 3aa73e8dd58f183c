"""Spinodal decomposition in 3-D, from noise in a periodic cube that grows with --cells."""

from mpi4py import MPI  # noqa: F401

import gsav_fem as gs
from ufl import dx, grad, inner

import common

args = common.arguments(
    __doc__, cells=12, degree=4, t_end=200, dt=None, tol=None, seed=1, full={"cells": 32}
)

(c,) = common.fields(common.box(0, 6 * args.cells, args.cells, dim=3), args.degree, "c")
gs.randomize(c, mean=0.5, amplitude=0.05, seed=args.seed)
flow = gs.GradientFlow(
    gs.Conserved(c, mobility=5),
    quadratic=inner(grad(c), grad(c)) * dx,
    potential=5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * dx,
    periodic=True,
    lumped=True,
)
result = common.solve(flow, args, save_at=[50])

common.picture(args, {f"the middle slice, t = {args.t_end:g}": c}, result)
common.report(args, common.energy_table(result, [0, 20, 50, 100]))
