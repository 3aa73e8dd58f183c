"""PLY, in text and binary."""

import re
from typing import NamedTuple

import numpy as np

from .numbers import Cursor, check_claim
from .raw import RawMesh, Source, UnusableMesh, damaged
from .surfaces import faces
from .text import decode

_TYPES = {"char": "i1", "short": "i2", "int": "i4", "float": "f4", "double": "f8"}
_TYPES |= {"uchar": "u1", "ushort": "u2", "uint": "u4", "float32": "f4", "float64": "f8"}
_TYPES |= {f"{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)}
_BYTE_ORDERS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}


class _Property(NamedTuple):
    name: str
    dtype: str
    length: str | None  # the type of the length, if it is a list


def read(source: Source) -> RawMesh:
    header = re.match(rb"(?s)ply\s.*?format (\w+)(.*?)\nend_header[ \r]*\n", source.content)
    if header is None:
        raise damaged("it has no whole PLY header, so it is not a PLY file")
    elements: list[tuple[str, int, list[_Property]]] = []
    for line in decode(header[2]).splitlines():
        match line.split():
            case ["element", name, count]:
                elements.append((name, int(count), []))
            case ["property", "list", length, dtype, name]:
                elements[-1][2].append(_Property(name, _TYPES[dtype], _TYPES[length]))
            case ["property", dtype, name]:
                elements[-1][2].append(_Property(name, _TYPES[dtype], None))

    cursor = Cursor(source.content[header.end() :], _BYTE_ORDERS[header[1].decode()])
    mesh = RawMesh(np.empty((0, 3)), [])
    for name, size, properties in elements:
        if not size or not properties:
            continue
        if name in ("tristrips", "cell", "tetra"):
            raise UnusableMesh(f"its element `{name}` cannot be read. Save it with plain faces.")
        columns = _columns(cursor, size, properties, "nodes" if name == "vertex" else name + "s")
        if name == "vertex":
            mesh.points = np.column_stack([columns[axis] for axis in "xyz" if axis in columns])
        elif name == "face":
            mesh.cell_arrays = faces(columns.get("vertex_indices") or columns["vertex_index"])
    return mesh


def _columns(cursor: Cursor, count: int, properties: list[_Property], what: str) -> dict[str, list]:
    """For each property, a list of numbers for each row."""
    check_claim(count, what, len(cursor.content))
    start = cursor.position
    first = _row(cursor, properties)
    # Lists mostly have one length throughout, and then all rows read at once.
    layout = []
    for each, values in zip(properties, first, strict=True):
        layout += [(each.length, 1)] if each.length else []
        layout.append((each.dtype, len(values)))
    try:
        cursor.position = start
        table = iter(cursor.table(count, layout, what))
        found = {}
        for each, values in zip(properties, first, strict=True):
            if each.length and (next(table) != len(values)).any():
                break
            found[each.name] = next(table).tolist()
        else:
            return found
    except UnusableMesh:
        pass
    cursor.position = start
    rows = [_row(cursor, properties) for _ in range(count)]
    return {each.name: [row[k] for row in rows] for k, each in enumerate(properties)}


def _row(cursor: Cursor, properties: list[_Property]) -> list[list]:
    return [
        cursor.take(cursor.one(each.length) if each.length else 1, each.dtype).tolist()
        for each in properties
    ]
