"""The set-up grows in proportion to the fields, and a long sum means what a short one does."""

import cProfile
import pstats
from itertools import combinations

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from gsav_fem.galerkin.problem import Problem
from ufl import dx, grad, inner

from problems import WORLD, box, field, gap, integral, run

pytestmark = pytest.mark.filterwarnings("ignore::gsav_fem.ResolutionWarning")


def noisy(count, domain):
    etas = [field(domain, name=f"eta{i}") for i in range(count)]
    for seed, eta in enumerate(etas):
        gs.randomize(eta, 0.1, 0.05, seed)
    return etas


def gradients(etas):
    return sum(inner(grad(eta), grad(eta)) for eta in etas) / 2 * dx


@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
def test_the_calls_of_the_set_up_grow_as_the_fields_do(shape):
    def calls(count):
        etas = noisy(count, box([4, 4], 4.0, shape))
        wells = sum(eta**4 for eta in etas) * dx
        with cProfile.Profile() as profile:
            dynamics = [gs.Nonconserved(eta) for eta in etas]
            gs.Stepper(gs.GradientFlow(dynamics, gradients(etas), wells, lumped=True), 0.1).step()
        return pstats.Stats(profile).total_calls

    calls(2)  # compiles the forms
    assert calls(48) < 4.5 * calls(12)


@pytest.mark.parametrize("count", [24, pytest.param(50, marks=pytest.mark.slow)])
def test_a_sum_over_all_pairs_is_the_square_of_a_sum(count, folder):
    domain, found = box([4, 4], 4.0, "quadrilateral"), []
    for pairwise in (True, False):
        etas = noisy(count, domain)
        squares, fourths = sum(eta**2 for eta in etas), sum(eta**4 for eta in etas)
        pairs = sum(a**2 * b**2 for a, b in combinations(etas, 2))
        wells = (
            fourths / 4 - squares / 2 + 1.5 * (pairs if pairwise else (squares**2 - fourths) / 2)
        )
        dynamics = [gs.Nonconserved(eta) for eta in etas]
        flow = gs.GradientFlow(dynamics, gradients(etas), wells * dx, lumped=True)
        scheme = gs.ImplicitSAV(stabilizer=1)
        run(flow, 0.02, 0.01, scheme, out=folder / str(pairwise))
        found.append(etas)
    assert max(map(gap, *found)) < 1e-13


def test_a_source_and_a_mobility_may_be_long_sums():
    c = field(box([8]), lambda x: 1 + 0 * x[0])
    terms = [c / (k * (k + 1)) for k in range(1, 400)]  # which add up to (1 − 1/400) c
    flow = gs.GradientFlow(gs.Conserved(c, sum(terms), source=-sum(terms)), gradients([c]), None)
    run(flow, 1, gs.Adaptive(1e-4))
    assert c.x.array == pytest.approx(np.exp(1 / 400 - 1), rel=1e-4)


@pytest.mark.ranks(1, 2)
def test_blocks_are_shared_only_if_they_are_equal():
    domain = box([4, 4])
    etas, x = noisy(8, domain), ufl.SpatialCoordinate(domain)
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    left = mesh.compute_midpoints(domain, 2, cells)[:, 0] < 0.5
    halves = [dx(1, subdomain_data=mesh.meshtags(domain, 2, cells[s], 1)) for s in (left, ~left)]
    factors = [1, 1, fem.Constant(domain, 2.0), fem.Constant(domain, 3.0), 1 + x[0], 1 + x[1]]
    terms = [k * eta**2 * dx for k, eta in zip(factors, etas, strict=False)]
    terms += [eta**2 * half for eta, half in zip(etas[6:], halves, strict=True)]
    terms += [2 * ((etas[2] - etas[4]) ** 2 + etas[5] ** 2) / 3 * dx]
    problem = Problem(gs.GradientFlow([gs.Nonconserved(eta) for eta in etas], terms, None))
    assert problem.quadratic[0, 0] is problem.quadratic[1, 1]
    values, parts = problem.read(), [each.part for each in problem.fields]
    energy = sum(
        values[parts[i]] @ block.action(values[parts[j]]) / 2
        for (i, j), block in problem.quadratic.items()
    )
    expected = sum(integral(domain, term) for term in terms)
    assert WORLD.allreduce(energy) == pytest.approx(expected, rel=1e-13)
