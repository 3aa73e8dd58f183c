"""From a file's elements to the arrays that DOLFINx takes. Runs on one rank."""

from dataclasses import dataclass, replace

import basix
import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from ..parallel import Array, Indices
from . import checks, groups, node_sets
from .formats.raw import REMESH, CellArray, RawMesh, UnusableMesh, damaged, joined, listed
from .shapes import distinct

_FLAT = 1e-10  # thickness, relative to the size of the mesh, below which an axis is dropped
_STRAIGHT = 1e-6  # relative bend that coordinates in single precision can give a straight line
_LARGEST_COORDINATE = 1e100  # derived: the cube of it, a volume, is still a float
_HIGHEST_DEGREE = 10


@dataclass
class Cells:
    """One kind of cell, each once, in DOLFINx's order, on just the nodes that they use."""

    shape: str
    degree: int
    points: Array
    nodes: Indices
    tagged: dict[int, groups.Tagged]  # by dimension
    groups: dict[str, PhysicalGroup]
    warnings: list[str]

    def emptied(self) -> "Cells":
        """What the ranks that did not read the file start from."""
        tagged = {dim: entities.emptied() for dim, entities in self.tagged.items()}
        return replace(self, points=self.points[:0], nodes=self.nodes[:0], tagged=tagged)


def tidy(raw: RawMesh) -> Cells:
    """Check the elements of the highest dimension and make them the cells."""
    elements = joined(raw.cell_arrays)
    dim = max((cells.dim for cells in elements), default=0)
    if dim == 0:
        raise UnusableMesh("it has no cells. Mesh the geometry before saving (in Gmsh, `gmsh -3`).")
    points = np.asarray(raw.points, dtype=float)
    if not 1 <= points.shape[1] <= 3:
        raise UnusableMesh(f"its nodes have {points.shape[1]} coordinates. Give them 1, 2 or 3.")
    _check_nodes(elements, len(points))
    top = [checks.each_once(cells, points) for cells in elements if cells.dim == dim]
    if len(top) == 1 and top[0].shape not in ("prism", "pyramid"):
        return _tidy(raw, points, top, top[0])

    kinds = " and ".join(f"{cells.shape} ({cells.nodes.shape[1]} nodes)" for cells in top)
    cause = f"it has mixed cell types, {kinds}" if top[1:] else f"its cells are of type {kinds}"
    cure = (
        "Remesh with one type: in Gmsh, remove Recombine, or set Mesh.SubdivisionAlgorithm to 1 "
        "(all quadrilaterals) or 2 (all hexahedra)."
    )
    if any(cells.nodes.shape != cells.vertices.shape for cells in top):
        raise UnusableMesh(f"{cause}, which can be read at first order only. {cure}")
    (split,) = joined(map(_split, top))
    cause += f", so each cell is cut into {'triangles' if dim == 2 else 'tetrahedra'}"
    try:
        cells = _tidy(raw, points, top, split)
    except UnusableMesh as error:
        raise UnusableMesh(f"{cause}. Then {error}") from None
    cells.warnings.append(f"{cause}, on the same nodes and in the same groups.")
    return cells


def _tidy(raw: RawMesh, points: Array, top: list[CellArray], cells: CellArray) -> Cells:
    """`top` has the cells as in the file, and `cells` as DOLFINx gets them."""
    degree, nodes = _in_dolfinx_order(cells)
    points, nodes = _complete(cells.shape, points, nodes)
    is_used = np.zeros(len(points), dtype=bool)
    is_used[nodes] = True
    renumber = np.where(is_used, np.cumsum(is_used) - 1, -1)
    points = _flatten(points[is_used], cells)
    if cells.dim == 1 and not raw.is_whole and _is_bent(points):
        raise UnusableMesh(
            "it has only lines, so it seems that only the boundary was saved. In Gmsh, put the "
            "surface in a Physical Surface (or set Mesh.SaveAll = 1). If you mean a curve, save "
            "it in Gmsh's format 4.1 from a model without surfaces."
        )
    checks.check(cells._replace(nodes=renumber[cells.vertices]), degree, renumber[nodes], points)

    warnings = list(raw.warnings)
    if twins := len(points) - len(distinct(points)[0]):
        warnings.append(
            f"{twins} nodes lie on top of others, so nothing flows across there. If that is not "
            "meant, merge them: `Coherence;` in Gmsh, or Clean to Grid in ParaView."
        )
    lower = [part for part in raw.cell_arrays if 0 < part.dim < cells.dim and len(part.nodes)]
    if apart := sum((~is_used[part.vertices]).any(axis=1).sum() for part in lower):
        warnings.append(f"{apart} lines or faces are left out: they lie outside the cells.")

    walls = node_sets.as_groups(raw, top, nodes if degree > 1 else None, len(renumber))
    members, names = groups.numbered(raw, raw.groups + walls)
    members = joined(part._replace(nodes=part.vertices) for part in members)
    _check_nodes(members, len(raw.points))
    if cells is not top[0]:
        members = joined(map(_split, members))
    tagged = {
        dim: groups.tagged(parts, cells.shape, renumber)
        for dim in range(cells.dim + 1)
        if (parts := [part for part in members if part.dim == dim])
    }
    if negative := sorted({tag for own in tagged.values() for tag in own.sizes if tag < 0}):
        warnings.append(
            f"the tags {listed(negative)} are negative. `find` takes them, but DOLFINx's dx and ds "
            "do not, and read -1 as everywhere. Give those measures tags that are positive."
        )
    return Cells(cells.shape, degree, points, renumber[nodes], tagged, names, warnings)


def _split(cells: CellArray) -> CellArray:
    """Cut cells into triangles or tetrahedra, as DOLFINx's forms take one type of cell only.

    Each cell's lowest vertex is joined to the facets that lack it. A face is cut by the same rule,
    so both of its cells, and its groups, agree on the diagonal.
    """
    if cells.nodes.shape[1] == cells.dim + 1:
        return cells._replace(gmsh_order=False)
    rows = cells._replace(numbers=np.arange(len(cells.nodes)))
    (bases,) = joined(map(_split, rows.facets()))
    bases = bases.take(np.argsort(bases.numbers, kind="stable"))
    apex = cells.nodes.min(axis=1)[bases.numbers]
    # A face that has the apex has it as its own lowest vertex, and so in both of its triangles.
    keep = (bases.nodes != apex[:, None]).all(axis=1)
    shape = "triangle" if cells.dim == 2 else "tetrahedron"
    nodes = np.column_stack([apex, bases.nodes])
    return CellArray(shape, nodes, bases.tags, cells.numbers[bases.numbers]).take(keep)


def _check_nodes(cell_arrays: list[CellArray], count: int) -> None:
    if any(cells.nodes.min() < 0 or cells.nodes.max() >= count for cells in cell_arrays):
        raise damaged("its elements use nodes that it does not have")


def _in_dolfinx_order(cells: CellArray) -> tuple[int, Indices]:
    """The degree, and the nodes."""
    cell, lattice = basix.CellType[cells.shape], basix.LatticeType.equispaced
    degrees = range(1, _HIGHEST_DEGREE + 1)
    sizes = [len(basix.create_lattice(cell, degree, lattice, True)) for degree in degrees]
    unsupported = UnusableMesh(
        f"{cells.shape} cells with {cells.nodes.shape[1]} nodes are not supported. {REMESH}"
    )
    if cells.nodes.shape[1] > sizes[-1]:
        raise unsupported
    try:
        nodes = cells.in_dolfinx_order()
        return degrees[sizes.index(nodes.shape[1])], nodes
    except (RuntimeError, ValueError, IndexError):
        raise unsupported from None


def _complete(shape: str, points: Array, nodes: Indices) -> tuple[Array, Indices]:
    """Give serendipity cells their nodes on faces and inside, keeping their shape."""
    if nodes[0, -1] >= 0:
        return points, nodes
    cell = basix.CellType[shape]
    element = basix.create_element(basix.ElementFamily.P, cell, 2)
    for dim in range(2, len(element.entity_dofs)):
        corners = nodes[:, basix.topology(cell)[dim]].reshape(-1, 2**dim)
        first, number = distinct(np.sort(corners, axis=1))
        closure = np.array(element.entity_closure_dofs[dim])
        edges = nodes[:, closure[:, 2**dim : 2**dim + dim * 2 ** (dim - 1)]]
        edges = edges.reshape(len(corners), -1)
        middle = points[edges[first]].sum(1) / 2 ** (dim - 1) - points[corners[first]].sum(1) / 4
        nodes[:, closure[:, -1]] = len(points) + number.reshape(len(nodes), -1)
        points = np.concatenate([points, middle])
    return points, nodes


def _flatten(points: Array, cells: CellArray) -> Array:
    """Drop z, and then y, if the mesh does not extend along it."""
    if not (np.abs(points) < _LARGEST_COORDINATE).all():
        raise damaged(f"some coordinates are not finite numbers below {_LARGEST_COORDINATE:g}")
    extent = np.ptp(points, axis=0)
    axes = np.flatnonzero(extent > _FLAT * extent.max())
    if len(axes) < cells.dim:
        raise UnusableMesh(
            f"its {cells.dim}-D cells are squashed flat, cell {cells.numbers[0]} and all others, "
            f"around {checks.place(points)}. Check the coordinates."
        )
    return points[:, : axes[-1] + 1]


def _is_bent(points: Array) -> bool:
    return bool(np.linalg.matrix_rank(points - points[0], rtol=_STRAIGHT) > 1)
