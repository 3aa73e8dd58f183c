"""A mobility that varies: the cost of a step, and Fe–Cr against Newton's method."""

from functools import partial

from mpi4py import MPI

import gsav_fem as gs
import ufl
from dolfinx import fem, mesh
from jobs import EARLIER, job
from measures import DEFAULT, Run, race
from ufl import dx, grad, inner

from newton import Model, Newton
from pfhub import concentration, header, row, seconds, size, timed, well

# MOOSE's phase-field tutorial: the free energy in J/mol, and the logarithms of two mobilities.
ENERGY = -24468.31, -28275.33, 4167.994, 7052.907, 12089.93, 2568.625, -2354.293
CHROMIUM = -32.770969, -25.8186669, -3.29612744, 17.669757, 37.6197853, 20.6941796, 10.8095813
IRON = -31.687117, -26.0291774, 0.2286581, 24.3633544, 44.3334237, 8.72990497, 20.956768
KAPPA = 8.125e-16
CELLS, SPACING, WEEK = size(64, 8), 0.25e-9, size(604_800, 3_000)
BULK = dx(degree=4)


def fit(c, coefficients):
    A, B, C, D, E, F, G = coefficients
    excess = c * (1 - c) * (E + F * (2 * c - 1) + G * (2 * c - 1) ** 2)
    return A * c + B * (1 - c) + C * gs.xlogx(c) + D * gs.xlogx(1 - c) + excess


def mobility(c):
    return (1 - c) ** 2 * c * 10 ** fit(c, CHROMIUM) + c**2 * (1 - c) * 10 ** fit(c, IRON)


def alloy(cells: int, spacing: float) -> fem.Function:
    corners = [(0, 0), (cells * spacing,) * 2]
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (cells, cells))
    c = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="c")
    gs.randomize(c, 0.46774, 0.02)
    return c


def ours(tol: float, cells: int = CELLS, t_end: float = WEEK) -> Run:
    """In SI units. The set-up is timed too."""
    c = alloy(cells, SPACING)
    gradient = KAPPA / 2 * inner(grad(c), grad(c)) * dx
    flow = gs.GradientFlow(gs.Conserved(c, mobility(c)), gradient, fit(c, ENERGY) * BULK)
    result, cost = timed(lambda: gs.solve(flow, t_end, gs.Adaptive(tol), progress=False))
    return Run(tol, result.stats.steps, cost, c.x.array.copy())


def newton(setting: float, lagged: bool = False) -> Run:
    """On the same mesh and quadrature, in nanometres and kJ/mol, so that its residuals compare."""

    def slope(c):
        c = ufl.variable(c)
        return ufl.diff(fit(c, ENERGY), c) / 1e3

    model = Model(slope, KAPPA * 1e15, lambda c: mobility(c) * 1e21, BULK, dx(degree=2), 0.2)
    c = alloy(CELLS, SPACING * 1e9)
    solver = Newton(c, lagged, model)
    times, cost = timed(lambda: list(solver.march_adaptively(WEEK, setting)))
    return Run(setting, len(times), cost, c.x.array.copy())


def iron_chromium() -> None:
    """Seven days of Fe–Cr on 64² squares of triangles, against Newton with step control."""
    for earlier in (True, False):
        job(ours, DEFAULT, size(16, 8), earlier=earlier)  # compiles, also the Jacobian
    rivals = {"Newton": partial(newton, 3e-4), "lagged Newton": partial(newton, 3e-4, True)}
    rivals[EARLIER] = partial(job, ours, DEFAULT, earlier=True)
    race(ours(2e-5), rivals, {"gsav-fem": ours})


def mobility_step() -> None:
    """A fixed step of PFHub 1b with its own mobility, and with one that varies by a factor of 2."""
    header("mesh", "dynamics", "solver", "constant, ms", "varying, ms", "ratio", "factorisations")
    for cells, shape, degree, lumped, kind, solver in [
        (128, "triangle", 1, False, gs.Conserved, "direct"),
        (128, "triangle", 1, False, gs.Conserved, "krylov"),
        (128, "triangle", 1, False, gs.Nonconserved, "direct"),
        (128, "quadrilateral", 1, False, gs.Conserved, "tensor"),
        (200, "quadrilateral", 1, True, gs.Conserved, "tensor"),
        (24, "quadrilateral", 6, True, gs.Conserved, "tensor"),
        (24, "quadrilateral", 6, True, gs.Nonconserved, "tensor"),
    ]:
        steppers = []
        for varies in (False, True):
            c = concentration(size(cells, 4), shape, degree)
            dynamics = kind(c, 5 / (1 + 25 * (c - 0.5) ** 2) if varies else 5)
            energies = inner(grad(c), grad(c)) * dx, well(c) * dx
            flow = gs.GradientFlow(dynamics, *energies, lumped=lumped)
            steppers.append(gs.Stepper(flow, 0.05, solver=solver))
            seconds(steppers[-1].step, 32)
        # By turns, and the least of several means, since the machine's speed drifts.
        means = [[seconds(stepper.step, 16) for stepper in steppers] for _ in range(4)]
        constant, varying = (1e3 * min(column) for column in zip(*means, strict=True))
        name = f"{cells}² {shape}s, degree {degree}{', lumped' * lumped}"
        counts = " and ".join(str(stepper.stats.factorizations) for stepper in steppers)
        row(name, kind.__name__, solver, constant, varying, varying / constant, counts)
