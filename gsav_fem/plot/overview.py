"""A saved run at a glance, in words and in one picture."""

import time
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any

from ..io.identity import BY_TERM, PROBED
from ..io.saved import SavedRun, read_calls, read_checkpoint
from ..parallel import on_root
from . import marks
from .films import arrange
from .plots import File, plot_energy, plot_field, save

LONGEST = 8  # items of a list that are printed
# The energy gets a logarithmic time axis if the first half of the steps covers less of the run
# than this, since a linear axis would hide them (tuned).
CROWDED = 0.2


def describe(run: SavedRun) -> str:
    """The run's state and settings, as lines of text."""
    calls, t = read_calls(run.folder), run.history["t"]
    checkpoint = read_checkpoint(run.folder).get("t")
    last = {name: c[-1].tolist() for name, c in run.history.items() if len(t) and c.size}
    problem = {k: v for k, v in run.settings["problem"].items() if k not in PROBED + BY_TERM}
    facts = {
        "run": str(run.folder),
        "state": _state(run),
        "steps": max(0, len(t) - 1),
        "fields": run.names,
        "saved at": run.times.tolist(),
        "checkpoint": "none" if checkpoint is None else f"at t = {_text(checkpoint)}",
        "last row": last,
        "settings": run.settings | {"problem": problem},
    }
    for number, call in enumerate(calls, 1):
        facts[f"call {number}"] = {k: call.get(k) for k in ("started", "ranks", "resumed_at")}
    return "\n".join(_lines(facts | ({"versions": calls[-1].get("versions")} if calls else {})))


def draw(run: SavedRun, path: File, t: float | None = None) -> None:
    """Save a picture of the energy and of each field at time t, by default the last. Collective."""
    from matplotlib.figure import Figure

    figure, times = Figure(), run.history["t"]
    *axes, chart = arrange(figure, len(run.names) + 1)
    for name, ax in zip(run.names, axes, strict=True):
        title = f"t = {run.times[-1] if t is None else t:g}"
        plot_field(run.field(name, t), ax=ax, title=title)
    if len(times):
        crowded = times[0] >= 0 and times[len(times) // 2] < CROWDED * times[-1]
        plot_energy(run, ax=chart, log_time=crowded, comm=run.comm)
    on_root(run.comm, lambda: save(figure, path, **marks.for_picture(path)))


def _state(run: SavedRun) -> str:
    t, t_end = run.history["t"], run.settings.get("t_end")
    if len(t) and t_end is not None and t[-1] >= t_end:
        return f"finished at t = {_text(t_end)}"
    age = max(0, round(time.time() - (run.folder / "history.csv").stat().st_mtime))
    reached = f"at t = {_text(float(t[-1]))}" if len(t) else "before its first row"
    goal = "" if t_end is None else f" of {_text(t_end)}"
    return f"{reached}{goal}; the last row was written {timedelta(seconds=age)} ago"


def _lines(facts: Mapping[str, Any], indent: str = "") -> Iterator[str]:
    for name, value in facts.items():
        if isinstance(value, Mapping):
            yield f"{indent}{_text(name)}"
            yield from _lines(value, indent + "  ")
        else:
            yield f"{indent + _text(name):25} {_text(value)}"


def _text(value: Any) -> str:
    if isinstance(value, list):
        words = [f"({_text(item)})" if isinstance(item, list) else _text(item) for item in value]
        if len(words) > LONGEST + 1:
            words[LONGEST // 2 : -LONGEST // 2] = [f"… {len(words) - LONGEST} more …"]
        return ", ".join(words) or "none"
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value) if str(value).isprintable() else repr(value)
