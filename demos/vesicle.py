"""A vesicle in 2-D bends as little as it can, and keeps its perimeter and the area inside.

The membrane is the interface of a phase field (Du, Liu and Wang, 2004). A solver for the sharp
curve, which shares nothing with the phase field, finds the same shape and energy.
"""

from typing import Any

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
from dolfinx import fem, mesh
from gsav_fem import demo
from scipy.optimize import minimize
from ufl import dx, grad, inner

SIZE, STRAIGHT, RADIUS = (32, 16), 18, 8.5  # of a quarter of the box, and of the first shape
TENSION = 8**0.5 / 3  # the integral of `layer` across the membrane

args = demo.arguments(__doc__, cells=16, degree=6, t_end=5000, tol=None, full={"cells": 32})
cells, shape = (args.cells, args.cells // 2), mesh.CellType.quadrilateral
domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), SIZE], cells, shape)
phi = fem.Function(fem.functionspace(domain, ("Lagrange", args.degree)), name="phi")


def capsule(x: np.ndarray) -> np.ndarray:
    return np.tanh((RADIUS - np.hypot(np.maximum(x[0] - STRAIGHT, 0), x[1])) / 2**0.5)


# ½∮κ² becomes ½∫(Δφ − φ³ + φ)² / TENSION. By parts, only (Δφ − 2φ)² keeps second derivatives.
slope, cubic = inner(grad(phi), grad(phi)), phi**3 - 3 * phi
rest = 6 * (phi**2 - 1) * slope + 4 * phi * cubic + cubic**2
layer = slope / 2 + (1 - phi**2) ** 2 / 4
perimeter, area = 4 / TENSION * layer * dx, 2 * (1 + phi) * dx  # of all four quarters
flow = gs.GradientFlow(
    gs.VolumePreserving(phi),
    quadratic=gs.SquaredLaplacian(phi, 1, shift=-2),
    potential=rest / 2 * dx,
    constraints=[perimeter],
)
result = gs.solve(
    flow,
    args.t_end,
    args.step,
    start={phi: capsule},
    record={"perimeter": perimeter, "area": area},
    out=args.out,
    resume=args.resume,
    overwrite=args.overwrite,
)
demo.summarize(result)
history = result.history
bending = 4 / TENSION * history["energy"][-1]


def sharp(length: float, inside: float) -> tuple[float, np.ndarray]:
    """The least ½∮κ², and that curve. Its direction is a Fourier series in the arc length."""
    s, waves = (np.arange(2000) + 0.5) * 2 * np.pi / 2000, 2 * np.arange(1, 13)
    radius = length / (2 * np.pi)

    def curve(a: np.ndarray) -> np.ndarray:
        steps = np.exp(1j * (np.pi / 2 + s + np.sin(np.outer(s, waves)) @ a)) * length / len(s)
        return np.cumsum(steps) - np.cumsum(steps).mean()

    def lack(a: np.ndarray) -> float:
        return np.imag(curve(a).conj() @ np.roll(curve(a), -1)) / 2 / inside - 1

    def energy(a: np.ndarray) -> float:
        return np.pi * (1 + np.sum((waves * a) ** 2) / 2)

    kept = {"type": "eq", "fun": lack}
    best = minimize(energy, 0.5 * (waves == 2), constraints=kept, method="SLSQP", tol=1e-12)
    return best.fun / radius, curve(best.x)


exact, outline = sharp(history["perimeter"][0], history["area"][0])
drift = max(np.ptp(history[name]) / history[name][0] for name in ("perimeter", "area"))


def chart(ax: Any) -> None:
    ax.semilogx(history["t"][1:], 4 / TENSION * history["energy"][1:], label="bending energy")
    ax.axhline(exact, color="k", linestyle="--", label="sharp curve")
    ax.set(xlabel="t", xlim=(0.1, None), ylim=(0.95 * exact, 1.15 * exact))
    ax.figure.axes[0].plot(outline.real, outline.imag, "k--", scalex=False, scaley=False)


demo.picture(args, {"a quarter, and the sharp curve": phi}, chart=chart, cmap="RdBu_r")
reduced = 4 * np.pi * history["area"][0] / history["perimeter"][0] ** 2
demo.report(
    args,
    f"The area is {reduced:.3f} of a circle's. Perimeter and area have drifted by {drift:.0e}.",
    f"The bending energy is {bending:.5f}: {bending / exact - 1:+.2%} from the sharp {exact:.5f}.",
)
