"""The arrays of an XDMF file, and its grids' nodes and elements, which are numbered from 0."""

import math
import re
from xml.etree.ElementTree import Element

import numpy as np

from ...parallel import Array, Indices
from ..shapes import FACET_SHAPES, SHAPES, by_value
from . import hdf5
from .numbers import check_claim, integers, parse, row_starts, rows_at
from .raw import CellArray, Source, UnusableMesh, cell_array, unsupported
from .text import named_file, parse_xml

_SHAPES = {"polyv": "point", "polyl": "interval", "edge": "interval", "tri": "triangle"}
_SHAPES |= {"quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_SHAPES |= {"wedge": "prism", "pyr": "pyramid"}
# The types in a mixed topology. Those with no size here are followed by it.
_MIXED = {1: ("Polyvertex", 0), 2: ("Polyline", 0), 3: ("Polygon", 0), 4: ("Tri", 3)}
_MIXED |= {5: ("Quad", 4), 6: ("Tet", 4), 7: ("Pyramid", 5), 8: ("Wedge", 6), 9: ("Hex", 8)}
_MIXED |= {34: ("Edge", 3), 35: ("Quad", 9), 36: ("Tri", 6), 37: ("Quad", 8), 38: ("Tet", 10)}
_MIXED |= {48: ("Hex", 20), 50: ("Hex", 27)}
_SAVE_PLAIN = "Save the mesh as a plain unstructured grid, or as .vtu."


def number_type(item: Element, default: str = "Float") -> str:
    return item.get("NumberType", item.get("DataType", default))


class Items:
    """Reads arrays that are inline, in HDF5 or in a raw binary file."""

    def __init__(self, source: Source) -> None:
        self.source, self.root = source, parse_xml(source.content)

    def points(self, grid: Element) -> Array:
        geometry = self._resolved(grid.findall("Geometry")[0])
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise UnusableMesh(f"its geometry of type {kind} cannot be read. {_SAVE_PLAIN}")
        axes = [self.array(item, float) for item in geometry.iterfind("DataItem")]
        if "_" in kind:
            points = np.column_stack([axis.ravel() for axis in axes])
        else:
            is_table = axes[0].ndim == 2 and axes[0].shape[1] <= 3
            points = axes[0] if is_table else axes[0].reshape(-1, len(kind))
        origin = parse(geometry.get("Origin", ""))[: points.shape[1]]
        return points + origin if origin.any() else points

    def elements(self, grid: Element) -> list[CellArray]:
        topology = self._resolved(grid.findall("Topology")[0])
        kind = topology.get("TopologyType", topology.get("Type", ""))
        if "Mesh" in kind or "Order" in topology.attrib:
            what = f"structured topology {kind}" if "Mesh" in kind else "topology's Order"
            raise UnusableMesh(f"its {what} cannot be read. {_SAVE_PLAIN}")
        if (item := topology.find("DataItem")) is None:
            raise UnusableMesh(f"its topology {kind} lists no nodes. {_SAVE_PLAIN}")
        nodes = integers(self.array(item, int))
        base = int(topology.get("BaseOffset", 0))
        if kind.lower() == "mixed":
            return [c._replace(nodes=c.nodes - base) for c in _mixed(nodes.ravel())]
        if not nodes.size:
            return []
        claimed = topology.get("NumberOfElements", topology.get("Dimensions", "")).split()
        if claimed:
            check_claim(int(claimed[0]), "elements", nodes.size)
        if nodes.ndim != 2 or nodes.shape[1] == 1:
            size = topology.get("NodesPerElement", kind.partition("_")[2])
            width = nodes.size // int(claimed[0]) if claimed else int(size or 0)
            nodes = nodes.reshape(-1, width or SHAPES[_shape(kind, 0)][1])
        return [_cells(kind, nodes - base, np.arange(len(nodes)))]

    def array(self, item: Element, dtype: type) -> np.ndarray:
        """`dtype` is a hint, for HDF5."""
        item = self._resolved(item)
        if (kind := item.get("ItemType", item.get("Type", "Uniform"))) != "Uniform":
            raise UnusableMesh(f"its DataItem of type {kind} cannot be read. {_SAVE_PLAIN}")
        text, folder = (item.text or "").strip(), self.source.path.parent
        shape = [int(n) for n in item.attrib["Dimensions"].split()]
        values: np.ndarray
        match item.get("Format", "XML"):
            case "XML":
                values = parse(text)
            case "HDF":
                text, _, part = text.partition("|")
                name, dataset = re.split(r":(?=/)|:(?=[^:]*$)", text, maxsplit=1)
                file = named_file(folder, name)
                if part:
                    values = hdf5.read_whole(file, dataset, self.source.scratch)[_slices(part)]
                else:
                    values = hdf5.read(file, dataset, shape, dtype, self.source.scratch)
            case "Binary" if item.get("Compression", "Raw") == "Raw":
                letter = {"Float": "f", "Int": "i", "UInt": "u"}[number_type(item)]
                order = ">" if item.get("Endian") == "Big" else "<"
                stored = order + letter + item.get("Precision", "4")
                values = np.fromfile(
                    named_file(folder, text), stored, offset=int(item.get("Seek", 0))
                )
                values = values[: math.prod(shape)]
            case other:
                raise UnusableMesh(f"its arrays are in {other} format. Save them as HDF or XML.")
        check_claim(math.prod(shape), "numbers", values.size)
        return values.reshape(shape)

    def _resolved(self, element: Element) -> Element:
        """What a reference points to."""
        seen = set()
        while reference := element.get("Reference"):
            path = (element.text or "").strip() if reference == "XML" else reference
            found = self.root.find(path.removeprefix("/Xdmf/"))
            if found is None or found in seen:
                raise UnusableMesh(f"its reference to {path} leads nowhere. {_SAVE_PLAIN}")
            seen.add(element := found)
        return element


def _slices(text: str) -> tuple[slice, ...]:
    """From "starts:strides:counts:shape". OpenGeoSys gives a wrong shape, so it is not used."""
    try:
        starts, strides, counts, _ = ([*map(int, row.split())] for row in text.split(":"))
        rows = zip(starts, strides, counts, strict=True)
        return tuple(slice(start, start + step * n, step) for start, step, n in rows)
    except ValueError:
        raise UnusableMesh(f"its slice {text!r} cannot be read. {_SAVE_PLAIN}") from None


def _shape(kind: str, size: int) -> str:
    if kind.lower() == "polygon" and size in (3, 4):
        return FACET_SHAPES[size]
    for prefix, shape in _SHAPES.items():
        if kind.lower().startswith(prefix):
            return shape
    raise unsupported(kind)


def _cells(kind: str, nodes: Indices, numbers: Indices) -> CellArray:
    size = nodes.shape[1]
    shape = _shape(kind, size)
    is_chain = kind.lower() == "polyline" and size > 2
    if is_chain or size < SHAPES[shape][1] or "spectral" in kind.lower():
        raise unsupported(f"{kind} ({size} nodes)")
    return cell_array(shape, nodes, numbers=numbers)


def _mixed(values: Indices) -> list[CellArray]:
    """Each element's type, maybe its size, and its nodes."""

    def width(view: memoryview, k: int) -> int:
        if view[k] not in _MIXED:
            raise unsupported(f"{view[k]} (in XDMF's numbers)")
        size = _MIXED[view[k]][1]
        return 1 + size if size else 2 + max(view[k + 1], 0)

    try:
        starts = row_starts(values, width)
    except (UnusableMesh, IndexError):  # meshio gives no size for a point
        starts = row_starts(values, lambda view, k: 2 if view[k] == 1 else width(view, k))
    ends = np.append(starts[1:], len(values))
    found = []
    for code, same in by_value(values[starts]).items():
        kind, size = _MIXED[code]
        for length, rows in by_value((ends - starts)[same]).items():
            count = size or max(length - 2, 1)
            found.append(_cells(kind, rows_at(values, ends[same[rows]] - count, count), same[rows]))
    return found
