"""Checkpoints on disk. docs/long-runs.md describes the format, which later releases must read."""

import json
import re
import shutil
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from ..parallel import Array, anywhere, on_root, together
from .files import durable, sync_folder, writing

FORMAT = 1
KEPT = 2  # the older one is there in case the newer is damaged

type Identity = dict[str, dict[str, Any]]  # named facts of the "mesh" and of the "problem"


class Damaged(ValueError):
    """A checkpoint's files are missing, cut short or corrupt."""


@dataclass
class Snapshot:
    """A run at time t. The last three hold this rank's nodes, field by field."""

    identity: Identity
    t: float
    columns: list[str]
    history: Array
    stepper: dict[str, Any]
    points: Sequence[Array]
    values: Sequence[Array]
    levels: Sequence[Array]


class Checkpoints:
    """Numbered folders, each of which appears whole or not at all. Methods are collective."""

    def __init__(self, folder: Path, comm: MPI.Comm) -> None:
        self._folder, self._comm = folder, comm
        self._draft = folder / "unfinished"
        self._damaged: set[Path] = set()

    def write(self, snapshot: Snapshot) -> None:
        comm, draft = self._comm, self._draft
        arrays: dict[str, Any] = {
            f"{kind}_{i}": array
            for kind in ("points", "values", "levels")
            for i, array in enumerate(getattr(snapshot, kind))
        }
        name = f"rank_{comm.rank}.npz"
        pieces = comm.gather({"file": name, "box": _box(snapshot.points)})
        try:
            with writing(self._folder):
                on_root(comm, self._begin)
                with together(comm), durable(draft / name) as file:
                    np.savez(file, **arrays)
                on_root(comm, lambda: self._commit(snapshot, pieces))
        except OSError:
            on_root(comm, lambda: shutil.rmtree(draft, ignore_errors=True))
            raise

    def _begin(self) -> None:
        shutil.rmtree(self._draft, ignore_errors=True)
        self._draft.mkdir(parents=True)

    def _commit(self, snapshot: Snapshot, pieces: object) -> None:
        with durable(self._draft / "history.npz") as file:
            np.savez(file, rows=snapshot.history)
        names = ("t", "columns", "identity", "stepper")
        body = {name: getattr(snapshot, name) for name in names} | {"pieces": pieces}
        with durable(self._draft / "checkpoint.json") as file:
            manifest = {"format": FORMAT, "crc32": checksum(body), **body}
            file.write(json.dumps(manifest, indent=1).encode() + b"\n")
        sync_folder(self._draft)
        older = self._list()
        self._draft.rename(self._folder / f"{int(older[0].name) + 1 if older else 0:06d}")
        sync_folder(self._folder)
        self._remove([path for path in older if path not in self._damaged][KEPT - 1 :])

    def clear(self) -> None:
        """Remove every checkpoint, and nothing else that the folder holds."""
        on_root(self._comm, lambda: self._remove(self._list()))

    def _remove(self, paths: list[Path]) -> None:
        shutil.rmtree(self._draft, ignore_errors=True)
        for path in reversed(paths):
            path.rename(self._draft)  # so that a kill leaves no half-deleted checkpoint
            shutil.rmtree(self._draft)

    def _list(self) -> list[Path]:
        """Newest first."""
        found = [path for path in self._folder.glob("*") if re.fullmatch("[0-9]{6,}", path.name)]
        return sorted(found, key=lambda path: -int(path.name))

    def read(self, identity: Identity, points: Sequence[Array]) -> Snapshot | None:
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
                f"{' '.join(faults)} Restore a copy, or start again with overwrite=True in place "
                "of resume=True."
            )
        return None

    def _read(self, path: Path, identity: Identity, points: Sequence[Array]) -> Snapshot:
        manifest, history = on_root(self._comm, lambda: _read_manifest(path))
        mesh, problem = (
            _differences(identity[subject], manifest["identity"][subject])
            for subject in ("mesh", "problem")
        )
        # Other nodes change the problem's numbers too, so they are looked at first if they can be.
        if not mesh and "degree" not in problem:
            reach = 1e-9 * float(np.linalg.norm(identity["mesh"]["extent"]))
            with together(self._comm), _reading(path):
                depth = 1 + len(manifest["stepper"].get("steps", []))
                tables = _gather(path, manifest["pieces"], points, depth, reach)
            if anywhere(self._comm, any(np.isnan(table).any() for table in tables)):
                mesh = {"nodes": "its nodes or cells lie elsewhere"}
        if differences := mesh or problem:
            subject = "mesh" if mesh else "problem"
            raise ValueError(
                f"The checkpoint {path} belongs to another {subject} "
                f"({'; '.join(differences.values())}). Resume with the {subject} that wrote it, "
                "or choose another `out`."
            )
        return Snapshot(
            identity=identity,
            t=manifest["t"],
            columns=manifest["columns"],
            history=history,
            stepper=manifest["stepper"],
            points=points,
            values=[table[0] for table in tables],
            levels=[table[1:] for table in tables],
        )


def checksum(body: dict[str, Any]) -> int:
    """Of the manifest without its format and checksum. The arrays' zip files carry their own."""
    return zlib.crc32(json.dumps(body, sort_keys=True).encode())


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (PermissionError, MemoryError):
        raise  # no fault of the checkpoint, so no reason to give it up
    except Exception as error:  # NumPy and zipfile answer corrupt bytes with a dozen kinds
        raise Damaged(f"The checkpoint {path} is damaged ({error}).") from None


def _read_manifest(path: Path) -> tuple[dict[str, Any], Array]:
    with _reading(path):
        manifest = json.loads((path / "checkpoint.json").read_bytes())
        version = manifest.pop("format")
        if version <= FORMAT:
            if manifest.pop("crc32") != checksum(manifest):
                raise ValueError("checkpoint.json fails its checksum")
            return manifest, _load(path / "history.npz")["rows"]
    raise ValueError(
        f"The checkpoint {path} has format version {version}, but this gsav-fem reads only up to "
        f"version {FORMAT}. Upgrade gsav-fem."
    )


def _load(path: Path) -> dict[str, Array]:
    with zipfile.ZipFile(path) as archive:
        # NumPy would trust a corrupt header, and stop reading before the checksum is tested.
        if name := archive.testzip():
            raise ValueError(f"{name} in {path.name} fails its checksum")
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def _gather(
    path: Path, pieces: list[dict[str, Any]], points: Sequence[Array], depth: int, reach: float
) -> list[Array]:
    """For each field, its values above its levels; NaN at nodes that the checkpoint lacks."""
    tables = [np.full((depth, len(x)), np.nan) for x in points]
    trees, box = [KDTree(x) for x in points], _box(points)
    for piece in pieces:
        if not box or not piece["box"]:
            continue
        low, high = np.maximum(box[0], piece["box"][0]), np.minimum(box[1], piece["box"][1])
        if np.all(low <= high + reach):
            arrays = _load(path / Path(piece["file"]).name)
            for i, (tree, table) in enumerate(zip(trees, tables, strict=True)):
                distance, node = tree.query(arrays[f"points_{i}"], distance_upper_bound=reach)
                found = np.isfinite(distance)
                stored = np.vstack([arrays[f"values_{i}"], arrays[f"levels_{i}"]])
                table[:, node[found]] = stored[:depth, found]
    return tables


def _box(points: Sequence[Array]) -> list[list[float]]:
    """The corners of a box around the points, by which a reader skips the pieces far from it."""
    x = np.vstack(points)
    return [x.min(axis=0).tolist(), x.max(axis=0).tolist()] if len(x) else []


def _differences(here: dict[str, Any], there: dict[str, Any]) -> dict[str, str]:
    """A fact that only one release records is no difference."""
    return {
        name: f"{name}: {there[name]} there, {value} here"
        for name, value in here.items()
        if name in there and not _agree(value, there[name])
    }


def _agree(value: Any, stored: Any) -> bool:
    if np.shape(value) != np.shape(stored):
        return False
    if np.asarray(value).dtype.kind != "f":
        return bool(np.array_equal(value, stored))
    return np.allclose(value, stored, rtol=1e-7, atol=0, equal_nan=True)
