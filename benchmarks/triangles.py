"""Against Newton's method, on 128² squares split into triangles and one core."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import gsav_fem as gs
import numpy as np
from matplotlib.figure import Figure

from newton import Newton
from pfhub import concentration, distance, header, row, seconds, spinodal, timed

type Run = tuple[np.ndarray, float, int]  # nodal values, seconds and steps
type Curves = dict[str, list[tuple[float, float]]]  # seconds and error of each method's runs

PICTURE = Path("results/benchmarks")


def ours(t_end: float, dt: float | gs.Adaptive, scheme: object = None) -> Run:
    """Set-up and factorisations are timed too."""
    c = concentration(128, "triangle")
    result, cost = timed(lambda: gs.solve(spinodal(c), t_end, dt, scheme, progress=False))
    return c.x.array, cost, result.stats.steps


def newton(t_end: float, setting: float, lagged: bool = False, adaptive: bool = False) -> Run:
    solver = Newton(concentration(128, "triangle"), lagged)
    cost = seconds(partial(solver.run_adaptively if adaptive else solver.run, t_end, setting))
    return solver.c.x.array, cost, solver.steps


def race(
    reference: np.ndarray, methods: dict[str, tuple[Callable[..., Run], list[float]]]
) -> Curves:
    header("method", "δt or tol", "steps", "error", "seconds", "ms a step")
    curves: Curves = {}
    for name, (run, settings) in methods.items():
        for setting in settings:
            values, cost, steps = run(setting)
            error = distance(values, reference)
            curves.setdefault(name, []).append((cost, error))
            row(name, setting, steps, f"{error:.1e}", cost, 1e3 * cost / steps)
    return curves


def lead(curves: Curves, rival: str, name: str) -> None:
    """Compare the rival's best run with the quickest of `name` that is at least as accurate."""
    cost, error = min(curves[rival], key=lambda run: run[1])
    best = min((s for s, e in curves[name] if e <= error), default=np.nan)
    print(f"{name} reaches the error of {rival}, {error:.1e}, {cost / best:.1f} times sooner.")


def draw(curves: Curves, t_end: float) -> None:
    figure = Figure(figsize=(5.6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, runs in curves.items():
        axes.loglog(*zip(*runs, strict=True), "s--" if "Newton" in name else "o-", label=name)
    axes.set(xlabel="seconds", ylabel="error of the field", title=f"PFHub 1b to t = {t_end:g}")
    axes.grid(which="both", alpha=0.25)
    figure.legend(loc="outside lower center", ncols=3, fontsize=8, frameon=False)
    PICTURE.mkdir(parents=True, exist_ok=True)
    figure.savefig(PICTURE / f"error-{t_end:g}.png", dpi=110)


def newton_100() -> None:
    """The cost of a step and the time to equal error, to t = 100."""
    reference = ours(100, 0.025, gs.ExplicitSAV("bdf3", stabilizer=0))[0]
    implicit, explicit = gs.ImplicitSAV(stabilizer=0), gs.ExplicitSAV(stabilizer=0)
    curves = race(
        reference,
        {
            "Newton": (partial(newton, 100), [1.0, 0.5]),
            "lagged Newton": (partial(newton, 100, lagged=True), [1.0, 0.5]),
            "ImplicitSAV": (lambda dt: ours(100, dt, implicit), [0.125, 0.1]),
            "ExplicitSAV": (lambda dt: ours(100, dt, explicit), [0.125, 0.1]),
            "Adaptive": (lambda tol: ours(100, gs.Adaptive(tol)), [1e-2, 3e-3, 1.5e-3, 5e-4]),
        },
    )
    ratio = (curves["Newton"][-1][0] / 200) / (curves["ImplicitSAV"][-1][0] / 1000)
    print(f"\nAn ImplicitSAV step is {ratio:.1f} times cheaper than a Newton step at δt = 0.5.")
    lead(curves, "Newton", "ImplicitSAV")
    lead(curves, "Newton", "Adaptive")
    lead(curves, "lagged Newton", "Adaptive")
    draw(curves, 100)


def newton_1000() -> None:
    """The time to equal error, to t = 1,000, with step control on both sides."""
    reference = ours(1000, gs.Adaptive(2e-5))[0]
    controlled = partial(newton, 1000, adaptive=True)
    curves = race(
        reference,
        {
            "controlled Newton": (controlled, [1e-2, 1e-3]),
            "controlled, lagged Newton": (partial(controlled, lagged=True), [1e-2, 1e-3]),
            "Adaptive": (lambda tol: ours(1000, gs.Adaptive(tol)), [1e-2, 3e-3, 1e-3, 3e-4]),
        },
    )
    print()
    lead(curves, "controlled Newton", "Adaptive")
    lead(curves, "controlled, lagged Newton", "Adaptive")
    draw(curves, 1000)
