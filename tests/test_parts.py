"""Small parts by themselves. Each test is also an example of how its part works."""

import gsav_fem as gs
import numpy as np
import pytest
from gsav_fem.galerkin.vectors import combine, moments
from gsav_fem.method.formulas import BDF2, CN, FORMULAS, weights
from gsav_fem.method.roots import bracket, find_root, newton
from gsav_fem.method.subproblems import Plan

from problems import box, spinodal


def test_newton_finds_the_root_nearest_to_one():
    assert newton(lambda xi: xi**2 - 2, np.ones(1)) == pytest.approx([2**0.5], rel=1e-13)


def test_a_system_has_one_xi_for_each_potential():
    root = find_root(lambda xi: np.array([xi[0] * xi[1] - 2, xi[0] - xi[1] + 1]), 2)
    assert root == pytest.approx([1, 2], rel=1e-12)


def test_bisection_takes_over_where_the_slope_vanishes():
    def residual(xi):
        return np.maximum(xi, 2) - 3

    with np.errstate(divide="ignore"):
        assert newton(residual, np.ones(1)) is None
        assert find_root(residual, 1) == pytest.approx([3])


def test_a_pole_is_no_root():
    assert bracket(lambda x: 1 / (x - 1.3) if x != 1.3 else np.inf) is None
    assert find_root(lambda xi: xi**2 + 1, 1) is None


def test_weights_at_a_constant_step_are_the_textbook_ones():
    """Weights act on φⁿ⁺¹, φⁿ, φⁿ⁻¹."""
    bdf2, cn = (weights(formula, (0, -1)) for formula in (BDF2, CN))
    assert bdf2.base * BDF2.a == pytest.approx([0, 2, -1 / 2])
    assert bdf2.star.tolist() == bdf2.hat.tolist() == cn.hat.tolist() == [0, 2, -1]
    assert cn.base.tolist() == [0, 1, 0] and cn.star.tolist() == [0, 3 / 2, -1 / 2]


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_weights_at_any_spacing_differentiate_polynomials_exactly(formula):
    times = (0, -0.3, -1.1, -1.6)
    w, p = weights(formula, times), np.polynomial.Polynomial(np.ones(formula.order + 1))
    values = p(np.array([1, *times]))
    assert formula.a * (values[0] - w.base @ values) == pytest.approx(p.deriv()(formula.theta))
    assert w.base.sum() == w.star.sum() == 1  # exactly, or mass would drift


@pytest.mark.parametrize("scheme", [gs.ImplicitSAV(), gs.ClassicSAV()], ids=repr)
def test_an_attempt_that_is_not_accepted_changes_nothing(scheme):
    energies = []
    for disturb in (False, True):
        stepper = gs.Stepper(spinodal(box([30], 60.0)), gs.Adaptive(), scheme)
        driver = stepper._driver
        for _ in range(20):
            stepper.step()
            if disturb:
                plan = Plan(BDF2, stepper.t + 1e4, 1e4, driver.stabilizer.sigma(BDF2, 1e-9))
                assert driver.paper.attempt(driver.state, plan).state.t == plan.t
        energies.append((stepper.t, stepper.energy, stepper.modified_energy))
    assert energies[0] == energies[1]


@pytest.mark.parametrize("size", [0, 1, 7, 1003])
def test_sums_in_one_pass_are_those_of_numpy(size):
    vectors, factors = (
        1e8 + np.random.default_rng(size).normal(size=(3, size)),
        np.array([2, 0, -3]),
    )
    assert np.array_equal(combine(factors, vectors), 2 * vectors[0] - 3 * vectors[2])
    assert np.array_equal(combine(factors, vectors, vectors[2]), 2 * (vectors[0] - vectors[2]))
    for vector, found in zip(
        vectors, moments(vectors, np.array([0, size // 2, size])), strict=True
    ):
        for part, row in zip(np.split(vector, [size // 2]), found, strict=True):
            small = part - 1e8
            exact = (
                (len(part), 1e8 + small.mean(), len(part) * small.var()) if len(part) else (0,) * 3
            )
            assert row == pytest.approx(exact, rel=1e-12)
