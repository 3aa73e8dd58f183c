"""`verify=True`, against errors that are known."""

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from adapted import WORLD, crowded, function, slopes, square, steered, wells
from dolfinx import fem, mesh
from gsav_fem.demo import integral
from known_errors import estimated_over_true
from ufl import dx

slow = pytest.mark.slow


def decay(count, degree=1, held=False):
    """A wave of the heat equation, with its exact solution at t = 1."""
    line = mesh.create_interval(WORLD, count, [0, np.pi])
    u, x = function(line, degree), ufl.SpatialCoordinate(line)[0]
    V, wave = u.function_space, (ufl.sin if held else ufl.cos)(x)
    ends = fem.locate_dofs_geometrical(V, lambda x: np.abs(np.sin(x[0])) < 1e-9)
    dynamics = gs.Nonconserved(u, bcs=[fem.dirichletbc(0.0, ends, V)] * held)
    return gs.GradientFlow(dynamics, slopes(u), None), {u: wave}, np.exp(-1) * wave


def true_error(u, exact):
    mean = integral(u * dx) / np.pi
    return np.sqrt(integral((u - exact) ** 2 * dx(degree=8)) / integral((u - mean) ** 2 * dx))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("held", [False, True])
def test_the_error_of_a_coarse_mesh(held, capfd):
    flow, start, exact = decay(8, held=held)
    errors = gs.solve(flow, 1, gs.Adaptive(1e-4), start=start, verify=True, progress=False).errors
    assert errors["u"].space == pytest.approx(true_error(flow.fields[0], exact), rel=0.1)
    assert errors["u"].time < errors["u"].space / 20 and list(errors) == ["u", "energy"]
    assert ("refine the mesh" in capfd.readouterr().err) == (WORLD.rank == 0)


@pytest.mark.parametrize(("dt", "cure"), [(0.07, "lower dt"), (gs.Adaptive(0.03), "lower the tol")])
@slow
def test_the_error_of_long_steps(dt, cure):
    flow, start, exact = decay(20, 3)
    result = gs.solve(flow, 1, dt, start=start, verify=True, progress=False)
    energy, errors = result.history["energy"], result.errors
    assert 0.5 < errors["u"].time / true_error(flow.fields[0], exact) < 2
    gap = abs(energy[-1] - np.pi / 4 * np.exp(-2)) / np.ptp(energy)
    assert 0.5 < errors["energy"].time / gap < 2 and cure in str(errors)


@pytest.mark.ranks(1, 2)
@slow
def test_fields_files_and_callbacks_are_those_of_the_plain_run(folder):
    found = []
    for verify in (False, True):
        (flow, options), calls, out = steered(), [], folder / str(verify)
        options["callback"].append(lambda stepper, calls=calls: calls.append(stepper.t))
        result = gs.solve(flow, 20, adapt=gs.Refine(2), out=out, verify=verify, **options)
        files = {p.relative_to(out): p.read_bytes() for p in out.rglob("*.*") if p.suffix != ".npz"}
        files.pop(next(name for name in files if name.name == "run.json"))
        found.append((flow.fields[0].x.array.tolist(), calls, files))
    assert found[0] == found[1]
    flow, options = steered()
    exact = gs.solve(flow, 20, gs.Adaptive(1e-4), adapt=gs.Refine(0.2), **options).history["energy"]
    true = abs(result.history["energy"][-1] - exact[-1]) / np.ptp(exact)
    assert true / 2 < sum(result.errors["energy"]) < 2 * true + 2 * result.errors["energy"].time
    assert result.errors["u"].space < 0.05


@slow
@pytest.mark.parametrize("adapt", [None, gs.Refine(1.1)])
def test_a_rerun_has_all_that_belongs_to_the_flow(adapt):
    flow, options = crowded(square(3 if adapt else 24))
    errors = gs.solve(flow, 6, adapt=adapt, verify=True, progress=False, **options).errors
    assert list(errors) == ["u", "heat", "w", "energy"]
    assert all(0 < error.time < 0.005 and 0 < error.space < 0.06 for error in errors.values())


@slow
def test_a_sensitive_pattern_is_named():
    u = function(square(40, 32), 1)
    gs.randomize(u, amplitude=0.01, seed=2)
    with pytest.warns(gs.AccuracyWarning, match="too sensitive"):
        flow = gs.GradientFlow(gs.Conserved(u), slopes(u), wells(u))
        errors = gs.solve(flow, 100, verify=True, progress=False).errors
    assert errors["u"].space > 0.25 and errors["energy"].space < 0.1


def test_a_resumed_run_is_verified_from_its_start_or_not_at_all(folder):
    def resumed(name, **options):
        for t_end in (0.5, 1):
            flow, start, _ = decay(8)
            if options:
                options["callback"] = gs.At(0.2, lambda s: s.flow.fields[0].x.array.__imul__(2))
            settings = {"out": folder / name, "resume": True, "verify": t_end == 1}
            result = gs.solve(flow, t_end, start=start, **settings, **options)
        return result.errors["u"].space

    flow, start, _ = decay(8)
    whole = gs.solve(flow, 1, start=start, verify=True).errors["u"].space
    assert resumed("plain") == pytest.approx(whole, rel=0.01)
    with pytest.warns(gs.AccuracyWarning, match="without resume"):
        assert np.isnan(resumed("steered", callback=None))


def test_noise_is_refused():
    u = function(square(2), 1)
    flow = gs.GradientFlow(gs.Nonconserved(u, noise=gs.Noise(1e-3)), slopes(u), None)
    with pytest.raises(ValueError, match="several seeds"):
        gs.solve(flow, 1, verify=True)


@slow
@pytest.mark.parametrize("seed", range(6))
def test_random_flows_with_exact_solutions(seed):
    assert 0.5 < estimated_over_true(seed).ratio < 2
