"""A progress bar on a terminal, and sparse lines in a log file."""

import os
import shutil
import sys
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path


class Progress:
    """Reports to stderr. Only rank 0 makes one."""

    def __init__(self, t_start: float, t_end: float, t: float) -> None:
        self._start, self._span = t_start, t_end - t_start
        self._bar = _on_terminal()
        self._shown, self._tenths = -1e9, -1
        self._mark = (time.monotonic(), t)  # where the present estimate of speed began
        self._speed = 0.0

    def update(self, t: float, dt: float, steps: int, energy: float, last: bool = False) -> None:
        now = time.monotonic()
        done = min(1.0, (t - self._start) / self._span) if self._span else 1.0
        if t > self._mark[1] and (now > self._mark[0] + 2 or not self._speed):
            self._speed = (t - self._mark[1]) / max(now - self._mark[0], 1e-9)
            self._mark = (now, t)
        tenth = not self._bar and int(10 * done) > self._tenths
        due = now > self._shown + (0.1 if self._bar else 60) or tenth
        if not last and (not due or done == 1):
            return
        self._shown, self._tenths = now, int(10 * done)
        seconds = 0 if last else (1 - done) * self._span / self._speed if self._speed else 1e9
        left = timedelta(seconds=round(seconds)) if seconds < 1e8 else "?"
        text = f"t = {t:<9.5g} step {steps:<6} dt = {dt:<8.3g} energy = {energy:<11.6g} {left} left"
        if self._bar:
            width = shutil.get_terminal_size((110, 24)).columns - 1
            cells = max(5, min(20, width - len(text) - 8))
            line = f"{done:4.0%} [{'#' * int(cells * done):{cells}}] {text}"[:width]
            print(f"\r{line}\x1b[K", end="\n" * last, file=sys.stderr, flush=True)
        else:
            print(f"{done:4.0%} {text}", file=sys.stderr, flush=True)


def _on_terminal() -> bool:
    """MPICH gives each rank a pipe, so there it is the launcher's own stderr that counts."""
    if sys.stderr.isatty():
        return True
    with suppress(OSError, ValueError):
        parent = Path(f"/proc/{os.getppid()}")
        if sys.stderr is sys.__stderr__ and "hydra" in (parent / "comm").read_text():
            launcher = (parent / "stat").read_text().rpartition(")")[2].split()[1]
            piped = os.readlink("/proc/self/fd/2").startswith("pipe")
            return piped and os.readlink(f"/proc/{launcher}/fd/2").startswith(
                ("/dev/pts", "/dev/tty")
            )
    return False
