"""Bad input is refused on every rank alike, with the cause and the cure."""

import basix.ufl
import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

from problems import WORLD, box, field, gap, run, spinodal


def refusals(c):
    """For each mistake: the error, words of its message, and a call that makes it."""
    domain = c.function_space.mesh
    x, t, other = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0), field(domain)
    energy, well = inner(grad(c), grad(c)) * dx, (c**2 - 1) ** 2 * dx
    vector = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
    finer = fem.dirichletbc(0.0, np.zeros(0, np.int32), field(domain, degree=2).function_space)

    def flow(quadratic=energy, potential=well, dynamics=None, **options):
        return gs.GradientFlow(dynamics or gs.Conserved(c), quadratic, potential, **options)

    def stepper(scheme=None, **parts):
        return gs.Stepper(flow(**parts), 0.1, scheme)

    values = [
        ("dt must be positive", lambda: run(flow(), 1, -0.1)),
        ("dt must be finite", lambda: run(flow(), 1, np.nan)),
        ("before t_start", lambda: run(flow(), -1, 0.1)),
        ("mobility must be positive", lambda: gs.Conserved(c, -1)),
        ("negative.*somewhere", lambda: gs.Nonconserved(c, x[0] + x[1] - 0.2)),
        ("negative.*somewhere", lambda: gs.Conserved(c, [[1, 2], [2, 1]])),
        ("symmetric", lambda: gs.Conserved(c, [[1, 1], [0, 1]])),
        ("symmetric", lambda: gs.Conserved([c, other], [[1, 0.5], [0.2, 1 + c]])),
        ("negative.*somewhere", lambda: gs.Conserved([c, other], [[1, 2], [2, 1]])),
        ("one entry for each", lambda: gs.Conserved([c, other], source=1.0)),
        ("is negative.*max_value", lambda: stepper(dynamics=gs.Conserved(c, 0.5 - c))),
        ("holds rate", lambda: flow(potential=gs.rate(c) * c * dx)),
        ("holds chemical", lambda: flow(dynamics=gs.Conserved(c, gs.chemical_potential(c)))),
        ("no dynamics", lambda: flow(dynamics=gs.Conserved(c, source=gs.rate(other)))),
        ("flux must be of shape", lambda: gs.Conserved(c, flux=c)),
        ("weight is negative", lambda: flow(weight=x[0] - 0.5)),
        ("weight must be positive", lambda: flow(weight=-1)),
        ("weight depends on a field", lambda: flow(weight=c)),
        ("no node", lambda: stepper(dynamics=gs.Conserved(c, bcs=gs.Dirichlet(0, ds(9))))),
        ("kT must be positive", lambda: gs.Noise(-1)),
        ("not quadratic.*potential", lambda: flow(c**4 * dx)),
        ("not quadratic.*potential", lambda: flow((c - 1) ** 2 * dx)),
        ("not quadratic.*potential", lambda: flow(abs(c) * c * dx)),
        ("semi-definite.*potential", lambda: stepper(quadratic=energy - c**2 * dx)),
        ("SquaredLaplacian", lambda: flow(ufl.div(grad(c)) ** 2 * dx)),
        ("Tag every wall", lambda: stepper(potential=c * ds + c * ds(1), periodic="x")),
        ("test or trial", lambda: flow(potential=c * ufl.TestFunction(c.function_space) * dx)),
        ("depends on time.*potential", lambda: flow(t * energy, time=t)),
        ("has the tag 5", lambda: stepper(potential=c * ds(5))),
        ("appears twice", lambda: flow(dynamics=[gs.Conserved(c), gs.Nonconserved(c)])),
        ("no dynamics", lambda: flow(gs.SquaredLaplacian(other, 1))),
        ("scalar and continuous", lambda: gs.Conserved(vector.sub(0))),
        ("another function space", lambda: gs.Conserved(c, bcs=[finer])),
        ("letters of this mesh", lambda: flow(periodic="z")),
        ("do not match", lambda: stepper(periodic=[(1, 0.03)])),
        ("domain.*Exp", lambda: stepper(gs.ImplicitSAV(G=gs.Sqrt(-5)))),
        ("domain.*shift", lambda: stepper(gs.ClassicSAV(shift=-5))),
        ("domain.*xlogx", lambda: stepper(potential=ufl.ln(c - 0.1) * dx)),
        ("2 transforms for 1", lambda: stepper(gs.ImplicitSAV(G=[gs.Exp(), gs.Exp()]))),
        ("stabilizer is not quadratic", lambda: stepper(gs.ImplicitSAV(stabilizer=c * dx))),
        ("stabilizer must be positive", lambda: gs.ImplicitSAV(stabilizer=-1)),
        ("formula must be one of", lambda: gs.ImplicitSAV("rk4")),
        ("solver must be one of", lambda: run(flow(), 1, solver="lu")),
        ("petsc_options", lambda: run(flow(), 1, petsc_options={"ksp_type": "nonsense"})),
        ("tol", lambda: gs.Adaptive(tol=0)),
        ("dt_min ≤ dt_max", lambda: gs.Adaptive(dt_min=2, dt_max=1)),
    ]
    types = [
        ("dynamics must be", lambda: gs.GradientFlow(c, energy, well)),
        ("noise must be", lambda: gs.Conserved(c, noise=0.1)),
        ("where must be", lambda: gs.Dirichlet(0, dx)),
        ("by dx", lambda: flow(potential=c**4)),
        ("scheme must be", lambda: run(flow(), 1, 0.1, "bdf2")),
        ("G must be", lambda: gs.ImplicitSAV(G="exp")),
        ("real number", lambda: run(flow(), "1")),
    ]
    return [(ValueError, *case) for case in values] + [(TypeError, *case) for case in types]


@pytest.mark.ranks(1, 2)
def test_mistakes_are_named_and_leave_the_field_alone():
    c = field(box([6, 6]), lambda x: x[0] * x[1])
    c.x.scatter_forward()
    before = c.copy()
    for error, words, call in refusals(c):
        with pytest.raises(error, match=words):
            call()
        assert gap(c, before) == 0, words


@pytest.mark.ranks(1, 3)
def test_faults_on_one_rank_reach_all():
    flow = spinodal(box([6, 6], 20.0))
    [c] = flow.fields
    stepper = gs.Stepper(flow, 0.1)
    if WORLD.rank == WORLD.size - 1:
        c.x.array[0] = np.nan
    for call in (stepper.step, lambda: run(flow, 1)):
        with pytest.raises(ValueError, match="'c' is NaN or infinite at 1 of"):
            call()

    domain = box([6, 6])
    x = domain.geometry.x
    x[np.isclose(x[:, 0], 1) & np.isclose(x[:, 1], 0.5), 1] += 0.03
    with pytest.raises(ValueError, match="sides of the mesh do not match"):
        run(spinodal(domain, periodic=True), 1)
    assert run(spinodal(domain, periodic="y"), 1, 1).stats.steps == 1


@pytest.mark.ranks(1, 2)
@pytest.mark.filterwarnings("ignore::gsav_fem.AccuracyWarning")
def test_a_step_without_xi_leaves_the_last_good_fields():
    # F = ∫c falls through zero, where the transform ends.
    c = field(box([8]), lambda x: 1 + 0.1 * x[0])
    flow = gs.GradientFlow(gs.Nonconserved(c), grad(c) ** 2 * dx, c * dx)
    stepper = gs.Stepper(flow, 0.1, gs.ImplicitSAV(G=gs.Transform(np.log, np.exp), stabilizer=0))
    with pytest.raises(gs.StepError, match="Exp"):
        for _ in range(100):
            before, t, energy = c.copy(), stepper.t, stepper.energy
            stepper.step()
    assert t > 0 and (stepper.t, stepper.energy, gap(c, before)) == (t, energy, 0)


def test_unsound_lumping_is_refused():
    with pytest.raises(ValueError, match="does not work for degree 2 on a triangle"):
        run(spinodal(box([2, 2]), 2, lumped=True), 1)


@pytest.mark.parametrize("solver", ["direct", "krylov"])
def test_an_inverse_laplacian_needs_a_connected_mesh(solver):
    cells = np.array([[i, i + 1] for i in range(20) if i != 12])
    line = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    c = field(mesh.create_mesh(WORLD, cells, line, np.linspace(0, 1, 21)[:, None]))
    flow = gs.GradientFlow(gs.Conserved(c), gs.InverseLaplacian(c, 1), c**4 * dx)
    with pytest.raises(ValueError, match="separate pieces"):
        run(flow, 1, solver=solver)


def test_a_dirichletbc_that_a_callback_changes_is_refused():
    c = field(box([8]))
    t = fem.Constant(c.function_space.mesh, 0.0)
    wall = fem.dirichletbc(t, np.array([0], np.int32), c.function_space)
    with pytest.raises(ValueError, match="constant in time"):
        flow = gs.GradientFlow(gs.Nonconserved(c, bcs=[wall]), grad(c) ** 2 * dx, None)
        run(flow, 1, 0.1, callback=lambda stepper: setattr(t, "value", stepper.t))


def test_a_changed_matrix_is_refused():
    c = field(box([8]), lambda x: x[0])
    kappa = fem.Constant(c.function_space.mesh, 1.0)
    stepper = gs.Stepper(gs.GradientFlow(gs.Conserved(c), kappa * grad(c) ** 2 * dx, None), 1e-4)
    kappa.value = 2.0
    with pytest.raises(ValueError, match="new Stepper"):
        stepper.step()
