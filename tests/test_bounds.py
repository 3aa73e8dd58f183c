"""`bounds`, `simplex` and `irreversible`."""

from itertools import combinations

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.optimize import lsq_linear
from ufl import dx, grad, inner

from problems import WORLD, box, field, gap, ranks, run


def profile(distance):
    return np.sin(np.clip(distance, -np.pi / 2, np.pi / 2))


def step(distance):
    return (1 + profile(distance)) / 2


def drops(x):
    return np.maximum(*(profile(r - np.hypot(x[0] - a, x[1] - a)) for r, a in [(4, 0), (2.5, 9)]))


def slopes(*fields):
    return sum(inner(grad(u), grad(u)) for u in fields) / 2 * dx


def obstacle(u, dynamics=gs.Conserved, mobility=1, lumped=True, **options):
    moving = dynamics(u, mobility, bounds=(-1, 1), **options)
    return gs.GradientFlow(moving, slopes(u), (1 - u**2) / 2 * dx, lumped=lumped)


def span(values):
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    return WORLD.allreduce(low, MPI.MIN), WORLD.allreduce(high, MPI.MAX)


def falls(result):
    net = result.history["energy"] - result.history.get("work", 0)
    return np.diff(net).max() <= 1e-12 * np.abs(net).max()


def phases(domain, count=3):
    space = fem.functionspace(domain, ("Lagrange", 1))
    return [fem.Function(space, name=f"p{i}") for i in range(count)]


def tee(fields, x, y):
    """The first phase below y, and the next two on either side of x."""
    starts = [
        lambda p: step(y - p[1]),
        lambda p: step(p[1] - y) * step(p[0] - x),
        lambda p: step(p[1] - y) * step(x - p[0]),
    ]
    return dict(zip(fields, [*starts, 0.0], strict=False))


def mixture(fields, dynamics):
    walls = 2 * sum(a * b for a, b in combinations(fields, 2)) * dx
    return gs.GradientFlow(dynamics(fields, simplex=True), slopes(*fields), walls, lumped=True)


@pytest.mark.parametrize("degree, lumped", [(1, True), (2, False)])
def test_an_obstacle_gives_the_sine_and_its_energy(degree, lumped):
    u, smooth = (field(box([100], 10.0), lambda x: np.tanh(x[0] / 2 - 2.5), degree) for _ in "ab")
    result = run(obstacle(u, gs.Nonconserved, lumped=lumped), 30)
    exact = field(u.function_space.mesh, lambda x: profile(x[0] - 5), degree)
    assert gap(u, exact) < 2e-3 and span(u.x.array) == (-1, 1) and falls(result)
    assert result.history["energy"][-1] == pytest.approx(np.pi / 2, rel=1e-3)
    wells = (1 - smooth**2) ** 2 / 4 * dx
    rival = gs.GradientFlow(gs.Nonconserved(smooth), slopes(smooth), wells, lumped=lumped)
    assert result.stats.steps <= 2 * run(rival, 30).stats.steps


@pytest.mark.slow
def test_a_front_between_obstacles_has_the_exact_speed():
    """The force v√(1 − u²) moves the sine at the speed v."""
    u = field(box([300], 30.0), lambda x: profile(5 - x[0]))
    push = 0.2 * ufl.sqrt(ufl.max_value(1 - u**2, 0))
    mass = run(obstacle(u, gs.Nonconserved, source=push), 100).history["mass_c"]
    assert (mass[-1] - mass[0]) / 2 == pytest.approx(20, rel=5e-3)


def test_a_fixed_step_solves_the_variational_inequality():
    """Each step of bdf1 is a least-squares problem with bounds, which SciPy solves."""
    n, dt = 24, 0.01
    u = field(box([n], 1.0, comm=MPI.COMM_SELF), lambda x: 0.3 + 0.2 * np.cos(7 * x[0]))
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    order = np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])
    moving = gs.Nonconserved(u, bounds=(0.1 * x, 0.5))
    flow = gs.GradientFlow(moving, 0.1 * slopes(u), 20 * (2 * x - 1) * u * dx, lumped=True)
    stepper, nodes = gs.Stepper(flow, dt, gs.ImplicitSAV("bdf1")), np.linspace(0, 1, n + 1)
    stepper.step()
    roots = np.sqrt(np.r_[0.5, np.ones(n - 1), 0.5] / n / dt)
    matrix = np.vstack([np.diag(roots), np.sqrt(0.1 * n) * np.diff(np.eye(n + 1), axis=0)])
    for _ in range(4):
        before = u.x.array[order]
        stepper.step()
        wanted = np.r_[roots * (before - dt * 20 * (2 * nodes - 1)), np.zeros(n)]
        exact = lsq_linear(matrix, wanted, (0.1 * nodes, 0.5), "bvls").x
        assert u.x.array[order] == pytest.approx(exact, abs=3e-4)
    assert (u.x.array == 0.5).any() and np.isclose(u.x.array[order], 0.1 * nodes, atol=1e-15).any()
    assert stepper.stats.factor == "petsc"


@pytest.mark.filterwarnings("ignore::gsav_fem.AccuracyWarning")
@pytest.mark.parametrize(
    "dynamics, options",
    [
        (gs.Conserved, {}),
        (gs.Conserved, {"dt": 5.0}),
        (gs.VolumePreserving, {"solver": "krylov"}),
    ],
)
@pytest.mark.slow
def test_the_mass_is_kept_between_exact_bounds(dynamics, options):
    u, seen = field(box([20, 20], 9.0), drops), []
    result = run(
        obstacle(u, dynamics), 60, callback=lambda _: seen.append(span(u.x.array)), **options
    )
    assert set(seen) == {(-1, 1)} and falls(result)
    assert np.ptp(result.history["mass_c"]) < 1e-12 * 81
    assert gs.analysis.probe(u, (9, 9)) == -1  # the small drop has fed the large one


def test_a_fixed_step_is_of_second_order_and_saves_within_the_bounds(folder):
    def end(dt, **options):
        u = field(box([40], 10.0), lambda x: 0.5 * np.cos(np.pi * x[0] / 10))
        run(obstacle(u, gs.Nonconserved), 1.2, dt, **options)
        return u

    coarse, middle = end(0.04, save_at=[0.85], out=folder), end(0.02)
    fine = end(gs.Adaptive(1e-5))
    assert 3 < gap(coarse, fine) / gap(middle, fine) < 5.5
    assert span(gs.load(folder).field("c", 0.85).x.array) == (-1, 1)


def test_a_fixed_step_that_is_too_long_warns():
    u = field(box([40], 10.0), lambda x: 0.01 * np.cos(np.pi * x[0] / 10))
    with pytest.warns(gs.AccuracyWarning, match="too long"):
        assert falls(run(obstacle(u, gs.Nonconserved), 40, 4.0))


def test_the_rate_and_the_chemical_potential_know_of_the_bound():
    u = field(box([8]), lambda x: 1 + 0 * x[0])
    records = {"rate": gs.rate(u) * dx, "mu": gs.chemical_potential(u) * dx}
    result = run(obstacle(u, gs.Nonconserved, 2, source=0.5), 1, record=records)
    assert result.history["rate"] == pytest.approx(0, abs=1e-6) and falls(result)
    assert result.history["mu"] == pytest.approx(0.25, rel=1e-2)  # u_t = 0.5 − 2μ


def test_a_diffusing_field_stops_at_its_bound():
    """Oxygen is used up at the rate 2, so it reaches the depth 1 from a wall at 1."""
    c = field(box([80], 2.0))
    wall = gs.Dirichlet(1, lambda x: x[0] < 1e-9)
    run(gs.GradientFlow(gs.Diffusing(c, source=-2, bcs=[wall], bounds=(0, None)), lumped=True), 5)
    assert gap(c, field(c.function_space.mesh, lambda x: np.maximum(1 - x[0], 0) ** 2)) < 1e-3


def test_an_irreversible_field_keeps_the_largest_that_it_was_drawn_to():
    u, seen = field(box([8]), name="u"), []
    t, x = fem.Constant(u.function_space.mesh, 0.0), ufl.SpatialCoordinate(u.function_space.mesh)
    pull = (u - ufl.sin(t) * (x[0] - 0.25)) ** 2 / 2 * dx
    flow = gs.GradientFlow(
        gs.Nonconserved(u, 1e4, irreversible=True), None, pull, lumped=True, time=t
    )
    result = run(flow, 3, callback=lambda _: seen.append(u.x.array.copy()))
    assert np.diff(seen, axis=0).min() >= 0 and falls(result)
    assert gap(u, field(u.function_space.mesh, lambda x: np.maximum(x[0] - 0.25, 0))) < 2e-3


@ranks(3)
def test_a_simplex_holds_and_gives_the_same_on_any_ranks():
    energies = []
    for comm in {WORLD.size: WORLD, 1: MPI.COMM_SELF}.values():
        fields = phases(box([12, 12], 7.0, comm=comm), 4)
        result = run(mixture(fields, gs.Conserved), 0.02, 0.005, start=tee(fields, 3, 3))
        values = np.array([each.x.array for each in fields])
        assert values.min() == 0 and np.abs(values.sum(axis=0) - 1).max() < 1e-14
        assert all(np.ptp(result.history[f"mass_p{i}"]) < 1e-12 * 49 for i in range(4))
        energies.append(result.history["energy"])
    assert falls(result) and energies[0] == pytest.approx(energies[-1], rel=1e-7)


@pytest.mark.parametrize("dt", [gs.Adaptive(), 0.125])
@pytest.mark.slow
def test_a_resumed_run_is_the_unbroken_one(folder, dt):
    whole, broken = (field(box([60], 12.0), lambda x: 0.4 * np.cos(x[0] * 0.8)) for _ in "ab")
    steps = run(obstacle(whole), 20, dt).stats.steps
    run(obstacle(broken), 20, dt, out=folder, callback=lambda s: s.stats.steps == steps - 9)
    broken.x.array[:] = 0
    assert run(obstacle(broken), 20, dt, out=folder, resume=True).stats.steps == 9
    assert gap(whole, broken) == 0
    other = gs.GradientFlow(
        gs.Conserved(broken, bounds=(-2, 1)), slopes(broken), (1 - broken**2) / 2 * dx, lumped=True
    )
    with pytest.raises(ValueError, match="lower bound"):
        run(other, 30, dt, out=folder, resume=True)


@ranks(2)
def test_bad_starts_are_refused_on_every_rank():
    domain = box([12], 6.0)
    u = field(domain, lambda x: 1.5 * (x[0] > 5.9))
    with pytest.raises(ValueError, match="outside its bounds, by up to 0.5"):
        run(obstacle(u), 1)
    with pytest.raises(ValueError, match="cannot hold its mass: its mean is 1.2"):
        run(obstacle(u), 1, start={u: 1.2})
    with pytest.raises(ValueError, match="Dirichlet"):
        run(obstacle(u, bcs=[gs.Dirichlet(2, lambda x: x[0] < 0.1)]), 1, start={u: 0})
    with pytest.raises(ValueError, match="add up to 1"):
        run(mixture(phases(domain), gs.Nonconserved), 1)


def test_what_leaves_the_bounds_later_is_an_error():
    u = field(box([6], 1.0))
    with pytest.raises(gs.StepError, match="cannot hold its mass"):
        run(obstacle(u, source=1), 2)
    assert span(u.x.array) == pytest.approx((1, 1))
    t = fem.Constant(u.function_space.mesh, 0.0)
    moving = gs.Nonconserved(u, bounds=(None, 1), bcs=[gs.Dirichlet(t, lambda x: x[0] < 0.1)])
    with pytest.raises(gs.StepError, match="has left its bounds"):
        run(gs.GradientFlow(moving, slopes(u), time=t), 2, start={u: 0})


def test_bad_arguments_are_refused():
    a, b = phases(box([4]), 2)
    t = fem.Constant(a.function_space.mesh, 0.0)
    for message, make in [
        ("low < high", lambda: gs.Nonconserved(a, bounds=(1, 0))),
        ("either may be None", lambda: gs.Nonconserved(a, bounds=1)),
        ("two or more", lambda: gs.Nonconserved(a, simplex=True)),
        ("Leave bounds", lambda: gs.Conserved([a, b], simplex=True, bounds=(0, 1))),
        ("cannot move", lambda: gs.Conserved(a, irreversible=True)),
        ("depends on a field", lambda: gs.GradientFlow(gs.Nonconserved(a, bounds=(0, a)))),
        ("depend on time", lambda: gs.GradientFlow(gs.Nonconserved(a, bounds=(0, t)), time=t)),
        ("Noise", lambda: obstacle(a, noise=gs.Noise(1))),
        ("scheme", lambda: run(obstacle(a), 1, 0.1, gs.ExplicitSAV())),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            make()


@pytest.mark.slow
@pytest.mark.parametrize("tension", [1.0, 1.4])
def test_a_junction_has_its_speed_and_angle(tension):
    """In a channel it moves at (π − θ)/W, where θ is the angle in the grain that grows."""
    width, steps = 24.0, []
    corners, shape = [(0, 0), (width, 1.25 * width)], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(WORLD, corners, (144, 180), shape)
    for bounded in (True, False):
        a, b, c = fields = phases(domain)
        gradients = (2 - tension) * slopes(a) + tension * slopes(b, c)
        if bounded:
            moving = gs.Nonconserved(fields, simplex=True)
            walls = 2 * (a * b + a * c + tension * b * c)
        else:
            moving = gs.Nonconserved(fields)
            walls = sum(f**4 / 2 - f**2 for f in fields)
            walls += 3 * (a**2 * b**2 + a**2 * c**2 + tension * b**2 * c**2)
        flow = gs.GradientFlow(moving, gradients, walls * dx, lumped=True)
        result = run(flow, 220, start=tee(fields, width / 2, width / 4), save_at=[140])
        steps.append(result.stats.steps)
        if bounded:
            mass = np.interp([140, 220], result.history["t"], result.history["mass_p0"])
    turned, angle = (mass[1] - mass[0]) / 80, 2 * np.arccos(tension / 2)
    assert turned == pytest.approx(np.pi - angle, rel=5e-3)
    assert np.pi - turned == pytest.approx(angle, rel=5e-3)
    assert steps[0] <= 2 * steps[1]


@pytest.mark.slow
@pytest.mark.parametrize("power, peak", [(1, 1.936492), (2, 1.026980)])
def test_a_bar_breaks_at_its_peak_stress_and_never_heals(power, peak):
    domain, scale, seen = box([20]), 0.1, []
    d, u, t = field(domain, name="d"), field(domain, name="u"), fem.Constant(domain, 0.0)
    ends = [gs.Dirichlet(0, lambda x: x[0] < 0.01)]
    ends.append(gs.Dirichlet(ufl.min_value(t, 5 - t), lambda x: x[0] > 0.99))
    factor = {1: 3 / 8, 2: 1 / 2}[power]
    flow = gs.GradientFlow(
        [gs.Nonconserved(d, 1e3, bounds=(0, 1), irreversible=True), gs.Equilibrium(u, bcs=ends)],
        2 * factor * scale * slopes(d),
        (factor * d**power / scale + (1 - d) ** 2 * u.dx(0) ** 2 / 2) * dx,
        lumped=True,
        time=t,
    )
    stress = {"stress": (1 - d) ** 2 * u.dx(0) * dx}
    result = run(flow, 5, record=stress, callback=lambda _: seen.append(d.x.array.copy()))
    assert result.history["stress"].max() == pytest.approx(peak, rel=2e-3)
    assert np.diff(seen, axis=0).min() >= 0 and d.x.array.max() > 0.3 and falls(result)


@pytest.mark.slow
def test_a_mobility_may_vanish_at_the_bounds():
    u = field(box([20, 20], 9.0), drops)
    result = run(obstacle(u, mobility=1 - u**2), 30)
    assert falls(result) and result.stats.steps < 200 and span(u.x.array) == (-1, 1)
    assert gs.analysis.probe(u, (9, 9)) == 1  # nothing diffuses through the bulk


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", [gs.Conserved, gs.Nonconserved])
def test_a_simplex_follows_an_adapted_mesh(dynamics):
    fields, seen = phases(box([5, 5], 10.0)), []

    def look(_):
        values = np.array([each.x.array for each in fields])
        seen.append([-values.min(), np.abs(values.sum(axis=0) - 1).max()])

    fixed, options = phases(box([40, 40], 10.0)), {"callback": look, "adapt": gs.Refine(0.3)}
    result = run(mixture(fields, dynamics), 8, start=tee(fields, 4, 6), **options)
    reference = run(mixture(fixed, dynamics), 8, start=tee(fixed, 4, 6))
    assert (np.max(seen, axis=0) <= [0, 1e-12]).all() and falls(result)
    assert result.history["energy"][-1] == pytest.approx(reference.history["energy"][-1], rel=5e-3)
    if dynamics is gs.Conserved:
        assert np.ptp(result.history["mass_p0"]) < 1e-12 * 100


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
def test_bounds_and_mass_survive_remeshing():
    u, seen = field(box([8], 24.0)), []
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    result = run(
        obstacle(u, flux=[0.5 * (1 + u)]),
        12,
        start={u: ufl.sin(ufl.max_value(ufl.min_value(3 - abs(x - 6), np.pi / 2), -np.pi / 2))},
        adapt=gs.Refine(0.1),
        callback=lambda _: seen.append(span(u.x.array)),
    )
    assert result.stats.remeshes > 2 and np.abs(seen).max() == 1
    assert np.ptp(result.history["mass_c"]) < 1e-12 * 24
    assert gs.analysis.probe(u, [[9], [15]]) == pytest.approx([0, 0], abs=0.03)


@pytest.mark.slow
def test_a_start_that_is_interpolated_is_not_refused():
    """At degree 2 the field passes its bounds between the nodes, where finer ones then lie."""
    u = field(box([30], 12.0), lambda x: profile(x[0] - 5.1), 2)
    mass = run(obstacle(u), 1, verify=True).history["mass_c"][-1]
    history = run(obstacle(u), 1, adapt=gs.Refine(0.1)).history
    assert len(u.x.array) > 100 and span(u.x.array) == (-1, 1)
    assert history["mass_c"] == pytest.approx(mass, abs=1e-11)


@pytest.mark.slow
@pytest.mark.ranks(1, 3)
def test_an_irreversible_field_keeps_its_trail_through_new_meshes_and_a_restart(folder):
    """A bump passes, and leaves the field at its height all along the way."""

    def trail(t_end, **options):
        u = field(domain := box([8], 24.0), name="u")
        t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)[0]
        bump = ufl.exp(-((x - 5 - t) ** 2))
        moving = gs.Nonconserved(u, 1e3, irreversible=True)
        flow = gs.GradientFlow(moving, None, (u - bump) ** 2 / 2 * dx, lumped=True, time=t)
        return u, run(flow, t_end, start={u: bump}, adapt=gs.Refine(0.1), out=folder, **options)

    trail(3)
    u, result = trail(6, resume=True)
    x = np.linspace(2, 14, 25)
    exact = np.exp(-((x - np.clip(x, 5, 11)) ** 2))
    assert gs.analysis.probe(u, x[:, None]) == pytest.approx(exact, abs=0.01)
    assert result.stats.remeshes > 0
