"""Gmsh's mesh formats 2 and 4.0 to 4.2, in text and binary."""

import re
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np

from ...parallel import Array, Indices
from ..shapes import by_value
from . import msh4, neper
from .msh_types import element_type
from .numbers import Cursor, Numbering, check_claim, integers, parse, row_starts, rows_at
from .raw import (
    NO_TAG,
    CellArray,
    RawMesh,
    Source,
    UnusableMesh,
    cell_array,
    damaged,
    joined,
    unsupported,
)
from .text import decode

type Names = list[tuple[str, int, int]]

_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_SHORTEST_NODE = 8  # bytes, as in "1 0 0 0\n"


class _Rows(NamedTuple):
    """Where the elements of format 2 lie among all the numbers of their section."""

    values: Indices
    starts: Indices
    kinds: Indices
    tag_counts: Indices
    first_tag: Indices


def read(source: Source) -> RawMesh:
    mesh, entities = parse_mesh(source.content)
    _check_whole(mesh, entities)
    return mesh


def parse_mesh(content: bytes) -> tuple[RawMesh, list[int]]:
    """The mesh, and how many points, curves, surfaces and volumes the model has."""
    version, byte_order, size = _header(content)
    sections = _sections(content)
    if sections["Polytopes"]:
        raise unsupported("polygon or polyhedron")
    names = _names(b"".join(sections["PhysicalNames"]))
    cursor = partial(Cursor, byte_order=byte_order)
    if version < 3:
        nodes = [_nodes(body, byte_order) for body in sections["Nodes"]]
        nodes += [_parametric_nodes(body, byte_order) for body in sections["ParametricNodes"]]
        _require(sections, nodes)
        elements = [c for body in sections["Elements"] for c in _elements(body, byte_order, names)]
        names += _old_names(b"".join(sections["PhysicalNames"]), elements)
        entities = [0] * 4
    else:
        layout = msh4.Layout(f"u{size}", version)
        nodes = [part for body in sections["Nodes"] for part in layout.nodes(cursor(body))]
        _require(sections, nodes)
        model = msh4.Model({(dim, tag) for _, dim, tag in names})
        for body in sections["Entities"]:
            layout.entities(cursor(body), model)
        for body in sections["PartitionedEntities"]:
            layout.partitioned_entities(cursor(body), model)
        elements = [
            c for body in sections["Elements"] for c in layout.elements(cursor(body), model)
        ]
        for body in sections["GhostElements"]:
            layout.ghost_elements(cursor(body), model)
        for dim in (2, 3):
            for body in sections[f"Overlaps{dim}D"]:
                layout.overlaps(cursor(body), dim, model)
        model.check_partitions()
        entities = model.counts

    numbers, points = (np.concatenate(column) for column in zip(*nodes, strict=True))
    index = Numbering(numbers, "node", points)
    cell_arrays = [c._replace(nodes=index(c.nodes), gmsh_order=True) for c in joined(elements)]
    mesh = RawMesh(points, cell_arrays, names, is_whole=any(entities))
    neper.add_sets(mesh, sections, index)
    return mesh, entities


def _header(content: bytes) -> tuple[float, str | None, int]:
    """The version, the byte order if the file is binary, and the size of its counts."""
    start = rb"(?s)(?:\$Comments.*?)?\$MeshFormat\s+([\d.]+)\s+([01])\s+(\d+)[ \t\r]*\n(.)"
    if content.startswith(b"$NOD"):
        raise UnusableMesh("it is in Gmsh's old format 1. Save it from Gmsh in format 4.1.")
    if (header := re.match(start, content)) is None:
        raise UnusableMesh(
            "it does not start with a whole $MeshFormat, so it is not a Gmsh mesh. (Fluent and "
            "FreeFEM use this suffix too.) Save it from Gmsh in format 4.1 or 2.2; name a Gmsh "
            "script .geo."
        )
    version = float(header[1])
    if not (2 <= version < 3 or version in (4, 4.1, 4.2)):
        raise UnusableMesh(f"it is in Gmsh's format {version:g}. Save it in format 4.1 or 2.2.")
    byte_order = None if header[2] == b"0" else "<" if header[4] == b"\1" else ">"
    return version, byte_order, int(header[3])


def _sections(content: bytes) -> dict[str, list[bytes]]:
    """The bodies by name. A section may come several times."""
    sections, position = defaultdict(list), 0
    while start := _SECTION.search(content, position):
        name = start[1].decode()
        end = content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise damaged(f"it has no $End{name}: it is cut short")
        sections[name].append(content[start.end() : end])
        position = end + 1
    return sections


def _require(sections: dict[str, list[bytes]], nodes: list[tuple[Indices, Array]]) -> None:
    if not nodes or not sections["Elements"]:
        raise damaged(
            f"it has no {'$Elements' if nodes else '$Nodes'}: it is cut short, or was saved "
            "before meshing"
        )


def _names(body: bytes) -> Names:
    found = re.findall(r'(?m)^\s*(\d)[ \t]+(-?\d+)[ \t]+(?:"(.*)"|(\S+))', decode(body))
    return [
        (quoted or bare, int(dim), int(tag)) for dim, tag, quoted, bare in found if quoted or bare
    ]


def _old_names(body: bytes, elements: list[CellArray]) -> Names:
    """Format 2.0 gives no dimension."""
    found = re.findall(r'(?m)^\s*(\d+)[ \t]+"(.+)"', decode(body))
    return [(name, c.dim, int(tag)) for tag, name in found for c in elements if int(tag) in c.tags]


def _counted(body: bytes) -> tuple[int, bytes]:
    """In format 2, a section starts with a count, as text."""
    count, _, rest = body.lstrip().partition(b"\n")
    return int(count), rest


def _nodes(body: bytes, byte_order: str | None) -> tuple[Indices, Array]:
    count, rest = _counted(body)
    cursor = Cursor(rest, byte_order)
    numbers, points = cursor.table(count, [("i4", 1), ("f8", 3)], "nodes")
    cursor.check_end("nodes")
    return numbers[:, 0], points


def _parametric_nodes(body: bytes, byte_order: str | None) -> tuple[Indices, Array]:
    count, rest = _counted(body)
    check_claim(count, "nodes", len(rest) // _SHORTEST_NODE)
    cursor = Cursor(rest, byte_order)
    numbers, points = np.empty(count, dtype=np.int64), np.empty((count, 3))
    for k in range(count):
        number, points[k], entity = cursor.table(1, [("i4", 1), ("f8", 3), ("i4", 2)], "nodes")
        numbers[k] = number.item()
        cursor.take(entity[0, 0] % 3, "f8")  # the place on a curve or a surface
    return numbers, points


def _elements(body: bytes, byte_order: str | None, names: Names) -> list[CellArray]:
    count, rest = _counted(body)
    values, starts, kinds, tag_counts, first_tag = (
        _binary_rows(rest, byte_order) if byte_order else _text_rows(rest)
    )
    check_claim(count, "elements", len(starts))

    tags = np.where((tag_counts > 0) & (values[first_tag] != 0), values[first_tag], NO_TAG)
    cell_arrays = []
    for kind, rows in by_value(kinds).items():
        shape, size = element_type(kind)
        nodes = rows_at(values, first_tag[rows] + tag_counts[rows], size)
        cells = cell_array(shape, nodes, tags[rows], values[starts[rows]])
        # The negative of a named tag only turns the element round.
        named = [tag for _, dim, tag in names if dim == cells.dim]
        cells.tags[np.isin(-cells.tags, named) & ~np.isin(cells.tags, named)] *= -1
        cell_arrays.append(cells)
    return cell_arrays


def _text_rows(body: bytes) -> _Rows:
    values = integers(parse(body))
    starts = row_starts(values, lambda v, k: 2 + _width(v[k + 1], v[k + 2]))
    return _Rows(values, starts, values[starts + 1], values[starts + 2], starts + 3)


def _binary_rows(body: bytes, byte_order: str) -> _Rows:
    """Runs of elements, each after their type, their count and their count of tags."""
    values = np.frombuffer(body, byte_order + "i4", len(body) // 4).astype(np.int64)
    runs = row_starts(values, lambda v, k: 3 + v[k + 1] * _width(v[k], v[k + 2]))
    lengths = values[runs + 1]
    kinds, tag_counts = np.repeat(values[runs], lengths), np.repeat(values[runs + 2], lengths)
    widths = 1 + tag_counts
    for kind, rows in by_value(kinds).items():
        widths[rows] += element_type(kind)[1]
    starts = np.cumsum(widths) - widths + 3 * np.repeat(np.arange(len(runs)) + 1, lengths)
    return _Rows(values, starts, kinds, tag_counts, starts + 1)


def _width(kind: int, tag_count: int) -> int:
    """An element's number, tags and nodes."""
    if tag_count < 0:
        check_claim(tag_count, "tags", 0)
    return 1 + tag_count + element_type(kind)[1]


def _check_whole(mesh: RawMesh, entities: list[int]) -> None:
    """Once there is a physical group, Gmsh saves only the elements that are in one."""
    dim = max((b.dim for b in mesh.cell_arrays), default=3)
    if not any(entities[dim + 1 :]):
        return
    if dim == 2 and all((b.tags == NO_TAG).all() for b in mesh.cell_arrays):
        return  # without groups nothing was left out: the surface was meshed on purpose
    kind = "Volume" if entities[3] else "Surface" if entities[2] else "Curve"
    message = (
        f"only the boundary was saved: the model has a {kind.lower()} without cells. Put it in a "
        f"Physical {kind} (or set Mesh.SaveAll = 1) and mesh it with `gmsh -3`. If you mean the "
        f"boundary itself, delete the {kind.lower()} from the model."
    )
    if dim == 2 and entities[2] == 1:  # Gmsh's sphere and torus come with a volume, wanted or not
        mesh.warnings.append(f"it is read as a surface, as {message}")
    else:
        raise UnusableMesh(message)
