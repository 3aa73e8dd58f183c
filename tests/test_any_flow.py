"""Flows unlike the benchmarks, slow or stiff, driven or dilute, are right with defaults."""

import basix.ufl
import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp
from ufl import dx, grad

import draws
from problems import box, field, gap, run
from runs import table


def ode(rate, start, end):
    return solve_ivp(rate, (0, end), [start], rtol=1e-10, atol=1e-16, max_step=1).y[0, -1]


def uniform(value):
    return field(box([4], 8.0), lambda x: value + 0 * x[0])


@pytest.mark.parametrize("seed", range(36))
def test_a_random_flow_agrees_with_scipy(seed):
    case = draws.draw(seed)
    assert draws.error(case, draws.reference(case))[0] < 0.03


def test_a_run_shorter_than_its_starting_steps_is_accurate():
    case = draws.draw(789)
    assert draws.error(case, draws.reference(case))[0] < 0.003


@pytest.mark.slow
def test_the_error_of_random_flows_falls_with_tol():
    errors = []
    for case in map(draws.draw, range(36, 60)):
        exact = draws.reference(case, 1e-9)
        errors.append([draws.error(case, exact, gs.Adaptive(tol))[0] for tol in (1e-2, 3e-4)])
    loose, tight = np.transpose(errors)
    assert (tight < np.maximum(loose / 2, 1e-4)).all() and tight.sum() < loose.sum() / 10


@pytest.mark.parametrize("scheme", [None, gs.ImplicitSAV(G=gs.Exp(1e3))], ids=repr)
def test_a_source_fills_a_field_that_starts_at_zero(scheme):
    u = uniform(0)
    flow = gs.GradientFlow(gs.Nonconserved(u, source=0.05), None, u**2 * (1 - u) ** 2 * dx)
    history = run(flow, 0.1, scheme=scheme).history
    right = ode(lambda t, v: 0.05 - 2 * v * (1 - v) * (1 - 2 * v), 0, 0.1)
    assert u.x.array == pytest.approx(right, rel=3e-3)
    assert history["xi"] == pytest.approx(1, abs=3e-3)


def test_a_short_fixed_step_from_zero_draws_no_warning():
    u = uniform(0)
    run(gs.GradientFlow(gs.Nonconserved(u, source=1.0), None, u**2 / 2 * dx), 1, 0.01)
    assert u.x.array == pytest.approx(1 - np.exp(-1), rel=1e-4)


def slab(width, **options):
    """Half a slab beside a wall. It vanishes after a time that grows as exp(√2 width)."""
    u = field(box([200], 40.0), lambda x: np.tanh((x[0] - width / 2) / 2**0.5))
    energy = grad(u) ** 2 / 2 * dx, (u**2 - 1) ** 2 / 4 * dx
    return gs.GradientFlow(gs.Nonconserved(u, **options), *energy, lumped=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "source", "lifetime"), [(9, None, 6904), (9, 0.0, 6904), (16, None, 1.331e8)]
)
def test_a_metastable_slab_vanishes_on_time(width, source, lifetime):
    """The lifetimes are those of SciPy's Radau on the same nodes, with rtol = 1e-7."""
    flow = slab(width, source=source)
    result = run(flow, 1e10, callback=lambda s: flow.fields[0].x.array.min() > 0)
    assert result.history["t"][-1] == pytest.approx(lifetime, rel=0.02)
    assert result.stats.steps < 5000


def front(penalty, shape=None):
    domain = box([200], 40.0) if shape is None else box([200, 1], 40.0, shape)
    u = field(domain, lambda x: 0.5 - np.sin(np.clip(x[0] - 10, -np.pi / 2, np.pi / 2)) / 2)
    excess = u - ufl.max_value(ufl.min_value(u, 1), 0)
    well = u * (1 - u) / 2 + fem.Constant(domain, penalty) / 2 * excess**2
    dynamics = gs.Nonconserved(u, source=0.2)
    return gs.GradientFlow(dynamics, grad(u) ** 2 / 2 * dx, well * dx, lumped=True)


@pytest.mark.parametrize("penalty", [pytest.param(1e3, marks=pytest.mark.slow), 1e5])
def test_an_obstacle_does_not_slow_a_front(penalty):
    result = run(front(penalty), 20)
    assert result.history["mass_c"][-1] == pytest.approx(20.37, abs=0.04)  # by SciPy's BDF
    assert result.stats.steps < 5000


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("solver", ["direct", "tensor", "krylov"])
def test_stiff_steps_serve_every_solver(solver):
    result = run(front(1e6, "quadrilateral"), 1, solver=solver)
    assert result.history["mass_c"][-1] / 40 == pytest.approx(10.5227, abs=0.01)  # by LSODA
    assert result.stats.steps < 1500


def test_stiff_steps_resume_as_they_were(folder):
    def stop(stepper):
        return stepper.t > 3e5

    whole = run(slab(16), 3e7).history
    run(slab(16), 3e7, out=folder, callback=stop)
    resumed = run(slab(16), 3e7, out=folder, resume=True).history
    assert table(resumed) == pytest.approx(table(whole), rel=1e-6, abs=1e-9)


@pytest.mark.filterwarnings("ignore::gsav_fem.ResolutionWarning")
def test_a_deep_quench_reaches_its_binodal():
    phi = field(box([40], 0.1), lambda x: 0.9999 * np.tanh((0.05 - x[0]) / 0.01))
    result = run(gs.models.flory_huggins(phi, epsilon=0.05, theta=14), 0.01)
    binodal = np.tanh(7 * np.tanh(7))
    assert 1 - gs.analysis.probe(phi, [[0.0]])[0] == pytest.approx(1 - binodal, rel=0.05)
    assert result.stats.steps < 5000


def test_a_lumped_deep_quench_keeps_every_node_within_its_binodal():
    phi = field(box([40], 0.1), lambda x: 0.9999 * np.tanh((0.05 - x[0]) / 0.01))
    run(gs.models.flory_huggins(phi, epsilon=0.05, theta=14, lumped=True), 0.01)
    assert 1 - np.abs(phi.x.array).max() == pytest.approx(1 - np.tanh(7 * np.tanh(7)), rel=0.01)


@pytest.mark.parametrize("size", [1, 1e-6])
def test_a_small_field_is_judged_in_its_own_units(size):
    domain, k = box([100], 40.0), np.pi / 40
    eta = field(domain, lambda x: np.tanh((x[0] - 20) / 2**0.5), name="eta")
    c = field(domain, lambda x: size * (1 + np.cos(k * x[0])))
    potential = ((eta**2 - 1) ** 2 / 4 + c**2 / 2) * dx
    run(
        gs.GradientFlow(
            [gs.Nonconserved(eta), gs.Conserved(c)], grad(eta) ** 2 / 2 * dx, potential
        ),
        600,
    )
    assert np.ptp(c.x.array) / 2 == pytest.approx(size * np.exp(-600 * k**2), rel=0.01)


def test_a_wave_grows_on_time_while_a_source_moves_the_mean():
    k, domain = np.pi / 5, box([4], 5.0)
    c = field(domain, lambda x: 1e-6 * np.cos(k * x[0]), 4)
    run(gs.GradientFlow(gs.Conserved(c, source=0.01), grad(c) ** 2 / 2 * dx, -(c**2) / 2 * dx), 30)
    assert np.ptp(c.x.array) / 2 == pytest.approx(1e-6 * np.exp(30 * k**2 * (1 - k**2)), rel=0.02)


def test_a_reaction_front_travels_at_its_speed():
    """The exact wave of Ablowitz and Zeppetella."""

    def wave(t):
        return lambda x: (1 + np.exp((x[0] - 20 - 5 / 6**0.5 * t) / 6**0.5)) ** -2

    u = field(domain := box([60], 120.0), wave(0), 4)
    run(gs.GradientFlow(gs.Nonconserved(u, source=u * (1 - u)), grad(u) ** 2 / 2 * dx, None), 20)
    assert gap(u, field(domain, wave(20), 4)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "end", "depth"),
    [
        (1, 400, lambda t: np.interp(t, [300, 400], [1, 0.25])),
        (0.01, 75, lambda t: t / 125 - 0.2),
        (1, 10, lambda t: 1 + t / 10),
        (1e-6, 140, lambda t: t / 100 - 1),
    ],
)
def test_a_ramp_from_a_callback_is_followed(start, end, depth):
    u = uniform(start)
    a = fem.Constant(u.function_space.mesh, float(depth(0)))

    def ramp(stepper):
        a.value = depth(stepper.t)

    potential = (u**4 / 4 - a * u**2 / 2 - 1e-6 * u) * dx
    run(gs.GradientFlow(gs.Nonconserved(u), None, potential), end, callback=ramp)
    right = ode(lambda t, v: depth(t) * v - v**3 + 1e-6, start, end)
    assert u.x.array == pytest.approx(right, rel=0.02)


@pytest.mark.parametrize("heat", [14, 27])
def test_vacancies_reach_their_tiny_concentration(heat):
    c = uniform(0.01)
    potential = gs.xlogx(c) + gs.xlogx(1 - c) + fem.Constant(c.function_space.mesh, 1.0 * heat) * c
    run(gs.GradientFlow(gs.Nonconserved(c), None, potential * dx, lumped=True), 2)
    assert c.x.array == pytest.approx(1 / (1 + np.exp(heat)), rel=1e-3, abs=0)


def test_a_solution_below_a_given_cutoff_draws_a_warning():
    c = uniform(0.01)
    flow = gs.GradientFlow(gs.Nonconserved(c), None, (gs.xlogx(c, 1e-4) + 14 * c) * dx)
    with pytest.warns(gs.AccuracyWarning, match="rests below the cutoff of xlogx, 0.0001"):
        run(flow, 2)


@pytest.mark.parametrize("cutoff", [(), (1e-9,)])
def test_a_dilute_solute_gathers_at_a_trap(cutoff):
    c = field(domain := box([50], 10.0), lambda x: 1e-6 + 0 * x[0])
    trap = 2 * ufl.exp(-((ufl.SpatialCoordinate(domain)[0] - 5) ** 2))
    potential = gs.xlogx(c, *cutoff) + gs.xlogx(1 - c, *cutoff) - trap * c
    result = run(gs.GradientFlow(gs.Conserved(c, 1e-6), None, potential * dx, lumped=True), 1000)
    assert c.x.array.max() / c.x.array.min() == pytest.approx(np.exp(2), rel=1e-4)
    assert result.stats.steps < 1500


@pytest.mark.slow
@pytest.mark.parametrize("height", [0.42, 0.45, 0.48])
def test_a_polymer_blend_presses_against_its_logarithms(height):
    """Its phases hold e⁻⁸⁰ of each other, so the entropy acts as a wall at the lowest cutoff."""
    c = field(box([50], 10.0), lambda x: 0.5 + height * np.tanh(x[0] - 5))
    mixing = (gs.xlogx(c) + gs.xlogx(1 - c)) / 1000 + 0.08 * c * (1 - c)
    result = run(gs.GradientFlow(gs.Conserved(c), 0.027 * grad(c) ** 2 * dx, mixing * dx), 300)
    assert [c.x.array.min(), c.x.array.max()] == pytest.approx([0, 1], abs=1e-10)
    assert result.stats.steps < 600
    assert result.stats.rejected < 150


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("place", ["potential", "quadratic", "mobility", "source", "anisotropy"])
def test_data_on_a_quadrature_space_acts_as_the_same_data_on_cells(place):
    domain, ends = box([6, 5], 3.0), []
    for element in (basix.ufl.quadrature_element("triangle", degree=3), ("DG", 0)):
        q = fem.Function(fem.functionspace(domain, element))
        q.interpolate(lambda x: 1 + (x[0] > 1.5))
        u = field(domain, lambda x: np.cos(x[0]) + x[1] / 3)
        k = {name: q if name == place else 1 for name in ("potential", "quadratic", "mobility")}
        potential = k["potential"] * u**4 * dx(degree=3)
        if place == "anisotropy":
            potential += q * gs.normal(u)[0] ** 4 * grad(u) ** 2 / 50 * dx(degree=3)
        dynamics = gs.Nonconserved(u, k["mobility"], source=q if place == "source" else None)
        run(gs.GradientFlow(dynamics, k["quadratic"] * grad(u) ** 2 * dx, potential), 0.01, 0.001)
        ends.append(u)
    assert gap(*ends) < 1e-9


def test_a_well_on_an_interior_face():
    u = field(domain := box([20], 10.0), lambda x: 0.5 + 0 * x[0], 2)
    face = mesh.locate_entities(domain, 0, lambda x: np.isclose(x[0], 5))
    domain.topology.create_connectivity(0, 1)
    dS = ufl.Measure("dS", domain, subdomain_data=mesh.meshtags(domain, 0, face, 1))(1)
    energy = (grad(u) ** 2 + u**2) / 2 * dx, 2.5 * (ufl.avg(u) ** 2 - 1) ** 2 * dS
    assert run(gs.GradientFlow(gs.Nonconserved(u), *energy), 50).stats.steps < 400
    assert u.x.array.max() == pytest.approx((1 - np.tanh(5) / 5) ** 0.5, rel=1e-3)


def test_coupled_fields_may_have_any_units():
    case = draws.draw(146)
    exact, found = draws.reference(case), []
    for units in [(1, 1), (1e-6, 1e6), (1e6, 1)]:
        for species, unit in zip(case.species, units, strict=True):
            species.unit = unit
        error, stats = draws.error(case, exact)
        found.append(stats.steps)
        assert error < 3e-3
    assert max(found) < 1.5 * min(found)


def coarsen(
    unit=1.0, second=1.0, metre=1.0, joule=1.0, offset=0.0, source=None, tilt=0.0, other=None
):
    """One flow in many guises. Returns its field at the end in plain units, and its steps."""
    domain = box([48], 30 * metre)

    def number(value):
        return fem.Constant(domain, float(value))

    c = field(domain, lambda x: unit * (0.1 + 0.2 * np.cos(0.6 * x[0] / metre + 1)))
    u, density = c / number(unit), number(joule / metre)
    mobility = unit**2 * metre / joule / second
    dynamics = [gs.Nonconserved(c, mobility, source=source and source(c))]
    quadratic = number(joule * metre / unit**2) * grad(c) ** 2
    potential = density * ((u**2 - 1) ** 2 / 4 + number(tilt) * u**2 + number(offset))
    if other:
        v = field(domain, lambda x: other * np.cos(x[0] / 3), name="v")
        dynamics, quadratic = [*dynamics, gs.Conserved(v)], quadratic + grad(v) ** 2
    stats = run(gs.GradientFlow(dynamics, quadratic * dx, potential * dx), 6 * second).stats
    return c.x.array / unit, stats.steps


@pytest.mark.parametrize("size", [1e-6, 1e6])
@pytest.mark.parametrize("name", ["unit", "second", "metre", "joule"])
def test_no_unit_matters(name, size):
    (plain, steps), (scaled, scaled_steps) = coarsen(), coarsen(**{name: size})
    assert scaled == pytest.approx(plain, abs=1e-7) and scaled_steps == steps


@pytest.mark.parametrize(
    ("plain", "guise", "error"),
    [
        ({}, {"offset": 1e7}, 1e-4),
        ({}, {"source": lambda c: 0.0}, 1e-7),
        ({"tilt": 0.1}, {"source": lambda c: -0.2 * c}, 3e-3),
        ({}, {"other": 1e6}, 3e-3),
        ({}, {"other": 1e-6}, 3e-3),
    ],
    ids=["constant energy", "zero source", "potential as source", "large field", "small field"],
)
def test_the_way_of_writing_does_not_matter(plain, guise, error):
    assert coarsen(**guise)[0] == pytest.approx(coarsen(**plain)[0], abs=error)
