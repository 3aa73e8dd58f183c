"""Energies from TDB files, against pycalphad's own energies and equilibria."""

from importlib.resources import files

import gsav_fem as gs
import numpy as np
import pycalphad
import pytest
from pycalphad import variables
from ufl import dx, grad, inner

from alloys import ALZN, evaluated, fraction
from problems import box, field, run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pycalphad")
PUBLISHED = files("pycalphad") / "tests" / "databases"  # assessments that pycalphad ships


def with_vacancies(elements):
    return [*elements, "VA"]


def tie_line(path, elements, phases, T, overall):
    conditions = {variables.X(name): x for name, x in zip(elements[1:], overall, strict=True)}
    conditions |= {variables.T: T, variables.P: 101325, variables.N: 1}
    found = pycalphad.equilibrium(
        pycalphad.Database(path), with_vacancies(elements), phases, conditions
    )
    names, rows = found.Phase.values.ravel().tolist(), found.X.sel(component=elements[1:]).values
    return [rows.reshape(len(names), -1)[names.index(phase)] for phase in phases]


@pytest.mark.parametrize(
    ("path", "phase", "elements", "temperatures"),
    [
        (ALZN, "LIQUID", ["AL", "ZN"], [400, 800, 1200]),
        *(
            pytest.param(PUBLISHED / name, *case, marks=pytest.mark.slow)
            for name, *case in [
                ("crfe_bcc_magnetic.tdb", "BCC_A2", ["FE", "CR"], [300, 700, 1100]),
                ("alfe.tdb", "FCC_A1", ["FE", "AL"], [40, 900]),  # antiferromagnetic
                ("alfe.tdb", "AL13FE4", ["AL", "FE"], [800]),  # with vacancies on one sublattice
                ("cfe_broshe.tdb", "FCC_A1", ["FE", "C"], [1200]),  # interstitial
                ("alcrni.tdb", "FCC_A1", ["NI", "AL", "CR"], [500, 1400]),
            ]
        ),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_energies_are_pycalphads(path, phase, elements, temperatures):
    for T in temperatures:
        database, components = pycalphad.Database(path), with_vacancies(elements)
        exact = pycalphad.calculate(database, components, phase, T=T, P=101325, N=1, pdens=20)
        x = [exact.X.sel(component=name).values.ravel() for name in elements[1:]]
        gibbs, energies = gs.calphad(path, phase, elements, T), exact.GM.values.ravel()

        def both(T, *x, gibbs=gibbs):
            return [gibbs(list(x)), gs.calphad(path, phase, elements, T)(*x)]

        for found in (gibbs(*x), *evaluated(both, T + 0 * x[0], *x)):
            assert found == pytest.approx(energies, rel=1e-10, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("phases", "T"), [(["FCC_A1", "HCP_A3"], 500), (["FCC_A1", "LIQUID"], 800)]
)
def test_our_file_has_the_tie_lines_of_the_whole_assessment(phases, T):
    ours, theirs = (
        tie_line(p, ["AL", "ZN"], phases, T, [0.3]) for p in (ALZN, PUBLISHED / "alzn_mey.tdb")
    )
    assert np.array(ours) == pytest.approx(np.array(theirs), 1e-4)


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("path", "elements", "phases", "T", "starts"),
    [
        (ALZN, ["AL", "ZN"], ["FCC_A1", "HCP_A3"], 500, [(0.1, 0.98)]),
        (
            PUBLISHED / "alcrni.tdb",
            ["NI", "AL", "CR"],
            ["FCC_A1", "LIQUID"],
            1660,
            [(0.07, 0.09), (0.21, 0.235)],
        ),
    ],
    ids=["binary", "ternary"],
)
def test_a_flat_interface_ends_on_pycalphads_tie_line(path, elements, phases, T, starts):
    """In SI units."""
    width, tension, volume, diffusivity = 1e-9, 0.1, 1e-5, 1e-18
    domain = box((60,), 20e-9)
    eta, x = (
        field(domain, degree=2, name="eta"),
        [field(domain, degree=2, name=n) for n in elements[1:]],
    )
    gs.starts.seeds(eta, (0,), 8e-9, width=width)
    for own, (outside, inside) in zip(x, starts, strict=True):
        own.x.array[:] = outside + (inside - outside) * fraction(eta.x.array)
    h = fraction(eta)
    bulk = gs.kks(x, [1 - h, h], [gs.calphad(path, phase, elements, T) for phase in phases])
    mobility = 0.1 * diffusivity * volume / (8.3 * T)
    flow = gs.GradientFlow(
        [
            *(gs.Conserved(own, mobility) for own in x),
            gs.Nonconserved(eta, 10 * mobility / width**2),
        ],
        1.5 * tension * width * inner(grad(eta), grad(eta)) * dx,
        (bulk / volume + 6 * tension / width * eta**2 * (1 - eta) ** 2) * dx,
    )
    history = run(flow, 1e6).history
    overall = [history[f"mass_{name}"][0] / 20e-9 for name in elements[1:]]
    for end, exact in zip((20e-9, 0), tie_line(path, elements, phases, T, overall), strict=True):
        assert np.ravel([gs.analysis.probe(own, (end,)) for own in x]) == pytest.approx(exact, 1e-3)


@pytest.mark.ranks(1, 2)
def test_what_the_file_lacks_is_named_with_what_it_has(folder):
    for arguments, kind, cause in [
        (
            (ALZN, "BCC_A2", ["AL", "ZN"], 500),
            ValueError,
            "no phase BCC_A2. It has FCC_A1, HCP_A3, LIQ",
        ),
        ((ALZN, "fcc_a1", ["Al", "Cu"], 500), ValueError, "no element CU. It has AL, ZN"),
        ((ALZN, "FCC_A1", ["AL"], 500), ValueError, "two or more"),
        ((ALZN, "FCC_A1", "AL ZN", 500), TypeError, "list of names"),
        ((ALZN, "FCC_A1", ["AL", "ZN"], -20), ValueError, "kelvin"),
        ((folder / "none.tdb", "FCC_A1", ["AL", "ZN"], 500), FileNotFoundError, "none.tdb"),
        ((__file__, "FCC_A1", ["AL", "ZN"], 500), ValueError, "TDB"),
        ((PUBLISHED / "alfe.tdb", "B2_BCC", ["FE", "AL"], 500), ValueError, "B2_BCC have inner"),
        ((PUBLISHED / "alfe.tdb", "AL2FE", ["FE", "AL"], 500), ValueError, "AL2FE fix its"),
    ]:
        with pytest.raises(kind, match=cause):
            gs.calphad(*arguments)
    with pytest.raises(ValueError, match="mole fractions of ZN"):
        gs.calphad(ALZN, "FCC_A1", ["AL", "ZN"], 500)(0.9, 0.1)


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
def test_a_bar_that_cools_ends_on_the_tie_line_of_its_new_temperature():
    """The temperature is a field, which has no values yet when the energies are made."""
    domain, phases = box((40,), 20), ["FCC_A1", "HCP_A3"]
    x, eta, T = (field(domain, degree=3, name=name) for name in ("x", "eta", "T"))
    h = fraction(eta)
    bulk = gs.kks(x, [1 - h, h], [gs.calphad(ALZN, phase, ["AL", "ZN"], T) for phase in phases])
    cooled = gs.Diffusing(T, 4, bcs=[gs.Dirichlet(450, lambda x: x[0] > 19)])
    flow = gs.GradientFlow(
        [gs.Conserved(x), gs.Nonconserved(eta), cooled],
        inner(grad(eta), grad(eta)) / 2 * dx,
        (bulk / 1e4 + eta**2 * (1 - eta) ** 2) * dx,
        lumped=True,
    )
    gs.starts.seeds(eta, (0,), 8, width=2**0.5)
    x.x.array[:] = 0.078 + 0.913 * fraction(eta.x.array)
    history = run(flow, 3000, start={T: 500}).history
    assert (np.diff(history["energy"] - history["work"]) < 1e-9).all()
    exact = np.ravel(tie_line(ALZN, ["AL", "ZN"], phases, 450, [0.4]))
    assert gs.analysis.probe(x, [[20], [0]]) == pytest.approx(exact, 1e-3)
