"""Rare ways to write a mesh, which its format allows, give that mesh or are refused by name."""

import random
import re
import subprocess
import sys

import numpy as np
import pytest
from dolfinx import mesh
from gsav_fem import read_mesh
from mesh_tools import HALVES, SQUARE, cell_count, refused, save, size, sizes, write
from test_mesh_exodus_med import classic

DECK = """*[PART], [NA|ME]=P
*[NO|DE], [N|SET]=ALL, [S|YSTEM]=R
1, 0, 0
2, 1, 0
3, 3, 0
4, 0, 1
5, 1, 1
6, 3, 1
*[ELE|MENT], [T|YPE]=CPS4, [E|LSET]=SMALL
1, 1, 2, 5, 4
*[INC|LUDE], [I|NPUT]=more.inp
*[ELS|ET], [E|LSET]=BOTH,
[GEN|ERATE]
1, 2, 1
*[NS|ET], [N|SET]=FLOOR, [G|ENERATE]
1, 3, 1
*[SU|RFACE], [N|AME]=LID, [T|YPE]=[E|LEMENT]
2, S3
*[END P|ART]
*[AS|SEMBLY], NAME=A
*[INS|TANCE], [N|AME]=I, [P|ART]=P
*[END I|NSTANCE]
*[END A|SSEMBLY]
*PARAMETER
*SURFACE INTERACTION, NAME=X
"""


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("seed", range(6))
def test_abaqus_words_may_be_cut_anywhere(folder, seed):
    draw = random.Random(seed)

    def cut(word):
        needed, _, rest = word[1].partition("|")
        return needed + rest[: draw.randint(0, len(rest)) if seed else 0]

    write(folder / "more.inp", "*ELEM, TY=CPS4\n2, 2, 3, 6, 5\n")
    found = sizes(read_mesh(write(folder / "a.inp", re.sub(r"\[(.*?)\]", cut, DECK))))
    wanted = {"SMALL": (2, 1), "BOTH": (2, 3), "FLOOR": (1, 3), "LID": (1, 2)}
    assert {name: found[name] for name in wanted} == wanted


def test_a_short_word_that_is_unclear_or_unread_is_named(folder):
    nodes = "*NODE\n1, 0\n2, 1\n*ELEMENT, TYPE=T2D2\n1, 1, 2\n"
    refused(write(folder / "a.inp", nodes + "*EL, ELSET=A\n1\n"), "EL may be")
    refused(write(folder / "a.inp", nodes + "*NFI\n"), "NFILL")


@pytest.mark.parametrize("free", [False, True])
def test_nastrans_continuations_may_lie_anywhere(folder, free):
    def line(name, *fields, mark=""):
        if free:
            return ",".join(map(str, [name, *fields, *[""] * (4 - len(fields)), mark]))
        return f"{name:8}{''.join(f'{field:<16}' for field in fields):64}{mark}"

    points = [(0.0, 0.0, 5.0), (1.0, 0.0, 6.0), (0.0, 1.0, 8.0)]
    lines = [line("CTRIA3*", 1, 1, 1, 2, mark="*E"), line("*E", 3)]
    for k, (x, y, z) in enumerate(points, 1):
        lines += [line("GRID*", k, "", x, y, mark=f"+G{k}"), line(f"*G{k}", z)]
    for seed in range(5):
        random.Random(seed).shuffle(lines)
        data = read_mesh(write(folder / "a.bdf", "\n".join(lines)))
        assert set(map(tuple, data.mesh.geometry.x)) == set(points)
    lines.sort()
    refused(write(folder / "a.bdf", "\n".join([*lines, "*G1"])), "G1 is used twice")
    lines.remove(line("*G2", 6.0))
    refused(write(folder / "a.bdf", "\n".join(lines)), "lacks the continuation G2")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("title", "side", "dim", "middle"),
    [
        ("cubit(a.e): 01/02/2024", 3, 1, [0.5, 0]),
        ("cubit(a.e): 01/02/2024", 2, 2, [2 / 3, 1 / 3]),
        ("from_cubit_in.e", 1, 1, [0.5, 0]),
        ("out.e-s002", 3, 1, [0.5, 0.5]),
        ("", 4, 1, [1, 0.5]),
    ],
)
def test_the_sides_of_a_triangle_go_by_who_wrote_them(folder, title, side, dim, middle):
    blocks = [(1, "", "TRI3", [[1, 2, 3], [1, 3, 4]])]
    data = read_mesh(classic(folder / "a.e", SQUARE, blocks, [(7, "", [1], [side])], title=title))
    found = (data.facet_tags if dim == 1 else data.cell_tags).find(7)
    assert mesh.compute_midpoints(data.mesh, dim, found)[0, :2] == pytest.approx(middle)
    with pytest.warns(UserWarning, match="sides of its triangles"):
        read_mesh(classic(folder / "b.e", SQUARE, blocks, [(7, "", [1], [1])], title="other"))


def test_xdmf_may_name_a_slice_of_an_array(folder):
    arrays = {"x": [(k * SQUARE).tolist() for k in (1, 2, 3)], "c": [[[0] * 3] * 2, HALVES[1]]}
    program = f"import h5py; h5py.File('a.h5', 'w').update({arrays})"
    subprocess.run([sys.executable, "-c", program], cwd=folder, check=True, timeout=60)
    text = """<Xdmf><Domain><Grid><Geometry Type="XYZ">
<DataItem Dimensions="4 3" Format="HDF">a.h5:/x|2 0 0:1 1 1:1 4 3:3 4 3</DataItem></Geometry>
<Topology Type="Triangle">
<DataItem Dimensions="2 3" Format="HDF" DataType="Int">a.h5:/c|1 0 0:1 1 1:1 2 3:2 2 3</DataItem>
</Topology></Grid></Domain></Xdmf>"""
    assert size(read_mesh(write(folder / "a.xdmf", text))) == pytest.approx(9)
    refused(write(folder / "a.xdmf", text.replace(":3 4 3", "")), "slice")


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_one_piece_is_refused_but_a_whole_mesh_may_repeat_cells(folder, suffix):
    path, cells = folder / f"a.{suffix}", ("triangle", [*HALVES[1], [3, 0, 2]])
    refused(save(path, SQUARE, HALVES, cell_data={"vtkGhostType": [np.uint8([0, 1])]}), "one piece")
    save(path, SQUARE, cells, cell_data={"vtkGhostType": [np.uint8([0, 0, 1])]})
    assert cell_count(read_mesh(path)) == 2
