"""`python -m gsav_fem show OUT`: look at a run without a script or a display."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

from mpi4py import MPI

from .io.saved import load
from .parallel import on_root
from .plot import marks, overview
from .plot.films import film


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    with ExitStack() as stack:
        if MPI.COMM_WORLD.rank > 0:  # one rank speaks for all
            stack.enter_context(redirect_stdout(StringIO()))
            stack.enter_context(redirect_stderr(StringIO()))
        args = _parser().parse_args(argv)
        try:
            _show(args)
        except (OSError, ValueError) as error:
            print(f"Error: {error}", file=sys.stderr)
            return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m gsav_fem")
    about = "Print a saved run's state and settings, and draw its fields and its energy."
    show = parser.add_subparsers(required=True).add_parser("show", help=about, description=about)
    show.add_argument("out", type=Path, metavar="OUT", help="the folder that was given to solve")
    show.add_argument("--time", type=float, help="a saved time to draw (default: the last)")
    show.add_argument("--picture", type=Path, help="where to save it (default: OUT/show.png)")
    show.add_argument("--film", type=Path, help="also save a film, as a .gif or .mp4 file")
    return parser


def _show(args: argparse.Namespace) -> None:
    run = load(args.out)
    print(on_root(run.comm, lambda: overview.describe(run)), end="\n\n", flush=True)
    picture = args.picture or on_root(run.comm, lambda: marks.free_name(args.out / "show.png"))
    try:
        _make_way(picture, run.comm)
        overview.draw(run, picture, args.time)
    except OSError as error:
        raise OSError(f"Cannot save {picture} ({error}). Name a file with --picture.") from None
    print(f"The picture is {picture}", flush=True)
    if args.film:
        _make_way(args.film, run.comm)
        film(run, args.film)
        print(f"The film is {args.film}")


def _make_way(file: Path, comm: MPI.Comm) -> None:
    if aside := on_root(comm, lambda: marks.move_aside(file.expanduser())):
        print(f"gsav-fem did not write {file}, so that file is now {aside}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
