"""The direct method inverts any symmetric system, also of matrices that it has not met before."""

import weakref
from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from gsav_fem.galerkin.problem import Problem
from gsav_fem.galerkin.space import Bilinear
from gsav_fem.linear import costs
from gsav_fem.linear.assembled.direct import Direct, Graphs
from gsav_fem.linear.assembled.inverse import Need
from gsav_fem.linear.assembled.ldl.factor import Factor
from gsav_fem.linear.assembled.system import System, Unknown, system
from gsav_fem.linear.base import Operator, Sigma

from problems import WORLD, box, model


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
def test_our_factor_solves_any_number_of_loads(cells, shape, degree, periodic):
    domain = box(cells, 2 * np.pi, shape)
    for name in ("allen_cahn", "mixed", "phase_field_crystal", "block_copolymer"):
        problem = Problem(model(name, domain, degree, periodic=periodic))
        graphs = Graphs(problem.matrices())
        for tau, count in [(1e-9, 1), (0.1, 7), (100, 2)]:
            matrix = step_matrix(problem, tau)
            factor = Factor(graphs.of(matrix), len(matrix.unknowns))
            assert factor.factor(matrix)
            assert misfit(factor.solve, matrix, count) < 1e-9, (name, tau)


def test_a_matrix_that_needs_pivots_from_afar_is_still_solved():
    """With a zero diagonal on a line, every panel of odd width is singular."""
    problem = Problem(model("allen_cahn", box([301], 301.0)))
    space, graphs = problem.fields[0].space, Graphs(problem.matrices())
    terms = [(1.0, space.stiffness.matrix), (-3.0, space.mass.matrix)]
    matrix = System([Unknown("d", 0, space)], {(0, 0): terms})
    matrix.scales = [1.0]
    assert not Factor(graphs.of(matrix), 1).factor(matrix)
    assert misfit(prepared(Direct(graphs, {}), matrix), matrix) < 1e-11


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
