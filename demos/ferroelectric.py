"""Domains in a ferroelectric plate, whose polarisation P is one vector field.

P prefers the four directions of the crystal's axes, and its charges −∇·P cost electric energy. So
it closes its flux, in domains that meet head to tail. A second run writes P along turned axes, and
takes the same steps to the same answer.
"""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
from dolfinx import fem, mesh
from gsav_fem import demo
from ufl import dx, grad, inner

CELL, ANISOTROPY, PERMITTIVITY = 4, 1.0, 0.5

args = demo.arguments(
    __doc__, cells=12, degree=5, t_end=200, seed=0, tol=None, full={"cells": 32, "t_end": 1000}
)
corners, shape = [(0, 0), (CELL * args.cells,) * 2], mesh.CellType.quadrilateral
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (args.cells, args.cells), shape)
scalars = fem.functionspace(domain, ("Lagrange", args.degree))
vectors = fem.functionspace(domain, ("Lagrange", args.degree, (2,)))
ends, results = {}, {}
for degrees in (0, 30):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[cos, -sin], [sin, cos]])
    stored, voltage = fem.Function(vectors, name="P"), fem.Function(scalars, name="voltage")
    gs.randomize(stored, 0, 0.1, args.seed)
    stored.x.array[:] = (stored.x.array.reshape(-1, 2) @ turn).ravel()
    P = fem.Constant(domain, turn) * stored  # along the axes of the mesh and the crystal

    landau = (1 - inner(P, P)) ** 2 / 4 + ANISOTROPY * P[0] ** 2 * P[1] ** 2
    electric = inner(P, grad(voltage)) - PERMITTIVITY / 2 * inner(grad(voltage), grad(voltage))
    flow = gs.GradientFlow(
        [gs.Nonconserved(stored), gs.Equilibrium(voltage)],
        quadratic=inner(grad(stored), grad(stored)) / 2 * dx,
        potential=(landau + electric) * dx,
        lumped=True,
    )
    results[degrees] = gs.solve(
        flow,
        args.t_end,
        args.step,
        save_at=[args.t_end / 10],
        out=args.out / f"{degrees}",
        resume=args.resume,
        overwrite=args.overwrite,
    )
    demo.summarize(results[degrees])
    ends[degrees] = stored.x.array.reshape(-1, 2) @ turn.T

gap, run = demo.largest(ends[0] - ends[30]), gs.load(args.out / "0")
panels = {f"t = {t:g}": run.field("P", t) for t in run.times[-2:]}
demo.picture(args, panels, limits=(0, 1))
rows = [(k, len(r.history["t"]) - 1, r.history["energy"][-1]) for k, r in results.items()]
demo.report(
    args,
    demo.table(["axes turned by", "steps", "energy"], rows),
    f"The two polarisations differ by at most {gap:.1e}.",
)
