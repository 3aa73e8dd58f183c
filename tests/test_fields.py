import errno
import os
import resource
import signal
import time
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from gsav_fem.io.fields import FieldSeries
from gsav_fem.parallel import on_root
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

from launch import start

COMM = MPI.COMM_WORLD
SHAPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def unit(shape, comm=COMM):
    if shape == "interval":
        return mesh.create_unit_interval(comm, 4)
    if shape in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, 2, 2, mesh.CellType[shape])
    return mesh.create_unit_cube(comm, 2, 1, 2, mesh.CellType[shape])


def polynomial(degree):
    return lambda x: (0.2 + x[0] - 0.7 * x[1] + 0.4 * x[2]) ** degree


def function(domain, degree, formula=None, family="P"):
    field = fem.Function(fem.functionspace(domain, (family, degree)))
    field.interpolate(formula or polynomial(degree))
    return field


def read(folder):
    """The grid at each time, as VTK reads it."""
    grids = {}
    for entry in ElementTree.parse(folder / "fields.pvd").iter("DataSet"):
        reader = vtkXMLPUnstructuredGridReader(file_name=str(folder / entry.get("file")))
        errors = []
        reader.AddObserver("ErrorEvent", lambda *event, errors=errors: errors.append(event))
        reader.Update()
        assert not errors and float(entry.get("timestep")) not in grids
        grids[float(entry.get("timestep"))] = reader.GetOutput()
    return grids


def inside(grid, name):
    """Positions and values that VTK interpolates at a point inside each cell."""
    nodal = vtk_to_numpy(grid.GetPointData().GetArray(name))
    rows = []
    for i in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(i)
        x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.27, 0.41], x, weights)
        rows.append([*x, nodal[[cell.GetPointId(k) for k in range(len(weights))]] @ weights])
    return np.transpose(rows)[:3], np.transpose(rows)[3]


def levels(folder):
    """The value of a constant field c at each time."""
    found = {t: set(inside(grid, "c")[1].round(9)) for t, grid in read(folder).items()}
    assert all(len(values) == 1 for values in found.values())
    return {t: values.pop() for t, values in found.items()}


def record(series, field, entries):
    for t, value in entries.items():
        field.x.array[:] = value
        series.write(t)


@contextmanager
def disk_full(on_rank):
    """Makes the kernel refuse to let any file grow beyond 100 bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM.rank == on_rank:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def check_degrees(folder, shape, degrees):
    domain = unit(shape)
    FieldSeries(folder, {f"p{p}": function(domain, p) for p in degrees}).write(0)
    grid = read(folder)[0]
    assert grid.GetNumberOfCells() == domain.topology.index_map(domain.topology.dim).size_global
    for p in degrees:
        x, values = inside(grid, f"p{p}")
        assert values == pytest.approx(polynomial(p)(x), abs=1e-11)
    COMM.barrier()


@pytest.mark.parametrize("shape", SHAPES)
def test_values_are_right_inside_cells(folder, shape):
    for degrees in [(1,), (2,), (1, 3), (4, 2), (5,), (7,)]:
        check_degrees(folder, shape, degrees)


def test_a_curved_surface_keeps_its_shape(folder):
    element = basix.ufl.element("P", "triangle", 2, shape=(3,))
    x, y = element.basix_element.points.T
    points = np.column_stack([x, y, x * y])
    domain = mesh.create_mesh(COMM, np.arange(6)[None], ufl.Mesh(element), points)
    for degree in (1, 3):
        FieldSeries(folder, {"c": function(domain, degree, lambda x: x[0])}).write(0)
        x, values = inside(read(folder)[0], "c")
        assert (x[2], values) == (pytest.approx(x[0] * x[1]), pytest.approx(x[0]))


def test_jumps_and_components(folder):
    domain = unit("triangle")
    vector = fem.Function(fem.functionspace(domain, ("P", 2, (2,))))
    vector.interpolate(lambda x: x[:2] ** 2)
    step = function(domain, 0, lambda x: 1.0 * (x[0] > 0.5), "DG")
    FieldSeries(folder, {"step": step, "v": vector.sub(1)}).write(0)
    x, values = inside(read(folder)[0], "step")
    assert values == pytest.approx(1.0 * (x[0] > 0.5))
    assert inside(read(folder)[0], "v")[1] == pytest.approx(x[1] ** 2)


def test_names_stay_text(folder):
    names = ["a\"/><b c='&amp;", "φ₁ $x$", "<AppendedData", "two\nlines", "bell\a"]
    FieldSeries(folder, dict.fromkeys(names, function(unit("interval"), 1))).write(0)
    grid = read(folder)[0]
    found = [grid.GetPointData().GetArrayName(i) for i in range(len(names))]
    assert found == [*names[:-1], "bell\\x07"]


@pytest.mark.ranks(1, 3)
def test_a_series_survives_other_ranks_and_a_full_disk(folder):
    for shape in SHAPES:
        check_degrees(folder, shape, (3, 1))

    def serial_run():
        c = function(unit("triangle", MPI.COMM_SELF), 1)
        record(FieldSeries(folder, {"c": c}), c, {0: 1, 0.1 + 0.2: 2, 0.5: 3, 0.7: 4})

    on_root(COMM, serial_run)
    c = function(mesh.create_unit_square(COMM, 1, 1), 1)  # a third rank has no cells
    series = FieldSeries(folder, {"c": c}, keep_until=0.1 + 0.2)
    assert list(read(folder)) == [0, 0.1 + 0.2]
    record(series, c, {0.6: 5, np.float64(0.8): 6})
    record(series, c, {0.6: 7})
    expected = {0: 1, 0.1 + 0.2: 2, 0.6: 7, 0.8: 6}
    assert levels(folder) == expected
    assert len(list((folder / "fields").iterdir())) == 2 * 2 + 2 * (COMM.size + 1)
    COMM.barrier()

    for t in (0.6, 0.9):
        with pytest.raises(OSError) as caught, disk_full(on_rank=COMM.size - 1):
            record(series, c, {t: 8})
        assert caught.value.errno == errno.EFBIG
        assert levels(folder) == expected and list(read(folder)) == list(expected)
    record(series, c, {0.9: 9})
    assert levels(folder) == expected | {0.9: 9}


def test_a_killed_writer_leaves_a_whole_series(folder):
    code = """import itertools, sys
from mpi4py import MPI
from dolfinx import fem, mesh
from gsav_fem.io.fields import FieldSeries
c = fem.Function(fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 5), ("P", 1)))
series = FieldSeries(sys.argv[1], {"c": c})
for step in itertools.count():
    c.x.array[:] = step % 3
    series.write(step % 3)
    if step == 3:
        print("running", flush=True)
"""
    process = start(1, "-c", code, folder)
    try:
        assert process.stdout.readline() == "running\n"
        for pause in np.random.default_rng(0).uniform(0, 0.01, 40):
            # A stopped process has left on the disk just what a killed one would.
            process.send_signal(signal.SIGCONT)
            time.sleep(pause)
            process.send_signal(signal.SIGSTOP)
            os.waitpid(process.pid, os.WUNTRACED)
            assert levels(folder) == {0: 0, 1: 1, 2: 2}
    finally:
        process.kill()
        process.communicate()
    assert levels(folder) == {0: 0, 1: 1, 2: 2}


def test_a_damaged_index_is_not_continued(folder):
    c = function(unit("triangle"), 1)
    (folder / "fields.pvd").write_text("<VTKFile")
    with pytest.raises(ValueError, match="damaged"):
        FieldSeries(folder, {"c": c}, keep_until=1)


def test_an_output_costs_the_same_however_many_came_before(folder):
    def written():
        return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])

    if not Path("/proc/self/io").exists():
        pytest.skip("this system does not count the bytes that a process writes")
    series, marks = FieldSeries(folder, {"c": function(unit("interval"), 1)}), []
    for t in range(601):
        marks.append(written())
        series.write(t / 7)
        if t % 50 == 0:
            times = [
                e.get("timestep") for e in ElementTree.parse(folder / "fields.pvd").iter("DataSet")
            ]
            assert list(map(float, times)) == [k / 7 for k in range(t + 1)]
    assert (marks[600] - marks[100]) / 500 < 1.3 * (marks[10] - marks[0]) / 10
