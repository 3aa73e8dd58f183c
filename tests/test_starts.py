"""Seeds, polycrystals and pixels."""

import warnings

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import pytest
from dolfinx import fem
from gsav_fem.analysis import domain_sizes, probe
from PIL import Image

from problems import WORLD, box, field


@pytest.mark.ranks(1, 3)
def test_seeds_have_their_radii_across_periodic_sides():
    phi = field(box((30, 30), 10, "quadrilateral"), degree=3)
    centres, options = [(0.2, 9.9), (35, -15)], {"width": 0.2, "inside": -1, "outside": 1}
    gs.starts.seeds(phi, centres, [2, 1], periodic=True, **options)
    assert probe(phi, (2.4, 9.9)) == pytest.approx(np.tanh(1), abs=2e-3)
    gs.starts.seeds(phi, (5, 5), 1.5, add=True, **options)
    assert probe(phi, (5, 5)) == pytest.approx(-1)  # capped where two overlap
    phi.x.array[:] *= -1
    large, small = domain_sizes(phi, 0, periodic=True)
    assert [large, small] == pytest.approx(np.pi * np.array([2, 1.5]) ** 2, rel=0.01)


def test_a_period_that_is_the_sum_of_two_others_adds_no_seed():
    phi = field(box((20, 20)))
    gs.starts.seeds(phi, (0.5, 0.5), 0.2, width=0.05, periodic=[(1, 0), (0, 1), (1, 1)])
    assert probe(phi, (0.7, 0.5)) == pytest.approx(0.5)


@pytest.mark.ranks(1, 3)
def test_a_polycrystal_keeps_its_grains_apart_on_any_ranks():
    found = []
    for comm in (WORLD, MPI.COMM_SELF):
        space = field(box((90, 90), comm=comm)).function_space
        etas = [fem.Function(space) for _ in range(6)]
        colours = gs.starts.voronoi(etas, 30, width=0.004, seed=2, periodic=True)
        assert sum(eta.x.array for eta in etas) == pytest.approx(1)
        sizes = [domain_sizes(eta, 0.5, periodic=True) for eta in etas]
        assert [*map(len, sizes)] == np.bincount(colours).tolist()
        found.append(np.concatenate(sizes))
    assert found[0] == pytest.approx(found[1])
    with pytest.raises(ValueError, match="2 fields are too few"):
        gs.starts.voronoi(etas[:2], 30, width=0.004)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("count", "width"), [(6, 1), (6, 0.4), (5, 2)])
def test_grains_that_almost_touch_stay_apart_or_draw_a_warning(count, width):
    space = field(box((64, 64), 64)).function_space
    etas = [fem.Function(space) for _ in range(count)]
    for seed in (1, 3, 8, 9):
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always", UserWarning)
            gs.starts.voronoi(etas, 25, width=width, seed=seed, periodic=True)
        # The sharp tip of a grain may leave a speck, of less than a cell.
        found = sum((domain_sizes(eta, 0.5, periodic=True) > 0.5).sum() for eta in etas)
        assert [f"Only {found} of" in str(w.message) for w in told] == [True] * int(found < 25)
        assert found == 25 or count < 6


def test_two_grains_meet_at_their_bisector_with_the_stated_profile():
    a = field(box((10, 2, 2)))
    b = fem.Function(a.function_space)
    gs.starts.voronoi([a, b], [(0.1, 0.5, 0.5), (0.7, 0.5, 0.5)], width=0.2)
    x = a.function_space.tabulate_dof_coordinates()[:, 0]
    assert b.x.array == pytest.approx((1 + np.tanh((x - 0.4) / 0.2)) / 2)


@pytest.mark.ranks(1, 3)
def test_an_image_stands_upright_and_an_array_goes_by_x(folder):
    rows = np.array([[255, 0, 0], [0, 0, 51]], dtype=np.uint8)  # white at the top left
    if WORLD.rank == 0:
        Image.fromarray(rows).convert("RGB").save(folder / "colour.png")
        Image.fromarray(rows.astype(np.uint16) * 257).save(folder / "deep.tif")
        np.save(folder / "array.npy", rows[::-1].T / 255)
    c = field(box((6, 4), shape="quadrilateral"))
    for data in (
        *(folder / n for n in ("colour.png", "deep.tif", "array.npy")),
        rows[::-1].T / 255,
    ):
        gs.starts.pixels(c, data)
        assert probe(c, [(0, 1), (1, 0), (0, 0), (1 / 3, 0.75)]) == pytest.approx([1, 0.2, 0, 0.5])


def test_voxels_come_from_a_stack_and_blur_by_a_length(tmp_path):
    pages = [Image.new("L", (3, 2), 255 * (z >= 50)) for z in range(100)]
    pages[0].save(tmp_path / "stack.tif", save_all=True, append_images=pages[1:])
    c = field(box((1, 1, 10), size=20))
    gs.starts.pixels(c, tmp_path / "stack.tif", blur=2)
    assert probe(c, [(0, 0, 10), (0, 0, 12)]) == pytest.approx([0.5, 0.8413], abs=1e-3)


@pytest.mark.ranks(1, 3)
def test_bad_starts_are_refused(folder):
    c = field(box((3, 3)))
    if WORLD.rank == 0:
        (folder / "text.png").write_text("no image")
    for error, message, call in [
        (FileNotFoundError, "no file", lambda: gs.starts.pixels(c, folder / "none.png")),
        (ValueError, "Cannot read", lambda: gs.starts.pixels(c, folder / "text.png")),
        (ValueError, "2 axes", lambda: gs.starts.pixels(c, np.ones((2, 2, 3)))),
        (ValueError, "finite", lambda: gs.starts.pixels(c, [[np.nan]])),
        (ValueError, "2 finite", lambda: gs.starts.seeds(c, [(1,)], 1, width=1)),
        (ValueError, "radii", lambda: gs.starts.seeds(c, (0, 0), [1, 2], width=1)),
        (ValueError, "radius", lambda: gs.starts.seeds(c, (0, 0), -1, width=1)),
        (ValueError, "different", lambda: gs.starts.voronoi([c], [(0, 0), (0, 0)], width=1)),
    ]:
        with pytest.raises(error, match=message):
            call()
