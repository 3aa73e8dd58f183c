"""Our own files of C, compiled for this processor when they are first called."""

import ctypes
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .potentials.compiler import build, native_target

_START = ctypes.c_char * 0


class Library:
    """Calls a function by its name, on integers and contiguous arrays."""

    def __init__(self, source: Path) -> None:
        self._source = source

    @cached_property
    def _compiled(self) -> ctypes.CDLL:
        return ctypes.CDLL(str(build(self._source.read_text(encoding="utf-8"), native_target())))

    def __call__(self, name: str, *arguments: Any) -> int:
        function = getattr(self._compiled, name)
        function.restype = ctypes.c_int64
        numbers = [address(a) if isinstance(a, np.ndarray) else a for a in arguments]
        return int(function(*map(ctypes.c_int64, numbers)))


def address(array: np.ndarray) -> int:
    """This refuses an array that is not contiguous, and is much quicker than its `ctypes`."""
    return ctypes.addressof(_START.from_buffer(array))
