"""Against an earlier commit, to see what a change has done."""

import tempfile
from functools import partial
from itertools import combinations

import gsav_fem as gs
from dolfinx import fem
from jobs import EARLIER, job
from measures import DEFAULT, Case, race, run, steps
from triangles import CASE
from ufl import dx, grad, inner

from pfhub import header, row, size, timed

BOX = Case(size(40, 4), "quadrilateral", 4, size(200, 16), lumped=True)


def _against_earlier(case: Case, t_end: float) -> None:
    rivals = {EARLIER: partial(job, run, case, t_end, DEFAULT, earlier=True)}
    race(job(run, case, t_end, 1e-4), rivals, {"now": partial(job, run, case, t_end)})


def triangles() -> None:
    """P1 on 128² squares of triangles, to t = 1,000."""
    _against_earlier(CASE, size(1000, 10))


def box_1e5() -> None:
    """Lumped degree 4 on 40² quadrilaterals, to t = 100,000."""
    _against_earlier(BOX, size(1e5, 10))


def box_1e6() -> None:
    """The same to t = 1,000,000."""
    _against_earlier(BOX, size(1e6, 10))


def cube() -> None:
    """Lumped degree 4 on 12³ hexahedra, which have 49³ nodes, to t = 200."""
    _against_earlier(Case(size(12, 2), "hexahedron", 4, size(75, 12), True), size(200, 1))


def tetrahedra() -> None:
    """P1 on 32³ cubes of tetrahedra, to t = 30."""
    _against_earlier(Case(size(32, 4), "tetrahedron", side=size(50, 8)), size(30, 1))


def _grain_growth(first: fem.Function, lumped: bool) -> gs.GradientFlow:
    """A double well for each grain and a penalty for each pair that overlaps, from noise."""
    grains = [fem.Function(first.function_space, name=f"eta{i}") for i in range(8)]
    for seed, eta in enumerate(grains):
        gs.randomize(eta, 0, 0.01, seed)
    wells = sum(eta**4 / 4 - eta**2 / 2 for eta in grains)
    wells += sum(a**2 * b**2 for a, b in combinations(grains, 2))
    gradients = sum(inner(grad(eta), grad(eta)) for eta in grains)
    dynamics = [gs.Nonconserved(eta) for eta in grains]
    return gs.GradientFlow(dynamics, gradients * dx, wells * dx, lumped=lumped)


def grains() -> None:
    """A step of eight order parameters of grain growth on 200² quadrilaterals, not lumped."""
    case = Case(size(200, 6), "quadrilateral", side=size(200, 6), energy=_grain_growth)
    then, now = (job(steps, case, 0.05, 32, 32, earlier=old).mean for old in (True, False))
    header(f"{EARLIER}, ms", "now, ms", "ratio")
    row(1e3 * then, 1e3 * now, then / now)


def _start(case: Case) -> float:
    c = case.field()
    return timed(lambda: gs.solve(case.energy(c, False), 1, progress=False))[1]


def cold() -> None:
    """A run to t = 1 on triangles: first with an empty cache of compiled code, and then again."""
    case, costs = Case(size(128, 4), "triangle"), []
    for old in (True, False):
        with tempfile.TemporaryDirectory() as cache:
            costs.append([job(_start, case, earlier=old, XDG_CACHE_HOME=cache) for _ in range(2)])
    header("version", "cold, s", "warm, s", "compiling, s")
    for name, (empty, filled) in zip((EARLIER, "now"), costs, strict=True):
        row(name, empty, filled, empty - filled)
    print(f"\nA cold run takes {costs[1][0] - costs[0][0]:+.1f} s more than at {EARLIER}.")
