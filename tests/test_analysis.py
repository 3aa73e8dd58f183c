"""Each measurement against an exact shape."""

import gc
import weakref

import gsav_fem as gs
import numpy as np
import pytest
from dolfinx import fem, mesh
from gsav_fem.analysis import domain_sizes, interface_size, length_scale, probe, structure_factor
from gsav_fem.flow.periods import remember
from scipy import ndimage
from shapes import SHAPES, WORLD, bent, function, ring, sphere, unit

BALL = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}  # of radius 1


def ball(centre, radius, dim, wrapped=False):
    """Positive inside the ball; if wrapped, with the period 1."""

    def formula(x):
        offset = x[:dim] - np.array(centre)[:dim, None]
        return radius**2 - ((offset - wrapped * np.rint(offset)) ** 2).sum(axis=0)

    return formula


def same_everywhere(value):
    return all(np.array_equal(value, other) for other in WORLD.allgather(value))


@pytest.mark.parametrize("shape", SHAPES)
def test_probe_gives_a_polynomial_exactly(shape):
    dim = SHAPES[shape]
    points = np.random.default_rng(0).uniform(size=(40, dim))
    points[:20] = np.rint(2 * points[:20]) / 2  # on corners, walls and the borders of ranks
    for degree, cells in [(1, 1), (4, 2)]:

        def formula(x, degree=degree):
            return (0.3 + np.array([1, -0.7, 0.4])[: len(x)] @ x) ** degree

        values = probe(function(unit(shape, cells), degree, formula), points)
        assert values == pytest.approx(formula(points.T), abs=1e-12) and same_everywhere(values)


@pytest.mark.ranks(1, 2)
def test_probe_on_curved_cells_and_surfaces():
    r, angle, z = np.random.default_rng(1).uniform([1, 0, 0], [2, np.pi / 2, 1], (200, 3)).T
    x = np.array([r * np.cos(angle), r * np.sin(angle), z])
    for shape in ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]:
        c = function(ring(shape, 3), 2, lambda x: x[0] - 2 * x[1])
        assert probe(c, x[: SHAPES[shape]].T) == pytest.approx(x[0] - 2 * x[1], abs=1e-10)
        wall = 2 * np.column_stack([np.cos(angle), np.sin(angle), 0 * z])
        assert probe(c, wall) == pytest.approx(wall @ [1, -2, 0], abs=5e-3)
        assert np.isnan(probe(c, [(0.67, 0.67, 0), (1.45, 1.45, 0)], outside=np.nan)).all()

    x = np.random.default_rng(2).normal(size=(200, 3))
    x /= np.linalg.norm(x, axis=1)[:, None]
    for degree, error in [(1, 0.03), (2, 1e-3)]:
        c = function(sphere(6, degree), degree, lambda x: x[2])
        assert probe(c, x) == pytest.approx(x[:, 2], abs=error)
        with pytest.raises(ValueError, match="outside the mesh"):
            probe(c, 0.8 * x[0])


def test_probe_keeps_the_shape_of_its_points_and_takes_vectors():
    domain = unit("triangle", 2)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 2, (2,))))
    u.interpolate(lambda x: x[:2] ** 2)
    grid = np.random.default_rng(0).uniform(size=(4, 5, 2))
    assert probe(u, grid) == pytest.approx(grid**2)
    assert probe(u.sub(1), grid) == pytest.approx(grid[..., 1] ** 2)
    assert probe(u.sub(0), (0.3, 0.1)).shape == () and probe(u, []).shape == (0, 2)
    line = function(unit("interval", 3), 1, lambda x: 2 * x[0])
    assert probe(line, [0.1, 0.2, 1]) == pytest.approx([0.2, 0.4, 2])


@pytest.mark.ranks(1, 2)
def test_probe_wraps_around_periodic_sides():
    sheared = bent(unit("triangle", 4), 1, lambda x: x + 1.5 * x[:, [1]] * [1, 0, 0])
    c = function(sheared, 2, lambda x: (x[0] - 1.5 * x[1]) * x[1])
    a, b = np.random.default_rng(0).uniform(-5, 5, (2, 50))
    found = probe(c, np.column_stack([a + 1.5 * b, b]), periodic=[(1, 0), (1.5, 1)])
    assert found == pytest.approx((a % 1) * (b % 1))
    remember(c, [(1, 0, 0)])
    assert probe(c, [(-3, 0.5), (0, 1.2)], outside=9) == pytest.approx([0.125, 9])


@pytest.mark.parametrize("shape", SHAPES)
def test_a_plane_is_measured_exactly(shape):
    dim, domain = SHAPES[shape], unit(shape, 4)
    for degree in (1, 2):
        slanted = function(domain, degree, lambda x: -(x[0] + 2 * x[1] + 3 * x[2]))
        corner = 0.9**dim / np.prod([1, 2 * 2, 3 * 3][:dim])
        face = corner * dim / 0.9 * np.linalg.norm([1, 2, 3][:dim])
        assert domain_sizes(slanted, -0.9) == pytest.approx([corner], rel=1e-12)
        assert interface_size(slanted, -0.9) == pytest.approx(face, rel=1e-12)
        for sign in (1, -1):  # the level lies on facets, and counts once
            upright = function(domain, degree, lambda x, sign=sign: 0.7 + sign * (x[0] - 0.5) / 3)
            assert interface_size(upright, 0.7) == pytest.approx(1, rel=1e-12)
            assert domain_sizes(upright, 0.7) == pytest.approx([0.5], rel=1e-12)
    assert domain_sizes(upright, 0) == pytest.approx([1]) and domain_sizes(upright, 1).shape == (0,)
    assert interface_size(upright, 0) == 0 and length_scale(upright, 1) == np.inf


@pytest.mark.parametrize("shape", SHAPES)
def test_balls_inside_and_across_the_seams(shape):
    dim, error = SHAPES[shape], {1: 1e-4, 2: 3e-3, 3: 0.03}[SHAPES[shape]]
    big, small = ball([0.02, 0.97, 0.03], 0.27, dim, True), ball([0.5, 0.48, 0.52], 0.19, dim)
    c = function(unit(shape, {1: 200, 2: 16, 3: 8}[dim]), 2, lambda x: np.maximum(big(x), small(x)))
    radii = np.array([0.27, 0.19])
    surface = dim * BALL[dim] * (radii ** (dim - 1)).sum()
    assert interface_size(c, 0) == pytest.approx(surface, rel=error)
    assert length_scale(c, 0) == pytest.approx(1 / surface, rel=error)
    assert len(domain_sizes(c, 0)) == 2**dim + 1
    assert len(domain_sizes(c, 0, periodic="x")) == 2 ** (dim - 1) + 1
    remember(c, np.eye(3)[:dim])
    sizes = domain_sizes(c, 0)
    assert sizes == pytest.approx(BALL[dim] * radii**dim, rel=error) and same_everywhere(sizes)
    assert len(domain_sizes(c.copy(), 0)) == 2
    assert domain_sizes(c, 0, periodic=False).sum() == pytest.approx(sizes.sum(), rel=1e-12)


@pytest.mark.ranks(1, 2)
def test_a_periodic_flow_joins_the_domains_of_its_field():
    c = function(unit("triangle", 16), 1, lambda x: np.cos(2 * np.pi * x[0]))
    assert domain_sizes(c, 0) == pytest.approx([0.25, 0.25])
    gs.GradientFlow(gs.Conserved(c), None, None, periodic=True)
    assert domain_sizes(c, 0) == pytest.approx([0.5])


@pytest.mark.ranks(1, 3)
def test_regions_within_one_cell_stay_apart_and_join_across_its_sides():
    c = function(unit("quadrilateral", 1), 4, lambda x: (x[0] - 0.2) * (x[0] - 0.7) + 0 * x[1])
    assert domain_sizes(c, 0) == pytest.approx([0.3, 0.2], rel=0.01)
    assert domain_sizes(c, 0, periodic=True) == pytest.approx([0.5], rel=0.01)
    # This disc holds no vertex, and lies in two cells.
    c = function(unit("quadrilateral", 2), 4, ball([0.5, 0.25], 0.2, 2))
    assert domain_sizes(c, 0) == pytest.approx([np.pi * 0.04], rel=0.01)


@pytest.mark.ranks(1, 3)
def test_noise_has_the_regions_that_image_labelling_finds():
    pixels = np.random.default_rng(3).choice([-1.0, 1.0], (31, 31), p=[0.6, 0.4])
    c = function(unit("triangle", 30), 1, lambda x: pixels[*np.rint(30 * x[:2]).astype(int)])
    count = ndimage.label(pixels > 0, [[1, 1, 0], [1, 1, 1], [0, 1, 1]])[1]
    above = domain_sizes(c, 0)
    c.x.array[:] *= -1
    assert len(above) == count and above.sum() + domain_sizes(c, 0).sum() == pytest.approx(1)


@pytest.mark.ranks(1, 2)
def test_shapes_on_curved_cells_and_on_a_sphere():
    for shape in ["triangle", "hexahedron"]:
        c = function(ring(shape, 4), 2, lambda x: np.hypot(x[0], x[1]))
        assert interface_size(c, 1.4) == pytest.approx(0.7 * np.pi, rel=1e-3)
        assert domain_sizes(c, 1.4) == pytest.approx([np.pi * (4 - 1.4**2) / 4], rel=1e-3)
    c = function(sphere(6, 2), 2, lambda x: (x[2] - 0.6) * (x[2] + 0.8))
    assert interface_size(c, 0) == pytest.approx(2 * np.pi * (0.8 + 0.6), rel=1e-3)
    assert domain_sizes(c, 0) == pytest.approx(2 * np.pi * np.array([0.4, 0.2]), rel=2e-3)
    assert length_scale(c, 0) == pytest.approx(2 / 1.4, rel=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_structure_factor_of_one_wave(shape):
    dim, side = SHAPES[shape], 5
    domain = bent(unit(shape, 6), 1, lambda x: side * x)
    k0 = 2 * np.pi * 3 / side
    c = function(domain, 2, lambda x: 0.4 + 0.1 * np.cos(k0 * x[dim - 1]))
    for periodic, waves in [(True, np.arange(-6, 6)), (False, np.arange(-12, 12))]:
        found = structure_factor(c, periodic=periodic)
        # Two of the waves in the shell each have the amplitude 0.05.
        modes = np.linalg.norm(np.meshgrid(*[waves] * dim), axis=0)
        shell = modes[np.rint(modes) == len(waves) // 4]
        power = 2 * 0.05**2 * (side * (2 - periodic)) ** dim / len(shell)
        assert found.S.max() == pytest.approx(power) and found.S.sum() == pytest.approx(power)
        assert found.k[found.S.argmax()] == pytest.approx(k0 * shell.mean() / (len(waves) // 4))
        assert found.wavelength == pytest.approx(side / 3) and same_everywhere(found.S)
    c.x.array[:] = 0.3
    assert structure_factor(c).wavelength == np.inf


@pytest.mark.ranks(3)
@pytest.mark.parametrize(
    "shape",
    [pytest.param(s, marks=[pytest.mark.slow] * (s != "tetrahedron")) for s in SHAPES],
)
def test_the_same_shapes_on_several_ranks(shape):
    test_probe_gives_a_polynomial_exactly(shape)
    test_a_plane_is_measured_exactly(shape)
    test_balls_inside_and_across_the_seams(shape)
    test_structure_factor_of_one_wave(shape)


def test_structure_factor_on_a_graded_strip():
    strip = mesh.create_rectangle(WORLD, [(0, 0), (1, 0.1)], (40, 1), mesh.CellType.quadrilateral)
    strip.geometry.x[:, 0] = 8 * strip.geometry.x[:, 0] ** 1.3 - 3
    c = function(strip, 4, lambda x: np.sin(2 * np.pi * x[0]))
    assert structure_factor(c, periodic="x").wavelength == pytest.approx(1, rel=1e-3)


def test_the_registry_keeps_nothing_alive():
    c = function(unit("interval", 2), 1, lambda x: x[0])
    remember(c, [(1, 0, 0)])
    alive = [weakref.ref(c), weakref.ref(c.function_space.mesh)]
    del c
    gc.collect()
    assert not any(reference() is not None for reference in alive)


@pytest.mark.ranks(1, 2)
def test_bad_input():
    square = unit("triangle", 3)
    c, broken = (function(square, 1, lambda x: x[0]) for _ in range(2))
    broken.x.array[:] = np.nan if WORLD.rank == 0 else 1
    jumps = fem.Function(fem.functionspace(square, ("DG", 1)))
    curved = function(ring("triangle", 2), 1, lambda x: x[0])
    uneven = bent(
        square, 1, lambda x: x + 0.2 * x[:, [0]] * x[:, [1]] * (1 - x[:, [1]]) * [0, 1, 0]
    )
    for call, error, cause in [
        (lambda: probe(2 * c, [(0, 0)]), TypeError, "Function"),
        (lambda: probe(c, [(0.5, 1.001)]), ValueError, r"\(0.5, 1.001, 0.0\) is outside"),
        (lambda: probe(c, np.zeros((2, 5))), ValueError, r"\(n, 2\)"),
        (lambda: probe(c, "here"), TypeError, "coordinates"),
        (lambda: probe(c, [(0, np.nan if WORLD.rank == 0 else 0)]), ValueError, "finite"),
        (lambda: interface_size(c, "half"), TypeError, "level"),
        (lambda: interface_size(jumps, 0), ValueError, "discontinuous"),
        (lambda: domain_sizes(broken, 0), ValueError, "finite"),
        (lambda: domain_sizes(function(uneven, 1, sum), 0, periodic="x"), ValueError, "match"),
        (lambda: domain_sizes(c, 0, periodic=[(2, 0)]), ValueError, "match"),
        (lambda: structure_factor(broken), ValueError, "finite"),
        (lambda: structure_factor(curved), ValueError, "fills a box"),
        (lambda: structure_factor(c, periodic=[(1, 1)]), ValueError, "sides of the box"),
    ]:
        with pytest.raises(error, match=cause):
            call()
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="different points"):
            probe(c, np.zeros((WORLD.rank, 2)))
