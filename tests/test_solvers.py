"""The three solvers solve one Galerkin problem, and do the work that they claim."""

import cProfile
import pstats
import tracemalloc

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from gsav_fem.galerkin.problem import Problem
from gsav_fem.linear import make_solver
from gsav_fem.linear.base import Operator, Sigma
from petsc4py import PETSc
from ufl import ds, dx, grad

from problems import MODELS, box, field, gap, model, run, spinodal

pytestmark = pytest.mark.filterwarnings("ignore::gsav_fem.AccuracyWarning")

PLAIN = gs.ImplicitSAV(stabilizer=1)


def compare(make, solver, tolerance):
    flows = make(), make()
    histories = [
        run(flow, 0.1, 0.02, PLAIN, solver=name).history
        for flow, name in zip(flows, ("direct", solver), strict=True)
    ]
    assert max(map(gap, flows[0].fields, flows[1].fields)) < tolerance
    for name, values in histories[0].items():
        assert histories[1][name] == pytest.approx(values, rel=100 * tolerance, abs=1e-11), name


@pytest.mark.parametrize("name", MODELS)
def test_every_model_on_every_solver(name):
    domain = box([10, 7], 2 * np.pi, "quadrilateral")
    compare(lambda: model(name, domain, periodic="x"), "tensor", 1e-11)
    compare(lambda: model(name, domain, periodic="x"), "krylov", 1e-7)


@pytest.mark.parametrize(
    ("cells", "degree", "options"),
    [
        ([6, 5], 1, {"lumped": True}),
        ([4, 3], 3, {"periodic": "y"}),
        ([3, 2], 5, {"lumped": True, "periodic": True}),
        ([4, 3, 2], 1, {"lumped": True, "periodic": "xz"}),
        ([2, 3, 2], 2, {}),
    ],
)
@pytest.mark.parametrize("graded", [False, True])
def test_tensor_equals_direct_on_any_box(cells, degree, options, graded):
    domain = box(cells, 30.0, "quadrilateral" if len(cells) == 2 else "hexahedron")
    domain.geometry.x[:] *= 1 + graded * domain.geometry.x / 50
    compare(lambda: spinodal(domain, degree, seed=1, **options), "tensor", 1e-11)
    stats = run(spinodal(domain, degree, **options), 1).stats
    assert (stats.solver, stats.factorizations) == ("tensor", 0)


def test_tensor_says_why_it_cannot_serve_and_auto_falls_back():
    square, skewed, graded = (box([4, 4], 1.0, "quadrilateral") for _ in range(3))
    graded.geometry.x[:, 0] **= 10
    skewed.geometry.x[:, 0] += 1e-4 * skewed.geometry.x[:, 1]
    c, x = field(square, lambda x: 0.1 * x[0]), ufl.SpatialCoordinate(square)
    wall = fem.dirichletbc(0.0, np.array([0], np.int32), c.function_space)
    energy, well = grad(c) ** 2 * dx, c**4 * dx
    for reason, flow in [
        ("not a box", spinodal(box([4, 4]))),
        ("not a box", spinodal(skewed)),
        ("too small", spinodal(graded)),
        ("mobility varies", gs.GradientFlow(gs.Conserved(c, 1 + x[0]), energy, well)),
        ("quadratic varies", gs.GradientFlow(gs.Conserved(c), energy + c**2 * ds, well)),
        ("Dirichlet", gs.GradientFlow(gs.Nonconserved(c, bcs=[wall]), energy, well)),
    ]:
        with pytest.raises(ValueError, match=reason):
            run(flow, 0.1, 0.1, solver="tensor")
        assert run(flow, 0.1, 0.1).stats.solver == "direct"


@pytest.mark.parametrize("cells", [[16, 16], [128, 128], [8, 8, 8], [24, 24, 24]], ids=str)
@pytest.mark.slow
def test_krylov_iterations_stay_few(cells):
    domain = box(cells, 40.0)
    for dt in (0.01, 1, 100):
        result = run(spinodal(domain, seed=1), 3 * dt, dt, solver="krylov")
        mass = result.history["mass_c"]
        assert 0 < result.stats.iterations <= 30
        assert np.ptp(mass) < 1e-12 * mass[0]


@pytest.mark.slow
def test_sweeps_solve_roughly_and_lose_no_accuracy():
    PETSc.Log.begin()
    domain, iterations = box([10, 10, 10], 16.0), PETSc.Log.Event("KSPGMRESOrthog")
    converged, flow = spinodal(domain, seed=1), spinodal(domain, seed=1)
    run(converged, 100, gs.Adaptive(1e-4), solver="direct")
    before = iterations.getPerfInfo()["count"]
    stats = run(flow, 100, solver="krylov").stats
    assert 0 < iterations.getPerfInfo()["count"] - before < 2 * stats.solves
    assert (
        gap(flow.fields[0], converged.fields[0]) < gs.Adaptive().tol * flow.fields[0].x.array.std()
    )


@pytest.mark.ranks(1, 2)
def test_a_solve_that_does_not_converge_is_an_error():
    flow = spinodal(box([16, 16], 40.0), seed=1)
    before = flow.fields[0].copy()
    for solver, options in [("krylov", {}), ("direct", {"pc_type": "jacobi"})]:
        with pytest.raises(gs.StepError, match="did not converge.*ksp_max_it"):
            run(flow, 1, 0.1, solver=solver, petsc_options=options | {"ksp_max_it": 2})
        assert gap(flow.fields[0], before) == 0


@pytest.mark.ranks(1, 2)
def test_petsc_options_choose_the_factorisation():
    domain = box([8, 8], 40.0)
    expected = run(spinodal(domain), 1, 0.1).history["energy"]
    for package in ("mumps", "superlu_dist"):
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": package}
        energy = run(spinodal(domain), 1, 0.1, petsc_options=options).history["energy"]
        assert energy == pytest.approx(expected, rel=1e-12)


def petsc_counts():
    """PETSc's tally of numeric factorisations and of matrix assemblies."""
    PETSc.Log.begin()
    names = ("MatCholFctrNum", "MatAssemblyEnd")
    return np.array([PETSc.Log.Event(name).getPerfInfo()["count"] for name in names])


@pytest.mark.parametrize(
    ("scheme", "factorizations", "solves"),
    [
        (gs.ImplicitSAV("bdf1", stabilizer=1), 1, 2),
        (gs.ImplicitSAV("bdf2", stabilizer=1), 2, 2),
        (gs.ExplicitSAV("cn", stabilizer=1), 2, 1),
        (gs.ClassicSAV("bdf2", stabilizer=1), 2, 2),
        (gs.LagrangeMultiplier("bdf2", stabilizer=1), 2, 2),
    ],
)
@pytest.mark.parametrize("options", [None, {"pc_type": "cholesky"}], ids=["serial", "mumps"])
def test_the_loop_factors_and_assembles_nothing(scheme, factorizations, solves, options):
    stepper = gs.Stepper(spinodal(box([8, 8], 40.0)), 0.1, scheme, petsc_options=options)
    counts = [petsc_counts()]
    for steps in (2, 28):
        for _ in range(steps):
            stepper.step()
        counts.append(petsc_counts())
    assert (counts[1] - counts[0])[0] == stepper.stats.factorizations == factorizations
    assert (counts[2] == counts[1]).all()
    assert stepper.stats.solves == 30 * solves


@pytest.mark.parametrize("name", ["nonlocal_forced", "thin_film", "mixed"])
def test_the_loop_compiles_nothing(name):
    def compiles(work):
        with cProfile.Profile() as profile:
            work()
        return any("ffcx" in file for file, _, _ in pstats.Stats(profile).stats)

    flow = model(name, box([16], 2 * np.pi))
    assert compiles(lambda: gs.Stepper(flow, 0.1))
    stepper = gs.Stepper(flow, gs.Adaptive())
    assert not compiles(lambda: [stepper.step() for _ in range(30)])


def test_uncoupled_fields_are_solved_apart_and_equal_blocks_share():
    fields = [field(box([8]), lambda x: 0.1 * x[0])]
    fields += [field(fields[0].function_space.mesh) for _ in range(3)]
    energy, well = sum(grad(f) ** 2 * dx for f in fields), sum(fields) ** 4 * dx
    scheme = gs.ImplicitSAV("bdf1", stabilizer=0)
    for mobilities, blocks in [((1, 1, 1), 2), ((1, 2, 1), 3)]:
        dynamics = [gs.Conserved(fields[0]), *map(gs.Nonconserved, fields[1:], mobilities)]
        flow = gs.GradientFlow(dynamics, energy, well)
        assert run(flow, 0.1, 0.01, scheme).stats.factorizations == blocks


@pytest.mark.parametrize(
    "solver", [pytest.param("direct", marks=pytest.mark.slow), "krylov", "tensor"]
)
@pytest.mark.slow
def test_a_step_holds_few_fields_and_reduces_seldom(solver):
    flow = spinodal(box([310, 310], 310.0, "quadrilateral"), lumped=True)
    stepper = gs.Stepper(flow, 0.1, solver=solver)
    for _ in range(3):
        stepper.step()
    before = stepper.stats.reductions
    tracemalloc.start()
    for _ in range(4):
        stepper.step()
    assert (stepper.stats.reductions - before) / 4 <= (14 if solver == "krylov" else 12)
    held = tracemalloc.get_traced_memory()[0]  # by now, all the levels are new
    for _ in range(4):
        stepper.step()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak - held < 30 * flow.fields[0].x.array.nbytes and kept - held < 50e3


@pytest.mark.parametrize("name", ["cahn_hilliard", "forced_volume"])
def test_under_step_control_krylov_errs_far_less_than_the_step(name):
    domain = box([12, 10], 2 * np.pi)
    start, direct, krylov = (model(name, domain) for _ in range(3))
    exact = run(direct, 1, solver="direct")
    result = run(krylov, 1, solver="krylov")
    for first, expected, found in zip(start.fields, direct.fields, krylov.fields, strict=True):
        assert gap(found, expected) < gs.Adaptive().tol * gap(first, expected)
    assert result.stats.steps <= 1.15 * exact.stats.steps
    assert result.history["mass_u"][-1] == pytest.approx(exact.history["mass_u"][-1], rel=1e-12)


@pytest.mark.slow
@pytest.mark.ranks(3)
def test_and_so_it_does_on_three_ranks():
    for name in ("mixed", "block_copolymer"):
        test_under_step_control_krylov_errs_far_less_than_the_step(name)


def test_krylov_spends_only_what_the_step_needs():
    """By PETSc's tally: multigrid only at a long step, one set-up of it, and tol saves sweeps."""
    PETSc.Log.begin()

    def counts():
        names = ("PCSetUp_GAMG+", "MatSolve")
        return np.array([PETSc.Log.Event(name).getPerfInfo()["count"] for name in names])

    problem = Problem(spinodal(box([24, 24], 40.0)))
    g, spent = np.cos(np.arange(2.0 * problem.size) ** 2).reshape(2, -1), {}
    for tau, tol in [(0.1, None), (0.1, 3e-3), (1e3, None)]:
        solver = make_solver(problem, "krylov", None, columns=2, walls=False, cache=0, tol=tol)
        before = counts()
        solver.prepare(Operator(tau, 1.0, Sigma(((0.0, 0.0, 0.0),))))
        solver.solve(g, None, np.empty((2, solver.width)))
        spent[tau, tol] = counts() - before
    assert [multigrid for multigrid, _ in spent.values()] == [0, 0, 1]
    assert 0 < 2 * spent[0.1, 3e-3][1] < spent[0.1, None][1]


@pytest.mark.parametrize("tau", [1e-6, 0.1, 1e3])
def test_the_first_solution_is_within_tol_however_large_the_mean_force(tau):
    """A uniform chemical potential fills the load, and moves nothing."""
    problem, tol, steps = Problem(spinodal(box([24, 24], 40.0))), 1e-3, []
    space = problem.fields[0].space
    g = space.weights * (100 + np.cos(np.arange(2.0 * problem.size) ** 2).reshape(2, -1))
    for name in ("direct", "krylov"):
        solver = make_solver(problem, name, None, columns=2, walls=False, cache=0, tol=tol)
        solver.prepare(Operator(tau, 1.0, Sigma(((1.0, 0.0, 0.0),))))
        solver.solve(g, None, out := np.empty((2, solver.width)))
        steps.append(out[0, : solver.size])
    assert np.linalg.norm(steps[1] - steps[0]) < tol * np.linalg.norm(steps[0])
