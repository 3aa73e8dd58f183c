"""The mesh follows a dendrite, from 18 triangles: PFHub benchmark 3, with a film of the mesh.

--cells counts those of the first mesh along a side. gsav-fem chooses all the others.
"""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
from dolfinx import fem, mesh
from gsav_fem import demo
from scipy.optimize import brentq

SIDE, FRAMES = 120, 20  # up to t = 150, the heat hardly reaches these walls
# The tip, from finite differences that were extrapolated in the spacing.
CONVERGED = {15: 17.00, 30: 21.29, 75: 31.42, 150: 46.2}

args = demo.arguments(__doc__, cells=3, degree=3, t_end=150, tol=None, full={"t_end": 300})

domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (SIDE, SIDE)], [args.cells] * 2)
space = fem.functionspace(domain, ("Lagrange", args.degree))
phi, temperature = fem.Function(space, name="phi"), fem.Function(space, name="U")
gs.starts.seeds(phi, (0, 0), 8, width=2**0.5, outside=-1)
temperature.x.array[:] = -0.3

shown = np.linspace(0, args.t_end, FRAMES + 1)
result = gs.solve(
    gs.models.dendrite(phi, temperature),
    args.t_end,
    args.step,
    adapt=gs.Refine(),
    save_at=[*shown, *CONVERGED],
    out=args.out,
    resume=args.resume,
    overwrite=args.overwrite,
)
demo.summarize(result)


def tip(field: fem.Function) -> float:
    return brentq(lambda x: gs.analysis.probe(field, (x, 0)), 0, SIDE, xtol=1e-4)


def nodes(field: fem.Function) -> int:
    return field.function_space.dofmap.index_map.size_global


run = gs.load(args.out)
gs.film(run, args.out / "adaptive.gif", "phi", fps=5, mesh=True, cmap="coolwarm")
panels = {f"φ at t = {t:g}": run.field("phi", t) for t in (0, args.t_end)}
demo.picture(args, panels, mesh=True, cmap="coolwarm", limits=(-1, 1))
fields = {t: run.field("phi", t) for t in CONVERGED if t <= args.t_end}
rows = [(t, nodes(field), tip(field), CONVERGED[t]) for t, field in fields.items()]
demo.report(
    args,
    demo.table(["t", "nodes", "tip", "converged"], rows),
    f"The mesh changed {result.stats.remeshes} times. adaptive.gif shows it.",
)
