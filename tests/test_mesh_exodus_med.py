"""The Exodus files are written by SciPy and h5py, and the MED files by Gmsh."""

import struct
import subprocess
import sys

import numpy as np
import pytest
from dolfinx import mesh
from gsav_fem import read_mesh
from gsav_fem.parallel import on_root
from mesh_tools import (
    BOX,
    BRICKS,
    COMM,
    OVERLAPPING,
    SQUARE,
    TWO_SQUARES,
    check_straight,
    from_gmsh,
    measure,
    refused,
    size,
    sizes,
    write,
)
from scipy.io import netcdf_file

BRICK = np.vstack([SQUARE, SQUARE + [0, 0, 1]]) * [1, 2, 3]
STRIP = [[0, 0], [1, 0], [3, 0], [0, 1], [1, 1], [3, 1]]


def variables(points, blocks, side_sets=(), node_sets=()):
    """Blocks are (id, name, type, nodes), side sets (id, name, elements, sides), and so on."""
    found = {f"coord{axis}": x for axis, x in zip("xyz", np.transpose(points) * 1.0, strict=False)}
    types = {}
    for prefix, sets, keys in [
        ("eb", blocks, ["connect"]),
        ("ss", side_sets, ["elem_ss", "side_ss"]),
        ("ns", node_sets, ["node_ns"]),
    ]:
        if sets:
            found[f"{prefix}_prop1"] = np.int32([each[0] for each in sets])
            names = np.array([each[1] for each in sets], "S33")
            found[f"{prefix}_names"] = names.view("S1").reshape(-1, 33)
        for k, each in enumerate(sets, start=1):
            found |= {
                f"{key}{k}": np.int32(a) for key, a in zip(keys, each[-len(keys) :], strict=True)
            }
            types |= {f"connect{k}": each[2]} if prefix == "eb" else {}
    return found, types


def classic(path, *arguments, version=2, title="", **options):
    def run():
        found, types = variables(*arguments, **options)
        with netcdf_file(path, "w", version=version) as file:
            file.title = title
            file.createDimension("time_step", None)
            file.createVariable("time_whole", "d", ["time_step"])[:] = [0, 1]
            for name, values in found.items():
                axes = [f"{name}_{k}" for k in range(values.ndim)]
                for axis, length in zip(axes, values.shape, strict=True):
                    file.createDimension(axis, length)
                file.createVariable(name, values.dtype, axes)[:] = values
                if name in types:
                    file.variables[name].elem_type = types[name]

    on_root(COMM, run)
    return path


def with_64_bit_data(path, *arguments):
    """The format CDF-5, in which every count has eight bytes."""
    found, types = variables(*arguments)

    def text(word):
        return struct.pack(">q", len(word)) + word.encode() + b"\0" * (-len(word) % 4)

    lengths = [length for values in found.values() for length in values.shape]
    head = b"CDF\5" + struct.pack(">qiq", 0, 10, len(lengths))
    head += b"".join(text(f"d{k}") + struct.pack(">q", n) for k, n in enumerate(lengths))
    head += struct.pack(">iqiq", 0, 0, 11, len(found))
    axes, data, start = iter(range(len(lengths))), b"", 4096
    for name, values in found.items():
        kind, stored = {"f": (6, ">f8"), "i": (10, ">i8"), "S": (2, "S1")}[values.dtype.kind]
        head += text(name) + struct.pack(">q", values.ndim)
        head += b"".join(struct.pack(">q", next(axes)) for _ in values.shape)
        head += struct.pack(">iq", 12 * (name in types), name in types)
        head += (
            text("elem_type") + struct.pack(">i", 2) + text(types[name]) if name in types else b""
        )
        own = values.astype(stored).tobytes()
        head += struct.pack(">iqq", kind, len(own), start + len(data))
        data += own + b"\0" * (-len(own) % 4)
    return write(path, head.ljust(start, b"\0") + data)


def with_h5py(code, *arguments):
    command = [sys.executable, "-c", "import sys, h5py, numpy as np\n" + code, *map(str, arguments)]
    on_root(COMM, lambda: subprocess.run(command, check=True, timeout=60).returncode)


def in_hdf5(path, *arguments):
    found, types = variables(*arguments)
    on_root(COMM, lambda: np.savez(path.with_suffix(".npz"), **found))
    code = f"""with h5py.File(sys.argv[1], "w") as file:
        for name, values in np.load(sys.argv[2]).items():
            file.create_dataset(name, data=values, compression="gzip")
        for name, kind in {types}.items():
            file[name].attrs["elem_type"] = np.bytes_(kind)"""
    with_h5py(code, path, path.with_suffix(".npz"))
    return path


@pytest.mark.ranks(1, 3)
def test_exodus_in_every_container(folder):
    blocks = [(10, "steel", "QUAD4", [[1, 2, 5, 4]]), (0, "", "quad", [[2, 3, 6, 5]])]
    side_sets = [(1, "floor", [1, 2], [1, 1]), (10, "", [2], [2])]
    node_sets = [(1, "", [1, 2, 3]), (10, "roof", [5, 6])]  # the first repeats a side set
    model = STRIP, blocks, side_sets, node_sets
    for path in [
        classic(folder / "a.exo", *model, version=1),
        classic(folder / "out.e-s002", *model, version=2),
        with_64_bit_data(folder / "a.g", *model),
        in_hdf5(folder / "a.e", *model),
    ]:
        data = read_mesh(path)
        assert sizes(data) == {
            "steel": (2, 1),
            "block_0": (2, 2),
            "floor": (1, 3),
            "sideset_10": (1, 1),
            "roof": (1, 2),
        }
        assert [tag for _, tag in data.physical_groups.values()] == [10, 0, 1, 10, 11]
    assert "h5py" not in sys.modules


@pytest.mark.parametrize(
    ("kind", "corners", "first", "sides"),
    [  # the nodes of each side, by the Exodus manual
        ("HEX8", "12345678", 1, "1265 2376 3487 1584 1432 5678"),
        ("TETRA", "1245", 1, "124 234 143 132"),
        ("WEDGE6", "124568", 1, "1254 2365 1463 132 456"),
        ("PYRAMID5", "12345", 1, "125 235 345 154 1432"),
        ("SHELL4", "1278", 3, "12 23 34 41"),
        ("TRI3", "127", 3, "12 23 31"),  # from Cubit
        ("TRI3", "127", 1, "12 23 31"),  # from MOOSE
        ("EDGE2", "12", 1, "1 2"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(cut into|sides of its triangles)")
def test_sides_have_exoduss_numbers(folder, kind, corners, first, sides):
    points, sides = BRICK[[int(k) - 1 for k in corners]], dict(enumerate(sides.split(), first))
    block = (1, "", kind, [range(1, len(points) + 1)])
    data = read_mesh(classic(folder / "a.e", points, [block], [(k, "", [1], [k]) for k in sides]))
    for k, nodes in sides.items():
        own = mesh.entities_to_geometry(data.mesh, data.facet_tags.dim, data.facet_tags.find(k))
        found = set(map(tuple, data.mesh.geometry.x[own.ravel()]))
        assert found == {tuple(points[int(n) - 1]) for n in nodes}


def test_a_shells_face_stays_apart_from_its_block(folder):
    blocks = [(1, "a", "SHELL4", [[1, 2, 5, 4], [2, 3, 6, 5]])]
    data = read_mesh(classic(folder / "a.e", STRIP, blocks, [(1, "up", [2], [1])]))
    assert sizes(data) == {"a": (2, 3), "up": (2, 2)}


@pytest.mark.parametrize("count", [20, 27])
@pytest.mark.parametrize("writer", ["Cubit", "meshio"])
def test_second_order_hexahedra_in_exodus(folder, count, writer):
    upright, top = "15 26 37 48 ", "56 67 78 85 "
    others = upright + top + "12345678 1234 5678 1458 2367 1256 3478"
    if writer == "meshio":
        others = top + upright + "1458 2367 1256 3478 1234 5678 12345678"
    between = ("1 2 3 4 5 6 7 8 12 23 34 41 " + others).split()[:count]
    points = [BRICK[[int(k) - 1 for k in word]].mean(axis=0) for word in between]
    data = read_mesh(classic(folder / "a.e", points, [(1, "", "HEX", [range(1, count + 1)])]))
    assert data.mesh.geometry.cmaps[0].degree == 2
    check_straight(data)


def test_exodus_refusals(folder):
    path, quad = folder / "a.e", (1, "", "QUAD", [[1, 2, 5, 4]])
    refused(classic(path, STRIP, [(1, "", "NSIDED", [1, 2, 5, 4])]), "type NSIDED")
    refused(classic(path, STRIP, [quad], [(1, "a", [2], [1])]), "'a' has members")
    refused(classic(path, STRIP, [quad], [(1, "a", [1], [5])]), "side 5 of a QUAD")
    refused(write(path, path.read_bytes()[:-60]), "cut short")
    refused(write(path, "text"), "not an Exodus")


def test_med_groups_are_unions_of_families(folder):
    data = read_mesh(from_gmsh(folder / "a.med", TWO_SQUARES + OVERLAPPING))
    found = {name: measure(data, name) for name in data.physical_groups}  # so no tag is negative
    assert found == pytest.approx({"all": 2, "côté droit": 1, "substrate": 2, "patch": 1})


@pytest.mark.parametrize(("bricks", "incomplete"), [(0, 0), (1, 0), (1, 1)])
def test_second_order_nodes_in_med(folder, bricks, incomplete):
    script = BOX + BRICKS * bricks + 'Physical Volume(1) = {1}; Physical Surface("a") = {1};\n'
    options = {"ElementOrder": 2, "SecondOrderIncomplete": incomplete}
    data = read_mesh(from_gmsh(folder / "a.med", script, **options))
    assert (data.mesh.geometry.cmaps[0].degree, sizes(data)["a"]) == (2, (2, 6))
    check_straight(data)


def test_med_in_rows_and_in_columns(folder):
    """Whichever Gmsh wrote, the other ways of storing the tables give the same mesh."""
    for name in ("rows", "columns", "old"):
        from_gmsh(folder / f"{name}.med", TWO_SQUARES + OVERLAPPING)
    code = """for name, mode in {"rows": 0, "columns": 1, "old": None}.items():
    def store(path, table):
        if path.endswith(("/COO", "/NOD")):
            count, was = table.attrs["NBR"], table.attrs.pop("ILC", 1)
            rows = table[:].reshape(count, -1, order="CF"[was])
            table[:] = rows.ravel("C" if mode == 0 else "F")
            if mode is not None:
                table.attrs["ILC"] = mode
    with h5py.File(f"{sys.argv[1]}/{name}.med", "r+") as file:
        file.visititems(store)"""
    with_h5py(code, folder)
    for name in ("rows", "columns", "old"):
        data = read_mesh(folder / f"{name}.med")
        assert (size(data), sizes(data)["patch"]) == (pytest.approx(2), (1, 1))


def test_med_node_groups_and_refusals(folder):
    for name in "abcd":
        from_gmsh(folder / f"{name}.med", TWO_SQUARES)
    code = """a, b, c, d = (h5py.File(f"{sys.argv[1]}/{name}.med", "r+") for name in "abcd")
(name,) = a["ENS_MAA"]
(step,) = (f"ENS_MAA/{name}/{step}" for step in a["ENS_MAA"][name])
nodes = a[step]["NOE"]
in_rows = nodes["COO"].attrs.get("ILC") == 0
nodes["FAM"][:] = 3 * (nodes["COO"][:].reshape(3, -1, order="F" if in_rows else "C")[1] == 0)
family = a.create_group(f"FAS/{name}/NOEUD/FAM_3")
family.attrs["NUM"] = 3
family["GRO/NOM"] = np.frombuffer(b"floor".ljust(80), "i1")
b.copy(f"ENS_MAA/{name}", "ENS_MAA/other")
c.move(f"{step}/MAI/TR3", f"{step}/MAI/POG")
del d[step]["NOE/COO"]
d[step].create_dataset("NOE/COO", (3 * 10**9,), "f8", chunks=(1000,))"""
    with_h5py(code, folder)
    with pytest.warns(UserWarning, match="negative"):  # Gmsh's families without a group
        data = read_mesh(folder / "a.med")
    assert (size(data), sizes(data)) == (pytest.approx(2), {"floor": (1, 2)})
    refused(folder / "b.med", "2 meshes")
    refused(folder / "c.med", "POG")
    refused(folder / "d.med", "claims 3000000000 numbers")
