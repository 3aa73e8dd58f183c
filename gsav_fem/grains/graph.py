"""The nodes of a space as a graph, across ranks and periodic seams."""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.spatial import KDTree

from ..analysis.seams import lattice
from ..flow.expressions import owned_cells
from ..flow.gradient_flow import bounding_box
from ..flow.numbering import NONE
from ..galerkin.algebra import first_index
from ..galerkin.space import Space
from ..io.rebuild import components
from ..parallel import Array, Indices, Mask


class Torus:
    """The box of a mesh, and the periods by which it repeats. It may have none."""

    def __init__(self, box: Array, translations: Array) -> None:
        self._box, self.periods = box, lattice(translations)
        self.dual = np.linalg.pinv(self.periods)  # from a point to its turns along each period
        self.shifts = np.array([*product((0, -1, 1), repeat=len(self.periods))]) @ self.periods

    def shortest(self, offsets: Array) -> Array:
        """The offsets less whole periods."""
        return np.asarray(offsets - np.rint(offsets @ self.dual) @ self.periods)

    def inside(self, x: Array) -> Array:
        """The copies of the points that are nearest to the middle of the box."""
        middle = np.mean(self._box, axis=0)
        return np.asarray(middle + self.shortest(x - middle))

    def images(self, x: Array, margin: float) -> tuple[Array, Indices]:
        """The points with their copies near the box, and which point each one is."""
        copies, (low, high) = x + self.shifts[:, None], self._box
        near = ((copies >= low - margin) & (copies <= high + margin)).all(axis=2)
        return copies[near], np.nonzero(near)[1]


class Graph:
    """Arrays go by local node, with ghosts. Methods are collective.

    Attributes:
        links: two rows of the nodes that are next to each other in this rank's cells.
        counts: how many of those cells have each link. So sums are the same on any partition.
    """

    def __init__(self, V: fem.FunctionSpace, translations: Array) -> None:
        self.mesh, self.comm = V.mesh, V.mesh.comm
        self.space = space = Space(V, translations, lumped=False)
        self.x, self.torus = (
            V.tabulate_dof_coordinates(),
            Torus(np.array(bounding_box(V.mesh)), translations),
        )
        self.tree, self.cells = KDTree(self.x), V.dofmap.list
        ends = np.sort(self.cells[owned_cells(V.mesh)][:, _links(space.element)].reshape(-1, 2))
        keys, self.counts = np.unique(ends @ [len(self.x), 1], return_counts=True)
        self.links = np.array(np.divmod(keys, len(self.x) or 1), dtype=np.int32)
        copies = self.spread(space.contract(np.ones(len(self.x)), np.empty(space.size)))
        self._shared = np.flatnonzero(copies > 1)
        self._unknowns = self.spread(space.start + np.arange(space.size))

    def spread(self, values: Array | Indices) -> Indices:
        """Whole numbers at every local node, from one for each unknown."""
        return self.space.expand(np.asarray(values, float), np.empty(len(self.x))).astype(int)

    def summits(self, values: Array, among: Mask) -> Indices:
        """Those of these nodes that have no higher neighbour. Each is on one rank only."""
        rows = self._neighbours[nodes := np.flatnonzero(among)]
        own = nodes.repeat(np.diff(rows.indptr))
        higher = np.bincount(own, values[rows.indices] > values[own], len(values)).astype(float)
        higher = self.space.contract(higher, np.empty(self.space.size))
        return np.asarray(self.space.nodes[among[self.space.nodes] & (higher == 0)])

    @cached_property
    def _neighbours(self) -> sparse.csr_array:
        ends, size = np.hstack([self.links, self.links[::-1]]), len(self.x)
        return sparse.csr_array((np.ones(2 * len(self.counts)), (ends[0], ends[1])), (size, size))

    def regions(self, kinds: Indices) -> tuple[Indices, int]:
        """The connected region of each node among those of its kind, and how many there are."""
        a, b = self.links
        joined, present = kinds[a] == kinds[b], kinds != NONE
        local = components(len(kinds), a[joined], b[joined])
        used = np.bincount(local[present], minlength=len(kinds)) > 0
        piece = first_index(self.comm, int(used.sum())) + np.cumsum(used)[local] - 1
        shared = self._shared[present[self._shared]]
        unknowns, pieces = np.hstack(self.comm.allgather([self._unknowns[shared], piece[shared]]))
        _, first, same = np.unique(unknowns, return_index=True, return_inverse=True)
        whole = components(self.comm.allreduce(int(used.sum())), pieces, pieces[first[same]])
        regions = np.full(len(kinds), NONE)
        regions[present] = whole[piece[present]]
        return regions, int(whole.max(initial=NONE)) + 1


def _links(element: Any) -> Indices:
    """The pairs of a cell's nodes with no other in the ball between them: Gabriel's graph."""
    x = element.points
    pairs = np.column_stack(np.triu_indices(len(x), 1))
    angles = np.einsum("pnd,pnd->pn", x - x[pairs[:, :1]], x - x[pairs[:, 1:]]).round(12)
    # A node on the ball's surface bars the diagonal of a square, but not the side of a simplex.
    simplex = element.cell_type.name in ("triangle", "tetrahedron")
    return pairs[(angles >= 0).all(axis=1) if simplex else (angles <= 0).sum(axis=1) == 2]
