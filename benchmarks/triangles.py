"""Against Newton's method, on 128² squares split into triangles and one core."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import gsav_fem as gs
import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from newton import Newton
from pfhub import concentration, distance, header, row, seconds, spinodal

# From the field, t_end and a δt or tol: steps that each yield the time.
type Method = Callable[[fem.Function, float, float], Iterator[float]]
type Curves = dict[str, list[tuple[float, float]]]  # seconds and error of each method's runs

PICTURE = Path("results/benchmarks")


def ours(c: fem.Function, t_end: float, setting: float, scheme: object = None) -> Iterator[float]:
    """A scheme at a fixed step, or else step control. The set-up is part of the first step."""
    stepper = gs.Stepper(spinodal(c), setting if scheme else gs.Adaptive(setting), scheme)
    while stepper.t < t_end:
        stepper.step(t_end)
        yield stepper.t


def newton(
    c: fem.Function, t_end: float, setting: float, lagged: bool = False, adaptive: bool = False
) -> Iterator[float]:
    solver = Newton(c, lagged)
    return (solver.march_adaptively if adaptive else solver.march)(t_end, setting)


class Run:
    def __init__(self, method: Method, t_end: float, setting: float) -> None:
        self.c = concentration(128, "triangle")
        self._times = method(self.c, t_end, setting)
        self.t, self.steps, self.cost = 0.0, 0, 0.0

    def advance(self, until: float) -> None:
        while self.t < until and (t := next(self._times, None)) is not None:
            self.t, self.steps = t, self.steps + 1


def race(t_end: float, reference: Run, methods: dict[str, tuple[Method, list[float]]]) -> Curves:
    """The runs take turns, so that a machine whose speed drifts treats them all alike."""
    reference.advance(np.inf)
    runs = {
        (name, setting): Run(method, t_end, setting)
        for name, (method, settings) in methods.items()
        for setting in settings
    }
    for until in [*np.geomspace(t_end / 100, t_end, 40), np.inf]:
        for run in runs.values():
            run.cost += seconds(partial(run.advance, until))
    header("method", "δt or tol", "steps", "error", "seconds", "ms a step")
    curves: Curves = {}
    for (name, setting), run in runs.items():
        error = distance(run.c.x.array, reference.c.x.array)
        curves.setdefault(name, []).append((run.cost, error))
        row(name, setting, run.steps, f"{error:.1e}", run.cost, 1e3 * run.cost / run.steps)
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
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(which="both", alpha=0.25)
    figure.legend(loc="outside lower center", ncols=3, fontsize=8, frameon=False)
    PICTURE.mkdir(parents=True, exist_ok=True)
    figure.savefig(PICTURE / f"error-{t_end:g}.png", dpi=110)


def newton_100() -> None:
    """The cost of a step and the time to equal error, to t = 100."""
    curves = race(
        100,
        Run(partial(ours, scheme=gs.ExplicitSAV("bdf3", stabilizer=0)), 100, 0.025),
        {
            "Newton": (newton, [1.0, 0.5]),
            "lagged Newton": (partial(newton, lagged=True), [0.5]),
            "ImplicitSAV": (partial(ours, scheme=gs.ImplicitSAV()), [0.125, 0.1]),
            "ExplicitSAV": (partial(ours, scheme=gs.ExplicitSAV()), [0.125, 0.1]),
            "Adaptive": (ours, [1e-2, 3e-3, 1.5e-3, 5e-4]),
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
    controlled = partial(newton, adaptive=True)
    curves = race(
        1000,
        Run(ours, 1000, 5e-5),
        {
            "controlled Newton": (controlled, [3e-3, 3e-4]),
            "Adaptive": (ours, [1e-2, 3e-3, 1e-3]),
        },
    )
    print()
    lead(curves, "controlled Newton", "Adaptive")
    draw(curves, 1000)
