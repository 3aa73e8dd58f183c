"""Reads back what `fields.py` wrote: the cells and the fields at one time. Runs on one rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple
from xml.etree import ElementTree

import basix
import basix.ufl
import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import CellType

from ..parallel import Array, Indices
from .vtu import CELL_TYPES, DATA_BEGINS

_SHAPES = {kind: shape for shape, kinds in CELL_TYPES.items() for kind in kinds}


class Frame(NamedTuple):
    """The pieces of all ranks, one after another. Each piece has its own copy of shared nodes."""

    shape: str
    degree: int
    cells: Indices  # (cells, nodes of a cell), in the order of `lattice(shape, degree)`
    points: Array  # (nodes, 3)
    piece: Indices  # of each node
    values: dict[str, Array]  # (nodes,) for a scalar, (nodes, 3) for a vector


@cache
def lattice(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element with equally spaced nodes. Its vertices come first."""
    return basix.ufl.element("P", shape, degree, basix.LagrangeVariant.equispaced).basix_element


def lattice_degree(shape: str, nodes: int) -> int:
    """The degree at which a cell has so many nodes."""
    cell, kind = basix.CellType[shape], basix.LatticeType.equispaced
    return next(
        p for p in range(1, nodes) if len(basix.create_lattice(cell, p, kind, True)) == nodes
    )


def read_index(folder: Path) -> dict[float, Path]:
    """The file of each saved time, in order. A run that has only just begun has none."""
    index = folder / "fields.pvd"
    if not index.exists():
        return {}
    with _reading(index):
        entries = ElementTree.parse(index).iter("DataSet")
        return dict(
            sorted((float(e.attrib["timestep"]), folder / e.attrib["file"]) for e in entries)
        )


def read_names(file: Path) -> list[str]:
    """The names of a frame's fields."""
    with _reading(file):
        return [
            array.attrib["Name"] for array in ElementTree.parse(file).findall(".//PPointData/*")
        ]


def read_frame(file: Path) -> Frame:
    """The frame that a .pvtu file lists."""
    with _reading(file):
        sources = [piece.attrib["Source"] for piece in ElementTree.parse(file).iter("Piece")]
    pieces = [_read_piece(file.parent / source) for source in sources]
    with _reading(file):
        pieces = [piece for piece in pieces if len(piece["Cells", "types"])]
        types, offsets = (pieces[0]["Cells", name] for name in ("types", "offsets"))
        shape, width = _SHAPES[types[0]], int(offsets[0])
        counts = [len(piece["Points", "Points"]) for piece in pieces]
        starts = np.cumsum([0, *counts[:-1]])
        cells = [p["Cells", "connectivity"] + at for p, at in zip(pieces, starts, strict=True)]
        names = [name for section, name in pieces[0] if section == "PointData"]
        return Frame(
            shape,
            lattice_degree(shape, width),
            np.concatenate(cells).reshape(-1, width)[:, perm_vtk(CellType[shape], width)],
            np.concatenate([piece["Points", "Points"] for piece in pieces]),
            np.arange(len(pieces)).repeat(counts),
            {name: np.concatenate([p["PointData", name] for p in pieces]) for name in names},
        )


def _read_piece(file: Path) -> dict[tuple[str, str], np.ndarray]:
    """The arrays of one rank's file, by section and name."""
    with _reading(file):
        content = file.read_bytes()
        end = content.index(DATA_BEGINS)
        root, arrays = ElementTree.fromstring(content[:end] + b"</VTKFile>"), {}
        order: Literal["<", ">"] = "<" if root.attrib["byte_order"] == "LittleEndian" else ">"
        for section in root.findall(".//Piece/*"):
            for entry in section:
                kind = np.dtype(entry.attrib["type"].lower()).newbyteorder(order)
                at = end + len(DATA_BEGINS) + int(entry.attrib["offset"])
                count = int(np.frombuffer(content, f"{order}u8", 1, at)[0]) // kind.itemsize
                array = np.frombuffer(content, kind, count, at + 8)
                components = int(entry.get("NumberOfComponents", 1))
                shaped = array.reshape(-1, components) if components > 1 else array
                arrays[section.tag, entry.attrib["Name"]] = shaped
        return arrays


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    faults = (ElementTree.ParseError, FileNotFoundError, LookupError, TypeError, ValueError)
    try:
        yield
    except (*faults, StopIteration) as error:
        raise ValueError(
            f"Cannot read {file}: it is missing, damaged or from another program ({error}). "
            "Copy the run's whole folder again, or choose another time."
        ) from None
