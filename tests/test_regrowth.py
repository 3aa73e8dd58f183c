"""A pattern that fades away and comes back is in doubt only if an instability brought it back."""

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad

from problems import box, field

pytestmark = pytest.mark.ranks(1, 2)
WAVE = 0.01


def annealed(hold, after, push=0.0):
    """cos x decays at the rate 2 until t = hold. Then F″ is `after`, and a source may push it."""
    domain = box([16], np.pi)
    u, t = field(domain, lambda x: WAVE * np.cos(x[0]), 2, "u"), fem.Constant(domain, 0.0)
    late = t > fem.Constant(domain, float(hold))
    curvature = ufl.conditional(late, fem.Constant(domain, after), 1.0)
    wave = ufl.cos(ufl.SpatialCoordinate(domain)[0])
    source = ufl.conditional(late, fem.Constant(domain, push), 0.0) * wave
    potential = (curvature * u**2 / 2 + u**4 / 4) * dx
    flow = gs.GradientFlow(gs.Conserved(u, source=source), grad(u) ** 2 / 2 * dx, potential, time=t)
    return flow, u


def height(u):
    return max(u.function_space.mesh.comm.allgather(u.x.array.max()))


def test_a_quench_after_the_pattern_has_vanished_draws_a_warning():
    flow, _ = annealed(10, -2.0)
    with pytest.warns(gs.AccuracyWarning, match="'u' had faded almost to nothing"):
        gs.solve(flow, 22, progress=False)


def test_an_early_quench_is_quiet_and_right():
    flow, u = annealed(3, -2.0)
    gs.solve(flow, 9, progress=False)
    assert height(u) == pytest.approx(WAVE * np.exp(-2 * 3 + 6), rel=0.01)


def test_a_pattern_that_a_source_brings_back_is_quiet_and_right():
    flow, u = annealed(10, 1.0, push=2 * WAVE)
    gs.solve(flow, 22, progress=False)
    assert height(u) == pytest.approx(WAVE, rel=0.01)


def test_a_seed_from_a_callback_is_quiet_and_right():
    flow, u = annealed(10, -2.0)
    seed = gs.At([10], lambda stepper: u.interpolate(lambda x: WAVE / 10 * np.cos(x[0])))
    gs.solve(flow, 12, callback=seed, progress=False)
    assert height(u) == pytest.approx(WAVE / 10 * np.exp(2), rel=0.01)
