"""The two measurements: the time of a run at a known error, and the time of a step."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import gsav_fem as gs
import numpy as np
from dolfinx import fem

from pfhub import SIDE, concentration, distance, gigabytes, row, seconds, spinodal, timed

DEFAULT = gs.Adaptive().tol
TOLS = [1e-1, 6e-2, 3e-2, 2e-2, 1e-2, 6e-3, 3e-3, 1.5e-3, 1e-3, 5e-4, 2.5e-4]
COLUMNS = "method", "δt or tol", "steps", "error", "seconds", "ms a step"


class Case(NamedTuple):
    cells: int
    shape: str
    degree: int = 1
    side: float = SIDE
    lumped: bool = False
    energy: Callable[[fem.Function, bool], gs.GradientFlow] = spinodal

    def field(self) -> fem.Function:
        return concentration(self.cells, self.shape, self.degree, self.side)

    def compile(self) -> None:
        """Fill the caches of compiled code, on a few cells of the same size."""
        small = self._replace(cells=3, side=3 * self.side / self.cells)
        gs.Stepper(self.energy(small.field(), self.lumped), 0.01).step()


class Run(NamedTuple):
    setting: float
    steps: int
    seconds: float
    values: np.ndarray

    def error(self, reference: "Run") -> float:
        return distance(self.values, reference.values)

    def show(self, name: str, reference: "Run") -> "Run":
        error, each = f"{self.error(reference):.1e}", 1e3 * self.seconds / self.steps
        row(name, self.setting, self.steps, error, self.seconds, each)
        return self


def run(case: Case, t_end: float, setting: float, scheme: object = None) -> Run:
    """A scheme at a fixed step, or else the default at that tol. The set-up is timed too."""
    case.compile()
    c, dt = case.field(), setting if scheme else gs.Adaptive(setting)
    result, cost = timed(
        lambda: gs.solve(case.energy(c, case.lumped), t_end, dt, scheme, progress=False)
    )
    return Run(setting, result.stats.steps, cost, c.x.array.copy())


def match(case: Case, t_end: float, reference: Run, error: float) -> list[Run]:
    """Runs from the default tol towards that error, until two neighbours lie on either side."""

    def at(index: int) -> Run:
        return run(case, t_end, TOLS[index]).show("Adaptive", reference)

    index = int(np.argmin(np.abs(np.subtract(TOLS, DEFAULT))))
    runs = [at(index)]
    coarse = runs[0].error(reference) > error
    while 0 < index < len(TOLS) - 1 and (runs[-1].error(reference) > error) == coarse:
        index += 1 if coarse else -1
        runs.append(at(index))
    return runs


def lead(rival: str, theirs: Run, name: str, ours: Sequence[Run], reference: Run) -> None:
    """Compare a run with the quickest of ours that is at least as accurate."""
    error = theirs.error(reference)
    if costs := [mine.seconds for mine in ours if mine.error(reference) <= error]:
        ratio = theirs.seconds / min(costs)
        print(f"{name} reaches the error of {rival}, {error:.1e}, {ratio:.1f} times sooner.")
    else:
        print(f"{name} did not reach the error of {rival}, {error:.1e}.")


class Steps(NamedTuple):
    building: float  # seconds to make the Stepper
    setup: float  # that, and the steps that were not timed
    mean: float
    least: float
    gigabytes: float
    solver: str
    iterations: int


def steps(case: Case, dt: float, untimed: int, count: int) -> Steps:
    """The default scheme at a fixed step."""
    case.compile()
    c = case.field()
    stepper, building = timed(lambda: gs.Stepper(case.energy(c, case.lumped), dt))
    setup = building + untimed * seconds(stepper.step, untimed)
    costs = [seconds(stepper.step) for _ in range(count)]
    stats = stepper.stats
    times = building, setup, float(np.mean(costs)), min(costs)
    return Steps(*times, gigabytes(), stats.solver, stats.iterations)
