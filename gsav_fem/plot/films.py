"""A film of a saved run."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from .. import notebook
from ..arguments import as_list, positive
from ..io.saved import SavedRun, load
from ..parallel import on_root, reduce, together
from . import marks
from .plots import File, plot_field, widened
from .vectors import drawable

if TYPE_CHECKING:
    from matplotlib.animation import AbstractMovieWriter
    from matplotlib.figure import Figure

PANEL = (4.8, 4.0)  # inches for one field and its colour bar
COLUMNS = 3  # of panels


def film(
    run: SavedRun | File,
    path: File,
    fields: str | Sequence[str] | None = None,
    *,
    times: Iterable[float] | None = None,
    fps: float = 10,
    dpi: float = 100,
    **style: Any,
) -> None:
    """Save a film of a run, with one picture for each time at which it saved fields. Collective.

    Args:
        run: The folder `out` of `solve`, or what `load` returned. If only one group of ranks
            makes this call, give `load(out, comm)`.
        path: A .gif file, or an .mp4 file if the program ffmpeg is installed.
        fields: The name of a field, or several to show side by side. By default all.
        times: Which of the saved times to show. By default all.
        fps: Pictures in a second.
        dpi: Dots in an inch. A field takes 4.8 by 4 inches.
        **style: Options of `plot_field`, such as `cmap`, `limits` or `mesh`. Without `limits`,
            each field keeps one scale that spans its values at all the times.

    Raises:
        ValueError: A field or time was not saved, or the file is of another kind.
        FileNotFoundError: There is no such run, or an .mp4 file needs ffmpeg.

    Example:
        >>> result = gs.solve(flow, 2, save_at=[1], out="results/run")
        >>> gs.film("results/run", "run.gif", fps=2)
    """
    from matplotlib.figure import Figure

    run = run if isinstance(run, SavedRun) else load(run)
    fps, dpi = positive("fps", fps), positive("dpi", dpi)
    names = run.names if fields is None else as_list(fields)
    shown = list(run.times if times is None else times)
    if not names or not shown:
        raise ValueError(
            f"There is nothing to show of {run}. A film needs a field and a time: give at least "
            "one in `fields` and in `times`, or wait until the run has saved its fields."
        )
    comm, figure, title = run.comm, Figure(), style.pop("title", None)
    arrange(figure, len(names))
    recording = _recording(figure, file := Path(path).expanduser().absolute(), fps, dpi)
    with ExitStack() as stack:
        with together(comm):
            writer = stack.enter_context(recording) if comm.rank == 0 else None
        given = style.pop("limits", None)
        limits = [_limits(run, name, shown) if given is None else given for name in names]
        for t in shown:
            figure.clear()
            label = f"t = {t:.4g}" if title is None else f"{title}, t = {t:.4g}"
            figure.suptitle(label, parse_math=False)
            for name, span, ax in zip(names, limits, arrange(figure, len(names)), strict=True):
                plot_field(run.field(name, t), ax=ax, limits=span, **style)
            on_root(comm, lambda: writer and writer.grab_frame())
        on_root(comm, stack.close)
    notebook.show_later(lambda: _inline(file))


def _inline(file: Path) -> Any:
    from IPython.display import Image, Video

    return Video(file, embed=True) if file.suffix.lower() == ".mp4" else Image(filename=file)


def arrange(figure: "Figure", count: int) -> list[Any]:
    """Size the figure for so many panels, and return their axes."""
    rows = ceil(count / COLUMNS)
    columns = ceil(count / rows)
    if not figure.get_constrained_layout():  # a film's writer may adjust the size later
        figure.set_size_inches(PANEL[0] * columns, PANEL[1] * rows)
        figure.set_layout_engine("constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _limits(run: SavedRun, name: str, times: list[float]) -> tuple[float, float]:
    extremes = np.full(2, -np.inf)
    for t in times:
        values = drawable(run.field(name, t)).x.array
        values = values[np.isfinite(values)]
        extremes = np.maximum(extremes, np.max([-values, values], axis=1, initial=-np.inf))
    return widened(reduce(run.comm, extremes, MPI.MAX) * [-1, 1])


@contextmanager
def _recording(
    figure: "Figure", file: Path, fps: float, dpi: float
) -> Iterator["AbstractMovieWriter"]:
    """The film gets its name only when it is whole, so a failure leaves an older one intact."""
    from matplotlib.animation import FFMpegWriter, PillowWriter

    kind = {".gif": PillowWriter, ".mp4": FFMpegWriter}.get(file.suffix.lower())
    if kind is None or file.is_dir():
        raise ValueError(f"Cannot save a film as {file}. Name a .gif or .mp4 file.")
    if kind is FFMpegWriter and not FFMpegWriter.isAvailable():
        raise FileNotFoundError(
            "An .mp4 film needs the program ffmpeg, which was not found. Install it "
            "(apt install ffmpeg), or name a .gif file."
        )
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(f".film-{os.getpid()}{file.suffix.lower()}")
    draft.touch()  # fails now, and not after the last picture, if the folder is read-only
    try:
        writer = kind(fps=fps, metadata={"comment": marks.MARK})
        writer.setup(figure, draft, dpi)
        try:
            yield writer
        except BaseException:
            with suppress(Exception):  # ends ffmpeg, without hiding the first error
                writer.finish()
            raise
        writer.finish()
        if kind is PillowWriter:
            marks.add_to_gif(draft)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
