"""A saved run reads back as it was written, as a film too, and from the command line."""

import json
import os
import shutil
import signal

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from gsav_fem.__main__ import main
from gsav_fem.analysis import domain_sizes, interface_size, probe
from gsav_fem.io.fields import FieldSeries
from gsav_fem.io.frames import read_frame
from gsav_fem.io.rebuild import SavedMesh
from gsav_fem.io.saved import load
from gsav_fem.parallel import on_root
from gsav_fem.plot.films import film
from gsav_fem.plot.vectors import drawable
from matplotlib.animation import FFMpegWriter
from PIL import Image, ImageSequence
from shapes import SHAPES, WORLD, bent, function, ring, sphere, unit

from fixtures.make_run import STARTS
from launch import ROOT, mpirun, start
from problems import integral, run
from runs import DT, contents, small

OLD = ROOT / "tests" / "fixtures" / "run_0.1.0"


def save(folder, frames, keep_until=None):
    """Write {t: [fields]} as `solve` does, but with nothing to compile."""
    first = next(iter(frames.values()))
    for t, fields in frames.items():
        FieldSeries(folder, {field.name: field for field in fields}, keep_until).write(t)
        keep_until = t
    degrees = [field.function_space.ufl_element().degree for field in first]
    record = {"runs": [{"settings": {"problem": {"degree": degrees, "periodic": []}}}]}
    comm = first[0].function_space.mesh.comm
    on_root(comm, lambda: (folder / "run.json").write_text(json.dumps(record)))
    on_root(comm, lambda: (folder / "history.csv").write_text("t\n0.0\n"))


def rough(x):
    return np.sin(9 * x[0] + 5 * x[1] ** 2) + np.cos(7 * x[2] - 3 * x[0])


def assert_equal(loaded, field):
    """The same kind of mesh and space, and the same values at the original's nodes."""
    a, b = loaded.function_space, field.function_space
    assert loaded.name == field.name and a.ufl_element() == b.ufl_element()
    assert a.dofmap.index_map.size_global == b.dofmap.index_map.size_global
    assert a.mesh.geometry.dim == b.mesh.geometry.dim
    assert a.mesh.geometry.cmaps[0].degree == b.mesh.geometry.cmaps[0].degree
    nodes = np.column_stack([b.tabulate_dof_coordinates(), field.x.array])
    nodes = np.concatenate(b.mesh.comm.allgather(nodes))
    assert probe(loaded, nodes[:, :3]) == pytest.approx(nodes[:, 3], abs=1e-10)


MESHES = {shape: lambda shape=shape: unit(shape, 2) for shape in SHAPES} | {
    "one cell": lambda: unit("quadrilateral", 1),
    "curved triangles": lambda: ring("triangle", 3, degree=3),
    "curved hexahedra": lambda: ring("hexahedron", 2),
    "sphere": lambda: sphere(2, 2),
    "far and small": lambda: bent(unit("triangle", 3), 1, lambda x: 1e-9 * (x + [50, 0, 0])),
}


@pytest.mark.parametrize("kind", MESHES)
def test_fields_come_back_exactly(folder, kind):
    domain = MESHES[kind]()
    scale = 1e9 if kind == "far and small" else 1
    for degrees in [(1,), (4, 2)] + [(14, 3)] * (kind == "quadrilateral"):
        fields = [function(domain, p, lambda x: rough(scale * x), f"p{p}") for p in degrees]
        save(folder, {0: fields})
        saved = load(folder)
        for field in fields:
            assert_equal(saved.field(field.name, 0), field)
        WORLD.barrier()


@pytest.mark.ranks(3)
@pytest.mark.parametrize("kind", ["one cell", "curved hexahedra", "sphere"])
def test_fields_come_back_exactly_on_several_ranks(folder, kind):
    test_fields_come_back_exactly(folder, kind)


def test_a_vector_in_a_frame_becomes_a_vector_field():
    frame = read_frame(OLD / "fields/000000.pvtu")
    saved = SavedMesh(WORLD, frame)
    u = saved.function("u", (frame.points**2)[saved.match(frame)], None)
    assert probe(u, (1.3, 2.2)) == pytest.approx([1.3**2, 2.2**2])
    assert probe(drawable(u), (2, 3)) == pytest.approx(np.hypot(4, 9))


@pytest.mark.ranks(3)
def test_times_from_other_numbers_of_ranks_share_one_mesh(folder):
    shared = function(unit("tetrahedron", 3), 3, rough)
    alone = function(unit("tetrahedron", 3, MPI.COMM_SELF), 3, lambda x: rough(x[::-1]))
    save(folder, {0: [shared]})
    on_root(WORLD, lambda: save(folder, {1: [alone]}, keep_until=0))
    for comm in (WORLD, MPI.COMM_SELF):
        saved = load(folder, comm)
        first, second = (saved.field("c", t) for t in (0, 1))
        assert first.function_space is second.function_space
        assert_equal(first, shared)
        assert_equal(second, alone)


@pytest.mark.ranks(1, 2)
def test_the_faces_of_a_crack_stay_apart(folder):
    points = np.array([[0.0], [1], [2], [2], [3], [5]])[: 6 * (WORLD.rank == 0)]
    cells = np.array([[0, 1], [1, 2], [3, 4], [4, 5]])[: 4 * (WORLD.rank == 0)]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    domain = mesh.create_mesh(WORLD, cells, element, points)
    flat, jump = (function(domain, 1, lambda x: 1 + 0 * x[0]) for _ in range(2))
    right = np.flatnonzero(domain.topology.original_cell_index >= 2)
    jump.x.array[jump.function_space.dofmap.list[right]] = 3
    for frames in [{0: [flat], 1: [jump]}, {1: [jump], 2: [flat]}]:
        save(folder, frames)
        loaded = load(folder).field("c", 1)
        assert domain_sizes(loaded, 0) == pytest.approx([3, 2]) and interface_size(loaded, 2) == 0
        assert probe(loaded, [1.9, 2.1]) == pytest.approx([1, 3])


@pytest.mark.ranks(1, 2)
def test_a_run_of_release_0_1_0_opens_whole():
    before, saved = contents(OLD), load(OLD)
    assert saved.times.tolist() == [0, 0.2, 0.3] and saved.names == ["u", "v"]
    domain = mesh.create_rectangle(WORLD, [(0, 0), (4, 3)], (4, 2))
    for degree, name in enumerate(saved.names, 1):
        assert_equal(saved.field(name, 0), function(domain, degree, STARTS[name], name))
    rows = np.load(OLD / "checkpoints/000001/history.npz")["rows"]
    assert np.array_equal(saved.history["energy"], rows[:, 2])
    assert np.array_equal(saved.history["xi"], rows[:, 5:6])
    for t, row in [(0.2, 4), (0.1 + 0.2, 6)]:
        v = saved.field("v", t)
        mass = integral(v.function_space.mesh, v * ufl.dx)
        assert mass == pytest.approx(saved.history["mass_v"][row], rel=1e-12)
    u = saved.field("u", 0)  # its one stripe lies across the seam
    assert domain_sizes(u, 0.5) == pytest.approx([3])
    assert probe(u, [(9, 1), (-2, 1)]) == pytest.approx([0, -1]) and contents(OLD) == before


@pytest.mark.ranks(1, 2)
def test_a_run_is_read_while_it_goes_and_when_it_has_ended(folder):
    flow, seen = small(periodic=True), []

    def look(stepper):
        saved = load(folder)
        assert saved.history["t"][-1] == stepper.t
        seen.append(saved.times.tolist())
        if stepper.t == 0.5:
            assert_equal(saved.field("c", 0.5), flow.fields[0])

    result = run(flow, 0.75, DT, out=folder, save_at=[0.5], callback=look)
    assert seen == [[0], [0, 0.5], [0, 0.5, 0.75]]
    saved = load(folder)
    assert list(saved.history) == list(result.history)
    assert all(np.array_equal(saved.history[name], result.history[name]) for name in saved.history)
    assert_equal(saved.field("c"), flow.fields[0])
    assert probe(saved.field("c"), (43, -7)) == pytest.approx(probe(flow.fields[0], (3, 33)))

    run(small(), 1, DT, out=folder, overwrite=True, save_at=[0.25])
    with pytest.raises(ValueError, match="Call load again"):
        saved.field("c", 0.5)


def test_names_come_back_as_they_were(folder):
    flow = small()
    flow.fields[0].name = name = '=a,"b"\n<φ>'
    result = run(flow, DT, DT, out=folder)
    saved = load(folder)
    assert saved.names == [name] and list(saved.history) == list(result.history)


@pytest.mark.ranks(1, 2)
def test_what_a_kill_or_a_bad_copy_leaves(folder):
    def damage():
        shutil.copytree(OLD, folder, dirs_exist_ok=True)
        with (folder / "history.csv").open("a") as file:
            file.write("0.35,0.05,5.")
        (folder / "fields/000003_0.vtu").write_text("<?xml")
        last = folder / "fields/000002_0.vtu"
        last.write_bytes(last.read_bytes()[:-100])
        (folder / "run.json").unlink()

    on_root(WORLD, damage)
    saved = load(folder)
    assert saved.history["t"][-1] == 0.3
    assert_equal(saved.field("v", 0.2), load(OLD).field("v", 0.2))
    assert len(domain_sizes(saved.field("u", 0), 0.5)) == 1  # the checkpoint has the periods
    with pytest.raises(ValueError, match="000002_0.vtu.*damaged"):
        saved.field("u", 0.3)

    on_root(
        WORLD, lambda: [shutil.rmtree(folder / "checkpoints"), (folder / "fields.pvd").unlink()]
    )
    with pytest.warns(UserWarning, match="periodic sides are unknown"):
        saved = load(folder)
    with pytest.raises(ValueError, match="no fields yet"):
        saved.field("u")


@pytest.mark.ranks(1, 2)
def test_what_is_missing_is_refused_with_what_exists(folder):
    saved = load(OLD)
    for call, error, cause in [
        (lambda: saved.field("w", 0), ValueError, r"no field 'w'.*\['u', 'v'\]"),
        (lambda: saved.field("u", 0.21), ValueError, "nearest time is 0.2.*0, 0.2, 0.3"),
        (lambda: saved.field("u", "end"), TypeError, "t must be"),
        (lambda: load(folder / "none"), FileNotFoundError, "no saved run"),
        (lambda: load(OLD.parent), FileNotFoundError, "hold runs: .*run_0.1.0"),
        (lambda: load(None), TypeError, "folder"),
    ]:
        with pytest.raises(error, match=cause):
            call()


@pytest.mark.ranks(2)
def test_a_film_shows_each_time_on_one_scale(folder):
    domain, levels = unit("triangle", 2), [1.0, 3.0, 2.0]
    frames = {t: [function(domain, 1, lambda x, c=c: c + 0 * x[0])] for t, c in enumerate(levels)}
    save(folder, frames)
    file = folder / "new" / "run.gif"
    film(folder, file, cmap="gray", colorbar=False, fps=4, dpi=30)
    with Image.open(file) as picture:
        greys = [f.convert("L").getpixel((80, 60)) for f in ImageSequence.Iterator(picture)]
        assert greys == pytest.approx([0, 255, 128], abs=3) and picture.info["duration"] == 250

    before = on_root(WORLD, lambda: contents(file.parent))
    for path, options, error, cause in [
        (file, {"times": [0, 7], "limits": (0, 1), "dpi": 30}, ValueError, "no fields at t = 7"),
        (file, {"fields": "d"}, ValueError, "no field 'd'"),
        (file, {"cmap": "nonesuch"}, ValueError, "nonesuch"),
        (file, {"fps": 0}, ValueError, "fps"),
        (file, {"times": []}, ValueError, "needs a field and a time"),
        (file.with_suffix(".avi"), {}, ValueError, r"\.gif or \.mp4"),
        (file / "below.gif", {}, OSError, "run.gif"),
    ]:
        with pytest.raises(error, match=cause):
            film(folder, path, **options)
    assert on_root(WORLD, lambda: contents(file.parent)) == before


def test_an_mp4_film_is_made_or_asks_for_ffmpeg(folder):
    if FFMpegWriter.isAvailable():
        film(OLD, folder / "run.mp4", dpi=31)
        assert (folder / "run.mp4").read_bytes()[4:8] == b"ftyp"
    else:
        with pytest.raises(FileNotFoundError, match="needs the program ffmpeg"):
            film(OLD, folder / "run.mp4")


@pytest.mark.ranks(2)
def test_show_tells_the_state_and_draws(folder, capsys):
    out = on_root(WORLD, lambda: shutil.copytree(OLD, folder / "run"))
    assert main(["show", str(out)]) == 0
    text = "".join(WORLD.allgather(capsys.readouterr().out))
    assert text.count("finished at t = 0.3") == 1 and "ImplicitSAV" in text and "u, v" in text
    assert "lumped" in text and "mobility" not in text  # a probe's value would pass for the user's
    with Image.open(out / "show.png") as picture:
        assert np.asarray(picture).std() > 0

    rows = (OLD / "history.csv").read_text().splitlines(keepends=True)
    on_root(WORLD, lambda: (out / "history.csv").write_text("".join(rows[:3])))
    assert main(["show", str(out), "--time", "0.7"]) == 1
    said = WORLD.bcast(capsys.readouterr())
    assert "at t = 0.05 of 0.3" in said.out and "0, 0.2, 0.3" in said.err


@pytest.mark.slow
def test_another_process_is_read_as_it_runs_and_after_a_kill(folder):
    def check():
        saved = load(folder)
        assert np.array_equal(saved.history["t"], DT * np.arange(len(saved.history["t"])))
        c = saved.field("c")
        mass = integral(c.function_space.mesh, c * ufl.dx)
        assert mass == pytest.approx(saved.history["mass_c"][0], rel=1e-10)
        return saved.times[-1]

    job = start(2, ROOT / "tests/runs.py", folder, 0)
    try:
        assert any("running" in line for line in job.stdout)
        while (seen := check()) < 20:
            assert job.poll() is None
    finally:
        os.killpg(job.pid, signal.SIGKILL)
        job.communicate()
    assert check() >= seen
    assert "of 1000000000" in mpirun(1, "-m", "gsav_fem", "show", folder).stdout


def test_show_replaces_only_its_own_files(folder):
    run(small(), 0.5, 0.25, out=folder)
    named = [folder / name for name in ("a.pdf", "a.svg", "a.gif")]
    for file in (folder / "show.png", *named):
        file.write_text("mine")
    for _ in range(2):
        assert main(["show", str(folder), "--film", str(named[2])]) == 0
        assert not any(main(["show", str(folder), "--picture", str(file)]) for file in named[:2])
    kept = {file.name for file in folder.glob("*.*") if file.read_bytes() == b"mine"}
    assert kept == {"show.png", "a_earlier_1.pdf", "a_earlier_1.svg", "a_earlier_1.gif"}
    assert sorted(file.name for file in folder.glob("show*")) == ["show.png", "show_1.png"]
    assert len(list(folder.glob("a*"))) == 6 and Image.open(named[2]).n_frames == 2
