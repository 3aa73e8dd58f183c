"""Faults that no step size can mend. Each is looked for now and then, and reported once."""

from collections.abc import Sequence
from typing import Protocol

from ..errors import StepError
from .interfaces import OddInterface
from .logarithms import Logarithms
from .mobilities import NegativeMobility
from .regrowth import Regrowth
from .resolution import Resolution
from .run import Present, Run
from .seeds import TransformSeeds
from .wiggles import Wiggles


class Diagnosis(Protocol):
    def check(self) -> Warning | None:
        """Look at the last accepted step. Collective."""


class Diagnoses:
    """Runs every check after the first few steps, then ever less often, and at each output."""

    # Tuned: a check costs about as much as a step.
    FIRST, STRIDE = 8, 32

    def __init__(self, run: Run, names: Sequence[str], dt: float | None) -> None:
        self._run, self._names, self._dt = Present(run), names, dt
        self._waiting: list[Diagnosis] = []
        self._mesh: list[Diagnosis] = []  # one warning of theirs is enough
        self._reported: list[Warning] = []
        self._logarithms: Logarithms | None = None
        self._regrowth: Regrowth | None = None
        self._astray = False
        if dt:
            run.problem.cutoffs.move(Logarithms.FIXED_START)

    def follow(self, run: Run) -> None:
        """Look at this run from now on. It is the same one, on another mesh."""
        run.problem.cutoffs.move(self._run.problem.cutoffs.automatic)
        self._run.run = run

    def remeshed(self) -> None:
        """Renew what the checks hold of the mesh, once the run has its fields there."""
        for each in self._waiting:
            if isinstance(each, TransformSeeds):
                each.remeshed()

    def restart(self) -> None:
        """Take note of a start. A user's change of the fields does not set the clocks back."""
        if self._logarithms is None or self._regrowth is None:
            run = self._run
            self._logarithms, self._regrowth = Logarithms(run, self._dt), Regrowth(run, self._names)
            self._mesh = [Wiggles(run, self._names), Resolution(run, self._names)]
            self._waiting = [self._logarithms, *self._mesh, TransformSeeds(run)]
            self._waiting += [NegativeMobility(run), OddInterface(run), self._regrowth]
        self._regrowth.restart()
        self._logarithms.lower()

    def check(self, step: int, at_output: bool, doubted: bool) -> list[Warning]:
        """The new faults after a step. It is `doubted` if the step control has just warned."""
        self._astray |= doubted and self._dt is not None
        due = step >= self.FIRST and (step % self.STRIDE == 0 or step.bit_count() == 1)
        if due and self._logarithms:
            self._logarithms.lower()
        # A fixed step that is far too long leaves ripples for a while. The mesh is not to blame.
        look = at_output or (due and not self._astray)
        warnings = []
        for each in self._waiting if look else ():
            if each in self._waiting and (warning := each.check()):
                warnings.append(warning)
                done = self._mesh if each in self._mesh else [each]
                self._waiting = [other for other in self._waiting if other not in done]
        self._reported += warnings
        return warnings

    def explained(self, error: StepError) -> StepError:
        """The error with the first fault that was found, which may well be its cause."""
        if not self._reported:
            return error
        return StepError(f"{error} But see this warning first: {self._reported[0]}")
