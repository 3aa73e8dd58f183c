"""Where a factor has entries: found once for all the matrices of one sparsity."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from ....galerkin.algebra import Matrix
from ....galerkin.space import Space
from ....parallel import Array, Indices, anywhere, together
from . import call

WIDEST = 24  # tuned: nodes in a panel; wider ones cost more to invert than they save
OVERHEAD = 2  # tuned: finding a panel's row costs as much as this many of its entries


class Layout(NamedTuple):
    """The panels, as the C functions take them, for a number of unknowns at each node."""

    panels: Indices  # where the columns, rows and values of each begin
    rows: Indices
    of_column: Indices


class Graph:
    """This rank's inner nodes in nested-dissection order, then all the nodes between ranks.

    Those last, the interface, are the same on every rank. Their part of the factor is dense.
    """

    def __init__(self, space: Space, matrices: Sequence[Matrix]) -> None:
        self.space, self.comm = space, space.comm
        self._values = WeakKeyDictionary[Matrix, Array]()
        self._layouts: dict[int, Layout] = {}
        with together(self.comm):
            call("lanes")  # compiles
        keys = np.sort(np.concatenate([self._entries(matrix)[0] for matrix in matrices]))
        self._keys = keys = keys[np.diff(keys, prepend=-1) > 0]
        rows, columns = np.divmod(keys, space.global_size)

        interface = _interface(space, rows + space.start, columns)
        mine = space.start + np.arange(space.size)
        inner = np.setdiff1d(mine, interface, assume_unique=True)
        self.inner, self.size = len(inner), len(inner) + len(interface)

        def number(nodes: Indices) -> Indices:
            place = np.searchsorted(interface, nodes) + self.inner
            return np.where(np.isin(nodes, interface), place, np.searchsorted(inner, nodes))

        # The interface's rows also reach the inner nodes of other ranks, which hold those entries.
        known = np.isin(columns, interface) | np.isin(rows + space.start, interface, invert=True)
        rows, columns = number(mine)[rows[known]], number(columns[known])
        place = self._order(rows, columns)
        rows, columns = place[rows], place[columns]
        self.place = place[number(mine)]  # of each of this rank's unknowns
        upper = columns >= rows
        self._kept, self.ends = np.flatnonzero(known)[upper], (rows[upper], columns[upper])

    def values(self, matrix: Matrix) -> Array:
        """The entries of an admitted matrix, between the nodes in `ends`."""
        return self._values[matrix]

    def admit(self, matrix: Matrix) -> bool:
        """Whether the matrix fits. Its entries are then kept for as long as it lives."""
        if matrix not in self._values:
            keys, entries = self._entries(matrix)
            if anywhere(self.comm, not np.array_equal(keys, self._keys)):
                keys, entries = keys[entries != 0], entries[entries != 0]
                at = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
                if anywhere(self.comm, (self._keys[at] != keys).any()):
                    return False
                entries = np.bincount(at, entries, len(self._keys))
            self._values[matrix] = entries[self._kept]
        return True

    def _entries(self, matrix: Matrix) -> tuple[Indices, Array]:
        """This rank's entries, each under one number for its row and column."""
        indptr, columns, values = matrix.mat.getValuesCSR()
        rows = np.repeat(np.arange(self.space.size, dtype=np.int64), np.diff(indptr))
        return rows * self.space.global_size + columns, values

    def _order(self, rows: Indices, columns: Indices) -> Indices:
        """The place of each node. A subtree of the elimination tree has its nodes together."""
        inner, place = self.inner, np.arange(self.size, dtype=np.int64)
        if inner > 1:
            graph = _symmetric(rows, columns, self.size)[:inner, :inner]
            order = dissection(graph.indptr, graph.indices)
            parent = _tree(graph[order][:, order], inner)[0]
            tree = sparse.csr_array((np.ones(inner), (parent, place[:inner])), (inner + 1,) * 2)
            downwards = depth_first_order(tree, inner, return_predecessors=False)
            place[order[downwards[:0:-1]]] = np.arange(inner)
        return place

    def _find_panels(self, graph: sparse.csr_array) -> None:
        size, inner = self.size, self.inner
        parent, below = _tree(graph, inner)
        below[inner:] = np.arange(size - inner)[::-1]
        first = np.empty(inner, np.intc)
        self.inner_panels = call("join", inner, parent, below, WIDEST, OVERHEAD, first)
        self._first = np.r_[first[: self.inner_panels], inner:size:WIDEST, size].astype(np.int64)
        widths, last = np.diff(self._first), self._first[1:] - 1
        panel = np.repeat(np.arange(len(widths) + 1, dtype=np.intc), np.append(widths, 1))
        self._starts = np.append(0, np.cumsum(widths + below[last]))
        self._rows, mark = np.empty(self._starts[-1], np.intc), np.full(len(widths), -1, np.intc)
        csr = graph.indptr.astype(np.intc), graph.indices.astype(np.intc)
        parents, starts = panel[parent[last]], self._starts.copy()
        call("list_rows", size, inner, *csr, panel, parents, starts, self._rows, mark)

        # A row's entries right of the diagonal are stored as a column's entries below it.
        column, row = self.ends
        owner = panel[column].astype(np.int64)
        keys = np.repeat(np.arange(len(widths)), np.diff(self._starts)) * size + self._rows
        within = np.searchsorted(keys, owner * size + row) - self._starts[owner]
        self.at = np.column_stack([owner, within, column - self._first[owner]]).astype(np.intc)

    def layout(self, block: int) -> Layout:
        """The first call takes the memory for the interface's rows."""
        if not self._layouts:
            self._find_panels(_symmetric(*self.ends, self.size))
        if block not in self._layouts:
            lanes, heights = call("lanes"), block * np.diff(self._starts)
            widths, padded = block * np.diff(self._first), -(-heights // lanes) * lanes
            starts = np.zeros((len(widths) + 1, 3), np.int64)
            starts[1:] = np.cumsum([widths, padded, widths * padded], axis=1).T
            rows = np.full(starts[-1, 1], block * self.size, np.intc)
            shifts = np.repeat(starts[:-1, 1] - block * self._starts[:-1], heights)
            unknowns = block * self._rows[:, None] + np.arange(block)
            rows[np.arange(len(shifts)) + shifts] = unknowns.ravel()
            of_column = np.repeat(np.arange(len(widths), dtype=np.intc), widths)
            self._layouts[block] = Layout(starts, rows, of_column)
        return self._layouts[block]


def dissection(indptr: Indices, indices: Indices) -> Indices:
    """The nodes of a symmetric graph in nested-dissection order."""
    size, csr = len(indptr) - 1, (indptr.astype(PETSc.IntType), indices.astype(PETSc.IntType))
    mat = PETSc.Mat().createAIJ(size, csr=csr, comm=MPI.COMM_SELF)
    ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") and size > 100 else "nd"
    return np.asarray(mat.getOrdering(ordering)[0].array, int)


def _interface(space: Space, rows: Indices, columns: Indices) -> Indices:
    """Nodes without which no rank's unknowns touch another's."""
    nodes = np.unique(np.concatenate(space.comm.allgather(space.borrowed)))
    # An integral over interior facets reaches further than a cell.
    crossing = columns >= space.start + space.size
    rows, columns = rows[crossing], columns[crossing]
    more = np.unique(rows[np.isin(columns, nodes, invert=True)])
    return np.union1d(nodes, np.concatenate(space.comm.allgather(more)))


def _symmetric(rows: Indices, columns: Indices, size: int) -> sparse.csr_array:
    graph = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return sparse.csr_array(graph + graph.T)


def _tree(graph: sparse.csr_array, inner: int) -> tuple[Indices, Indices]:
    """Each inner column's parent, and the number of its entries below the diagonal."""
    size = graph.shape[0]
    parent, below, mark = np.empty((3, size), np.intc)
    csr = graph.indptr.astype(np.intc), graph.indices.astype(np.intc)
    call("count", size, inner, *csr, parent, below, mark)
    return parent, below
