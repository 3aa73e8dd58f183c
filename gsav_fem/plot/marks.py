"""A mark in the files that `show` writes, so that it replaces no others."""

import itertools
import os
from pathlib import Path
from typing import Any

MARK = "Drawn by gsav-fem"
_KEYS = {".png": "Software"} | dict.fromkeys([".pdf", ".svg", ".eps", ".ps"], "Creator")


def for_picture(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The options of `savefig` that set the mark, if the format has room for it."""
    key = _KEYS.get(Path(path).suffix.lower())
    return {"metadata": {key: MARK}} if key else {}


def add_to_gif(file: Path) -> None:
    """As a comment before the last byte, which ends a GIF. Matplotlib writes no metadata there."""
    with file.open("r+b") as stream:
        stream.seek(-1, os.SEEK_END)
        stream.write(b"!\xfe" + bytes([len(MARK)]) + MARK.encode() + b"\0;")


def free_name(file: Path) -> Path:
    """The file, or the first of name_1, name_2 and so on that is not someone else's."""
    numbered = (file.with_stem(f"{file.stem}_{n}") for n in itertools.count(1))
    return next(each for each in itertools.chain([file], numbered) if not _is_foreign(each))


def move_aside(file: Path) -> Path | None:
    """Give someone else's file a new name, and return that."""
    if file.is_dir() or not _is_foreign(file):
        return None
    names = (file.with_stem(f"{file.stem}_earlier_{n}") for n in itertools.count(1))
    return file.rename(next(name for name in names if not os.path.lexists(name)))


def _is_foreign(file: Path) -> bool:
    """An empty file, such as a temporary one, has nothing to lose."""
    if not file.is_file():
        return file.is_dir()
    return bool(content := file.read_bytes()) and MARK.encode() not in content
