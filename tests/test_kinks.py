"""Potentials whose force jumps."""

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from ufl import dx, grad

from problems import box, field, gap, integral, run

pytestmark = pytest.mark.filterwarnings("ignore::gsav_fem.ResolutionWarning")


def front(well, source=None, **options):
    """The exact front of the double obstacle, whose energy is π/8."""
    u = field(
        box([200], 40.0), lambda x: 0.5 - np.sin(np.clip(x[0] - 10, -np.pi / 2, np.pi / 2)) / 2
    )
    energy = grad(u) ** 2 / 2 * dx, well(u) * dx
    return gs.GradientFlow(gs.Nonconserved(u, source=source), *energy, **options)


def obstacle(u):
    return abs(u * (1 - u)) / 2


def walls(u):
    return u * (1 - u) / 2 + 50 * (ufl.max_value(u - 1, 0) - ufl.min_value(u, 0))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("well", [obstacle, walls])
def test_a_front_rests_on_its_kinks(well):
    flow = front(well)
    first = integral(flow.mesh, flow.potential[0] + grad(flow.fields[0]) ** 2 / 2 * dx)
    result = run(flow, 20)
    assert result.history["energy"][0] == pytest.approx(first, rel=1e-12)
    assert result.history["energy"][-1] == pytest.approx(np.pi / 8, rel=5e-3)
    assert result.stats.steps < 500


@pytest.mark.slow
def test_a_front_on_kinks_keeps_its_speed():
    mass = run(front(obstacle, 0.2, lumped=True), 20).history["mass_c"][-1]
    assert mass == pytest.approx(20.37, abs=0.04)  # by SciPy's BDF, with a stiff penalty


@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.parametrize(("start", "push", "end"), [(1, 0.5, 0), (0, 1.5, 1.5), (1, -1.5, -1.3)])
def test_dry_friction_holds_a_field_unless_the_push_is_stronger(start, push, end, unit):
    u = field(box([4]), lambda x: start * unit + 0 * x[0])
    run(gs.GradientFlow(gs.Nonconserved(u, source=push * unit), None, unit * abs(u) * dx), 3)
    assert u.x.array / unit == pytest.approx(end, abs=5e-3)


def test_a_squared_penalty_that_is_written_as_a_product_is_left_alone():
    def product(u):
        return u * (1 - u) / 2 + 5e4 * ((u - 1) * ufl.max_value(u - 1, 0) + u * ufl.min_value(u, 0))

    mass = run(front(product, 0.2, lumped=True), 20).history["mass_c"][-1]
    assert mass == pytest.approx(20.37, abs=0.04)


def test_a_run_on_kinks_resumes_as_it_was(folder):
    whole, resumed = front(obstacle, 0.2), front(obstacle, 0.2)
    steps = run(whole, 1).stats.steps
    run(front(obstacle, 0.2), 1, out=folder, callback=lambda stepper: stepper.t > 0.5)
    assert len(run(resumed, 1, out=folder, resume=True).history["t"]) == steps + 1
    assert gap(whole.fields[0], resumed.fields[0]) < 1e-8
