"""Fields in equilibrium, against DOLFINx's own solves, exact solutions and identities."""

import gsav_fem as gs
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from gsav_fem.galerkin.equilibrium import assembled
from gsav_fem.galerkin.equilibrium.linear import Stiffness
from gsav_fem.galerkin.equilibrium.stationary import TOLERANCE
from gsav_fem.galerkin.problem import Problem
from scipy.integrate import solve_ivp
from ufl import Identity, ds, dx, grad, inner, sym, tr

from problems import WORLD, box, field, gap, integral

slow = pytest.mark.slow
SHEAR, LAME, MISFIT = 1.0, 1.5, 0.1


def wavy(x):
    return 0.5 + 0.3 * np.sin(2 * np.pi * x[0] + 1) * np.cos(2 * np.pi * x[1]) + 0 * x[2]


def vector(domain, degree=1, name="u"):
    shape = (domain.geometry.dim,)
    return fem.Function(fem.functionspace(domain, ("Lagrange", degree, shape)), name=name)


def elastic(u, c, contrast=1):
    strain = sym(grad(u)) - MISFIT * c * Identity(len(u))
    factor = 1 if contrast == 1 else 1 + (contrast - 1) * c**2
    return factor * (SHEAR * inner(strain, strain) + LAME / 2 * tr(strain) ** 2)


def held(u, value, axis, at, component=None):
    """A condition on one side of a box."""
    V = u.function_space if component is None else u.function_space.sub(component)
    dim = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dim, lambda x: np.isclose(x[axis], at))
    value = value if isinstance(value, fem.Constant) else np.array(value, dtype=float)
    return fem.dirichletbc(value, fem.locate_dofs_topological(V, dim, facets), V)


def flow_of(c, u, energy, bcs=(), **options):
    dynamics = [gs.Conserved(c), gs.Equilibrium(u, bcs=bcs)]
    return gs.GradientFlow(dynamics, 1e-3 * inner(grad(c), grad(c)) * dx, energy, **options)


def settled(flow):
    """The problem, with the Equilibrium fields written for the present start."""
    problem = Problem(flow)
    problem.write(problem.read(), 0)
    return problem


def reference(u, energy, bcs):
    """DOLFINx's own solution."""
    V = u.function_space
    residual = ufl.derivative(energy, u, ufl.TestFunction(V))
    a, load = ufl.system(ufl.replace(residual, {u: ufl.TrialFunction(V)}))
    options = {"ksp_type": "preonly", "pc_type": "redundant"}
    return LinearProblem(
        a, load, bcs=bcs, petsc_options_prefix="reference_", petsc_options=options
    ).solve()


@pytest.mark.slow
@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("cells", "degree", "multigrid"),
    [((12, 10), 2, False), pytest.param((6, 5, 4), 1, True, marks=slow)],
)
def test_a_loaded_body_with_a_hundredfold_stiffness(cells, degree, multigrid, monkeypatch):
    if multigrid:
        monkeypatch.setitem(assembled.DIRECT_UNKNOWNS, 3, 0)
    domain = box(cells)
    c, u = field(domain, wavy), vector(domain, degree)
    bcs = [held(u, 0.01 * i, i, 0, component=i) for i in range(len(u))]
    energy = elastic(u, c, contrast=100) * dx - 0.3 * u[0] * ds
    stepper = gs.Stepper(flow_of(c, u, energy, bcs), gs.Adaptive())
    for _ in range(3):
        stepper.step()
    c.interpolate(lambda x: 1 - wavy(2 * x))  # far from the matrix that was factored
    stepper.step()
    assert gap(u, reference(u, energy, bcs)) < 1e-9
    total = integral(domain, energy + 1e-3 * inner(grad(c), grad(c)) * dx)
    assert stepper.energy == pytest.approx(total, rel=1e-11)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("shape", "degrees", "contrast", "options"),
    [
        ("quadrilateral", (3, 3), 100, {"periodic": True, "lumped": True}),
        pytest.param("quadrilateral", (1, 2), 1, {"lumped": True}, marks=slow),
        pytest.param("triangle", (2, 1), 100, {"periodic": "x"}, marks=slow),
    ],
)
def test_the_force_is_the_derivative_of_the_relaxed_energy(shape, degrees, contrast, options):
    domain = box((6, 5), shape=shape)
    c, u = field(domain, wavy, degrees[0]), vector(domain, degrees[1])
    # u is in both potentials, and is stationary only in their sum.
    energies = [(c**4 + elastic(u, c, contrast)) * dx, 0.2 * c**2 * ufl.div(u) * dx]
    problem = Problem(flow_of(c, u, energies, **options))
    x, loads = problem.read(), np.zeros((2, problem.size))
    problem.potentials.evaluate(x, loads)
    direction = np.random.default_rng(WORLD.rank).uniform(-1e-5, 1e-5, len(x))
    high, low = (np.array(problem.potentials.evaluate(x + s * direction)) for s in (1, -1))
    slopes = WORLD.allreduce(loads @ direction)
    assert WORLD.allreduce(high - low) / 2 == pytest.approx(slopes, rel=1e-6)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("roller", [False, True])
def test_a_free_body_expands_about_its_centre(roller):
    domain = box((5, 4))
    c, u = field(domain, lambda x: 1 + 0 * x[0]), vector(domain)
    settled(flow_of(c, u, elastic(u, c) * dx, [held(u, 0, 0, 0, component=0)] * roller))
    exact = vector(domain)
    exact.interpolate(lambda x: MISFIT * np.array([x[0] - 0.5 * (not roller), x[1] - 0.5]))
    assert gap(u, exact) < 1e-13


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("cells", "degree"), [((7, 6), 5), pytest.param((5, 4, 3), 4, marks=slow)])
def test_a_periodic_box_takes_transforms_and_has_cahns_energy(cells, degree, monkeypatch):
    monkeypatch.delattr(assembled.AssembledInverse, "__init__")  # no matrix may be made
    domain = box(cells, shape="quadrilateral" if len(cells) == 2 else "hexahedron")
    c, u = field(domain, lambda x: wavy(x) - 0.5, degree), vector(domain, degree)
    problem = settled(flow_of(c, u, elastic(u, c) * dx, periodic=True, lumped=True))
    # The coherency energy of an isotropic solid is the same for every wave.
    d = len(cells)
    modulus = (d - 1) * SHEAR * (2 * SHEAR + d * LAME) / (2 * SHEAR + LAME)
    energy = WORLD.allreduce(problem.potentials.evaluate(problem.read())[0])
    assert energy == pytest.approx(modulus * MISFIT**2 * 0.3**2 / 4, rel=1e-4)


@pytest.mark.parametrize(("cells", "degree"), [((13, 7), 2), pytest.param((19, 33), 1, marks=slow)])
def test_a_box_with_walls_shares_the_factors_of_equal_patches(cells, degree, monkeypatch):
    domain = box(cells, shape="quadrilateral")
    c, u, spot = field(domain, wavy, degree), vector(domain, degree), field(domain, name="spot")
    V = u.function_space
    corner = fem.locate_dofs_geometrical(V, lambda x: (x[0] < 0.4) & (x[1] < 0.2))
    bcs = [fem.dirichletbc(np.array([0.1, 0.2]), corner, V), held(u, 0.3, 0, 1, component=0)]
    energy = (1 + spot) * elastic(u, c) * dx
    with monkeypatch.context() as patch:
        patch.delattr(assembled.AssembledInverse, "_choose_factor")
        settled(flow_of(c, u, energy, bcs))
    assert gap(u, reference(u, energy, bcs)) < 1e-11
    spot.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 0.6, x[1] - 0.7) < 0.1))  # now they differ
    settled(flow_of(c, u, energy, bcs))
    assert gap(u, reference(u, energy, bcs)) < 1e-11


@pytest.mark.parametrize("formula", ["bdf2", pytest.param("cn", marks=slow)])
def test_a_step_solves_once_and_is_of_second_order(formula, monkeypatch):
    solves, solve = [], Stiffness.solve
    monkeypatch.setattr(Stiffness, "solve", lambda *args: solves.append(args[3]) or solve(*args))
    errors = []
    for steps in (40, 80):
        domain = box((2,))
        c, u = field(domain, lambda x: 1 + 0 * x[0]), field(domain, name="u")
        # u = −c², so the relaxed energy is c⁴/2, and c = 1/√(1 + 4t).
        energy = (u**2 / 2 + u * c**2 + c**4) * dx
        flow = gs.GradientFlow([gs.Nonconserved(c), gs.Equilibrium(u)], None, energy)
        solves.clear()
        gs.solve(flow, 0.75, 0.75 / steps, gs.ImplicitSAV(formula), progress=False)
        assert u.x.array == pytest.approx(-(c.x.array**2), rel=1e-12)
        errors.append(abs(c.x.array[0] - 0.5))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)
    assert steps <= solves.count(TOLERANCE) < 1.2 * steps


def test_a_periodic_stiffness_that_varies_with_position():
    domain = box((8, 3), shape="quadrilateral")
    c, u, x = field(domain), field(domain, name="u"), ufl.SpatialCoordinate(domain)
    slope = grad(u) + ufl.as_vector([1, 0])
    layers = ufl.conditional(x[0] < 0.5, 1, 9) * inner(slope, slope) * dx
    problem = settled(flow_of(c, u, layers, periodic=True))
    assert problem.potentials.evaluate(problem.read())[0] == pytest.approx(2 / (1 + 1 / 9))


def charged(sigma, equilibrium, **options):
    """Ohta and Kawasaki's energy, by an electric potential or by the inverse Laplacian."""
    domain = box((16, 16))
    c, voltage = field(domain, lambda x: wavy(x) - 0.5), field(domain, name="voltage")
    gradient, well = 1e-3 * inner(grad(c), grad(c)) * dx, (c**2 - 1) ** 2 / 4 * dx
    if not equilibrium:
        operators = [gradient, gs.InverseLaplacian(c, sigma)]
        return gs.GradientFlow(gs.Conserved(c), operators, well, **options)
    charge = c - fem.Constant(domain, integral(domain, c * dx))
    electric = (charge * voltage - inner(grad(voltage), grad(voltage)) / (2 * sigma)) * dx
    return flow_of(c, voltage, well + electric, **options)


def test_electrostatics_is_the_inverse_laplacian():
    flows = [charged(20, equilibrium) for equilibrium in (True, False)]
    runs = [gs.solve(flow, 0.003, 1e-4, progress=False) for flow in flows]
    assert gap(*(flow.fields[0] for flow in flows)) < 1e-4  # the force moves c by 0.02
    assert runs[0].history["energy"][0] == pytest.approx(runs[1].history["energy"][0], rel=1e-12)


@pytest.mark.filterwarnings("ignore::gsav_fem.AccuracyWarning")
def test_the_stabiliser_sees_the_long_range_force():
    flow = charged(1000, True)
    problem = Problem(flow)
    convex = problem.potentials.curvature(problem.read())[0][0, 0]
    assert convex == pytest.approx(1000 / np.pi**2, rel=0.03)  # of the longest wave
    # Without a stabiliser this step is 75 times too long.
    energy = gs.solve(flow, 5, 0.1, progress=False).history["energy"]
    assert 0.24 < energy[-1] < energy[0]  # the uniform state has about 0.25
    assert np.abs(flow.fields[0].x.array).max() < 0.5


@pytest.mark.ranks(1, 3)
@slow
def test_a_piezoelectric_bar_in_si_units():
    domain = box((9,), size=1e-6)
    c, u, voltage = field(domain), field(domain, name="u"), field(domain, name="voltage")
    stiffness, coupling, permittivity = 1e11 * (1 + c), 15.0, 1e-8
    strain, slope = u.dx(0), voltage.dx(0)
    enthalpy = stiffness * strain**2 / 2 + coupling * strain * slope - permittivity * slope**2 / 2
    electrodes = [held(voltage, 0, 0, 0), held(voltage, 2, 0, 1e-6)]
    dynamics = [gs.Nonconserved(c), gs.Equilibrium(u), gs.Equilibrium(voltage, bcs=electrodes)]
    problem = settled(gs.GradientFlow(dynamics, None, enthalpy * dx))
    c.x.array[:] = 1
    problem.write(problem.read(), 0)
    assert integral(domain, strain * dx) == pytest.approx(-coupling * 2 / 2e11, rel=1e-9, abs=0)


def test_a_callback_may_change_the_load_the_condition_and_the_stiffness():
    domain = box((8,))
    c, u = field(domain), field(domain, name="u")
    load, end, stiffness = (fem.Constant(domain, value) for value in (1.0, 0.0, 1.0))
    energy = (stiffness * u.dx(0) ** 2 / 2 - load * u) * dx
    stepper = gs.Stepper(flow_of(c, u, energy, [held(u, end, 0, 0)]), 0.1)
    for constant, value, tip in [(load, 2, 1), (end, 3, 4), (stiffness, 4, 3.25)]:
        constant.value = value
        stepper.step()
        assert u.x.array.max() == pytest.approx(tip)


def test_a_source_sees_the_field_to_second_order():
    errors = []
    for dt in (0.02, 0.01):
        domain = box((2,))
        c, u = field(domain, lambda x: 1 + 0 * x[0]), field(domain, name="u")
        dynamics = [gs.Conserved(c, source=-u), gs.Equilibrium(u)]
        gs.solve(gs.GradientFlow(dynamics, c**2 * dx, (u - c) ** 2 * dx), 1, dt, progress=False)
        errors.append(abs(c.x.array[0] - np.exp(-1)))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


def pulled_bar(how):
    """A bar whose strain is sin t + c² if it is loaded, or sin t if it is held. And its c_t."""
    domain = box((4,))
    c, u = field(domain, lambda x: 0.5 + 0 * x[0]), field(domain, name="u")
    t = fem.Constant(domain, 0.0)
    energy, bcs, mobility = (u.dx(0) - c**2) ** 2 / 2, [], 1
    if how == "held":
        bcs = [gs.Dirichlet(ufl.SpatialCoordinate(domain)[0] * ufl.sin(t), lambda x: x[0] > -1)]
    else:
        energy -= ufl.sin(t) * u.dx(0)
    if how == "mobile":
        mobility = 1 / (1 + u.dx(0) ** 2)

    def rate(t, c):
        stress = np.sin(t) - c**2 * (how == "held")
        return 2 * c * stress / (1 + (np.sin(t) + c**2) ** 2 * (how == "mobile"))

    dynamics = [gs.Nonconserved(c, mobility), gs.Equilibrium(u, bcs=bcs)]
    return gs.GradientFlow(dynamics, c.dx(0) ** 2 * dx, energy * dx, time=t), rate


@pytest.mark.ranks(1, 3)
@slow
@pytest.mark.parametrize("how", ["loaded", "held", "mobile"])
def test_loads_conditions_and_mobilities_that_vary_are_followed(how, ranks):
    runs = [(0.05, 0.05**2), (0.02, 0.02**2), (gs.Adaptive(), 3e-3)]
    for dt, error in runs if ranks == 1 else runs[:1]:  # steps are slow on too few cores
        flow, rate = pulled_bar(how)
        gs.solve(flow, 1, dt, progress=False)
        (c,), (u,) = flow.fields, flow.equilibrium_fields
        exact = solve_ivp(rate, (0, 1), [0.5], rtol=1e-11, atol=1e-13).y[0, -1]
        assert integral(flow.mesh, c * dx) == pytest.approx(exact, rel=error)
        strain = np.sin(1) + integral(flow.mesh, c**2 * dx) * (how != "held")
        assert integral(flow.mesh, u.dx(0) * dx) == pytest.approx(strain, rel=1e-10)


@slow
def test_a_charged_ball_relaxes_at_the_rate_of_its_lowest_mode():
    domain = box((8,))
    c = field(domain, lambda x: np.sinc(x[0]), 4)
    voltage, r = field(domain, degree=4, name="voltage"), ufl.SpatialCoordinate(domain)[0]
    grounded = gs.Equilibrium(voltage, bcs=[gs.Dirichlet(0, lambda x: x[0] > 0.5)])
    electric = (c * voltage - voltage.dx(0) ** 2 / 2) * dx
    flow = gs.GradientFlow([gs.Nonconserved(c, np.pi**2), grounded], None, electric, weight=r**2)
    energy = gs.solve(flow, 1, 0.02, progress=False).history["energy"]
    assert energy[0] == pytest.approx(1 / (4 * np.pi**4), rel=1e-5)  # Φ = c/π²
    assert gs.analysis.probe(c, 0.5) == pytest.approx(2 / np.pi / np.e, rel=3e-4)


@slow
def test_a_free_cylinder_expands_evenly_if_its_quadrature_is_off_the_axis():
    domain = box((5, 4), shape="quadrilateral")
    c, u, exact = field(domain, lambda x: 1 + 0 * x[0]), vector(domain), vector(domain)
    exact.interpolate(lambda x: MISFIT * np.array([x[0], x[1] - 0.5]))
    r, bcs = ufl.SpatialCoordinate(domain)[0], [held(u, 0, 0, 0, component=0)]
    energy = elastic(u, c) + (u[0] / r - MISFIT * c) ** 2
    settled(flow_of(c, u, energy * dx(degree=2), bcs, weight=r, lumped=True))
    assert gap(u, exact) < 1e-13
    with pytest.raises(ValueError, match="off the axis"):
        settled(flow_of(c, u, energy * dx, bcs, weight=r, lumped=True))


@pytest.mark.ranks(1, 3)
@slow
def test_a_restart_finds_the_field_again(folder):
    def run(*ends, out):
        for end in ends:
            domain = box((6, 5), shape="quadrilateral")
            c, u = field(domain, wavy, 3), vector(domain, 3)
            flow = flow_of(c, u, elastic(u, c, 100) * dx, periodic=True, lumped=True)
            gs.solve(flow, end, 1e-5, out=folder / out, resume=True, progress=False)
        return u

    assert gap(run(5e-5, 1e-4, out="broken"), run(1e-4, out="whole")) < 1e-10


@pytest.mark.ranks(1, 3)
def test_loads_that_do_not_balance_are_refused():
    domain = box((5, 4))
    c, u, x = field(domain, wavy), vector(domain), ufl.SpatialCoordinate(domain)
    force, torque = fem.Constant(domain, 0.0), fem.Constant(domain, 1.0)
    load = force * u[1] + torque * ((x[0] - 0.5) * u[1] - (x[1] - 0.5) * u[0])
    flow = flow_of(c, u, (elastic(u, c) - load) * dx)
    with pytest.raises(ValueError, match="loads on 'u' do not balance"):
        gs.Stepper(flow, 1e-4)
    torque.value = 0
    stepper = gs.Stepper(flow, 1e-4)
    stepper.step()
    force.value = 0.1
    with pytest.raises(ValueError, match="loads on 'u' do not balance"):
        stepper.step()


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("start", [lambda x: 1.0 * (x[0] > 0.5), lambda x: x[0] - 0.2])
def test_a_stiffness_that_vanishes_or_changes_sign_is_refused(start):
    domain = box((12,))
    c, u = field(domain, start), field(domain, name="u")
    with pytest.raises(ValueError, match="vanishes or changes its sign"):
        gs.Stepper(flow_of(c, u, c * u.dx(0) ** 2 * dx), 0.1)


def test_a_loose_piece_of_the_mesh_is_refused():
    whole = box((12,))
    cells = mesh.locate_entities(whole, 1, lambda x: abs(x[0] - 0.5) > 0.1)
    domain = mesh.create_submesh(whole, 1, cells)[0]
    c, u = field(domain, wavy), field(domain, name="u")
    with pytest.raises(ValueError, match="each separate piece"):
        gs.Stepper(flow_of(c, u, (u.dx(0) ** 2 - c * u) * dx, [held(u, 0, 0, 0)]), 0.1)


def test_energies_and_fields_of_another_kind_are_refused():
    domain = box((3, 3))
    c, u = field(domain), vector(domain)
    energy, volume = elastic(u, c), ufl.div(u)
    with pytest.raises(ValueError, match="No potential has a term of degree two"):
        flow_of(c, u, c * volume * dx)
    with pytest.raises(ValueError, match="Move its terms to potential"):
        gs.GradientFlow([gs.Conserved(c), gs.Equilibrium(u)], volume**2 * dx, energy * dx)
    with pytest.raises(TypeError, match="may join"):
        gs.GradientFlow([gs.Equilibrium(u)], None, energy * dx)
    with pytest.raises(ValueError, match="another function space"):
        gs.Equilibrium(u, bcs=[held(c, 0, 0, 0)])
    for element in [("DG", 1), ("Lagrange", 1, (2, 2)), ("N1curl", 1)]:
        with pytest.raises(ValueError, match="continuous scalar or vector"):
            gs.Equilibrium(fem.Function(fem.functionspace(domain, element)))


@pytest.mark.slow
@pytest.mark.ranks(1, 3)
def test_the_output_has_the_vector_and_a_resumed_run_checks_its_conditions(folder):
    domain = box((5, 4))
    c, u, end = field(domain, wavy), vector(domain, 2), fem.Constant(domain, 0.25)
    flow = flow_of(c, u, elastic(u, c) * dx, [held(u, end, 0, 0, component=0)])
    for t in (1e-4, 2e-4):  # the second run finds u filled in
        gs.solve(flow, t, 1e-4, out=folder, resume=True, progress=False)
    loaded, points = gs.load(folder).field("u"), [(0.3, 0.4), (0.9, 0.1)]
    assert loaded.ufl_shape == (2,) and gs.load(folder).field("c").ufl_element().degree == 1
    assert gs.analysis.probe(loaded, points) == pytest.approx(gs.analysis.probe(u, points))
    piece = meshio.read(folder / "fields" / "000000_0.vtu")
    assert piece.point_data["u"].shape == piece.points.shape
    end.value = 0.5
    flow = flow_of(c, u, elastic(u, c) * dx, [held(u, end, 0, 1, component=1)])
    with pytest.raises(ValueError, match="potential"):
        gs.solve(flow, 3e-4, 1e-4, out=folder, resume=True, progress=False)
