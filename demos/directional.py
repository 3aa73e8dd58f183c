"""A dilute alloy freezes along a gradient of temperature, in SI units, and breaks into cells.

The model is that of Echebarria, Folch, Karma and Plapp, Phys. Rev. E 70, 061604 (2004), and the
alloy is like succinonitrile with acetone. A flat front shows that the partition coefficient is
kept. A front with small ripples then becomes unstable. Compositions are over that of the melt far
ahead.
"""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import ufl
from dolfinx import fem, mesh
from gsav_fem import demo
from ufl import dx, grad, inner

args = demo.arguments(
    __doc__, cells=22, degree=4, t_end=0.3, tol=None, full={"cells": 48, "t_end": 0.5}
)
K, DIFFUSIVITY, CAPILLARY, ANISOTROPY = 0.3, 1e-9, 1.3e-8, 0.007  # with m²/s and m
SPEED, THERMAL = 32e-6, 333e-6  # of the pull in m/s, and from the solidus to the liquidus in m
WIDTH = 0.45e-6  # of the interface
CELL, FIRST, LAYER = 3.2 * WIDTH, 10 * WIDTH, DIFFUSIVITY / SPEED
COUPLING = 0.8839 * WIDTH / CAPILLARY
RELAXATION = 0.6267 * COUPLING * WIDTH**2 / DIFFUSIVITY  # with it, the front has no kinetic lag


def freeze(domain, t_end, out, ripples=lambda x: 0):
    """From the steady flat front, which lies across the last axis."""
    space, t = fem.functionspace(domain, ("Lagrange", args.degree)), fem.Constant(domain, 0.0)
    phi, c = fem.Function(space, name="phi"), fem.Function(space, name="solute")
    x, n = ufl.SpatialCoordinate(domain), gs.normal(phi)
    height = x[len(x) - 1] - FIRST

    def share(phi):  # the composition over that of the liquid which is in equilibrium with it
        return (1 + K - (1 - K) * phi) / 2

    liquid, diffusivity = c / share(phi), DIFFUSIVITY * (1 - phi) / 2 / share(phi)
    drive = (K * liquid - 1) / (1 - K) + (height - SPEED * t) / THERMAL
    segregation = -diffusivity * (1 - K) / 2 * liquid * grad(phi)
    anti_trapping = -WIDTH / 8**0.5 * (1 - K) * liquid * gs.rate(phi) * n
    a = 1 + ANISOTROPY * (4 * sum(each**4 for each in n) - 3)
    mobility = 1 / (RELAXATION * a**2)
    dynamics = [
        gs.Nonconserved(phi, mobility, source=-mobility * COUPLING * (1 - phi**2) ** 2 * drive),
        gs.Diffusing(c, ufl.max_value(diffusivity, 0), flux=segregation + anti_trapping),
    ]
    squares = WIDTH**2 / 2 * inner(grad(phi), grad(phi))
    wells = (phi**2 - 1) ** 2 / 4 + (a**2 - 1) * squares
    flow = gs.GradientFlow(dynamics, squares * dx, wells * dx, lumped=True, time=t)

    profile = ufl.tanh((ripples(x) - height) / (2**0.5 * WIDTH))
    pile = 1 + (1 / K - 1) * ufl.exp(-ufl.max_value(height, 0) / LAYER)
    again = {"resume": args.resume, "overwrite": args.overwrite}
    start, times = {phi: profile, c: share(profile) * pile}, np.linspace(0, t_end, 4)
    demo.summarize(gs.solve(flow, t_end, args.step, start=start, save_at=times, out=out, **again))
    return phi, c


def graded(fine):
    """The lines of cells that reach so far, and of a few that grow through the melt beyond."""
    lines = np.arange(0, fine + CELL, CELL)
    return np.r_[lines, lines[-1] + np.geomspace(2 * CELL, 8 * LAYER, 5)]


settled = LAYER / (K * SPEED)  # a wrong coefficient would show within this time
lines = graded(2 * FIRST + SPEED * settled)
line = mesh.create_interval(MPI.COMM_WORLD, len(lines) - 1, [0, len(lines) - 1])
line.geometry.x[:, 0] = lines[np.rint(line.geometry.x[:, 0]).astype(int)]
phi, c = freeze(line, settled, args.out / "flat")
front, ahead = gs.analysis.domain_sizes(phi, 0)[0], np.linspace(0.2, 1.5) * LAYER
decay, excess = np.polyfit(ahead, np.log(gs.analysis.probe(c, (front + ahead)[:, None]) - 1), 1)
partition = gs.analysis.probe(c, (front - 6 * WIDTH,)).item() / (1 + np.exp(excess))

lines, side = graded(2 * FIRST + 3 * SPEED * args.t_end), CELL * args.cells  # tips outrun the pull
shape = args.cells, len(lines) - 1
strip = mesh.create_rectangle(
    MPI.COMM_WORLD, [(0, 0), (side, shape[1])], shape, mesh.CellType.quadrilateral
)
strip.geometry.x[:, 1] = lines[np.rint(strip.geometry.x[:, 1]).astype(int)]


def ripples(x):
    waves = range(1, args.cells // 2)
    return sum(0.2 * WIDTH * np.cos(k**2) * ufl.cos(k * np.pi * x[0] / side) for k in waves)


phi, c = freeze(strip, args.t_end, args.out / "cells", ripples)
across, along = np.linspace(0, side, 200), np.linspace(0, lines[-6], 400)
points = np.stack(np.meshgrid(across, along), -1).reshape(-1, 2)
solid = gs.analysis.probe(phi, points) > 0
heights = solid.reshape(len(along), -1).mean(axis=0) * along[-1]
depth = np.ptp(heights)
saved = gs.load(args.out / "cells")


def snapshot(t):
    values = gs.analysis.probe(saved.field("solute", t), points).reshape(len(along), -1)

    def draw(ax):
        image = ax.pcolormesh(1e6 * across, 1e6 * along, values, vmin=0.5, vmax=1 / K + 0.5)
        ax.set(title=f"t = {t:.2g} s", xlabel="x in µm", ylabel="y in µm", aspect="equal")
        ax.figure.colorbar(image, label="solute")

    return draw


demo.charts(args, *map(snapshot, saved.times[1:]))
rows = [
    ("partition coefficient", partition, K),
    ("length of the layer in µm", -1e6 / decay, 1e6 * LAYER),
]
demo.report(
    args,
    demo.table(["flat front", "found", "expected"], rows),
    f"The other front has broken into cells, whose grooves are {1e6 * depth:.0f} µm deep.",
)
