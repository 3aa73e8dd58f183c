"""Experiment A of Cheng's paper: errors in time on a manufactured Allen–Cahn solution.

accuracy_tables.csv holds the paper's errors, and those of the same schemes on 128² Fourier modes.
"""

import csv
import itertools
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import gsav_fem as gs
import numpy as np
import ufl
from dolfinx import fem

import common

EPSILON, T_END = 0.1, 0.1
TRANSFORMS = {"tanh": gs.Tanh(1e4), "cube": gs.Power(3)}

args = common.arguments(__doc__, cells=16, degree=6, rows=3, full={"rows": 7})
with Path(__file__).with_suffix(".csv").open() as file:
    known = {(*row[:3], float(row[3])): row[4:] for row in list(csv.reader(file))[1:]}
steps = [8e-4 / 2**row for row in range(args.rows)]


def solution(x, t, sin=np.sin, cos=np.cos):
    return (sin(2 * x[0]) * cos(2 * x[1]) / 4 + 0.48) * (1 - sin(t) ** 2 / 2)


domain = common.box(-np.pi, np.pi, args.cells)
phi, final = common.fields(domain, args.degree, "phi", "final")
final.interpolate(lambda x: solution(x, T_END))
time = fem.Constant(domain, 0.0)
t = ufl.variable(time)
exact = solution(ufl.SpatialCoordinate(domain), t, ufl.sin, ufl.cos)
source = ufl.diff(exact, t) - ufl.div(ufl.grad(exact)) + (exact**3 - exact) / EPSILON**2
flow = gs.models.allen_cahn(
    phi, epsilon=EPSILON, source=source, time=time, periodic=True, lumped=True
)

errors, tables = {}, []
for formula, kind in itertools.product(["bdf2", "cn"], [gs.ImplicitSAV, gs.ExplicitSAV]):
    rows = []
    for dt in steps:
        rows.append([f"{dt:.2e}"])
        for name, G in TRANSFORMS.items():
            phi.interpolate(lambda x: solution(x, 0))
            scheme = kind(formula, G=G, stabilizer=0, relax=False)
            gs.solve(flow, T_END, dt, scheme, progress=False)
            case = (kind.__name__, formula, name)
            errors[*case, dt] = error = common.largest(phi.x.array - final.x.array)
            order = f"{np.log2(errors[*case, 2 * dt] / error):.2f}" if dt < steps[0] else ""
            rows[-1] += [f"{error:.3e}", order, *known.get((*case, dt), ["", ""])]
        common.say(f"{kind.__name__}, {formula}: dt = {dt:g} done")
    header = ["dt", *(word for name in TRANSFORMS for word in (name, "order", "paper", "Fourier"))]
    tables += [f"{kind.__name__}, {formula}", common.table(header, rows)]

gap = max(abs(errors[key] / float(known[key][1]) - 1) for key in errors.keys() & known.keys())
common.report(args, *tables, f"Every error is within {gap:.2%} of the one on Fourier modes.")
