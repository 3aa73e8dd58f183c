"""The folder `checkpoints/`: which folders in it are checkpoints, and which we may remove."""

import json
import zlib
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from .files import TOKEN, entries, sync_folder, token

MANIFEST, HISTORY = "checkpoint.json", "history.npz"
KEPT = 2  # the older one is there in case the newer is damaged

_PIECE = r"rank_[0-9]+\.npz"
_KINDS = (r"checkpoint\.json", r"history\.npz", _PIECE)


def checksum(body: dict[str, Any]) -> int:
    """Of the manifest without its format and checksum."""
    return zlib.crc32(json.dumps(body, sort_keys=True).encode())


class Shelf:
    """Numbered folders, each of which appears whole or not at all. For one rank to use."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def checkpoints(self) -> list[Path]:
        """Newest first, and the user's copies last.

        A damaged one is known by having two of the three kinds of file.
        """
        numbered = entries(self._folder, "[0-9]{6,}")
        found = [path for path in numbered if sum(bool(entries(path, k)) for k in _KINDS) >= 2]
        return sorted(found, key=lambda path: (_is_copy(path), -int(path.name)))

    def next_name(self) -> str:
        numbers = [int(path.name) for path in self.checkpoints() if not _is_copy(path)]
        number = max(numbers, default=-1) + 1
        while (self._folder / f"{number:06d}").exists():
            number += 1
        return f"{number:06d}"

    def begin(self) -> Path:
        """An empty draft."""
        self.remove_drafts()
        draft = self._new_draft()
        draft.mkdir(parents=True)
        return draft

    def publish(self, draft: Path, name: str, damaged: Collection[Path]) -> None:
        """Give the draft its name, and remove the checkpoints that are no longer needed."""
        sync_folder(draft)
        older = [path for path in self.checkpoints() if path not in damaged and _own_files(path)]
        draft.rename(self._folder / name)
        sync_folder(self._folder)
        self._remove(older[KEPT - 1 :])

    def clear(self) -> None:
        """Remove the checkpoints that a run is known to have written, and nothing else."""
        self._remove(self.checkpoints())

    def remove_drafts(self) -> None:
        unnamed = self._folder / "unfinished"  # a draft may have no token
        drafts = [unnamed] if entries(unnamed, _PIECE) else []
        for draft in drafts + entries(self._folder, f"unfinished-{TOKEN}"):
            _empty(draft, entries(draft, "|".join(_KINDS)))

    def _new_draft(self) -> Path:
        return self._folder / f"unfinished-{token()}"

    def _remove(self, paths: list[Path]) -> None:
        for path in reversed(paths):
            if own := _own_files(path):
                if set(path.iterdir()) <= set(own):  # so that a kill leaves no half of one
                    path = path.rename(self._new_draft())
                _empty(path, [path / file.name for file in own])


def _manifest(path: Path) -> dict[str, Any]:
    """Empty unless it passes its checksum."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        body: dict[str, Any] = json.loads((path / MANIFEST).read_bytes())
        del body["format"]
        if body.pop("crc32") == checksum(body):
            return body
    return {}


def _is_copy(path: Path) -> bool:
    return bool(_manifest(path).get("name", path.name) != path.name)


def _own_files(path: Path) -> list[Path]:
    """The files of a checkpoint, or none if its manifest does not prove that a run put it there."""
    pieces = _manifest(path).get("pieces")
    if not pieces or _is_copy(path) or path.is_symlink():
        return []
    names = [Path(piece["file"]).name for piece in pieces]
    return [path / name for name in (*names, HISTORY, MANIFEST)]


def _empty(folder: Path, files: list[Path]) -> None:
    """Remove those files, and the folder if it holds no others."""
    for file in files:
        file.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()
