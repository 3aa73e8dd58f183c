"""Grain growth: one round grain shrinks at the exact rate, and a polycrystal coarsens.

The polycrystal has 100 grains, which `Grains` keeps apart in 12 fields. A cell is 4 wide, so more
--cells make the grains larger beside the width of their boundaries. Their time scale grows with
their area.
"""

from typing import Any

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
from dolfinx import fem, mesh
from gsav_fem import demo

CELL, WIDTH, GRAINS, COLOURS = 4, 1.2, 100, 12

args = demo.arguments(
    __doc__, cells=28, degree=5, t_end=150, seed=0, tol=None, full={"cells": 40, "t_end": 300}
)
files = {"resume": args.resume, "overwrite": args.overwrite}


def order_parameters(cells: int, count: int) -> list[fem.Function]:
    corners, shape = [(0, 0), (CELL * cells, CELL * cells)], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (cells, cells), shape)
    space = fem.functionspace(domain, ("Lagrange", args.degree))
    return [fem.Function(space, name=f"eta{i}") for i in range(count)]


# A quarter of a round grain. The whole one loses the area 2π in each unit of time.
grain, rest = order_parameters(6, 2)
gs.starts.seeds(grain, (0, 0), 18, width=WIDTH)
rest.x.array[:] = 1 - grain.x.array
flow = gs.models.grain_growth([grain, rest], width=WIDTH, lumped=True)
before = gs.analysis.domain_sizes(grain, 0.5).sum()
demo.summarize(gs.solve(flow, 100, args.step, out=args.out / "round", **files))
rate = 4 * (before - gs.analysis.domain_sizes(grain, 0.5).sum()) / 100

etas = order_parameters(args.cells, COLOURS)
gs.starts.voronoi(etas, GRAINS, width=WIDTH, seed=args.seed, periodic=True)
flow = gs.models.grain_growth(etas, width=WIDTH, periodic=True, lumped=True)
times = np.linspace(0, args.t_end, 11)
options = {"callback": gs.Grains(etas), "save_at": times, "out": args.out / "many"}
result = gs.solve(flow, args.t_end, args.step, **options, **files)
demo.summarize(result)

run = gs.load(args.out / "many")
counts = [len(gs.Grains([run.field(eta.name, t) for eta in etas]).sizes()) for t in times]
areas = (CELL * args.cells) ** 2 / np.array(counts)
late = slice(2, None)  # few grains of a Voronoi start are small, so at first few vanish
line = np.polyfit(times[late], areas[late], 1)
correlation = np.corrcoef(times[late], areas[late])[0, 1]


def chart(ax: Any) -> None:
    ax.plot(times, areas, "k.", label="mean area")
    ax.plot(times[late], np.polyval(line, times[late]), label="straight line")
    ax.set(xlabel="t", ylim=(0, None))


panels = {}
for t in (0, args.t_end):
    fields = [run.field(eta.name, t) for eta in etas]
    fields[0].x.array[:] = sum(field.x.array**2 for field in fields)
    fields[0].name, panels[f"t = {t:g}"] = "Σ ηᵢ²", fields[0]
demo.picture(args, panels, chart=chart, limits=(0.4, 1), cmap="gray")
demo.report(
    args,
    f"The round grain loses area at the rate {rate:.4f}, {rate / (2 * np.pi) - 1:+.2%} from 2π.",
    demo.table(["t", "grains", "mean area"], zip(times, counts, areas, strict=True)),
    f"From t = {times[late][0]:g} the slope is {line[0]:.2f}, with R² = {correlation**2:.3f}.",
)
