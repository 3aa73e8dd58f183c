"""MED, as Salome writes it. Each element is in one family, and a group is a union of families."""

import re
from collections import defaultdict

import numpy as np

from ...parallel import Indices
from ..shapes import by_value
from . import hdf5
from .raw import (
    CellArray,
    Group,
    NodeSet,
    RawMesh,
    Source,
    UnusableMesh,
    cell_array,
    damaged,
    listed,
    unsupported,
)
from .text import decode

type Arrays = dict[str, np.ndarray]

_TYPES = {
    "point": {"PO1": 1},
    "interval": {"SE2": 2, "SE3": 3, "SE4": 4},
    "triangle": {"TR3": 3, "TR6": 6, "TR7": 7},
    "quadrilateral": {"QU4": 4, "QU8": 8, "QU9": 9},
    "tetrahedron": {"TE4": 4, "T10": 10},
    "hexahedron": {"HE8": 8, "H20": 20, "H27": 27},
    "prism": {"PE6": 6, "P15": 15, "P18": 18},
    "pyramid": {"PY5": 5, "P13": 13},
}
_SHAPES = {kind: (shape, size) for shape, sizes in _TYPES.items() for kind, size in sizes.items()}
# In VTK's order, but for a mirror image, which does not matter. TR7's last node lies inside.
_ORDERS = {"H27": [*range(20), 24, 22, 21, 23, 20, 25, 26], "TR7": [*range(6)]}
_NAME_LENGTH = 80
_FULL_INTERLACE = 0


def read(source: Source) -> RawMesh:
    if not source.content.startswith(hdf5.SIGNATURE):
        raise damaged("it is not an HDF5 file, so it is not a MED mesh")
    arrays = hdf5.read_all(source, r"(ENS_MAA|FAS)/.*")
    name, step = _only_mesh(arrays)
    axes = arrays.get(f"ENS_MAA/{name}@ESP", arrays[f"ENS_MAA/{name}@DIM"]).item()
    mesh = RawMesh(_table(arrays, f"{step}/NOE/COO", axes), [], is_whole=True)

    members: dict[int, list[CellArray]] = defaultdict(list)  # by family
    pattern = re.compile(re.escape(step) + r"/(?:MAI|FAC|ARE)/[^/@]+")
    for path in sorted({match[0] for key in arrays if (match := pattern.match(key))}):
        mesh.cell_arrays.append(cells := _elements(arrays, path))
        for family, rows in by_value(arrays.get(f"{path}/FAM", np.empty(0))).items():
            members[family].append(cells.take(rows))
    nodes = by_value(arrays.get(f"{step}/NOE/FAM", np.empty(0)))

    groups = _groups(arrays, name, "ELEME")
    grouped = {0}.union(*groups.values())
    mesh.groups += [Group(None, family, members[family]) for family in members.keys() - grouped]
    for group, families in groups.items():
        # DOLFINx's forms take no negative tag, and the families of elements are negative.
        tag = abs(families[0]) if len(families) == 1 else None
        mesh.groups.append(Group(group, tag, [part for f in families for part in members[f]]))
    for group, families in _groups(arrays, name, "NOEUD").items():
        own: list[Indices] = [nodes.get(family, np.empty(0, np.int64)) for family in families]
        mesh.node_sets.append(NodeSet(group, None, np.concatenate(own)))
    return mesh


def _only_mesh(arrays: Arrays) -> tuple[str, str]:
    """The name of the mesh, and the path of its nodes and elements."""
    names = [key[8:-4] for key in arrays if re.fullmatch(r"ENS_MAA/[^/]+@DIM", key)]
    if len(names) != 1:
        raise UnusableMesh(
            f"it holds {len(names)} meshes ({listed(names)}). Export one mesh to a file of its own."
        )
    for attribute, kind in {
        "TYP": "a structured grid",
        "REP": "in curvilinear coordinates",
    }.items():
        if arrays.get(f"ENS_MAA/{names[0]}@{attribute}", 0):
            raise UnusableMesh(f"its mesh is {kind}. Export it as an unstructured, Cartesian one.")
    steps = [key.removesuffix("/NOE/COO") for key in arrays if key.endswith("/NOE/COO")]
    if len(steps) != 1:
        raise UnusableMesh(f"it has nodes for {len(steps)} time steps. Export one step.")
    return names[0], steps[0]


def _table(arrays: Arrays, path: str, width: int) -> np.ndarray:
    """A row for each node or element. MED stores columns, unless `ILC` (since MED 6) says rows."""
    if arrays.get(f"{path}@ILC") == _FULL_INTERLACE:
        return arrays[path].reshape(-1, width)
    return arrays[path].reshape(width, -1).T


def _elements(arrays: Arrays, path: str) -> CellArray:
    kind = path.rpartition("/")[2]
    if kind not in _SHAPES:
        raise unsupported(kind + {"POG": " (polygons)", "POE": " (polyhedra)"}.get(kind, ""))
    if f"{path}/NOD" not in arrays:
        raise UnusableMesh("it has descending connectivity. Export it with nodal connectivity.")
    shape, size = _SHAPES[kind]
    nodes = _table(arrays, f"{path}/NOD", size).astype(np.int64) - 1
    numbers = arrays.get(f"{path}/NUM")
    return cell_array(shape, nodes[:, _ORDERS.get(kind, slice(None))], numbers=numbers)


def _groups(arrays: Arrays, mesh: str, kind: str) -> dict[str, list[int]]:
    """The families of each group of elements (ELEME) or of nodes (NOEUD)."""
    groups = defaultdict(list)
    folders = (f"FAS/{mesh}/{kind}/", f"ENS_MAA/{mesh}/FAS/{kind}/")  # since MED 3, and before
    for key, characters in arrays.items():
        if key.startswith(folders) and key.endswith("/GRO/NOM"):
            family = arrays[key.removesuffix("/GRO/NOM") + "@NUM"].item()
            text = characters.tobytes()
            for start in range(0, len(text), _NAME_LENGTH):
                if name := text[start : start + _NAME_LENGTH].partition(b"\0")[0].strip():
                    groups[decode(name)].append(family)
    return groups
