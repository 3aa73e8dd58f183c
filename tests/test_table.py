"""Tables, against SciPy's spline and against the formulas that they sample."""

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.interpolate import CubicSpline
from ufl import dx, grad, inner

from alloys import evaluated
from problems import box, field, gap, integral, run


def at_left(x):
    return np.isclose(x[0], 0)


@pytest.mark.parametrize("count", [2, pytest.param(3000, marks=pytest.mark.slow), 40])
def test_values_and_derivatives_are_the_splines(count):
    x = np.geomspace(1e-7, 2, count)
    measured, spline = gs.table(x, np.sin(3 * x) + x**2), CubicSpline(x, np.sin(3 * x) + x**2)

    def derivatives(c):
        slope = ufl.diff(measured(c := ufl.variable(c)), c)
        return [measured(c), slope, ufl.diff(slope, c)]

    points = np.r_[x, np.geomspace(1e-7, 2, 777), np.linspace(1e-7, 2, 333)]
    exact = np.array([spline(points, order) for order in range(3)])
    assert evaluated(derivatives, points) == pytest.approx(exact, rel=1e-9, abs=1e-9)
    assert measured(points) == pytest.approx(exact[0])


@pytest.mark.slow
@pytest.mark.ranks(1, 3)
def test_tables_of_an_energy_a_mobility_and_a_schedule_act_as_their_formulas(folder):
    def phases(tabled, wells=lambda c: (c**2 - 1) ** 2 / 4):
        c, t = (
            field(domain := box((40,), 10), lambda x: 0.4 * np.cos(x[0]), 2),
            fem.Constant(domain, 0.0),
        )
        grid = np.linspace(-1.5, 2, 1500)
        formulas = [wells, lambda c: 1 + c**2, lambda t: 0.4 + t**3 / 20]
        wells, mobility, wall = (gs.table(grid, f(grid)) if tabled else f for f in formulas)
        dynamics = gs.Nonconserved(c, mobility(c), bcs=[gs.Dirichlet(wall(t), at_left)])
        potential = wells(c) * dx(degree=8)
        return gs.GradientFlow(dynamics, inner(grad(c), grad(c)) / 2 * dx, potential, time=t)

    run(exact := phases(False), 2, gs.Adaptive(1e-5))
    run(phases(True), 1, gs.Adaptive(1e-5), out=folder)
    run(tabled := phases(True), 2, gs.Adaptive(1e-5), out=folder, resume=True)
    assert gap(exact.fields[0], tabled.fields[0]) < 2e-5
    with pytest.raises(ValueError, match="potential"):
        run(
            phases(True, lambda c: (c**2 - 1) ** 2 / 4 + 1e-4 * (c > 1.9)),
            2,
            out=folder,
            resume=True,
        )


@pytest.mark.slow
@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("dt", [gs.Adaptive(), 0.01])
def test_a_solution_that_leaves_the_range_keeps_its_last_step(dt):
    c, x = field(domain := box((12,)), lambda x: 0.2 + 0 * x[0]), np.linspace(0, 0.6, 7)
    flow = gs.GradientFlow(gs.Nonconserved(c), None, gs.table(x, (x - 1) ** 2)(c) * dx)
    with pytest.raises(gs.StepError, match="outside the table's range, from 0 to 0.6"):
        run(flow, 5, dt)
    assert 0.5 < integral(domain, c * dx) < 0.601


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "place", ["mobility", "source", "wall", "phase", "record", "save", "start"]
)
def test_the_range_is_checked_wherever_a_table_stands(folder, place):
    c, x = field(domain := box((8,)), lambda x: 0.5 + x[0] / 4), np.linspace(0, 0.6, 7)
    short, position = gs.table(x, 1 + x**2), ufl.SpatialCoordinate(domain)[0]
    bcs = [gs.Dirichlet(short(position + 0.7), at_left)]
    own = {"mobility": {"mobility": short(c)}, "source": {"source": short(c)}, "wall": {"bcs": bcs}}
    potential = gs.kks(c, [1], [short]) * dx if place == "phase" else c**2 * dx
    flow = gs.GradientFlow(gs.Nonconserved(c, **own.get(place, {})), None, potential)
    given = {"record": {"y": short(c) * dx}, "save": {"y": short(c)}, "start": {c: short(position)}}
    with pytest.raises(ValueError, match="outside the table's range"):
        run(flow, 1, out=folder, **{place: given[place]} if place in given else {})


@pytest.mark.slow
def test_a_branch_that_is_not_taken_and_a_phase_that_is_absent_may_leave_it():
    c, x = field(domain := box((8,)), lambda x: x[0]), np.linspace(0, 0.6, 7)
    short = gs.table(x, x**2)
    bulk = ufl.conditional(c < 0.5, short(c), c**2) + gs.kks(c, [0, 1], [short, lambda c: c**2])
    run(gs.GradientFlow(gs.Nonconserved(c), None, bulk * dx), 0.1, gs.Adaptive(1e-5))
    assert integral(domain, c * dx) == pytest.approx(np.exp(-0.4) / 2, 1e-4)


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [
        ([0, 2, 1], [0, 1, 2], r"out of order: x\[2\] = 1 follows 2"),
        ([0, 1, 1, 2], [0, 1, 2, 3], "x = 1 is repeated"),
        ([0, 1], [0, np.nan], "Point 1 .* not finite"),
        ([0, 1, 2], [0, 1], "one length"),
        ([0], [0], "two or more"),
    ],
)
def test_bad_points_are_named(x, y, cause):
    with pytest.raises(ValueError, match=cause):
        gs.table(x, y)


def test_a_number_outside_the_range_is_refused():
    with pytest.raises(ValueError, match="from 0 to 1"):
        gs.table([0, 1], [2, 3])([0.5, 1.5])
