"""The tensor solver on boxes, beside bare transforms, a cosine-transform loop and Dedalus."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import gsav_fem as gs
import numpy as np
from jobs import HERE, job
from measures import Case, steps
from scipy.fft import dctn, idctn

from pfhub import (
    CONVERGED,
    SIDE,
    TURNS,
    concentration,
    distance,
    header,
    row,
    seconds,
    size,
    spinodal,
    start,
    timed,
    well,
)

TOLERANCE = size(0.0025, 10)  # of every converged energy

# Gives the energies at the times of CONVERGED, and the seconds.
type Simulation = Callable[[], tuple[list[float], float]]


def transform() -> None:
    """A whole lumped ImplicitSAV step on 2049² nodes, in pairs of dctn and idctn of type 1."""
    n = size(2049, 17)
    x = np.random.default_rng(0).random((n, n))
    header("degree", "step, ms", "pair, ms", "pairs", "set-up, s", "GB")
    for degree in (1, 4):
        case = Case((n - 1) // degree, "quadrilateral", degree, n - 1, lumped=True)
        r = job(steps, case, 0.05, 32, 16)  # from step 32 on, every 16th also estimates its error
        pair = float(np.median([seconds(lambda: idctn(dctn(x, 1), 1)) for _ in range(7)]))
        row(degree, 1e3 * r.mean, 1e3 * pair, r.mean / pair, r.building, r.gigabytes)


def defaults() -> None:
    """Long runs under step control: degree 4, lumped, on 40² cells."""
    header("t_end", "tol", "steps", "rejected", "seconds", "worst energy, %", "field at t = 100")
    fields = {}

    def keep(stepper: gs.Stepper) -> None:
        if stepper.t == 100:
            fields[tol] = stepper.flow.fields[0].x.array.copy()

    for t_end, tol in [(100, 1e-5), (1e4, 3e-2), (1e4, 3e-3), (1e4, 3e-4), (1e6, 3e-3)]:
        flow = spinodal(concentration(size(40, 3), "quadrilateral", 4), lumped=True)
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
    return partial(timed, simulate)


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

    return partial(timed, simulate)


def _race(codes: dict[str, tuple[Callable[..., Simulation], list[tuple]]]) -> None:
    """Each code at the first of its settings that is accurate enough, or else at the last."""
    chosen = {}
    for name, (prepare, settings) in codes.items():
        for setting in settings:
            simulate = prepare(*setting)
            chosen[name] = setting, worst(simulate()[0])[0], simulate
            if chosen[name][1] <= TOLERANCE:
                break
    turns = [[simulate()[1] for *_, simulate in chosen.values()] for _ in range(TURNS)]
    costs = np.median(turns, axis=0)
    header("code", "setting", "worst energy, %", "seconds", "over the first")
    for (name, (setting, error, _)), cost in zip(chosen.items(), costs, strict=True):
        missed = "" if error <= TOLERANCE else " (too large)"
        row(name, setting, f"{100 * error:.3g}{missed}", cost, cost / costs[0])


LOOPS = size([(64, 0.25, 0.6), (80, 0.25, 0.6), (100, 0.25, 0.6)], [(16, 1, 0.6)])
ELEMENTS = [(6, cells, tol) for tol in (0.1, 0.05, 0.03, 0.01) for cells in (22, 24)]
OURS = {"gsav-fem (degree, cells, tol)": (ours, size(ELEMENTS, [(2, 6, 0.05)]))}


def scipy_loop() -> None:
    """To t = 1,000, each at the first of its settings that keeps every energy within 0.25%."""
    _race({"SciPy (modes, δt, S₁)": (cosine_loop, LOOPS)} | OURS)


def dedalus() -> None:
    """The same beside Dedalus. DEDALUS_PYTHON may name the Python that has it."""
    python = os.environ.get("DEDALUS_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import dedalus"], capture_output=True).returncode:
        return print("Dedalus is not installed. Take it from conda-forge, and set DEDALUS_PYTHON.")

    def spectral(modes: int, dt: float, stabilizer: float) -> Simulation:
        # Its Fourier modes are those of the even extension, so it needs twice as many.
        x = SIDE - np.abs(SIDE - np.arange(2 * modes) * SIDE / modes)
        values = start(np.meshgrid(x, x, indexing="ij")).tolist()
        task = json.dumps([values, 2 * SIDE, dt, stabilizer, list(CONVERGED)])
        call = partial(subprocess.run, input=task, capture_output=True, text=True, check=True)
        command = [python, HERE / "spectral.py"]
        return lambda: json.loads(call(command).stdout.splitlines()[-1])

    _race(OURS | {"Dedalus (modes, δt, S₁)": (spectral, LOOPS)})
