"""Phases in local equilibrium, against closed forms, SciPy's minimisers and common tangents."""

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import optimize, special
from ufl import ds, dx, grad, inner

from alloys import ALZN, SLOPE, TIE_LINE, evaluated, fraction, mixing, regular, two_phases
from problems import box, field, gap, integral, run


@pytest.fixture
def random():
    return np.random.default_rng(5)


def entropy(c):
    return special.xlogy(c, c) + special.xlogy(1 - c, 1 - c)


def least(first, second, c, h):
    """By a search over all compositions of the lesser phase."""
    if h > 0.5:
        return least(second, first, c, 1 - h)

    def total(y):
        other = (c - h * special.expit(y)) / (1 - h)
        inside = (other > 0) & (other < 1)
        energy = h * second(special.expit(y)) + (1 - h) * first(np.where(inside, other, 0.5))
        return np.where(inside, energy, 1e9)

    grid = np.linspace(-20, 20, 8001)
    start = grid[np.argmin(total(grid))]
    bounds, options = (start - 0.005, start + 0.005), {"xatol": 1e-12}
    return optimize.minimize_scalar(total, bounds=bounds, options=options).fun


@pytest.mark.slow
@pytest.mark.ranks(1, 3)
def test_a_flat_interface_ends_on_the_common_tangent(folder):
    flow, bulk = two_phases(domain := box((50,), 20), regular())
    (c, _), (first, second) = flow.fields, bulk.compositions
    record = {"first": first * dx, "second": second * dx, "mu": gs.chemical_potential(c) * dx}
    history = run(flow, 2000, record=record, save={"second": second}, out=folder).history
    assert [history[name][-1] / 20 for name in record] == pytest.approx([*TIE_LINE, SLOPE], 1e-5)
    level = regular(entropy)[0](TIE_LINE[0]) - SLOPE * TIE_LINE[0]
    excess = history["energy"][-1] - SLOPE * integral(domain, c * dx) - 20 * level
    assert excess == pytest.approx(18**-0.5, 2e-4)
    saved = gs.load(folder).field("second", 2000)
    assert gs.analysis.probe(saved, (19,)) == pytest.approx(TIE_LINE[1], 1e-5)  # it has vanished


def test_the_density_and_its_derivatives_are_those_of_parabolas_in_closed_form(random):
    def both(c, h, k):
        c, h, k = map(ufl.variable, (c, h, k))
        energies = [lambda c: k / 2 * (c - 0.1) ** 2, lambda c: 5 * (c - 0.8) ** 2 + k]
        closed = (c - 0.1 - 0.7 * h) ** 2 / (2 * ((1 - h) / k + h / 10)) + h * k
        rows = []
        for density in (gs.kks(c, [1 - h, h], energies), closed):
            slopes = [ufl.diff(density, by) for by in (c, h, k)]
            rows += [density, *slopes, *(ufl.diff(s, by) for s in slopes for by in (c, h, k))]
        return rows

    h = np.r_[0, 1, -0.01, 1.01, random.random(20)]
    found, exact = np.split(evaluated(both, random.random(24), h, 1 + random.random(24)), 2)
    assert found == pytest.approx(exact, rel=1e-11, abs=1e-12)


def test_the_density_is_the_least_over_the_stable_branches(random):
    """Each phase has a miscibility gap, and successive points have nothing in common."""

    def phases(s):
        return [
            lambda c: s(c) + 0.6 * c + 2.6 * c * (1 - c),
            lambda c: s(c) + (1 - c) * (1 + 3.4 * c),
        ]

    h = random.random(200) ** 3
    h[::2] = 1 - h[::2]
    c = (1 - h) * random.uniform(0.01, 0.1, 200) + h * random.uniform(0.95, 0.999, 200)
    (found,) = evaluated(lambda c, h: [gs.kks(c, [1 - h, h], phases(mixing))], c, h)
    first, second = both = phases(entropy)
    sides = lambda c: first(c) + (c > 0.5), lambda c: second(c) + (c < 0.5)
    lowest, stable = ([least(*f, *at) for at in zip(c, h, strict=True)] for f in (both, sides))
    # A phase leaves its side only where the other cannot take up the solute.
    assert np.clip(found, lowest, stable) == pytest.approx(found, abs=1e-9)
    assert np.isclose(found, stable, rtol=0, atol=1e-9).mean() > 0.95


def test_two_sublattices_share_their_solute():
    def occupancies(c):
        sites = gs.kks(c, [0.5, 0.5], [lambda y: mixing(y) + 2 * y, mixing])
        return sites.compositions

    assert evaluated(occupancies, [0.5]).ravel() == pytest.approx([0.2689414, 0.7310586], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e5])
@pytest.mark.parametrize("logarithm", [gs.xlogx, lambda x: x * ufl.ln(x)])
def test_ideal_phases_of_three_components_share_one_potential_down_to_traces(
    random, unit, logarithm
):
    """In any unit of concentration. From a given μ, each phase's composition is explicit."""
    levels, count = np.array([[0, 3, 12], [2, 0, 1], [4, 9, 0]]), 60
    mu = np.c_[np.zeros(count), random.uniform(-7, 4, (count, 2))]
    x = special.softmax(mu[:, None] - levels, axis=2)
    h = random.dirichlet([0.2] * 3, count)
    h[:3] = np.eye(3)

    def ideal(level):
        def energy(b, c):
            parts = (1 - (b + c) / unit, b / unit, c / unit)
            return 4e8 * sum(float(g) * y + logarithm(y) for g, y in zip(level, parts, strict=True))

        return energy

    def compositions(b, c, *h):
        found = gs.kks([b, c], list(h), [*map(ideal, levels)]).compositions
        return [entry / unit for phase in found for entry in phase]

    overall = unit * np.einsum("ni,nik->kn", h, x)[1:]
    found = evaluated(compositions, *overall, *h.T)
    assert found.T.reshape(count, 3, 2) == pytest.approx(x[:, :, 1:], rel=1e-6)


@pytest.mark.slow
def test_a_phase_may_be_a_table_or_have_sublattices(random):
    grid = special.expit(np.linspace(-9, 9, 400))

    def densities(c, h):
        def ordered(c):
            return gs.kks(c, [0.5, 0.5], [lambda y: mixing(y) + 2 * y, mixing])

        return [gs.kks(c, [1 - h, h], [gs.table(grid, regular(entropy)[0](grid)), ordered])]

    def ordered(c):  # the occupancies' odds differ by e², which is a quadratic
        k = np.exp(2) - 1
        b = k + 2 - 2 * c * k
        y = (np.sqrt(b * b + 8 * k * c) - b) / (2 * k)
        return (entropy(y) + 2 * y + entropy(np.clip(2 * c - y, 0, 1))) / 2

    c, h = random.uniform(0.05, 0.9, 20), random.random(20)
    exact = [least(regular(entropy)[0], ordered, *at) for at in zip(c, h, strict=True)]
    assert evaluated(densities, c, h)[0] == pytest.approx(exact, abs=1e-7)


def parabolas(domain, closed, **options):
    c, eta = field(domain), field(domain, name="eta")
    gs.starts.seeds(eta, (0, 0), 5, width=2**0.5)
    c.x.array[:], h = 0.2 + 0.6 * fraction(eta.x.array), fraction(eta)
    bulk = gs.kks(c, [1 - h, h], [lambda c: (c - 0.1) ** 2, lambda c: 5 * (c - 0.8) ** 2])
    bulk = (c - 0.1 - 0.7 * h) ** 2 / (1 - h + h / 5) if closed else bulk
    potential = (bulk + eta**2 * (1 - eta) ** 2) * dx(degree=4) + bulk / 10 * ds(degree=4)
    potential = potential if options.pop("walls") else ufl.Form(potential.integrals_by_type("cell"))
    dynamics = [gs.Conserved(c), gs.Nonconserved(eta)]
    return gs.GradientFlow(dynamics, inner(grad(eta), grad(eta)) / 2 * dx, potential, **options)


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("solver", "dt", "lumped"),
    [
        ("tensor", 0.05, True),
        ("petsc", 0.005, False),
        ("krylov", None, True),
        ("panels", None, False),
    ],
)
def test_a_run_is_that_of_the_closed_form(solver, dt, lumped):
    domain, walls = box((20, 20), 12, "quadrilateral"), solver != "tensor"
    flows = [parabolas(domain, closed, lumped=lumped, walls=walls) for closed in (True, False)]
    for flow in flows:
        run(flow, 3, dt or gs.Adaptive(), solver=solver)
    assert max(map(gap, *(flow.fields for flow in flows))) < (1e-9 if dt else 1e-5)


@pytest.mark.slow
@pytest.mark.ranks(1, 3)
def test_an_adapted_run_resumes_and_refuses_another_energy(folder):
    def grow(t_end, energies=None, **options):
        flow, bulk = two_phases(box((4, 4), 16), energies or regular(), radius=6)
        more = {"record": {"c": bulk.compositions[1] * dx}, "save": {"beta": bulk.compositions[1]}}
        return run(flow, t_end, adapt=gs.Refine(), save_at=[2], **more, **options).history

    whole = grow(6)
    grow(2, out=folder)
    resumed = grow(6, out=folder, resume=True)
    assert np.ptp(resumed["mass_c"]) < 1e-11
    for name in ("energy", "c"):
        assert resumed[name][-1] == pytest.approx(whole[name][-1], 1e-8)
    beta = gs.load(folder).field("beta", 6)
    mean = integral(beta.function_space.mesh, beta * dx)
    assert mean == pytest.approx(whole["c"][-1], 1e-3)
    with pytest.raises(ValueError, match="potential"):
        grow(7, [regular()[0], lambda c: regular()[1](c) + 1e-4 * c**5], out=folder, resume=True)


@pytest.mark.slow
def test_a_misfit_in_a_phase_shifts_the_equilibrium_as_it_does_in_closed_form():
    energies = []
    for closed in (True, False):
        flow = parabolas(domain := box((16, 16), 12), False, walls=False)
        (c, eta), u = flow.fields, fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
        h, strain = fraction(eta), ufl.sym(grad(u))
        own = [inner(e, e) for e in (strain, strain - 0.1 * ufl.Identity(2))]
        phases = [lambda c, e=own[0]: (c - 0.1) ** 2 + e, lambda c, e=own[1]: (c - 0.8) ** 2 + e]
        bulk = (c - 0.1 - 0.7 * h) ** 2 + (1 - h) * own[0] + h * own[1]
        bulk = (bulk if closed else gs.kks(c, [1 - h, h], phases)) + eta**2 * (1 - eta) ** 2
        flow = gs.GradientFlow(
            [*flow.dynamics, gs.Equilibrium(u)], flow.quadratic, bulk * dx(degree=4)
        )
        energies.append(run(flow, 1, 0.05).history["energy"])
    assert energies[1] == pytest.approx(energies[0], 1e-8)


@pytest.mark.slow
@pytest.mark.ranks(1, 3)
def test_a_phase_that_is_not_convex_is_refused():
    gap_inside = [regular()[0], lambda c: mixing(c) + 3 * c * (1 - c)]
    with pytest.raises(ValueError, match="phase 1 in kks is not convex"):
        run(two_phases(box((50,), 20), gap_inside)[0], 1)


@pytest.mark.slow
@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("dt", [gs.Adaptive(), 0.01])
@pytest.mark.parametrize(("fault", "last"), [("not convex", 0.21133), ("add up to 1", 0.15)])
def test_a_fault_on_the_way_keeps_the_last_good_step(folder, dt, fault, last):
    c, t = field(domain := box((12,))), fem.Constant(domain, 0.0)
    c.x.array[:] = 0.1
    other = ufl.max_value(t - 0.5, 0) if fault == "add up to 1" else 0
    bulk = gs.kks(c, [1, other], [lambda c: mixing(c) + 3 * c * (1 - c), regular()[1]])
    flow = gs.GradientFlow(gs.Conserved(c, source=0.1), None, bulk * dx, time=t)
    with pytest.raises(gs.StepError, match=fault):
        run(flow, 3, dt, out=folder)
    assert 0.8 * last < integral(domain, c * dx) <= last + 1e-6
    assert gs.load(folder).history["mass_c"][-1] == pytest.approx(integral(domain, c * dx))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("energy", "start", "fault"),
    [(lambda c: -(c**2), 0.3, "not convex"), (lambda c: c * ufl.ln(c), -0.1, "no local")],
)
def test_a_point_without_an_answer_is_explained(energy, start, fault):
    c = field(box((4,)))
    c.x.array[:] = start
    bulk = gs.kks(c, [0.5, 0.5], [lambda c: c * ufl.ln(c), energy])
    with pytest.raises(ValueError, match=fault):
        run(gs.GradientFlow(gs.Conserved(c), None, bulk * dx), 1)


@pytest.mark.slow
def test_a_phase_that_separates_inside_an_interface_draws_a_warning():
    gaps = [lambda c: mixing(c) + 2.3 * c * (1 - c), lambda c: 50 * (c - 0.95) ** 2]
    with pytest.warns(gs.AccuracyWarning, match="inside an interface: The energy of phase 0"):
        run(two_phases(box((100,), 20), gaps, ends=(0.22, 0.95))[0], 1e-3)


@pytest.mark.slow
def test_a_large_chemical_potential_does_not_hold_the_step_at_rest():
    """A database counts its energies from the pure elements, so μ is far from zero."""
    stiff = [lambda c: 5 * (c - 0.1) ** 2 + 100 * c, lambda c: 60 * (c - 0.9) ** 2 + 100 * c]
    stats = run(two_phases(box((40,), 20), stiff, ends=(0.12, 0.9))[0], 1e6).stats
    assert stats.steps < 400 and stats.rejected < 30


def test_bad_arguments_are_named():
    c, square = field(box((2,))), lambda c: c**2
    for arguments, kind, cause in [
        ((c, [0.5, 0.6], [square] * 2), ValueError, "add up to 1"),
        ((c, [1], [square] * 2), ValueError, "1 fractions and 2 energies"),
        ((c, c, [square]), TypeError, "fractions of kks must be a list"),
        ((c, [1], [c**2]), TypeError, "Python function"),
        ((c, [1], square), TypeError, "must be a list"),
        ((c, [1], [lambda c: 3.0]), ValueError, "does not depend"),
        ((c, [1], [lambda c: c**2 * dx]), TypeError, "without dx"),
        ((c, [1], [lambda c: c.dx(0) ** 2]), ValueError, "gradient"),
        (([c, c], [1], [lambda a, b, c: a]), TypeError, "one for each"),
        ((0.5, [1], [square]), TypeError, "only numbers"),
    ]:
        with pytest.raises(kind, match=cause):
            gs.kks(*arguments)


@pytest.mark.slow
def test_a_phase_keeps_to_the_side_of_its_gap_on_which_it_is_stable(random):
    """Beyond 10.5% of zinc, FCC would be lower on its other side. The order of points is random."""
    fcc, hcp = (gs.calphad(ALZN, name, ["AL", "ZN"], 500) for name in ("FCC_A1", "HCP_A3"))
    h = random.random(300) ** 0.1
    matrix = random.uniform(0.05, 0.16, 300)

    def slope(gibbs, x):
        return (gibbs(x + 1e-7) - gibbs(x - 1e-7)) / 2e-7

    ball = [
        optimize.brentq(lambda y, m=m: slope(hcp, y) - slope(fcc, m), 0.95, 0.9999) for m in matrix
    ]
    c = (1 - h) * matrix + h * ball
    c[::10], h[::10] = 0.7, 0  # pure FCC on its other side, which the next point must not inherit
    found = evaluated(lambda c, h: gs.kks(c, [1 - h, h], [fcc, hcp]).compositions, c, h)[0]
    assert found == pytest.approx(np.where(h, matrix, 0.7), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [gs.Adaptive(), 0.5])
def test_a_trace_in_one_phase_is_followed(dt):
    c = field(box((4,)), lambda x: 0.2 + 0 * x[0])
    bulk = gs.kks(c, [0.5, 0.5], [lambda c: mixing(c) + 14 * c, mixing])
    flow, record = (
        gs.GradientFlow(gs.Conserved(c), None, bulk * dx),
        {"trace": bulk.compositions[0] * dx},
    )
    trace = run(flow, 5, dt, record=record).history["trace"][-1]
    assert trace == pytest.approx(0.4 / 0.6 * np.exp(-14), 1e-4)


@pytest.mark.slow
def test_an_energy_may_be_singular_on_an_axis():
    c = field(domain := box((8,)), lambda x: 0.3 + 0 * x[0])
    r = ufl.SpatialCoordinate(domain)[0]
    bulk = gs.kks(c, [0.5, 0.5], [lambda c: c**2 + 1 / r, lambda c: c**2])
    history = run(gs.GradientFlow(gs.Conserved(c), None, bulk * dx, weight=r), 1).history
    assert history["energy"][-1] == pytest.approx(0.09 / 2 + 1 / 2)
