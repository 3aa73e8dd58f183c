"""Sends the rows of arrays to other ranks, and their answers back."""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..parallel import Indices

type Rows = NDArray[Any]


class Post:
    """Row i goes to `ranks[i]`. Methods are collective."""

    def __init__(self, comm: MPI.Comm, ranks: Indices) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: Rows) -> Rows:
        """The rows that arrive here, in the order of their senders."""
        return self._exchange(rows[self._order], self._sent)

    def answer(self, rows: Rows) -> Rows:
        """From an answer to each row that arrived, those to the rows that this rank sent."""
        back = self._exchange(rows, self._received)
        ordered = np.empty_like(back)
        ordered[self._order] = back
        return ordered

    def _exchange(self, rows: Rows, counts: Indices) -> Rows:
        if self._comm.size == 1:
            return rows
        return np.concatenate(self._comm.alltoall(np.split(rows, np.cumsum(counts[:-1]))))


def by_name(comm: MPI.Comm, names: Rows) -> Post:
    """The post that brings equal names together on one rank."""
    return Post(comm, (names % comm.size).astype(np.int64))


def starts(comm: MPI.Comm, count: int) -> Indices:
    """Where each rank's items begin if they are numbered in turn, and then their total."""
    return np.cumsum([0, *comm.allgather(count)])


def holders(bounds: Indices, numbers: Indices) -> Indices:
    """The rank of each number, if rank r has those from `bounds[r]` on."""
    return np.searchsorted(bounds[:-1], numbers, side="right") - 1


def spans(first: Indices, last: Indices) -> tuple[Indices, Indices]:
    """Every whole number in each range, ends included, with the index of its range before it."""
    counts = np.maximum(last - first + 1, 0)
    ranges = np.repeat(np.arange(len(first)), counts)
    return ranges, np.arange(len(ranges)) - (np.cumsum(counts) - counts - first)[ranges]
