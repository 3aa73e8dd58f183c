"""One expression has one meaning, wherever it is written and whichever evaluator gets it."""

import math
import operator
import shutil
from typing import NamedTuple

import gsav_fem as gs
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

from launch import ROOT, mpirun
from problems import box, field, gap, run

pytestmark = pytest.mark.filterwarnings("ignore::gsav_fem.ResolutionWarning")


class Drawn(NamedTuple):
    """An expression, and its values on the two halves of the mesh in Python's own arithmetic."""

    expr: object
    halves: np.ndarray


def leaf(random, x):
    a, b = random.integers(1, 8, 2).tolist()
    left, vectors = x[0] < 0.5, (ufl.as_vector([a, 1]), ufl.as_vector([b, 2]))
    options = [
        (ufl.conditional(left, a, b), [a, b]),
        (ufl.conditional(left, *vectors)[0], [a, b]),
        (ufl.conditional(left, a * x[0], b * x[0]).dx(0), [a, b]),
        (ufl.conditional(left, ufl.Identity(2), b * ufl.Identity(2))[1, 1], [1, b]),
        (2 + ufl.sign(x[0] - 0.5), [1, 3]),
        (ufl.conditional(left, a * 10**22, b * 10**22) / 10**22, [a, b]),
        (ufl.max_value(a, b), [max(a, b)] * 2),
        (a + 0 * x[0], [a, a]),
    ]
    expr, halves = options[random.integers(len(options))]
    return Drawn(expr, np.array(halves, dtype=float))


def draw(random, x, depth):
    """A positive expression in whole numbers."""
    if not depth:
        return leaf(random, x)
    a, b = draw(random, x, depth - 1), draw(random, x, depth - 1)
    options = [
        (operator.add, operator.add),
        (operator.mul, operator.mul),
        (operator.truediv, operator.truediv),
        (ufl.min_value, np.minimum),
        (ufl.atan2, np.arctan2),
        (lambda p, q: p / 2 + q**-1, lambda p, q: p / 2 + 1 / q),
        (lambda p, q: ufl.sqrt(p) + ufl.ln(1 + q), lambda p, q: np.sqrt(p) + np.log(1 + q)),
        (lambda p, q: abs(-p) * ufl.tanh(q), lambda p, q: p * np.tanh(q)),
        (lambda p, q: 1 + ufl.bessel_J(1, p / q), lambda p, q: 1 + scipy.special.jv(1, p / q)),
    ]
    symbolic, numeric = options[random.integers(len(options))]
    return Drawn(symbolic(a.expr, b.expr), numeric(a.halves, b.halves))


def outcome(domain, k):
    """A short run that holds k in every place that takes UFL."""
    c, d = (field(domain, lambda x: 0.3 + 0.2 * x[0] * x[1], name=name) for name in "cd")
    u, t = field(domain, name="u"), fem.Constant(domain, 0.0)
    cells, walls = dx(domain, degree=4), ds(domain, degree=4)
    side = gs.Dirichlet(k / 3, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    flow = gs.GradientFlow(
        [
            gs.Conserved(c, k, source=k / 8 * walls, flux=[k * c, 0]),
            gs.Nonconserved(d, k * (1 + t), source=k * c, bcs=[side]),
            gs.Equilibrium(u, bcs=[side]),
        ],
        k * (inner(grad(c), grad(c)) + inner(grad(d), grad(d))) * cells,
        (k * c**4 + k * c * u + k * inner(grad(u), grad(u))) * cells + k * d**2 * walls,
        weight=k,
        time=t,
    )
    scheme = gs.ImplicitSAV(stabilizer=k * c**2 * cells)
    history = run(flow, 2e-4, 1e-4, scheme, record={"k": k * c * cells}).history
    return np.concatenate([history["energy"], history["k"], c.x.array, d.x.array, u.x.array])


@pytest.mark.filterwarnings("ignore::gsav_fem.AccuracyWarning")
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_a_random_expression_means_the_same_in_every_place(seed):
    domain = box((4, 2))
    drawn = draw(np.random.default_rng(seed), ufl.SpatialCoordinate(domain), 2)
    table = fem.Function(fem.functionspace(domain, ("DG", 0)))
    table.interpolate(lambda x: np.where(x[0] < 0.5, *drawn.halves))
    found, expected = (outcome(domain, k / drawn.halves.max()) for k in (drawn.expr, table))
    assert found == pytest.approx(expected, rel=1e-9)


def test_many_random_expressions_have_pythons_values():
    domain, random = box((4, 2)), np.random.default_rng(0)
    drawn = [draw(random, ufl.SpatialCoordinate(domain), 2) for _ in range(60)]
    fields = [field(domain, lambda x: 1 + 0 * x[0]) for _ in range(2)]
    total = sum(each.expr for each in drawn)
    flow = gs.GradientFlow(
        [gs.Nonconserved(c) for c in fields],
        total * fields[0] ** 2 * dx(degree=2),
        sum(each.expr * fields[1] ** (1 + i % 3) for i, each in enumerate(drawn)) * dx(degree=2),
    )
    expected = 2 * sum(each.halves.mean() for each in drawn)
    assert gs.Stepper(flow, 1e-9).energy == pytest.approx(expected, rel=1e-12)


@pytest.mark.filterwarnings("ignore::gsav_fem.AccuracyWarning")
@pytest.mark.ranks(1, 2)
def test_what_ufl_folds_to_a_number_is_that_number():
    domain = box((4, 2))
    folded = 0.7 + 0 * ufl.SpatialCoordinate(domain)[0]
    assert outcome(domain, folded) == pytest.approx(outcome(domain, 0.7), rel=1e-9)


def test_terms_that_fold_to_zero_are_absent():
    domain = box((4, 2))
    c, plain = (field(domain, lambda x: x[0]) for _ in range(2))
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
    nothing, left = 0 * c * dx(domain), lambda x: np.isclose(x[0], 0)
    dynamics = [
        gs.Nonconserved(c, source=0 * c, flux=0 * grad(c), bcs=[gs.Dirichlet(0 * c, left)]),
        gs.Equilibrium(u, bcs=[gs.Dirichlet((0, 0), left)]),
    ]
    potentials = [c**4 * dx + inner(grad(u), grad(u)) * dx, nothing]
    flow = gs.GradientFlow(dynamics, [grad(c) ** 2 * dx, nothing], potentials)
    assert not run(flow, 0.01, record={"none": nothing}).history["none"].any()
    dynamics = gs.Nonconserved(plain, bcs=[gs.Dirichlet(0, left)])
    run(gs.GradientFlow(dynamics, grad(plain) ** 2 * dx, plain**4 * dx), 0.01)
    assert gap(c, plain) < 1e-5


def quadratic_terms(a, b, x):
    """Each is of degree two, and cannot be negative."""
    return [
        a**2 * dx,
        (1 + x[0]) * (a - b) ** 2 * dx,
        (1 + x[1] ** 2) * (grad(a) ** 2 + 3 * b**2) / 2 * dx,
        (a.dx(0) - b) ** 2 * dx,
        b**2 * ds,
        (2 + ufl.sin(3 * x[0])) * a**2 * ds,
    ]


@pytest.mark.parametrize(
    ("shape", "degrees", "weighted"),
    [
        ("quadrilateral", (3, 3), False),
        pytest.param("triangle", (1, 1), True, marks=pytest.mark.slow),
        pytest.param("quadrilateral", (1, 1), False, marks=pytest.mark.slow),
        pytest.param("quadrilateral", (2, 3), False, marks=pytest.mark.slow),
    ],
)
def test_a_lumped_term_may_stand_in_either_part(shape, degrees, weighted):
    domain, found = box((3, 2), shape=shape), []
    x = ufl.SpatialCoordinate(domain)
    for moved in (False, True):
        a = field(domain, lambda x: np.sin(5 * x[0] + 3 * x[1]), degrees[0])
        b = field(domain, lambda x: np.cos(4 * x[0] - 6 * x[1]), degrees[1])
        terms, slopes = sum(quadratic_terms(a, b, x)), (grad(a) ** 2 + grad(b) ** 2) * dx
        rest = ((a**2 - 1) ** 2 + b**4 + a**2 * grad(b) ** 2) * dx
        energy = (slopes, rest + terms) if moved else (slopes + terms, rest)
        dynamics, weight = [gs.Nonconserved(a), gs.Nonconserved(b)], 1 + x[0] if weighted else None
        flow = gs.GradientFlow(dynamics, *energy, lumped=True, weight=weight)
        found.append(run(flow, 0.01, gs.Adaptive(1e-5)).history["energy"][[0, -1]])
    assert found[1][0] == pytest.approx(found[0][0], rel=1e-9)
    assert found[1][1] == pytest.approx(found[0][1], rel=1e-4)


def test_lumping_is_the_trapezoidal_rule_for_values_and_exact_for_slopes():
    c = field(box((2,)), lambda x: x[0] ** 2)
    flow = gs.GradientFlow(
        gs.Nonconserved(c), c**2 * dx, (c**4 + c * grad(c) ** 2) * dx, lumped=True
    )
    nodes, slopes = np.array([0, 0.25, 1]), 0.5 * (0.125 * 0.5**2 + 0.625 * 1.5**2)
    expected = np.trapezoid(nodes**2 + nodes**4, dx=0.5) + slopes
    assert gs.Stepper(flow, 1e-6).energy == pytest.approx(expected)


def test_a_bessel_function_of_half_order_is_refused_in_any_place():
    c = field(domain := box((2,)))
    k = 2 + ufl.bessel_J(0.5, 1 + ufl.SpatialCoordinate(domain)[0])
    with pytest.raises(ValueError, match="bessel_J of order 0.5"):
        gs.Stepper(gs.GradientFlow(gs.Nonconserved(c), k * c**2 * dx, None), 0.1)


BESSEL = """from problems import *
import ufl
c = field(box((2,)), lambda x: 1 + 0 * x[0])
print(gs.Stepper(gs.GradientFlow(gs.Nonconserved(c), None, ufl.bessel_J(0, c) * dx), 0.1).energy)
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("clang"), reason="needs Clang")
def test_clang_compiles_bessel_functions(folder):
    env = {"CC": "clang", "XDG_CACHE_HOME": str(folder)}
    said = mpirun(1, "-c", BESSEL, cwd=ROOT / "tests", env=env).stdout
    assert float(said) == pytest.approx(scipy.special.j0(1))


@pytest.mark.timeout(30, method="thread")  # UFL's own attempt swallows every exception
def test_slips_get_their_cure():
    c = field(domain := box((2, 2)))
    for function in (
        np.log,
        math.exp,
        float,
        scipy.special.erf,
        lambda c: np.clip(c, 0, 1),
    ):
        for argument in (c, 1 - c):
            with pytest.raises((TypeError, ValueError), match="ufl.exp"):
                function(argument)
    mass = c * dx
    for slip in (lambda: mass * mass, lambda: (mass - 1) ** 2, lambda: c * mass, lambda: 1 / mass):
        with pytest.raises(TypeError, match="VolumePreserving"):
            slip()
    k = fem.Constant(domain, 3.0)
    assert np.float64(2) * c == 2.0 * c and np.dot([1, 2], grad(c)) == c.dx(0) + 2 * c.dx(1)
    assert float(2 * k) == 6 and len((k * mass + 0 - mass).integrals()) == 2
