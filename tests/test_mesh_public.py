"""Files from other projects. They are not ours to ship, so their folder may be absent."""

import os
from pathlib import Path

import pytest
from gsav_fem import read_mesh
from mesh_tools import cell_count, measure, refused, size

from launch import ROOT

FOLDER = Path(os.environ.get("GSAV_PUBLIC_MESHES", ROOT.parent / "shared/meshes"))
pytestmark = [
    pytest.mark.skipif(not FOLDER.is_dir(), reason="GSAV_PUBLIC_MESHES names no folder"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
WALLS = dict.fromkeys(["x0", "x1", "y0", "y1", "z0", "z1"], 1)


def side_sets(first, *areas):
    return {f"sideset_{k}": area for k, area in enumerate(areas, start=first)}


@pytest.mark.parametrize(
    ("name", "cells", "total", "groups"),
    [
        ("tee.msh", 9328, 4000, {}),
        ("square_periodic_bin.msh", 180, 100, {}),
        ("gmsh-3d-binary-64.msh", 364, 1, {"domain": 1}),
        ("square_quad.msh", 196, 0.1, {"top": 1, "leftside": 0.1}),
        ("quadratic_tri.msh", 119, 0.785389, {}),
        ("mixedtriquad.msh", 16 + 2 * 36, 0.386444, {}),
        ("square_1e2_pcs_0_ts_0_t_0.000000.vtu", 100, 1, {}),
        ("dolfin_fine.xml.gz", 5400, 0.902685, {}),
        ("cooks_tri_mesh.xdmf", 104, 1440, {}),
        ("UUea.inp", 50, 5000, {"_PickedSet7": 100, "_PickedSet8": 50, "_PickedSurf13": 100}),
        ("tet4.inp", 264, 1, {"UPPER_TOP": 1, "LOWER_SYM13": 0.5}),
        ("ref.msh", 184, 1, WALLS),
        ("ref.msh4", 262, 1, WALLS),
        (
            "four-sidesets.e",
            6 + 2 + 1 + 3,
            50,
            side_sets(1, 34.771, 26.828, 27.385, 12.354, 24.354),
        ),
        ("cylinder.exo", 416, 14.1337, side_sets(7, 3, 4.7115, 3, 4.7115)),
        ("drum1_mesh.e", 536, 14, {}),
        ("Mesh_1.med", 603, 20000, {"left_volume": 10000, "right_boundary": 100}),
        ("quad_material_attribute.vtu", 9, 9, {}),
        ("elder.xdmf", 8192, 45000, {}),
        ("cube.bdf", 26, 0.962963, {}),
        ("square.vol", 54, 1, {}),
        ("small3d.mesh", 12, 1, {}),
        ("Cluster_34.stl", 40, 50144.84, {}),
    ],
)
def test_public_files(name, cells, total, groups):
    data = read_mesh(FOLDER / name)
    assert (cell_count(data), measure(data)) == (cells, pytest.approx(total, rel=5e-5))
    found = {name: size(data, *data.physical_groups[name]) for name in groups}
    assert found == pytest.approx(groups, rel=5e-5)


def test_one_piece_from_opengeosys():
    refused(FOLDER / "square_1e1_neumann_ts_0_t_0_000000_0.vtu", "one piece")
