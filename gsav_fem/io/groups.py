"""Which ranks share a run's folder. In a sweep, each group of ranks has its own."""

import os
import sys
from pathlib import Path

from mpi4py import MPI

from ..parallel import meet
from .ownership import RECORD, earlier_runs

_written: dict[Path, Path] = {}  # the folder that a run used, under the name that this rank gave


def _free(_: MPI.Comm, __: int, splits: dict[tuple[int, ...], MPI.Comm]) -> None:
    for split in splits.values():
        split.Free()


_SPLITS = MPI.Comm.Create_keyval(delete_fn=_free)


def shared_folder(out: str | os.PathLike[str], comm: MPI.Comm) -> Path:
    """Rank 0's, since the others may have been started elsewhere. Collective."""
    named = Path(out).expanduser().absolute()
    _written[named] = folder = comm.bcast(named)
    return Path(folder)


def readers(out: str | os.PathLike[str], comm: MPI.Comm) -> tuple[Path, MPI.Comm]:
    """The folder, and those ranks of `comm` that name it too. Collective."""
    given = Path(out).expanduser()
    folder = _written.get(given.absolute(), given.absolute())
    names = meet(comm, (given, folder.resolve()), lambda: _explain_wait(folder, comm))
    one_name = len({name for name, _ in names}) == 1 and not (folder / RECORD).exists()
    folders = [each for _, each in names]
    groups = tuple(map(folders.index, folders))
    if any(groups) and not comm.allreduce(one_name, MPI.LOR):
        comm = _split(comm, groups)
    return comm.bcast(folder), comm


def _split(comm: MPI.Comm, groups: tuple[int, ...]) -> MPI.Comm:
    """Each way to split is made once, since MPI has only a few thousand communicators."""
    if comm.Get_attr(_SPLITS) is None:
        comm.Set_attr(_SPLITS, {})
    known: dict[tuple[int, ...], MPI.Comm] = comm.Get_attr(_SPLITS)  # type: ignore[assignment]
    if groups not in known:
        known[groups] = comm.Split(groups[comm.rank], comm.rank)  # type: ignore[attr-defined]
    return known[groups]


def _explain_wait(folder: Path, comm: MPI.Comm) -> None:
    if any(run.get("ranks") != comm.size for run in earlier_runs(folder / RECORD)[-1:]):
        print(
            f"Opening {folder} waits for all {comm.size} ranks. If only one group of them opens "
            "it, pass that group's communicator, as in load(out, comm).",
            file=sys.stderr,
            flush=True,
        )
