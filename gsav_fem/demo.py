"""The flags, tables and pictures of the demos. They are here so that each demo is one file."""

import argparse
import itertools
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

from . import Adaptive, plot_energy, plot_field
from .flow.jit import compile_form

COMM = MPI.COMM_WORLD
CHECKOUT = Path(__file__).resolve().parent.parent  # if the package runs from its repository
INTERRUPTED = 130  # the exit status that shells give after Ctrl-C


def positive[T: (int, float)](kind: type[T]) -> Callable[[str], T]:
    """A type for argparse."""

    def number(text: str) -> T:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be positive, not {text}")
        return kind(text)

    number.__name__ = kind.__name__  # for argparse's messages
    return number


FLAGS: dict[str, dict[str, Any]] = {
    "t_end": {"type": positive(float), "help": "the time at which to stop"},
    "dt": {"type": positive(float), "help": "a fixed time step"},
    "tol": {"type": positive(float), "help": "the tolerance of adaptive steps"},
    "cells": {"type": positive(int), "help": "cells along a side"},
    "degree": {"type": positive(int), "help": "the degree of the elements"},
    "rows": {"type": positive(int), "help": "rows of each table"},
    "seed": {"type": int, "help": "the seed of the random start"},
    "mesh": {"type": Path, "help": "a mesh file"},
    "angles": {"type": positive(float), "nargs": "+", "help": "Young's angles, in degrees"},
    "verify": {"action": "store_true", "help": "run again, finer, and print the errors"},
    "periodic": {"action": "store_true", "help": "periodic sides in place of no-flux ones"},
}


class _Parser(argparse.ArgumentParser):
    def _print_message(self, message: str, file: Any = None) -> None:
        if COMM.rank == 0:
            super()._print_message(message, file)


def arguments(doc: str | None, *, full: Mapping[str, Any], **defaults: Any) -> argparse.Namespace:
    """Read the flags named in `defaults`. `--full` changes their defaults to those in `full`.

    The result also has `step`, the `dt` for `solve` that `--dt` and `--tol` ask for.
    """
    usual = Path("results") / Path(sys.argv[0]).stem
    parser = _Parser(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in defaults.items():
        note = f" (default: {default})" if default else ""
        parser.add_argument(_flag(name), **FLAGS[name] | {"help": FLAGS[name]["help"] + note})
    sizes = " ".join(f"{_flag(name)} {value}" for name, value in full.items())
    parser.add_argument("--full", action="store_true", help=f"the full size: {sizes}")
    parser.add_argument("--out", type=Path, help=f"the folder for results (default: {usual})")
    again = parser.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="continue the run in that folder")
    again.add_argument("--overwrite", action="store_true", help="replace the run in that folder")
    parser.set_defaults(**defaults)
    if parser.parse_args().full:
        parser.set_defaults(**full)
    args = parser.parse_args()

    dt, tol = getattr(args, "dt", None), getattr(args, "tol", None)
    args.step = dt or (Adaptive(tol) if tol else Adaptive())
    if dt and tol:
        parser.error("steps are fixed (--dt, which --full may set) or adaptive (--tol), not both")
    if "mesh" in args and not args.mesh.is_file():
        parser.error(f"there is no mesh file {args.mesh}: name one with --mesh")
    chosen, args.out = args.out is not None, args.out or usual
    taken = COMM.bcast(_holds_results(args.out) if COMM.rank == 0 else None)
    if taken and not (args.resume or args.overwrite):
        if chosen:
            parser.error(f"{args.out} holds results: add --resume or --overwrite")
        _move_aside(args.out)
    return args


def mesh_file(name: str) -> Path:
    """A file of the repository: beside the script or the demos, or in a folder `meshes`."""
    script = Path(sys.argv[0]).resolve().parent
    folders = [script, *(root / "meshes" for root in (script, script.parent, Path.cwd(), CHECKOUT))]
    folders.append(CHECKOUT / "demos")
    return next((folder / name for folder in folders if (folder / name).is_file()), script / name)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _holds_results(folder: Path) -> bool:
    return any(any(folder.glob(name)) for name in ("run.json", "*/run.json", "report.txt"))


def _move_aside(folder: Path) -> None:
    if COMM.rank == 0:
        names = (folder.with_name(f"{folder.name}.{n}") for n in itertools.count(1))
        say(f"Earlier results are now in {folder.rename(next(n for n in names if not n.exists()))}")
    COMM.barrier()


def integral(form: Any) -> float:
    """The value of a UFL form, summed over the ranks."""
    return COMM.allreduce(fem.assemble_scalar(compile_form(form)))


def largest(values: np.ndarray) -> float:
    """The largest magnitude on any rank."""
    return COMM.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def summarize(result: Any) -> None:
    """Say what a run cost, or end the script if the run was interrupted."""
    if result.status == "interrupted":
        say("Add --resume to continue.")
        sys.exit(INTERRUPTED)
    stats = result.stats
    say(f"{stats.steps} steps, {stats.rejected} rejected, with the {stats.solver} solver")


def energies(result: Any, times: Iterable[float]) -> np.ndarray:
    """The run's energy at these times."""
    return np.interp(list(times), result.history["t"], result.history["energy"])


def say(text: str) -> None:
    """Print once, however many ranks there are."""
    if COMM.rank == 0:
        print(text, flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table with aligned columns."""
    lines = [[f"{x:.5g}" if isinstance(x, float) else str(x) for x in r] for r in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def energy_table(result: Any, times: Iterable[float]) -> str:
    """A table of the energies at those of the times that the run passed, and at its end."""
    t_end = float(result.history["t"][-1])
    times = [*(t for t in times if t < t_end), t_end]
    return table(["t", "energy"], zip(times, energies(result, times), strict=True))


def comparison(result: Any, reference: Mapping[float, float], source: str) -> str:
    """A table of the run's energies beside reference values, as far as the run went."""
    times = [t for t in reference if t <= result.history["t"][-1]]
    rows = [
        (t, energy, reference[t], f"{energy / reference[t] - 1:+.2%}")
        for t, energy in zip(times, energies(result, times), strict=True)
    ]
    return table(["t", "energy", source, "difference"], rows)


def report(args: argparse.Namespace, *paragraphs: str) -> None:
    """Print the demo's findings and keep them in report.txt."""
    text = "\n\n".join(paragraphs)
    if COMM.rank == 0:
        args.out.mkdir(parents=True, exist_ok=True)
        (args.out / "report.txt").write_text(text + "\n", encoding="utf-8")
    say(f"\n{text}\n\nResults are in {args.out}")


def picture(
    args: argparse.Namespace,
    panels: Mapping[str, fem.Function],
    result: Any = None,
    *,
    chart: Callable[[Any], None] | None = None,
    columns: int | None = None,
    **style: Any,
) -> None:
    """Save <demo>.png: the fields by title, then the result's energy with what `chart` adds."""
    count = len(panels) + (result is not None or chart is not None)
    columns = columns or count
    rows, size = math.ceil(count / columns), 4.2 if count < 3 else 2.8
    shape = 0.8 if rows == 1 and count > 2 else 0.9
    width = size * columns if panels else 1.5 * size  # a lone chart has its legend beside it
    figure = Figure(figsize=(width, shape * size * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    # On a common scale, one colour bar serves all.
    last = len(panels) - 1
    for i, (title, field) in enumerate(panels.items()):
        colorbar = i == last or "limits" not in style
        plot_field(field, ax=axes[i], title=title, colorbar=colorbar, **style)
        if count > 2:
            axes[i].set(xticks=[], yticks=[], xlabel="", ylabel="")
    if COMM.rank == 0:
        if result is not None:
            t = result.history["t"]
            late = t >= 1e-4 * t[-1]  # adaptive runs begin with tiny steps
            history = {name: column[late] for name, column in result.history.items()}
            plot_energy(history, ax=axes[-1], log_time=True)
        if chart:
            chart(axes[-1])
        if not panels:
            figure.legend(loc="outside right center", fontsize="small", frameon=False)
        elif count > len(panels):
            axes[-1].legend(loc="lower left", fontsize="small", frameon=False)
        _save(figure, args)


def charts(args: argparse.Namespace, *drawings: Callable[[Any], None]) -> None:
    """Save <demo>.png: what each function draws on its own axes, side by side."""
    if COMM.rank == 0:
        figure = Figure(figsize=(4.2 * len(drawings), 3.8), layout="constrained")
        for draw, ax in zip(
            drawings, figure.subplots(1, len(drawings), squeeze=False).flat, strict=True
        ):
            draw(ax)
            if ax.get_legend_handles_labels()[0]:
                ax.legend(fontsize="small", frameon=False)
        _save(figure, args)


def _save(figure: Figure, args: argparse.Namespace) -> None:
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / f"{Path(sys.argv[0]).stem}.png", dpi=110)


def marks(reference: Mapping[float, float], label: str, t_end: float) -> Callable[[Any], None]:
    """A `chart` that shows reference energies as dots."""
    times = [t for t in reference if 0 < t <= t_end]
    return lambda ax: ax.plot(times, [reference[t] for t in times], "k.", label=label)
