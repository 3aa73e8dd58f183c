"""Ẽⁿ⁺¹ − Ẽⁿ = −D − N to round-off, with D and N from dense matrices of the test's own."""

import gsav_fem as gs
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from ufl import dx, grad, inner

from dense import Interval
from problems import MODELS, box, field, model, run

pytestmark = pytest.mark.filterwarnings("ignore::gsav_fem.AccuracyWarning")

CELLS, LENGTH, MOBILITY = 12, 3.0, 0.7
DENSE = Interval(CELLS, LENGTH)
DOMAIN = box([CELLS], LENGTH)
FORMULAS = ["bdf1", "bdf2", "cn"]
DYNAMICS = ["Conserved", "Nonconserved", "VolumePreserving"]
TRANSFORMS = [gs.Exp(), gs.Exp(50), gs.Tanh(1e4), gs.Sqrt(30), gs.Power(1 / 3), gs.Power(3)]
SCHEMES = {
    "implicit": lambda formula, G, S: gs.ImplicitSAV(formula, G=G, stabilizer=S, relax=False),
    "explicit": lambda formula, G, S: gs.ExplicitSAV(formula, G=G, stabilizer=S, relax=False),
    "lagrange": lambda formula, G, S: gs.LagrangeMultiplier(formula, stabilizer=S),
    "classic": lambda formula, G, S: gs.ClassicSAV(formula, shift=5, stabilizer=S),
}


def start(seed=0):
    c = field(DOMAIN)
    gs.randomize(c, 0.1, 0.6, seed)
    return c


def march(flow, dt, scheme, steps=6):
    """The fields, Ẽ, D and ξ at each level."""
    [c] = flow.fields
    order = np.argsort(c.function_space.tabulate_dof_coordinates()[:, 0])
    stepper, rows = gs.Stepper(flow, dt, scheme), []
    for n in range(steps + 1):
        if n:
            stepper.step()
        rows.append((c.x.array[order], stepper.modified_energy, stepper.dissipation, stepper.xi))
    return map(np.array, zip(*rows, strict=True))


def check_identity(formula, dt, phi, modified, dissipation, L, Sigma, G, surplus=None):
    # Round-off goes with the terms of Ẽ, which cancel where a plain scheme has gone astray.
    size = np.abs(modified).max() + dissipation.max() + max(u @ L @ u for u in phi) / 2
    for n in range(1 if formula == "bdf1" else 2, len(phi)):
        d1, d2 = phi[n] - phi[n - 1], phi[n] - 2 * phi[n - 1] + phi[n - 2]
        quotient, N = {
            "bdf1": (d1, d1 @ (L / 2 + Sigma) @ d1),
            "bdf2": (d1 + d2 / 2, d2 @ (L / 4 + Sigma) @ d2),
            "cn": (d1, d2 @ Sigma @ d2 / 2),
        }[formula]
        D = DENSE.dissipation(G, quotient / dt, dt)
        N += 0 if surplus is None else surplus[n]
        assert dissipation[n] == pytest.approx(D, rel=1e-7, abs=1e-13 * size)
        assert modified[n] - modified[n - 1] == pytest.approx(-dissipation[n] - N, abs=1e-11 * size)


def classic_surplus(formula, phi, xi, density):
    """What N gains from r = √(F + C), rebuilt from ξ√(F(φ*) + C) = θrⁿ⁺¹ + (1 − θ)rⁿ."""
    points, weights = np.polynomial.legendre.leggauss(3)

    def root(u):
        values = np.outer(u[:-1], 1 - points) / 2 + np.outer(u[1:], 1 + points) / 2
        return np.sqrt(np.sum(density(values) @ weights) * LENGTH / CELLS / 2 + 5)

    r = [root(phi[0]), xi[1, 0] * root(phi[0])]
    for n in range(2, len(phi)):
        ahead = {"bdf1": 0, "bdf2": 1, "cn": 0.5}[formula]
        value = xi[n, 0] * root(phi[n - 1] + ahead * (phi[n - 1] - phi[n - 2]))
        r.append(2 * value - r[-1] if formula == "cn" else value)
    return {
        "bdf1": np.r_[0, np.diff(r) ** 2],
        "bdf2": np.r_[0, 0, np.diff(r, 2) ** 2 / 2],
        "cn": np.zeros(len(r)),
    }[formula]


def well(c):
    return (c**2 - 1) ** 2 / 4 + 1


@pytest.mark.parametrize("kind", DYNAMICS)
@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("name", SCHEMES)
@settings(max_examples=10, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    exponent=st.floats(-6, 5),
    s1=st.sampled_from([0.0, 0.3, 2.0, 50.0]),
    s2=st.sampled_from([0.0, 0.5]),
    G=st.sampled_from(TRANSFORMS),
    seed=st.integers(0, 100),
)
def test_identity_for_every_scheme(name, formula, kind, exponent, s1, s2, G, seed):
    c, dt = start(seed), 10.0**exponent
    flow = gs.GradientFlow(getattr(gs, kind)(c, MOBILITY), 0.1 * grad(c) ** 2 * dx, well(c) * dx)
    try:
        phi, modified, dissipation, xi = march(flow, dt, SCHEMES[name](formula, G, (s1, s2)))
    except gs.StepError:
        # Only these can lose their root or their domain, and only at long steps.
        assert dt > 1e-3 and (name == "lagrange" or not isinstance(G, gs.Exp) or dt > 1)
        assume(False)
    L = 0.2 * DENSE.K
    surplus = classic_surplus(formula, phi, xi, well) if name == "classic" else None
    operators = L, s1 * DENSE.M + s2 * L, DENSE.mobility(kind, MOBILITY)
    check_identity(formula, dt, phi, modified, dissipation, *operators, surplus)


@pytest.mark.parametrize("dt", [1e-8, 1e-3, 1, 1e3, 1e8])
@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("kind", DYNAMICS)
def test_plain_scheme_takes_any_step(kind, formula, dt):
    c = start()
    flow = gs.GradientFlow(getattr(gs, kind)(c, MOBILITY), 0.1 * grad(c) ** 2 * dx, well(c) * dx)
    if kind == "Nonconserved" and dt > 1e3:
        dt = 1e4  # the mean has no quadratic energy, so only δt bounds its step
    scheme = gs.ImplicitSAV(formula, stabilizer=0, relax=False)
    phi, modified, dissipation, _ = march(flow, dt, scheme, 20)
    operators = 0.2 * DENSE.K, 0 * DENSE.M, DENSE.mobility(kind, MOBILITY)
    check_identity(formula, dt, phi, modified, dissipation, *operators)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("kind", DYNAMICS)
def test_identity_with_operators_a_form_and_two_potentials(kind, formula):
    c = start()
    flow = gs.GradientFlow(
        getattr(gs, kind)(c, MOBILITY),
        [0.2 * c**2 * dx, gs.SquaredLaplacian(c, 0.01, 2), gs.InverseLaplacian(c, 3)],
        [well(c) * dx, (1 + inner(grad(c), grad(c))) ** 0.5 * dx],
    )
    stabilizer = (c**2 + 0.5 * inner(grad(c), grad(c))) * dx
    scheme = gs.ImplicitSAV(formula, G=[gs.Sqrt(9), gs.Exp(9)], stabilizer=stabilizer, relax=False)
    phi, modified, dissipation, xi = march(flow, 0.3, scheme)
    assert np.abs(xi[:, 0] - xi[:, 1]).max() > 1e-3
    L = 0.4 * DENSE.M + DENSE.squared(0.01, 2) + DENSE.inverse(3)
    operators = L, 2 * DENSE.M + DENSE.K, DENSE.mobility(kind, MOBILITY)
    check_identity(formula, 0.3, phi, modified, dissipation, *operators)


@pytest.mark.parametrize("dt", [0.01, 1, 100])
@pytest.mark.parametrize("name", [name for name in MODELS if "forced" not in name])
def test_relaxation_keeps_the_law(name, dt):
    flow = model(name, box([24], 2 * np.pi))
    history = run(flow, 20 * dt, dt, gs.ImplicitSAV(stabilizer=1)).history
    change = np.diff(history["modified_energy"][1:])
    assert (change <= -0.01 * history["dissipation"][2:] + 1e-12 * abs(history["energy"][0])).all()


def test_relaxation_restores_the_true_energy():
    drifts = []
    for relax in (False, True):
        flow = model("cahn_hilliard", box([24], 2 * np.pi))
        history = run(flow, 1, 0.02, gs.ImplicitSAV("bdf1", stabilizer=0, relax=relax)).history
        drifts.append(np.abs(history["modified_energy"] - history["energy"]).max())
    assert drifts[0] > 1e-3 and drifts[1] < 1e-13
