"""Adapted meshes against fixed ones, on one core, at an error of 1%."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import gsav_fem as gs
import numpy as np
from gsav_fem.adapt import sizing
from interfaces import Grid, Outcome, ball, dendrite, drops, tee
from jobs import job

from pfhub import TURNS, header, row, size

type Case = Callable[[Grid], Outcome]

GOAL = size(0.01, 10)
RUNG = 1.09  # between two sizes that are tried by hand
LONG = 20  # seconds: a longer run is timed only once
TIP = 46.2  # of PFHub 3 at t = 150, from finite differences that were extrapolated in the spacing


def timed(case: Case, grid: Grid) -> Outcome:
    first = case(grid)  # which may compile
    if first.seconds > LONG:
        return first
    return sorted((case(grid) for _ in range(TURNS)), key=lambda each: each.seconds)[TURNS // 2]


def by_hand(case: Case, exact: Any, grid: Grid) -> tuple[Grid, Outcome]:
    """The first grid that meets the goal, from this one on."""
    while (error := (found := case(grid)).error(exact)) > GOAL:
        print(f"({grid} errs by {error:.2%})", flush=True)
        grid = grid._replace(size=grid.size / (RUNG if grid.fitted else 2**0.5))
    return grid, found if found.seconds > LONG else timed(case, grid)


def compare(case: Case, exact: Any, grids: Iterable[Grid]) -> None:
    """Each is the coarsest to try of its kind."""
    runs = [by_hand(case, exact, grid) for grid in grids]
    best = min(each.seconds for grid, each in runs if not grid.adapt)
    header("mesh", "degree", "size", "error", "unknowns", "steps", "remeshes", "s", "gain")
    for grid, each in runs:
        kind = "adapted" if grid.adapt else "fixed" + ", crossed" * grid.crossed
        counts, gain = (round(each.unknowns), each.steps, each.remeshes), best / each.seconds
        row(kind, grid.degree, grid.size, each.error(exact), *counts, each.seconds, gain)


def disc(radius: float) -> Case:
    """A quarter of it, in a square that only just holds it."""
    return partial(ball, radius=size(radius, 12), side=size(radius, 12) + 5)


def disc_100() -> None:
    """A shrinking disc of radius 100."""
    fixed = [Grid(2, 0.92, False), Grid(3, 1.76, False), Grid(3, 1.9, False, crossed=True)]
    compare(disc(100), 1.0, [*fixed, Grid(2, 1.17), Grid(3, 1.92)])


def disc_400() -> None:
    """The same with a radius of 400, at degree 3, which is the faster on fixed triangles too."""
    compare(disc(400), 1.0, [Grid(3, 1.5, False), Grid(3, 1.5)])


@cache
def _drops(t_end: float) -> np.ndarray:
    return drops(Grid(size(4, 2), size(1.1, 3)), t_end, dt=gs.Adaptive(5e-4)).values


def seven_drops() -> None:
    """Conserved drops in a periodic square, against degree 4 with a tighter tol."""
    case = partial(drops, t_end=(t_end := size(3000, 1)))
    compare(case, _drops(t_end), [Grid(3, size(1.62, 6), adapt) for adapt in (False, True)])
    found = [job(drops, Grid(3, size(1.45, 6)), t_end, ranks=ranks) for ranks in (1, 2, 3)]
    header("ranks", "steps", "drift of the mass", "distance from one rank")
    for ranks, each in enumerate(found, 1):
        row(ranks, each.steps, each.drift, each.error(found[0].values))


SIDE = size(80, 9)
sphere = partial(ball, radius=size(20, 6), side=SIDE, dim=3, way=size(4, 0.1))


def large_ball() -> None:
    """An eighth of a ball of radius 20 in a cube of 80, which shrinks by 4."""
    each = sphere(grid := Grid(3, size(1.7, 3), fitted=False))
    uniform = (grid.degree * SIDE / grid.size + 1) ** 3
    header("degree", "finest", "error", "unknowns", "part of a uniform mesh", "s")
    row(*grid[:2], each.error(1.0), round(each.unknowns), each.unknowns / uniform, each.seconds)


def own_choice() -> None:
    """`finest` left to gsav-fem, against the largest value that meets the goal on the same mesh."""
    mixing, t_end = partial(tee, t_end=size(100, 1)), size(3000, 1)
    energies = mixing(Grid(size(3, 1), 1, False), dt=gs.Adaptive(2e-4)).values
    cases = [
        ("disc of 100", disc(100), 1.0, {2: 1.4, 3: 1.9}),
        ("disc of 400", disc(400), 1.0, {3: 1.8}),
        ("seven drops", partial(drops, t_end=t_end), _drops(t_end), {3: size(1.7, 6)}),
        ("ball", sphere, 1.0, {3: 1.7}),
        ("dendrite", partial(dendrite, t_end=size(150, 1)), TIP, {2: 2.2, 3: 3.1}),
        ("T", mixing, energies, {1: 2.0, 2: 2.0}),
    ]
    header("case", "degree", "by hand", "error", "s", "error if left", "s", "ratio")
    for name, case, exact, sizes in cases:
        for degree, coarsest in sizes.items():
            grid, hand = by_hand(case, exact, Grid(degree, coarsest, fitted=False))
            own = timed(case, grid._replace(size=None))
            figures = hand.error(exact), hand.seconds, own.error(exact), own.seconds
            row(name, degree, grid.size, *figures, own.seconds / hand.seconds)


def breathing() -> None:
    """The steps with a remesh forced after every 40, which widens or narrows the fine band."""

    def breathe(stepper: Any) -> None:
        if stepper.stats.steps % 40 == 0:
            sizing.BUFFER[2] = 3 - sizing.BUFFER[2]
            fields, settings = stepper.flow.fields, gs.Refine(grid.size)
            stepper.remesh(sizing.Survey(fields, stepper.leaves, settings, sizing.Gauge()).mesh())

    header("case", "steps", "remeshes", "steps if forced", "remeshes", "ratio")
    cases = {
        "disc": (disc(100), Grid(3, 1.55)),
        "drops": (partial(drops, t_end=size(3e4, 1)), Grid(3, size(1.6, 6))),
        "dendrite": (partial(dendrite, t_end=size(150, 1)), Grid(3, 1.9)),
    }
    for name, (case, grid) in cases.items():
        sizing.BUFFER[2] = 1
        usual, forced = case(grid), case(grid, callback=breathe)
        row(
            name,
            usual.steps,
            usual.remeshes,
            forced.steps,
            forced.remeshes,
            forced.steps / usual.steps,
        )
