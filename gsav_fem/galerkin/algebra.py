"""PETSc's matrices and scatters, applied to NumPy arrays without copies."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..parallel import Array, Indices


def shell(comm: MPI.Comm, size: int) -> PETSc.Vec:
    """A vector with `size` local entries, to be given its storage by `holding`."""
    return PETSc.Vec().createWithArray(np.zeros(size), comm=comm)


@contextmanager
def holding(a: PETSc.Vec, x: Array, b: PETSc.Vec, y: Array) -> Iterator[None]:
    """Let two vectors use the storage of two contiguous arrays."""
    a.placeArray(_writeable(x))
    b.placeArray(_writeable(y))
    try:
        yield
    finally:
        a.resetArray()
        b.resetArray()


def _writeable(x: Array) -> Array:
    """petsc4py would copy a read-only view, even for an operand that PETSc only reads."""
    if not x.flags.writeable:
        x = x.view()
        with suppress(ValueError):  # its storage is itself read-only
            x.flags.writeable = True
    return x


def first_index(comm: MPI.Comm, size: int) -> int:
    """Where this rank's `size` entries start in a distributed vector."""
    return sum(comm.allgather(size)[: comm.rank])


def collect_garbage(comm: MPI.Comm) -> None:
    """Free the PETSc objects that every rank has dropped. Under MPI, petsc4py only queues them."""
    for _ in range(2 if comm.size > 1 else 0):  # a shell preconditioner drops its parts as it goes
        PETSc.garbage_cleanup(comm)


class Matrix:
    """An assembled, distributed matrix."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._x, self._y = mat.createVecs()

    def apply(self, x: Array, out: Array) -> Array:
        """out = A x."""
        with holding(self._x, x, self._y, out):
            self.mat.mult(self._x, self._y)
        return out

    def close_to(self, other: "Matrix") -> bool:
        difference = self.mat.duplicate(copy=True)
        difference.axpy(-1, other.mat)
        return bool(difference.norm() <= 1e-14 * self.mat.norm())

    @cached_property
    def trace(self) -> float:
        return float(self.mat.getDiagonal().sum())

    @cached_property
    def total(self) -> float:
        """The sum of all entries."""
        return float(self.mat.getRowSum().sum())


class Exchange:
    """Copies chosen entries of a distributed array to this rank, and back."""

    def __init__(self, comm: MPI.Comm, size: int, wanted: Indices) -> None:
        self._source, self._target = shell(comm, size), shell(MPI.COMM_SELF, len(wanted))
        # On one rank a plain copy is quicker, and unknowns are mostly in the nodes' own order.
        self._same = comm.size == 1 and np.array_equal(wanted, np.arange(size))
        entries = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), comm=MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._source, entries, self._target, None)

    def fetch(self, source: Array, target: Array) -> None:
        """target = source[wanted]."""
        if self._same:
            return np.copyto(target, source)
        with holding(self._source, source, self._target, target):
            self._scatter.scatter(self._source, self._target, False, False)

    def send(self, target: Array, source: Array, add: bool = False) -> None:
        """source[wanted] = target, or add to it."""
        if not self._same:
            with holding(self._source, source, self._target, target):
                self._scatter.scatter(self._target, self._source, add, True)
        elif add:
            source += target
        else:
            source[:] = target
