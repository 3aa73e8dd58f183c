"""Nastran's bulk data, in small, large or free fields. An element's property is its tag."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .numbers import Numbering
from .raw import NO_TAG, RawMesh, Source, UnusableMesh, cell_array, damaged, listed, unsupported
from .text import decode, with_includes

_INCLUDE = r"(?im)^INCLUDE\s+('[^']*'|\S+).*"
# The shape, and the numbers of nodes that it may have.
_CARDS = {
    "CROD CBAR CBEAM CTUBE": ("interval", [2]),
    "CTRIA3 CTRIAR CPLSTN3 CPLSTS3": ("triangle", [3]),
    "CTRIA6 CPLSTN6 CPLSTS6": ("triangle", [3, 6]),
    "CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4": ("quadrilateral", [4]),
    "CQUAD8 CPLSTN8 CPLSTS8": ("quadrilateral", [4, 8]),
    "CQUAD CQUAD9": ("quadrilateral", [4, 8, 9]),
    "CTETRA": ("tetrahedron", [4, 10]),
    "CHEXA": ("hexahedron", [8, 20]),
    "CPENTA": ("prism", [6, 15]),
    "CPYRAM CPYRA": ("pyramid", [5, 13]),
}
_TYPES = {card: kind for cards, kind in _CARDS.items() for card in cards.split()}
_OTHER_ELEMENTS = re.compile("C(TRI|TRAX|TRM|TRP|QUAD|QD|TET|HEX|IHEX|PENT|WEDGE|PYR|IF|AXI)")
_SETS = ("SET1", "SET3", "BSURF", "BSURFS", "BCPROP", "SURF")
_HEXAHEDRON_IN_VTK_ORDER = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]
_NAME, _DATA = 8, 72  # the columns at which a line's first field and its data end
_WITH_Z = 6  # the fields of a GRID up to its z, with the name


class _Line(NamedTuple):
    name: str
    fields: list[str]
    mark: str  # that its continuation repeats

    @property
    def label(self) -> str | None:
        """The mark that it repeats. A line that begins a card has none."""
        return self.name[1:].strip() if self.name[:1] in "+*" else None


def read(source: Source) -> RawMesh:
    text = with_includes(decode(source.content), source.path.parent, _INCLUDE).upper()
    *control, bulk = re.split(r"(?m)^[ \t]*BEGIN +BULK.*", text, maxsplit=1)
    bulk, *end = re.split(r"(?m)^[ \t]*ENDDATA", bulk, maxsplit=1)
    numbers, points, unread = [], [], set()
    rows = defaultdict(list)
    for name, *fields in _cards(bulk):
        fields += [""] * 5
        if name in ("GRID", "GRDSET") and int(fields[1] or 0):
            raise UnusableMesh(
                f"its {name} uses the coordinate system {fields[1]} (field CP), which cannot be "
                "read. Export the nodes in the basic system."
            )
        if name.startswith(("=", "BEGIN")) or name in ("EGRID", "GRIDG", "CGEN", "SEBULK"):
            raise UnusableMesh(f"its card {name} cannot be read. Export one plain list of cards.")
        if name == "GRID":
            numbers.append(int(fields[0]))
            points.append([_real(field) for field in fields[2:5]])
        elif name in _TYPES:
            shape, nodes = _element(name, fields)
            rows[shape, len(nodes)].append([int(fields[0]), int(fields[1] or NO_TAG), *nodes])
        elif _OTHER_ELEMENTS.match(name):
            raise unsupported(name)
        elif name in _SETS:
            unread.add(name)

    mesh = RawMesh(np.reshape(points, (-1, 3)), [], is_whole=True)
    index = Numbering(np.array(numbers, dtype=np.int64), "node", mesh.points)
    for (shape, size), same in rows.items():
        table = np.array(same, dtype=np.int64)
        ordered = table[:, 2:][:, _HEXAHEDRON_IN_VTK_ORDER if size == 20 else slice(None)]
        mesh.cell_arrays.append(cell_array(shape, index(ordered), table[:, 1], table[:, 0]))
    if unread:
        mesh.warnings.append(f"its {listed(sorted(unread))} cards give no groups; properties do.")
    if control and not end:
        mesh.warnings.append("it has no ENDDATA, so it may be cut short.")
    return mesh


def _cards(bulk: str) -> Iterator[list[str]]:
    """The name and the fields of each card, from all its lines.

    A continuation follows its card, or else lies anywhere and repeats the card's mark.
    """
    lines = [*_lines(bulk), _Line("ENDDATA", [], "")]
    marks, detached = {line.mark for line in lines} - {""}, defaultdict(list)
    for k, line in enumerate(lines):
        if line.label in marks and line.label != lines[k - 1].mark:
            detached[line.label].append(k)

    def following(k: int) -> int | None:
        mark, label = lines[k].mark, lines[k + 1].label
        if mark != label and mark in detached:
            if len(detached[mark]) != 1:
                raise UnusableMesh(
                    f"its continuation mark {mark} is used twice. Put each continuation directly "
                    "after its card."
                )
            return detached[mark].pop()
        return k + 1 if label is not None and (label == mark or label not in marks) else None

    for k, line in enumerate(lines[:-1]):
        if line.label is None:
            card = [line.name.rstrip("*_ "), *line.fields]
            while (later := following(k)) is not None:
                card += lines[k := later].fields
            if card[0] == "GRID" and len(card) < _WITH_Z and line.mark:
                raise damaged(f"its GRID {card[1]} lacks the continuation {line.mark}")
            yield card


def _lines(bulk: str) -> Iterator[_Line]:
    for line in bulk.splitlines():
        line = line.partition("$")[0].expandtabs(_NAME).rstrip()
        if not line or line.startswith(("#", "//")):
            continue
        is_free = "," in line[:_DATA]
        name, *fields = line.split(",") if is_free else [line[:_NAME]]
        name, count, mark = name.strip(), 4 if "*" in name else 8, ""
        if not is_free:
            width, mark = (_DATA - _NAME) // count, line[_DATA : _DATA + _NAME]
            fields = [line[start : start + width] for start in range(_NAME, _DATA, width)]
        elif len(fields) <= count + 1 and (len(fields) <= count or not _is_number(fields[-1])):
            *fields, mark = (fields + [""] * (count + 1))[: count + 1]
        yield _Line(name, [field.strip() for field in fields], mark.strip().lstrip("+*").strip())


def _is_number(field: str) -> bool:
    return field.strip()[:1].isdigit()


def _element(name: str, fields: list[str]) -> tuple[str, list[int]]:
    shape, sizes = _TYPES[name]
    nodes = [int(field or 0) for field in fields[2 : 2 + sizes[-1]]]
    while nodes and not nodes[-1]:
        nodes.pop()
    if len(nodes) not in sizes or 0 in nodes:
        raise UnusableMesh(
            f"its {name} {fields[0]} lacks some nodes. Give all or none of those on the edges; if "
            "the file is cut short, copy it again."
        )
    return shape, nodes


def _real(field: str) -> float:
    """Nastran may leave out the E, as in 1.5-3."""
    return float(re.sub(r"(?<=[\d.])(?=[+-])", "E", field.replace("D", "E")) or 0)
