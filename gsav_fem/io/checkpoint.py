"""Checkpoints on disk. docs/long-runs.md describes the format, which later releases must read."""

import json
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from ..parallel import Array, Indices, anywhere, on_root, together
from .files import durable, writing
from .identity import Identity
from .shelf import HISTORY, MANIFEST, Shelf, checksum

FORMAT = 2
WITHOUT_TREE = 1  # the format of a checkpoint that needs nothing of version 2
REACH = 1e-9  # of the mesh's size: nodes this near are the same. Far above round-off; tuned.

type Tree = list[Indices]  # this rank's share of the codes that name an adapted mesh's cells


class Damaged(ValueError):
    """A checkpoint's files are missing, cut short or corrupt."""


class Labels(NamedTuple):
    """Points that name this rank's part of the mesh on any number of ranks."""

    nodes: Sequence[Array]  # of each field
    cells: Array


type Place = Callable[[Tree | None], Labels]


@dataclass
class Snapshot:
    """A run at time t. `values` and `levels` go by field and node, and `inputs` by cell."""

    identity: Identity
    t: float
    columns: list[str]
    history: Array
    stepper: dict[str, Any]
    labels: Labels
    values: Sequence[Array]
    levels: Sequence[Array]
    inputs: Sequence[Array]
    tree: Indices | None = None


class Checkpoints:
    """Writes and reads the checkpoints in a folder. Methods are collective."""

    def __init__(self, folder: Path, comm: MPI.Comm) -> None:
        self._folder, self._comm = folder, comm
        self._shelf = Shelf(folder)
        self._damaged: set[Path] = set()

    def write(self, snapshot: Snapshot) -> None:
        comm, name = self._comm, f"rank_{self._comm.rank}.npz"
        nodes, cells = snapshot.labels
        kinds = {"points": nodes, "values": snapshot.values, "levels": snapshot.levels}
        kinds |= {"cells": [cells], "input": snapshot.inputs} if snapshot.inputs else {}
        arrays: dict[str, Any]
        arrays = {f"{kind}_{i}": a for kind, each in kinds.items() for i, a in enumerate(each)}
        arrays |= {} if snapshot.tree is None else {"tree": snapshot.tree}
        box = _box([*nodes, cells])
        try:
            with writing(self._folder):
                draft = on_root(comm, self._shelf.begin)
                with together(comm):
                    crc = _save(draft / name, arrays)
                pieces = comm.gather({"file": name, "box": box, "crc32": crc})
                on_root(comm, lambda: self._commit(draft, snapshot, pieces))
        except OSError:
            with suppress(OSError):
                on_root(comm, self._shelf.remove_drafts)
            raise

    def _commit(self, draft: Path, snapshot: Snapshot, pieces: object) -> None:
        name, crc = self._shelf.next_name(), _save(draft / HISTORY, {"rows": snapshot.history})
        body = {key: getattr(snapshot, key) for key in ("t", "columns", "identity", "stepper")}
        body |= {"formulas": snapshot.identity.formulas}
        body |= {"pieces": pieces, "history_crc32": crc, "name": name}
        body |= {} if snapshot.tree is None else {"tree": True}
        with durable(draft / MANIFEST) as file:
            version = WITHOUT_TREE if snapshot.tree is None else FORMAT
            manifest = {"format": version, "crc32": checksum(body), **body}
            file.write(json.dumps(manifest, indent=1).encode() + b"\n")
        self._shelf.publish(draft, name, self._damaged)

    def read(self, identity: Identity, place: Place) -> Snapshot | None:
        """The newest sound checkpoint, at the labels that `place` gives; None if there is none."""
        faults = []
        for path in on_root(self._comm, self._shelf.checkpoints):
            try:
                snapshot = self._read(path, identity, place)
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

    def _read(self, path: Path, identity: Identity, place: Place) -> Snapshot:
        manifest, history = on_root(self._comm, lambda: _read_manifest(path))
        mesh, problem = identity.mesh_differences(manifest), identity.problem_differences(manifest)
        # Other nodes change the problem's numbers too, so they are looked at first if they can be.
        if not mesh and "degree" not in problem and not (problem and manifest.get("tree")):
            labels = place(self._tree(path, manifest))
            reach = REACH * float(np.linalg.norm(identity["mesh"]["extent"]))
            with together(self._comm), _reading(path):
                tables, inputs, whole = _gather(path, manifest, labels, reach)
            if anywhere(self._comm, not whole):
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
            labels=labels,
            values=[table[0] for table in tables],
            levels=[table[1:] for table in tables],
            inputs=inputs,
        )

    def _tree(self, path: Path, manifest: dict[str, Any]) -> Tree | None:
        if not manifest.get("tree"):
            return None
        with together(self._comm), _reading(path):
            pieces = manifest["pieces"][self._comm.rank :: self._comm.size]
            return [_load(path / Path(p["file"]).name, p["crc32"])["tree"] for p in pieces]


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
        manifest = json.loads((path / MANIFEST).read_bytes())
        version = manifest.pop("format")
        if version <= FORMAT:
            if manifest.pop("crc32") != checksum(manifest):
                raise ValueError("checkpoint.json fails its checksum")
            return manifest, _load(path / HISTORY, manifest.get("history_crc32"))["rows"]
    raise ValueError(
        f"The checkpoint {path} has format version {version}, but this gsav-fem reads only up to "
        f"version {FORMAT}. Upgrade gsav-fem."
    )


def _save(path: Path, arrays: dict[str, Any]) -> int:
    """Returns the checksum that ties the file to its manifest."""
    with durable(path) as file:
        np.savez(file, **arrays)
    return _crc(arrays)


def _crc(arrays: dict[str, Array]) -> int:
    crc = 0
    for name in sorted(arrays):
        crc = zlib.crc32(np.ascontiguousarray(arrays[name]).reshape(-1).data, crc)
    return crc


def _load(path: Path, crc: int | None) -> dict[str, Any]:
    """The first checkpoints of format 1 recorded no `crc`."""
    with zipfile.ZipFile(path) as archive:
        # NumPy would trust a corrupt header, and stop reading before the checksum is tested.
        if name := archive.testzip():
            raise ValueError(f"{name} in {path.name} fails its checksum")
    with np.load(path, allow_pickle=False) as stored:
        arrays = dict(stored)
    if crc not in (None, _crc(arrays)):
        raise ValueError(f"{path.name} belongs to another checkpoint")
    return arrays


def _gather(
    path: Path, manifest: dict[str, Any], labels: Labels, reach: float
) -> tuple[list[Array], list[Array], bool]:
    """For each field, its values above its levels; the inputs; and whether no place is missing."""
    stepper, pieces = manifest["stepper"], manifest["pieces"]
    depth = 1 + len(stepper.get("steps", [])) + stepper.get("further rows", 0)
    count = sum("value" not in entry for entry in stepper.get("inputs", []))
    places = {f"points_{i}": x for i, x in enumerate(labels.nodes)}
    places |= {"cells_0": labels.cells} if count else {}
    trees, box = {name: KDTree(x) for name, x in places.items()}, _box([*places.values()])
    missing = {name: np.ones(len(x), dtype=bool) for name, x in places.items()}
    tables, inputs = [np.empty((depth, len(x))) for x in labels.nodes], list[Array]()
    # Even a rank without cells needs one piece, for the width of the inputs.
    for piece in [piece for piece in pieces if _meet(box, piece["box"], reach)] or pieces[:1]:
        arrays, pairs = _load(path / Path(piece["file"]).name, piece.get("crc32")), {}
        for name, tree in trees.items():
            distance, here = tree.query(arrays[name], distance_upper_bound=reach)
            there = np.isfinite(distance)
            pairs[name], missing[name][here[there]] = (here[there], there), False
        for i, table in enumerate(tables):
            here, there = pairs[f"points_{i}"]
            stored = np.vstack([arrays[f"values_{i}"], arrays[f"levels_{i}"]])
            table[:, here] = stored[:depth, there]
        rows = [arrays[f"input_{i}"] for i in range(count)]
        inputs = inputs or [np.empty((len(labels.cells), each.shape[1])) for each in rows]
        for table, each in zip(inputs, rows, strict=True):
            here, there = pairs["cells_0"]
            table[here] = each[there]
    return tables, inputs, not any(each.any() for each in missing.values())


def _meet(a: list[list[float]], b: list[list[float]], reach: float) -> bool:
    return bool(a and b and np.all(np.maximum(a[0], b[0]) <= np.minimum(a[1], b[1]) + reach))


def _box(points: Sequence[Array]) -> list[list[float]]:
    """The corners of a box around the points, by which a reader skips the pieces far from it."""
    x = np.vstack(points)
    return [x.min(axis=0).tolist(), x.max(axis=0).tolist()] if len(x) else []
