"""The user's mesh, from which all others are cut. Every rank holds the whole of it."""

from itertools import product

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..analysis.seams import lattice
from ..flow.expressions import owned_cells
from ..flow.functions import mix
from ..flow.gradient_flow import bounding_box
from ..galerkin import periodic
from ..io import sampling
from ..parallel import Array, Indices
from .cells import MODULUS, Cells, Names
from .post import Rows

CODE_BITS = 62
# Derived: after so many halvings of its edges, a cell nears the tolerance of periodic sides and of
# checkpoints.
MOST_HALVINGS = 16
# Derived: bits of each coordinate that fit into one number, by which the cells are sorted.
PLACE_BITS = 20
PERIOD_SHIFT = np.uint64(6)  # derived: leaves room to add a few periods to a name


class Roots:
    """In an order that depends on their places alone. Making them is collective.

    Attributes:
        cells: all of them.
        nodes: by cell, the points that give it its shape.
        numbers: for each of this rank's cells in the user's mesh, ghosts too, its number here.
        deepest: the most cuts that a cell can bear.
    """

    def __init__(self, mesh: Mesh, translations: Array) -> None:
        self.comm, self.translations, self._lattice = mesh.comm, translations, lattice(translations)
        self.shape, self.dim = mesh.basix_cell(), mesh.topology.dim
        self.coordinates = mesh.ufl_domain().ufl_coordinate_element()
        self._owned, corners = owned_cells(mesh), basix.geometry(self.shape)
        nodes = np.concatenate(self.comm.allgather(sampling.cell_nodes(mesh, self._owned)))
        self._order = _along_a_curve(nodes[:, : len(corners)].mean(axis=1), mesh)
        self.nodes, count = nodes[self._order], len(nodes)
        index_map = mesh.topology.index_map(self.dim)
        local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        self.numbers = np.argsort(self._order)[index_map.local_to_global(local)]

        self.deepest = min(CODE_BITS - count.bit_length(), MOST_HALVINGS * self.dim)
        span = np.full(count, 1 << self.deepest)
        names, classes = self._vertices(mesh, self.nodes[:, : len(corners)])
        self.cells = Cells(
            np.arange(count) * span,
            span,
            0 * span,
            self.nodes[:, : len(corners)],
            np.tile(corners, (count, 1, 1)),
            names,
            classes,
        )
        self.sizes = self.cells.sizes()
        self.corners = basix.create_element(basix.ElementFamily.P, self.shape, 1)

    @property
    def end(self) -> int:
        """Of the codes."""
        return len(self.nodes) << self.deepest

    def table(self, rows: Rows) -> Rows:
        """By root, from a row for each of this rank's cells in the user's mesh. Collective."""
        return np.concatenate(self.comm.allgather(rows[self._owned]))[self._order]

    def images(self, x: Array) -> Array:
        """By periodic copy, where the points lie. The first copy is the points themselves."""
        turns = np.array(list(product((0, -1, 1), repeat=len(self._lattice))))
        return np.asarray(x + (turns @ self._lattice)[:, None])

    def _vertices(self, mesh: Mesh, x: Array) -> tuple[Names, Names]:
        """The names and classes of the corners. Each period adds a number of its own to a name."""
        V = fem.functionspace(mesh, ("Lagrange", 1))
        index_map, local = V.dofmap.index_map, V.dofmap.list
        masters = numbers = self.table(
            index_map.local_to_global(local.ravel()).reshape(local.shape)
        )
        if len(self.translations):
            masters = np.concatenate(self.comm.allgather(periodic.masters(V, self.translations)))
            masters = masters[numbers]
        points = np.empty((numbers.max() + 1, 3))
        points[numbers] = x
        turns = np.rint((x - points[masters]) @ np.linalg.pinv(self._lattice)).astype(np.int64)
        periods = mix(~np.arange(len(self._lattice), dtype=np.uint64)) >> PERIOD_SHIFT
        classes = mix(masters.astype(np.uint64) + np.uint64(1))
        names = (classes % MODULUS).astype(np.int64) + turns @ periods.astype(np.int64)
        return (names % int(MODULUS)).astype(np.uint64), classes


def _along_a_curve(centres: Array, mesh: Mesh) -> Indices:
    """Morton's order, in which neighbours mostly stay together."""
    low, high = bounding_box(mesh)
    # The irrational offset keeps the cells of a regular grid off the edges of the bins.
    bins = ((centres - low) / (high - low).max() * (2**PLACE_BITS - 1) + 1 / np.e).astype(np.int64)
    places = sum(((bins >> bit) & 1) @ (1 << 3 * bit + np.arange(3)) for bit in range(PLACE_BITS))
    return np.lexsort((*centres.T, places))
