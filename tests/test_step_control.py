"""With no other argument, `solve` is accurate and its true energy never rises."""

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad

from problems import (
    MODELS,
    PFHUB_1B,
    PFHUB_1B_LATE,
    box,
    energies,
    field,
    gap,
    model,
    pfhub_start,
    run,
    spinodal,
)

TENSION = np.sqrt(20) * 0.4**3 / 6  # of PFHub 1's flat interface


def falls(result):
    energy = result.history["energy"]
    return (np.diff(energy) <= 1e-12 * np.abs(energy).max()).all()


def small(**options):
    return spinodal(box([40, 40], 60.0, "quadrilateral"), lumped=True, **options)


@pytest.mark.slow
def test_pfhub_1b_to_ten_thousand():
    converged = PFHUB_1B | PFHUB_1B_LATE
    # On 32² cells the exact path in time takes another branch, which is 1.1% off at t = 500.
    flow = spinodal(box([48, 48], 200.0, "quadrilateral"), 5, lumped=True)
    result = run(flow, 1e4, save_at=list(converged))
    assert energies(result, converged) == pytest.approx(list(converged.values()), rel=0.01)
    assert result.stats.steps <= 6000 and falls(result)
    assert np.ptp(result.history["mass_c"]) < 1e-10 * result.history["mass_c"][0]


@pytest.fixture(scope="module")
def reference():
    flow = small()
    run(flow, 30, 0.01, gs.ImplicitSAV("bdf3", stabilizer=0))
    return flow.fields[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme",
    [None]
    + [
        scheme(formula)
        for scheme in (gs.ImplicitSAV, gs.ExplicitSAV, gs.LagrangeMultiplier, gs.ClassicSAV)
        for formula in ("bdf2", "cn")
    ]
    + [gs.ImplicitSAV("bdf3"), gs.ImplicitSAV("cn", G=gs.Tanh(1e4), stabilizer=(1, 0.1))],
    ids=repr,
)
def test_a_tighter_tolerance_gives_a_smaller_error(scheme, reference):
    errors = []
    for tol in (1e-2, 1e-3):
        flow = small()
        result = run(flow, 30, gs.Adaptive(tol), scheme, save_at=[0.123, 7, 7.0001])
        errors.append(gap(flow.fields[0], reference) / 0.4)
        assert {0.123, 7, 7.0001, 30} <= set(result.history["t"]) and falls(result)
        assert errors[-1] < 10 * tol
    assert errors[1] < errors[0] / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_model_with_defaults(name):
    domain = box([32], 2 * np.pi)
    flow, exact = model(name, domain), model(name, domain)
    result = run(flow, 3)
    run(exact, 3, gs.Adaptive(1e-4))
    assert max(map(gap, flow.fields, exact.fields)) < 0.01
    assert "forced" in name or falls(result)


@pytest.mark.slow
def test_factorisations_stay_few_on_the_way_to_a_million():
    result = run(spinodal(box([60], 60.0)), 1e6)
    assert result.stats.factorizations < 80 and result.stats.steps < 2000 and falls(result)


@pytest.mark.slow
def test_the_cache_has_a_bound():
    counts = []
    for cache in (0, 1e3, 1e9):  # the second holds no factor
        result = run(
            spinodal(box([12, 12], 24.0)), 300, gs.Adaptive(cache_bytes=cache), gs.ImplicitSAV()
        )
        counts.append(result.stats.factorizations)
    assert counts[0] == counts[1] > counts[2]


def test_limits_on_the_step():
    history = run(small(), 5, gs.Adaptive(dt_start=1e-4, dt_max=0.05)).history
    assert history["dt"][1] <= 1e-4 and 0.025 <= history["dt"].max() <= 0.05 * (1 + 1e-12)
    with pytest.raises(gs.StepError, match="smallest step.*raise tol"):
        run(small(), 50, gs.Adaptive(1e-6, dt_min=1))


def test_a_blow_up_is_named():
    c = field(box([8]), lambda x: 1 + 0 * x[0])
    flow = gs.GradientFlow(gs.Nonconserved(c), grad(c) ** 2 * dx, -(c**3) / 3 * dx)
    with pytest.raises(gs.StepError, match=r"At t = (0\.9|1\.0|1,).*bounded below"):
        run(flow, 2)
    assert np.isfinite(c.x.array).all()


@pytest.mark.parametrize("dt", [gs.Adaptive(), 0.5], ids=["adaptive", "fixed"])
@pytest.mark.parametrize("scheme", [None, gs.LagrangeMultiplier()], ids=["default", "lagrange"])
@pytest.mark.parametrize("solver", ["direct", "krylov", "tensor"])
@pytest.mark.parametrize("value", [0.0, 0.3, 0.5, 0.55])
def test_a_uniform_start_stays(value, solver, scheme, dt):
    flow = spinodal(box([6, 6], 20.0, "quadrilateral"))
    flow.fields[0].x.array[:] = value
    result = run(flow, 10, dt, scheme, solver=solver)
    assert flow.fields[0].x.array == pytest.approx(value, abs=1e-10)
    assert result.stats.steps < 100


def test_a_tiny_disturbance_grows_on_time():
    """Linear theory: the wave k grows at the rate 5k²(0.8 − 2k²)."""
    k = np.pi / 7
    flow = spinodal(box([4], 7.0), 6)
    flow.fields[0].interpolate(lambda x: 0.5 + 1e-8 * np.cos(k * x[0]))
    run(flow, 25)
    expected = 1e-8 * np.exp(25 * 5 * k**2 * (0.8 - 2 * k**2))
    assert flow.fields[0].x.array.max() - 0.5 == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("scheme", [None, gs.LagrangeMultiplier(), gs.LagrangeMultiplier("cn")])
@pytest.mark.slow
def test_a_sharp_step_relaxes_to_the_exact_interface(scheme):
    flow = spinodal(box([300], 60.0))
    flow.fields[0].interpolate(lambda x: 0.5 + 0.2 * np.sign(x[0] - 30.1))
    result = run(flow, 1e5, scheme=scheme)
    assert result.history["energy"][-1] == pytest.approx(TENSION, rel=1e-3)
    assert result.stats.steps < 1000 and falls(result)


@pytest.mark.slow
def test_round_off_that_cn_does_not_damp_is_no_error():
    steps = []
    for k in range(15):  # each start has its own round-off
        flow = spinodal(box([300], 60.0))
        flow.fields[0].interpolate(lambda x, k=k: 0.5 + (0.2 + k * 1e-15) * np.sign(x[0] - 30.1))
        steps.append(run(flow, 1e5, scheme=gs.LagrangeMultiplier("cn")).stats.steps)
    assert np.median(steps) < 800  # about 900 if round-off counts as error


def test_round_off_on_a_strongly_graded_mesh_is_no_rise():
    domain = box([100], 60.0)
    domain.geometry.x[:] *= (domain.geometry.x / 60) ** 3
    flow = spinodal(domain)
    flow.fields[0].interpolate(lambda x: 0.5 + 0.2 * np.sign(x[0] - 10))
    assert run(flow, 1e5).history["energy"][-1] == pytest.approx(TENSION, rel=0.02)


def test_the_lagrange_scheme_runs_on_into_a_steady_state():
    flow = model("allen_cahn", box([16], 1.0))
    assert run(flow, 20, 0.02, gs.LagrangeMultiplier()).stats.steps == 1000
    assert flow.fields[0].x.array == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("lumped", [False, True])
def test_flory_huggins_from_the_edge_of_its_domain(lumped):
    phi = field(box([100], 1.0), lambda x: np.sign(x[0] - 0.505))
    result = run(gs.models.flory_huggins(phi, epsilon=0.05, theta=3, lumped=lumped), 5)
    assert falls(result)
    assert np.abs(phi.x.array).max() == pytest.approx(0.8586, abs=2e-3)  # ln((1+φ)/(1−φ)) = θφ


@pytest.mark.parametrize(
    ("shape", "solver"),
    [
        ("triangle", "direct"),
        pytest.param("triangle", "krylov", marks=pytest.mark.slow),
        ("quadrilateral", "auto"),
    ],
)
def test_units_do_not_matter(shape, solver):
    results = []
    for metre, second, joule in [(1, 1, 1), (1e-9, 1e-3, 1e-20)]:
        c = field(box([16, 16], 40 * metre, shape), lambda x, m=metre: pfhub_start(x / m))
        kappa, height = (fem.Constant(c.function_space.mesh, joule / metre**p) for p in (0, 2))
        flow = gs.GradientFlow(
            gs.Conserved(c, 5 * metre**4 / joule / second),
            kappa * grad(c) ** 2 * dx,
            height * 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * dx,
        )
        result = run(flow, 40 * second, solver=solver)
        results.append((result.history["energy"][-1] / joule, result.stats.steps))
    assert results[1] == pytest.approx(results[0], rel=1e-6)


@pytest.mark.parametrize("dt", [gs.Adaptive(), 0.01], ids=["adaptive", "fixed"])
def test_a_quench_between_steps_is_followed(dt):
    c = field(box([4]), lambda x: 1 + 0 * x[0])
    rate = fem.Constant(c.function_space.mesh, 1.0)
    stepper = gs.Stepper(gs.GradientFlow(gs.Nonconserved(c), None, rate * c**2 / 2 * dx), dt)
    for until, value in [(1, 1.0), (2, -0.5)]:
        rate.value = value
        while stepper.t < until:
            stepper.step(until)
    assert c.x.array == pytest.approx(np.exp(-0.5), rel=0.01)


@pytest.mark.parametrize("mobility", [1, 1e-6])
def test_a_source_that_starts_late_is_not_skipped(mobility):
    c = field(box([4]))
    t = fem.Constant(c.function_space.mesh, 0.0)
    dynamics = gs.Nonconserved(c, mobility, source=ufl.conditional(abs(t - 52) < 2, 1, 0))
    run(gs.GradientFlow(dynamics, grad(c) ** 2 * dx, None, time=t), 100)
    assert c.x.array == pytest.approx(4, rel=3e-3)
