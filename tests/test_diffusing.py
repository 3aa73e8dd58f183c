"""Transport that comes from no energy, against exact solutions."""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import optimize, special
from ufl import ds, dx, grad, inner

from problems import box, field, gap, integral, run

slow = pytest.mark.slow


def at(position):
    return lambda x: np.isclose(x[0], position)


@pytest.mark.ranks(1, 3)
def test_a_wall_lets_mass_in():
    c = field(domain := box((40,), 8), degree=3)
    history = run(gs.GradientFlow(gs.Diffusing(c, 0.5, bcs=[gs.Dirichlet(1, at(0))])), 2).history
    assert gap(c, field(domain, lambda x: special.erfc(x[0] / 2), 3)) < 1e-3
    assert history["mass_c"][-1] == pytest.approx(2 / np.sqrt(np.pi), 1e-3)
    assert not (history["energy"].any() or history["dissipation"].any() or history["work"].any())


@slow
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("solver", ["tensor", "petsc", "panels", "krylov"])
@pytest.mark.parametrize("dt", [gs.Adaptive(1e-4), 20.0])
def test_a_wave_decays_on_every_solver_in_si_units(solver, dt):
    domain, rates = box((4, 4), 1e-6, "quadrilateral"), np.diag([1e-17, 4e-17])

    def wave(amplitude):
        return lambda x: 900 + amplitude * np.cos(1e6 * np.pi * x[0]) * np.cos(1e6 * np.pi * x[1])

    c = field(domain, wave(1), 5)
    history = run(gs.GradientFlow(gs.Diffusing(c, rates)), 2000, dt, solver=solver).history
    assert gap(c, field(domain, wave(np.exp(-0.1 * np.pi**2)), 5)) < 1e-4
    assert np.ptp(history["mass_c"]) < 1e-13 * history["mass_c"][0]


@slow
@pytest.mark.parametrize("dt", [gs.Adaptive(), 1e-3])
def test_a_diffusivity_that_vanishes_gives_barenblatts_front(dt):
    def exact(t):
        return lambda x: np.maximum(1 - x[0] ** 2 / (6 * t ** (2 / 3)), 0) / t ** (1 / 3)

    c = field(domain := box((400,), 5), exact(1))
    history = run(gs.GradientFlow(gs.Diffusing(c, c), lumped=True), 3, dt, t_start=1).history
    assert integral(domain, abs(c - field(domain, exact(3))) * dx) < 1e-3
    assert np.ptp(history["mass_c"]) < 1e-12


def manufactured(dt, scheme=None):
    """A diffusivity in the field and in time, a flux, a source, an inflow and a wall that moves."""
    c, t = field(domain := box((6,)), degree=6), fem.Constant(domain, 0.0)
    x, time = ufl.SpatialCoordinate(domain)[0], ufl.variable(t)
    exact = 1 + ufl.sin(2 * x + time) / 2

    def diffusivity(c):
        return (1 + t) * c**2

    current = -diffusivity(exact) * exact.dx(0) + exact**2 / 4
    outflow = ufl.conditional(x > 0.5, current, 0)
    source = (ufl.diff(exact, time) + current.dx(0)) * dx - outflow * ds
    wall = gs.Dirichlet(exact, at(0))
    dynamics = gs.Diffusing(c, diffusivity(c), flux=c**2 / 4, source=source, bcs=[wall])
    run(gs.GradientFlow(dynamics, time=t), 1, dt, scheme, start={c: exact})
    return integral(domain, (c - exact) ** 2 * dx) ** 0.5


@slow
@pytest.mark.parametrize(
    "scheme", [None, gs.ImplicitSAV("cn"), gs.ExplicitSAV(), gs.ImplicitSAV(stabilizer=0)]
)
def test_fixed_steps_are_of_second_order(scheme):
    coarse, fine = (manufactured(dt, scheme) for dt in (1 / 100, 1 / 200))
    assert fine < 1e-4 and coarse / fine == pytest.approx(4, 0.15)


@slow
@pytest.mark.ranks(1, 3)
def test_adaptive_steps_follow_the_tolerance():
    assert manufactured(gs.Adaptive(1e-5)) < 1e-5 and manufactured(gs.Adaptive()) < 1e-3


@slow
@pytest.mark.parametrize("dt", [gs.Adaptive(), 0.5])
def test_layers_of_unlike_conductivity_carry_one_flux(dt):
    c = field(domain := box((10,)))
    conductivity = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.5, 1, 1e4)
    walls = [gs.Dirichlet(0, at(0)), gs.Dirichlet(1, at(1))]
    c.interpolate(lambda x: np.minimum(2 * x[0] + 1e-3 * np.sin(2 * np.pi * x[0]), 1))
    result = run(gs.GradientFlow(gs.Diffusing(c, conductivity, bcs=walls)), 50, dt)
    assert gs.analysis.probe(c, (0.5,)) == pytest.approx(1e4 / (1 + 1e4), 1e-8)
    assert result.stats.factorizations < (3 if dt == 0.5 else 40)


def freezing(domain, diffusing):
    """Latent heat. As a Diffusing field the temperature is in the potential, and does work."""
    phi, heat = field(domain, degree=2, name="phi"), field(domain, degree=2, name="heat")
    gs.starts.seeds(phi, (0,) * domain.geometry.dim, 5, width=2**0.5, outside=-1)
    heat.x.array[:] = -0.3
    walls, wells = inner(grad(phi), grad(phi)) / 2 * dx, (phi**2 - 1) ** 2 / 4 * dx
    if diffusing:
        dynamics = [gs.Nonconserved(phi), gs.Diffusing(heat, 2, source=gs.rate(phi) / 2)]
        return gs.GradientFlow(dynamics, walls, wells + heat * (phi - phi**3 / 3) * dx)
    dynamics = [
        gs.Nonconserved(phi, source=-heat * (1 - phi**2)),
        gs.Conserved(heat, 2, source=gs.rate(phi) / 2),
    ]
    return gs.GradientFlow(dynamics, [walls, heat**2 / 2 * dx], wells)


@slow
@pytest.mark.parametrize(
    ("dt", "scheme"),
    [
        (gs.Adaptive(1e-4), None),
        (gs.Adaptive(1e-4), gs.ImplicitSAV()),
        (0.01, None),
        (0.01, gs.LagrangeMultiplier("cn")),
    ],
)
def test_a_potential_may_hold_it_and_its_change_is_work(dt, scheme):
    flow, twin = (freezing(box((40,), 20), diffusing) for diffusing in (True, False))
    phi, heat = flow.fields
    power = (phi - phi**3 / 3) * gs.rate(heat) * dx
    history = run(flow, 4, dt, scheme, record={"power": power}).history
    run(twin, 4, gs.Adaptive(1e-5))
    assert max(map(gap, flow.fields, twin.fields)) < 2e-4
    assert history["work"][-1] == pytest.approx(np.trapezoid(history["power"], history["t"]), 0.02)
    fall = history["energy"][0] - history["energy"][-1] + history["work"][-1]
    assert fall == pytest.approx(history["dissipation"].sum(), 0.05)
    assert np.ptp(history["mass_heat"] - history["mass_phi"] / 2) < 1e-6


@slow
@pytest.mark.ranks(1, 3)
def test_it_adapts_resumes_and_verifies(folder):
    def grow(**options):
        return run(freezing(box((3, 3), 16), True), 3, adapt=gs.Refine(), **options)

    whole = grow(verify=True)
    assert grow(out=folder, callback=lambda stepper: stepper.t > 1).status == "stopped"
    resumed = grow(out=folder, resume=True).history
    assert resumed["energy"][-1] == pytest.approx(whole.history["energy"][-1], 1e-8)
    assert 0 < whole.errors["heat"].space < 0.02


@slow
@pytest.mark.ranks(1, 3)
def test_round_off_does_not_choose_the_steps_of_a_field_that_another_sets_in_motion():
    def steps(comm, round_off):
        flow = freezing(box((3, 3), 16, comm=comm), True)
        flow.fields[1].x.array[:] *= 1 + round_off
        return run(flow, 0.1).history["dt"]

    alone = steps(MPI.COMM_SELF, 0)
    for round_off in (1e-15, 2e-15, 4e-15):
        assert steps(MPI.COMM_WORLD, round_off) == pytest.approx(alone, 1e-9)


def front(phi, c, k, drive, trapping=1):
    """The dilute alloy of Echebarria, Folch, Karma and Plapp (2004), with W = τ = 1 and D = 2."""
    share, liquid = (1 + k - (1 - k) * phi) / 2, (1 - phi) / 2
    potential, coupling = (c / share - 1) / (1 - k), 2 / 0.6267
    current = (1 - k) * c / share * (liquid / share * grad(phi))
    current += trapping * (1 - k) * c / share / 8**0.5 * gs.rate(phi) * gs.normal(phi)
    pushed = -coupling * (1 - phi**2) ** 2 * (potential + drive)
    return [gs.Nonconserved(phi, source=pushed), gs.Diffusing(c, 2 * liquid / share, flux=-current)]


@slow
def test_a_planar_front_tends_to_the_similarity_solution():
    k, supersaturation, rate = 0.15, 0.55, 0.506887
    assert np.pi**0.5 * rate * special.erfcx(rate) == pytest.approx(supersaturation, 1e-6)
    phi, c = (field(domain := box((200,), 400), degree=4, name="phi"), field(domain, degree=4))
    gs.starts.seeds(phi, (0,), 6, width=2**0.5, outside=-1)
    c.x.array[:] = (1 + k - (1 - k) * phi.x.array) / 2 * (1 - (1 - k) * supersaturation)
    energies = inner(grad(phi), grad(phi)) / 2 * dx, (phi**2 - 1) ** 2 / 4 * dx
    flow, places = gs.GradientFlow(front(phi, c, k, 0), *energies, lumped=True), []
    note = gs.At([2000, 4000], lambda _: places.append(gs.analysis.domain_sizes(phi, 0)[0]))
    history = run(flow, 4000, callback=note).history
    assert np.diff(places)[0] / (2 * (8000**0.5 - 4000**0.5)) == pytest.approx(rate, 0.02)
    assert np.ptp(history["mass_c"]) < 1e-10


@slow
@pytest.mark.parametrize("trapping", [1, 0])
def test_only_the_anti_trapping_current_keeps_the_partition_coefficient(trapping):
    k, speed, thermal = 0.3, 0.1, 100
    phi, c = (field(domain := box((150,), 300), degree=4, name="phi"), field(domain, degree=4))
    x, t = ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, 0.0)
    profile = ufl.tanh((10 - x) / 2**0.5)
    layer = k + (1 - k) * ufl.exp(-ufl.max_value(x - 10, 0) * speed / 2)
    start = {phi: profile, c: (1 + k - (1 - k) * profile) / 2 * layer}
    dynamics = front(phi, c, k, (x - 10 - speed * t) / thermal, trapping)
    energies = inner(grad(phi), grad(phi)) / 2 * dx, (phi**2 - 1) ** 2 / 4 * dx
    run(gs.GradientFlow(dynamics, *energies, lumped=True, time=t), 1200, start=start)
    place, ahead = gs.analysis.domain_sizes(phi, 0)[0], np.linspace(8, 40, 9)
    liquid = gs.analysis.probe(c, (place + ahead)[:, None])
    (excess, length), _ = optimize.curve_fit(
        lambda s, a, b: k + a * np.exp(-s / b), ahead, liquid, (1, 20)
    )
    partition = gs.analysis.probe(c, (place - 8,)) / (k + excess)
    assert length == pytest.approx(2 / speed, 0.02) or not trapping
    assert (abs(partition / k - 1) < 0.01) == bool(trapping)


@pytest.mark.ranks(1, 2)
def test_bad_input_is_named():
    c, other = field(domain := box((4,))), field(domain, name="other")
    for make, cause in [
        (lambda: gs.Diffusing(c, -1), "diffusivity must"),
        (lambda: gs.Diffusing(c, [[1, 2], [2, 1]]), "diffusivity must be a scalar or of shape"),
        (lambda: gs.GradientFlow(gs.Diffusing(c, gs.rate(c))), "state alone"),
        (lambda: gs.GradientFlow(gs.Diffusing(c, 1), c**2 * dx), "no energy drives"),
        (
            lambda: gs.GradientFlow(gs.Diffusing(other, 1, source=gs.chemical_potential(other))),
            "no chemical potential",
        ),
    ]:
        with pytest.raises(ValueError, match=cause):
            make()


@slow
@pytest.mark.ranks(1, 2)
def test_a_diffusivity_that_turns_negative_ends_the_run():
    c, t = field(domain := box((8,)), lambda x: np.cos(np.pi * x[0])), fem.Constant(domain, 0.0)
    with pytest.raises(gs.StepError, match="diffusivity of 'c' is negative"):
        run(gs.GradientFlow(gs.Diffusing(c, 0.1 - t), time=t), 1)
    assert np.isfinite(c.x.array).all() and float(t) <= 0.1
