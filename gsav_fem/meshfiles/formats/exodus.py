"""Exodus II, as Cubit and MOOSE write it: element blocks, side sets and node sets."""

import re
from collections.abc import Iterator

import numpy as np

from ...parallel import Array, Indices
from ..shapes import FACETS, by_value
from . import hdf5, netcdf
from .elements import Elements
from .raw import (
    CellArray,
    Group,
    NodeSet,
    RawMesh,
    Source,
    UnusableMesh,
    cell_array,
    damaged,
    unsupported,
)
from .text import decode

type Variables = dict[str, np.ndarray]

_NEEDED = (
    r"|coord[xyz]?|(connect|facconn|elem_ss|side_ss|node_ns|elem_els)\d+|\w+_prop1|(eb|ss|ns|els)_names"
    r"|elem_num_map|el_blk_cnt_global|qa_records"
)
# By the first letters of a type: its shape, and for each size how many nodes give the geometry.
# The rest lie inside the cell.
_TYPES = {
    ("SPH", "CIR", "POI", "NOD"): ("point", {1: 1}),
    ("BAR", "BEA", "TRU", "EDG", "ROD", "LIN"): ("interval", {2: 2, 3: 3, 4: 4}),
    ("TRI", "SHE"): ("triangle", {3: 3, 6: 6, 7: 6}),
    ("TRI",): ("triangle", {4: 3}),
    ("QUA", "SHE"): ("quadrilateral", {4: 4, 5: 4, 8: 8, 9: 9}),
    ("SHE",): ("interval", {2: 2}),
    ("TET",): ("tetrahedron", {4: 4, 5: 4, 10: 10, 11: 10}),
    ("HEX",): ("hexahedron", {8: 8, 9: 8, 20: 20, 27: 27}),
    ("WED",): ("prism", {6: 6}),
    ("PYR",): ("pyramid", {5: 5}),
}
_HEXAHEDRON_IN_VTK_ORDER = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]


def read(source: Source) -> RawMesh:
    if source.content.startswith(hdf5.SIGNATURE):
        variables = hdf5.read_all(source, _NEEDED)
    elif source.content.startswith(b"CDF"):
        variables = netcdf.read_all(source.content)
    else:
        raise damaged("it is not a netCDF file, so it is not an Exodus mesh")
    axes = [variables[name] for name in ("coordx", "coordy", "coordz") if name in variables]
    if not axes and "coord" not in variables:
        raise UnusableMesh(
            "it has no coordinates, so it is not an Exodus mesh. Give the mesh's file."
        )
    points = np.transpose(axes or variables["coord"])
    blocks, types = _blocks(variables, points)
    elements = Elements([group.parts[0] for group in blocks])
    mesh = RawMesh(points, elements.cell_arrays, is_whole=True)
    total = elements.starts[-1]
    if (whole := variables.get("el_blk_cnt_global", np.array(0)).sum()) > total:
        raise UnusableMesh(
            f"it is one piece of a mesh, with {total} of its {whole} elements. Join the pieces "
            "with SEACAS's `epu`."
        )

    # A block and a side set may have one number: cells keep it first, and then sides.
    dim = max((cells.dim for cells in mesh.cell_arrays), default=0)
    mesh.groups += [block for block in blocks if block.parts[0].dim == dim]
    mesh.groups += _side_sets(variables, elements, types, points.shape[1], mesh.warnings)
    mesh.groups += [block for block in blocks if block.parts[0].dim < dim]
    for k, tag, name in _sets(variables, "els", "elem_els", "elemset"):
        places = _places(variables[f"elem_els{k}"], total, name)
        mesh.groups.append(Group(name, tag, list(elements.select(places).values())))
    for k, tag, name in _sets(variables, "ns", "node_ns", "nodeset"):
        nodes = _places(variables[f"node_ns{k}"], len(points), name)
        mesh.node_sets.append(NodeSet(name, tag, nodes))
    for prefix, kind in {"es": "edge sets", "fs": "face sets"}.items():
        if f"{prefix}_prop1" in variables:
            raise UnusableMesh(f"its {kind} cannot be read. Save them as side sets or node sets.")
    return mesh


def _sets(
    variables: Variables, prefix: str, members: str, kind: str
) -> Iterator[tuple[int, int, str]]:
    """The place in the file, the number and the name of each block or set that has members."""
    names = variables.get(f"{prefix}_names", ())
    tags = variables.get(f"{prefix}_prop1", np.empty(0)).tolist()
    places = [int(key[len(members) :]) for key in variables if key.removeprefix(members).isdigit()]
    for k in sorted(places):
        tag = tags[k - 1] if k <= len(tags) else k
        name = _text(names[k - 1]) if k <= len(names) else ""
        yield k, tag, name or f"{kind}_{tag}"


def _text(characters: np.ndarray) -> str:
    if characters.dtype.kind in "UO":
        return str(characters.ravel()[0]).strip()
    return decode(characters.tobytes().partition(b"\0")[0]).strip()


def _places(numbers: np.ndarray, count: int, name: str) -> Indices:
    places = numbers.astype(np.int64) - 1
    if ((places < 0) | (places >= count)).any():
        raise damaged(f"the set {name!r} has members that the mesh lacks")
    return places


def _blocks(variables: Variables, points: Array) -> tuple[list[Group], list[str]]:
    """Each block, and its type."""
    if any(key.startswith("facconn") for key in variables):
        raise unsupported("NFACED (polyhedra)")
    blocks, types, start = [], [], 0
    for k, tag, name in _sets(variables, "eb", "connect", "block"):
        kind = _text(variables[f"connect{k}@elem_type"]).upper()
        nodes = variables[f"connect{k}"].astype(np.int64) - 1
        shape, size = _shape(kind, nodes.shape[-1])
        reorder = shape == "hexahedron" and size > 8 and not _in_vtk_order(points, nodes)
        order = _HEXAHEDRON_IN_VTK_ORDER if reorder else range(size)
        numbers = np.arange(start, start := start + len(nodes))
        numbers = variables["elem_num_map"][numbers] if "elem_num_map" in variables else numbers + 1
        cells = cell_array(shape, nodes[:, order[:size]], numbers=numbers.astype(np.int64))
        blocks.append(Group(name, tag, [cells]))
        types.append(kind)
    return blocks, types


def _in_vtk_order(points: Array, nodes: Indices) -> bool:
    """meshio writes hexahedra so: the nodes on the top edges come before the upright ones."""
    x = points.take(nodes, axis=0, mode="clip")
    up = (x[:, 4:8] - x[:, :4]).mean(axis=1)
    return bool(((x[:, 12:16] - x[:, 16:20]).mean(axis=1) * up).sum() > 0)


def _shape(kind: str, size: int) -> tuple[str, int]:
    for prefixes, (shape, sizes) in _TYPES.items():
        if kind.startswith(prefixes) and size in sizes:
            return shape, sizes[size]
    raise unsupported(f"{kind} ({size} nodes)")


def _side_sets(
    variables: Variables, elements: Elements, types: list[str], axes: int, warnings: list[str]
) -> list[Group]:
    sets = list(_sets(variables, "ss", "elem_ss", "sideset"))
    sides = [
        (k, side, block, cells)
        for k, _, name in sets
        for places in [_places(variables[f"elem_ss{k}"], elements.starts[-1], name)]
        for side, rows in by_value(variables[f"side_ss{k}"]).items()
        for block, cells in elements.select(places[rows]).items()
    ]
    used = {side for _, side, b, c in sides if c.shape == "triangle" and "SHELL" not in types[b]}
    triangles_are_shells = axes == 3 and bool(used) and _are_shells(variables, used, warnings)
    is_curve = all(cells.dim < 2 for cells in elements.cell_arrays)
    parts: dict[int, list[CellArray]] = {k: [] for k, _, _ in sets}
    for k, side, block, cells in sides:
        is_shell = (
            "SHELL" in types[block]
            or (cells.shape == "triangle" and triangles_are_shells)
            or (cells.dim == 1 and not is_curve)
        )
        index = side - 1 - 2 * is_shell
        if side < 1 or index >= len(FACETS[cells.shape]):
            raise damaged(f"a side set names side {side} of a {types[block]}, which has none")
        parts[k].append(cells if index < 0 else cells.facet(index))
    return [Group(name, tag, parts[k]) for k, tag, name in sets]


def _are_shells(variables: Variables, sides: set[int], warnings: list[str]) -> bool:
    """Whether triangles in space with these sides have 1 and 2 for their faces, and edges from 3.

    That is the standard. But libMesh, and so MOOSE, numbers their edges from 1. Its title is the
    name of the file.
    """
    title = _text(variables.get("@title", np.array(b""))).lower()
    makers = title + variables.get("qa_records", np.array(b"")).tobytes().decode("latin1").lower()
    if max(sides) > 3:
        return True
    if re.fullmatch(r"[^(]*\.(e|exo|ex2|exii|g|gen)(-s\d+)?", title):
        return False
    if "cubit" in makers:
        return True
    shells = not (3 in sides and len(sides) > 1)  # faces beside one edge only are unlikely
    warnings.append(
        "it does not say how the sides of its triangles are numbered. Sides 1 and 2 are read as "
        f"{'faces, as in the standard' if shells else 'edges, as in MOOSE'}. Check its side sets, "
        "or save them as node sets."
    )
    return shells
