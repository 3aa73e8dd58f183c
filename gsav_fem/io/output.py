"""The folder `out`: what is in it, and who may replace it."""

import json
import platform
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from ..parallel import Array, on_root
from .checkpoint import Checkpoints
from .fields import FieldSeries
from .files import FolderLock, replace_text, writing
from .history import HistoryFile

OURS = ("checkpoints", "history.csv", "fields.pvd", "fields", "run.json")


class ResultsExist(FileExistsError, ValueError):
    """`out` holds results, and the caller did not say what to do with them."""


class Output:
    """Nothing in the folder changes until `open`, so a run that is refused costs nothing."""

    def __init__(self, folder: Path, comm: MPI.Comm, may_replace: bool) -> None:
        # Ranks that were started in different folders still write to one.
        self._folder, self._comm = comm.bcast(folder), comm
        self.checkpoints = Checkpoints(self._folder / "checkpoints", comm)
        self._may_replace = may_replace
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
        found = [name for name in OURS if (folder / name).exists()]
        if found and not self._may_replace:
            raise ResultsExist(
                f"{folder} already holds results ({', '.join(found)}). Pass resume=True to "
                "continue them or overwrite=True to replace them, or choose another `out`."
            )
        if not self._lock.acquire():
            raise ResultsExist(
                f"Another run is writing to {folder}. Wait for it to end, or choose another `out`."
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
            self._record(settings, resumed_at)
            self._history = HistoryFile(folder / "history.csv", columns, rows)

        with writing(folder):
            on_root(comm, lambda: folder.mkdir(parents=True, exist_ok=True))
        on_root(comm, self._claim)
        with writing(folder):
            if resumed_at is None:
                self.checkpoints.clear()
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
        path = self._folder / "run.json"
        try:
            earlier = [] if resumed_at is None else list(json.loads(path.read_bytes())["runs"])
        except (OSError, ValueError, KeyError, TypeError):
            earlier = []
        run = {
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "resumed_at": resumed_at,
            "ranks": self._comm.size,
            "versions": _versions(),
            "settings": settings,
        }
        replace_text(path, json.dumps({"runs": [*earlier, run]}, indent=1, default=str) + "\n")


def _versions() -> dict[str, str]:
    try:
        own = metadata.version("gsav-fem")
    except metadata.PackageNotFoundError:
        own = "not installed"
    return {
        "gsav_fem": own,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0"),
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
