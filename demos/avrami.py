"""Many seeds, all at once or at random times: NIST's PFHub benchmarks 8b and 8c.

A cell is 6.25 wide. 8b has the benchmark's 80 cells. 8c has --cells, and as many seeds for its area
as the benchmark, which has 160. A run stops when nine tenths of the square are solid.
The exponent depends on the draw of the seeds, and very much so if they are few. So it is compared
with that of discs which grow from the same seeds.
"""

from functools import cache
from typing import Any

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
from dolfinx import fem, mesh
from gsav_fem import demo
from scipy.integrate import solve_ivp
from ufl import dx, grad, inner

DRIVING, RADIUS, WIDTH = 1 / (3 * 2**0.5), 2.2, 2**0.5
CELL, AREA_PER_SEED = 6.25, 100**2
LEAST, MOST = 0.02, 0.9  # the solid fractions between which the exponent is fitted
# The time of the last seed, that of the picture, and the exponents of J. Mancias's 300 runs.
CASES = {"8b": (0, 40, "1.98 ± 0.08"), "8c": (600, 150, "3.08 ± 0.26")}

args = demo.arguments(
    __doc__, rows=2, cells=48, degree=6, t_end=600, seed=0, tol=None, full={"cells": 160}
)


def crystallise(case: str, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The times of the steps, and the solid fraction at each."""
    side, (latest, shown, _) = CELL * cells, CASES[case]
    corners, shape = [(0, 0), (side, side)], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (cells, cells), shape)
    phi = fem.Function(fem.functionspace(domain, ("Lagrange", args.degree)), name="phi")
    bulk = phi**2 * (1 - phi) ** 2 - DRIVING * phi**3 * (10 - 15 * phi + 6 * phi**2)
    gradient = inner(grad(phi), grad(phi)) / 2
    flow = gs.GradientFlow(
        gs.Nonconserved(phi), gradient * dx, bulk * dx, periodic=True, lumped=True
    )

    random, count = np.random.default_rng(args.seed), max(1, round(side**2 / AREA_PER_SEED))
    centres, births = random.uniform(0, side, (count, 2)), random.uniform(0, latest, count)
    seeds[case] = side, centres, births

    def nucleate(t: float) -> None:
        born = np.isclose(births, t, rtol=1e-12)
        gs.starts.seeds(phi, centres[born], RADIUS, width=WIDTH, add=True)

    def is_solid(stepper: gs.Stepper) -> bool:
        return stepper.energy < -MOST * DRIVING * side**2

    nucleate(0)
    result = gs.solve(
        flow,
        args.t_end,
        args.step,
        save_at=[shown],
        callback=[gs.At(births[births > 0], lambda stepper: nucleate(stepper.t)), is_solid],
        out=args.out / case,
        resume=args.resume,
        overwrite=args.overwrite,
    )
    demo.summarize(result)
    run = gs.load(args.out / case)
    panels[f"{case} at t = {run.times[1]:g}"] = run.field("phi", run.times[1])
    return result.history["t"], result.history["mass_phi"] / side**2


@cache
def lone_seed() -> tuple[np.ndarray, np.ndarray]:
    """The ages and radii of one seed, by finite volumes in the radius."""
    edges = np.linspace(0, 300, 1501)
    r, areas = (edges[1:] + edges[:-1]) / 2, np.diff(edges**2) / 2

    def rate(t: float, phi: np.ndarray) -> np.ndarray:
        flux = edges * np.diff(phi, prepend=phi[0], append=phi[-1]) / edges[1]
        force = 2 * phi * (1 - phi) * (1 - 2 * phi) - 30 * DRIVING * (phi * (1 - phi)) ** 2
        return np.diff(flux) / areas - force

    start, ages = (1 - np.tanh((r - RADIUS) / WIDTH)) / 2, np.arange(250.0)
    found = solve_ivp(rate, (0, 250), start, "LSODA", ages, rtol=1e-5, lband=1, uband=1)
    return ages, np.sqrt(2 * areas @ found.y)


def covered(times: np.ndarray, side: float, centres: np.ndarray, births: np.ndarray) -> np.ndarray:
    """The part of a periodic square under discs that grow as a lone seed does."""
    ages, radii = lone_seed()
    points = side * (np.indices((200, 200)).reshape(2, -1).T + 0.5) / 200
    distances = np.linalg.norm((points[:, None] - centres + side / 2) % side - side / 2, axis=2)
    arrivals = (births + np.interp(distances, radii, ages)).min(axis=1)
    return np.searchsorted(np.sort(arrivals), times) / len(points)


def avrami(t: np.ndarray, solid: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], float]:
    """The part of the Avrami plot that is fitted, and its slope."""
    fitted = (solid > LEAST) & (solid < MOST)
    curve = t[fitted], -np.log(1 - solid[fitted])
    return curve, np.polyfit(*np.log(curve), 1)[0] if fitted.sum() > 1 else np.nan


seeds, panels, curves, exponents, discs = {}, {}, {}, {}, {}
for case in list(CASES)[: args.rows]:
    history = crystallise(case, 80 if case == "8b" else args.cells)
    t = np.linspace(0, history[0][-1], 1000)
    curves[case], exponents[case] = avrami(t, np.interp(t, *history))
    discs[case] = avrami(t, covered(t, *seeds[case]))[1]


def chart(ax: Any) -> None:
    for case, curve in curves.items():
        ax.loglog(*curve, label=case)
    ax.set(xlabel="t", ylabel="−ln(1 − Y)", ylim=(1.5e-3, None))


demo.picture(args, panels, chart=chart, limits=(0, 1))
rows = [(case, f"{exponents[case]:.2f}", f"{discs[case]:.2f}", CASES[case][-1]) for case in discs]
demo.report(args, demo.table(["case", "Avrami exponent", "discs", "reference runs"], rows))
