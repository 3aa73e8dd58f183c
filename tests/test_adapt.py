"""`adapt=Refine()`, against exact laws and against the same flow on a fine mesh."""

import gc
import weakref

from mpi4py import MPI

import basix.ufl
import gsav_fem as gs
import numpy as np
import pytest
import ufl
from adapted import (
    WORLD,
    at,
    cells,
    crowded,
    disc,
    function,
    outline,
    pair,
    run,
    slopes,
    square,
    steered,
    wells,
)
from dolfinx import fem, io, mesh
from ffcx.codegeneration import jit
from gsav_fem.demo import integral
from ufl import dx

from launch import ROOT

pytestmark = pytest.mark.filterwarnings("error::gsav_fem.ResolutionWarning")
slow = pytest.mark.slow
TENSION = 4 / 3


def line(count=4, length=100):
    return mesh.create_interval(WORLD, count, [0, length])


@pytest.mark.parametrize(
    ("shape", "degree", "options"),
    [
        ("triangle", 2, {}),
        pytest.param("triangle", 3, {"dt": 0.1}, marks=slow),
        pytest.param("triangle", 2, {"scheme": gs.ClassicSAV()}, marks=slow),
        pytest.param("triangle", 1, {"solver": "krylov"}, marks=slow),
        pytest.param("quadrilateral", 4, {}, marks=slow),
    ],
)
def test_a_disc_shrinks_by_its_law(shape, degree, options):
    domain = square(2, 40, shape)
    flow = disc(domain, 20, degree, lumped=shape != "triangle")
    result, (u,) = run(flow, 120, **options), flow.fields
    radius = np.sqrt(20**2 - 2 * 120)
    shrunk = 20 - result.history["energy"][-1] / (TENSION * np.pi / 2)
    assert shrunk == pytest.approx(20 - radius, rel=0.01)
    assert u.function_space.mesh is flow.mesh is not domain
    assert domain.topology.index_map(2).size_global <= 8
    if shape == "triangle":
        sizes = flow.mesh.h(2, np.arange(cells(u), dtype=np.int32))
        assert result.stats.remeshes > 0 and sizes.max() > 4 * sizes.min()
    else:
        assert result.stats.solver == "tensor"


@pytest.mark.ranks(1, 2)
@slow
def test_drops_keep_their_mass_and_their_energy_law_on_any_ranks():
    flow, counts = pair(square(3, 48)), []
    result = run(flow, 600, 1.1, callback=lambda _: counts.append(cells(flow.fields[0])))
    history = result.history
    assert np.ptp(history["mass_u"]) < 1e-12 * 48**2 and result.stats.remeshes > 0
    assert (np.diff(history["energy"] - history["work"]) <= 1e-12).all()
    assert 0 < np.abs(history["work"]).max() < 1e-3 * history["energy"][0]
    assert len(gs.analysis.domain_sizes(flow.fields[0], 0)) == 1 and counts[-1] < max(counts)
    if WORLD.size > 1:
        other = run(pair(square(3, 48, comm=MPI.COMM_SELF)), 600, 1.1).history["energy"]
        np.testing.assert_allclose(history["energy"], other, rtol=1e-8)
    else:
        fine = gs.solve(pair(square(48, 48)), 600, progress=False)
        times = [5, 50, 600]
        np.testing.assert_allclose(at(result, "energy", times), at(fine, "energy", times), 3e-3)


@slow
@pytest.mark.ranks(1, 3)
def test_all_that_belongs_to_a_flow_follows_it():
    results = []
    for count, adapt in ((3, gs.Refine(0.8)), (33, None)):
        flow, options = crowded(square(count))
        results.append(gs.solve(flow, 12, adapt=adapt, progress=False, **options))
    assert results[0].stats.remeshes > 1
    for name in ("energy", "mass_u", "mass_heat", "wet", "w", "compiled", "fresh"):
        adapted, fixed = (at(result, name, np.linspace(1, 12, 12)) for result in results)
        np.testing.assert_allclose(
            adapted, fixed, atol=0.01 * np.ptp(fixed), rtol=2e-3, err_msg=name
        )


@slow
def test_a_ball_with_a_weight_keeps_its_mass_and_reaches_its_size():
    domain = line()
    r, u = ufl.SpatialCoordinate(domain)[0], function(domain)
    flow = gs.GradientFlow(gs.Conserved(u), slopes(u), wells(u), weight=r**2)
    gs.starts.seeds(u, [0], 20, width=1, inside=1, outside=-0.9)
    result = run(flow, 1e6)
    mass = result.history["mass_u"]
    assert np.ptp(mass) < 1e-12 * abs(mass[0]) and result.stats.remeshes > 1
    # The lever rule, with both phases shifted by Gibbs and Thomson: μ = σ/R, and F″ = 4.
    radius = 100 * ((1 + 3 * mass[0] / 100**3) / 2) ** (1 / 3)
    for _ in range(20):
        radius = 100 * ((1 + 3 * mass[0] / 100**3 - TENSION / radius / 4) / 2) ** (1 / 3)
    assert abs(gs.analysis.probe(u, radius)) < 0.1


@slow
def test_a_circle_shrinks_on_a_curved_sphere():
    """cos θ grows as exp(t/R²)."""
    corners = 20 * np.vstack([np.eye(3), -np.eye(3)])
    faces = np.array([[i, j, k] for i in (0, 3) for j in (1, 4) for k in (2, 5)])
    ball = mesh.create_mesh(
        WORLD, faces, basix.ufl.element("P", "triangle", 1, shape=(3,)), corners
    )
    for _ in range(2):
        ball.topology.create_entities(1)
        ball = mesh.refine(ball)[0]
    ball = fem.interpolate_geometry(ball, fem.coordinate_element(mesh.CellType.triangle, 2))
    ball.geometry.x[:] *= 20 / np.linalg.norm(ball.geometry.x, axis=1, keepdims=True)
    u = function(ball)
    start = {u: lambda x: np.tanh(20 * (1 - np.arctan2(np.hypot(x[0], x[1]), x[2])))}
    result = run(gs.GradientFlow(gs.Nonconserved(u), slopes(u), wells(u)), 100, start=start)
    sine = np.sqrt(1 - (np.cos(1) * np.exp(100 / 400)) ** 2)
    assert result.history["energy"][-1] == pytest.approx(TENSION * 2 * np.pi * 20 * sine, rel=5e-3)


SEEDS = np.random.default_rng(5).uniform(20, 480, (12, 2))


def dots(x):
    gaps = np.linalg.norm(x[:2].T[:, None] - SEEDS, axis=2).min(axis=1)
    return np.tanh(3 - gaps)


@pytest.mark.parametrize(
    "way", ["seeds", "function", *(pytest.param(way, marks=slow) for way in ("UFL", "pixels"))]
)
def test_no_small_seed_is_missed(way):
    u, start = function(square(2, 500)), {}
    if way == "seeds":
        gs.starts.seeds(u, SEEDS, 3, width=1, outside=-1)
    elif way == "pixels":
        x = np.mgrid[0.5:500, 0.5:500].reshape(2, -1)
        gs.starts.pixels(u, dots(x).reshape(500, 500), blur=0.5)
    elif way == "UFL":
        x, y = ufl.SpatialCoordinate(u.function_space.mesh)
        start[u] = 11 + sum(ufl.tanh(3 - ufl.sqrt((x - a) ** 2 + (y - b) ** 2)) for a, b in SEEDS)
    else:
        start[u] = dots
    run(gs.GradientFlow(gs.Nonconserved(u), slopes(u), wells(u)), 0, start=start)
    sizes = gs.analysis.domain_sizes(u, 0)
    assert len(sizes) == 12 and cells(u) < 15_000
    np.testing.assert_allclose(sizes, 9 * np.pi, rtol=0.08 if way == "pixels" else 0.03)


@slow
@pytest.mark.filterwarnings("ignore:Only")
def test_grains_that_a_coarse_mesh_hides_stay_apart():
    domain = square(2, 80)
    etas = [function(domain, name=f"eta{i}") for i in range(6)]
    centres = np.random.default_rng(1).uniform(0, 80, (12, 2))
    chosen = gs.starts.voronoi(etas, centres, width=1)
    run(gs.GradientFlow([*map(gs.Nonconserved, etas)], sum(map(slopes, etas)), None), 0)
    assert sum(len(gs.analysis.domain_sizes(eta, 0.5)) for eta in etas) == 12
    assert all(gs.analysis.probe(etas[i], x) > 0.5 for i, x in zip(chosen, centres, strict=True))


def test_a_start_with_a_jump_becomes_an_interface_in_its_place():
    u = function(line())
    flow = gs.GradientFlow(gs.Nonconserved(u), slopes(u), wells(u))
    result = run(flow, 20, start={u: lambda x: np.sign(37.3 - x[0])})
    assert result.history["energy"][-1] == pytest.approx(TENSION, rel=2e-3) and cells(u) < 100
    assert abs(gs.analysis.probe(u, 37.3)) < 0.02


@pytest.mark.parametrize(
    "shape", ["interval", *(pytest.param(s, marks=slow) for s in ("triangle", "quadrilateral"))]
)
def test_a_wall_that_is_switched_on_gets_its_boundary_layer(shape):
    u, width = (
        (function(line(2)), 1) if shape == "interval" else (function(square(2, 30, shape)), 30)
    )
    wall = gs.Dirichlet(1, lambda x: x[0] < 1e-9)
    result = run(gs.GradientFlow(gs.Nonconserved(u, bcs=[wall]), slopes(u), None), 1)
    assert result.history["mass_u"][-1] == pytest.approx(width * 2 / np.sqrt(np.pi), rel=0.01)


def test_a_smooth_start_on_a_coarse_mesh_is_followed_as_it_sharpens():
    u = function(line(4))
    u.interpolate(lambda x: 0.001 * (x[0] - 41))
    result = run(gs.GradientFlow(gs.Nonconserved(u), slopes(u), wells(u)), 1e4)
    assert result.history["energy"][-1] == pytest.approx(TENSION, rel=2e-3)
    assert abs(gs.analysis.probe(u, 41)) < np.tanh(1)  # within 1% of the line


def test_the_noise_of_a_random_start_is_left_to_fade():
    u, counts = function(line(100)), []
    gs.randomize(u, amplitude=0.01)
    flow = gs.GradientFlow(gs.Conserved(u), slopes(u), wells(u))
    run(flow, 100, callback=lambda _: counts.append(cells(u)))
    assert max(counts) <= 200 and np.abs(u.x.array).max() > 0.95


@slow
def test_callbacks_steer_and_nucleate_as_on_a_fine_mesh():
    flow, options = steered()
    result = run(flow, 20, **options)
    flow, options = steered()
    fine = run(flow, 20, 0.3, **options)
    assert len(gs.analysis.domain_sizes(flow.fields[0], 0)) == 2
    assert at(result, "E", 11) == pytest.approx(TENSION / 2, rel=0.1)
    assert at(result, "E", 20) == pytest.approx(3 * TENSION / 2, rel=0.1)
    assert at(result, "mass_u", 20) == pytest.approx(at(fine, "mass_u", 20), abs=0.05)


def test_a_remesh_compiles_nothing_and_leaves_nothing_behind(monkeypatch):
    flow, options = steered()
    modules, meshes, compile_forms = [], [], jit.get_cached_module
    monkeypatch.setattr(
        jit, "get_cached_module", lambda *a: modules.append(a[0]) or compile_forms(*a)
    )
    known = []

    def look(stepper):
        meshes.append(weakref.ref(stepper.flow.mesh))
        known.append(len(set(modules)))

    result = run(flow, 40, 0.3, callback=look, record=options["record"])
    gc.collect()
    assert result.stats.remeshes > 2 and known[0] == known[-1]
    assert {each() for each in meshes} == {None, flow.mesh}


@pytest.mark.parametrize("drawn", [False, True])
def test_a_callback_may_use_the_first_space_and_mesh(drawn):
    domain = line(4)
    u, gaps = function(domain), []
    V = u.function_space
    u.interpolate(lambda x: 0.001 * (x[0] - 41))
    if drawn:
        gs.starts.seeds(u, [20], 5, width=1, add=True)

    def look(stepper):
        (twin := fem.Function(V)).x.array[:] = u.x.array
        gaps.append(integral(twin * dx(domain)) - integral(u * dx))

    result = run(gs.GradientFlow(gs.Nonconserved(u), slopes(u), wells(u)), 30, callback=look)
    assert result.stats.remeshes > 0 and not any(gaps) and V.dofmap.index_map.size_global == 9
    assert result.history["mass_u"][0] == pytest.approx(0.9 + 10 * drawn, rel=0.01)


@slow
def test_the_users_mesh_is_unchanged_and_serves_another_run():
    domain = line(4, 40)
    x, push = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.1)
    near = ufl.Measure("dx", domain, subdomain_data=outline(domain, 1, lambda x: x[0] < 20.1))
    V, ends, snapshots = fem.functionspace(domain, ("Lagrange", 2)), [], []
    for _ in range(2):
        u = fem.Function(V)
        energy = wells(u) - push * u * near(1)
        flow = gs.GradientFlow(gs.Nonconserved(u), slopes(u), energy)
        keep = gs.At(1, lambda stepper: snapshots.append(stepper.flow.fields[0].copy()))
        result = run(flow, 20, start={u: ufl.tanh(10 - x[0])}, callback=keep)
        ends.append(result.history["energy"][-1])
        assert integral(slopes(u)) + integral(energy) == pytest.approx(ends[-1])
        assert integral(snapshots[-1] * dx) == pytest.approx(at(result, "mass_f", 1))
    assert ends[0] == ends[1] and integral(x[0] * near(1)) == pytest.approx(200)


@pytest.mark.ranks(1, 2)
@slow
def test_later_runs_go_on_from_the_last_mesh_and_coarsen_it():
    domain = line(4, 80)
    u, right = function(domain), outline(domain, 0, lambda x: x[0] > 79)
    wall, x = ufl.Measure("ds", domain, subdomain_data=right), ufl.SpatialCoordinate(domain)
    forth, back = (
        gs.GradientFlow(gs.Nonconserved(u), slopes(u), wells(u) - push * u * dx + 0 * u * wall(1))
        for push in (0.2, -0.2)
    )
    gs.starts.seeds(u, [0], 10, width=1, outside=-1)
    record, counts = {"end": u * wall(1), "moment": u * x[0] * dx(domain)}, []
    for flow in (forth, forth, forth, back, back, back):
        result = run(flow, 40, record=record)
        counts.append(cells(u))
    assert abs(gs.analysis.probe(u, 10)) < 0.3 and max(counts) < 2 * min(counts)
    assert result.history["end"][-1] == pytest.approx(gs.analysis.probe(u, 80))
    fixed = gs.solve(forth, 0.1, record=record, progress=False)
    assert fixed.history["moment"][0] == pytest.approx(result.history["moment"][-1])


@pytest.mark.ranks(1, 2)
@slow
def test_a_field_that_keeps_sharpening_stops_with_a_checkpoint(folder):
    def make():
        u = function(square(2, 2))
        start = {u: lambda x: 0.3 * (x[0] + 0.3 * x[1] - 1.1)}
        return gs.GradientFlow(gs.Nonconserved(u), 1e-12 * slopes(u), wells(u)), start

    flow, start = make()
    with pytest.warns(gs.ResolutionWarning, match="more than 2e\\+03 unknowns"):
        options = {"out": folder / "out", "progress": False}
        result = gs.solve(flow, 50, adapt=gs.Refine(max_unknowns=2000), start=start, **options)
    stop = result.history["t"][-1]
    assert result.status == "stopped" and 0 < stop < 50
    assert flow.fields[0].function_space.dofmap.index_map.size_global <= 2000
    flow, start = make()
    later = gs.solve(flow, stop + 0.01, adapt=gs.Refine(), start=start, resume=True, **options)
    assert later.status == "finished" and later.stats.steps < 5


def refused(kind):
    domain = square(3)
    u, options = function(domain), {"adapt": gs.Refine()}
    dynamics, energy = gs.Nonconserved(u), wells(u)
    match kind:
        case "noise":
            dynamics = gs.Nonconserved(u, noise=gs.Noise(1e-3))
        case "nodal start":
            u.interpolate(lambda x: np.tanh(10 - x[0]))
        case "changed seeds":
            gs.starts.seeds(u, (2, 2), 1, width=0.05)
            u.x.array[:] += 1
        case "nodal data":
            mask = function(domain, 1, "mask")
            mask.interpolate(lambda x: np.tanh(10 - x[0]))
            energy += mask * u * dx
        case "edge elements":
            energy += fem.Function(fem.functionspace(domain, ("N1curl", 1)))[0] * u * dx
        case "vector form":
            load = fem.form(u * ufl.TestFunction(u.function_space) * dx)
            options["callback"] = lambda _: fem.assemble_vector(load)
        case "too fine":
            gs.starts.seeds(u, (0, 0), 10, width=0.01)
            options["adapt"] = gs.Refine(max_unknowns=1000)
        case "start of a stranger":
            options["start"] = {function(domain): 0}
        case "start of another shape":
            options["start"] = {u: lambda x: x}
        case "start in the field":
            options["start"] = {u: u + 1}
        case "not Refine":
            options["adapt"] = True
    return gs.GradientFlow(dynamics, slopes(u), energy), options


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("kind", "cure"),
    [
        ("noise", "fixed mesh"),
        ("nodal start", "start={u"),
        ("changed seeds", "start={u"),
        ("nodal data", "'mask'.*UFL"),
        ("edge elements", "Lagrange"),
        ("vector form", "inside the callback"),
        ("too fine", "max_unknowns"),
        ("start of a stranger", "Functions themselves"),
        ("start of another shape", "one real number"),
        ("start in the field", "in position"),
        ("not Refine", "Refine\\(\\)"),
    ],
)
def test_what_cannot_be_adapted_is_refused_before_the_run(kind, cure, folder):
    flow, options = refused(kind)
    before, domain = flow.fields[0].x.array.copy(), flow.mesh
    with pytest.raises((TypeError, ValueError), match=cure):
        gs.solve(flow, 1, out=folder / "out", **options)
    assert not (folder / "out").exists() and flow.fields[0].function_space.mesh is domain
    np.testing.assert_array_equal(flow.fields[0].x.array, before)


def test_a_writer_in_a_callback_is_refused(folder):
    flow = disc(square(2))
    with (
        io.VTKFile(WORLD, folder / "u.pvd", "w") as file,
        pytest.raises(ValueError, match="save_at"),
    ):
        run(flow, 1, callback=lambda stepper: file.write_function(stepper.flow.fields[0]))


def test_a_callback_may_hold_what_read_mesh_returned():
    data = gs.read_mesh(ROOT / "meshes" / "tee.msh")
    u, areas = function(data.mesh, 1), []
    flow = gs.GradientFlow(gs.Nonconserved(u), slopes(u), None)
    run(flow, 0.1, callback=lambda _: areas.append(integral(1 * dx(data.mesh))))
    assert areas[-1] == pytest.approx(4000)


def test_start_needs_no_adapt():
    u = function(line(8))
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    flow = gs.GradientFlow(gs.Nonconserved(u), slopes(u), None)
    for value, mass in ((2, 200), (lambda x: x[0], 5000), (x**2, 1e6 / 3)):
        result = gs.solve(flow, 0, start={u: value}, progress=False)
        assert result.history["mass_u"][0] == pytest.approx(mass)
