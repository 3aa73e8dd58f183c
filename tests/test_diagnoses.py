"""What no step size can mend is named, and events happen at their times."""

import warnings

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad

from problems import box, field, run, spinodal


def circle(spacings, degree=1, lumped=False):
    """With that many node spacings across the interface, from 10% to 90%."""
    epsilon = spacings / 24 / 3.107
    domain = box([24 // degree] * 2)
    u = field(domain, lambda x: np.tanh((0.7 - np.hypot(x[0], x[1])) / epsilon / 2**0.5), degree)
    return gs.models.allen_cahn(u, epsilon=epsilon, lumped=lumped)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("spacings", "lumped", "dt"), [(0.5, False, None), (1.5, True, 1e-4)])
def test_a_coarse_mesh_is_named_once(spacings, lumped, dt):
    words = r"too coarse for .c..*near the point \([\d.]+, [\d.]+\).*node spacings.*Refine"
    with pytest.warns(gs.ResolutionWarning, match=words) as caught:
        run(circle(spacings, lumped=lumped), 0.02, dt or gs.Adaptive())
    assert sum(w.category is gs.ResolutionWarning for w in caught) == 1
    assert not issubclass(gs.ResolutionWarning, gs.AccuracyWarning)


def test_a_wall_that_lets_no_mass_in_is_named():
    c = field(box([40]))
    dynamics = gs.Conserved(c, bcs=[gs.Dirichlet(1.0, lambda x: np.isclose(x[0], 1))])
    with pytest.warns(gs.ResolutionWarning, match="^No mass.*Dirichlet.*chemical_potential"):
        run(gs.GradientFlow(dynamics, c**2 / 2 * dx, None), 5)


def mesh_warnings(flow, t_end, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(flow, t_end, **options)
    return [str(w.message) for w in caught if w.category is gs.ResolutionWarning]


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("kind", [gs.Conserved, gs.Nonconserved])
def test_a_coarser_mesh_is_no_less_sure_to_be_named(kind, lumped):
    for cells in (100, 40, 15, 6):
        c = field(box([cells], 200.0), lambda x: np.tanh(x[0] - 90.3))
        energy = grad(c) ** 2 / 2 * dx, (c**2 - 1) ** 2 / 4 * dx
        assert len(mesh_warnings(gs.GradientFlow(kind(c), *energy, lumped=lumped), 20)) == 1


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("cells", "offset"), [(8, 0.0), (12, 3.0), (32, 3.0)])
def test_a_bending_energy_moves_its_circle_or_names_the_mesh(cells, offset):
    p = field(domain := box([cells], 24.0), lambda x: np.tanh((10 - x[0]) / 2**0.5), 4)
    rest = (3 * p**2 - 1) * grad(p) ** 2 + (p**3 - p) ** 2 / 2 + fem.Constant(domain, offset)
    options = {"weight": 2 + ufl.SpatialCoordinate(domain)[0], "lumped": True}
    flow = gs.GradientFlow(gs.Nonconserved(p), gs.SquaredLaplacian(p, 1), rest * dx, **options)
    said = mesh_warnings(flow, 2e4)
    radius = 2 + gs.analysis.domain_sizes(p, 0)[0]
    is_right = radius == pytest.approx((12**4 + 4e4) ** 0.25, rel=0.01)  # Willmore flow
    assert is_right == (cells == 32) == (not said)
    assert all("second derivatives" in text for text in said)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("way", "lumped", "peclet", "width", "wiggles"),
    [
        ("flux", False, 50, 0.1, True),
        ("flux", True, 50, 5, True),
        ("source", False, 50, 0.1, True),
        ("flux", False, 2, 0.1, False),
        ("flux", False, 50, 8, False),
        ("flux with its own diffusion", False, 50, 0.1, False),
    ],
)
def test_a_carried_front_that_overshoots_is_named(way, lumped, peclet, width, wiggles):
    c = field(box([120], 120.0), lambda x: np.tanh((20.3 - abs(x[0] - 40)) * 2.2 / width) / 2)
    terms = {"source": -c.dx(0)} if way == "source" else {"flux": c - ("own" in way) * c.dx(0) / 2}
    dynamics = gs.Conserved(c, 1 / peclet, **terms)
    flow = gs.GradientFlow(dynamics, c**2 / 2 * dx, None, periodic=True, lumped=lumped)
    said = mesh_warnings(flow, 40)
    overshoots = c.function_space.mesh.comm.allreduce(np.sum(np.abs(c.x.array) > 0.52)) > 0
    assert overshoots == wiggles and len(said) == wiggles
    assert all("false waves" in text for text in said)


@pytest.mark.parametrize("degree", [1, 3])
def test_three_spacings_are_enough(degree, recwarn):
    run(circle(3, degree), 0.02)
    assert not recwarn.list


@pytest.mark.parametrize("start", ["noise", "step", "ends of a logarithm"])
def test_a_rough_start_that_smooths_out_is_silent(start, recwarn):
    flow = spinodal(box([60], 60.0), seed=1)
    if start == "step":
        flow.fields[0].interpolate(lambda x: 0.5 + 0.2 * np.sign(x[0] - 30.1))
    elif start != "noise":
        phi = field(box([30], 10.0), lambda x: np.sign(x[0] - 5.1))
        flow = gs.models.flory_huggins(phi, epsilon=1, theta=3)
    run(flow, 30)
    assert not recwarn.list


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("dt", [gs.Adaptive(), 0.07], ids=["adaptive", "fixed"])
def test_steps_land_on_the_times_of_events(dt):
    c, seen = field(box([4]), lambda x: 1 + 0 * x[0]), []
    rate = fem.Constant(c.function_space.mesh, 0.0)

    def switch(stepper):
        seen.append(stepper.t)
        rate.value = 1 - rate.value

    flow = gs.GradientFlow(gs.Nonconserved(c), None, rate * c**2 / 2 * dx)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.AccuracyWarning)
        run(flow, 9, dt, callback=gs.At([6, 5, 20], switch))
    assert seen == [5, 6]
    assert c.x.array == pytest.approx(np.exp(-1), rel=3e-3 if dt != 0.07 else 0.1)


@pytest.mark.parametrize("second", [1e-9, 1e9])
def test_the_slow_start_of_an_instability_is_no_rest(second):
    c = field(box([30], 15.0), lambda x: 1e-7 * np.cos(np.pi * x[0] / 15))
    energy = grad(c) ** 2 / 2 * dx, (c**2 - 1) ** 2 / 4 * dx
    flow = gs.GradientFlow(gs.Conserved(c, 1 / second), *energy)
    history = run(flow, 1e8 * second, callback=gs.SteadyState()).history
    assert history["t"][-1] < 1e5 * second
    assert history["energy"][-1] == pytest.approx(8**0.5 / 3, rel=0.01)  # one flat interface


def crawl(flow, words, callback=None):
    def watch(stepper):
        if callback:
            callback(stepper)
        assert stepper.stats.steps < 1500

    with pytest.raises(gs.AccuracyWarning, match=f"the step has collapsed.*{words}"):
        run(flow, 1000, callback=watch)


def test_noise_from_a_callback_is_named():
    flow, rng = spinodal(box([24], 24.0), seed=0), np.random.default_rng(0)

    def kick(stepper):
        flow.fields[0].x.array[:] += 1e-3 * stepper.dt**0.5 * rng.standard_normal(25)

    crawl(flow, r"Noise\(kT\)", kick)


def test_a_kink_that_cannot_be_rounded_is_named():
    u = field(
        box([100], 20.0), lambda x: 0.5 - np.sin(np.clip(x[0] - 10, -np.pi / 2, np.pi / 2)) / 2
    )
    energy = grad(u) ** 2 / 2 * dx, abs(u) * abs(1 - u) / 2 * dx
    crawl(gs.GradientFlow(gs.Nonconserved(u), *energy), "kink")


def test_round_off_that_a_transform_spreads_is_named():
    domain = mesh.create_rectangle(
        box([1]).comm, [(0, 0), (200, 1)], (100, 1), mesh.CellType.quadrilateral
    )
    u = field(domain, lambda x: 1.0 * (x[0] < 9.9), 4)
    energy = grad(u) ** 2 / 2 * dx, (u**3 / 3 - u**2 / 2) * dx
    with pytest.raises(gs.AccuracyWarning, match='solver="direct"'):
        run(gs.GradientFlow(gs.Nonconserved(u), *energy, lumped=True), 30)


def test_forms_that_would_give_a_wrong_answer_are_refused():
    u = field(domain := box([8, 8]))
    with pytest.raises(ValueError, match="second derivative"):
        gs.GradientFlow(gs.Nonconserved(u, source=ufl.div(grad(u))), grad(u) ** 2 * dx, None)
    with pytest.raises(ValueError, match="dS.*periodic|periodic.*dS"):
        quadratic = ufl.jump(grad(u)) ** 2 * ufl.dS
        gs.Stepper(gs.GradientFlow(gs.Nonconserved(u), quadratic, None, periodic=True), 0.1)
    vectors = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    wall = fem.locate_dofs_geometrical(vectors, lambda x: np.isclose(x[0], 1))
    with pytest.raises(ValueError, match="space"):
        bcs = [fem.dirichletbc(np.ones(2), wall, vectors)]
        gs.Stepper(gs.GradientFlow(gs.Nonconserved(u, bcs=bcs), grad(u) ** 2 * dx, None), 0.1)


def test_potentials_may_use_different_tags():
    u = field(domain := box([4, 4]), lambda x: x[0] - 0.3)

    def wall(where, tag):
        facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], where))
        return ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, facets, tag))(tag)

    flow = gs.GradientFlow(gs.Nonconserved(u), None, [u**4 * wall(0, 1), u**2 * wall(1, 2)])
    assert gs.Stepper(flow, 1e-3).energy == pytest.approx(0.3**4 + 0.7**2)
