"""The folder `out`: what is in it, and who may replace it."""

import json
import os
import platform
import warnings
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from .._version import __version__
from ..parallel import Array, on_root
from .checkpoint import Checkpoints
from .fields import FieldSeries
from .files import FolderLock, remove_drafts, replace_text, writing
from .history import HistoryFile
from .ownership import CHECKPOINTS, HISTORY, NAMES, RECORD, Start, earlier_runs, make_way

_PACKAGE = str(Path(__file__).parent.parent) + os.sep  # a warning points at the caller's line


class ResultsExist(FileExistsError, ValueError):
    """`out` holds results, and the caller did not say what to do with them."""


class Output:
    """Nothing in the folder changes until `open`, so a run that is refused costs nothing."""

    def __init__(self, folder: Path, comm: MPI.Comm, resume: bool, overwrite: bool) -> None:
        self._folder, self._comm = folder, comm
        self.checkpoints = Checkpoints(self._folder / CHECKPOINTS, comm)
        self._resume, self._overwrite = resume, overwrite
        self._history: HistoryFile | None = None
        self._lock = FolderLock(self._folder)
        on_root(comm, self._claim)

    def _claim(self) -> None:
        """Make sure that the folder, if it exists, is this run's to write to."""
        folder = self._folder
        if self._lock.held or not folder.exists():
            return
        if not folder.is_dir():
            raise ValueError(f"out must be a folder, but {folder} is a file.")
        self._refuse_results()
        with writing(folder):
            acquired = self._lock.acquire()
        if not acquired:
            raise ResultsExist(
                f"Another run is writing to {folder}. Wait for it to end, or choose another `out`."
            )
        self._refuse_results()  # of a run that ended during the wait

    def _refuse_results(self) -> None:
        found = [name for name in NAMES if (self._folder / name).exists()]
        if found and not (self._resume or self._overwrite):
            self._lock.release()
            raise ResultsExist(
                f"{self._folder} already holds results ({', '.join(found)}). Pass resume=True to "
                "continue them or overwrite=True to replace them, or choose another `out`."
            )

    def close(self) -> None:
        self._lock.release()

    def open(
        self,
        fields: Mapping[str, dolfinx.fem.Function],
        columns: Sequence[str],
        rows: Array,
        settings: dict[str, Any],
        resumed_at: float | None,
    ) -> None:
        """Start afresh, or drop what a killed run wrote after its last checkpoint."""
        folder, comm = self._folder, self._comm

        def begin() -> None:
            remove_drafts(folder)
            self._record(settings, resumed_at)
            self._history = HistoryFile(folder / HISTORY, columns, rows)

        with writing(folder):
            on_root(comm, lambda: folder.mkdir(parents=True, exist_ok=True))
        on_root(comm, self._claim)
        afresh = Start.BESIDE if self._resume else Start.OVER
        start = afresh if resumed_at is None else Start.RESUMED
        with writing(folder):
            if notice := on_root(comm, lambda: make_way(folder, start)):
                warnings.warn(notice, skip_file_prefixes=(_PACKAGE,))
            self._series = FieldSeries(folder, fields, keep_until=resumed_at)
            on_root(comm, begin)

    def write_fields(self, t: float) -> None:
        with writing(self._folder):
            self._series.write(t)

    def append(self, row: Array) -> None:
        """Add a row to history.csv. Only rank 0 writes, so only it can fail."""
        if self._history:
            with writing(self._folder):
                self._history.append(row)

    def _record(self, settings: dict[str, Any], resumed_at: float | None) -> None:
        """Add this run's versions and settings to run.json."""
        path = self._folder / RECORD
        earlier = [] if resumed_at is None else earlier_runs(path)
        run = {
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "resumed_at": resumed_at,
            "ranks": self._comm.size,
            "versions": _versions(),
            "settings": settings,
        }
        replace_text(path, json.dumps({"runs": [*earlier, run]}, indent=1, default=str) + "\n")


def _versions() -> dict[str, str]:
    return {
        "gsav_fem": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0"),
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
