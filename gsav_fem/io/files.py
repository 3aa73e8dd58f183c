"""Writes that survive a crash, a full disk or a second writer."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Add the cure to an error from the disk."""
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write to {folder} ({error.strerror or error}). What was saved before is "
            "intact: make room or allow writing there, then run again with resume=True.",
        ) from error


@contextmanager
def durable(path: Path) -> Iterator[BinaryIO]:
    """A new file that is on the disk when the block ends."""
    with path.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def replace_text(path: Path, text: str) -> None:
    """Replace a file in one move: a reader finds the old text or the new, never a part."""
    draft = path.with_name(f".{path.name}.tmp")
    try:
        with durable(draft) as file:
            file.write(text.encode(errors="backslashreplace"))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def sync_folder(path: Path) -> None:
    """Put a folder's entries on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        pass  # some network file systems cannot, and order their writes anyway
    finally:
        os.close(descriptor)


class FolderLock:
    """Keeps other runs out of a folder. It needs no file, and ends with its process."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._descriptor: int | None = None

    @property
    def held(self) -> bool:
        return self._descriptor is not None

    def acquire(self) -> bool:
        """False if the folder is taken, after a short wait for a job that has just been killed."""
        self._descriptor = os.open(self._folder, os.O_RDONLY)
        for _ in range(30):
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.1)
                continue
            except OSError:
                pass  # many cluster file systems have no locks
            return True
        self.release()
        return False

    def release(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)  # or a forked child would keep it
            os.close(self._descriptor)
            self._descriptor = None
