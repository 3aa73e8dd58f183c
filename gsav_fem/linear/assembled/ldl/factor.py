"""Each rank eliminates its inner nodes, and then every rank the interface between them."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ....galerkin.algebra import Matrix
from ....parallel import Array, anywhere, reduce
from ..action import inverts
from ..system import System
from . import call
from .graph import Graph

LINE = 8  # numbers in a line of the cache


class Factor:
    """A factor of the systems that have `block` unknowns at each node of a graph.

    It pivots only within a panel, which is enough unless the matrix is far from definite.
    """

    name = "panels"

    def __init__(self, graph: Graph, block: int) -> None:
        self.graph, self._block, self._comm = graph, block, graph.comm
        self._panels, self._rows, self._of_column = graph.layout(block)
        self._size, self._count = block * graph.size, len(self._panels) - 1
        self._places = (block * graph.place + np.arange(block)[:, None]).ravel().astype(np.intc)
        self._values = _aligned(self._panels[-1, 2])
        width, height, area = np.diff(self._panels, axis=0).max(axis=0, initial=0)
        self._work = _aligned(area + (width + 2 * LINE) ** 2)
        self._offsets = np.empty(height, np.int64)
        self._vectors: dict[int, Array] = {}
        self._split = graph.inner_panels if self._comm.size > 1 else self._count
        self.bytes = float(reduce(self._comm, [self._values.nbytes], MPI.MAX)[0])

    def factor(self, system: System) -> bool:
        """Factor the system, and say whether a trial solve is accurate."""
        self._assemble(system)
        with PETSc.Log.Event("GsavPanelFactor"):
            sound = self._eliminate(0, self._split)
            if self._comm.size > 1:
                self._comm.Allreduce(MPI.IN_PLACE, self._values[self._panels[self._split, 2] :])
                sound = sound and self._eliminate(self._split, self._count)
        return not anywhere(self._comm, not sound) and inverts(self.solve, system)

    def _assemble(self, system: System) -> None:
        graph, block = self.graph, self._block
        fixed = np.zeros((graph.size, block))
        fixed[graph.place] = 1 - np.array(system.free).T
        fixed[graph.inner :] = reduce(self._comm, fixed[graph.inner :])
        self._values[:] = 0

        def add(entries: Array, weights: Array, free: Array) -> None:
            given = len(entries), graph.at, entries, block, weights, free, *graph.ends
            call("add", self._panels, self._values, *given)

        weights: dict[Matrix, Array] = {}
        for pair in system.terms:
            for weight, matrix in system.scaled(*pair):
                weights.setdefault(matrix, np.zeros((block, block)))[pair] += weight
        for matrix, table in weights.items():
            add(graph.values(matrix), table, 1 - fixed)
        if fixed.any():
            add(np.equal(*graph.ends).astype(float), np.eye(block), fixed)

    def _eliminate(self, begin: int, end: int) -> bool:
        matrix = self._panels, self._rows, self._of_column, self._values
        return bool(call("factor", *matrix, begin, end, self._size, self._work, self._offsets))

    def solve(self, rhs: Array, out: Array) -> None:
        if len(rhs) not in self._vectors:
            self._vectors[len(rhs)] = np.empty((len(rhs), self._size + 1))
        x, inner = self._vectors[len(rhs)], self._block * self.graph.inner
        x[:, inner:] = 0
        for vector, load in zip(x, rhs, strict=True):
            call("enter", len(load), self._places, load, vector)
        matrix = self._panels, self._rows, self._values
        vectors = x, self._size + 1, len(x), self._work
        call("forward", *matrix, 0, self._split, *vectors)
        if self._comm.size > 1:
            interface = np.ascontiguousarray(x[:, inner:])
            self._comm.Allreduce(MPI.IN_PLACE, interface)
            x[:, inner:] = interface
            call("forward", *matrix, self._split, self._count, *vectors)
        call("backward", *matrix, self._count, *vectors)
        for vector, solution in zip(x, out, strict=True):
            call("leave", len(solution), self._places, vector, solution)


def _aligned(size: int) -> Array:
    """Zeros that begin on a line of the cache."""
    zeros = np.zeros(size + LINE)
    return zeros[-(zeros.ctypes.data // zeros.itemsize) % LINE :][:size]
