"""Compiles C into a cache that ranks, jobs and unlike processors can have in common."""

import ctypes
import fcntl
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, NamedTuple

import dolfinx.jit

from ...flow.jit_locks import unwritable

# No fast-math: NaN and infinity mean what they say. Nor are a density's products and sums fused,
# or 1 − 0.2x would be negative at x = 5.
FLAGS = ("-O2", "-fPIC", "-shared", "-pipe", "-fno-math-errno", "-ffp-contract=on")
PATIENCE = 30.0  # seconds to wait for another process's compiler, which may have been suspended
POLL = 0.02  # seconds between looks at its lock; small beside one compilation


class Target(NamedTuple):
    """The vector instructions to compile for."""

    lanes: int  # numbers in a register
    features: tuple[str, ...]  # under the names that Linux and the compiler both use
    prefix: str | None  # of the vector functions in glibc's libmvec


X86 = (
    Target(8, ("avx512f", "avx512dq", "fma"), "_ZGVeN8"),
    Target(4, ("avx2", "fma"), "_ZGVdN4"),
    Target(2, ("sse2",), "_ZGVbN2"),
)
PORTABLE = Target(2, (), None)


@cache
def native_target() -> Target:
    """The widest vectors of this processor.

    Its features are named to the compiler one by one, and so are part of a binary's name. With
    -march=native, a binary could reach a node of the cluster that cannot run it.
    """
    features: set[str] = set()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features.update(next((line for line in lines if line.startswith("flags")), "").split())
    if platform.machine() == "aarch64":
        return PORTABLE._replace(prefix="_ZGVnN2")
    known = X86 if platform.machine() == "x86_64" else ()
    return next((target for target in known if features.issuperset(target.features)), PORTABLE)


def vector_function(name: str, arguments: int, target: Target) -> str | None:
    """The name of the C library's vector form of a function, if it has one."""
    symbol = f"{target.prefix}{'v' * arguments}_{name}"
    return symbol if target.prefix and hasattr(_libmvec(), symbol) else None


@cache
def _libmvec() -> ctypes.CDLL | None:
    # Loaded for all to see and not linked: a compiler may come with an older C library.
    with suppress(OSError):
        return ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL)
    return None


def build(source: str, target: Target) -> Path:
    """The shared library made from this source, compiled now unless the cache has it whole."""
    flags = [*FLAGS, *(f"-m{feature}" for feature in target.features)]
    system = (platform.system(), platform.machine(), platform.libc_ver())
    name = hashlib.sha256(repr((source, flags, system)).encode()).hexdigest()[:32]
    library = Path(dolfinx.jit.get_options()["cache_dir"], "gsav_fem", f"{name}.so").absolute()
    if _is_whole(library):
        return library
    try:
        library.parent.mkdir(parents=True, exist_ok=True)
        with open(library.with_suffix(".lock"), "a") as lock:
            _wait_for(lock)
            if not _is_whole(library):
                _compile(source, flags, library)
    except OSError as error:
        raise unwritable(library.parent, error) from error
    return library


def _digest(library: Path) -> bytes:
    return hashlib.sha256(library.read_bytes()).hexdigest().encode()


def _is_whole(library: Path) -> bool:
    """To load a library that a crash has cut short would end the process."""
    with suppress(OSError):
        return _digest(library) == library.with_suffix(".sha256").read_bytes()
    return False


def _wait_for(lock: IO[str]) -> None:
    """The lock only saves work, so we go on without it if need be. It ends with its process."""
    deadline = time.monotonic() + PATIENCE
    with suppress(OSError):  # some file systems have no locks
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            time.sleep(POLL)


def _compile(source: str, flags: list[str], library: Path) -> None:
    """Files get their names only when they are complete."""
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        code, binary, digest = (Path(folder, f"kernel.{end}") for end in ("c", "so", "sha256"))
        code.write_text(source)
        command = [*_compiler(), *flags, code.name, "-o", binary.name, "-lm"]
        for _ in range(2):  # a signal to the job may end the first
            result = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
            if not result.returncode:
                break
        else:
            raise RuntimeError(
                f"The potential did not compile with `{shlex.join(command)}`. "
                f"Set CC to a working GCC or Clang. The compiler said:\n{result.stderr}"
            )
        digest.write_bytes(_digest(binary))
        for file in (code, binary, digest):
            file.replace(library.with_suffix(file.suffix))


def _compiler() -> list[str]:
    """The one that DOLFINx uses too."""
    chosen = os.environ.get("CC")
    for command in [chosen] if chosen else [sysconfig.get_config_var("CC") or "cc", "cc"]:
        program, *options = shlex.split(command)
        if found := shutil.which(program):
            return [os.path.abspath(found), *options]
    raise RuntimeError(
        f"Potentials are compiled to C, but the compiler {command!r} was not found. "
        "Install GCC or Clang, or set CC to its path."
    )
