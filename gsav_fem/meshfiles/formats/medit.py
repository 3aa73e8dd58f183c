"""Medit's format, as MMG, FreeFEM and Gmsh write it. An element's reference is its tag."""

import re

import numpy as np

from .numbers import Cursor, check_claim, integers, parse
from .raw import RawMesh, Source, UnusableMesh, cell_array, damaged, unsupported

_TYPES = {
    "edges": ("interval", 2),
    "edgesp2": ("interval", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrangles": ("quadrilateral", 4),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "prisms": ("prism", 6),
    "pentahedra": ("prism", 6),
    "pyramids": ("pyramid", 5),
}
_OTHER_ELEMENTS = (
    r"(edges|triangles|quadrilaterals|tetrahedra|hexahedra|prisms|pyramids)[pq]\d|poly"
)
# The binary format's codes for its keywords.
_DIMENSION, _VERTICES, _END = 3, 4, 54
_CODES = {5: "edges", 6: "triangles", 7: "quadrilaterals", 8: "tetrahedra", 9: "prisms"}
_CODES |= {10: "hexahedra", 24: "trianglesp2", 25: "edgesp2", 27: "quadrilateralsq2"}
_CODES |= {30: "tetrahedrap2", 49: "pyramids"}
_OTHER_CODES = {33, 46, 47, *range(86, 94), *range(96, 104)}


def read(source: Source) -> RawMesh:
    if source.content.startswith(b"MFEM"):
        raise UnusableMesh("it is in MFEM's own format. Save it as .vtk or .vtu with MFEM.")
    text = re.sub(rb'#.*|".*"', b"", source.content)
    _, *pieces = re.split(rb"(?<!\S)([A-Za-z]\w*)", text)
    sections = [(k.decode(), body) for k, body in zip(pieces[::2], pieces[1::2], strict=True)]
    bodies = {name.lower(): body for name, body in sections}
    if not {"dimension", "vertices"} <= bodies.keys():
        raise damaged("it has no Dimension and Vertices: it is cut short, or is not a Medit mesh")
    axes = _checked_dimension(int(bodies["dimension"]))
    cursor = Cursor(bodies["vertices"])
    mesh = RawMesh(cursor.table(cursor.one("i8"), [("f8", axes), ("f8", 1)], "nodes")[0], [])
    cursor.check_end("nodes")
    for name, body in sections:
        if name.lower() in _TYPES:
            shape, size = _TYPES[name.lower()]
            values = integers(parse(body))
            count, rest = int(values[0]), values[1:]
            check_claim(count, name, len(rest) // (size + 1))
            if len(rest) > count * (size + 1):  # as Gmsh saves some of second order
                raise unsupported(f"{name} with more than {size} nodes")
            table = rest.reshape(count, size + 1)
            mesh.cell_arrays.append(cell_array(shape, table[:, :-1] - 1, table[:, -1]))
        elif re.match(_OTHER_ELEMENTS, name.lower()):
            raise unsupported(name)
    return mesh


def read_binary(source: Source) -> RawMesh:
    """Each keyword's code is followed by the place of the next."""
    cursor = Cursor(source.content, "<" if source.content[0] else ">")
    if cursor.one("i4") != 1 or (version := cursor.one("i4")) not in (1, 2, 3, 4):
        raise damaged("it is not a binary Medit mesh")
    real, whole = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4"
    mesh, axes = RawMesh(np.empty((0, 3)), []), 3
    while (code := cursor.one("i4")) != _END:
        following = cursor.one("i8" if version > 2 else "i4")
        if code == _DIMENSION:
            axes = _checked_dimension(cursor.one("i4"))
        elif code == _VERTICES:
            mesh.points = cursor.table(cursor.one(whole), [(real, axes), (whole, 1)], "nodes")[0]
        elif code in _CODES:
            shape, size = _TYPES[_CODES[code]]
            nodes, tags = cursor.table(cursor.one(whole), [(whole, size), (whole, 1)], "elements")
            mesh.cell_arrays.append(cell_array(shape, nodes - 1, tags[:, 0]))
        elif code in _OTHER_CODES:
            raise unsupported(f"{code} (in Medit's numbers: polyhedra, or of a high order)")
        elif not following:  # the last keyword
            break
        else:
            cursor.position = max(following, cursor.position)
    return mesh


def _checked_dimension(axes: int) -> int:
    if axes not in (1, 2, 3):
        raise UnusableMesh(f"its Dimension is {axes}. Give a mesh with 2 or 3.")
    return axes
