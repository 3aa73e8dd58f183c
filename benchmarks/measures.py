"""The two measurements: the time of a run at a known error, and the time of a step."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import gsav_fem as gs
import numpy as np
from dolfinx import fem

from pfhub import (
    SIDE,
    TURNS,
    concentration,
    distance,
    gigabytes,
    header,
    row,
    seconds,
    spinodal,
    timed,
)

DEFAULT = gs.Adaptive().tol
TOLS = [1e-1, 6e-2, 3e-2, 2e-2, 1e-2, 6e-3, 3e-3, 1.5e-3, 1e-3, 5e-4, 2.5e-4]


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
    gigabytes: float = np.nan

    def error(self, reference: "Run") -> float:
        return distance(self.values, reference.values)


def run(
    case: Case, t_end: float, setting: float, scheme: object = None, solver: str = "auto"
) -> Run:
    """A scheme at a fixed step, or else the default at that tol. The set-up is timed too."""
    case.compile()
    c, dt = case.field(), setting if scheme else gs.Adaptive(setting)
    options = {"solver": solver, "progress": False}
    result, cost = timed(
        lambda: gs.solve(case.energy(c, case.lumped), t_end, dt, scheme, **options)
    )
    return Run(setting, result.stats.steps, cost, c.x.array.copy(), gigabytes())


type Entry = tuple[str, float | None]  # a code, and for ours its tol


def race(
    reference: Run,
    rivals: Mapping[str, Callable[[], Run]],
    ours: Mapping[str, Callable[[float], Run]],
) -> dict[Entry, Run]:
    """Time each rival by turns with each of ours, at the loosest tol that is as accurate."""
    works: dict[Entry, Callable[[], Run]] = {(name, None): work for name, work in rivals.items()}
    works |= {(name, tol): partial(work, tol) for name, work in ours.items() for tol in TOLS}
    runs: dict[Entry, list[Run]] = {}

    def error(entry: Entry) -> float:
        if entry not in runs:
            runs[entry] = [works[entry]()]
        return runs[entry][0].error(reference)

    def matched(name: str, goal: float) -> Entry:
        """From the default on, so that no lucky tol beyond a miss counts."""
        index = TOLS.index(DEFAULT)
        while index < len(TOLS) - 1 and error((name, TOLS[index])) > goal:
            index += 1
        while index and error((name, TOLS[index - 1])) <= goal:
            index -= 1
        return name, TOLS[index]

    pairs = [
        ((rival, None), matched(name, error((rival, None)))) for rival in rivals for name in ours
    ]
    for _ in range(TURNS - 1):
        for entry in dict.fromkeys(entry for pair in pairs for entry in pair):
            runs[entry].append(works[entry]())
    found = {
        entry: some[0]._replace(seconds=float(np.median([one.seconds for one in some])))
        for entry, some in runs.items()
    }
    header("code", "δt or tol", "steps", "error", "seconds", "runs", "GB")
    for entry, one in found.items():
        numbers = one.steps, f"{error(entry):.1e}", one.seconds, len(runs[entry]), one.gigabytes
        row(entry[0], one.setting, *numbers)
    print()
    for theirs, mine in pairs:
        ratio = found[theirs].seconds / found[mine].seconds
        verdict = (
            f"reaches it {ratio:.1f} times sooner" if error(mine) <= error(theirs) else "misses it"
        )
        print(f"{theirs[0]} has the error {error(theirs):.1e}. {mine[0]} {verdict}, at {mine[1]}.")
    return found


class Steps(NamedTuple):
    building: float  # seconds to make the Stepper
    setup: float  # that, and the steps that were not timed
    mean: float
    least: float
    gigabytes: float
    solver: str
    iterations: int


def steps(case: Case, dt: float, untimed: int, count: int, solver: str = "auto") -> Steps:
    """The default scheme at a fixed step."""
    case.compile()
    c = case.field()
    stepper, building = timed(lambda: gs.Stepper(case.energy(c, case.lumped), dt, solver=solver))
    setup = building + untimed * seconds(stepper.step, untimed)
    costs = [seconds(stepper.step) for _ in range(count)]
    stats = stepper.stats
    times = building, setup, float(np.mean(costs)), min(costs)
    return Steps(*times, gigabytes(), stats.solver, stats.iterations)
