"""More ranks, nodes and fields. Each measurement is a job of its own, so memory is its own too."""

from functools import partial

import gsav_fem as gs
import numpy as np
from dolfinx import fem
from jobs import job
from measures import DEFAULT, Case, run, steps

from pfhub import TURNS, concentration, header, row, size, timed


def ranks() -> None:
    """Two ranks against one: a whole run with the defaults, and a fixed step of δt = 0.1."""
    flat = Case(size(256, 8), "triangle")
    solid = Case(size(48, 4), "tetrahedron", side=75)
    header("mesh", "what is timed", "1 rank, s", "2 ranks, s", "ratio")
    for name, case, t_end, count in [
        ("triangles on 256² squares", flat, size(20, 1), 48),
        ("tetrahedra on 48³ cubes", solid, size(5, 1), 6),
    ]:
        for what, work, figure in [
            (f"a run to t = {t_end}", partial(job, run, case, t_end, DEFAULT), "seconds"),
            ("a fixed step", partial(job, steps, case, 0.1, 5, count), "mean"),
        ]:
            turns = [[getattr(work(ranks=n), figure) for n in (1, 2)] for _ in range(TURNS)]
            one, two = np.median(turns, axis=0)
            row(name, what, one, two, one / two)


def million() -> None:
    """The set-up and first five steps for a million nodes of tetrahedra, at δt = 0.1."""
    r = job(steps, Case(size(99, 5), "tetrahedron", side=154.7), 0.1, 5, 1)
    header("solver", "set-up, s", "the next step, s", "iterations", "GB")
    row(r.solver, r.setup, r.mean, r.iterations, r.gigabytes)


def _set_up(count: int) -> float:
    V = concentration(16, "quadrilateral", side=16).function_space
    etas = [fem.Function(V, name=f"eta{i}") for i in range(count)]
    gs.starts.voronoi(etas, count, width=1.2, periodic=True)
    model = partial(gs.models.grain_growth, etas, width=1.2, periodic=True, lumped=True)
    return timed(lambda: gs.Stepper(model(), gs.Adaptive()))[1]


def fields() -> None:
    """The set-up of grain growth on 16² cells. The first turn, which may compile, is left out."""
    header("order parameters", "set-up, s")
    for count in size((25, 50, 100), (3,)):
        row(count, np.median([job(_set_up, count) for _ in range(1 + TURNS)][1:]))
