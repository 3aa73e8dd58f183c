"""A ball of zinc grows in aluminium at 500 K, with energies from a TDB file, in SI units.

The ball is solved along its radius, in a closed sphere. Its growth is compared with that of a sharp
interface, and the zinc that stays in the matrix with the law of Gibbs and Thomson.
"""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import ufl
from dolfinx import fem, mesh
from gsav_fem import demo
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import fsolve
from ufl import dx, grad, inner

args = demo.arguments(__doc__, cells=150, degree=4, t_end=3e4, tol=None, full={"cells": 300})
T, VOLUME, TENSION, DIFFUSIVITY = 500, 1e-5, 0.3, 6e-18  # K, m³/mol, J/m² and m²/s
ALLOY, SEED, SPHERE = 0.1, 20e-9, 100e-9  # the mole fraction of zinc, and two radii
WIDTH = SPHERE / args.cells  # of the interface, as in tanh(x / WIDTH)

database = demo.mesh_file("alzn.tdb")
fcc, hcp = (gs.calphad(database, name, ["AL", "ZN"], T) for name in ("FCC_A1", "HCP_A3"))


def slope(gibbs, x):
    return (gibbs(x + 1e-7) - gibbs(x - 1e-7)) / 2e-7


def tie_line(radius):
    """The matrix and the ball have one chemical potential, and the tension presses on the ball."""

    def misfit(x):
        mu = slope(fcc, x[0])
        gap = hcp(x[1]) - fcc(x[0]) - mu * (x[1] - x[0])
        return slope(hcp, x[1]) - mu, gap + 2 * TENSION * VOLUME / radius

    return fsolve(misfit, (0.08, 0.99), xtol=1e-7)


flat = tie_line(np.inf)
curvatures = np.linspace(0, 1.1 / SEED, 8)
ends = CubicSpline(curvatures, [flat, *map(tie_line, 1 / curvatures[1:])])


def matrix_at_start(r):
    return ALLOY + (ends(1 / SEED)[0] - ALLOY) * np.exp(-np.maximum(r / SEED - 1, 0))


domain = mesh.create_interval(MPI.COMM_WORLD, args.cells, [0, SPHERE])
space, r = fem.functionspace(domain, ("Lagrange", args.degree)), ufl.SpatialCoordinate(domain)[0]
c, eta = fem.Function(space, name="zinc"), fem.Function(space, name="eta")


def fraction(eta):
    return eta**3 * (10 - 15 * eta + 6 * eta**2)


gs.starts.seeds(eta, (0,), SEED, width=WIDTH)
c.interpolate(lambda x: matrix_at_start(x[0]))
c.x.array[:] += fraction(eta.x.array) * (ends(1 / SEED)[1] - c.x.array)

bulk = gs.kks(c, [1 - fraction(eta), fraction(eta)], [fcc, hcp])
matrix = ufl.variable(bulk.compositions[0])
mobility = DIFFUSIVITY * VOLUME / ufl.diff(ufl.diff(fcc(matrix), matrix), matrix)
# With this mobility of η, the interface is in equilibrium as it moves (Kim, Kim and Suzuki, 1999).
ordering = 40 / 47 * mobility / (WIDTH * np.ptp(flat)) ** 2
flow = gs.GradientFlow(
    [gs.Conserved(c, mobility), gs.Nonconserved(eta, ordering)],
    quadratic=1.5 * TENSION * WIDTH * inner(grad(eta), grad(eta)) * dx,
    potential=(bulk / VOLUME + 6 * TENSION / WIDTH * eta**2 * (1 - eta) ** 2) * dx,
    weight=r**2,
)
times = args.t_end * np.geomspace(1e-3, 1, 13)
result = gs.solve(
    flow,
    args.t_end,
    args.step,
    save_at=times,
    save={"zinc in FCC": matrix},
    out=args.out,
    resume=args.resume,
    overwrite=args.overwrite,
)
demo.summarize(result)

# The sharp interface, by finite differences on a grid that moves with it.
grid = np.linspace(0, 1, 201)


def rates(_, state):
    radius, (rim, ball) = state[0] * SEED, ends(1 / (state[0] * SEED))
    x, step = np.r_[rim, state[1:], state[-2]], (SPHERE - radius) * grid[1]
    slopes, inside = np.gradient(x, step, edge_order=2), radius + grid[1:] * (SPHERE - radius)
    speed = DIFFUSIVITY * slopes[0] / (ball - rim - ends(1 / radius, 1)[1] / (3 * radius))
    drift = 2 * DIFFUSIVITY / inside + speed * (1 - grid[1:])
    return np.r_[speed / SEED, DIFFUSIVITY * np.diff(x, 2) / step**2 + drift * slopes[1:-1]]


start = np.r_[1, matrix_at_start(SEED + grid[1:] * (SPHERE - SEED))]
sharp = solve_ivp(rates, (0, args.t_end), start, "BDF", rtol=1e-7, atol=1e-9, dense_output=True).sol
saved = gs.load(args.out)
radii = np.array([gs.analysis.domain_sizes(saved.field("eta", t), 0.5)[0] for t in times])
growth, expected = radii - SEED, SEED * (sharp(times)[0] - 1)
shift = gs.analysis.probe(c, (SPHERE,)).item() - flat[0]
law = ends(1 / radii[-1])[0] - flat[0]


places = np.linspace(0, SPHERE, 901)
zinc = {t: gs.analysis.probe(saved.field("zinc", t), places[:, None]) for t in times[::3]}


def profiles(ax):
    for t, values in zinc.items():
        ax.plot(1e9 * places, values, label=f"t = {t:.0f} s")
    ax.axhline(flat[0], color="k", linestyle=":", label="flat interface")
    ax.set(xlabel="radius in nm", ylabel="mole fraction of zinc", ylim=(0.075, 0.115))


def chart(ax):
    fine = np.geomspace(*times[[0, -1]])
    ax.semilogx(fine, 1e9 * SEED * sharp(fine)[0], "k", label="sharp interface")
    ax.semilogx(times, 1e9 * radii, "o", label="phase field")
    ax.set(xlabel="t in s", ylabel="radius of the ball in nm")


demo.charts(args, profiles, chart)
rows = [
    (f"growth in nm at t = {times[i]:.0f} s", 1e9 * growth[i], 1e9 * expected[i])
    for i in (3, 6, 9, 12)
]
rows.append(("Gibbs–Thomson shift at the end", shift, law))
rows = [(*row, f"{row[1] / row[2] - 1:+.2%}") for row in rows]
demo.report(args, demo.table(["", "phase field", "sharp interface", "difference"], rows))
