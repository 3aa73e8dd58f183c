"""The compiled functions of panels.c."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ....galerkin.potentials.compiler import build, native_target

_START = ctypes.c_char * 0


@cache
def library() -> ctypes.CDLL:
    source = Path(__file__).with_name("panels.c").read_text(encoding="utf-8")
    return ctypes.CDLL(str(build(source, native_target())))


def call(name: str, *arguments: Any) -> int:
    """Call a function on integers and contiguous arrays."""
    function = getattr(library(), name)
    function.restype = ctypes.c_int64
    return int(function(*map(_converted, arguments)))


def _converted(argument: Any) -> object:
    if isinstance(argument, np.ndarray):
        # This refuses an array that is not contiguous, and is much quicker than its `ctypes`.
        return ctypes.byref(_START.from_buffer(argument))
    return ctypes.c_int64(argument)
