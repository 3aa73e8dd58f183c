from types import SimpleNamespace

from mpi4py import MPI

import matplotlib
import numpy as np
import pytest
from dolfinx import fem, mesh
from gsav_fem import plot_energy, plot_field
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imread

COMM = MPI.COMM_WORLD
GREY = {"cmap": "gray", "limits": (0, 1), "colorbar": False}
T = np.linspace(0, 9, 10)
HISTORY = {"t": T, "energy": 1 / (1 + T), "modified_energy": 0.9 / (1 + T)}


def function(domain, degree, formula):
    field = fem.Function(fem.functionspace(domain, ("P", degree)), name="$c^$")
    field.interpolate(formula)
    return field


def cubic(x):
    return 0.1 + 0.5 * x[0] ** 3 + 0.3 * x[1] * (1 - x[0]) + 0.3 * x[2] ** 2


def brightness(ax, points):
    """The rendered picture at points in data coordinates."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][row, column, 0] / 255


@pytest.mark.ranks(1, 3)
def test_pixels_show_the_field(folder):
    a, b = np.random.default_rng(0).uniform(0.02, 0.98, (2, 200))
    quadrilateral, hexahedron = mesh.CellType.quadrilateral, mesh.CellType.hexahedron
    cube = mesh.create_unit_cube(COMM, 2, 2, 2)
    bricks = mesh.create_unit_cube(COMM, 2, 2, 2, hexahedron)
    for domain, options, x in [
        (mesh.create_unit_square(COMM, 1, 1), {}, [a, b, 0]),  # a third rank has no cells
        (mesh.create_unit_square(COMM, 2, 2, quadrilateral), {}, [a, b, 0]),
        (cube, {}, [a, b, 0.5]),
        (cube, {"position": 0}, [a, b, 0]),
        (cube, {"normal": "x", "position": 0.77}, [0.77, a, b]),
        (bricks, {"normal": "y", "position": 1}, [a, 1, b]),
    ]:
        ax = plot_field(function(domain, 3, cubic), **GREY, **options)
        assert (ax is None) == (COMM.rank > 0)
        if ax is not None:
            assert brightness(ax, np.column_stack([a, b])) == pytest.approx(cubic(x), abs=0.02)

    c = function(mesh.create_unit_interval(COMM, 4), 3, cubic)
    ax = plot_field(c, folder / "new" / "line.png", title="$5 or ^$")
    if ax is not None:
        x, y = ax.lines[0].get_data()
        assert (x[0], x[-1]) == (0, 1) and np.all(np.diff(x) > -1e-12)
        assert y == pytest.approx(cubic([x, 0, 0]))
        assert imread(folder / "new" / "line.png").std() > 0

    # Errors that only the drawing rank meets reach the others.
    with pytest.raises(ValueError, match="nonesuch"):
        plot_field(c, cmap="nonesuch")
    for plot, subject in [(plot_field, c), (plot_energy, HISTORY)]:
        with pytest.raises(OSError):
            plot(subject, folder / "new" / "line.png" / "a.png")
        with pytest.raises(ValueError, match="png"):
            plot(subject, folder / "a.docx")


def test_surfaces_hide_their_far_side_and_share_a_figure(folder):
    cube = mesh.create_unit_cube(COMM, 2, 2, 2)
    cube.topology.create_connectivity(2, 3)
    shell = mesh.create_submesh(cube, 2, mesh.exterior_facet_indices(cube.topology))[0]
    height = function(shell, 1, lambda x: x[2])
    backend = dict.__getitem__(matplotlib.rcParams, "backend")
    figure = Figure()
    above, below = figure.add_subplot(131), figure.add_subplot(132)
    assert plot_field(height, ax=above, view=(90, -90), **GREY) is above
    plot_field(height, ax=below, view=(-90, -90), **GREY)
    solid = plot_field(height, folder / "all.png", ax=figure.add_subplot(133, projection="3d"))
    assert brightness(above, [(0.4, 0.3)]) > 0.9 and brightness(below, [(0.4, -0.3)]) < 0.1
    assert solid.get_zlim()[0] <= 0 and solid.get_zlim()[1] >= 1
    assert figure.axes[-1].get_ylabel() == "$c^$"
    assert dict.__getitem__(matplotlib.rcParams, "backend") is backend


def test_constant_and_broken_fields_can_be_drawn():
    c = function(mesh.create_unit_square(COMM, 2, 2), 2, lambda x: 0.3 + 0 * x[0])
    c.x.array[0] = np.nan
    low, high = plot_field(c).figure.axes[1].get_ylim()
    assert (low, high) == pytest.approx((0.27, 0.33))


def test_energy_curves(folder):
    ax = plot_energy(SimpleNamespace(history=HISTORY), folder / "energy.png", title="$^$")
    assert [line.get_ydata()[0] for line in ax.lines] == [1, 0.9]
    assert imread(folder / "energy.png").std() > 0
    ax = plot_energy(HISTORY, log_time=True)
    assert ax.get_xscale() == "log" and ax.lines[0].get_xdata().tolist() == T[1:].tolist()


def test_bad_arguments():
    flat = function(mesh.create_unit_square(COMM, 1, 1), 1, cubic)
    solid = function(mesh.create_unit_cube(COMM, 1, 1, 1), 1, cubic)
    for plot, subject, options, error, cause in [
        (plot_field, 2 * flat, {}, TypeError, "Function"),
        (plot_field, flat, {"position": 0.5}, ValueError, "2-D"),
        (plot_field, flat, {"limits": (1, 0)}, ValueError, "low < high"),
        (plot_field, flat, {"view": 3}, ValueError, "two finite"),
        (plot_field, flat, {"ax": Figure()}, TypeError, "Axes"),
        (plot_field, solid, {"position": 2}, ValueError, "0 to 1"),
        (plot_field, solid, {"normal": 2}, ValueError, "normal"),
        (plot_energy, T, {}, TypeError, "solve"),
        (plot_energy, {"t": T}, {}, ValueError, "no column 'energy'"),
        (plot_energy, HISTORY | {"t": T[1:]}, {}, ValueError, "one length"),
        (plot_energy, HISTORY | {"t": -T}, {"log_time": True}, ValueError, "positive"),
    ]:
        with pytest.raises(error, match=cause):
            plot(subject, **options)


@pytest.mark.parametrize("corner", [(20, 1), (1, 20)])
def test_a_colour_bar_runs_along_a_slender_domain(corner):
    domain = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), corner], (4, 4))
    field = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    figure = plot_field(field).figure
    figure.draw_without_rendering()
    picture, bar = (ax.get_window_extent().size for ax in figure.axes)
    assert bar == pytest.approx(picture, rel=0.3)
