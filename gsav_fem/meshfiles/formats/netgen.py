"""Netgen's text format, with its materials and the names of its boundaries."""

import re
from collections import defaultdict

import numpy as np

from .numbers import check_claim, parse
from .raw import CellArray, Group, RawMesh, Source, UnusableMesh, cell_array, damaged, unsupported
from .text import decode

# By dimension and number of nodes: the shape, and the nodes in VTK's order but for a mirror image.
_TYPES = {
    (0, 1): ("point", [0]),
    (1, 2): ("interval", [0, 1]),
    (2, 3): ("triangle", [0, 1, 2]),
    (2, 6): ("triangle", [0, 1, 2, 5, 3, 4]),
    (2, 4): ("quadrilateral", [0, 1, 2, 3]),
    (2, 8): ("quadrilateral", [0, 1, 2, 3, 4, 7, 5, 6]),
    (3, 4): ("tetrahedron", [0, 1, 2, 3]),
    (3, 10): ("tetrahedron", [0, 1, 2, 3, 4, 7, 5, 6, 8, 9]),
    (3, 5): ("pyramid", [*range(5)]),
    (3, 6): ("prism", [*range(6)]),
    (3, 8): ("hexahedron", [*range(8)]),
}
_NAMES = ["materials", "bcnames", "cd2names", "cd3names"]  # by codimension


def read(source: Source) -> RawMesh:
    text = decode(source.content).partition("\nendmesh")[0]
    if not re.search(r"(?m)^mesh3d", text):
        raise UnusableMesh("it has no line `mesh3d`, so it is not a Netgen mesh. Save it as .vol.")
    _, *pieces = re.split(r"(?m)^[ \t]*([a-z]\w*)[ \t\r]*$", re.sub(r"(?m)^#.*", "", text))
    sections = dict(zip(pieces[::2], pieces[1::2], strict=True))
    if "curvedelements" in sections:
        raise UnusableMesh(
            "its curvedelements cannot be read. Save it before Curve(), or after SecondOrder()."
        )
    if "points" not in sections:
        raise damaged("it has no points: it is cut short")
    dim = int(sections.get("dimension", 3))
    points = parse(" ".join(_lines(sections["points"], "nodes"))).reshape(-1, 3)
    mesh = RawMesh(points, [], is_whole=True)
    for codim, section in enumerate(_NAMES):
        for line in _lines(sections.get(section, "0"), section):
            tag, *name = line.split(maxsplit=1)
            if name and codim <= dim:
                mesh.names.append((name[0].strip(), dim - codim, int(tag)))
    # New files give each segment a row of this table, with the number and the name of its edge.
    edges = [
        line.split(maxsplit=8) for line in _lines(sections.get("edgedescriptors", "0"), "edges")
    ]
    edge_tags = [int(words[0]) if dim == 3 else k for k, words in enumerate(edges, start=1)]
    if edges:
        named = {(w[8].strip(), 1, tag) for w, tag in zip(edges, edge_tags, strict=True) if w[8:]}
        mesh.names = [name for name in mesh.names if name[1] != 1] + sorted(named)
    for section, body in sections.items():
        if re.match("(point|surface|volume)elements|edgesegments", section):
            mesh.cell_arrays += _elements(section, _lines(body, section), dim, edge_tags)
    return _by_name(mesh)


def _lines(body: str, what: str) -> list[str]:
    count, *lines = [line for line in body.splitlines() if line.strip()]
    check_claim(int(count), what, len(lines))
    return lines if what.startswith("edgesegments") else lines[: int(count)]


def _elements(
    section: str, lines: list[str], mesh_dim: int, edge_tags: list[int]
) -> list[CellArray]:
    rows = defaultdict(list)
    for number, line in enumerate(lines, start=1):
        words = line.split()
        if section.startswith("volume"):
            dim, tag, nodes = 3, words[0], words[2 : 2 + int(words[1])]
        elif section.startswith("surface"):
            dim, tag, nodes = 2, words[1], words[5 : 5 + int(words[4])]
        elif section.startswith("point"):
            dim, tag, nodes = 0, words[1], words[:1]
        elif section == "edgesegmentsgi2":  # in 3-D, the first column is a face beside the edge
            dim, tag, nodes = 1, words[8 if mesh_dim == 3 else 0], words[2:4]
        elif section == "edgesegmentsgi3":
            dim, tag, nodes = 1, str(edge_tags[int(words[6])]), words[:2]
        else:
            raise UnusableMesh(f"its section {section} cannot be read. Export it in Gmsh's format.")
        rows[dim, len(nodes)].append([number, int(tag), *map(int, nodes)])
    found = []
    for (dim, size), same in rows.items():
        if (dim, size) not in _TYPES:
            raise unsupported(f"{section} with {size} nodes")
        shape, order = _TYPES[dim, size]
        table = np.array(same, dtype=np.int64)
        found.append(cell_array(shape, table[:, 2:][:, order] - 1, table[:, 1], table[:, 0]))
    return found


def _by_name(mesh: RawMesh) -> RawMesh:
    """In Netgen, a name selects all the numbers that have it."""
    tags = defaultdict(list)
    used = {(c.dim, tag) for c in mesh.cell_arrays for tag in np.unique(c.tags).tolist()}
    for name, dim, tag in mesh.names:
        if (dim, tag) in used and name != "default":
            tags[name, dim].append(tag)
    mesh.names = [(name, dim, own[0]) for (name, dim), own in tags.items() if len(own) == 1]
    for (name, dim), own in tags.items():
        if len(own) > 1:
            parts = [c.take(np.isin(c.tags, own)) for c in mesh.cell_arrays if c.dim == dim]
            mesh.groups.append(Group(name, None, parts))
    return mesh
