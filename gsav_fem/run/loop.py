"""The time loop, which keeps the history and the output in step with the stepper."""

import math
import sys
import time
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..control.goal import Goal
from ..flow.checks import entry_names
from ..io.checkpoint import Snapshot
from ..io.history import Columns, History
from ..io.output import Output
from ..io.progress import Progress
from ..linear.base import NEGLIGIBLE
from ..parallel import Array, abort_if_alone, anywhere, reduce, together
from .callbacks import At, Callback
from .errors import Errors
from .extras import Saved
from .resumable import Moment, Resumable
from .stepper import Stats


@dataclass(frozen=True)
class Result:
    """What `solve` returns. The solution itself is in your Functions.

    Attributes:
        history: Arrays by name, with one row for the start and one for each step. The names are
            "t", "dt", "energy", "modified_energy", "dissipation", "mass_" with each field's name,
            the names in `record`, and "xi", which has a column for each potential. After a restart
            the history still covers the whole run. A flow that is driven from outside also has
            "work", the work done on it so far. The mass of a vector has a column for each
            component.
        stats: The work of this call: `steps`, `rejected`, `solver`, `factor`, `factorizations`,
            `solves`, `estimates`, `iterations`, `reductions` and `remeshes`.
        status: "finished" at `t_end`, "stopped" by a callback, or "interrupted" by a signal. A run
            that reaches the `max_unknowns` of `Refine` is also "stopped".
        errors: With `verify=True`, the estimated errors at the end, by the name of each field and
            for "energy". Each has a part `space` and a part `time`. A field's is its RMS error over
            its standard deviation, and the energy's is over its range in the run. Else None.

    Example:
        >>> result = gs.solve(flow, 1, dt=0.25)
        >>> result.status, result.stats.steps, result.history["t"].tolist()
        ('finished', 4, [0.0, 0.25, 0.5, 0.75, 1.0])
    """

    history: dict[str, Array]
    stats: Stats
    status: str
    errors: Errors | None = None

    def __repr__(self) -> str:
        t, energy = self.history["t"], self.history["energy"]
        return (
            f"<Result: {self.status} at t = {t[-1]:g} after {len(t) - 1} steps; the energy went "
            f"from {energy[0]:g} to {energy[-1]:g}; history has {', '.join(self.history)}>"
        )


class Witness(Protocol):
    """Takes note of what happens to a run between its steps."""

    def begin(self, stepper: Resumable) -> None: ...

    def after_callbacks(self) -> None: ...

    def after_adapting(self) -> None: ...


class Good(NamedTuple):
    """The last good step, before its records and its callbacks, which may fail half-way."""

    moment: Moment
    rows: int  # of the history
    since: float | None  # the callbacks after this time are still to run


class Loop:
    """Runs to the last of `stops`, the output times. Methods are collective.

    A fixed step may pass that end. The user then gets the solution interpolated to the end, and
    the checkpoint keeps the whole step too, so that a longer run goes on as if unbroken.
    """

    def __init__(
        self,
        stepper: Resumable,
        records: list[str],
        output: Output | None,
        stops: list[float],
        saved: Saved,
        witness: Witness | None = None,
    ) -> None:
        self._stepper, self._output, self._stops = stepper, output, stops
        self._t_end, self._comm = stops[-1], stepper.flow.mesh.comm
        flow, self._saved = stepper.flow, saved
        pairs = zip(saved.functions, flow.fields, strict=False)
        evolving = [entry for name, field in pairs for entry in entry_names(name, field.ufl_shape)]
        self._history = History(len(flow.potential), evolving, records, stepper.driven)
        self._witness, self.resumed = witness, False
        self._good: Good | Snapshot | None = None

    def begin(self, resume: bool, settings: dict[str, object]) -> None:
        """Start from the fields or from a checkpoint, and only then touch the output."""
        stepper, output, history = self._stepper, self._output, self._history
        snapshot = None
        if output:
            identity = stepper.identify()
            snapshot = output.checkpoints.read(identity, stepper.labels_on) if resume else None
        self._since: float | None  # the callbacks after this time are still to run
        if snapshot:
            self._resume(snapshot)
            self._since = snapshot.stepper.get("callbacks since")
        else:
            stepper.start()
            history.append(stepper.row())
            self._record()
            self._since = math.nextafter(stepper.t, -math.inf)
        t = snapshot.t if snapshot else stepper.t
        self._next = bisect_right(self._stops, t)  # the first stop that is still to be written
        if output:
            settings = settings | stepper.settings | {"solver": stepper.stats.solver} | identity
            rows = history.rows[:-1] if stepper.t > self._t_end else history.rows
            self._saved.update()
            fields, settings = self._saved.functions, settings | self._saved.settings
            output.open(fields, history.columns, rows, settings, t if snapshot else None)
            if not snapshot:
                output.write_fields(t)
        self._save_fields()
        self.resumed = snapshot is not None
        if self._witness:
            self._witness.begin(stepper)

    def _resume(self, snapshot: Snapshot) -> None:
        if self._t_end < snapshot.t:
            raise ValueError(
                f"The checkpoint is at t = {snapshot.t:g}, already past t_end = {self._t_end:g}. "
                "Give a later t_end, or choose another `out`."
            )
        self._stepper.restore(snapshot)
        self._history.restore(snapshot.columns, snapshot.history)
        if self._stepper.t > snapshot.t:
            self._history.replace_last(self._stepper.row())
            if self._t_end > snapshot.t:
                self._record()

    def _record(self) -> None:
        """Measure the last row's records. A step that passes the end gets those of the end."""
        t = min(self._stepper.t, self._t_end)
        self._history.record(self._stepper.measure(t))

    def run(
        self, callbacks: list[Callback], interval: float, signals: list[int], progress: bool
    ) -> Result:
        """Step until the end, a callback's `True` or a signal. A failure keeps the last step."""
        stepper, history = self._stepper, self._history
        shown = progress and self._comm.rank == 0
        try:
            with (
                abort_if_alone(self._comm),
                closing(Progress(history["t"][0], self._t_end, stepper.t, shown)) as bar,
            ):
                status = self._steps(callbacks, interval, signals, bar)
                self._end(status)
                bar.update(history.last, len(history) - 1, last=True)
        except BaseException as error:
            # A second Ctrl-C finds each rank in another place.
            if not (signals and isinstance(error, KeyboardInterrupt) and self._comm.size > 1):
                self._salvage(callbacks)
            raise
        if status == "interrupted" and self._comm.rank == 0:
            message = f"Interrupted at t = {stepper.t:g} and checkpointed."
            print(message, "Continue with resume=True.", file=sys.stderr, flush=True)
        return Result(Columns(history.arrays(), self._comm), stepper.stats, status)

    def _steps(
        self, callbacks: list[Callback], interval: float, signals: list[int], bar: Progress
    ) -> str:
        """Returns the status."""
        stepper, due = self._stepper, time.monotonic() + interval
        timed = [callback for callback in callbacks if isinstance(callback, At)]
        self._events = sorted({t for at in timed for t in at.times if t <= self._t_end})
        if self._since is not None:
            self._keep(self._since)
            with together(self._comm):
                stop = self._call(callbacks if len(self._history) > 1 else timed, self._since)
            self._after_callbacks()
            if anywhere(self._comm, stop):
                return "stopped"
        while stepper.t < self._t_end:
            if not self._adapt():
                return "stopped"
            votes = [self._step(callbacks, bar), len(signals), time.monotonic() >= due]
            stopped, signalled, late = reduce(self._comm, votes)
            if stepper.t >= self._t_end:
                break
            if stopped or signalled:
                return "interrupted" if signalled else "stopped"
            if late:
                self._checkpoint()
                due = time.monotonic() + interval
        return "finished"

    def _adapt(self) -> bool:
        """Returns whether the run can go on."""
        going = self._stepper.adapt(self._t_end, partial(self._keep_whole, None))
        if self._witness:
            self._witness.after_adapting()
        return going

    def _after_callbacks(self) -> None:
        if self._stepper.t > self._t_end:  # the fields will be those of the end
            return
        if self._witness:
            self._witness.after_callbacks()
        self._stepper.reseed(partial(self._keep_whole, self._good))
        if self._witness:
            self._witness.after_adapting()

    def _step(self, callbacks: list[Callback], bar: Progress) -> bool:
        """Take a step and report it. Returns whether a callback on this rank says stop."""
        stepper, output, before = self._stepper, self._output, self._stepper.t
        stepper.advance(self._goal())
        row = stepper.row()
        self._history.append(row)
        self._save_fields()
        self._keep(before)
        self._record()
        with together(self._comm):
            if output and stepper.t <= self._t_end:
                output.append(self._history.rows[-1])
            stop = self._call(callbacks, before)
            bar.update(row, len(self._history) - 1)
        self._after_callbacks()
        return stop

    def _call(self, callbacks: Sequence[Callback], since: float) -> bool:
        """Run the callbacks that are due. Returns whether one of them says stop."""
        stepper, due = self._stepper, []
        for each in callbacks:
            due += (
                [each.callback] * each.due(since, min(stepper.t, self._t_end))
                if isinstance(each, At)
                else [each]
            )
        answers = [callback(stepper) for callback in due]
        return any(isinstance(answer, bool | np.bool_) and answer for answer in answers)

    def _goal(self) -> Goal:
        """The output time or the event on which the next step may land."""
        # A fixed step passes the output times that lie within it.
        earliest = self._stepper.t + (1 - NEGLIGIBLE) * self._stepper.fixed_step
        stop = self._stops[bisect_left(self._stops, earliest, self._next, len(self._stops) - 1)]
        upcoming = bisect_right(self._events, self._stepper.t)
        if upcoming < len(self._events) and self._events[upcoming] <= stop:
            return Goal(self._events[upcoming], self._t_end, binding=True)
        return Goal(stop, self._t_end)

    def _save_fields(self) -> None:
        """Write the fields at each output time that the last step has reached."""
        stepper, first = self._stepper, self._next
        self._next = bisect_right(self._stops, stepper.t, first)
        if self._output and self._next > first:
            for t in self._stops[first : self._next]:
                stepper.show(t)
                self._saved.update()
                self._output.write_fields(t)
            stepper.show(stepper.t)

    def _checkpoint(self) -> None:
        if self._output:
            self._output.checkpoints.write(self._snapshot())

    def _keep(self, since: float) -> None:
        """Remember this step for a failure. A run that resumes from it calls the callbacks."""
        if self._output and self._stepper.t <= self._t_end:
            self._good = Good(self._stepper.moment(changed=False), len(self._history), since)

    def _keep_whole(self, good: Good | Snapshot | None) -> None:
        """That step, or the present, before the mesh changes. A moment would then mean nothing."""
        if self._output and not isinstance(good, Snapshot):
            self._good = self._snapshot(good)

    def _salvage(self, callbacks: list[Callback]) -> None:
        """Write the last good step, without hiding the error that ended the run."""
        if not (self._output and (good := self._good)):
            return
        # A lone callback that only looks on has had its turn, so it need not see the step twice.
        if isinstance(good, Good):
            alone = len(callbacks) < 2 and not self._events
            seen = alone and not self._stepper.may_differ(good.moment)
            good = self._snapshot(good._replace(since=None) if seen else good)
        with suppress(OSError):
            self._output.checkpoints.write(good)

    def _snapshot(self, good: Good | None = None) -> Snapshot:
        """By default, of the present."""
        moment, rows, since = good or Good(self._stepper.moment(), len(self._history), None)
        history = self._history
        return self._stepper.snapshot(moment, history.columns, history.rows[:rows], since)

    def _end(self, status: str) -> None:
        stepper, output = self._stepper, self._output
        if stepper.t > self._t_end:
            self._history.replace_last(stepper.show(self._t_end))
            with together(self._comm):
                if output:
                    output.append(self._history.rows[-1])
        elif output and status == "stopped":
            self._saved.update()
            output.write_fields(stepper.t)
        self._checkpoint()
