"""Spinodal decomposition on a Gmsh mesh: NIST's PFHub benchmark 1c, on its T-shaped domain."""

from mpi4py import MPI

import gsav_fem as gs
from dolfinx import fem
from ufl import dx, grad, inner

import common

TEE = common.ROOT / "meshes" / "tee.msh"
# D. Schwen's MOOSE results, as uploaded to PFHub.
MOOSE = {0: 31.88, 5: 31.57, 10: 28.68, 20: 21.39, 50: 18.01, 100: 14.04, 200: 11.67}
MOOSE |= {500: 9.43, 1000: 8.76}

args = common.arguments(
    __doc__, mesh=TEE, degree=1, t_end=1000, dt=None, tol=None, full={"degree": 2, "t_end": 10_000}
)

domain = gs.read_mesh(args.mesh, MPI.COMM_WORLD).mesh
c = fem.Function(fem.functionspace(domain, ("Lagrange", args.degree)), name="c")
c.interpolate(lambda x: 0.5 + 0.01 * common.pfhub_ripple(x))

flow = gs.GradientFlow(
    gs.Conserved(c, mobility=5),
    quadratic=inner(grad(c), grad(c)) * dx,
    potential=5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * dx,
)
result = common.solve(flow, args, save_at=[*MOOSE, 2000, 5000])

if args.mesh.resolve() == TEE:
    chart = common.marks(MOOSE, "MOOSE (PFHub)", args.t_end)
    findings = common.comparison(result, MOOSE, "MOOSE")
else:
    chart, findings = None, "The energy fell from {:.5g} to {:.5g}."
    findings = findings.format(*result.history["energy"][[0, -1]])
common.picture(args, {f"t = {args.t_end:g}": c}, result, chart=chart)
common.report(args, findings)
