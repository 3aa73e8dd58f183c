"""Checkpoints that are old, damaged, or of another run."""

import json
import shutil

import gsav_fem as gs
import numpy as np
import pytest
from dolfinx import fem
from gsav_fem.io.checkpoint import checksum
from gsav_fem.parallel import on_root
from ufl import SpatialCoordinate, conditional, dx, grad, gt, inner, max_value

from fixtures import make_lumped
from fixtures.make_checkpoints import STEPS, T_SAVED, make_flow
from fixtures.make_results import mixture, patchwork
from launch import ROOT
from problems import WORLD, box, field, pfhub_start, run
from runs import DT, assert_same, contents, read_csv, small, table


def stored(name, folder):
    """Put a version-1 checkpoint into the folder."""
    fixture = ROOT / "tests" / "fixtures" / "version_1" / name
    return shutil.copytree(fixture, folder / "checkpoints" / "000000")


def rewrite(checkpoint, change):
    """Change a manifest as another release might have written it."""
    path = checkpoint / "checkpoint.json"
    body = json.loads(path.read_text())
    version, _ = body.pop("format"), body.pop("crc32")
    change(body)
    path.write_text(json.dumps({"format": version, "crc32": checksum(body), **body}))


@pytest.mark.parametrize("name", STEPS)
def test_version_1_opens_whole(folder, name):
    checkpoint, flow = stored(name, folder), make_flow()
    result = run(flow, T_SAVED, *STEPS[name], out=folder, resume=True)
    assert result.stats.steps == 0
    rows = np.load(checkpoint / "history.npz")["rows"]
    assert table(result.history) == pytest.approx(rows, rel=1e-12)
    assert (
        read_csv(folder)[0] == json.loads((checkpoint / "checkpoint.json").read_text())["columns"]
    )
    values = np.concatenate([np.load(piece)["values_0"] for piece in checkpoint.glob("rank_*")])
    assert np.sort(flow.fields[0].x.array) == pytest.approx(np.sort(values), rel=1e-13)


def test_version_1_resumes_a_fixed_step_exactly(folder):
    stored("fixed", folder)
    resumed = run(make_flow(), 30, *STEPS["fixed"], out=folder, resume=True)
    assert resumed.stats.steps == 103
    assert_same(resumed.history, run(make_flow(), 30, *STEPS["fixed"]).history)


def forget_and_invent(body):
    memory = body["stepper"]
    memory["control"] = {"from_the_future": 1}
    memory["integrator"] = {"from_the_future": [1, 2], "roughness": [1, 2, 3]}
    memory["settings"]["from_the_future"] = memory["state"]["from_the_future"] = 1
    memory["from_the_future"] = body["identity"]["problem"]["from_the_future"] = 1
    del memory["estimator"], memory["settings"]["dt_max"], body["identity"]["problem"]["source"]


@pytest.mark.parametrize("change", [len, forget_and_invent, lambda body: body["stepper"].clear()])
def test_version_1_resumes_step_control_whatever_it_saved(folder, change):
    rewrite(stored("adaptive", folder), change)
    resumed = run(make_flow(), 15, *STEPS["adaptive"], out=folder, resume=True).history
    energy = run(make_flow(), 15, 0.02).history["energy"]
    assert T_SAVED in resumed["t"] and np.all(np.diff(resumed["t"]) > 0)
    assert abs(resumed["energy"][-1] - energy[-1]) < 0.005 * (energy[0] - energy[-1])


def test_a_later_format_asks_for_an_upgrade(folder):
    (stored("fixed", folder) / "checkpoint.json").write_text('{"format": 3}')
    with pytest.raises(ValueError, match="format version 3.*Upgrade"):
        run(make_flow(), 30, out=folder, resume=True)


def flip(path):
    data = bytearray(path.read_bytes())
    data[data.index(b'"t": ') + 5 if path.suffix == ".json" else len(data) // 2] ^= 1
    path.write_bytes(data)


def cut(path):
    path.write_bytes(path.read_bytes()[:200])


def pickled(path):
    with path.open("wb") as file:
        np.savez(file, **dict.fromkeys(["rows", "points_0"], np.array([{}])))


@pytest.mark.parametrize("name", ["checkpoint.json", "history.npz", "rank_0.npz"])
@pytest.mark.parametrize("harm", [flip, cut, pickled, lambda path: path.unlink()])
def test_a_damaged_checkpoint_gives_way_to_the_older_one(folder, name, harm):
    run(small(), 2, DT, out=folder, checkpoint_every=0)
    older, newer = sorted((folder / "checkpoints").iterdir())
    harm(newer / name)
    with pytest.warns(UserWarning, match=f"{newer.name} is damaged.*Resuming from .*{older.name}"):
        resumed = run(small(), 3, DT, out=folder, resume=True)
    assert resumed.stats.steps == 5 and older.is_dir()
    assert_same(resumed.history, run(small(), 3, DT).history)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "name", ["history.npz", f"rank_{WORLD.size - 1}.npz"], ids=["rows", "piece"]
)
def test_a_sound_file_of_another_checkpoint_is_damage(folder, name):
    run(small(), 2, DT, out=folder, checkpoint_every=0)
    older, newer = on_root(WORLD, lambda: sorted((folder / "checkpoints").iterdir()))
    on_root(WORLD, lambda: shutil.copy(older / name, newer / name))
    with pytest.warns(UserWarning, match=f"{name} belongs to another checkpoint"):
        resumed = run(small(), 3, DT, out=folder, resume=True)
    assert_same(resumed.history, run(small(), 3, DT).history)


def test_with_no_sound_checkpoint_nothing_is_lost(folder):
    run(small(), 2, DT, out=folder)
    cut(folder / "checkpoints" / "000000" / "rank_0.npz")
    before = contents(folder)
    with pytest.raises(ValueError, match="damaged.*overwrite=True"):
        run(small(), 3, DT, out=folder, resume=True)
    assert contents(folder) == before


def variant(domain=None, degree=1, kind=gs.Conserved, mobility=5, kappa=1, well=5, **options):
    c = field(domain or box((12, 12), 40), pfhub_start, degree)
    gradient, potential = inner(grad(c), grad(c)), (c - 0.3) ** 2 * (0.7 - c) ** 2
    dynamics = kind(c, mobility, source=options.pop("source", None))
    return gs.GradientFlow(dynamics, kappa * gradient * dx, well * potential * dx, **options)


def test_another_mesh_or_problem_is_refused_by_name(folder):
    run(small(), 1, DT, out=folder)
    before, warped = contents(folder), box((12, 12), 40)
    warped.geometry.x[:] = warped.geometry.x**2 / 40
    for options, cause in [
        ({"domain": box((12, 13), 40)}, "mesh .number of cells: 288 there, 312 here"),
        ({"domain": box((12, 12), 41)}, "mesh .extent"),
        ({"domain": warped}, "mesh .its nodes"),
        ({"degree": 3}, "problem .degree"),
        ({"kind": gs.Nonconserved}, "problem .dynamics"),
        ({"periodic": True}, "problem .periodic"),
        ({"mobility": 5.001}, "problem .mobility"),
        ({"kappa": 1.001}, "problem .quadratic"),
        ({"well": 5.001}, "problem .potential"),
        ({"source": 0.1}, "problem .source"),
    ]:
        flow = variant(**options)
        start = flow.fields[0].x.array.copy()
        with pytest.raises(ValueError, match=f"another {cause}"):
            run(flow, 2, DT, out=folder, resume=True)
        assert np.array_equal(flow.fields[0].x.array, start)
    assert contents(folder) == before
    # The same energy, written in another way, is the same problem.
    assert run(variant(), 2, DT, out=folder, resume=True).stats.steps == 4


def hidden(penalty=0.1, cutoff=1e-4, onset=50.0, spot=0.0, edge=6.0):
    """Each argument acts only where the fields have not yet been, or in one place."""
    domain = box((8,), 8)
    u, clock = field(domain, lambda x: 0.5 + 0 * x[0]), fem.Constant(domain, 0.0)
    stiffness = field(domain, lambda x: 1 + x[0] + spot * (x[0] == 3))
    wall = fem.Constant(domain, penalty) * stiffness * max_value(u - 0.5, 0) ** 3
    source = conditional(gt(clock, onset), max_value(SpatialCoordinate(domain)[0] - edge, 0), 0)
    potential = (u**4 / 4 - u + wall + gs.xlogx(u, cutoff)) * dx
    dynamics = gs.Nonconserved(u, source=source)
    return gs.GradientFlow(dynamics, inner(grad(u), grad(u)) * dx, potential, time=clock)


@pytest.mark.ranks(1, 2)
def test_a_change_is_refused_wherever_it_acts(folder):
    run(hidden(), 0.02, 0.01, out=folder)
    before = on_root(WORLD, lambda: contents(folder))
    for name, value, cause in [
        ("penalty", 100.0, "potential"),
        ("cutoff", 1e-5, "potential"),
        ("spot", 0.01, "potential"),
        ("onset", 51.0, "source of field 0"),
        ("edge", 6.5, "source of field 0"),
    ]:
        with pytest.raises(ValueError, match=f"another problem .{cause}: its formula"):
            run(hidden(**{name: value}), 0.04, 0.01, out=folder, resume=True)
    assert on_root(WORLD, lambda: contents(folder) == before)
    assert run(hidden(), 0.04, 0.01, out=folder, resume=True).stats.steps == 2


def results(name, folder):
    shutil.copytree(ROOT / "tests" / "fixtures" / "runs" / name, folder, dirs_exist_ok=True)


def test_stored_formulas_keep_their_meaning(folder):
    results("patchwork", folder)
    with pytest.raises(ValueError, match="another problem .potential"):
        run(patchwork(height=1.001), 0.03, 0.01, out=folder, resume=True)
    assert run(patchwork(), 0.03, 0.01, out=folder, resume=True).stats.steps == 1


@pytest.mark.parametrize("as_number", [False, True])
def test_version_1_resumes_under_lumping_by_term_with_its_changed_constant(folder, as_number):
    results("lumped", folder)
    resumed = make_lumped.solve(1, folder, as_number)
    whole = make_lumped.solve(1, folder / "whole")
    assert 0.2 in resumed.history["t"] and resumed.stats.steps < len(resumed.history["t"]) - 10
    assert resumed.history["energy"][-1] == pytest.approx(whole.history["energy"][-1], rel=0.02)


def test_version_1_resumes_under_a_lower_default_cutoff(folder):
    results("mixture", folder)
    for changed in (mixture(theta=1.001), mixture(cutoff=1e-6)):
        with pytest.raises(ValueError, match="another problem .potential"):
            run(changed, 0.03, 0.01, out=folder, resume=True)
    assert run(mixture(), 0.03, 0.01, out=folder, resume=True).stats.steps == 1
    assert run(mixture(), 0.04, out=folder, resume=True).history["t"][-1] == 0.04
