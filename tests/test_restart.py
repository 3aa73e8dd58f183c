"""A resumed run is the unbroken one."""

import time
from functools import partial

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import pytest
from dolfinx import fem, mesh
from gsav_fem.parallel import on_root
from ufl import SpatialCoordinate, cos, dx, grad, inner

from problems import WORLD, box, field, gap, model, pfhub_start, run
from runs import DT, after, assert_same, frames, read_csv, small, table

# Some of these steps are long on purpose, to wake the stabiliser.
pytestmark = pytest.mark.filterwarnings("ignore::gsav_fem.AccuracyWarning")

SCHEMES = [
    None,
    *map(gs.ImplicitSAV, ["bdf1", "bdf2", "bdf3", "cn"]),
    gs.ExplicitSAV("bdf2", G=gs.Sqrt(1), relax=False),
    gs.ClassicSAV("cn"),
    gs.LagrangeMultiplier("bdf1"),
]


def check_break(make, folder, steps, *args, callback=(), **options):
    """Break a run after that many steps, and compare the next hundred."""
    whole, second = make(), make()
    go = partial(run, t_end=1e9, **dict(zip(["dt", "scheme"], args, strict=False)), **options)
    expected = go(whole, callback=[*callback, after(steps + 100)])
    go(make(), out=folder, overwrite=True, callback=[*callback, after(steps)])
    for function in second.fields:
        function.x.array[:] = np.nan  # the checkpoint alone must do
    resumed = go(second, out=folder, resume=True, callback=[*callback, after(100)])
    assert_same(resumed.history, expected.history)
    assert np.array_equal(read_csv(folder)[1], table(resumed.history))
    assert max(map(gap, second.fields, whole.fields)) < 1e-9


@pytest.mark.parametrize("dt", [DT, gs.Adaptive(1e-3)], ids=["fixed", "adaptive"])
@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda s: s and f"{type(s).__name__}-{s.formula}")
def test_every_scheme_resumes(folder, scheme, dt):
    check_break(small, folder, 23, dt, scheme)


@pytest.mark.parametrize("dt", [5, gs.Adaptive()], ids=["fixed", "adaptive"])
@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.slow
def test_a_break_before_the_formula_has_all_its_levels(folder, steps, dt):
    check_break(small, folder, steps, dt)


@pytest.mark.parametrize("name", ["mixed", "nonlocal_forced", "phase_field_crystal"])
def test_other_models_resume(folder, name):
    check_break(lambda: model(name, box((6, 6), 2 * np.pi)), folder, 11, 0.01)


def test_the_tensor_solver_resumes(folder):
    def make():
        domain = box((12, 12), 2 * np.pi, "quadrilateral")
        return model("cahn_hilliard", domain, periodic=True, lumped=True)

    check_break(make, folder, 11, gs.Adaptive(1e-3), solver="tensor")


def driven(comm=WORLD):
    """With a wall value, a source that follows the time, and a Constant in the potential."""
    domain = box((20,), 10, comm=comm)
    c = field(domain, pfhub_start)
    clock, depth = fem.Constant(domain, 0.0), fem.Constant(domain, 1.0)
    left = fem.locate_dofs_geometrical(c.function_space, lambda x: x[0] == 0)
    wall = fem.dirichletbc(0.2, left, c.function_space)
    source = 0.1 * cos(clock + SpatialCoordinate(domain)[0])
    flow = gs.GradientFlow(
        gs.Nonconserved(c, source=source, bcs=[wall]),
        inner(grad(c), grad(c)) * dx,
        depth * (c**2 - 1) ** 2 * dx,
        time=clock,
    )
    flow.depth = depth
    return flow


def test_sources_and_walls_resume(folder):
    check_break(driven, folder, 30, gs.Adaptive(), t_start=3)


@pytest.mark.parametrize("steps", [10, 13])
def test_what_a_callback_changed_is_resumed(folder, steps):
    def meddle(stepper):
        stepper.flow.depth.value = 1 + 0.1 * stepper.t
        if round(stepper.t / 0.05) % 10 == 0:
            stepper.flow.fields[0].x.array[:] *= 0.9

    check_break(driven, folder, steps, 0.05, callback=[meddle])


def meet():
    """A barrier at which idle ranks leave the cores to the busy ones."""
    request = WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.01)


@pytest.mark.slow
@pytest.mark.ranks(3)
def test_a_run_moves_between_one_two_and_three_ranks(folder):
    cases = [
        (small, DT, None),
        (small, gs.Adaptive(1e-3), None),
        (partial(small, periodic=True, seed=1), DT, gs.ImplicitSAV("cn")),
        (partial(small, cells=(5, 5), degree=3, periodic=True), gs.Adaptive(1e-3), None),
        (partial(small, cells=(2,)), DT, None),  # a rank has no cells
    ]
    for i, (make, *args) in enumerate(cases):
        options = {"out": folder / str(i), "resume": True, "solver": "direct"}
        legs = [(1, 10), (3, 5), (2, 5), (1, 100)] if i else [(1, 10), (3, 10), (2, 100)]
        for size, steps in legs:
            comm = WORLD.Split(0 if WORLD.rank < size else MPI.UNDEFINED)
            if comm:
                resumed = run(make(comm), 1e9, *args, callback=after(steps), **options)
            meet()
        if WORLD.rank == 0:
            expected = run(make(MPI.COMM_SELF), 1e9, *args, callback=after(120), solver="direct")
            assert_same(resumed.history, expected.history)
            assert np.array_equal(read_csv(options["out"])[1], table(resumed.history))
            assert len(frames(options["out"])) == 1 + len(legs)
        meet()

    # What one rank finds wrong, all raise.
    on_root(WORLD, lambda: [path.unlink() for path in folder.glob("0/checkpoints/*/rank_1.npz")])
    with pytest.raises(ValueError, match="damaged"):
        run(small(), 1e9, DT, out=folder / "0", resume=True)


def test_the_two_lips_of_a_slit_keep_their_own_values(folder):
    def make():
        x = np.concatenate([np.linspace(0, 10, 6), np.linspace(10, 20, 6)])[:, None]
        cells = np.array([[i, i + 1] for i in range(11) if i != 5])
        element = box((1,)).ufl_domain().ufl_coordinate_element()
        c = field(mesh.create_mesh(WORLD, cells, element, x))
        c.x.array[:] = np.linspace(-0.5, 0.7, 12)
        return gs.models.allen_cahn(c, epsilon=1)

    check_break(make, folder, 5, 0.01)


def test_one_script_starts_continues_and_finds_the_run_done(folder):
    options = {"out": folder / "new" / "run", "resume": True, "save_at": [1, 5.15, 5.2, 7]}
    # The ends fall within a step, two of them within the same one.
    for t_end, steps in [(0, 0), (5.1, 21), (5.1, 0), (5.17, 0), (10, 19), (10, 0)]:
        flow, whole = small(), small()
        result = run(flow, t_end, DT, **options)
        assert result.stats.steps == steps and result.status == "finished"
        assert_same(result.history, run(whole, t_end, DT).history)
        assert gap(*flow.fields, *whole.fields) < 1e-12
        assert np.array_equal(read_csv(options["out"])[1], table(result.history))
    assert frames(options["out"]) == [0, 1, 5.1, 5.15, 5.17, 5.2, 7, 10]
    with pytest.raises(ValueError, match="already past t_end"):
        run(small(), 9, DT, **options)


def test_a_finished_adaptive_run_goes_on_as_if_it_had_saved_there(folder):
    run(small(), 7, out=folder)
    resumed = run(small(), 50, out=folder, resume=True)
    assert_same(resumed.history, run(small(), 50, save_at=[7]).history)


@pytest.mark.parametrize("settings", [(0.1,), (gs.Adaptive(),), (DT, gs.ClassicSAV())], ids=str)
def test_another_step_or_scheme_starts_from_the_last_fields(folder, settings):
    flow = small()
    first = run(flow, 5.1, DT, out=folder).history
    second = run(flow, 8, *settings, t_start=5.1, save_at=[5.2]).history
    resumed = run(small(), 8, *settings, out=folder, resume=True, save_at=[5.2]).history
    assert_same(resumed, {name: np.concatenate([first[name], second[name][1:]]) for name in first})
    assert frames(folder) == [0, 5.1, 5.2, 8]


def test_another_solver_may_take_over(folder):
    def make():
        return model("nonlocal_l2", box((8, 8), 2 * np.pi, "quadrilateral"))

    for t_end, solver in [(0.1, "direct"), (0.2, "krylov"), (0.3, "tensor")]:
        resumed = run(make(), t_end, 0.01, out=folder, resume=True, solver=solver)
    assert resumed.history["energy"] == pytest.approx(run(make(), 0.3, 0.01).history["energy"])


def test_a_failure_keeps_the_last_good_step(folder):
    def fail(stepper):
        if stepper.stats.steps == 7:
            stepper.flow.fields[0].x.array[:3] = 5
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        run(small(), 5, DT, out=folder, callback=fail)
    resumed = run(small(), 5, DT, out=folder, resume=True)
    assert resumed.stats.steps == 13
    assert_same(resumed.history, run(small(), 5, DT).history)


def test_a_step_that_fails_leaves_a_checkpoint(folder):
    def make():
        c = field(box((4,)), lambda x: 1 + 0 * x[0])  # blows up at t = 1/2
        return gs.GradientFlow(gs.Nonconserved(c), inner(grad(c), grad(c)) * dx, -(c**4) / 4 * dx)

    with pytest.raises(gs.StepError):
        run(make(), 1, gs.Adaptive(dt_min=1e-3), out=folder)
    rows = read_csv(folder)[1]
    resumed = run(make(), 1, gs.Adaptive(), out=folder, resume=True, callback=after(1))
    assert len(rows) > 10 and np.array_equal(table(resumed.history)[:-1], rows)
