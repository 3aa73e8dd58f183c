"""What the stepper asks of a way to step."""

from typing import Any, NamedTuple, Protocol

from ..checks.run import Run
from ..control.goal import Goal
from ..method.values import Observables
from ..parallel import Array


class Counts(NamedTuple):
    rejected: int
    factorizations: int
    solves: int
    estimates: int


class Memory(NamedTuple):
    """All that the next step depends on, as a checkpoint keeps it."""

    rows: list[Array]  # nodal values: first the levels, newest first
    numbers: dict[str, Any]  # "steps" has one entry for each level


class Driver(Run, Protocol):
    """Methods are collective."""

    @property
    def dt(self) -> float:
        """The next step to try."""

    @property
    def counts(self) -> Counts: ...

    def restart(self, values: Array, t: float, net_energy: float | None) -> None:
        """Begin afresh. A jump from `net_energy` counts as work."""

    def prepare(self) -> None:
        """Choose the first step, once the checks have seen the start."""

    def follow_inputs(self) -> None:
        """Take note that the user has changed a potential, a source or a mobility."""

    def step(self, goal: Goal) -> str | None:
        """Take one accepted step. Returns the text of a warning that is due."""

    def motion(self) -> Array | None:
        """The nodal rate of change over the last step, if there was one."""

    def drive(self, t: float) -> Array | None:
        """μ and φ_t at a time within the last step, if the user reads them."""

    def look_back(self, t: float) -> tuple[Array, Observables]:
        """The nodal values and the numbers at a time within the last step."""

    def memory(self) -> Memory: ...

    def recall(self, memory: Memory) -> bool:
        """Take up a memory of the same settings, if it has all that is needed."""
