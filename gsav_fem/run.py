"""The time loop."""

import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import numpy as np

from .arguments import as_list, number, positive
from .errors import StepError
from .flow import GradientFlow
from .io.history import History, distinct
from .io.output import Output
from .io.progress import Progress
from .linear.options import Options
from .parallel import Array, abort_if_alone, reduce, together
from .resumable import Resumable
from .stepper import Stats, Stepper
from .stepping.adaptive import Adaptive
from .stepping.schemes import Scheme

type Callback = Callable[[Stepper], object]

_ADAPTIVE = Adaptive()


@dataclass(frozen=True)
class Result:
    """What `solve` returns. The fields themselves are in the user's Functions."""

    history: dict[str, Array]
    stats: Stats
    status: str  # "finished", "stopped" by a callback, or "interrupted" by a signal


class SteadyState:
    """A callback that stops the run once the largest |φ_t| is below `tol` and no longer growing."""

    def __init__(self, tol: float = 1e-6) -> None:
        self.tol = positive("tol", tol)
        self._last = 0.0

    def __call__(self, stepper: Stepper) -> bool:
        # A small disturbance of an unstable state is slow too, but it speeds up.
        last = self._last if stepper.stats.steps > 1 else 0.0
        self._last = stepper.speed
        return self._last <= min(self.tol, last)


def solve(
    flow: GradientFlow,
    t_end: float,
    dt: float | Adaptive = _ADAPTIVE,
    scheme: Scheme | None = None,
    *,
    t_start: float = 0,
    save_at: Iterable[float] = (),
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: float | None = 600,
    callback: Callback | Sequence[Callback] | None = None,
    solver: str = "auto",
    petsc_options: Options | None = None,
    progress: bool = True,
) -> Result:
    """Advance the flow's Functions in place, from their present values at `t_start` to `t_end`.

    Args:
        dt: a fixed step, or `Adaptive(tol)`.
        scheme: by default `ImplicitSAV`: bdf2 at a fixed step, bdf2 or bdf3 under `Adaptive`.
        save_at: times at which to write the fields, beside the start and the end.
        out: the folder for fields, `history.csv`, settings and checkpoints; None writes nothing.
        resume: continue from the last checkpoint in `out`, or start afresh if there is none.
        overwrite: replace the results in `out`.
        checkpoint_every: seconds of wall time between checkpoints; None for the end only.
        callback: called with the `Stepper` on all ranks after each step; `True` stops the run.
        solver: "auto", "direct", "krylov" or "tensor".
        petsc_options: passed to PETSc's solver.
        progress: report on stderr.
    """
    if not isinstance(flow, GradientFlow):
        raise TypeError(f"flow must be a GradientFlow, not {type(flow).__name__}.")
    t_start, t_end = number("t_start", t_start), number("t_end", t_end)
    if t_end < t_start:
        raise ValueError(f"t_end = {t_end:g} is before t_start = {t_start:g}. Give a later t_end.")
    times = [save_at] if isinstance(save_at, Real) else save_at
    stops = sorted(
        {t for t in (number("A time in save_at", t) for t in times) if t < t_end} | {t_end}
    )
    callbacks = as_list(callback)
    if not all(map(callable, callbacks)):
        raise TypeError("callback must be a function of the stepper, or a list of them.")
    if checkpoint_every is None or checkpoint_every == math.inf:
        interval = math.inf
    else:
        interval = positive("checkpoint_every", checkpoint_every, or_zero=True)
    if resume and out is None:
        raise ValueError("resume=True needs `out`, the folder that holds the checkpoints.")

    comm = flow.mesh.comm
    with abort_if_alone(comm), _catching_signals(out is not None) as signals:
        output = None if out is None else Output(Path(out).absolute(), comm, resume or overwrite)
        stepper = Resumable(
            flow, dt, scheme, t_start=t_start, solver=solver, petsc_options=petsc_options
        )
        run = _Run(stepper, output, stops)
        settings = {
            "t_start": t_start,
            "t_end": t_end,
            "save_at": stops[:-1],
            "petsc_options": petsc_options,
        }
        run.begin(resume, settings)
        bar = Progress(t_start, t_end, stepper.t) if progress and comm.rank == 0 else None
        return run.loop(callbacks, interval, signals, bar)


class _Run:
    """Steps, and keeps the history and the output in step with the stepper."""

    def __init__(self, stepper: Resumable, output: Output | None, stops: list[float]) -> None:
        self._stepper, self._output, self._stops = stepper, output, stops
        self._t_end, self._comm = stops[-1], stepper.flow.mesh.comm
        self._names = distinct([field.name for field in stepper.flow.fields])
        self._history = History(len(stepper.flow.potential), self._names)

    def begin(self, resume: bool, settings: dict[str, object]) -> None:
        stepper, output, history = self._stepper, self._output, self._history
        identity = stepper.identify() if output else None
        snapshot = output.checkpoints.read(*identity) if output and identity and resume else None
        if snapshot is None:
            stepper.start()
            history.extend(stepper.row()[None])
            reached = stepper.t
        else:
            reached = snapshot.numbers["reached"]
            if self._t_end < reached:
                raise ValueError(
                    f"The checkpoint is at t = {reached:g}, already past t_end = {self._t_end:g}. "
                    "Give a later t_end, or choose another `out`."
                )
            stepper.restore(snapshot)
            history.extend(snapshot.history)
        self._stops = [t for t in self._stops if t > reached]
        if output and identity:
            fields = dict(zip(self._names, stepper.flow.fields, strict=True))
            settings = settings | stepper.settings | {"solver": stepper.stats.solver} | identity[0]
            rows = len(history.rows) - (stepper.t > self._t_end)
            output.open(fields, history, rows, settings, reached if snapshot else None)
            if snapshot is None:
                output.series.write(reached)
        self._save_fields()

    def loop(
        self, callbacks: list[Callback], interval: float, signals: list[int], bar: Progress | None
    ) -> Result:
        stepper, output = self._stepper, self._output
        status, due = "finished", time.monotonic() + interval
        while stepper.t < self._t_end and status == "finished":
            try:
                stepper.step(self._stops[0])
            except StepError:
                self._salvage()
                raise
            row = stepper.row()
            self._history.extend(row[None])
            self._save_fields()
            try:
                with together(self._comm):
                    if output and stepper.t <= self._t_end:
                        output.append(row)
                    answers = [callback(stepper) for callback in callbacks]
                    if bar:
                        bar.update(
                            stepper.t, stepper.dt, len(self._history.rows) - 1, stepper.energy
                        )
            except Exception:
                self._salvage()
                raise
            stop = any(isinstance(answer, bool | np.bool_) and answer for answer in answers)
            stop, signalled, late = reduce(self._comm, [stop, len(signals), time.monotonic() > due])
            if stepper.t < self._t_end and (stop or signalled):
                status = "interrupted" if signalled else "stopped"
            elif late and stepper.t < self._t_end:
                self._checkpoint()
                due = time.monotonic() + interval
        return self._end(status, bar)

    def _save_fields(self) -> None:
        """Write the fields at each output time that the last step has reached."""
        stepper, passed = self._stepper, False
        while self._stops and self._stops[0] <= stepper.t:
            t = self._stops.pop(0)
            if self._output:
                passed = passed or t != stepper.t
                stepper.show(t)
                self._output.series.write(t)
        if passed:
            stepper.show(stepper.t)

    def _checkpoint(self) -> None:
        if self._output:
            snapshot = self._stepper.snapshot(self._history.rows)
            snapshot.numbers["reached"] = min(self._stepper.t, self._t_end)
            self._output.checkpoints.write(snapshot)

    def _salvage(self) -> None:
        """Keep the last good step, without hiding the error that ended the run."""
        with suppress(OSError):
            self._checkpoint()

    def _end(self, status: str, bar: Progress | None) -> Result:
        stepper, output, rows = self._stepper, self._output, self._history.rows
        if output and status == "stopped":
            output.series.write(stepper.t)
        self._checkpoint()
        if stepper.t > self._t_end:
            # A fixed step has passed t_end. The checkpoint keeps that step; the user gets t_end.
            rows[-1] = stepper.show(self._t_end)
            with together(self._comm):
                if output:
                    output.append(rows[-1])
        if bar:
            bar.update(*rows[-1, :2], len(rows) - 1, rows[-1, 2], last=True)
        if status == "interrupted" and self._comm.rank == 0:
            print(
                f"Interrupted at t = {stepper.t:g} and checkpointed. Continue with resume=True.",
                file=sys.stderr,
                flush=True,
            )
        return Result(self._history.arrays(), stepper.stats, status)


@contextmanager
def _catching_signals(wanted: bool) -> Iterator[list[int]]:
    """Turn SIGTERM and Ctrl-C into entries of a list. A second Ctrl-C does not wait."""
    caught: list[int] = []

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in caught and time.monotonic() > first[0] + 1:
            raise KeyboardInterrupt
        first.append(time.monotonic())
        caught.append(number)

    first: list[float] = []
    wanted = wanted and threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if wanted}
    try:
        yield caught
    finally:
        for n, handler in before.items():
            signal.signal(n, signal.SIG_DFL if handler is None else handler)
