"""Against Newton's method, on 128² squares split into triangles and one core."""

from functools import partial
from pathlib import Path

import numpy as np
from jobs import job
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from measures import Case, Entry, Run, race, run, steps

from newton import Newton
from pfhub import TURNS, header, row, seconds, size, timed

CASE = Case(size(128, 10), "triangle", side=size(200, 16))
PICTURE = Path("results/benchmarks")


def newton(t_end: float, setting: float, lagged: bool = False, adaptive: bool = False) -> Run:
    c = CASE.field()
    solver = Newton(c, lagged)
    march = solver.march_adaptively if adaptive else solver.march
    times, cost = timed(lambda: list(march(t_end, setting)))
    return Run(setting, len(times), cost, c.x.array.copy())


def against_newton(t_end: float, reference: Run, setting: float, adaptive: bool) -> None:
    rivals = {
        name: partial(newton, t_end, setting, lagged, adaptive)
        for name, lagged in [("Newton", False), ("lagged Newton", True)]
    }
    ours = {
        name: partial(run, CASE, t_end, solver=solver)
        for name, solver in [("gsav-fem", "auto"), ('solver="petsc"', "petsc")]
    }
    draw(race(reference, rivals, ours), t_end, reference)


def draw(runs: dict[Entry, Run], t_end: float, reference: Run) -> None:
    figure = Figure(figsize=(5.6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name in dict.fromkeys(name for name, _ in runs):
        own = sorted(
            (one for entry, one in runs.items() if entry[0] == name), key=lambda r: r.setting
        )
        points = [(one.seconds, one.error(reference)) for one in own]
        axes.loglog(*zip(*points, strict=True), "s" if (name, None) in runs else "o-", label=name)
    axes.set(xlabel="seconds", ylabel="error of the field", title=f"PFHub 1b to t = {t_end:g}")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(which="both", alpha=0.25)
    figure.legend(loc="outside lower center", ncols=4, fontsize=8, frameon=False)
    PICTURE.mkdir(parents=True, exist_ok=True)
    figure.savefig(PICTURE / f"error-{t_end:g}.png", dpi=110)


def newton_100() -> None:
    """The time to equal error, to t = 100, against Newton's method at a fixed step."""
    t_end = size(100, 10)
    against_newton(t_end, run(CASE, t_end, 1e-5), 0.5, adaptive=False)


def newton_1000() -> None:
    """The time to equal error, to t = 1,000, with step control on both sides."""
    t_end = size(1000, 20)
    against_newton(t_end, run(CASE, t_end, 5e-5), 3e-4, adaptive=True)


def newton_step() -> None:
    """One fixed step, in the mean from t = 10 on. Ours is ImplicitSAV, with its error estimate."""

    def theirs(lagged: bool) -> float:
        solver = Newton(CASE.field(), lagged)
        list(solver.march(10, 0.5))
        return seconds(partial(solver.step, 0.5), 20)

    def mine(solver: str) -> float:
        return job(steps, CASE, 0.1, 100, 96, solver).mean

    turns = [[theirs(False), theirs(True), mine("auto"), mine("panels")] for _ in range(TURNS)]
    plain, lagged, *ours = np.median(turns, axis=0)
    header("code", "ms a step", "Newton's over that", "lagged Newton's over that")
    names = "Newton", "lagged Newton", "gsav-fem", 'solver="panels"'
    for name, cost in zip(names, (plain, lagged, *ours), strict=True):
        row(name, 1e3 * cost, plain / cost, lagged / cost)
