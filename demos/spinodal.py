"""Spinodal decomposition on a Gmsh mesh: NIST's PFHub benchmark 1c, on its T-shaped domain."""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
from dolfinx import fem
from gsav_fem import demo
from ufl import dx, grad, inner

TEE = demo.mesh_file("tee.msh")
# D. Schwen's MOOSE results, as uploaded to PFHub.
MOOSE = {0: 31.88, 5: 31.57, 10: 28.68, 20: 21.39, 50: 18.01, 100: 14.04, 200: 11.67}
MOOSE |= {500: 9.43, 1000: 8.76}
# Near t = 200 the pattern can go two ways. Degree 2 and this tol take the one that finer runs take.
TOL = 2e-4

args = demo.arguments(
    __doc__, mesh=TEE, degree=2, t_end=1000, dt=None, tol=None, verify=False, full={"t_end": 10_000}
)


def ripple(p: np.ndarray) -> np.ndarray:
    """The disturbance from which the benchmark starts."""
    x, y = p[0], p[1]
    return (
        np.cos(0.105 * x) * np.cos(0.11 * y)
        + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
        + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
    )


domain = gs.read_mesh(args.mesh, MPI.COMM_WORLD).mesh
c = fem.Function(fem.functionspace(domain, ("Lagrange", args.degree)), name="c")
c.interpolate(lambda x: 0.5 + 0.01 * ripple(x))

flow = gs.GradientFlow(
    gs.Conserved(c, mobility=5),
    quadratic=inner(grad(c), grad(c)) * dx,
    potential=5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * dx,
)
times = [*MOOSE, 2000, 5000]
result = gs.solve(
    flow,
    args.t_end,
    args.step if args.dt or args.tol else gs.Adaptive(TOL),
    save_at=times,
    out=args.out,
    resume=args.resume,
    overwrite=args.overwrite,
    verify=args.verify,
)
demo.summarize(result)

if args.mesh.resolve() == TEE.resolve():
    chart = demo.marks(MOOSE, "MOOSE (PFHub)", args.t_end)
    findings = demo.comparison(result, MOOSE, "MOOSE")
else:
    chart, findings = None, "The energy fell from {:.5g} to {:.5g}."
    findings = findings.format(*result.history["energy"][[0, -1]])
demo.picture(args, {f"t = {args.t_end:g}": c}, result, chart=chart)
demo.report(args, findings)
