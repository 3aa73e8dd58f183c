"""Spinodal decomposition on a square: NIST's PFHub benchmark 1b, or with --periodic 1a."""

from mpi4py import MPI  # noqa: F401

import gsav_fem as gs
from ufl import dx, grad, inner

import common

# From a spectral solver with fourth-order time stepping, converged in space and time.
PERIODIC = {5: 316.4, 10: 298.0, 20: 212.9, 50: 167.4, 100: 137.0}
NO_FLUX = {5: 317.02, 10: 304.12, 20: 209.43, 50: 166.69, 100: 129.88}
NO_FLUX |= {200: 111.45, 500: 92.20, 1000: 73.98}

args = common.arguments(
    __doc__,
    periodic=False,
    cells=50,
    degree=4,
    t_end=1000,
    dt=None,
    tol=None,
    full={"t_end": 10_000},
)

(c,) = common.fields(common.box(0, 200, args.cells), args.degree, "c")
c.interpolate(lambda x: 0.5 + 0.01 * common.pfhub_ripple(x))
flow = gs.GradientFlow(
    gs.Conserved(c, mobility=5),
    quadratic=inner(grad(c), grad(c)) * dx,
    potential=5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * dx,
    periodic=args.periodic,
    lumped=True,
)
result = common.solve(flow, args, save_at=NO_FLUX)

converged = PERIODIC if args.periodic else NO_FLUX
chart = common.marks(converged, "converged", args.t_end)
common.picture(args, {f"t = {args.t_end:g}": c}, result, chart=chart)
common.report(args, common.comparison(result, converged, "converged"))
