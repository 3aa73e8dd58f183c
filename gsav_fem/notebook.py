"""What happens at the end of a notebook's cell. Outside a notebook, nothing does."""

import sys
from collections import deque
from collections.abc import Callable
from typing import Any

MOST_PICTURES = 20  # of one cell, which may save thousands of frames in a loop

_waiting: deque[Callable[[], Any]] = deque(maxlen=MOST_PICTURES)


def show_later(picture: Callable[[], Any]) -> None:
    """Display what this returns. As with pyplot, the rest of the cell may still change a figure."""
    if _after_cell(_show):
        _waiting.append(picture)


def stop_queued_cells() -> None:
    """Let the cell count as interrupted, although the run in it has returned its result."""
    _after_cell(_fail)


def _show(_: Any) -> None:
    while _waiting:
        sys.modules["IPython.display"].display(_waiting.popleft()())


def _fail(outcome: Any) -> None:
    if outcome is not None and outcome.success:
        outcome.error_in_exec = KeyboardInterrupt()


def _after_cell(action: Callable[[Any], None]) -> bool:
    """Returns whether there is a cell."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel"):
        return False
    assert shell is not None

    def once(outcome: Any) -> None:
        shell.events.unregister("post_run_cell", once)
        action(outcome)

    shell.events.register("post_run_cell", once)
    return True
