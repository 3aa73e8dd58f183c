"""VTK's XML formats for unstructured grids and surfaces, in one piece or several."""

import base64
import lzma
import re
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ...parallel import Indices
from ..shapes import distinct
from . import arrays, vtk_cells
from .numbers import Cursor, check_claim, integers, parse
from .raw import NO_TAG, RawMesh, Source, UnusableMesh, damaged
from .text import load, named_file, parse_xml

_BEST_COMPRESSION = 10_000  # no array of nodes or cells shrinks by more
_DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_POLYDATA = {  # in the order of their cell data
    "Verts": vtk_cells.POLYVERTEX,
    "Lines": vtk_cells.POLYLINE,
    "Polys": vtk_cells.POLYGON,
    "Strips": vtk_cells.STRIP,
}


def read(source: Source) -> RawMesh:
    found = [
        (file, piece)
        for file in _files(source.content, source.path)
        for piece in file.root.iterfind("*/Piece")
        if int(piece.attrib["NumberOfPoints"])
    ]
    pieces = [file.piece(piece, source.tags, len(found) == 1) for file, piece in found]
    if not pieces:
        raise UnusableMesh("it has no cells. Give the file with the mesh itself.")
    return pieces[0] if len(pieces) == 1 else _merged(pieces)


def _files(content: bytes, path: Path) -> Iterator["_File"]:
    file = _File(content)
    if file.root.get("type") != "PUnstructuredGrid":
        yield file
        return
    for name in dict.fromkeys(piece.attrib["Source"] for piece in file.root.iterfind("*/Piece")):
        yield _File(load(named_file(path.parent, name)))


def _merged(pieces: list[RawMesh]) -> RawMesh:
    """Each piece has its own copy of the nodes that it shares with another."""
    points = np.concatenate([piece.points for piece in pieces])
    sizes = [len(piece.points) for piece in pieces]
    owner = np.repeat(np.arange(len(pieces)), sizes)
    first, place = distinct(points)
    is_shared = np.bincount(place, owner != owner[first[place]]) > 0
    node = np.where(is_shared[place], first[place], np.arange(len(points)))
    mesh, count = RawMesh(points, []), 0
    for piece, own in zip(pieces, np.split(node, np.cumsum(sizes)), strict=False):
        for cells in piece.cell_arrays:
            if cells.nodes.min() < 0 or cells.nodes.max() >= len(own):
                raise damaged("its elements use nodes that it does not have")
            numbers = count + cells.numbers
            mesh.cell_arrays.append(cells._replace(nodes=own[cells.nodes], numbers=numbers))
        count += sum(len(cells.nodes) for cells in piece.cell_arrays)
    mesh.warnings = list(dict.fromkeys(text for piece in pieces for text in piece.warnings))
    return mesh


class _File:
    """Decodes only the arrays that are asked for."""

    def __init__(self, content: bytes) -> None:
        self.appended, self.is_raw = b"", False
        if match := re.search(rb"<AppendedData([^>]*)>\s*_", content):  # which need not be XML
            end = content.rfind(b"</AppendedData>")
            if end < 0:
                raise damaged("it is cut short")
            self.appended, self.is_raw = content[match.end() : end], b"raw" in match[1]
            content = content[: match.start()] + b"</VTKFile>"
        self.root = root = parse_xml(content)
        kind = root.get("type", "UnstructuredGrid")
        if kind not in ("UnstructuredGrid", "PUnstructuredGrid", "PolyData"):
            raise UnusableMesh(
                f"it holds {kind}. Save it as an unstructured grid (in ParaView, after the filter "
                "Append Datasets)."
            )
        self.room = len(content) + len(self.appended)
        self.room *= _BEST_COMPRESSION if root.get("compressor") else 1
        for piece in root.iter("Piece"):
            check_claim(int(piece.get("NumberOfPoints", 0)), "nodes", self.room)
        self.byte_order: Any = ">" if root.get("byte_order") == "BigEndian" else "<"
        self.offsets = sorted(int(item.attrib["offset"]) for item in root.iterfind(".//*[@offset]"))

    def piece(self, piece: Element, wanted: str | None, alone: bool) -> RawMesh:
        item = piece.findall("Points/DataArray")[0]
        width, count = int(item.get("NumberOfComponents", 3)), int(piece.attrib["NumberOfPoints"])
        mesh = RawMesh(self.array(item, count * width).reshape(count, width).astype(float), [])
        if self.root.get("type") == "PolyData":
            counts = {name: int(piece.get(f"NumberOf{name}", 0)) for name in _POLYDATA}
        else:
            counts = {"Cells": int(piece.attrib["NumberOfCells"])}
        lists = [self._cells(piece, name, count) for name, count in counts.items() if count]
        if not lists:
            return mesh
        types, sizes, nodes = (np.concatenate(column) for column in zip(*lists, strict=True))

        items = {item.get("Name", ""): item for item in piece.iterfind("CellData/DataArray")}
        whole = [
            name
            for name, item in items.items()
            if "Int" in item.attrib["type"] and int(item.get("NumberOfComponents") or 1) == 1
        ]
        tags = np.full(len(types), NO_TAG)
        if (name := arrays.choose(items, whole, wanted, mesh.warnings)) is not None:
            count = len(types) * int(items[name].get("NumberOfComponents") or 1)
            tags = arrays.as_tags(name, self.array(items[name], count), len(types))
        if "vtkGhostType" in items:
            ghosts = self.array(items["vtkGhostType"], len(types))
            if alone:
                vtk_cells.require_whole(mesh.points, sizes, nodes, ghosts)
            types = vtk_cells.without_ghosts(types, ghosts)
        mesh.cell_arrays = vtk_cells.cell_arrays(mesh.points, types, sizes, nodes, tags)
        return mesh

    def _cells(self, piece: Element, name: str, count: int) -> tuple[Indices, Indices, Indices]:
        """The types, the sizes and the nodes."""
        items = {item.get("Name"): item for item in piece.iterfind(f"{name}/DataArray")}
        ends = integers(self.array(items["offsets"], count))
        nodes = integers(self.array(items["connectivity"], int(ends[-1])))
        types = self.array(items["types"], count) if name == "Cells" else _POLYDATA[name]
        return integers(np.full(count, types)), np.diff(ends, prepend=0), nodes

    def array(self, item: Element, count: int) -> np.ndarray:
        what = f"numbers in {item.get('Name', 'Points')}"
        check_claim(count, what, self.room)
        text = " ".join([item.text or "", *(child.tail or "" for child in item)])
        if item.get("format", "ascii") == "ascii":
            values = parse(text)
            if item.get("type") == "Float32":
                values = values.astype(np.float32)
        else:
            dtype = np.dtype(item.attrib["type"].lower()).newbyteorder(self.byte_order)
            data = self._unpack(self._stored(item, text), count * dtype.itemsize)
            values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
        check_claim(count, what, len(values))
        if len(values) > count and item.get("Name") == "offsets":
            raise damaged("it has more cells than its header says")
        return values[:count]

    def _stored(self, item: Element, text: str) -> bytes:
        data = text.encode()
        if item.get("format") == "appended":
            start = int(item.attrib["offset"])
            later = self.offsets[bisect_right(self.offsets, start) :]
            data = self.appended[start : later[0] if later else None]
            if self.is_raw:
                return data
        # The header and the data may be encoded together or apart.
        runs = re.findall(rb"[^=]+=*", b"".join(data.split()))
        return b"".join(map(base64.b64decode, runs))

    def _unpack(self, data: bytes, most: int) -> bytes:
        size = "u8" if self.root.get("header_type") == "UInt64" else "u4"
        cursor = Cursor(data, self.byte_order)
        first = cursor.one(size)
        if not (compressor := self.root.get("compressor")):
            return data[cursor.position : cursor.position + first]
        if compressor not in _DECOMPRESSORS:
            raise UnusableMesh(f"it is packed by {compressor}. Save it with ZLib compression.")
        lengths = cursor.take(2 + first, size)[2:].tolist()
        start, plain = cursor.position, bytearray()
        for length in lengths:
            if len(plain) < most:
                packed = data[start : (start := start + length)]
                plain += _DECOMPRESSORS[compressor]().decompress(packed, most - len(plain))
        return bytes(plain)
