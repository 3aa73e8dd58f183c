"""Integrals that keep their value."""

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

from problems import box, field, gap, ranks, run


def waves(x):
    return np.cos(x[0]) + 2 * np.cos(2 * x[0])


def on_a_sphere(u, dynamics=gs.Nonconserved, **options):
    return gs.GradientFlow(
        dynamics(u), inner(grad(u), grad(u)) / 2 * dx, constraints=[u**2 * dx], **options
    )


def drift(column):
    return np.ptp(column) / abs(column[0])


@pytest.mark.parametrize(
    "dynamics, rates, dt",
    [
        (gs.Nonconserved, (1, 4), gs.Adaptive(1e-3)),
        (gs.VolumePreserving, (1, 4), 0.01),
    ],
)
@ranks(2)
def test_heat_on_a_sphere_is_the_normalised_heat(dynamics, rates, dt):
    u = field(domain := box([16], np.pi), waves, 3)
    history = run(on_a_sphere(u, dynamics), 0.3, dt, record={"norm": u**2 * dx}).history
    a, b = np.array([1, 2]) * np.exp(-0.3 * np.array(rates))
    scale = np.sqrt(5 / (a**2 + b**2))
    assert (
        gap(u, field(domain, lambda x: scale * (a * np.cos(x[0]) + b * np.cos(2 * x[0])), 3)) < 2e-3
    )
    assert drift(history["norm"]) < 1e-12 and np.diff(history["energy"]).max() < 0


@pytest.mark.parametrize("shape, lumped", [("quadrilateral", True), ("triangle", False)])
def test_a_conserved_field_ends_in_the_lowest_mode(shape, lumped):
    u = field(box([10, 2], np.pi, shape), waves, 2)
    result = run(on_a_sphere(u, gs.Conserved, lumped=lumped), 20, record={"norm": u**2 * dx})
    history = result.history
    assert history["energy"][-1] == pytest.approx(history["norm"][0] / 2, rel=2e-3)
    assert drift(history["norm"]) < 1e-12 and np.ptp(history["mass_c"]) < 1e-12


def test_a_constraint_on_the_mass_is_volume_preserving():
    ends = []
    for dynamics, kept in ((gs.VolumePreserving, False), (gs.Nonconserved, True)):
        u = field(box([30], 10.0), lambda x: 0.3 + 0.3 * waves(x / 3.2))
        energy = inner(grad(u), grad(u)) / 2 * dx, (1 - u**2) ** 2 / 4 * dx
        run(gs.GradientFlow(dynamics(u), *energy, constraints=[u * dx] * kept), 3)
        ends.append(u)
    assert gap(*ends) < 1e-3


def several(irreversible):
    """One over two fields, one with a gradient, and one on the wall."""
    domain = box([24], 8.0)
    u, v = field(domain, lambda x: waves(x / 2) / 3, name="u"), field(domain, name="v")
    v.interpolate(lambda x: 0.5 + 0.1 * x[0])
    kept = [ufl.exp(u) * v * dx, u.dx(0) * v * dx, v**2 * ds]
    dynamics = [gs.Nonconserved(u, irreversible=irreversible), gs.Conserved(v, source=0.02)]
    slopes = (inner(grad(u), grad(u)) + inner(grad(v), grad(v))) / 2 * dx
    flow = gs.GradientFlow(dynamics, slopes, (u - v) ** 2 * dx, constraints=kept)
    return flow, {f"g{j}": form for j, form in enumerate(kept)}


@pytest.mark.parametrize("irreversible", [False, True])
@pytest.mark.slow
def test_several_hold_at_once_and_through_a_restart(folder, irreversible):
    (whole, records), (broken, again) = several(irreversible), several(irreversible)
    history = run(whole, 2, record=records).history
    assert all(drift(history[name]) < 1e-12 for name in records)
    assert np.diff(history["energy"] - history["work"]).max() < 0
    assert (whole.fields[0].x.array.max() >= 1) == irreversible
    run(broken, 2, record=again, out=folder, callback=lambda stepper: stepper.t > 1)
    run(broken, 2, record=again, out=folder, resume=True)
    assert gap(whole.fields[0], broken.fields[0]) == 0


def test_fields_that_are_saved_within_a_fixed_step_keep_them(folder):
    u = field(box([16], np.pi), waves, 2)
    history = run(on_a_sphere(u), 0.27, 0.05, record={"norm": u**2 * dx}).history
    assert history["t"][-1] == 0.27 and drift(history["norm"]) < 1e-12


@pytest.mark.slow
def test_they_hold_through_remeshing():
    u = field(box([6], 30.0), degree=2)
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    flow = gs.GradientFlow(
        gs.Nonconserved(u),
        inner(grad(u), grad(u)) / 2 * dx,
        -0.2 * x * u**2 * dx,
        constraints=u**2 * dx,
    )
    options = {"start": {u: ufl.exp(-((x - 8) ** 2))}, "record": {"norm": u**2 * dx}}
    result = run(flow, 5, adapt=gs.Refine(0.1), **options)
    assert result.stats.remeshes > 1 and drift(result.history["norm"]) < 1e-12


@ranks(2)
def test_constraints_that_depend_on_one_another_are_refused():
    u = field(box([8], np.pi), waves)
    energy = inner(grad(u), grad(u)) * dx
    for dynamics, kept, culprit in [
        (gs.Nonconserved, [u * dx, u**2 * dx, (u - 1) ** 2 * dx], 2),
        (gs.Conserved, [u * dx], 0),
    ]:
        with pytest.raises(ValueError, match=rf"depend on one another.*constraints\[{culprit}\]"):
            run(gs.GradientFlow(dynamics(u), energy, constraints=kept), 1)


def test_bad_constraints_are_refused():
    u = field(domain := box([4]), waves)
    t, factor = fem.Constant(domain, 0.0), fem.Constant(domain, 1.0)
    for message, form in [("UFL form", u**2), ("time", t * u * dx), ("no field", factor * dx)]:
        with pytest.raises((TypeError, ValueError), match=message):
            gs.GradientFlow(gs.Nonconserved(u), constraints=[form], time=t)
    flow = gs.GradientFlow(gs.Nonconserved(u), u**2 * dx, constraints=[factor * u * dx])
    with pytest.raises(ValueError, match="constraints"):
        run(flow, 1, callback=lambda _: setattr(factor, "value", 2.0))
