"""Equilibria of energies that are more than quadratic, and unknowns of the whole mesh."""

from mpi4py import MPI

import basix.ufl
import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import optimize
from ufl import Identity, ds, dx, grad, inner, sym, tr

from problems import box, field, gap, integral, run

slow = pytest.mark.slow


def at(position, axis=0):
    return lambda x: np.isclose(x[axis], position)


def vector(domain, degree=1):
    space = fem.functionspace(domain, ("Lagrange", degree, (domain.geometry.dim,)))
    return fem.Function(space, name="u")


def whole(domain, shape=(), name="mean"):
    element = basix.ufl.real_element(domain.basix_cell(), shape)
    return fem.Function(fem.functionspace(domain, element), name=name)


def at_rest(energy, *equilibria, **options):
    """A flow whose only field with dynamics does nothing."""
    c = field(equilibria[0].field.function_space.mesh)
    return gs.GradientFlow([gs.Nonconserved(c), *equilibria], c**2 * dx, energy, **options)


def rubber(F):
    J = ufl.det(F)
    return (inner(F, F) - len(F[0, :])) / 2 - ufl.ln(J) + 2 * ufl.ln(J) ** 2


def narrowing(stretch):
    """Of that rubber in plane strain, pulled along x."""
    return optimize.brentq(lambda b: b * b - 1 + 4 * np.log(stretch * b), 0.01, 9, xtol=1e-14)


@slow
@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("sign", "wall"), [(1, 4), (-1, 12)])
def test_the_double_layer_is_gouy_and_chapmans(sign, wall):
    domain = box((100,))
    domain.geometry.x[:] = 20 * domain.geometry.x**3
    psi = field(domain, degree=4, name="psi")
    energy = sign * (inner(grad(psi), grad(psi)) / 2 + ufl.cosh(psi)) * dx
    run(at_rest(energy, gs.Equilibrium(psi, bcs=[gs.Dirichlet(wall, at(0))])), 1, 1.0)
    assert integral(domain, ufl.sinh(psi) * dx) == pytest.approx(2 * np.sinh(wall / 2), 1e-4)
    assert gs.analysis.probe(psi, (1,)) == pytest.approx(
        4 * np.arctanh(np.tanh(wall / 4) / np.e), 1e-5
    )


@slow
@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("pull", [2, -0.3])
def test_a_block_on_rollers_is_stretched_far(pull, dt=1.0):
    u, t = vector(domain := box((4, 4))), fem.Constant(domain, 0.0)
    rollers = [gs.Dirichlet(0, at(0), 0), gs.Dirichlet(pull * t, at(1), component=0)]
    energy = rubber(Identity(2) + grad(u)) * dx(degree=2)
    run(at_rest(energy, gs.Equilibrium(u, bcs=rollers), time=t), 1, dt)
    exact = [pull, (narrowing(1 + pull) - 1) / 2]
    assert np.ravel(gs.analysis.probe(u, (1, 1))) == pytest.approx(exact, 1e-9)


@slow
def test_adaptive_steps_stretch_it_as_far():
    test_a_block_on_rollers_is_stretched_far(2, gs.Adaptive())


def gel(domain, **options):
    c, u = field(domain, lambda x: 0.2 + 0.2 * np.cos(np.pi * x[0]) * np.cos(x[1])), vector(domain)
    energy = rubber((Identity(2) + grad(u)) / (1 + c)) * dx(degree=2)
    return gs.GradientFlow([gs.Conserved(c), gs.Equilibrium(u)], c**2 / 2 * dx, energy, **options)


@slow
@pytest.mark.parametrize("solver", ["tensor", "direct", "krylov"])
def test_a_free_gel_swells_evenly_and_does_not_turn(solver):
    flow = gel(domain := box((6, 6), 1, "quadrilateral"))
    energy = run(flow, 20, solver=solver).history["energy"]
    assert len(energy) < 300  # an error of u would hold the step down at rest
    assert (np.diff(energy) < 1e-14).all() and energy[-1] == pytest.approx(0.02, 1e-8)
    swollen = vector(domain)
    swollen.interpolate(lambda x: 0.2 * (x[:2] - 0.5))
    assert gap(flow.equilibrium_fields[0], swollen) < 1e-7


@slow
@pytest.mark.ranks(2)
@pytest.mark.parametrize("solver", ["tensor", "direct"])
def test_a_free_gel_swells_alike_on_any_ranks(solver):
    found = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        flow = gel(domain := box((6, 6), 1, "quadrilateral", comm))
        energy = run(flow, 0.01, 0.01, solver=solver).history["energy"]
        u, x = flow.equilibrium_fields[0], ufl.SpatialCoordinate(domain)
        found.append([*energy, *(integral(domain, u[i] * x[1] * dx) for i in range(2))])
    assert found[0] == pytest.approx(found[1], rel=1e-6, abs=1e-9)


@slow
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("adapt", [None, gs.Refine(finest=0.2)])
def test_a_resumed_run_stays_on_its_branch(folder, adapt):
    """u³ − u = f has two stable roots at f = 0, and the load has chosen one."""

    def snapped(t_end, **options):
        u, t = field(domain := box((4,)), name="u"), fem.Constant(domain, 0.0)
        u.x.array[:] = -1
        energy = (u.dx(0) ** 2 + u**4 / 4 - u**2 / 2 - ufl.sin(np.pi * t) * u) * dx
        run(at_rest(energy, gs.Equilibrium(u), time=t), t_end, 0.125, adapt=adapt, **options)
        return integral(u.function_space.mesh, u * dx)

    assert snapped(0.875, out=folder) > 1
    assert snapped(1, out=folder, resume=True) == pytest.approx(1, 1e-10)


@slow
@pytest.mark.ranks(1, 2)
def test_a_load_that_nothing_can_bear_is_explained():
    u, t = field(domain := box((4,)), name="u"), fem.Constant(domain, 0.0)
    energy = (u.dx(0) ** 2 + ufl.sqrt(1 + u**2) - t * u) * dx
    with pytest.raises(gs.StepError, match="no equilibrium of 'u'|does not fix 'u'"):
        run(at_rest(energy, gs.Equilibrium(u), time=t), 2, 0.3)
    assert integral(domain, u * dx) == pytest.approx(0.9 / 0.19**0.5, 1e-9)


def laminate(domain, shape, contrast=3, mobility=1e-12, **options):
    """Layers across x, with a misfit. The mean strain is free."""
    c, u = field(domain, lambda x: 0.5 + 0.4 * np.cos(np.pi * x[0] / 8)), vector(domain)
    mean, dim = whole(domain, shape), domain.geometry.dim
    strain = (
        sym(grad(u)) + (sym(mean) if shape else mean * Identity(dim)) - 0.01 * c * Identity(dim)
    )
    elastic = (
        1e4 * (1 + contrast * c if contrast else 1) * (inner(strain, strain) + tr(strain) ** 2)
    )
    dynamics = [gs.Equilibrium(mean), gs.Conserved(c, mobility), gs.Equilibrium(u)]
    interfaces = inner(grad(c), grad(c)) * dx
    return gs.GradientFlow(dynamics, interfaces, elastic * dx, periodic=True, **options), strain


@slow
@pytest.mark.ranks(1, 3)
def test_the_mean_strain_of_a_free_cell_is_the_mean_misfit(folder):
    flow, _ = laminate(domain := box((8, 8), 16, "quadrilateral"), (), contrast=0)
    run(flow, 1, 1.0, out=folder)
    assert integral(domain, flow.equilibrium_fields[0] * dx) == pytest.approx(0.005 * 256, 1e-10)
    assert gs.analysis.probe(gs.load(folder).field("mean", 1), (3, 4)) == pytest.approx(0.005)


@slow
@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("cells", "shape", "options"),
    [
        ((16, 4), "quadrilateral", {}),
        ((16, 4), "triangle", {"solver": "krylov", "dt": 0.01}),
        ((8, 3, 3), "hexahedron", {"solver": "petsc"}),
        ((8, 8), "triangle", {"adapt": gs.Refine(finest=1.5), "verify": MPI.COMM_WORLD.size == 1}),
    ],
)
def test_a_free_cell_has_no_mean_stress(folder, cells, shape, options):
    dim = len(cells)
    flow, strain = laminate(box(cells, 16, shape), (dim, dim), mobility=1)
    c, mean = flow.fields[0], flow.equilibrium_fields[0]
    stress = (1 + 3 * c) * (strain + tr(strain) * Identity(dim))
    record = {f"{i}{j}": stress[i, j] * dx for i, j in np.ndindex(dim, dim)}
    start = {c: lambda x: 0.5 + 0.4 * np.cos(np.pi * x[0] / 8)}
    history = run(flow, 0.5, record=record, out=folder, start=start, **options).history
    assert max(np.abs(history[name]).max() for name in record) < 1e-11 * 16**dim
    assert history["energy"][-1] < 0.9 * history["energy"][0]
    saved = gs.analysis.probe(gs.load(folder).field("mean", 0.5), (1,) * dim)
    assert np.ravel(saved) == pytest.approx(mean.x.array, abs=1e-15)


@slow
@pytest.mark.ranks(1, 3)
def test_a_cell_under_a_mean_stress_at_large_strain():
    """The energy lacks the last entry, and is a maximum in the charge."""
    u, stretches = vector(domain := box((4, 4))), whole(domain, (3,))
    charge = whole(domain, name="charge")
    F = Identity(2) + grad(u) + ufl.diag(ufl.as_vector([stretches[0], stretches[1]]))
    b = narrowing(2)
    load = 2 - 1 / 2 + 4 * np.log(2 * b) / 2
    energy = (rubber(F) - load * F[0, 0] - charge**2 / 2 + 3 * charge) * dx(degree=2)
    run(at_rest(energy, *map(gs.Equilibrium, (stretches, u, charge)), periodic=True), 1, 1.0)
    assert stretches.x.array == pytest.approx([1, b - 1, 0], abs=1e-9)
    assert charge.x.array == pytest.approx([3])


@slow
@pytest.mark.ranks(1, 3)
def test_one_number_alone_couples_all_places():
    """With m = the mean of c on the walls, c_t = m − c."""
    c, m = field(domain := box((5,)), lambda x: 1 + 0 * x[0]), whole(domain)
    dynamics = [gs.Nonconserved(c), gs.Equilibrium(m)]
    run(
        gs.GradientFlow(dynamics, None, (c - m) ** 2 / 2 * dx + m**2 / 4 * ds), 2, gs.Adaptive(1e-5)
    )
    assert integral(domain, c * dx) == pytest.approx(np.exp(-1), 1e-5)


@pytest.mark.ranks(1, 2)
def test_bad_components_and_conditions_are_named():
    u, mean = vector(domain := box((2, 2))), whole(domain)
    with pytest.raises(ValueError, match="no component 2"):
        run(at_rest(u**2 * dx, gs.Equilibrium(u, bcs=[gs.Dirichlet(0, at(0), 2)])), 1)
    with pytest.raises(ValueError, match="must be a scalar"):
        gs.Dirichlet((0, 1), at(0), 1)
    with pytest.raises(ValueError, match="takes no bcs"):
        gs.Equilibrium(mean, bcs=[gs.Dirichlet(0, at(0))])


@slow
def test_a_mean_strain_needs_a_periodic_cell():
    u, mean = vector(domain := box((6, 6))), whole(domain)
    strain = sym(grad(u)) + (mean - 0.01) * Identity(2)
    with pytest.raises(ValueError, match="does not fix"):
        run(at_rest(inner(strain, strain) * dx, gs.Equilibrium(u), gs.Equilibrium(mean)), 1)
