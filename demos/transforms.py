"""Experiment B of Cheng's paper: Cahn–Hilliard under four transforms, beside a Fourier solver."""

import sys

from mpi4py import MPI  # noqa: F401

import gsav_fem as gs
import numpy as np

import common

sys.path.append(str(common.ROOT / "tests"))
import oracles  # noqa: E402

EPSILON = 0.005**0.5
TRANSFORMS = {
    "tanh": gs.Tanh(1e4),
    "cube_root": gs.Power(1 / 3),
    "cube": gs.Power(3),
    "exp": gs.Exp(1e4),
}

args = common.arguments(
    __doc__, cells=24, degree=6, t_end=0.01, dt=1e-5, seed=1, full={"t_end": 0.1}
)
times = [t for t in (0.0025, 0.01, 0.04) if t < args.t_end] + [args.t_end]

# Both discretisations resolve this noise, and it holds every unstable wave: those have k < 1/ε.
start = 0.03 + 0.001 * oracles.smooth_noise(args.seed, highest=16)
domain = common.box(-np.pi, np.pi, args.cells)
panels, curves = {}, {}
for name, G in TRANSFORMS.items():
    (phi,) = common.fields(domain, args.degree, "phi")
    phi.interpolate(oracles.interpolant(start))
    flow = gs.models.cahn_hilliard(phi, epsilon=EPSILON, periodic=True, lumped=True)
    scheme = gs.ImplicitSAV("bdf2", G=G, stabilizer=0, relax=False)
    history = common.solve(flow, args, name, scheme=scheme, save_at=times).history
    panels[name], curves[name] = phi, (history["t"], history["energy"])

steps = max(1, round(args.t_end / args.dt))
grid, energy = oracles.cahn_hilliard(start, EPSILON, args.t_end / steps, steps)
(phi,) = common.fields(domain, args.degree, "phi")
phi.interpolate(oracles.interpolant(grid))
panels["ETDRK2"], curves["ETDRK2"] = phi, (np.linspace(0, args.t_end, steps + 1), energy)


def chart(ax):
    for (name, (t, energy)), width in zip(curves.items(), (7, 5.5, 4, 2.5, 1), strict=True):
        ax.semilogx(t[1:], energy[1:], label=name, linewidth=width)
    ax.set(xlabel="time", ylabel="energy")


energies = np.array([np.interp(curves["ETDRK2"][0], *curve) for curve in curves.values()])
spread = np.max(np.ptp(energies, axis=0) / energies.min(axis=0))
rows = [[t, *(np.interp(t, *curve) for curve in curves.values())] for t in times]
common.picture(args, panels, chart=chart, columns=3, limits=(-1, 1))
common.report(
    args,
    common.table(["t", *curves], rows),
    f"At every step the five energies are within {spread:.3%} of one another.",
)
