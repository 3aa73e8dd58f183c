"""The syntax of Abaqus input files: keywords, their options and their lines of data."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...parallel import Array, Indices
from .abaqus_words import KEYWORDS, OPTIONS, SURFACE_VALUES, any_start, in_full
from .numbers import integers, parse
from .raw import CellArray, UnusableMesh, cell_array, damaged
from .text import decode, load, named_file, with_includes

_INCLUDE = rf"(?im)^[ \t]*\*[ \t]*{any_start('INCLUDE', 3)}\s*,\s*{any_start('INPUT', 1)}\s*=(.*)"
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
# A keyword line goes on after a comma, if an option follows.
_FLAGS = "|".join(any_start(flag, 3) for flag in ("GENERATE", "INTERNAL", "UNSORTED"))
_CONTINUED = re.compile(rf"(?im),[ \t]*\n(?=[ \t]*(?:[a-z][\w ]*=|(?:{_FLAGS})[ \t]*(?:,|$)))")

# Types of one shape differ only in their physics. The group is the number of nodes.
_SOLID = r"(?:[AQ]?C|DCC?|EM?C|FC|QEC)3D(4|5|6|8|10|15|20)(?!\d)|(?:SC|CSS)([68])"
_PLANE = r"(?:C[PG]EG?|CPS|CG?AX|(?:DCC?|AC|EMC)(?:2D|AX))([34689])(?!\d)"
_SHELL = r"(?:M3D|R3D|SFM3D|DS|STRI|S)([34689])"
_LINE = r"(?:DCC?1D|AC1D|T[23]D|R2D|RB[23]D|RAX)([23])"
_BEAM = r"(?:B|PIPE)[23]([123])|(?:D?SAX|MG?AX|SFMG?AX)([12])"  # the group is the order
_POINT = r"MASS|ROTARYI|HEATCAP"
_CONNECTOR = r"SPRING|DASHPOT|CONN[23]D|DCOUP|GAP|JOINTC"
_SOLID_SHAPES = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
_SOLID_SHAPES |= {6: "prism", 15: "prism", 5: "pyramid"}


class Keyword(NamedTuple):
    """Its name and those of its options are as in abaqus_words.py, if we know them."""

    name: str
    options: dict[str, str]
    body: str

    def lines(self) -> list[list[str]]:
        """The fields of each line of data. Inner ones may be blank."""
        lines = (line.rstrip(", \t") for line in self.body.split("\n"))
        return [line.split(",") for line in lines if line]

    def table(self, width: int) -> Array:
        """The first numbers of each line. A blank or missing one is zero."""
        rows = [(fields + [""] * width)[:width] for fields in self.lines()]
        values = parse(" ".join(field.strip() or "0" for row in rows for field in row))
        if len(values) != len(rows) * width:
            raise UnusableMesh(
                f"its *{self.name} has numbers without a comma between them. Add it."
            )
        return values.reshape(-1, width)


def keywords(text: str, folder: Path) -> Iterator[Keyword]:
    text = re.sub(r"\r\n?", "\n", with_includes(text, folder, _INCLUDE))
    text = _CONTINUED.sub(",", re.sub(r"\n[ \t]*\*\*.*", "", "\n" + text))
    for section in re.split(r"\n[ \t]*\*", text)[1:]:
        line, _, body = section.partition("\n")
        name, *fields = _FIELD.findall(line) or [""]
        pairs = (field.partition("=") for field in fields)
        known = OPTIONS.get(name := in_full(name, KEYWORDS), ())
        options = {in_full(key, known): value.strip().strip('"') for key, _, value in pairs}
        for key in options.keys() & SURFACE_VALUES if name == "SURFACE" else ():
            options[key] = in_full(options[key], SURFACE_VALUES[key])
        if "INPUT" in options and name in ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"):
            data = decode(load(named_file(folder, options["INPUT"])))
            body = re.sub(r"(?m)^[ \t]*\*\*.*|\r", "", data)
        yield Keyword(name, options, body)


def nodes(keyword: Keyword) -> tuple[Indices, Array]:
    """The numbers and the coordinates under *NODE."""
    table = keyword.table(4)
    points = table[:, 1:]
    match keyword.options.get("SYSTEM", "R").upper():
        case "R":
            pass
        case "C":
            radius, angle = points[:, 0], np.radians(points[:, 1])
            points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2]])
        case other:
            raise UnusableMesh(f"*NODE, SYSTEM={other} cannot be read. Give x, y and z instead.")
    return integers(table[:, 0]), points


def is_plane(element_type: str) -> bool:
    """Whether these are the solids of a 2-D model, and not shells."""
    return bool(re.match(_PLANE, element_type.upper()))


def is_connector(keyword: Keyword) -> bool:
    """Whether these elements are springs or the like, which are no part of the geometry."""
    kind = keyword.options["TYPE"].upper()
    # In an assembly, a mass sits on the node of an instance, as in Part-1-1.7.
    return bool(re.match(_CONNECTOR, kind) or (re.match(_POINT, kind) and "." in keyword.body))


def elements(keyword: Keyword) -> CellArray:
    """The elements under *ELEMENT, with the numbers of their nodes."""
    shape, size = _element_type(keyword.options["TYPE"].upper())
    if match := re.search(r"[A-Za-z][^,\n]*\.\d+", keyword.body):
        raise UnusableMesh(
            f"an *ELEMENT of the assembly uses the node {match[0]} of an instance, which cannot "
            "be read. Remove such elements, or move them into a part."
        )
    fields: list[str] = []
    row: list[str] = []
    for line in keyword.lines():
        row += filter(str.strip, line)
        if len(row) > size + 1 and shape != "interval":
            raise UnusableMesh(
                f"element {row[0].strip()} has {len(row) - 1} nodes, but its type "
                f"{keyword.options['TYPE']} has {size}. Correct the type."
            )
        if len(row) > size:  # an element may take several lines, and a beam has a spare node
            fields += row[: size + 1]
            row = []
    if row:
        raise damaged(f"element {row[0].strip()} lacks nodes: it is cut short")
    table = integers(parse(" ".join(fields))).reshape(-1, size + 1)
    return cell_array(shape, table[:, 1:], numbers=table[:, 0])


def ends_first(cells: CellArray, points: Array) -> CellArray:
    """Abaqus lists the middle node of a line second, and meshio last."""
    if (cells.shape, cells.nodes.shape[1]) != ("interval", 3):
        return cells
    x = points[cells.nodes]
    to_second, to_last = np.linalg.norm(x[:, 1:] - x[:, :1], axis=2).sum(axis=0)
    return cells if to_last < to_second else cells._replace(nodes=cells.nodes[:, [0, 2, 1]])


def _element_type(name: str) -> tuple[str, int]:
    """The shape, and the number of nodes."""
    if re.match(_POINT, name):
        return "point", 1
    if match := re.match(_SOLID, name):
        size = int(match[1] or match[2])
        return _SOLID_SHAPES[size], size
    if match := re.match(_PLANE, name) or re.match(_SHELL, name):
        return "triangle" if match[1] in "36" else "quadrilateral", int(match[1])
    if match := re.match(_LINE, name):
        return "interval", int(match[1])
    if match := re.match(_BEAM, name):
        return "interval", 3 if "2" in match.groups() else 2
    raise UnusableMesh(
        f"elements of type {name} cannot be read. Remove them, or use a continuum type such "
        "as CPS3, CPS4, C3D4, C3D10, C3D8 or C3D20."
    )


def in_system(points: Array, system: Keyword) -> Array:
    """*SYSTEM gives an origin, then a point on the x axis, then one in the xy plane."""
    if not (lines := system.lines()):
        return points
    table = system.table(6)
    origin, axes = table[0, :3], np.eye(3)
    if len(lines[0]) > 3:
        x = table[0, 3:] - origin
        z = np.cross(x, table[1, :3] - origin) if len(lines) > 1 else axes[2]
        y = np.cross(z, x)
        axes = np.array([_unit(axis, system) for axis in (np.cross(y, z), y, z)])
    return origin + points @ axes


def placed(points: Array, instance: Keyword) -> Array:
    """*INSTANCE gives a shift, and then two points on an axis and an angle to turn about it."""
    lines, table = instance.lines(), instance.table(7)
    for fields, row in zip(lines, table, strict=True):
        if len(fields) <= 3:
            points = points + row[:3]
        elif angle := np.radians(row[6]):
            axis, arm = _unit(row[3:6] - row[:3], instance), points - row[:3]
            along = np.outer(arm @ axis, axis)
            across = np.cos(angle) * (arm - along) + np.sin(angle) * np.cross(axis, arm)
            points = row[:3] + along + across
    return points


def _unit(vector: Array, keyword: Keyword) -> Array:
    if not vector.any():
        raise UnusableMesh(f"the points of its *{keyword.name} give no axis. Correct them.")
    return vector / np.linalg.norm(vector)
