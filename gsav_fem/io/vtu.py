"""One rank's cells as a binary VTK file, and the index of all ranks' files."""

import math
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.cpp.io import perm_vtk

from . import sampling
from .files import head

# VTK's numbers for the linear cell and for the Lagrange cell of any degree.
CELL_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
DATA_BEGINS = b'<AppendedData encoding="raw">\n_'
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# How our files begin. VTK, DOLFINx and meshio each lay theirs out in another way.
_OPENING = re.compile(
    rb'<\?xml version="1.0"\?>\n<VTKFile type="(P?UnstructuredGrid)" version="..." '
    rb'byte_order="\w+" header_type="UInt64">\n<\1>\n<(Piece NumberOfPoints|PPoints><PDataArray)'
)


def is_ours(path: Path) -> bool:
    """Whether a `Piece` wrote the file, or was killed before its first byte."""
    opening = head(path, 256)
    if opening is None or path.is_symlink():
        return False
    return not opening or bool(_OPENING.match(opening))


class Piece:
    """The fields on the cells that this rank owns, at equispaced nodes as VTK assumes them.

    The nodes are those of the highest degree among the fields and the geometry, so every field
    is represented exactly.
    """

    def __init__(self, fields: Mapping[str, fem.Function]) -> None:
        self.fields = {_quoted(name): field for name, field in fields.items()}
        self._widths = {name: _width(field) for name, field in self.fields.items()}
        spaces = [field.function_space for field in fields.values()]
        mesh, shape = spaces[0].mesh, spaces[0].mesh.topology.cell_name()
        if shape not in CELL_TYPES:
            raise ValueError(f"Cannot write {shape} cells. Use tetrahedra or hexahedra.")
        degree = max(map(sampling.degree_of, fields.values()))
        broken = any(space.element.basix_element.discontinuous for space in spaces)
        variant = basix.LagrangeVariant.equispaced
        element = basix.ufl.element("P", shape, degree, variant, discontinuous=broken)
        order = np.argsort(perm_vtk(mesh.topology.cell_type, element.dim))

        self.reference = element.basix_element.points[order]
        self.cells = sampling.owned_cells(mesh)
        nodes = fem.functionspace(mesh, element).dofmap.list[self.cells][:, order]
        _, self.first, connectivity = np.unique(nodes, return_index=True, return_inverse=True)
        self.points = sampling.coordinates(mesh, self.reference, self.cells).reshape(-1, 3)
        self.points = self.points[self.first].astype(float)
        index = np.int32 if nodes.size < 2**31 else np.int64
        self.topology = {
            '"connectivity"': connectivity.astype(index),
            '"offsets"': (element.dim * (self.cells + 1)).astype(index),
            '"types"': np.full(len(self.cells), CELL_TYPES[shape][degree > 1], dtype=np.uint8),
        }
        # Version 2.2 reordered the nodes of Lagrange hexahedra; meshio reads only up to 1.0.
        self.version = "2.2" if shape == "hexahedron" and degree > 1 else "1.0"

    def sample(self) -> dict[str, np.ndarray]:
        """The present values at the nodes. Collective."""
        found = {}
        for name, field in self.fields.items():
            values = sampling.values(field, self.reference, self.cells)
            rows = values.reshape(-1, count := math.prod(field.ufl_shape))[self.first]
            padding = [(0, 0), (0, _width(field) - count)]
            found[name] = np.pad(rows, padding) if field.ufl_shape else rows[:, 0]
        return found

    def vtu(self, values: dict[str, np.ndarray]) -> Iterator[bytes | memoryview]:
        """The content of this rank's file."""
        sections = {"Points": {'"Points"': self.points}, "Cells": self.topology}
        sections["PointData"] = {name: np.asarray(v, dtype=float) for name, v in values.items()}
        lines = [f'<Piece NumberOfPoints="{len(self.points)}" NumberOfCells="{len(self.cells)}">']
        offset = 0
        for section, arrays in sections.items():
            lines.append(f"<{section}{self._active() if section == 'PointData' else ''}>")
            for name, array in arrays.items():
                kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind]
                components = _components(
                    array.shape[1] if section != "Cells" and array.ndim > 1 else 1
                )
                lines.append(
                    f'<DataArray type="{kind}{8 * array.itemsize}" Name={name}{components} '
                    f'format="appended" offset="{offset}"/>'
                )
                offset += 8 + array.nbytes
            lines.append(f"</{section}>")
        yield self._document("UnstructuredGrid", [*lines, "</Piece>"])
        yield DATA_BEGINS
        for arrays in sections.values():
            for array in arrays.values():
                yield np.uint64(array.nbytes).tobytes()
                yield array.ravel().data
        yield b"\n</AppendedData>\n</VTKFile>\n"

    def pvtu(self, files: list[str]) -> bytes:
        """The index of the files of all ranks."""
        lines = [
            '<PPoints><PDataArray type="Float64" Name="Points" NumberOfComponents="3"/></PPoints>',
            f"<PPointData{self._active()}>",
            *(
                f'<PDataArray type="Float64" Name={name}{_components(width)}/>'
                for name, width in self._widths.items()
            ),
            "</PPointData>",
            *(f'<Piece Source="{file}"/>' for file in files),
        ]
        return self._document("PUnstructuredGrid", lines) + b"</VTKFile>\n"

    def _active(self) -> str:
        """ParaView colours by the first scalar at first, and warps by the first vector."""
        kinds = {1: "Scalars", 3: "Vectors"}
        first = {width: name for name, width in reversed(self._widths.items())}
        return "".join(f" {kind}={first[width]}" for width, kind in kinds.items() if width in first)

    def _document(self, kind: str, lines: list[str]) -> bytes:
        head = (
            f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="{self.version}" '
            f'byte_order="{sys.byteorder.title()}Endian" header_type="UInt64">\n<{kind}>'
        )
        return "\n".join([head, *lines, f"</{kind}>\n"]).encode()


def _width(field: fem.Function) -> int:
    """VTK takes only three components for a vector. A tensor is written row by row."""
    return max(3, math.prod(field.ufl_shape)) if field.ufl_shape else 1


def _components(width: int) -> str:
    return f' NumberOfComponents="{width}"' if width > 1 else ""


def _quoted(name: str) -> str:
    """An attribute value. Characters that XML cannot hold are spelled as in Python."""
    return quoteattr(_NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], name))
