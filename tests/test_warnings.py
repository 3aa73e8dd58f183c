"""A fixed step that is too long stays bounded and says so, once. An accurate one is silent."""

import gsav_fem as gs
import numpy as np
import pytest

from problems import box, field, run, spinodal


def pfhub(cells=100, **options):
    return spinodal(box([cells, cells], 2.0 * cells, "quadrilateral"), lumped=True, **options)


def noise(domain, mean, amplitude, seed=0):
    phi = field(domain)
    gs.randomize(phi, mean, amplitude, seed)
    return phi


def warned(words, *args):
    with pytest.warns(gs.AccuracyWarning, match=f"{words}.*smaller dt") as caught:
        history = run(*args).history
    assert len(caught) == 1
    return history


@pytest.mark.parametrize("dt", [1, 3, 10, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("seed", [None, 1])
def test_any_step_stays_bounded(dt, seed):
    energy = warned("", pfhub(50, seed=seed), 200 * dt, dt)["energy"]
    assert energy.max() <= energy[0] and energy[-1] < 0.6 * energy[0]


@pytest.mark.parametrize("dt", [pytest.param(0.02, marks=pytest.mark.slow), 0.1])
@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize("scheme", [None, gs.ExplicitSAV("cn", stabilizer=0, relax=False)])
def test_an_accurate_run_is_silent(dt, seed, scheme, recwarn):
    run(pfhub(40, seed=seed), 30, dt, scheme)
    assert not recwarn.list


@pytest.mark.parametrize("dt", [100, 1e6])
def test_a_single_huge_step(dt):
    warned("", pfhub(50), dt, dt)


@pytest.mark.parametrize("dt", [1, 1e6])
def test_a_long_step_to_rest_is_silent(dt, recwarn):
    flow = spinodal(box([6, 6]))  # too small a box for any wave to grow
    start = np.ptp(flow.fields[0].x.array)
    run(flow, 20 * dt, dt)
    assert np.ptp(flow.fields[0].x.array) < 1e-6 * start and not recwarn.list


def test_a_stabilised_run_that_lags():
    history = warned("lags", pfhub(), 20, 2, gs.ImplicitSAV(G=gs.Exp(1e4), stabilizer=1.2))
    assert np.abs(history["xi"] - 1).max() < 1e-3 and (np.diff(history["energy"]) < 0).all()


def film():
    phi = noise(box([128, 128], 2 * np.pi, "quadrilateral"), 0, 1e-3)
    return gs.models.thin_film(phi, epsilon=0.03, periodic=True, lumped=True)


def test_a_transform_that_passes_through_zero():
    plain = {"G": gs.Tanh(1e4), "stabilizer": 0, "relax": False}
    warned("", film(), 0.5, 0.01, gs.ExplicitSAV(**plain))
    with pytest.raises((gs.StepError, gs.AccuracyWarning), match="Exp"):
        run(film(), 0.5, 0.01, gs.ImplicitSAV(**plain))


def test_a_modified_energy_that_falls_while_the_solution_is_wrong():
    domain = box([128, 128], 2.0, "quadrilateral")
    parameters = {"epsilon_u": 0.075, "epsilon_v": 0.05, "sigma": 10, "alpha": 0.1, "beta": -0.75}
    u, v = noise(domain, 0, 1, 1), noise(domain, 0, 1, 2)
    flow = gs.models.block_copolymer(
        u, v, mobility_v=0.05, periodic=True, lumped=True, **parameters
    )
    scheme = gs.ImplicitSAV(G=gs.Exp(1e4), stabilizer=0, relax=False)
    with pytest.raises(gs.AccuracyWarning, match="drifted|strayed|risen"):
        run(flow, 4, 1e-3, scheme)


def test_an_extrapolated_field_outside_the_domain_of_the_logarithm():
    phi = noise(box([64, 64], np.pi, "quadrilateral"), 0.03, 1e-3)
    flow = gs.models.flory_huggins(phi, epsilon=0.002**0.5, theta=3, periodic=True, lumped=True)
    scheme = gs.ExplicitSAV(G=gs.Exp(1e4), stabilizer=0, relax=False)
    with pytest.raises((gs.StepError, gs.AccuracyWarning), match="smaller dt"):
        run(flow, 1, 4e-4, scheme)
    assert np.isfinite(phi.x.array).all()


def test_a_lagrange_equation_without_a_root():
    with pytest.raises(gs.StepError, match="no root.*Adaptive"), pytest.warns(gs.AccuracyWarning):
        run(pfhub(20), 1000, 5, gs.LagrangeMultiplier(stabilizer=0))


def test_a_uniform_field_that_moves_is_judged_by_how_far_it_goes():
    c = field(box([4]), lambda x: 0.5 + 0 * x[0])
    run(gs.models.allen_cahn(c, epsilon=1), 3, 0.1)
    assert c.x.array == pytest.approx((1 + 3 * np.exp(-6)) ** -0.5, rel=1e-3)
