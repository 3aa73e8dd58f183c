"""PETSc's own Cholesky factor, in blocks of the unknowns at a node. It is serial, and quick."""

from contextlib import suppress

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...galerkin.space import Space
from ...parallel import Array, Indices, anywhere
from .action import inverts
from .ldl.graph import dissection
from .system import System


class Gathered:
    """Each of a few ranks factors the whole matrix, and they share out the loads.

    The blocks are the pivots, which is enough unless the matrix is far from definite.
    """

    name = "petsc"

    def __init__(self, space: Space, block: int) -> None:
        self._comm, self._block = space.comm, block
        sizes = np.array(space.comm.allgather(space.size))
        starts = np.cumsum(sizes) - sizes
        self._counts = block * sizes
        # The places of each node's unknowns in a vector that goes by rank, unknown and node.
        first = np.arange(space.global_size) + np.repeat((block - 1) * starts, sizes)
        self._places = first[:, None] + np.outer(np.repeat(sizes, sizes), np.arange(block))
        self._order: Indices = np.empty(0, int)  # of the unknowns, found with the first matrix

    def factor(self, system: System) -> bool:
        """Factor the system, and say whether a trial solve is accurate."""
        self._factor = None
        mat = self._upper_blocks(system)
        pc = PETSc.PC().create(MPI.COMM_SELF)
        pc.setOperators(mat)
        pc.setType("cholesky")
        pc.setFactorOrdering("natural")  # whose solves are much the fastest
        with suppress(PETSc.Error):
            pc.setUp()
            self._factor = None if pc.getFailedReason() else pc.getFactorMatrix()
        if anywhere(self._comm, self._factor is None):
            return False
        assert self._factor is not None
        self.bytes = float(self._comm.bcast(8 * self._factor.getInfo()["nz_used"]))
        return inverts(self.solve, system)

    def _upper_blocks(self, system: System) -> PETSc.Mat:
        indptr, columns, values = system.nest().convert("aij").getValuesCSR()
        size, block = self._places.size, self._block
        mine = sparse.csr_array((values, columns, indptr), (len(indptr) - 1, size))
        whole = sparse.csr_array(sparse.vstack(self._comm.allgather(mine)))

        def in_blocks(order: Indices) -> sparse.bsr_array:
            blocks = whole[order][:, order].tobsr((block, block))
            blocks.sort_indices()
            return blocks

        if not len(self._order):
            pattern = in_blocks(self._places.ravel())
            self._order = self._places[dissection(pattern.indptr, pattern.indices)].ravel()
        blocks = in_blocks(self._order)
        rows = np.repeat(np.arange(len(self._places)), np.diff(blocks.indptr))
        upper = blocks.indices >= rows
        starts = np.searchsorted(rows[upper], np.arange(len(self._places) + 1))
        csr = starts.astype(PETSc.IntType), blocks.indices[upper].astype(PETSc.IntType)
        return PETSc.Mat().createSBAIJ(
            size, block, csr=(*csr, blocks.data[upper].ravel()), comm=MPI.COMM_SELF
        )

    def solve(self, rhs: Array, out: Array) -> None:
        comm, size = self._comm, self._places.size
        mine = range(comm.rank, len(rhs), comm.size)
        whole = rhs if comm.size == 1 else np.empty((len(mine), size))
        for k, load in enumerate(rhs if comm.size > 1 else ()):
            row = [whole[k // comm.size], self._counts] if k in mine else None
            comm.Gatherv(load, row, k % comm.size)
        solutions = out if comm.size == 1 else whole
        if mine:
            solutions[:, self._order] = self._solved(whole.take(self._order, axis=1))
        for k, solution in enumerate(out if comm.size > 1 else ()):
            row = [whole[k // comm.size], self._counts] if k in mine else None
            comm.Scatterv(row, solution, k % comm.size)

    def _solved(self, loads: Array) -> Array:
        """All the loads in one call."""
        assert self._factor is not None
        solutions = np.empty_like(loads)
        b, x = (
            PETSc.Mat().createDense(rows.T.shape, array=rows.reshape(-1), comm=MPI.COMM_SELF)
            for rows in (loads, solutions)
        )
        self._factor.matSolve(b, x)
        return solutions
