"""`load`: a run's folder, opened without the script that made it."""

import json
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arguments import number
from ..flow import numbering
from ..flow.periods import remember
from ..parallel import Array, on_root
from .frames import Frame, read_frame, read_index, read_names
from .groups import readers
from .history import Columns, read_history
from .ownership import HISTORY, RECORD
from .rebuild import SavedMesh

SAME_TIME = 1e-9  # relative: more than a sum of steps loses, or than `_listed` rounds away
LISTED = 40  # times in an error message
MESHES = 4  # of an adapted run that are kept for other fields of the same time


class _Entry(NamedTuple):
    file: Path
    stamp: int | None  # a run that overwrites the folder uses the same file names again


class SavedRun:
    """What a run had saved when `load` opened it. Only `load` makes one.

    Attributes:
        folder: The run's `out`.
        history: The columns of the history by name, as in the result of `solve`.
        times: The times at which the fields were saved, in order.
        names: The names of the fields.
        settings: The arguments of the last `solve`, and facts of its mesh and problem.
        comm: The ranks that share the fields.

    Example:
        >>> result = gs.solve(flow, 2, save_at=[1], out="results/run")
        >>> run = gs.load("results/run")
        >>> middle = run.field("c", 1)
        >>> print(middle.name, run.history["t"][-1])
        c 2.0
    """

    def __init__(self, folder: Path, comm: MPI.Comm) -> None:
        self.folder, self.comm = folder, comm
        self._entries = on_root(comm, lambda: _entries(folder))
        self.times: Array = np.array(list(self._entries), dtype=float)
        self.names: list[str] = on_root(comm, self._read_names)
        columns = on_root(comm, lambda: read_history(folder / HISTORY))
        self.history: dict[str, Array] = Columns(columns, comm)
        self.settings: dict[str, Any] = on_root(comm, lambda: _read_settings(folder))
        self._meshes: list[SavedMesh] = []
        self._frame: tuple[float, Frame] | None = None  # the last that rank 0 read
        if "problem" not in self.settings:
            warnings.warn(
                f"{folder} has no run.json and no checkpoint, so its periodic sides are unknown. "
                "If it has any, pass periodic= to the functions of analysis.",
                stacklevel=3,
            )

    def __repr__(self) -> str:
        return f"<SavedRun {self.folder}: {self.names} at {len(self.times)} times>"

    def field(self, name: str, t: float | None = None) -> fem.Function:
        """A new Function that holds the field at one of `times`, by default the last. Collective.

        It has the degree and the periodicity that it had in the run. All fields of the run are on
        one mesh, so UFL can combine them. After `adapt`, each time has its own mesh.

        Args:
            name: One of `names`.
            t: One of `times`.

        Raises:
            ValueError: The name or the time was not saved; the message lists those that were. Or
                the files are damaged, or were replaced since `load`.
        """
        t = self._saved_time(t)
        if name not in self.names:
            raise ValueError(f"{self.folder} has no field {name!r}. Its fields are {self.names}.")
        if not self._meshes:
            # The faces of a crack can be told apart best at the end, where their values differ.
            with suppress(ValueError):
                self._add_mesh(self.times[-1])
        values: list[Array] = []  # on rank 0 only
        found = on_root(self.comm, lambda: self._fit(name, t, values))
        if found is None:
            self._add_mesh(t)
            found = on_root(self.comm, lambda: self._fit(name, t, values))
            assert found is not None, "a frame fits its own mesh"
        problem = self.settings.get("problem", {})
        degrees = problem.get("degree", [])
        shapes = problem.get("shapes", [(0, 0, 0)] * len(degrees))
        kinds = [(degree, *shape) for degree, shape in zip(degrees, shapes, strict=True)]
        kinds += problem.get("Equilibrium fields", [])
        kind = dict(zip(self.names, kinds, strict=False)).get(name, (None, 0))
        kind = self.settings.get("computed fields", {}).get(name, kind)
        field = self._meshes[found].function(name, values[0] if values else None, *kind)
        remember(field, problem.get("periodic", []))
        if numbering.SAVED in self.names:
            numbering.GIVEN[field] = lambda x: numbering.of_function(
                self.field(numbering.SAVED, t), x
            )
        return field

    def _saved_time(self, t: float | None) -> float:
        if len(self.times) == 0:
            raise ValueError(f"{self.folder} holds no fields yet. Load it again later.")
        if t is None:
            return float(self.times[-1])
        gaps = np.abs(self.times - number("t", t))
        nearest = float(self.times[gaps.argmin()])
        if gaps.min() > SAME_TIME * abs(nearest):
            raise ValueError(
                f"{self.folder} has no fields at t = {t:.12g}. The nearest time is {nearest:.12g}, "
                f"and the saved times are {_listed(self.times)}. Choose one of them, or run again "
                "with this time in save_at."
            )
        return nearest

    def _read_names(self) -> list[str]:
        files = [entry.file for entry in self._entries.values()]
        for file in files[:0:-1]:
            with suppress(ValueError):  # one damaged frame must not hide the others
                return read_names(file)
        return read_names(files[0]) if files else []

    def _read(self, t: float) -> Frame:
        if self._frame is None or self._frame[0] != t:
            file, stamp = self._entries[t]
            try:
                frame = read_frame(file)
            finally:
                if _stamp(file) != stamp:
                    raise ValueError(
                        f"The fields at t = {t:g} in {self.folder} have been replaced or removed "
                        "since load. Call load again."
                    )
            self._frame = (t, frame)
        return self._frame[1]

    def _add_mesh(self, t: float) -> None:
        on_root(self.comm, lambda: self._read(t).shape)  # so that all ranks learn of a fault
        self._meshes.append(SavedMesh(self.comm, self._read(t) if self.comm.rank == 0 else None))
        del self._meshes[1:-MESHES]  # the first is that of the end

    def _fit(self, name: str, t: float, values: list[Array]) -> int | None:
        """Which mesh the frame is on, if any. Adds the field's values in that mesh's cells."""
        frame = self._read(t)
        if name not in frame.values:
            raise ValueError(f"At t = {t:g} the fields are {list(frame.values)}, not {name!r}.")
        for index, mesh in enumerate(self._meshes):
            if (cells := mesh.match(frame)) is not None:
                values.append(frame.values[name][cells])
                return index
        return None


def load(out: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> SavedRun:
    """Open what `solve` saved in the folder `out`. Collective.

    It needs neither the run's script nor its number of ranks. The run may have ended, have been
    killed, or still be going; call `load` again to see what it has saved since. Nothing in the
    folder changes.

    Args:
        out: The folder that was given to `solve`.
        comm: The ranks that make this call. The fields are spread over those of them that name
            the same folder. In a sweep, give each group's own communicator.

    Returns:
        The run, with its `history`, the `times` and `names` of its fields, its `settings`, and
        `field(name, t)`.

    Raises:
        FileNotFoundError: The folder holds no run.
        ValueError: Its files are damaged.

    Example:
        >>> result = gs.solve(flow, 2, save_at=[1], out="results/run")
        >>> run = gs.load("results/run")
        >>> run.names, run.times.tolist()
        (['c'], [0.0, 1.0, 2.0])
    """
    if not isinstance(out, str | os.PathLike):
        raise TypeError(f"out must be the path of a folder, not {type(out).__name__}.")
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}.")
    return SavedRun(*readers(out, comm))


def read_calls(folder: Path) -> list[dict[str, Any]]:
    """What run.json says of each call of `solve`; nothing if it is missing or damaged."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        calls = json.loads((folder / RECORD).read_bytes())["runs"]
        return [call for call in calls if isinstance(call["settings"], dict)]
    return []


def read_checkpoint(folder: Path) -> dict[str, Any]:
    """The newest checkpoint's manifest that can be read, or nothing."""
    for path in sorted(folder.glob("checkpoints/[0-9]*/checkpoint.json"), reverse=True):
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(path.read_bytes()))
    return {}


def _read_settings(folder: Path) -> dict[str, Any]:
    """The last call's settings. Without run.json, a checkpoint still describes the problem."""
    calls = read_calls(folder)
    return calls[-1]["settings"] if calls else read_checkpoint(folder).get("identity", {})


def _entries(folder: Path) -> dict[float, _Entry]:
    if not any((folder / name).is_file() for name in ("history.csv", "fields.pvd")):
        below = sorted(str(path.parent) for path in folder.glob("*/history.csv"))
        hint = f" These folders hold runs: {', '.join(below)}." if below else ""
        raise FileNotFoundError(
            f"There is no saved run in {folder}. Give the folder that was `out` in solve.{hint}"
        )
    return {t: _Entry(file, _stamp(file)) for t, file in read_index(folder).items()}


def _stamp(file: Path) -> int | None:
    try:
        return file.stat().st_mtime_ns
    except FileNotFoundError:
        return None


def _listed(times: Array) -> str:
    words = [f"{t:.12g}" for t in times]
    if len(words) > LISTED:
        words[LISTED // 2 : -LISTED // 2] = [f"… ({len(words) - LISTED} more in `times`)"]
    return ", ".join(words)
