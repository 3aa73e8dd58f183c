"""`normal`, and the energies that are written with it."""

import warnings

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from gsav_fem.galerkin.problem import Problem
from ufl import dx, grad, inner

from problems import box, field, integral

slow = pytest.mark.slow


def crystal(phi, strength, width=0.05, extra=(), **options):
    """Fourfold in 2-D, by the angle, and cubic in 3-D."""
    n, gradient = gs.normal(phi), width**2 / 2 * inner(grad(phi), grad(phi))
    cubic = 4 * sum(component**4 for component in n) - 3
    a = 1 + strength * (ufl.cos(4 * ufl.atan2(n[1], n[0])) if len(n) == 2 else cubic)
    potential = ((phi**2 - 1) ** 2 / 4 + (a**2 - 1) * gradient) * dx
    dynamics = gs.Nonconserved(phi)
    return gs.GradientFlow(dynamics, [gradient * dx, *extra], potential, **options)


@pytest.mark.parametrize(("size", "height"), [(1e-9, 1e20), (1e6, 1e-20)])
def test_the_normal_is_exact_in_any_units(size, height):
    domain = box((3, 3), size)
    phi = field(domain, lambda x: height * (3 * x[0] - 4 * x[1]) / size)
    means = [integral(domain, component * dx) / size**2 for component in gs.normal(phi)]
    assert means == pytest.approx([0.6, -0.8], rel=1e-14)


@pytest.mark.parametrize("level", [0, 0.3])
def test_a_flat_field_meets_no_force_from_its_normal(level):
    domain = box((3, 3), shape="quadrilateral")
    phi = field(domain, lambda x: level + 0 * x[0], 3)
    n = gs.normal(phi)
    energy = (2 + ufl.cos(4 * ufl.atan2(n[1], n[0]) + 1)) * dx
    problem = Problem(gs.GradientFlow(gs.Nonconserved(phi), gs.SquaredLaplacian(phi, 1), energy))
    loads = np.ones((1, problem.size))
    assert problem.potentials.evaluate(problem.read(), loads) == pytest.approx([2 + np.cos(1)])
    assert not loads.any() and not np.any(problem.potentials.curvature(problem.read()))


@pytest.mark.parametrize(("lumped", "points"), [(False, 49), (True, 16)])
def test_a_normal_costs_no_more_points_and_little_accuracy(lumped, points):
    domain = box((12, 12), shape="quadrilateral")
    phi = field(domain, lambda x: np.tanh((0.6 - np.hypot(x[0], x[1])) / 0.07), 3)
    flow = crystal(phi, 0.05, lumped=lumped)
    problem = Problem(flow)
    (term,) = problem.potentials.terms([phi])
    rule = term.integrals()[0].metadata()
    used = len(rule["quadrature_weights"]) if lumped else (rule["quadrature_degree"] // 2 + 1) ** 2
    assert used == points  # as for the wells alone
    fine = integral(domain, flow.potential[0].integrals()[0].integrand() * dx(degree=30))
    assert problem.potentials.evaluate(problem.read()) == pytest.approx([fine], rel=2e-4)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("cells", [(4, 4), pytest.param((2, 2, 2), marks=slow)])
def test_a_strong_anisotropy_draws_a_warning(cells):
    domain = box(cells)
    phi, strength = field(domain), fem.Constant(domain, 0.066)  # Herring's limit is 1/15
    with warnings.catch_warnings(action="error"):
        gs.Stepper(crystal(phi, strength), 0.1)
        strength.value = 0.068
        gs.Stepper(crystal(phi, strength, extra=[gs.SquaredLaplacian(phi, 1e-4)]), 0.1)
    with pytest.warns(gs.AccuracyWarning, match="SquaredLaplacian"):
        gs.Stepper(crystal(phi, strength), 0.1)


def test_a_boundary_between_two_fields_has_herrings_limit():
    domain = box((4, 4), 10.0)
    a = field(domain, lambda x: (1 + np.tanh(x[0] - 5)) / 2, name="a")
    b, strength = field(domain, name="b"), fem.Constant(domain, 0.066)
    b.x.array[:] = 1 - a.x.array
    n, slopes = gs.normal(a - b), grad(a) ** 2 + grad(b) ** 2
    facets = ((1 + strength * ufl.cos(4 * ufl.atan2(n[1], n[0]))) ** 2 - 1) * slopes
    flow = gs.GradientFlow([gs.Nonconserved(a), gs.Nonconserved(b)], slopes * dx, facets * dx)
    with warnings.catch_warnings(action="error"):
        gs.Stepper(flow, 0.1)
    strength.value = 0.068
    with pytest.warns(gs.AccuracyWarning, match="of 'a' and 'b' is too strong"):
        gs.Stepper(flow, 0.1)


def test_normal_needs_a_scalar_field():
    phi = field(box((2, 2)))
    for wrong in (1.0, grad(phi), phi * dx):
        with pytest.raises(TypeError, match="scalar field"):
            gs.normal(wrong)
