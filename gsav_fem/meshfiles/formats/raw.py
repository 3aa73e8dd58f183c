"""What every format is read into: nodes, arrays of elements, and groups."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dolfinx.cpp.io import perm_gmsh, perm_vtk
from dolfinx.mesh import CellType

from ...parallel import Array, Indices
from ..shapes import FACET_SHAPES, FACETS, SHAPES, distinct

NO_TAG = np.iinfo(np.int64).min  # every number that DOLFINx can hold may be a tag
REMESH = "Remesh with triangles, quadrilaterals, tetrahedra or hexahedra of first or second order."

_SERENDIPITY = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}


class UnusableMesh(ValueError):
    """The message gives the cause and the cure."""


class Source(NamedTuple):
    """What a reader is given."""

    content: bytes
    path: Path  # to find the files that it names
    scratch: Path  # an empty folder
    tags: str | None  # the array that the user chose


class CellArray(NamedTuple):
    """Elements of one shape, vertices first."""

    shape: str
    nodes: Indices
    tags: Indices
    numbers: Indices  # what the file calls them
    gmsh_order: bool = False  # otherwise the nodes of an element are in VTK's order

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def vertices(self) -> Indices:
        return self.nodes[:, : SHAPES[self.shape][1]]

    def take(self, rows: np.ndarray) -> "CellArray":
        nodes, tags, numbers = self.nodes[rows], self.tags[rows], self.numbers[rows]
        return CellArray(self.shape, nodes, tags, numbers, self.gmsh_order)

    def facet(self, index: int) -> "CellArray":
        """That facet of each element."""
        local = FACETS[self.shape][index]
        return CellArray(FACET_SHAPES[len(local)], self.nodes[:, local], self.tags, self.numbers)

    def facets(self) -> list["CellArray"]:
        return [self.facet(index) for index in range(len(FACETS[self.shape]))]

    def counted(self) -> tuple["CellArray", Indices]:
        """Each element once, whatever the order of its nodes, and how often it came."""
        first, number = distinct(np.sort(self.nodes, axis=1))
        return self.take(first), np.bincount(number)

    def in_dolfinx_order(self) -> Indices:
        """The nodes, with -1 for those that a serendipity cell lacks."""
        count = self.nodes.shape[1]
        full = _SERENDIPITY.get((self.shape, count), count)
        order = (perm_gmsh if self.gmsh_order else perm_vtk)(CellType[self.shape], full)
        return np.pad(self.nodes, [(0, 0), (0, full - count)], constant_values=-1)[:, order]


class Group(NamedTuple):
    """Elements or facets that a file lists apart from the elements themselves."""

    name: str | None
    tag: int | None  # it gets a free one if it has none, or if another group has this one
    parts: list[CellArray]
    claim: int = 0  # of the groups that share a name, the one with the highest claim keeps it


class NodeSet(NamedTuple):
    """Nodes that stand for the wall which they span."""

    name: str
    tag: int | None
    nodes: Indices
    claim: int = -1


@dataclass
class RawMesh:
    """An element may come several times, with a different tag each time."""

    points: Array
    cell_arrays: list[CellArray]
    names: list[tuple[str, int, int]] = field(default_factory=list)  # name, dimension, tag
    groups: list[Group] = field(default_factory=list)
    node_sets: list[NodeSet] = field(default_factory=list)
    is_whole: bool = False  # lines alone are meant as a curve, and not the boundary of something
    warnings: list[str] = field(default_factory=list)


def cell_array(
    shape: str, nodes: Indices, tags: Indices | int = NO_TAG, numbers: Indices | None = None
) -> CellArray:
    """Elements, by default in no group and numbered from 1."""
    count = len(nodes)
    numbers = np.arange(1, count + 1) if numbers is None else numbers
    return CellArray(shape, np.asarray(nodes, np.int64), np.full(count, tags, np.int64), numbers)


def joined(cell_arrays: Iterable[CellArray]) -> list[CellArray]:
    """One array for each kind of element that occurs."""
    kinds = defaultdict(list)
    for cells in cell_arrays:
        if len(cells.nodes):
            kinds[cells.shape, cells.nodes.shape[1], cells.gmsh_order].append(cells)
    return [
        CellArray(
            shape,
            np.concatenate([cells.nodes for cells in same]),
            np.concatenate([cells.tags for cells in same]),
            np.concatenate([cells.numbers for cells in same]),
            gmsh_order,
        )
        for (shape, _, gmsh_order), same in kinds.items()
    ]


def damaged(cause: str) -> UnusableMesh:
    return UnusableMesh(
        f"{cause}. Copy the file again, or save it anew from the tool that made it."
    )


def unsupported(kind: str) -> UnusableMesh:
    return UnusableMesh(f"its elements of type {kind} cannot be read. {REMESH}")


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few, for a message."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" * (len(words) > most))
