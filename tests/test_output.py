"""What a run writes, shows and tells its callbacks."""

import json
import pty
import subprocess
import sys
import termios
from contextlib import redirect_stderr, suppress

import dolfinx
import gsav_fem as gs
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

from launch import MPIRUN, ROOT
from problems import WORLD, box, field, model, run
from runs import DT, after, contents, frames, read_csv, small, table


def test_the_history_grows_as_the_run_goes(folder):
    def look(stepper):
        rows = read_csv(folder)[1]
        assert len(rows) == stepper.stats.steps + 1
        assert rows[-1, :3].tolist() == [stepper.t, stepper.dt, stepper.energy]

    result = run(small(), 3, out=folder, callback=look)
    header, rows = read_csv(folder)
    assert header == ["t", "dt", "energy", "modified_energy", "dissipation", "xi_0", "mass_c"]
    assert np.array_equal(rows, table(result.history))


@pytest.mark.parametrize(
    "names", [("f", "f"), ("=1+1", 'a,"b"\n@c'), ("x;=1+1", "φ\t-1"), ("../up", "<a & b>")]
)
def test_names_of_fields_stay_text(folder, names):
    flow = model("mixed", box((6, 6), 2 * np.pi))
    flow.fields[0].name, flow.fields[1].name = names
    result = run(flow, 0.02, 0.01, out=folder)
    expected = ["mass_f_0", "mass_f_1"] if names[0] == "f" else [f"mass_{n}" for n in names]
    header, rows = read_csv(folder)
    assert header[5:] == ["xi_0", "xi_1", *expected] and rows.shape == (3, 9)
    assert set(expected) < set(result.history) and frames(folder) == [0, 0.02]


@pytest.mark.parametrize("dt", [0.3, gs.Adaptive()], ids=["fixed", "adaptive"])
def test_fields_are_written_at_exactly_the_times_asked_for(folder, dt):
    flow, early = small(), small()
    result = run(flow, 2, dt, out=folder, save_at=[1, -1, 0, 0.05, 1, 2 - 2e-16, 7])
    assert frames(folder) == [0, 0.05, 1, 2] and result.history["t"][-1] == 2
    run(early, 1, dt, save_at=[0.05])
    for serial, expected in [(2, early), (3, flow)]:
        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(folder / "fields" / f"{serial:06d}.pvtu")
        reader.Update()
        values = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("c"))
        assert np.sort(values) == pytest.approx(np.sort(expected.fields[0].x.array), abs=1e-12)


def test_round_off_adds_no_step():
    assert 3 * 0.3 < 0.9
    assert run(small(), 0.9, 0.3, save_at=[0.7]).history["t"].tolist() == [0, 0.3, 0.6, 0.9]


def test_versions_and_settings_are_recorded(folder):
    run(small(), 1, DT, gs.ImplicitSAV("cn", G=gs.Sqrt(2)), out=folder, save_at=np.array([0.5]))
    run(small(), 2, gs.Adaptive(1e-2), out=folder, resume=True)
    first, second = json.loads((folder / "run.json").read_text())["runs"]
    assert first["versions"]["dolfinx"] == dolfinx.__version__
    assert {"gsav_fem", "petsc", "mpi", "numpy", "python"} < first["versions"].keys()
    expected = {"dt": DT, "formula": "cn", "G": "Sqrt(2.0)", "save_at": [0.5], "t_end": 1}
    assert {name: first["settings"][name] for name in expected} == expected
    assert (first["resumed_at"], second["resumed_at"], second["settings"]["tol"]) == (None, 1, 1e-2)


def test_without_out_nothing_is_written(folder, monkeypatch):
    monkeypatch.chdir(folder)
    run(small(), 1, DT, save_at=[0.5])
    assert not list(folder.iterdir())


def test_results_are_replaced_only_when_asked(folder):
    run(small(), 2, DT, out=folder, save_at=[1], checkpoint_every=0)
    mine = [folder / name / "notes.txt" for name in (".", "fields", "checkpoints")]
    for path in mine:
        path.write_text("mine")
    before = contents(folder)
    with pytest.raises(FileExistsError, match="resume=True.*overwrite=True"):
        run(small(), 1, DT, out=folder)
    with pytest.raises(ValueError, match="dt"):
        run(small(), 1, -DT, out=folder, overwrite=True)
    assert contents(folder) == before

    run(small(), 0.5, DT, out=folder, overwrite=True)
    assert frames(folder) == [0, 0.5] and len(read_csv(folder)[1]) == 3
    assert len(list(folder.glob("checkpoints/0*"))) == 1 and len(list(folder.glob("*/*.vtu"))) == 2
    assert all(path.exists() for path in mine)


def test_bad_arguments(folder):
    (folder / "file").touch()
    for options, error, cause in [
        ({"t_start": 2}, ValueError, "before t_start"),
        ({"save_at": [np.nan]}, ValueError, "save_at"),
        ({"save_at": None}, TypeError, "save_at"),
        ({"callback": 3}, TypeError, "callback"),
        ({"checkpoint_every": -1}, ValueError, "checkpoint_every"),
        ({"resume": True}, ValueError, "needs `out`"),
        ({"out": True}, TypeError, "out must be"),
        ({"out": folder / "file"}, ValueError, "is a file"),
        ({"out": folder / "file" / "below"}, OSError, "Cannot write to"),
    ]:
        with pytest.raises(error, match=cause):
            run(small(), 1, DT, **options)


@pytest.mark.ranks(1, 2)
def test_one_rank_speaks_for_all(folder):
    last, seen = WORLD.rank == WORLD.size - 1, []

    def fail(stepper):
        if last:
            raise KeyError("mine")

    # Only True stops a run: a callback may well return a number by chance.
    callbacks = [lambda s: np.bool_(last and s.t == 1), lambda s: seen.append(s.t), lambda s: 5]
    result = run(small(), 5, DT, out=folder, callback=callbacks)
    assert result.status == "stopped" and seen == [0.25, 0.5, 0.75, 1]
    assert frames(folder) == [0, 1]
    with pytest.raises(FileExistsError):
        run(small(), 5, DT, out=folder)
    with pytest.raises(KeyError, match="mine"):
        run(small(), 5, DT, out=folder, resume=True, callback=fail)

    def block(_):
        if last:
            (folder / "checkpoints").rename(folder / "moved")
            (folder / "checkpoints").touch()

    with pytest.raises(OSError, match="Cannot write to"):
        run(small(), 5, DT, out=folder, resume=True, callback=[block, after(1)])
    assert read_csv(folder)[1][:, 0].tolist() == [0, 0.25, 0.5, 0.75, 1, 1.25, 1.5]


@pytest.mark.parametrize("start", [0.5, 1e-7, 1], ids=["moving", "unstable", "steady"])
def test_steady_state_stops_at_rest_and_not_at_a_slow_start(start):
    c = field(box((4,)), lambda x: start + 0 * x[0])
    flow = gs.models.allen_cahn(c, epsilon=1)
    result = run(flow, 1e3, gs.Adaptive(dt_max=0.5), callback=gs.SteadyState(1e-5))
    assert result.status == "stopped" and result.history["t"][-1] < 50
    assert c.x.array == pytest.approx(1, abs=1e-5)


def test_a_log_gets_a_few_whole_lines(capsys):
    result = gs.solve(small(), 50, DT)
    out, log = capsys.readouterr()
    lines = log.splitlines()
    assert out == "" and "\r" not in log and "\x1b" not in log and 10 <= len(lines) <= 16
    assert all("t = " in line and "dt = 0.25" in line and "left" in line for line in lines)
    assert lines[-1].startswith("100%") and f"{result.history['energy'][-1]:.6g}" in lines[-1]
    run(small(), 1, DT)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("launched", [False, True], ids=["alone", "mpirun"])
def test_a_terminal_gets_one_line_that_fits(launched):
    if launched and "HYDRA" not in subprocess.getoutput(f"{MPIRUN} --version"):
        pytest.skip("only MPICH's launcher lets a rank see the terminal")
    screen, device = pty.openpty()
    termios.tcsetwinsize(device, (24, 80))
    with open(device, "w") as terminal, redirect_stderr(terminal):
        if launched:
            code = "from runs import *; import gsav_fem; gsav_fem.solve(small(), 20, DT)"
            command = [MPIRUN, "-n", "2", sys.executable, "-W", "ignore", "-c", code]  # of the mesh
            streams = {"stdin": subprocess.DEVNULL, "stderr": terminal}
            subprocess.run(command, cwd=ROOT / "tests", timeout=100, check=True, **streams)
        else:
            gs.solve(small(), 20, DT)
    shown = b""
    with suppress(OSError), open(screen, "rb", buffering=0) as stream:
        while chunk := stream.read(4096):
            shown += chunk
    bars = shown.decode().replace("\x1b[K", "").strip("\r\n").split("\r")
    assert shown.count(b"\n") == 1 and shown.count(b"100%") == 1
    assert all(len(bar) < 80 and "energy" in bar and bar.endswith("left") for bar in bars), bars
    assert bars[-1].startswith("100% [#####")
