"""The tree of cells: conforming meshes, the same on any ranks, and what is carried between them."""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from gsav_fem.adapt.forest import TooFine, from_codes, grow, uniformly
from gsav_fem.adapt.leaves import Leaves, built
from gsav_fem.adapt.regions import Held, Tags
from gsav_fem.adapt.transfer import Transfer
from gsav_fem.demo import integral
from gsav_fem.galerkin.space import Space

from launch import ROOT

WORLD, AXES = MPI.COMM_WORLD, np.eye(3)


def jittered(comm):
    """Tetrahedra whose longest edges follow no pattern."""
    cube = mesh.create_unit_cube(comm, 3, 3, 3)
    x = cube.geometry.x
    x += 0.1 * np.sin(37 * x[:, [1, 2, 0]] + 11 * x + 1) * (np.abs(x - 0.5) < 0.4)
    return cube


MESHES = {
    "intervals": (lambda comm: mesh.create_unit_interval(comm, 3), 1, 0.01),
    "a strip one cell wide": (lambda comm: mesh.create_unit_square(comm, 3, 1), 2, 0.02),
    "crossed": (
        lambda comm: mesh.create_unit_square(comm, 2, 2, diagonal=mesh.DiagonalType.crossed),
        2,
        0.02,
    ),
    "one cube": (lambda comm: mesh.create_unit_cube(comm, 1, 1, 1), 3, 0.08),
    "jittered": (jittered, 0, 0.08),
    "quadrilaterals": (
        lambda comm: mesh.create_unit_square(comm, 3, 2, mesh.CellType.quadrilateral),
        2,
        0.1,
    ),
    "hexahedra": (
        lambda comm: mesh.create_unit_cube(comm, 2, 1, 2, mesh.CellType.hexahedron),
        3,
        0.3,
    ),
}


def shell(leaves, radius, size):
    """Fine around a sphere that meets one periodic side only."""

    def wish(cells):
        gaps = np.abs(np.linalg.norm(cells.x.mean(axis=1) - [0.1, 0, 0], axis=1) - radius)
        return (cells.sizes() > size) & (gaps < cells.sizes())

    chosen = wish if leaves.cells.is_simplex else uniformly(leaves.roots, size / 0.3 * radius)
    return grow(leaves.roots, leaves.bounds, chosen)


def cubic(x):
    return x[0] ** 3 - 2 * x[0] * x[1] + x[2] ** 2


def moved(u, old, domain, new):
    v = fem.Function(fem.functionspace(domain, u.ufl_element()))
    v.x.array[:] = Transfer(old, new)(u.function_space, v.function_space, u.x.array[None])[0]
    return v


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", MESHES)
def test_meshes_conform_match_at_seams_and_keep_what_they_hold(name):
    make, periods, size = MESHES[name]
    first, alone = make(WORLD), Leaves.of(make(MPI.COMM_SELF), AXES[:periods])
    old, V = Leaves.of(first, AXES[:periods]), fem.functionspace(first, ("Lagrange", 3))
    exact, rough = fem.Function(V), fem.Function(V)
    exact.interpolate(cubic)
    for radius in (0.3, 0.7):
        rough.interpolate(lambda x: np.sin(40 * x[0] + 30 * x[1]))
        mass, (domain, new) = integral(rough * ufl.dx), built(shell(old, radius, size))
        exact, rough = (moved(u, old, domain, new) for u in (exact, rough))
        x = exact.function_space.tabulate_dof_coordinates().T
        np.testing.assert_allclose(exact.x.array, cubic(x), atol=1e-12)
        assert integral(rough * ufl.dx) == pytest.approx(mass, abs=1e-13)
        # A hanging node would make inner faces look like walls.
        assert integral(1 * ufl.ds(domain)) == pytest.approx(2 * domain.topology.dim)
        Space(exact.function_space, AXES[:periods], False)  # refuses sides that do not match
        codes = np.concatenate(WORLD.allgather(new.codes()))
        np.testing.assert_array_equal(codes, shell(alone, radius, size).cells.code)
        assert from_codes(new.roots, [codes[WORLD.rank :: WORLD.size]]).total == len(codes)
        assert new.total > 2 * old.roots.comm.size and new.owned <= 1.1 * new.total / WORLD.size + 2
        old = new


def test_repeated_cuts_do_not_flatten_the_cells():
    def worst(leaves):
        return (leaves.volumes / leaves.sizes**3).min()

    roots = Leaves.of(jittered(WORLD), AXES[:0])
    near = lambda cells: np.linalg.norm(cells.x[:, 0] - 0.41, axis=1) < 2 * cells.sizes()  # noqa: E731
    grown = grow(roots.roots, roots.bounds, lambda cells: near(cells) & (cells.depth < 30))
    assert grown.cells.depth.max() >= 30 and worst(built(grown)[1]) > worst(roots) / 4


@pytest.mark.ranks(1, 2)
def test_a_mesh_beyond_the_limit_is_not_made():
    roots = Leaves.of(mesh.create_unit_square(WORLD, 2, 2), AXES[:0])
    with pytest.raises(TooFine):
        grow(roots.roots, roots.bounds, lambda cells: cells.x[:, 0, 0] >= 0, most=1000)
    with pytest.raises(TooFine):  # at one point, without end
        grow(roots.roots, roots.bounds, lambda cells: (cells.x == 0).all(axis=2).any(axis=1))


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", ["jittered", "hexahedra"])
def test_tags_and_conditions_cover_the_same_places(name):
    first = MESHES[name][0](WORLD)
    roots = Leaves.of(first, AXES[:0])
    domain, leaves = built(shell(roots, 0.3, MESHES[name][2]))
    corner = lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0)  # noqa: E731
    for dim in range(4):
        where = (lambda x: x[2] < 0.51) if dim == 3 else (lambda x: np.isclose(x[0], 0))
        tags = mesh.meshtags(first, dim, mesh.locate_entities(first, dim, where), 7)
        new = Tags.of(tags, first, roots.roots).on(domain, leaves)
        assert where(mesh.compute_midpoints(domain, dim, new.find(7)).T).all()
        if dim > 1:
            kind = "dx" if dim == 3 else "ds"
            sizes = [
                integral(1 * ufl.Measure(kind, m, subdomain_data=t)(7))
                for m, t in ((first, tags), (domain, new))
            ]
            assert sizes[0] == pytest.approx(sizes[1]) and sizes[0] > 0.1
    if name == "hexahedra":  # one cell thick, so that no wall is told by its corners alone
        corner = lambda x: np.isclose(x[0], 0) | np.isclose(x[2], 0)  # noqa: E731
    for degree in (1, 2):
        V, W = (fem.functionspace(m, ("Lagrange", degree)) for m in (first, domain))
        bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, corner), V)
        nodes = Held.of(bc, V, roots.roots).on(W, leaves, bc.g).dof_indices()[0]
        x = W.tabulate_dof_coordinates().T
        assert set(fem.locate_dofs_geometrical(W, corner)) <= set(nodes)
        on_walls = (np.abs(x[:, nodes] - 0.5) > 0.5 - 1e-12).any(axis=0)
        assert on_walls.all() and (degree == 1 or corner(x[:, nodes]).all())


@pytest.mark.ranks(1, 2)
def test_curved_cells_keep_their_shape():
    first = gs.read_mesh(ROOT / "meshes" / "tee.msh").mesh
    first = fem.interpolate_geometry(first, fem.coordinate_element(first.topology.cell_type, 2))
    first.geometry.x[:, 1] += 3 * np.sin(first.geometry.x[:, 0] / 2)
    roots = Leaves.of(first, AXES[:0])
    wish = lambda cells: (cells.x[:, 0, 1] > 115) & (cells.depth < 3)  # noqa: E731
    domain, leaves = built(grow(roots.roots, roots.bounds, wish))
    moments = [
        integral(ufl.SpatialCoordinate(m)[1] ** 2 * ufl.dx(degree=6)) for m in (first, domain)
    ]
    assert leaves.total > 1.5 * roots.total and moments[0] == pytest.approx(moments[1], rel=1e-12)
