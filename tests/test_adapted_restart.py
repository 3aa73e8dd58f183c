"""Output, pictures and checkpoints across meshes."""

import json
import shutil

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import pytest
import remeshes
from adapted import WORLD, at, cells, crowded, disc, run, square, steered
from gsav_fem.demo import integral
from gsav_fem.run import adapting
from PIL import Image
from ufl import dx

from launch import ROOT

FIXTURE = ROOT / "tests" / "fixtures" / "version_2"


def part(t_end, out, comm=WORLD, **more):
    flow, options = steered(comm)
    options["callback"] += more.pop("callback", [])
    return run(flow, t_end, 0.4, out=out, resume=True, save_at=[3, 9, 15], **options, **more)


def assert_alike(result, whole, rtol=1e-9):
    for name in ("t", "energy", "work", "mass_u", "E"):
        np.testing.assert_allclose(
            result.history[name], whole.history[name], rtol, 1e-9, err_msg=name
        )


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("stop", [4, 12])
@pytest.mark.slow
def test_a_run_resumes_on_any_ranks_as_if_unbroken(stop, folder):
    out, halt = folder / "out", lambda stepper: stepper.t >= stop
    if WORLD.rank == 0:
        assert part(20, out, MPI.COMM_SELF, callback=[halt]).status == "stopped"
    WORLD.barrier()
    part(20, out, callback=[lambda stepper: stepper.t >= 17])
    if WORLD.rank == 0:
        result, whole = (part(20, path, MPI.COMM_SELF) for path in (out, folder / "whole"))
        assert_alike(result, whole, 1e-7)
        assert whole.stats.remeshes > 2 and result.stats.steps < whole.stats.steps / 3


def test_a_stored_checkpoint_of_version_2_resumes(folder):
    out = shutil.copytree(FIXTURE, folder / "out")
    manifest = json.loads(max(out.glob("checkpoints/*/checkpoint.json")).read_text())
    result, whole = part(20, out), part(20, folder / "whole")
    assert manifest["format"] == 2 and result.stats.steps < whole.stats.steps / 2
    assert at(result, "mass_u", 20) == pytest.approx(at(whole, "mass_u", 20), abs=0.02)


@pytest.mark.slow
def test_an_error_in_a_remesh_keeps_the_step_before_it(folder, monkeypatch):
    calls, hand_over = [], adapting.hand_over

    def failing(*arguments):
        if calls.append(None) or len(calls) == 2:
            raise MemoryError
        hand_over(*arguments)

    monkeypatch.setattr(adapting, "hand_over", failing)
    with pytest.raises(MemoryError):
        part(20, folder / "out")
    last = gs.load(folder / "out").history["t"][-1]
    result, whole = part(20, folder / "out"), part(20, folder / "whole")
    assert_alike(result, whole)
    assert result.stats.steps == np.sum(whole.history["t"] > last) < whole.stats.steps


@pytest.mark.slow
@pytest.mark.ranks(1, 2)
def test_the_same_script_resumes_its_own_run_with_all_that_belongs_to_it(folder):
    flow, options = crowded(square(3))
    del options["callback"]
    options |= {"out": folder / "out", "resume": True, "save_at": [3]}
    run(flow, 3, 1.1, **options)
    result = run(flow, 6, 1.1, **options | {"record": {"wet": options["record"]["wet"]}})
    flow, again = crowded(square(3))
    whole = run(flow, 6, 1.1, start=again["start"], record=again["record"], save_at=[3])
    for name in ("energy", "wet", "mass_heat"):
        assert at(result, name, 6) == pytest.approx(at(whole, name, 6), rel=2e-3)


@pytest.mark.slow
def test_checkpoints_of_fixed_and_adapted_runs(folder):
    options = {"out": folder / "out", "resume": True, "progress": False}
    gs.solve(disc(square(16)), 2, **options)
    version = lambda: json.loads(max(folder.glob("out/*/*/checkpoint.json")).read_text())["format"]  # noqa: E731
    assert version() == 1
    result = gs.solve(disc(square(16)), 4, adapt=gs.Refine(), **options)
    assert version() == 2 and result.stats.remeshes > 0
    with pytest.raises(ValueError, match="Resume it with adapt"):
        gs.solve(disc(square(16)), 6, **options)
    with pytest.raises(ValueError, match="another mesh"):
        gs.solve(disc(square(8)), 6, adapt=gs.Refine(), **options)
    with pytest.raises(ValueError, match="another problem"):
        gs.solve(disc(square(16), weight=2), 6, adapt=gs.Refine(), **options)


@pytest.mark.ranks(1, 2)
@pytest.mark.slow
def test_each_saved_time_has_its_own_mesh(folder):
    flow = disc(square(2, 40), 20)
    result = run(flow, 150, 1.3, out=folder / "out", save_at=[50, 100])
    saved = gs.load(folder / "out")
    fields = [saved.field("u", t) for t in saved.times]
    assert len(set(map(cells, fields))) > 2 and cells(fields[-1]) == cells(flow.fields[0])
    for t, u in zip(saved.times, fields, strict=True):
        assert integral(u * dx) == pytest.approx(at(result, "mass_u", t), rel=1e-10)
        area = np.pi * (400 - 2 * t) / 4
        assert gs.analysis.domain_sizes(u, 0) == pytest.approx([area], rel=0.04)
    gs.film(saved, folder / "mesh.gif", mesh=True, dpi=40)
    axes = gs.plot_field(fields[0], mesh=True)
    if WORLD.rank == 0:
        assert Image.open(folder / "mesh.gif").n_frames == 4
        assert len(axes.collections[-1].get_segments()) == 3 * cells(fields[0])


@pytest.mark.slow
def test_kills_during_remeshes_lose_nothing(folder):
    remeshes.kills(3, folder, np.random.default_rng(0))


@pytest.mark.slow
@pytest.mark.ranks(2)
def test_memory_stays_flat_over_many_remeshes():
    used = remeshes.memory(60)
    assert np.median(used[-10:]) - np.median(used[15:25]) < 5
