"""A crack runs from a notch through a plate, whose grips open like a wedge.

The damage d lies between 0 and 1, and never heals. The model is AT1, so the plate stays whole below
a threshold. By Griffith's law the crack's energy is its length times the toughness.
"""

from typing import Any

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import ufl
from dolfinx import fem, mesh
from gsav_fem import demo
from ufl import dx, grad, inner

WIDTH, HALF_HEIGHT, NOTCH = 1.0, 0.25, 0.2
TOUGHNESS, SCALE = 1.0, 0.05  # G_c, and the length ℓ over which the damage is spread
SHEAR, LAME, LEFT_OVER = 0.4, 0.4, 1e-6  # the last is the stiffness of broken material
MOBILITY = 10  # it slows the crack a little, which would otherwise jump from cell to cell

args = demo.arguments(__doc__, cells=50, t_end=1, tol=None, full={"cells": 100})

# The upper half. Its rows of cells are thinnest along the crack, since one must break wholly.
corners, cells = [(0, 0), (WIDTH, 1)], (args.cells, args.cells // 4)
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, mesh.CellType.quadrilateral)
domain.geometry.x[:, 1] = HALF_HEIGHT * np.sinh(4 * domain.geometry.x[:, 1]) / np.sinh(4)
d = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="damage")
u = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))), name="u")
t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)[0]


def notch(p: np.ndarray) -> np.ndarray:
    """The damage around a crack that is already there."""
    distance = np.hypot(np.maximum(p[0] - NOTCH, 0), p[1])
    return np.clip(1.02 - distance / (2 * SCALE), 0, 1) ** 2


opening = t * (1.2 - 0.6 * x)
grip = gs.Dirichlet([0, opening], lambda p: np.isclose(p[1], HALF_HEIGHT))
mirror = gs.Dirichlet(0, lambda p: np.isclose(p[1], 0), component=1)
strain = ufl.sym(grad(u))
stored = ((1 - d) ** 2 + LEFT_OVER) * (
    SHEAR * inner(strain, strain) + LAME / 2 * ufl.tr(strain) ** 2
)
spread, spent = (3 / 8 * TOUGHNESS * f * dx for f in (SCALE * inner(grad(d), grad(d)), d / SCALE))
flow = gs.GradientFlow(
    [
        gs.Nonconserved(d, MOBILITY, bounds=(0, 1), irreversible=True),
        gs.Equilibrium(u, bcs=[grip, mirror]),
    ],
    quadratic=spread,
    potential=spent + stored * dx,
    lumped=True,
    time=t,
)
line = np.linspace(0, WIDTH, 401)


def length(stepper: gs.Stepper) -> float:
    return WIDTH * float(np.mean(gs.analysis.probe(d, np.c_[line, 0 * line]) > 0.9))


result = gs.solve(
    flow,
    args.t_end,
    args.step,
    start={d: notch},
    record={"crack": 2 * (spread + spent), "length": length},
    callback=lambda stepper: length(stepper) == WIDTH,
    save_at=np.linspace(0, args.t_end, 11),
    out=args.out,
    resume=args.resume,
    overwrite=args.overwrite,
)
demo.summarize(result)
lengths, energies = result.history["length"], result.history["crack"]
ratio = energies[-1] / (TOUGHNESS * lengths[-1])


def chart(ax: Any) -> None:
    ax.plot(lengths, energies, label="energy of the crack")
    ax.plot(line, TOUGHNESS * line, "k--", label="G_c × length")
    ax.set(xlabel="length", ylim=(-0.25, None))


run = gs.load(args.out)
midway = run.times[-3 % len(run.times)]
panels = {f"the upper half at t = {midway:.2g}": run.field("damage", midway)}
demo.picture(args, panels, chart=chart, limits=(0, 1), cmap="magma_r")
demo.report(
    args,
    f"At t = {result.history['t'][-1]:.3f} the crack's length is {lengths[-1]:.2f} of {WIDTH:g}.",
    f"Its energy is {energies[-1]:.4f}, which is {ratio - 1:+.1%} from G_c × its length.",
)
