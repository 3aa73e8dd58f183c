"""The tensor solver on boxes, beside bare transforms, py-pde and a cosine-transform loop."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gsav_fem as gs
import numpy as np
from scipy.fft import dctn, idctn

from pfhub import (
    CONVERGED,
    SIDE,
    concentration,
    distance,
    gigabytes,
    header,
    row,
    seconds,
    spinodal,
    start,
    timed,
    well,
)

TOLERANCE = 0.0025  # of every converged energy

type Simulation = Callable[[], list[float]]  # gives the energies at the times of CONVERGED


def transform() -> None:
    """A whole lumped ImplicitSAV step beside one forward-and-back transform."""
    header("nodes", "step, ms", "transform, ms", "ratio", "GB")
    for n, dim, shape, steps in [(201, 2, "quadrilateral", 80), (129, 3, "hexahedron", 16)]:
        stepper = gs.Stepper(spinodal(concentration(n - 1, shape), lumped=True), 0.05)
        seconds(stepper.step, 32)  # from here on, the defect is sampled at every 16th step
        basis = np.linalg.qr(np.random.default_rng(0).random((n, n)))[0]
        there_and_back = partial(_transform, basis, np.ones((2, n**dim)), dim)
        rounds = [[seconds(f, steps) for f in (stepper.step, there_and_back)] for _ in range(9)]
        step, bare = np.median(rounds, axis=0)
        row(f"{n}{'²³'[dim - 2]}", 1e3 * step, 1e3 * bare, step / bare, gigabytes())


def _transform(basis: np.ndarray, buffers: np.ndarray, dim: int) -> None:
    """One matrix product for each axis and direction, with no copy and no allocation."""
    n, (a, b) = len(basis), buffers
    for matrix in [basis.T] * dim + [basis] * dim:
        np.matmul(matrix, a.reshape(-1, n).T, out=b.reshape(n, -1))
        a, b = b, a


def defaults() -> None:
    """Long runs under step control: degree 4, lumped, on 40² cells."""
    header("t_end", "tol", "steps", "rejected", "seconds", "worst energy, %", "field at t = 100")
    fields = {}

    def keep(stepper: gs.Stepper) -> None:
        if stepper.t == 100:
            fields[tol] = stepper.flow.fields[0].x.array.copy()

    for t_end, tol in [(100, 1e-5), (1e4, 3e-2), (1e4, 3e-3), (1e4, 3e-4), (1e6, 3e-3)]:
        flow = spinodal(concentration(40, "quadrilateral", 4), lumped=True)
        options = {"save_at": CONVERGED, "callback": keep, "progress": False}
        result, cost = timed(partial(gs.solve, flow, t_end, gs.Adaptive(tol), **options))
        if t_end > 100:
            errors = 100 * worst(energies(result))[0], f"{distance(fields[tol], fields[1e-5]):.1e}"
            row(f"{t_end:.0e}", tol, result.stats.steps, result.stats.rejected, cost, *errors)


def energies(result: Any) -> list[float]:
    return list(np.interp(list(CONVERGED), result.history["t"], result.history["energy"]))


def worst(energies: list[float]) -> tuple[float, int]:
    """The largest relative error among the energies at the times of CONVERGED, and its time."""
    errors = np.abs(np.divide(energies, list(CONVERGED.values())) - 1)
    return errors.max(), list(CONVERGED)[errors.argmax()]


def ours(degree: int, cells: int, tol: float) -> Simulation:
    def simulate(t_end: float = 1000) -> list[float]:
        flow = spinodal(concentration(cells, "quadrilateral", degree), lumped=True)
        return energies(gs.solve(flow, t_end, gs.Adaptive(tol), save_at=CONVERGED, progress=False))

    simulate(1e-9)  # compiles the forms
    return simulate


def py_pde(cells: int, dt: float) -> Simulation:
    """Finite differences and explicit Euler, compiled by numba."""
    import pde

    grid = pde.CartesianGrid([(0, SIDE)] * 2, cells)
    c = pde.ScalarField(grid, start(np.moveaxis(grid.cell_coords, 2, 0)))
    equation = pde.PDE(
        {"c": "5 * laplace(10 * (c - 0.3) * (0.7 - c) * (1 - 2*c) - 2 * laplace(c))"}
    )
    advance = pde.EulerSolver(equation, backend="numba").make_stepper(c, dt)
    advance(c.copy(), 0.0, dt)

    def simulate() -> list[float]:
        energies, t = [], 0.0
        for stop in CONVERGED:
            t = advance(c, t, float(stop))
            slopes = sum(np.sum(np.diff(c.data, axis=axis) ** 2) for axis in (0, 1))
            energies.append(well(c.data).mean() * SIDE**2 + slopes)
        return energies

    return simulate


def cosine_loop(modes: int, dt: float, stabilizer: float) -> Simulation:
    """Semi-implicit bdf2 on cosine modes, as one would write it with SciPy."""
    x, k = (np.arange(modes) + 0.5) * SIDE / modes, np.arange(modes) * np.pi / SIDE
    k2 = np.add.outer(k**2, k**2)

    def simulate() -> list[float]:
        c = old = start(np.meshgrid(x, x, indexing="ij"))
        u = old_u = dctn(c, norm="ortho")
        energies, stops = [], {round(t / dt) for t in CONVERGED}
        rate = 5 * dt * k2
        for step in range(1, max(stops) + 1):
            if step <= 2:
                a = 0.5 + step / 2
                inverse = 1 / (a + rate * (2 * k2 + stabilizer))
            star, hat = 2 * c - old, 2 * u - old_u
            force = dctn(10 * (star - 0.3) * (0.7 - star) * (1 - 2 * star), norm="ortho")
            old_u, u = u, (a * u + (u - old_u) / 2 + rate * (stabilizer * hat - force)) * inverse
            old, c = c, idctn(u, norm="ortho")
            if step in stops:
                energies.append((well(c).sum() + np.sum(k2 * u**2)) * (SIDE / modes) ** 2)
        return energies

    return simulate


SETTINGS: dict[str, tuple[Callable[..., Simulation], list[tuple[float, ...]]]] = {
    "gsav-fem (degree, cells, tol)": (
        ours,
        [(6, 22, 0.02), (6, 24, 0.05), (6, 24, 0.02), (4, 40, 0.01)],
    ),
    "SciPy (modes, δt, S₁)": (cosine_loop, [(64, 0.25, 0.6), (80, 0.25, 0.6), (100, 0.25, 0.6)]),
    "py-pde (cells, δt)": (py_pde, [(160, 0.005), (200, 0.0025), (256, 0.001)]),
}


def peers() -> None:
    """To t = 1,000, each at the first of its settings that keeps every energy within 0.25%."""
    header("code", "setting", "worst energy, %", "at t", "seconds", "compiling, s")
    costs = {}
    for name, (prepare, settings) in SETTINGS.items():
        for setting in settings:
            simulate, compiling = timed(partial(prepare, *setting))
            values, cost = timed(simulate)
            error, t = worst(values)
            row(name, setting, 100 * error, t, cost, compiling)
            # If even the last setting misses, its time is a lower bound.
            costs[name.split()[0]] = cost, "" if error <= TOLERANCE else "more than "
            if error <= TOLERANCE:
                break
    print()
    own, missed = costs.pop("gsav-fem")
    assert not missed, "no setting of gsav-fem was accurate enough"
    for name, (cost, bound) in costs.items():
        print(f"{name} takes {bound}{cost / own:.2f} times as long as gsav-fem.")
