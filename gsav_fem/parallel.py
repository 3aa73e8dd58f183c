"""Collective helpers: every rank takes the same branch, and an error reaches them all."""

import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Array = NDArray[np.float64]
type Indices = NDArray[np.integer]
type Mask = NDArray[np.bool_]

GRACE = 10.0  # seconds that a failed rank waits for the others before it aborts the job

reductions = 0  # calls of `reduce` so far, for a run's statistics


def reduce(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """Reduce a few numbers over all ranks in one message."""
    global reductions
    reductions += 1
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def gather(comm: MPI.Comm, values: Array) -> Array:
    """A few numbers from each rank, on all ranks. It counts as a reduction."""
    table = np.zeros((comm.size, *values.shape))
    table[comm.rank] = values
    return reduce(comm, table)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on at least one rank."""
    return bool(reduce(comm, [bool(condition)])[0])


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0 and broadcast its result, or its exception."""
    if comm.size == 1:
        return work()
    if comm.rank == 0:
        try:
            result = work()
        except Exception as error:
            comm.bcast((_portable(error), None))
            raise
        comm.bcast((None, result))
        return result
    failure, result = comm.bcast(None)
    if failure is not None:
        raise failure
    return result


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any.

    If the other ranks never arrive, because they wait in a collective call for the one that
    failed, the job is aborted.
    """
    if comm.size == 1:
        yield
        return
    channel = _channels(comm)[0]
    failed = np.zeros(1, dtype=np.intc)
    try:
        yield
    except BaseException as error:
        failed[0] = 1
        _await_or_abort(channel.Iallreduce(MPI.IN_PLACE, failed), comm)
        channel.allgather(_portable(error))
        raise
    channel.Iallreduce(MPI.IN_PLACE, failed).Wait()
    if failed[0]:
        rank, failure = next(item for item in enumerate(channel.allgather(None)) if item[1])
        failure.add_note(f"Raised on rank {rank}.")
        raise failure


@contextmanager
def abort_if_alone(comm: MPI.Comm) -> Iterator[None]:
    """Abort the job if the block raises on some ranks only. Costs nothing without an error."""
    if comm.size == 1:
        yield
        return
    channel = _channels(comm)[1]
    try:
        yield
    except BaseException:
        _await_or_abort(channel.Ibarrier(), comm)
        raise


def meet[T](comm: MPI.Comm, value: T, late: Callable[[], None]) -> list[T]:
    """Each rank's value. `late` is called if the others are long in coming."""
    request, deadline = comm.Ibarrier(), time.monotonic() + GRACE
    while not request.Test():
        if time.monotonic() > deadline:
            late()
            deadline = np.inf
        time.sleep(1e-3)
    return comm.allgather(value)


def _free(_: MPI.Comm, __: int, channels: tuple[MPI.Comm, ...]) -> None:
    for channel in channels:
        channel.Free()


_CHANNELS = MPI.Comm.Create_keyval(delete_fn=_free)


def _channels(comm: MPI.Comm) -> tuple[MPI.Comm, MPI.Comm]:
    """Private communicators, so that news of an error never matches a user's own message."""
    if comm.Get_attr(_CHANNELS) is None:
        comm.Set_attr(_CHANNELS, (comm.Dup(), comm.Dup()))
    return comm.Get_attr(_CHANNELS)  # type: ignore[return-value]


def _await_or_abort(request: MPI.Request, comm: MPI.Comm) -> None:
    deadline = time.monotonic() + GRACE
    while not request.Test():
        if time.monotonic() > deadline:
            traceback.print_exc()
            print(f"Rank {comm.rank} failed alone; ending the job.", file=sys.stderr, flush=True)
            time.sleep(0.2)  # lets mpirun forward the message
            comm.Abort(1)
        time.sleep(1e-3)


def _portable(error: BaseException) -> BaseException:
    """The exception itself if it survives being sent, else its text."""
    try:
        return pickle.loads(pickle.dumps(error))  # type: ignore[no-any-return]
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
