"""Finds the walls that node sets stand for, all sets at once."""

from collections import defaultdict
from collections.abc import Iterator

import basix
import numpy as np
from scipy import sparse

from ..parallel import Indices
from .formats.raw import CellArray, Group, NodeSet, RawMesh, cell_array, joined
from .shapes import by_value


def as_groups(
    raw: RawMesh, top: list[CellArray], curved: Indices | None, node_count: int
) -> list[Group]:
    """The facets within each set; failing that its edges, and failing that its vertices.

    Args:
        raw: Has the sets.
        top: The cells.
        curved: All their nodes in DOLFINx's order, if they have some on their edges.
        node_count: Of the whole mesh.
    """
    if not raw.node_sets:
        return []
    is_vertex = np.zeros(node_count, dtype=bool)
    for cells in top:
        is_vertex[cells.vertices] = True
    node_sets = list(_without_twins(raw, is_vertex))
    if not node_sets:
        return []
    sets = _Sets(node_sets, top, _Middles(top[0], curved, node_count))
    found = sets.facets(top)

    # The edges within a set that holds whole cells are no line.
    rest = [k for k in np.flatnonzero(sets.is_thin).tolist() if k not in found]
    if rest and top[0].dim == 3:
        sides = [edge for cells in top for face in cells.facets() for edge in face.facets()]
        ((edges, _),) = map(CellArray.counted, joined(sides))
        owners, rows = sets.within(edges)
        inside = by_value(owners)
        found |= {k: [edges.take(rows[inside[k]])] for k in rest if k in inside}
    return [
        Group(
            name, tag, found.get(k) or [cell_array("point", nodes[is_vertex[nodes], None])], claim
        )
        for k, (name, tag, nodes, claim) in enumerate(node_sets)
    ]


def _without_twins(raw: RawMesh, is_vertex: np.ndarray) -> Iterator[NodeSet]:
    """Abaqus/CAE, Gmsh, MOOSE and Neper also list a group's nodes, under its name or number."""
    known = defaultdict(list)
    for group in raw.groups:
        for key in (group.name and group.name.upper(), group.tag):
            known[key].append(group.parts)
    wanted = {node_set.name.upper() for node_set in raw.node_sets}
    for name, dim, tag in raw.names:
        if name.upper() in wanted:
            same = [cells.take(cells.tags == tag) for cells in raw.cell_arrays if cells.dim == dim]
            known[name.upper()].append(same)
    known.pop(None, None)

    for node_set in raw.node_sets:
        own = set(node_set.nodes[is_vertex[node_set.nodes]].tolist())
        others = known.get(node_set.name.upper(), []) + known.get(node_set.tag, [])
        if not any(
            own == {vertex for part in parts for vertex in part.vertices.ravel().tolist()}
            for parts in others
        ):
            yield node_set


class _Middles:
    """A node on each edge of curved cells."""

    def __init__(self, cells: CellArray, nodes: Indices | None, node_count: int) -> None:
        self.node_count = node_count
        self.keys: Indices = np.empty(0, dtype=np.int64)
        self.nodes: Indices = self.keys
        if nodes is not None and cells.dim > 1:
            edges = basix.topology(basix.CellType[cells.shape])[1]
            start = cells.vertices.shape[1]  # formats with node sets go up to one node an edge
            self.keys, first = np.unique(self._key(nodes[:, edges]), return_index=True)
            self.nodes = nodes[:, start : start + len(edges)].ravel()[first]

    def around(self, entities: CellArray) -> Indices:
        """For each edge or face, the nodes on its edges."""
        if not len(self.keys):
            return entities.nodes[:, :0]
        ends = np.stack([entities.nodes, np.roll(entities.nodes, 1, axis=1)], axis=2)
        return self.nodes[self.keys.searchsorted(self._key(ends))]

    def _key(self, ends: Indices) -> Indices:
        return ends.min(axis=2) * self.node_count + ends.max(axis=2)


class _Sets:
    """A sparse matrix with a row for each set and a column for each node."""

    def __init__(self, node_sets: list[NodeSet], top: list[CellArray], middles: _Middles) -> None:
        self.middles, self.node_count = middles, middles.node_count
        rows = np.repeat(np.arange(len(node_sets)), [len(each.nodes) for each in node_sets])
        columns = np.concatenate([each.nodes for each in node_sets])
        self.matrix = self._pattern(rows, columns, len(node_sets))
        # Some sets on curved cells list the vertices only.
        is_middle = np.zeros(self.node_count, dtype=np.int32)
        is_middle[middles.nodes] = 1
        self.has_middles = self.matrix @ is_middle > 0
        self.is_thin = np.ones(len(node_sets), dtype=bool)  # it holds no whole cell
        for cells in top:
            self.is_thin[self._full(cells.vertices)[0]] = False

    def facets(self, top: list[CellArray]) -> dict[int, list[CellArray]]:
        """Boundary facets, and those inside the mesh that reach nodes which the former miss."""
        kinds = [same.counted() for same in joined(f for cells in top for f in cells.facets())]
        candidates = [(facets, uses, *self.within(facets)) for facets, uses in kinds]
        reached = np.concatenate(
            [
                self._keys(sets[uses[rows] == 1], facets.nodes[rows[uses[rows] == 1]]).ravel()
                for facets, uses, sets, rows in candidates
            ]
        )
        found = defaultdict(list)
        for facets, uses, sets, rows in candidates:
            keep = uses[rows] == 1
            inner = ~keep & self.is_thin[sets]
            nodes = self._keys(sets[inner], facets.nodes[rows[inner]])
            keep[inner] = ~np.isin(nodes, reached).all(axis=1)
            rows = rows[keep]
            for k, own in by_value(sets[keep]).items():
                found[k].append(facets.take(rows[own]))
        return dict(found)

    def within(self, entities: CellArray) -> tuple[Indices, Indices]:
        """Pairs of a set and an edge or face that lies in it."""
        sets, rows = self._full(entities.nodes)
        middles = self.middles.around(entities.take(rows))
        if not middles.size:
            return sets, rows
        listed = self.matrix[np.repeat(sets, middles.shape[1]), middles.ravel()]
        keep = listed.reshape(middles.shape).all(axis=1) | ~self.has_middles[sets]
        return sets[keep], rows[keep]

    def _full(self, vertices: Indices) -> tuple[Indices, Indices]:
        count, width = vertices.shape
        incidence = self._pattern(np.repeat(np.arange(count), width), vertices.ravel(), count)
        shared = (self.matrix @ incidence.T).tocoo()
        full = shared.data == width
        return shared.row[full].astype(np.int64), shared.col[full].astype(np.int64)

    def _pattern(self, rows: Indices, columns: Indices, count: int) -> sparse.csr_array:
        entries = (np.ones(len(rows), dtype=bool), (rows, columns))
        return sparse.csr_array(entries, shape=(count, self.node_count)).astype(np.int32)

    def _keys(self, sets: Indices, vertices: Indices) -> Indices:
        return sets[:, None] * self.node_count + vertices
