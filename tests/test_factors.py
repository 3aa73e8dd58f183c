"""The direct method inverts any symmetric system, also of matrices that it has not met before."""

import weakref
from functools import partial
from types import SimpleNamespace

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh
from gsav_fem.galerkin.problem import Problem
from gsav_fem.galerkin.space import Bilinear
from gsav_fem.linear import costs
from gsav_fem.linear.assembled import direct
from gsav_fem.linear.assembled.direct import Direct, Graphs
from gsav_fem.linear.assembled.gathered import Gathered
from gsav_fem.linear.assembled.inverse import Need
from gsav_fem.linear.assembled.ldl.factor import Factor
from gsav_fem.linear.assembled.system import System, Unknown, system
from gsav_fem.linear.base import Operator, Sigma
from petsc4py import PETSc

from launch import ROOT, mpirun
from problems import WORLD, box, field, gap, model, run, spinodal


def step_matrix(problem, tau=0.1):
    count = len(problem.fields)
    return system(problem, range(count), Operator(tau, 1.0, Sigma(((1.0, 0.0, 0.0),) * count)))


def prepared(method, matrix):
    method.setup(matrix)
    return partial(method.solve, need=Need.FULL)


def misfit(solve, matrix, count=2):
    """The residuals of `count` solves, by PETSc's own product, over their loads."""
    rhs = np.random.default_rng(WORLD.rank).normal(size=(count, matrix.parts[-1].stop))
    out = np.full_like(rhs, np.nan)
    solve(rhs.copy(), out)
    mat = matrix.nest()
    x, b = mat.createVecs()
    worst = 0.0
    for load, solution in zip(rhs, out, strict=True):
        x.array[:] = solution
        mat.mult(x, b)
        worst += WORLD.allreduce(np.sum((b.array - load) ** 2)) / WORLD.allreduce(load @ load)
    return np.sqrt(worst)


@pytest.mark.ranks(1, 3)
def test_a_new_matrix_joins_the_system_and_is_not_kept():
    domain = mesh.create_unit_square(WORLD, 9, 8, ghost_mode=mesh.GhostMode.shared_facet)
    domain.geometry.x[:] *= 2 * np.pi
    problem = Problem(model("mixed", domain))
    space = problem.fields[0].space
    u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    graphs = Graphs(problem.matrices())
    method, seen = Direct(graphs, {}), [graphs.of(step_matrix(problem))]
    size = fem.Constant(domain, 1.0)
    indefinite = size * ufl.cos(ufl.SpatialCoordinate(domain)[0]) * u * v * ufl.dx
    wide = size / 100 * ufl.jump(ufl.grad(u))[0] * ufl.jump(ufl.grad(v))[0] * ufl.dS
    for form in [indefinite, indefinite, wide, wide, indefinite]:
        size.value += 2
        matrix, new = step_matrix(problem), Bilinear(form, space, space).matrix
        for pair in [(0, 0), (0, 1), (1, 0)]:
            matrix.terms[pair] = [*matrix.terms[pair], (1.0, new)]
        assert misfit(prepared(method, matrix), matrix) < 1e-11
        seen.append(graphs.of(matrix))
        gone = weakref.ref(new)
        del matrix, new
        assert gone() is None
    assert len(set(seen)) == 2  # only the wider pattern is ordered anew


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("cells", "shape", "degree", "periodic"),
    [
        ([2], None, 1, False),  # on three ranks, one has no cell
        ([40], None, 1, True),
        ([31, 17], None, 1, False),
        ([10, 7], "quadrilateral", 1, "x"),
        pytest.param([5, 4, 6], None, 2, "z", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_each_factor_solves_any_number_of_loads(cells, shape, degree, periodic):
    domain = box(cells, 2 * np.pi, shape)
    for name in ("allen_cahn", "mixed", "phase_field_crystal", "block_copolymer"):
        problem = Problem(model(name, domain, degree, periodic=periodic))
        graphs = Graphs(problem.matrices())
        for tau, count in [(1e-9, 1), (0.1, 7), (100, 2)]:
            matrix = step_matrix(problem, tau)
            block = len(matrix.unknowns)
            for factor in Factor(graphs.of(matrix), block), Gathered(matrix.space, block):
                assert factor.factor(matrix)
                assert misfit(factor.solve, matrix, count) < 1e-9, (name, tau)
    assert misfit(direct.Distributed(matrix, {}).solve, matrix, 3) < 1e-9


def test_a_matrix_that_needs_pivots_from_afar_is_still_solved():
    """With a zero diagonal on a line, every panel of odd width is singular."""
    problem = Problem(model("allen_cahn", box([301], 301.0)))
    space, graphs = problem.fields[0].space, Graphs(problem.matrices())
    terms = [(1.0, space.stiffness.matrix), (-3.0, space.mass.matrix)]
    matrix = System([Unknown("d", 0, space)], {(0, 0): terms})
    matrix.scales = [1.0]
    assert not Factor(graphs.of(matrix), 1).factor(matrix)
    for choice in ("direct", "petsc", "panels"):
        method = Direct(graphs, {}, choice)
        assert misfit(prepared(method, matrix), matrix) < 1e-11
        assert method.factor == "petsc"


def tallies():
    PETSc.Log.begin()
    names = ("MatCholFctrNum", "GsavPanelFactor")
    return np.array([PETSc.Log.Event(name).getPerfInfo()["count"] for name in names])


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("solver", "fixed", "controlled"),
    [
        ("auto", "petsc", "panels"),
        ("direct", "petsc", "panels"),
        ("petsc", "petsc", "petsc"),
        ("panels", "panels", "panels"),
    ],
)
def test_the_stats_name_the_factor_that_the_log_saw(solver, fixed, controlled):
    domain = box([40, 40], 40.0)
    for factor, steps in [(fixed, (0.1, gs.ImplicitSAV("bdf1", stabilizer=1))), (controlled, ())]:
        flows, before = (spinodal(domain), spinodal(domain)), tallies()
        stats = run(flows[0], 0.5, *steps, solver=solver).stats
        assert (stats.solver, stats.factor) == ("direct", factor)
        count = 1 if steps else stats.factorizations
        assert (tallies() - before).tolist() == ([count, 0] if factor == "petsc" else [0, count])
        run(flows[1], 0.5, *steps, petsc_options={"pc_type": "lu"})
        assert gap(flows[0].fields[0], flows[1].fields[0]) < 1e-11
    assert run(spinodal(domain), 0.1, 0.1, solver="krylov").stats.factor is None


def test_the_jacobian_keeps_to_petsc_if_the_user_does():
    c = field(box([200], 10.0), lambda x: 0.5 + 0.45 * np.cos(x[0]))
    energy = ufl.grad(c) ** 2 / 20 * ufl.dx, (c * (1 - c)) ** 2 * ufl.dx
    flow, before = gs.GradientFlow(gs.Conserved(c, 1e-6 + c**8), *energy), tallies()
    stepper = gs.Stepper(flow, gs.Adaptive(), solver="petsc")
    while not stepper._driver.bdf.preconditioners.jacobians:
        stepper.step()
    petsc, panels = tallies() - before
    assert petsc >= stepper.stats.factorizations and not panels


@pytest.mark.ranks(2)
def test_the_real_interface_is_measured_before_its_memory_is_taken(monkeypatch):
    """Cells that are dealt out like cards put nearly every node between the ranks."""

    def dealt(comm, parts, types, cells):
        return graph.adjacencylist(
            np.arange(len(cells[0]) // 3, dtype=np.int32) // 2 % parts
        )._cpp_object

    corners = [(0, 0), (40, 40)]
    scattered = mesh.create_rectangle(WORLD, corners, (40, 40), partitioner=dealt)
    assert run(spinodal(box([40, 40], 40.0)), 0.1).stats.factor == "panels"
    assert run(spinodal(scattered), 0.1, solver="direct").stats.factor == "petsc"
    monkeypatch.setattr(costs, "MOST_BYTES", 1e6)
    with pytest.raises(ValueError, match="lie between the ranks"):
        run(spinodal(scattered), 0.1, solver="panels")


UNLIKE_NODES = """
from mpi4py import MPI
from gsav_fem.galerkin.potentials import compiler
from problems import box, run, spinodal

if MPI.COMM_WORLD.rank == 1:
    compiler.X86 = compiler.X86[-1:]
for n in (8, 9, 10):
    ends = [run(spinodal(box([n, n], 8.0)), 1, 0.5, solver=name) for name in ("petsc", "panels")]
    assert ends[1].stats.factor == "panels"
    assert abs(ends[0].history["energy"][-1] / ends[1].history["energy"][-1] - 1) < 1e-12
"""


@pytest.mark.slow
def test_ranks_on_unlike_processors_share_a_factor():
    mpirun(2, "-c", UNLIKE_NODES, cwd=ROOT / "tests")


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("package", ["superlu_dist", None])
def test_a_petsc_without_mumps_gives_the_same_answer(package, monkeypatch):
    if package and not PETSc.Sys.hasExternalPackage(package):
        pytest.skip(f"This PETSc has no {package}.")

    def energy():
        a, b = (field(domain, lambda x: x[0] ** 2, degree) for degree in (1, 2))
        quadratic = (ufl.grad(a) ** 2 + ufl.grad(b) ** 2 + (a - b) ** 2) * ufl.dx
        flow = gs.GradientFlow([gs.Conserved(a), gs.Nonconserved(b)], quadratic, a**4 * ufl.dx)
        return run(flow, 0.02, 0.01).history["energy"]

    domain = box([4, 4])
    expected = energy()
    offer = SimpleNamespace(hasExternalPackage=lambda name: name == package)
    monkeypatch.setattr(direct, "PETSc", SimpleNamespace(Mat=PETSc.Mat, Sys=offer))
    assert energy() == pytest.approx(expected, rel=1e-11)


def test_auto_knows_the_number_of_ranks():
    def choice(nodes, dim, ranks, controlled=True):
        size = costs.Size(nodes, dim, 1, ranks)
        if costs.prefers_krylov(size, controlled=controlled, intricate=False):
            return "krylov"
        return "own" if costs.suits_own_factor(size) else "mumps"

    assert [choice(257**2, 2, ranks) for ranks in (1, 2, 4, 16)] == ["own"] * 3 + ["krylov"]
    assert [choice(nodes, 2, 1) for nodes in (100, 300_000, 4_000_000)] == ["own", "own", "krylov"]
    assert [choice(23**3, 3, 1, controlled) for controlled in (True, False)] == ["krylov", "own"]
    assert not costs.suits_own_factor(costs.Size(257**2, 2, 1, 64))
    assert choice(10**7, 1, 1000) == "own"
