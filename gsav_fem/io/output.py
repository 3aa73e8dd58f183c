"""The folder `out`: what is in it, and who may replace it."""

import json
import platform
import shutil
from collections.abc import Mapping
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
from .files import replace_text
from .history import History, HistoryFile

OURS = ("checkpoints", "history.csv", "fields.pvd", "fields", "run.json")


class ResultsExist(FileExistsError, ValueError):
    """`out` holds results, and the caller did not say what to do with them."""


class Output:
    """Nothing in the folder changes until `open`, so a run that is refused costs nothing."""

    def __init__(self, folder: Path, comm: MPI.Comm, may_replace: bool) -> None:
        self._folder, self._comm = folder, comm
        self.checkpoints = Checkpoints(folder / "checkpoints", comm)
        self._history: HistoryFile | None = None
        on_root(comm, lambda: self._check(may_replace))

    def _check(self, may_replace: bool) -> None:
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"out must be a folder, but {self._folder} is a file.")
        found = [name for name in OURS if (self._folder / name).exists()]
        if found and not may_replace:
            raise ResultsExist(
                f"{self._folder} already holds results ({', '.join(found)}). Pass resume=True to "
                "continue them or overwrite=True to replace them, or choose another `out`."
            )

    def open(
        self,
        fields: Mapping[str, dolfinx.fem.Function],
        history: History,
        rows: int,
        settings: dict[str, Any],
        resumed_at: float | None,
    ) -> None:
        """Start afresh, or drop what a killed run wrote after its last checkpoint."""

        def begin() -> None:
            self._folder.mkdir(parents=True, exist_ok=True)
            if resumed_at is None and (old := self._folder / "checkpoints").exists():
                shutil.rmtree(old)
            self._record(settings, resumed_at)
            path = self._folder / "history.csv"
            self._history = HistoryFile(path, history.columns, history.rows[:rows])

        on_root(self._comm, begin)
        self.series = FieldSeries(self._folder, fields, keep_until=resumed_at)

    def append(self, row: Array) -> None:
        """Add a row to history.csv. Only rank 0 writes, so only it can fail."""
        if self._history:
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
