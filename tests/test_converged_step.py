"""The default step, where fluxes, equilibria, mobilities, stiffness and jumps in time meet."""

import gsav_fem as gs
import mixed_draws
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from gsav_fem.control.controller import ENDLESS
from gsav_fem.control.renewal import Ledger
from ufl import dx, grad, inner

from problems import MODELS, WORLD, box, field, gap, model, run, spinodal

pytestmark = pytest.mark.filterwarnings("ignore::gsav_fem.ResolutionWarning")
slow = pytest.mark.slow


def at(position):
    return lambda x: np.isclose(x[0], position)


def uniform(domain, value, degree=1, name="c"):
    return field(domain, lambda x: value + 0 * x[0], degree, name)


def limit(steps):
    return lambda stepper: stepper.stats.steps >= steps


def switch(eta):
    return eta**3 * (10 - 15 * eta + 6 * eta**2)


def linearised(stepper):
    """The stepper, bound to the Jacobian for good."""
    stepper._driver.ledger = Ledger(linearised=True, rival_dt=1.0, patience=ENDLESS)
    return stepper


def advance(stepper, t):
    while stepper.t < t:
        stepper.step(until=t)
    return stepper


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(s, marks=slow) for s in (*range(2, 30), 134, 228, 2512))]
)
def test_a_flow_of_mixed_terms_agrees_with_scipy(seed):
    case = mixed_draws.draw(seed)
    error, stats = mixed_draws.error(case, mixed_draws.reference(case))
    assert error < 0.01 and stats.steps <= 3 * mixed_draws.scipy_steps(case) + 50


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", MODELS)
@slow
def test_both_preconditioners_give_one_answer(name):
    domain = box([6, 5], 2 * np.pi)
    start, first, second = (model(name, domain) for _ in range(3))
    plain = advance(gs.Stepper(first, gs.Adaptive()), 0.1)
    other = advance(linearised(gs.Stepper(second, gs.Adaptive())), 0.1)
    for before, one, two in zip(start.fields, first.fields, second.fields, strict=True):
        assert gap(one, two) <= 1e-3 * gap(before, one)
    # A Jacobian with a wrong block would need many more sweeps.
    assert (
        other.stats.solves <= (4 + len(second.potential)) * other.stats.steps + 10
        and other.stats.steps < 1.2 * plain.stats.steps + 5
    )


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("solver", ["tensor", "krylov"])
@slow
def test_the_jacobian_serves_every_solver(solver):
    domain = box([12, 12], 24.0, "quadrilateral")
    first, second = spinodal(domain), spinodal(domain)
    run(first, 100, solver="direct")
    stepper = linearised(gs.Stepper(second, gs.Adaptive(), solver=solver))
    preconditioners = stepper._driver.bdf.preconditioners
    preconditioners.price = preconditioners.price._replace(iterative=solver == "krylov")
    advance(stepper, 100)
    assert gap(first.fields[0], second.fields[0]) < 1e-3 and preconditioners.jacobians > 0


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("jacobian", [False, True])
def test_a_run_that_is_rebuilt_through_its_state_takes_the_same_steps(jacobian):
    def make():
        c = field(box([10, 10], 20.0), lambda x: 0.5 + 0.05 * np.cos(x[0] / 2) * np.cos(x[1] / 3))
        wells = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * dx
        flow = gs.GradientFlow(gs.Conserved(c, 1 + 10 * c**2), grad(c) ** 2 * dx, wells)
        stepper = gs.Stepper(flow, gs.Adaptive())
        return linearised(stepper) if jacobian else stepper

    whole, rebuilt = make(), make()
    for step in range(1, 61):
        whole.step(), rebuilt.step()
        assert (rebuilt.t, rebuilt.energy) == pytest.approx((whole.t, whole.energy), rel=1e-10)
        if step % 11 == 0:
            old, rebuilt = rebuilt._driver, make()
            new = rebuilt._driver
            new.adopt(old.state.mapped(np.copy))
            new.progress, new.ledger = old.progress, old.ledger


def kks_front(length, energy, t_end, time=1.0, **options):
    domain = box([120], 15 * length)
    c, eta, width = field(domain), field(domain, name="eta"), length / 2
    gs.starts.seeds(eta, (0.0,), radius=5 * length, width=width)
    c.x.array[:] = 0.045 + 0.205 * switch(eta.x.array)
    h, tension, diffusivity = switch(eta), 0.03 * energy * length, length**2 / time
    compliance = (h / 20 + (1 - h) / 2) / energy
    f = (c - 0.02 - 0.23 * h) ** 2 / (2 * compliance) + 6 * tension / width * (eta - eta**2) ** 2
    relaxation = diffusivity / (2 * energy * (0.23 * width) ** 2)
    dynamics = [gs.Conserved(c, diffusivity * compliance), gs.Nonconserved(eta, relaxation)]
    flow = gs.GradientFlow(dynamics, 1.5 * tension * width * grad(eta) ** 2 * dx, f * dx)
    history = run(flow, t_end * time, **options).history
    return gs.analysis.domain_sizes(eta, 0.5)[0] / length - 5, history


@pytest.mark.parametrize("dt", [2e-3, gs.Adaptive(), gs.Adaptive(dt_start=1e-4)], ids=repr)
@slow
def test_a_front_moves_in_si_units_as_in_scaled_ones(dt):
    scaled = kks_front(1.0, 1.0, 1, dt=2e-3)[0]
    assert scaled > 0.1 and kks_front(1e-9, 1e9, 1, dt=dt)[0] == pytest.approx(scaled, rel=1e-3)


@slow
def test_in_si_units_the_energy_falls_and_rest_is_not_feigned():
    energies = kks_front(1e-9, 1e9, 0.05, time=1e5)[1]["energy"]
    assert (np.diff(energies) <= 0).all()
    assert kks_front(1e-9, 1e9, 1e9, callback=gs.SteadyState())[1]["t"][-1] > 100


@slow
def test_a_sphere_grows_in_about_as_many_steps_as_scipy_takes():
    domain = box([120], 60.0)
    c, eta = field(domain, None, 2), field(domain, None, 2, "eta")
    gs.starts.seeds(eta, (0.0,), radius=10, width=0.5)
    c.x.array[:] = 0.06 + 0.19 * switch(eta.x.array)
    compliance = switch(eta) / 20 + (1 - switch(eta)) / 2
    f = (c - 0.02 - 0.23 * switch(eta)) ** 2 / (2 * compliance) + 0.36 * (eta - eta**2) ** 2
    dynamics = [gs.Conserved(c, compliance), gs.Nonconserved(eta, 2 / 0.23**2)]
    r = ufl.SpatialCoordinate(domain)[0]
    result = run(gs.GradientFlow(dynamics, 0.0225 * grad(eta) ** 2 * dx, f * dx, weight=r**2), 200)
    # SciPy's BDF on 600 finite volumes gives this radius, in 106 steps.
    assert gs.analysis.domain_sizes(eta, 0.5)[0] == pytest.approx(14.781, rel=1e-3)
    assert result.stats.steps < 200


@slow
def test_a_phase_that_has_vanished_is_not_followed_for_long():
    domain = box([60], 15.0)
    c, eta = field(domain), field(domain, name="eta")
    gs.starts.seeds(eta, (0.0,), radius=3, width=0.5)
    c.x.array[:] = 0.021 + 0.229 * switch(eta.x.array)
    f = (c - 0.02 - 0.23 * switch(eta)) ** 2 + 0.36 * (eta - eta**2) ** 2
    dynamics, r = [gs.Conserved(c, 0.5), gs.Nonconserved(eta, 38)], ufl.SpatialCoordinate(domain)[0]
    flow = gs.GradientFlow(dynamics, 0.0225 * grad(eta) ** 2 * dx, f * dx, weight=r**2)
    history = run(flow, 15, record={"eta": lambda _: abs(eta.x.array).max()}).history
    assert 0 < np.sum(history["eta"] < 1e-6) < 60


PULSES = {  # each adds 10 over time
    "conditional": lambda t: ufl.conditional(abs(t - 1005) < 5, 1, 0),
    "sign": lambda t: (ufl.sign(t - 1000) - ufl.sign(t - 1010)) / 2,
    "tent": lambda t: ufl.max_value(2 - 2 * abs(t - 1005) / 5, 0),
    "min_value": lambda t: -ufl.min_value((t - 1000) * (t - 1010), 0) * 0.06,
    "periodic": lambda t: ufl.conditional(
        ufl.cos(2 * np.pi * (t / 220 - 0.5)) > np.cos(np.pi / 110), 1, 0
    ),
    "cosh": lambda t: ufl.conditional(ufl.cosh((t - 1005) / 50) < np.cosh(0.1), 1, 0),
    "both": lambda t: ufl.conditional(ufl.And(t >= 1000, ufl.Not(t >= 1010)), 1, 0),
}


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("scheme", [None, gs.ImplicitSAV()], ids=["default", "named"])
@pytest.mark.parametrize("pulse", PULSES)
@slow
def test_a_brief_pulse_after_a_long_rest_is_found(pulse, scheme):
    c = uniform(domain := box([8]), 0.2)
    t = fem.Constant(domain, 0.0)
    dynamics = gs.Conserved(c, 1e-3, source=5e-4 * PULSES[pulse](t) * ufl.ds(domain))
    mass = run(gs.GradientFlow(dynamics, c**2 / 2 * dx, None, time=t), 1100, scheme=scheme).history[
        "mass_c"
    ]
    assert mass[-1] - mass[0] == pytest.approx(0.01, rel=3e-3 if scheme else 1e-3)


@pytest.mark.parametrize("off", [200.0, 300.0, 500.0, 800.0])
def test_an_inflow_may_be_switched_off(off):
    c = uniform(domain := box([20]), 0.2)
    t, r = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)[0]
    inflow = ufl.conditional(t < fem.Constant(domain, off), 1e-4, 0) * ufl.ds(domain)
    flow = gs.GradientFlow(
        gs.Conserved(c, 1e-3, source=inflow), c**2 / 2 * dx, None, weight=r**2, time=t
    )
    history = run(flow, 1100).history
    assert history["mass_c"][-1] - history["mass_c"][0] == pytest.approx(1e-4 * off, rel=1e-9)
    assert np.abs(history["t"] - off).min() < 1e-9


def test_a_quench_after_a_long_rest_is_not_stepped_over():
    """A long implicit step would damp the wave that the quench makes unstable."""
    u = field(domain := box([4]), lambda x: 1e-6 + 0 * x[0])
    t = fem.Constant(domain, 0.0)
    potential = ufl.conditional(t < 1e6, 0, -1) * u**2 / 2 * dx
    run(gs.GradientFlow(gs.Nonconserved(u), None, potential, time=t), 1e6 + 10)
    assert u.x.array == pytest.approx(1e-6 * np.exp(10), rel=0.01)


@pytest.mark.parametrize("cells", [16, 64])
@pytest.mark.parametrize("kind", [gs.Conserved, gs.Nonconserved])
@slow
def test_a_wall_may_jump_under_a_mobility_that_varies(kind, cells):
    def solved(rise, dt):
        c = uniform(domain := box([cells], 4.0), 0.2)
        t = fem.Constant(domain, 0.0)
        on = (
            ufl.min_value(ufl.max_value((t - 0.02) / rise, 0), 1)
            if rise
            else ufl.conditional(t > 0.02, 1, 0)
        )
        dynamics = kind(c, 0.3 + c**2, bcs=[gs.Dirichlet(0.2 + 0.3 * on, at(0))])
        run(
            gs.GradientFlow(dynamics, grad(c) ** 2 / 2 * dx, (c**2 - 1) ** 2 / 4 * dx, time=t),
            0.04,
            dt,
        )
        return gs.analysis.probe(c, [[0.25]])[0]

    jump = solved(0, gs.Adaptive())
    assert jump == pytest.approx(solved(0, 1e-4), abs=5e-4)
    assert jump == pytest.approx(solved(1e-6, gs.Adaptive()), abs=0.01)  # the mesh resolves neither


@slow
def test_latent_heat_meets_a_moving_wall_and_a_mobility_that_varies():
    def energy(dt):
        domain = box([8, 8], 4.0)
        c, h = (
            field(domain, lambda x: 0.5 * np.cos(np.pi * x[0] / 4) + 0.1),
            field(domain, name="h"),
        )
        t = fem.Constant(domain, 0.0)
        dynamics = [
            gs.Conserved(c, 0.3 + c**2, bcs=[gs.Dirichlet(0.6 + 0.1 * t, at(0))]),
            gs.Nonconserved(h, source=gs.rate(c) / 2),
        ]
        energies = (grad(c) ** 2 + h**2) / 2 * dx, (c**2 - 1) ** 2 / 4 * dx
        return run(gs.GradientFlow(dynamics, *energies, time=t), 0.05, dt).history["energy"][-1]

    assert energy(gs.Adaptive()) == pytest.approx(energy(1e-3), rel=1e-5)


@pytest.mark.parametrize("dt", [0.25, gs.Adaptive()], ids=["fixed", "adaptive"])
def test_the_time_in_a_dirichletbc_is_read_at_the_step(dt):
    domain = box([4, 4], 4.0, "quadrilateral")
    U, t = fem.functionspace(domain, ("Lagrange", 1, (2,))), fem.Constant(domain, 0.0)
    c, u = field(domain, lambda x: 0.5 * np.cos(np.pi * x[0] / 4) + 0.1), fem.Function(U, name="u")

    def nodes(V, position):
        facets = mesh.locate_entities_boundary(domain, 1, at(position))
        return fem.locate_dofs_topological(V, 1, facets)

    rollers = [fem.dirichletbc(v, nodes(U.sub(0), x), U.sub(0)) for x, v in [(0, 0.0), (4, t)]]
    eta = field(domain, name="eta")
    wall = fem.dirichletbc(t, nodes(eta.function_space, 0), eta.function_space)
    dynamics = [gs.Conserved(c), gs.Nonconserved(eta, bcs=[wall]), gs.Equilibrium(u, bcs=rollers)]
    potential = ((c**2 - 1) ** 2 / 4 + inner(ufl.sym(grad(u)), ufl.sym(grad(u))) / 2) * dx
    flow = gs.GradientFlow(dynamics, (grad(c) ** 2 + grad(eta) ** 2) / 2 * dx, potential, time=t)
    run(flow, 1, dt)
    assert gs.analysis.probe(u, [(4, 2)])[0, 0] == pytest.approx(1, abs=1e-9)
    assert gs.analysis.probe(eta, [(0, 2)])[0] == pytest.approx(1, abs=1e-9)


@pytest.mark.ranks(1, 2)
@slow
def test_a_double_layer_comes_to_rest_at_long_steps():
    domain = box([50], 10.0)
    p, n, volt = uniform(domain, 1, name="p"), uniform(domain, 1, name="n"), field(domain, name="v")
    held = gs.Equilibrium(volt, bcs=[gs.Dirichlet(1, at(0)), gs.Dirichlet(-1, at(10))])
    energy = (gs.xlogx(p) + gs.xlogx(n) + (p - n) * volt - grad(volt) ** 2) * dx
    flow = gs.GradientFlow([gs.Conserved(p, p), gs.Conserved(n, n), held], None, energy)
    assert run(flow, 1000, callback=limit(300)).status == "finished"
    ends = gs.analysis.probe(p, [[0], [10]])
    assert ends[1] / ends[0] == pytest.approx(np.exp(2), rel=0.02)  # Boltzmann's law


@slow
def test_a_bar_is_loaded_to_its_peak_under_a_penalty_that_a_callback_moves():
    domain, length = box([100]), 0.05
    d, u, old = (field(domain, name=name) for name in ("d", "u", "old"))
    t = fem.Constant(domain, 0.0)
    potential = ((1 - d) ** 2 + 1e-6) * grad(u) ** 2 / 2 + 1e4 * ufl.min_value(d - old, 0) ** 2
    pulled = gs.Equilibrium(u, bcs=[gs.Dirichlet(0.0, at(0)), gs.Dirichlet(4 * t, at(1))])
    quadratic = (d**2 / length + length * grad(d) ** 2) / 2 * dx
    flow = gs.GradientFlow([gs.Nonconserved(d, 100), pulled], quadratic, potential * dx, time=t)

    def keep(_):
        old.x.array[:] = np.maximum(old.x.array, d.x.array)

    assert run(flow, 0.65, callback=[keep, limit(500)]).status == "finished"
    strain = 4 * 0.65
    assert d.x.array == pytest.approx(strain**2 / (strain**2 + 1 / length), rel=3e-3)


def test_a_drift_against_diffusion_comes_to_rest_at_long_steps():
    c = uniform(box([40, 4], 10.0), 1)
    flow = gs.GradientFlow(gs.Conserved(c, flux=ufl.as_vector([-0.5 * c, 0])), c**2 / 2 * dx, None)
    assert run(flow, 1e5, callback=limit(300)).status == "finished"
    assert gs.analysis.probe(c, [(0, 5)])[0] == pytest.approx(5 / (1 - np.exp(-5)), rel=0.01)


@slow
def test_a_front_in_a_moving_frame_comes_to_rest_at_long_steps():
    """The dilute alloy of Echebarria et al. (2004). Its solid only advects."""
    k, coupling, v, thermal = 0.3, 4.0, 0.05, 50.0
    D, domain = 0.6267 * coupling, mesh.create_interval(WORLD, 330, [-30, 300])
    p = field(domain, lambda x: -np.tanh(x[0] / 2**0.5), 2, "phi")
    c = field(domain, lambda x: k + (1 - k) * np.exp(-np.maximum(x[0], 0) * v / D), 2)
    c.x.array[:] *= (1 + k - (1 - k) * p.x.array) / 2
    z, P, q = ufl.SpatialCoordinate(domain)[0], (1 + k - (1 - k) * p) / 2, (1 - p) / 2
    B = c / P
    trapping = -(1 - k) * B * (gs.rate(p) - v * p.dx(0)) * gs.normal(p) / 8**0.5
    flux = D * q * c / P**2 * grad(P) + trapping - ufl.as_vector([v * c])
    inflow = v * ufl.FacetNormal(domain)[0] * ufl.conditional(z > 0, k, c) * ufl.ds
    drive = v * p.dx(0) - coupling * (1 - p**2) ** 2 * ((B - 1) / (1 - k) + z / thermal) / B
    dynamics = [
        gs.Nonconserved(p, 1 / B, source=drive),
        gs.Conserved(c, D * q / P, flux=flux, source=inflow),
    ]
    flow = gs.GradientFlow(dynamics, (grad(p) ** 2 + c**2) / 2 * dx, (p**4 / 4 - p**2 / 2) * dx)
    assert run(flow, 2e4, callback=limit(800)).status == "finished"
    assert gs.analysis.probe(c, [[-20]])[0] == pytest.approx(k, rel=1e-3)  # all that flows in


@slow
def test_many_fields_do_not_pay_for_a_jacobian_that_they_do_not_need():
    domain = box([24, 24], 64.0, "quadrilateral")
    etas = [field(domain, None, 4, f"eta{i}") for i in range(9)]
    gs.starts.voronoi(etas, 24, width=1.2, periodic=True, seed=2)
    result = run(gs.models.grain_growth(etas, width=1.2, periodic=True, lumped=True), 400)
    assert result.stats.factorizations == 0 and result.stats.steps < 800


@slow
def test_a_regular_solution_may_start_from_a_black_and_white_image():
    c, i = field(box([32, 32], 24.0)), np.arange(96) - 48
    gs.starts.pixels(c, np.hypot(*np.meshgrid(i, i)) < 30)
    mixing = (gs.xlogx(c) + gs.xlogx(1 - c) + 3 * c * (1 - c)) * dx
    flow = gs.GradientFlow(gs.Conserved(c), grad(c) ** 2 * dx, mixing)
    assert run(flow, 100, callback=limit(600)).status == "finished"
    assert (c.x.array.min(), c.x.array.max()) == pytest.approx((0.079, 0.936), abs=2e-3)


def test_a_source_that_nearly_cancels_the_matrix_does_not_freeze_the_sweeps():
    u = field(box([8]), lambda x: 1 + x[0])
    flow = gs.GradientFlow(gs.Nonconserved(u, source=(1e5 - 1) * u), 1e5 / 2 * u**2 * dx, None)
    run(flow, 2)
    assert u.x.array.max() == pytest.approx(2 * np.exp(-2), rel=3e-3)


@pytest.mark.parametrize("cells", [30, 50])
def test_the_energy_never_rises_at_a_loose_tol(cells):
    energy = run(spinodal(box([cells], 60.0)), 1e4, gs.Adaptive(0.9)).history["energy"]
    assert np.diff(energy).max() < 1e-12 * energy[0]


def test_outputs_that_nearly_coincide_cost_a_step_each():
    def steps(gap):
        times = [t + each for t in range(2, 20, 2) for each in (0, gap)]
        return run(spinodal(box([40], 60.0)), 20, save_at=times).stats.steps

    assert steps(1e-11) <= steps(0) + 12


@pytest.mark.slow
def test_a_field_at_rest_is_not_judged_by_the_noise_of_a_moving_one():
    def cost(cells):
        domain = box([cells, cells])
        u, w = uniform(domain, 0.1, name="u"), uniform(domain, 0.0, name="w")
        dynamics = [gs.Nonconserved(u), gs.Conserved(w)]
        quadratic = (grad(u) ** 2 + grad(w) ** 2) / 2 * dx
        flow = gs.GradientFlow(dynamics, quadratic, ((u**2 - 1) ** 2 / 4 + w**2 + u * w) * dx)
        result = run(flow, 2, solver="direct", callback=limit(100))
        assert result.status == "finished"
        assert u.x.array == pytest.approx((1 + 99 * np.exp(-4)) ** -0.5, rel=3e-3)
        return result.stats.steps, result.stats.rejected

    # One run is one draw of the round-off, which differs between processors.
    steps, rejected = np.median([cost(cells) for cells in range(26, 35)], axis=0)
    assert steps < 40 and rejected <= 2


def slab_lifetime(tol, nudge=0.0):
    """Over that which SciPy's Radau finds."""
    u = field(box([200], 40.0), lambda x: np.tanh((x[0] - 8 + nudge) / 2**0.5))
    energies = grad(u) ** 2 / 2 * dx, (u**2 - 1) ** 2 / 4 * dx
    flow = gs.GradientFlow(gs.Nonconserved(u), *energies, lumped=True)
    result = run(flow, 1e9, gs.Adaptive(tol), callback=lambda _: u.x.array.min() > 0)
    assert result.stats.steps < 400
    return result.history["t"][-1] / 1.331e8


@pytest.mark.parametrize("tol", [2e-3, 2.5e-3, 3e-3, 4e-3, 1e-2])
def test_a_metastable_slab_collapses_on_time(tol):
    assert slab_lifetime(tol) == pytest.approx(1, rel=0.01)


@slow
def test_round_off_does_not_decide_when_a_slab_collapses():
    """Beside the solution, even a fresh Jacobian is far too stiff for so slow an interface."""
    lifetimes = [slab_lifetime(3e-2, k * 1e-12) for k in range(16)]
    assert lifetimes == pytest.approx([1] * 16, rel=0.02)


@slow
def test_a_mobility_that_dips_below_zero_draws_one_warning():
    def energy(mobility):
        domain = mesh.create_rectangle(WORLD, [(0, 0), (40, 24)], (50, 30))
        gs.starts.seeds(c := field(domain), [(12, 12), (28, 12)], 8, width=1.4)
        flow = gs.GradientFlow(
            gs.Conserved(c, mobility(c)), grad(c) ** 2 / 2 * dx, (c - c**2) ** 2 * dx
        )
        return run(flow, 200).history["energy"][-1]

    with pytest.warns(gs.AccuracyWarning, match="mobility of 'c' has dipped") as caught:
        found = energy(lambda c: c * (1 - c))
    assert sum("dipped" in str(each.message) for each in caught) == 1
    assert found == pytest.approx(energy(lambda c: abs(c * (1 - c))), rel=0.01)


@slow
def test_a_faint_noise_tells_what_it_costs():
    gs.randomize(c := field(box([32], 50.0)), mean=0.5, amplitude=0.01, seed=1)
    wells = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * dx
    flow = gs.GradientFlow(gs.Conserved(c, 5, noise=gs.Noise(1e-8)), grad(c) ** 2 * dx, wells)
    with pytest.warns(gs.AccuracyWarning, match="noise holds the step.*steps away"):
        run(flow, 2e4, callback=limit(1100))


@slow
def test_a_noise_in_a_source_is_told_of_noise():
    u, z, rng = uniform(domain := box([200]), 1), field(domain), np.random.default_rng(0)
    flow = gs.GradientFlow(
        gs.Nonconserved(u, source=z), None, (u**2 - 1) ** 2 / 4 * dx, lumped=True
    )

    def draw(stepper):
        z.x.array[:] = 0.1 * rng.standard_normal(201) / stepper.dt**0.5

    with pytest.warns(gs.AccuracyWarning, match=r"Noise\(kT\)"):
        run(flow, 3, callback=[draw, limit(1000)])


@slow
@pytest.mark.ranks(1, 2)
def test_a_run_on_the_jacobian_resumes_with_the_same_steps(folder):
    def make():
        c = field(box([40], 10.0), lambda x: 1 + 0.5 * np.cos(x[0]))
        dynamics = gs.Conserved(c, 1e-3 + c**4, flux=ufl.as_vector([-0.05 * c]))
        return gs.GradientFlow(dynamics, None, gs.xlogx(c) * dx)

    whole = run(make(), 1e4)
    run(make(), 1e4, out=folder, callback=limit(whole.stats.steps - 15))
    resumed = run(make(), 1e4, out=folder, resume=True)
    assert resumed.history["t"] == pytest.approx(whole.history["t"], rel=1e-12)
    assert resumed.history["work"] == pytest.approx(whole.history["work"], rel=1e-9)
    stepper = advance(gs.Stepper(make(), gs.Adaptive()), whole.history["t"][-16])
    assert stepper._driver.ledger.linearised
