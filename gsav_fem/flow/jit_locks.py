"""Lets FFCx compile a form again after a process was killed while compiling it.

FFCx claims a form by creating `NAME.c` in its cache, and marks it done with `NAME.c.cached`. A
claim outlives a killed process, and every later one waits for it and fails. So whoever compiles
also holds a lock on `NAME.lock`, which ends with the process, so that a dead claim is known.
"""

import fcntl
import logging
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import IO, Any

from cffi import VerificationError
from ffcx.codegeneration import jit

POLL = 0.1  # seconds between looks at a claim: short beside a compilation, which takes one or more
PATIENCE = 600.0  # seconds to wait for a live process, which may have been suspended; tuned

_locks: ContextVar[ExitStack] = ContextVar("locks")  # those of the compilation that is under way


def guard_cache() -> None:
    """Wrap FFCx's own functions, so that the user's calls of `fem.form` are guarded too."""
    for name, wrap in [
        ("compile_forms", _holding_locks),
        ("compile_expressions", _holding_locks),
        ("get_cached_module", _clearing_dead_claims),
        ("get_cached_module", _loading_once),
    ]:
        with suppress(AttributeError):  # a later FFCx may keep its cache in another way
            setattr(jit, name, wrap(getattr(jit, name)))


def unwritable(cache: Path, error: OSError) -> OSError:
    """The error with its cure."""
    return type(error)(
        f"Compiled forms cannot be stored in {cache}: {error}. Set XDG_CACHE_HOME to a folder that "
        "you can write to, and that all ranks can see."
    )


def _holding_locks(build: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(build)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        # A signal to the job also ends its compiler, while the run means to finish its step.
        with suppress(VerificationError):
            return attempt(*args, **kwargs)
        return attempt(*args, **kwargs)

    def attempt(*args: Any, **kwargs: Any) -> Any:
        with ExitStack() as stack:
            stack.callback(_locks.reset, _locks.set(stack))
            # After a failure, FFCx would go on swallowing the user's log.
            stack.callback(setattr, logging.root, "handlers", logging.root.handlers.copy())
            return build(*args, **kwargs)

    return guarded


def _clearing_dead_claims(look_up: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(look_up)
    def guarded(module_name: str, object_names: Any, cache_dir: Path, timeout: int) -> Any:
        claim = Path(cache_dir, module_name + ".c")
        done, stack = claim.with_suffix(".c.cached"), _locks.get(None)
        with suppress(OSError):  # the cache may be read-only, and yet hold the form
            if stack is not None and not done.exists():
                _take_over(claim, done, timeout, stack)
            if done.exists() and not claim.exists():
                claim.touch()  # or FFCx would compile again, and then fail on its own mark
        try:
            return look_up(module_name, object_names, cache_dir, timeout)
        except TimeoutError:
            raise
        except OSError as error:
            raise unwritable(Path(cache_dir), error) from error

    return guarded


def _loading_once(look_up: Callable[..., Any]) -> Callable[..., Any]:
    """FFCx lists its whole cache for each form, and each new mesh asks for every form again."""
    loaded: dict[tuple[str, Path], Any] = {}

    @wraps(look_up)
    def remembering(module_name: str, object_names: Any, cache_dir: Path, timeout: int) -> Any:
        key = module_name, Path(cache_dir)
        # The other ranks may need the file, if the cache was cleared.
        if not (key in loaded and Path(cache_dir, module_name + ".c.cached").exists()):
            loaded[key] = look_up(module_name, object_names, cache_dir, timeout)
        return loaded[key] if loaded[key][0] else loaded.pop(key)

    return remembering


def _take_over(claim: Path, done: Path, timeout: float, stack: ExitStack) -> None:
    """Wait until the form is compiled or nobody is compiling it, and then remove a dead claim."""
    claim.parent.mkdir(parents=True, exist_ok=True)
    lock, host = stack.enter_context(claim.with_suffix(".lock").open("a+b")), socket.gethostname()
    try:
        if not _acquire(lock, max(timeout, PATIENCE)):
            return  # FFCx's own error names the file
        stack.callback(fcntl.flock, lock, fcntl.LOCK_UN)  # or a forked child would keep it
        lock.seek(0)
        # Some cluster file systems lock within one machine only.
        surely_dead = lock.read() == host.encode()
    except OSError:  # and some have no locks
        surely_dead = False
    with suppress(FileNotFoundError):
        if not surely_dead:  # give its owner as long as FFCx would
            left = min(timeout, claim.stat().st_mtime + timeout - time.time())
            deadline = time.monotonic() + left
            while claim.exists() and not done.exists() and time.monotonic() < deadline:
                time.sleep(POLL)
        if not done.exists():
            claim.unlink()
    lock.truncate(0)
    lock.write(host.encode())
    lock.flush()


def _acquire(lock: IO[bytes], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        time.sleep(POLL)
    return False
