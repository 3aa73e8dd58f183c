"""`solve`: checks its arguments, and joins the stepper, the loop and the output."""

import math
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from . import notebook
from .adapt.belongings import Belongings, gathered
from .adapt.refusals import check_flow
from .adapt.settings import Refine
from .arguments import as_list, number, positive
from .control.settings import Adaptive
from .flow import given
from .flow.expressions import Expr
from .flow.gradient_flow import GradientFlow
from .grains.callback import Grains, tracker_among
from .io.groups import shared_folder
from .io.output import Output
from .linear.assembled.options import Options
from .method.schemes import Scheme
from .parallel import abort_if_alone, anywhere
from .run import extras, garbage
from .run.adapting import Adapting
from .run.callbacks import At, Callback, sorted_times
from .run.loop import Loop, Result
from .run.recorder import Record
from .run.resumable import Resumable
from .run.signals import catching_signals
from .verify.rerun import End, Setting
from .verify.verification import Verification

_ADAPTIVE = Adaptive()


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
    record: Mapping[str, Record] | None = None,
    solver: str = "auto",
    petsc_options: Options | None = None,
    progress: bool = True,
    start: Mapping[fem.Function, given.Value] | None = None,
    adapt: Refine | None = None,
    verify: bool = False,
    save: Mapping[str, Expr] | None = None,
) -> Result:
    """Advance the flow's Functions in place, from their present values at `t_start` to `t_end`.

    Args:
        flow: What to solve.
        t_end: The time at which to stop.
        dt: `Adaptive(tol)` to let the solver choose the steps, or a number for a fixed step.
        scheme: The time scheme. The default is `ImplicitSAV`, of second order at a fixed step, and
            with `Adaptive` of up to fifth order and iterated to convergence.
        t_start: The time of the fields' present values.
        save_at: Times at which to write the fields into `out`, beside the start and the end. Times
            outside the run are ignored.
        out: The folder for the fields, `history.csv`, the settings and the checkpoints. With None,
            nothing is written.
        resume: Continue from the last checkpoint in `out`, or start afresh if there is none.
            Results without a checkpoint are first moved to `out/earlier_1`, with a warning.
        overwrite: Replace the results in `out`. Files that gsav-fem did not write are kept.
        checkpoint_every: Seconds of wall time between checkpoints, or None for one at the end only.
        callback: A function, `At`, `SteadyState`, `Grains`, or a list of them. A function is called
            with the `Stepper` on every rank after each step. If it returns `True`, the run stops.
        record: More columns for the history, by name. A value is a UFL form such as `c**2 * dx`, or
            a function of the `Stepper` that returns the same number on every rank.
        solver: The linear solver: "auto", "direct", "krylov", or on a box "tensor". "petsc" and
            "panels" are the two factors between which "direct" chooses.
        petsc_options: Options for PETSc's solver, such as `{"ksp_rtol": 1e-10}`.
        progress: Whether to report the progress on stderr.
        start: The start of some fields, as `{field: value}`. A value is a number, a function of
            points of shape (3, n), or UFL. It can be evaluated again on a finer mesh.
        adapt: `Refine()`, for a mesh that follows the solution. Afterwards your Functions are on
            the last mesh, and the mesh that you gave is unchanged.
        verify: Run again at a higher degree, and again with shorter steps, to estimate the errors.
            They are printed on stderr. Your fields and files are those of the first run.
        save: More fields to write into `out`, by name. A value is a UFL expression, such as a
            stress or the composition of one phase.

    Returns:
        The run's `history`, `stats`, `status` and `errors`. The solution is in your Functions.

    Raises:
        TypeError: An argument is of the wrong kind.
        ValueError: An argument has a bad value, or the checkpoint belongs to another problem.
        FileExistsError: `out` holds results, and neither `resume` nor `overwrite` is set.
        StepError: A step cannot be taken.
        OSError: The output cannot be written.

    Example:
        >>> result = gs.solve(flow, 2, save_at=[1], out="results/run", record={"E": interfaces})
        >>> print(result.status, result.history["t"][-1])
        finished 2.0
        >>> print(result.history["E"][-1] > result.history["E"][0])  # interfaces have formed
        True
    """
    if not isinstance(flow, GradientFlow):
        raise TypeError(f"flow must be a GradientFlow, not {type(flow).__name__}.")
    t_start, t_end = number("t_start", t_start), number("t_end", t_end)
    if t_end < t_start:
        raise ValueError(f"t_end = {t_end:g} is before t_start = {t_start:g}. Give a later t_end.")
    stops = _output_times(save_at, t_end)
    # Grains goes first, so that it sees the step itself, and the others see its numbers.
    callbacks = sorted(as_list(callback), key=lambda each: not isinstance(each, Grains))
    tracker = tracker_among(callbacks)
    if not all(map(callable, callbacks)):
        raise TypeError("callback must be a function of the stepper, or a list of them.")
    if checkpoint_every is None or checkpoint_every == math.inf:
        interval = math.inf
    else:
        interval = positive("checkpoint_every", checkpoint_every, or_zero=True)
    if not isinstance(out, str | os.PathLike | None):
        raise TypeError(f"out must be the path of a folder, or None, not {type(out).__name__}.")
    if resume and out is None:
        raise ValueError("resume=True needs `out`, the folder that holds the checkpoints.")

    start, stabilizer = given.checked(start, flow), getattr(scheme, "stabilizer", None)
    if adapt is not None:
        check_flow(flow, adapt)
    records = dict(record) if isinstance(record, Mapping) else {}
    save = extras.checked(save)
    measured = gathered(flow, [*records.values(), *save.values(), stabilizer])
    save = dict(zip(save, measured[len(records) :], strict=False))
    saved = extras.Saved(flow, save, tracker.numbers if tracker else None)
    record = dict(zip(records, measured, strict=False)) if records else record
    mesh = flow.mesh  # it keeps the communicator alive
    comm = mesh.comm
    options: dict[str, Any] = {"t_start": t_start, "solver": solver, "petsc_options": petsc_options}
    settings = {
        "t_start": t_start,
        "t_end": t_end,
        "save_at": stops[:-1],
        "checkpoint_every": None if interval == math.inf else interval,
        "petsc_options": petsc_options,
    } | ({"adapt": asdict(adapt)} if adapt else {})
    with abort_if_alone(comm):
        with ExitStack() as stack:
            output, signals = None, []
            if out is not None:
                # Entered first, so that the folder is free before a signal is passed on.
                signals = stack.enter_context(catching_signals())
                folder = shared_folder(out, comm)
                output = stack.enter_context(closing(Output(folder, comm, resume, overwrite)))
            given.apply(start, flow, t_start)
            verification = Verification(flow, scheme, resume) if verify else None
            if adapt:
                called = [each.callback if isinstance(each, At) else each for each in callbacks]
                called += [each.functions for each in tracker.values] if tracker else []
                belongings = Belongings(flow, [*measured, *start.values()], called + measured)
                stack.enter_context(closing(belongings))
                stepper: Resumable = Adapting(belongings, adapt, flow, dt, scheme, **options)
            else:
                stepper = Resumable(flow, dt, scheme, **options)
            stepper.tracker = tracker
            script = verification.script if verification else None
            loop = Loop(stepper, stepper.record(record), output, stops, saved, script)
            loop.begin(resume, settings)
            result = loop.run(callbacks, interval, signals, progress)
            end, resumed = End.of(stepper, result.history["energy"][-1]), loop.resumed
            if script:
                script.end()
            del loop, stepper, output, saved
            garbage.release(comm)
        if anywhere(comm, signals):
            return _interrupted(result, comm)
        if verification:
            setting = Setting(float(result.history["t"][-1]), dt, adapt, options)
            result = replace(result, errors=verification.errors(result, end, setting, resumed))
            if comm.rank == 0:
                print(result.errors, file=sys.stderr, flush=True)
        return result


def _interrupted(result: Result, comm: MPI.Comm) -> Result:
    """A signal that came too late to stop the run must still stop the script."""
    if result.status != "interrupted" and comm.rank == 0:
        print("Interrupted just as the run ended. All is saved.", file=sys.stderr, flush=True)
    notebook.stop_queued_cells()
    return replace(result, status="interrupted")


def _output_times(save_at: Iterable[float], t_end: float) -> list[float]:
    """The times in order, with t_end last."""
    times = sorted_times("save_at", save_at)
    # A range of times may end a round-off short of t_end.
    return [*(t for t in times if t < t_end - 4 * math.ulp(t_end)), t_end]
