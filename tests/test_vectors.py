"""Vector and tensor fields with dynamics."""

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from gsav_fem.analysis import probe
from matplotlib.quiver import Quiver
from ufl import ds, dx, grad, inner

from problems import WORLD, box, field, gap, integral, ranks, run


def tensor(domain, shape=(2,), degree=1, symmetric=None, name="u"):
    space = fem.functionspace(domain, ("Lagrange", degree, shape, symmetric))
    return fem.Function(space, name=name)


def ginzburg_landau(u, dynamics=gs.Nonconserved, **options):
    wells = (1 - inner(u, u)) ** 2 / 4 * dx
    return gs.GradientFlow(dynamics(u, **options), inner(grad(u), grad(u)) / 2 * dx, wells)


def swirl(x):
    return np.array([0.3 * np.cos(x[0] / 2) + 0.1, 0.2 * np.sin(x[1] / 2 + x[0] / 3)])


def left(x):
    return x[0] < 1e-9


@pytest.mark.parametrize("dynamics", [gs.Nonconserved, gs.Conserved, gs.VolumePreserving])
def test_a_vector_moves_as_its_components_would(dynamics):
    u = tensor(domain := box([6, 6], 6.0))
    a, b = (field(domain, lambda x, k=k: swirl(x)[k], name=name) for k, name in enumerate("ab"))
    result = run(ginzburg_landau(u, dynamics), 1, 0.1, start={u: swirl})
    slopes = (inner(grad(a), grad(a)) + inner(grad(b), grad(b))) / 2 * dx
    split = gs.GradientFlow([dynamics(a), dynamics(b)], slopes, (1 - a**2 - b**2) ** 2 / 4 * dx)
    history = run(split, 1, 0.1).history
    assert probe(u, (2, 3)) == pytest.approx(
        np.array([probe(each, (2, 3)) for each in (a, b)]), abs=1e-3
    )
    assert (
        pytest.approx(np.array([history["mass_a"], history["mass_b"]]), abs=1e-2)
        == result.history["mass_u"].T
    )


def test_turning_the_axes_changes_neither_the_steps_nor_the_answer():
    domain, runs = box([8, 8], 8.0), []
    for angle in (0, 0.7):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        u = tensor(domain)
        p = fem.Constant(domain, turn.T.copy()) * u
        slopes = (inner(grad(u), grad(u)) / 2 + (grad(p)[0, 0] + grad(p)[1, 1]) ** 2) * dx
        wells = ((1 - inner(u, u)) ** 2 / 4 + p[0] ** 2 * p[1] ** 2) * dx
        u.interpolate(lambda x, turn=turn: turn @ (swirl(x) * [[1], [0.01]]))
        result = run(gs.GradientFlow(gs.Nonconserved(u), slopes, wells), 8)
        runs.append((result.history["t"], u.x.array.reshape(-1, 2) @ turn))
    assert runs[0][0] == pytest.approx(runs[1][0], rel=1e-9)
    assert runs[0][1] == pytest.approx(runs[1][1], abs=1e-9)


@pytest.mark.slow
def test_a_symmetric_tensor_moves_as_a_full_one(folder):
    domain, ends = box([12], 6.0), []
    x = ufl.SpatialCoordinate(domain)[0]
    start = ufl.as_matrix([[0.3 * ufl.cos(x / 2), 0.1 * x], [0.1 * x, 0.1]])
    for symmetric, entries in ((None, [(0, 1), (1, 0)]), (True, [(0, 1)])):
        q = tensor(domain, (2, 2), 2, symmetric, "Q")
        bcs = [gs.Dirichlet(0.05, left, entry) for entry in entries]
        flow = ginzburg_landau(q, bcs=bcs, source=0.1 * ufl.as_matrix([[1, 2], [2, 0]]))
        result = run(flow, 2, gs.Adaptive(1e-4), start={q: start}, out=folder, overwrite=True)
        saved = gs.load(folder)
        loaded = saved.field("Q")
        assert loaded.x.array.size == q.x.array.size
        assert probe(loaded, [2.2]) == pytest.approx(probe(q, [2.2]), abs=1e-12)
        masses = np.array([[integral(domain, q[i, j] * dx) for j in (0, 1)] for i in (0, 1)])
        assert saved.history["mass_Q"][-1] == pytest.approx(masses)
        assert probe(q, [0]).ravel()[1] == pytest.approx(0.05)
        ends.append([*probe(q, [2.2]).ravel(), result.history["energy"][-1]])
    assert ends[0] == pytest.approx(ends[1], abs=1e-4)


@ranks(2)
def test_conditions_and_sources_act_on_single_components():
    u = tensor(domain := box([8]), (3,))
    space, t = u.function_space, fem.Constant(domain, 0.0)
    facets = mesh.locate_entities_boundary(domain, 0, left)
    nodes = fem.locate_dofs_topological(space.sub(0), 0, facets)
    bcs = [fem.dirichletbc(2.0, nodes, space.sub(0)), gs.Dirichlet(3, left, component=1)]
    moving = gs.Diffusing(u, 50, bcs=bcs, source=[None, None, 0.25 * ds(domain)])
    rate = {"rate": gs.rate(u)[2] * dx}
    history = run(gs.GradientFlow(moving, time=t), 2, record=rate).history
    assert history["mass_u"][-1] == pytest.approx([2, 3, 1], rel=1e-4)
    assert history["rate"][-1] == pytest.approx(0.5)


@pytest.mark.slow
def test_a_flux_carries_a_vector():
    u = tensor(domain := box([16], 2 * np.pi), degree=3)
    moving = gs.Diffusing(u, 0, flux=ufl.outer(u, ufl.as_vector([1.0])))
    flow = gs.GradientFlow(moving, periodic=True)
    run(flow, 1, start={u: lambda x: (np.sin(x[0]), 0.5)})
    exact = tensor(domain, degree=3)
    exact.interpolate(lambda x: np.array([np.sin(x[0] - 1), 0.5 + 0 * x[0]]))
    assert gap(u, exact) < 3e-3


@pytest.mark.slow
def test_bounds_and_constraints_hold_for_a_symmetric_tensor():
    q = tensor(box([6]), (2, 2), symmetric=True)
    pull = inner(*[q - ufl.as_matrix([[2, 3], [3, -0.5]])] * 2) * dx
    run(gs.GradientFlow(gs.Nonconserved(q, bounds=(-1, 1)), None, pull), 10)
    assert probe(q, [0.3]).ravel() == pytest.approx([1, 1, 1, -0.5], abs=1e-6)
    run(gs.GradientFlow(gs.Nonconserved(q), None, pull, constraints=ufl.tr(q) * dx), 10)
    assert probe(q, [0.3]).ravel() == pytest.approx([1.5, 3, 3, -1], abs=1e-6)


def test_a_resumed_run_is_the_unbroken_one_and_a_callback_may_change_the_field(folder):
    def flow():
        gs.randomize(q := tensor(box([10], 10.0), (2, 2), symmetric=True), 0, 0.3)
        return ginzburg_landau(q)

    def halve(stepper):
        stepper.flow.fields[0].x.array[:] /= 2

    whole, broken, change = flow(), flow(), gs.At([1], halve)
    result = run(whole, 3, callback=change)
    run(broken, 3, out=folder, callback=[change, lambda stepper: stepper.t > 2])
    run(broken := flow(), 3, out=folder, resume=True, callback=change)
    assert gap(whole.fields[0], broken.fields[0]) == 0
    assert np.diff(result.history["energy"]).max() > 0
    assert gs.Stepper(whole, 0.1).speeds.shape == (1,)


def test_a_vector_is_drawn_with_arrows():
    u = tensor(box([4, 4]))
    u.interpolate(lambda x: np.array([x[1], 1 + 0 * x[0]]))
    ax = gs.plot_field(u)
    (arrows,) = [each for each in ax.collections if isinstance(each, Quiver)]
    assert np.c_[arrows.U, arrows.V] == pytest.approx(np.c_[arrows.Y, np.ones(arrows.N)])


def test_bad_input_is_refused():
    u, c = tensor(domain := box([2, 2])), field(domain)
    for message, make in [
        ("no component 2", lambda: gs.Nonconserved(u, bcs=[gs.Dirichlet(0, left, 2)])),
        ("shape", lambda: gs.Nonconserved(u, bcs=[gs.Dirichlet([0, 0, 0], left)])),
        ("shape", lambda: gs.Nonconserved(u, source=c)),
        ("one for each component", lambda: gs.Nonconserved(u, source=c * dx)),
        ("must be scalars", lambda: gs.Nonconserved([u, c], simplex=True)),
        (r"u\[0\]", lambda: run(gs.GradientFlow(gs.Nonconserved(u), None, u.sub(0) ** 2 * dx), 1)),
        (r"shape \(2, n\)", lambda: run(ginzburg_landau(u), 1, start={u: lambda x: x[0]})),
    ]:
        with pytest.raises(ValueError, match=message):
            make()


def disc(cells):
    """A square whose rings are pushed out to circles of radius up to 20."""
    domain = mesh.create_rectangle(
        WORLD, [(-1, -1), (1, 1)], [cells] * 2, diagonal=mesh.DiagonalType.crossed
    )
    x = domain.geometry.x
    ring = np.abs(x).max(axis=1, keepdims=True)
    x *= 20 * ring**1.5 / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
    return domain


@pytest.mark.slow
def test_a_vortex_has_its_energy():
    u = tensor(domain := disc(24), degree=2)
    x = ufl.SpatialCoordinate(domain)
    rim = gs.Dirichlet(x / ufl.sqrt(inner(x, x) + 1e-30), ds)
    result = run(ginzburg_landau(u, bcs=[rim]), 300, start={u: x / 20})
    assert result.history["energy"][-1] == pytest.approx(10.61006, rel=1e-3)


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
def test_a_vector_follows_an_adapted_mesh_and_is_verified():
    """A wall along the direction (0.6, 0.8) moves at the speed √2 times the tilt."""
    u, axis = tensor(domain := box([6], 36.0), degree=2), ufl.as_vector([0.6, 0.8])
    s, x = inner(u, axis), ufl.SpatialCoordinate(domain)[0]
    wells = (1 - s**2) ** 2 / 4 - 0.3 * (s - s**3 / 3) + inner(u, u) - s**2
    flow = gs.GradientFlow(gs.Nonconserved(u), inner(grad(u), grad(u)) / 2 * dx, wells * dx)
    start = {u: axis * ufl.tanh((10 - x) / 2**0.5)}
    result = run(flow, 20, start=start, adapt=gs.Refine(0.3), verify=WORLD.size == 1)
    moved = (result.history["mass_u"][-1] - result.history["mass_u"][0]) / 2
    assert moved == pytest.approx(20 * 0.3 * 2**0.5 * np.array([0.6, 0.8]), rel=5e-3)
    assert result.stats.remeshes > 0 and (WORLD.size > 1 or result.errors["u"].space < 0.02)
