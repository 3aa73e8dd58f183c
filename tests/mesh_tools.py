"""Writes mesh files for the tests, and measures what is read from them."""

from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from gsav_fem import read_mesh
from gsav_fem.parallel import on_root
from scipy.spatial import ConvexHull

SAMPLES = Path(__file__).parent / "meshes"
COMM = MPI.COMM_WORLD
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = ("triangle", [[0, 1, 2], [0, 2, 3]])

TWO_SQUARES = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence;
Mesh.MeshSizeMin = 0.5;
floor() = Curve In BoundingBox{-1, -0.1, -1, 3, 0.1, 1};
"""
OVERLAPPING = """Physical Surface("all") = {1, 2}; Physical Surface("côté droit") = {2};
Physical Curve("substrate") = {floor()}; Physical Curve("patch") = {floor(0)};
"""
BOX = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 2, 3}; Mesh.MeshSizeMin = 2;\n'
BRICKS = "Transfinite Curve{:} = 3; Transfinite Surface{:}; Recombine Surface{:};"
BRICKS += "Transfinite Volume{:};\n"

needs_gmsh_5 = pytest.mark.skipif(version("gmsh") < "5", reason="an older Gmsh cannot write this")


def measure(data, name=None):
    """The size of the mesh or of a named group, integrated as a user would."""
    domain = data.mesh
    dx = ufl.dx(domain)
    if name is not None:
        dim, tag = data.physical_groups[name]
        kind, tags = [("dx", data.cell_tags), ("ds", data.facet_tags)][domain.topology.dim - dim]
        dx = ufl.Measure(kind, domain, subdomain_data=tags)(tag)
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(1 * dx)))


def cell_count(data):
    return data.mesh.topology.index_map(data.mesh.topology.dim).size_global


def write(path, content):
    on_root(COMM, lambda: path.write_bytes(content.encode() if type(content) is str else content))
    return path


def save(path, points, *cells, **options):
    on_root(COMM, lambda: meshio.write_points_cells(path, points, list(cells), **options))
    return path


@contextmanager
def gmsh_session():
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh
    finally:
        gmsh.finalize()


def from_gmsh(path, script, **options):
    """The file that Gmsh saves for a script, with the given Mesh options."""
    source = write(path.with_name("source.geo"), script)

    def run():
        with gmsh_session() as gmsh:
            gmsh.open(str(source))
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.generate(3)
            if "NbPartitions" in options:
                gmsh.model.mesh.partition(options["NbPartitions"])
            gmsh.write(str(path))

    try:
        on_root(COMM, run)
    except Exception as error:
        if "compiled with MED support" in str(error):
            pytest.skip("This build of Gmsh cannot write MED files.")
        raise
    return path


def refused(path, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        read_mesh(path)
    assert str(path) in str(caught.value)


def size(data, dim=None, tag=None):
    """Like `measure`, for straight entities of any dimension, inner ones too, with no compiler."""
    topology = data.mesh.topology
    dim = topology.dim if dim is None else dim
    owned = topology.index_map(dim).size_local
    entities = np.arange(owned) if tag is None else data[1 + topology.dim - dim].find(tag)
    topology.create_entity_permutations()
    topology.create_connectivity(topology.dim, dim)
    nodes = mesh.entities_to_geometry(data.mesh, dim, entities[entities < owned].astype(np.int32))
    total = 0.0
    for x in data.mesh.geometry.x[nodes]:
        x = (x - x[0]) @ np.linalg.svd(x - x[0])[2][:dim].T
        total += 1 if dim == 0 else np.ptp(x) if dim == 1 else ConvexHull(x).volume
    return data.mesh.comm.allreduce(total)


def sizes(data):
    """The dimension and the size of each named group."""
    return {
        name: (dim, round(size(data, dim, tag), 9))
        for name, (dim, tag) in data.physical_groups.items()
    }


def check_straight(data):
    """The vertices of straight cells give every other node."""
    geometry = data.mesh.geometry
    element = data.mesh.ufl_domain().ufl_coordinate_element().basix_element
    linear = fem.functionspace(data.mesh, ("P", 1)).element.basix_element
    x = geometry.x[geometry.dofmaps[0]]
    weights = linear.tabulate(0, element.points)[0, :, :, 0]
    assert np.allclose(weights @ x[:, : linear.dim], x, atol=1e-6)
