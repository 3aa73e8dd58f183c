"""2,000 grains on 16 fields: how their mean area grows, and what it costs to keep them apart."""

import argparse
import time
import warnings

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
from dolfinx import fem, mesh

CELL, DEGREE, WIDTH = 4, 4, 1.2

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--grains", type=int, default=2000)
parser.add_argument("--fields", type=int, default=16)
parser.add_argument("--cells", type=int, default=120)
parser.add_argument("--t-end", type=float, default=100)
args = parser.parse_args()
warnings.simplefilter("error", gs.AccuracyWarning)  # a merger ends the run

side, comm = CELL * args.cells, MPI.COMM_WORLD
shape = mesh.CellType.quadrilateral
domain = mesh.create_rectangle(comm, [(0, 0), (side, side)], (args.cells,) * 2, shape)
space = fem.functionspace(domain, ("Lagrange", DEGREE))
etas = [fem.Function(space, name=f"eta{i}") for i in range(args.fields)]
gs.starts.voronoi(etas, args.grains, width=WIDTH, periodic=True)
flow = gs.models.grain_growth(etas, width=WIDTH, periodic=True, lumped=True)

stepper, grains = gs.Stepper(flow, gs.Adaptive()), gs.Grains(etas)
times, counts, stepping, tracking = np.linspace(0, args.t_end, 11), [], 0.0, 0.0
start = time.process_time()
grains(stepper)
tracking += time.process_time() - start
for t in times:
    while stepper.t < t:
        start = time.process_time()
        stepper.step(t)
        middle = time.process_time()
        grains(stepper)
        stepping, tracking = stepping + middle - start, tracking + time.process_time() - middle
    counts.append(len(grains.sizes()))
    if comm.rank == 0:
        print(f"t = {t:g}: {counts[-1]} grains, {grains.moves} moves", flush=True)

late = slice(3, None)  # few grains of a Voronoi start are small, so at first few vanish
areas = side**2 / np.array(counts)
slope, fit = np.polyfit(times[late], areas[late], 1)[0], np.corrcoef(times[late], areas[late])[0, 1]
if comm.rank == 0:
    print(f"The mean area grows at {slope:.2f}, with R² = {fit**2:.4f}. No grains merged.")
    print(f"{stepper.stats.steps} steps took {stepping:.0f} s, and tracking {tracking:.0f} s:")
    print(f"{tracking / (stepping + tracking):.1%} of the CPU time.")
