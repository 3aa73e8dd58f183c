"""VTK's legacy format, in text and binary."""

import math
import re
from urllib.parse import unquote

import numpy as np

from ...parallel import Array, Indices
from . import arrays, vtk_cells
from .numbers import check_claim, integers, parse, row_starts
from .raw import NO_TAG, RawMesh, Source, UnusableMesh, damaged
from .text import decode

_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i8", "float": "f4", "double": "f8"}
_TYPES |= {f"unsigned_{name}": "u" + kind[1] for name, kind in _TYPES.items() if kind[0] == "i"}
_TYPES |= {f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)}
_TYPES |= {"signed_char": "i1", "vtkidtype": "i4", "bit": "u1"}
_CELL_LISTS = {  # in the order of their cell data
    "CELLS": vtk_cells.EMPTY,
    "VERTICES": vtk_cells.POLYVERTEX,
    "LINES": vtk_cells.POLYLINE,
    "POLYGONS": vtk_cells.POLYGON,
    "TRIANGLE_STRIPS": vtk_cells.STRIP,
}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_COMPONENTS |= dict.fromkeys(["GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"], 1)
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_FREE_GRID = 20_000  # nodes that a grid may have beyond one for each byte; tuned to read in 1 s


def read(source: Source) -> RawMesh:
    file = _File(source.content)
    points, lists, types = None, {}, None
    grid: dict[str, np.ndarray] = {}
    while (words := file.line()) and words[0] not in ("POINT_DATA", "CELL_DATA"):
        match words:
            case ["DATASET", _]:
                pass
            case ["POINTS", count, kind]:
                points = file.array(int(count), 3, kind, "nodes").astype(float)
            case [name, count, size] if name in _CELL_LISTS:
                lists[name] = file.cell_list(int(count), int(size))
            case ["CELL_TYPES", count]:
                types = integers(file.array(int(count), 1, "int", "cells").ravel())
            case ["DIMENSIONS" | "ORIGIN" | "SPACING" | "ASPECT_RATIO" as name, *values]:
                grid[name.replace("ASPECT_RATIO", "SPACING")] = parse(" ".join(values))
            case ["X_COORDINATES" | "Y_COORDINATES" | "Z_COORDINATES" as name, count, kind]:
                grid[name[0]] = file.array(int(count), 1, kind).ravel()
            case ["FIELD", _, count]:
                file.field(int(count))
            case _:
                raise UnusableMesh(
                    f"its line {' '.join(words)[:40]!r} cannot be read. If the file is not cut "
                    "short, save it as .vtu."
                )
    if "DIMENSIONS" in grid:
        points, types, sizes, nodes = _grid(grid, points, len(source.content) + _FREE_GRID)
    elif points is None or not lists or ("CELLS" in lists and types is None):
        raise damaged("it has no cells, or is cut short")
    else:
        names = [name for name in _CELL_LISTS if name in lists]
        sizes, nodes = (np.concatenate([lists[name][k] for name in names]) for k in (0, 1))
        if types is None:
            types = np.concatenate([np.full(len(lists[n][0]), _CELL_LISTS[n]) for n in names])

    mesh, tags = RawMesh(points, []), np.full(len(types), NO_TAG)
    try:
        data = file.cell_data(words)
    except (ValueError, LookupError):
        data = {}
        mesh.warnings.append("its cell data cannot be read, so it has no tags. Save it as .vtu.")
    whole = [name for name, a in data.items() if a.dtype.kind in "iu" and a.shape[1] == 1]
    if (chosen := arrays.choose(data, whole, source.tags, mesh.warnings)) is not None:
        tags = arrays.as_tags(chosen, data[chosen], len(types))
    if "vtkGhostType" in data:
        vtk_cells.require_whole(points, sizes, nodes, data["vtkGhostType"].ravel())
        types = vtk_cells.without_ghosts(types, data["vtkGhostType"].ravel())
    mesh.cell_arrays = vtk_cells.cell_arrays(points, types, sizes, nodes, tags)
    return mesh


def _grid(
    grid: dict[str, np.ndarray], points: Array | None, room: int
) -> tuple[Array, Indices, Indices, Indices]:
    """The points, types, sizes and nodes of a structured grid."""
    shape = integers(grid["DIMENSIONS"]).tolist()
    if min(shape) < 1 or math.prod(shape) > room:
        raise UnusableMesh(
            f"its DIMENSIONS claim {math.prod(shape)} nodes, but it has no data for them. Make "
            "such a grid with dolfinx.mesh.create_box."
        )
    if points is None:
        origin, spacing = grid.get("ORIGIN", np.zeros(3)), grid.get("SPACING", np.ones(3))
        axes = [grid.get("XYZ"[k], origin[k] + spacing[k] * np.arange(shape[k])) for k in range(3)]
        check_claim(math.prod(map(len, axes)), "nodes", math.prod(shape))
        points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    index = np.arange(math.prod(shape)).reshape(shape[::-1]).squeeze()
    nodes = np.lib.stride_tricks.sliding_window_view(index, (2,) * index.ndim)
    nodes = nodes.reshape(-1, 2**index.ndim)
    kind = [vtk_cells.EMPTY, vtk_cells.POLYLINE, vtk_cells.PIXEL, vtk_cells.VOXEL][index.ndim]
    return points, np.full(len(nodes), kind), np.full(len(nodes), nodes.shape[1]), nodes.ravel()


class _File:
    """Lines of keywords, each followed by its numbers."""

    def __init__(self, content: bytes) -> None:
        header = re.match(rb"(?i)# vtk DataFile[^\n]*\n(?:[^\n]*\n)?\s*(ASCII|BINARY)\s", content)
        if header is None:
            raise damaged("it has no whole VTK header, so it is not a VTK file")
        self.content, self.position = content, header.end()
        self.is_binary = header[1].upper() == b"BINARY"

    def line(self, is_name: bool = False) -> list[str]:
        """The words of the next line that has any."""
        match = _LINE.match(self.content, self.position)
        assert match is not None
        self.position = match.end()
        words = decode(match[1]).split()
        if words == ["METADATA"]:  # a blank line ends it
            end = re.compile(rb"\n[ \r]*\n|\Z").search(self.content, self.position - 1)
            self.position = end.end() if end else self.position
            return self.line(is_name)
        return words if is_name or not words else [words[0].upper(), *words[1:]]

    def next_is(self, word: bytes) -> bool:
        return self.content[self.position : self.position + 80].lstrip().upper().startswith(word)

    def array(self, rows: int, columns: int, kind: str, what: str = "numbers") -> np.ndarray:
        rest, count, kind = len(self.content) - self.position, rows * columns, kind.lower()
        check_claim(rows, what, (8 if kind == "bit" else 1) * rest // max(columns, 1))
        check_claim(columns, "components", len(self.content))
        if kind in ("string", "utf8_string"):
            self._skip_strings(count)
            return np.zeros((rows, 0))
        dtype = np.dtype(">" + _TYPES[kind])
        if self.is_binary:
            stored = -(-count // 8) if kind == "bit" else count
            check_claim(stored, what, rest // dtype.itemsize)
            values = np.frombuffer(self.content, dtype, stored, self.position)
            self.position += values.nbytes
            values = np.unpackbits(values, count=count) if kind == "bit" else values
        else:
            match = re.compile(rb"(?:\s*+\S++){%d}+" % count).match(self.content, self.position)
            if match is None:
                raise damaged(f"it is cut short before the last of its {what}")
            self.position, values = match.end(), parse(match[0])
            values = values.astype(dtype) if dtype.kind == "f" else integers(values)
        return values.reshape(rows, columns)

    def _skip_strings(self, count: int) -> None:
        for _ in range(count):
            if self.is_binary:  # the first two bits tell how many bytes give the length
                width = 8 >> (self.content[self.position] >> 6)
                length = int.from_bytes(self.content[self.position : self.position + width])
                self.position += width + length % (1 << 8 * width - 2)
            else:
                self.position = self.content.index(b"\n", self.position) + 1

    def cell_list(self, count: int, size: int) -> tuple[Indices, Indices]:
        """The size of each cell, and all their nodes."""
        if self.next_is(b"OFFSETS"):  # since format 5
            offsets = integers(self.array(count, 1, self.line()[1], "cells").ravel())
            nodes = self.array(size, 1, self.line()[1], "cell nodes")
            return np.diff(offsets), integers(nodes.ravel())
        values = integers(self.array(size, 1, "int", "cell nodes").ravel())
        starts = row_starts(values, lambda v, k: 1 + v[k])
        check_claim(count, "cells", len(starts))
        return values[starts], np.delete(values, starts)

    def field(self, count: int) -> dict[str, np.ndarray]:
        found = {}
        for _ in range(count):
            if (words := self.line(is_name=True)) != ["NULL_ARRAY"]:
                name, columns, rows, kind = words
                found[unquote(name)] = self.array(int(rows), int(columns), kind)
        return found

    def cell_data(self, words: list[str]) -> dict[str, np.ndarray]:
        """The arrays on the cells. `words` is the line that starts the data."""
        found: dict[str, np.ndarray] = {}
        if words[:1] != ["CELL_DATA"]:
            start = re.compile(rb"(?i)\bCELL_DATA +\d+[ \r]*\n").search(self.content, self.position)
            if start is None:
                return found
            self.position, words = start.end(), decode(start[0]).split()
        rows, byte = int(words[1]), "unsigned_char" if self.is_binary else "float"
        while (words := self.line()) and words[0] != "POINT_DATA":
            match words:
                case ["SCALARS", name, kind, *columns]:
                    if self.next_is(b"LOOKUP_TABLE"):
                        self.line()
                    found[unquote(name)] = self.array(rows, int([*columns, "1"][0]), kind)
                case ["FIELD", _, count]:
                    found |= self.field(int(count))
                case ["COLOR_SCALARS", _, width]:
                    self.array(rows, int(width), byte)
                case ["LOOKUP_TABLE", _, count]:
                    self.array(int(count), 4, byte)
                case ["TEXTURE_COORDINATES", _, width, kind]:
                    self.array(rows, int(width), kind)
                case _:
                    self.array(rows, _COMPONENTS[words[0]], words[2])
        return found
