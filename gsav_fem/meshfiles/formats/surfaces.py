"""STL, OBJ and OFF, which hold surfaces."""

import re
from collections import defaultdict

import numpy as np

from ..shapes import FACET_SHAPES, by_value, distinct
from .elements import Elements
from .numbers import Cursor, check_claim, parse
from .raw import CellArray, Group, RawMesh, Source, UnusableMesh, cell_array, damaged
from .text import decode

_STL_HEADER, _STL_TRIANGLE = 80, 50  # bytes


def faces(rows: list[list[int]]) -> list[CellArray]:
    """Elements from their vertices, numbered from 1."""
    found = []
    for size, places in by_value(np.array([len(row) for row in rows])).items():
        if size not in FACET_SHAPES:
            raise UnusableMesh(
                f"its face {places[0] + 1} is a polygon with {size} corners, which DOLFINx lacks. "
                "Triangulate the surface."
            )
        nodes = np.array([rows[k] for k in places], dtype=np.int64)
        found.append(cell_array(FACET_SHAPES[size], nodes, numbers=places + 1))
    return found


def read_stl(source: Source) -> RawMesh:
    """Each triangle has its own corners; equal ones become one node. Each solid is a group."""
    content, solids = source.content, []
    # A binary file may start with "solid" too, but its count of triangles is no text.
    count = content[_STL_HEADER : _STL_HEADER + 4]
    if b"\0" in count or len(content) // _STL_TRIANGLE == int.from_bytes(count, "little") + 1:
        cursor = Cursor(content, "<", _STL_HEADER)
        columns = [("f4", 3), ("f4", 9), ("u2", 1)]
        corners = cursor.table(cursor.one("u4"), columns, "triangles")[1].reshape(-1, 3)
        if len(content) - cursor.position >= _STL_TRIANGLE:
            cursor.check_end("triangles")
    else:
        if b"endsolid" not in content[content.lower().rfind(b"vertex") :].lower():
            raise damaged("it has no endsolid: it is cut short")
        _, *pieces = re.split(rb"(?im)^[ \t]*solid\b(.*)", content)
        for name, body in zip(pieces[::2], pieces[1::2], strict=True):
            lines = re.findall(rb"(?i)\svertex\s+(\S+\s+\S+\s+\S+)", body)
            if len(lines) != 3 * body.lower().count(b"endloop"):
                raise UnusableMesh("some of its facets are not triangles. Triangulate the surface.")
            solids.append((decode(name).strip(), parse(b" ".join(lines)).reshape(-1, 3)))
        corners = np.concatenate([own for _, own in solids])
    first, node = distinct(corners)
    cells = cell_array("triangle", node.reshape(-1, 3))
    mesh = RawMesh(corners[first], [cells])
    if len(solids) > 1:
        owner = np.repeat(np.arange(len(solids)), [len(own) // 3 for _, own in solids])
        for k, rows in by_value(owner).items():
            mesh.groups.append(Group(solids[k][0], k + 1, [cells.take(rows)]))
    return mesh


def read_obj(source: Source) -> RawMesh:
    """Groups, objects and materials all become groups."""
    points: list[str] = []
    rows: list[list[int]] = []
    members: dict[tuple[str, str], list[int]] = defaultdict(list)
    current: dict[str, list[str]] = {}
    for line in re.sub(r"\\\r?\n", " ", decode(source.content)).splitlines():
        match line.partition("#")[0].split():
            case ["v", *words]:
                points.append(" ".join([*words, "0"][:3]))
            case ["f" | "l" as kind, *words]:
                numbers = [int(word.partition("/")[0]) for word in words]
                nodes = [n + len(points) if n < 0 else n - 1 for n in numbers]
                new = [nodes] if kind == "f" else [nodes[k : k + 2] for k in range(len(nodes) - 1)]
                for statement, names in current.items():
                    for name in names:
                        members[statement, name] += range(len(rows), len(rows) + len(new))
                rows += new
            case ["g", *names]:
                current["g"] = names
            case ["o" | "usemtl" as statement, *words]:
                current[statement] = [" ".join(words)] if words else []
            case ["curv" | "curv2" | "surf" | "call" as statement, *_]:
                raise UnusableMesh(f"its `{statement}` cannot be read. Export it as triangles.")
    elements = Elements(faces(rows))
    mesh = RawMesh(parse(" ".join(points)).reshape(-1, 3), elements.cell_arrays, is_whole=True)
    place = np.argsort(np.concatenate([[0], *(c.numbers for c in mesh.cell_arrays)])[1:])
    for (statement, name), own in members.items():
        parts = list(elements.select(place[own]).values())
        mesh.groups.append(Group(name, None, parts, claim=statement == "g"))
    return mesh


def read_off(source: Source) -> RawMesh:
    """Whatever follows a node's coordinates or a face's vertices is a colour or a normal."""
    text = re.sub(r"#.*", "", decode(source.content)).lstrip()
    header = re.match(r"(?:ST)?C?N?OFF\s*(\d+)\s+(\d+).*", text)
    if header is None:
        raise UnusableMesh(
            "it does not start with OFF and two counts. Binary OFF, 4OFF and nOFF cannot be read; "
            "save it as plain OFF."
        )
    lines = [words for line in text[header.end() :].splitlines() if (words := line.split())]
    node_count, face_count = int(header[1]), int(header[2])
    check_claim(node_count, "nodes", len(lines))
    check_claim(face_count, "faces", len(lines) - node_count)
    points = parse(" ".join(" ".join(words[:3]) for words in lines[:node_count]))
    rows = []
    for size, *words in lines[node_count : node_count + face_count]:
        check_claim(int(size), "corners of a face", len(words))
        rows.append([int(word) for word in words[: int(size)]])
    return RawMesh(points.reshape(node_count, 3), faces(rows), is_whole=True)
