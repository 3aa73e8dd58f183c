"""Checkpoints on disk. docs/long-runs.md describes the format."""

import json
import re
import shutil
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from ..parallel import Array, anywhere, on_root, together
from .files import durable, sync_folder

FORMAT = 1
KEPT = 2  # the older one is there in case the newer is damaged

_DAMAGE = (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error)


class Damaged(ValueError):
    """A checkpoint's files are missing, cut short or corrupt."""


@dataclass
class Snapshot:
    """A run's state. `points` and `levels` hold this rank's nodes, field by field."""

    identity: dict[str, dict[str, Any]]  # of the mesh and of the problem
    numbers: dict[str, Any]
    history: Array
    points: Sequence[Array]
    levels: Sequence[Array]


class Checkpoints:
    """Numbered folders, each of which appears whole or not at all. Methods are collective."""

    def __init__(self, folder: Path, comm: MPI.Comm) -> None:
        self._folder, self._comm = folder, comm
        self._damaged: set[Path] = set()

    def write(self, snapshot: Snapshot) -> None:
        comm, draft = self._comm, self._folder / "unfinished"

        def begin() -> None:
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir(parents=True)

        def commit() -> None:
            with durable(draft / "history.npz") as file:
                np.savez(file, rows=snapshot.history)
            body = {"ranks": comm.size, "identity": snapshot.identity, "numbers": snapshot.numbers}
            with durable(draft / "checkpoint.json") as file:
                manifest = {"format": FORMAT, "crc32": _checksum(body), **body}
                file.write(json.dumps(manifest, indent=1).encode())
            sync_folder(draft)
            older = self._list()
            draft.rename(self._folder / f"{int(older[0].name) + 1 if older else 0:06d}")
            sync_folder(self._folder)
            for path in [path for path in older if path not in self._damaged][KEPT - 1 :]:
                path.rename(draft)  # so that a kill leaves no half-deleted checkpoint
                shutil.rmtree(draft)

        try:
            on_root(comm, begin)
            arrays: dict[str, Any] = {f"points_{i}": x for i, x in enumerate(snapshot.points)}
            arrays |= {f"levels_{i}": x for i, x in enumerate(snapshot.levels)}
            with together(comm), durable(draft / f"rank_{comm.rank}.npz") as file:
                np.savez(file, **arrays)
            on_root(comm, commit)
        except OSError as error:
            on_root(comm, lambda: shutil.rmtree(draft, ignore_errors=True))
            raise OSError(
                error.errno,
                f"Cannot write a checkpoint to {self._folder} ({error.strerror}). Earlier ones are "
                "intact: make room or allow writing there, then run again with resume=True",
            ) from error

    def read(self, identity: dict[str, dict[str, Any]], points: Sequence[Array]) -> Snapshot | None:
        """The newest sound checkpoint, at the given nodes; None if there is no checkpoint."""
        faults = []
        for path in on_root(self._comm, self._list):
            try:
                snapshot = self._read(path, identity, points)
            except Damaged as fault:
                faults.append(str(fault))
                self._damaged.add(path)
                continue
            if faults:
                warnings.warn(f"{' '.join(faults)} Resuming from {path} instead.", stacklevel=4)
            return snapshot
        if faults:
            raise Damaged(
                f"{' '.join(faults)} Restore a copy of it, or start again with overwrite=True in "
                "place of resume=True."
            )
        return None

    def _list(self) -> list[Path]:
        found = [path for path in self._folder.glob("*") if re.fullmatch("[0-9]+", path.name)]
        return sorted(found, key=lambda path: -int(path.name))

    def _read(
        self, path: Path, identity: dict[str, dict[str, Any]], points: Sequence[Array]
    ) -> Snapshot:
        manifest, history = on_root(self._comm, lambda: _read_manifest(path))
        for subject, facts in identity.items():
            for name, value in facts.items():
                if not _agree(value, stored := manifest["identity"][subject].get(name)):
                    raise _foreign(path, subject, f"{name}: {stored} there, {value} here")
        tolerance = 1e-9 * float(np.linalg.norm(identity["mesh"]["extent"]))
        with together(self._comm):
            try:
                levels = _gather(path, manifest["ranks"], points, tolerance)
            except _DAMAGE as error:
                raise Damaged(f"The checkpoint {path} is damaged ({error}).") from None
        if anywhere(self._comm, any(np.isnan(values).any() for values in levels)):
            raise _foreign(path, "mesh", "its nodes or cells lie elsewhere")
        return Snapshot(identity, manifest["numbers"], history, points, levels)


def _read_manifest(path: Path) -> tuple[dict[str, Any], Array]:
    try:
        manifest = dict(json.loads((path / "checkpoint.json").read_bytes()))
        version = int(manifest.pop("format"))
        if version <= FORMAT:
            if manifest.pop("crc32") != _checksum(manifest):
                raise ValueError("checkpoint.json fails its checksum")
            with (path / "history.npz").open("rb") as file:
                return manifest, np.load(file, allow_pickle=False)["rows"]
    except (TypeError, *_DAMAGE) as error:
        raise Damaged(f"The checkpoint {path} is damaged ({error}).") from None
    raise ValueError(
        f"The checkpoint {path} has format version {version}, but this gsav-fem reads only up to "
        f"version {FORMAT}. Upgrade gsav-fem."
    )


def _gather(path: Path, ranks: int, points: Sequence[Array], tolerance: float) -> list[Array]:
    """Pick this rank's nodes out of every piece, holding one piece at a time."""
    trees = [KDTree(x) for x in points]
    levels: dict[int, Array] = {}
    for rank in range(ranks):
        with (path / f"rank_{rank}.npz").open("rb") as file:
            piece = np.load(file, allow_pickle=False)
            for i, tree in enumerate(trees):
                values = piece[f"levels_{i}"]
                if i not in levels:
                    levels[i] = np.full((len(values), tree.n), np.nan)
                distance, node = tree.query(piece[f"points_{i}"], distance_upper_bound=tolerance)
                levels[i][:, node[np.isfinite(distance)]] = values[:, np.isfinite(distance)]
    return list(levels.values())


def _checksum(body: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(body, sort_keys=True).encode())


def _agree(value: Any, stored: Any) -> bool:
    if np.shape(value) != np.shape(stored) or stored is None:
        return False
    if np.asarray(value).dtype.kind != "f":
        return bool(np.array_equal(value, stored))
    return np.allclose(value, stored, rtol=1e-7, atol=0, equal_nan=True)


def _foreign(path: Path, subject: str, detail: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} belongs to another {subject} ({detail}). Resume with the {subject} "
        "that wrote it, or choose another `out`."
    )
