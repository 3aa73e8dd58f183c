"""The loop of every adaptive step: propose, attempt, and accept or reject."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from ..control.collapse import Collapse
from ..control.controller import ENDLESS, SHRINK, SMALLEST, Controller, Progress, Step
from ..control.goal import Goal
from ..control.settings import Adaptive
from ..errors import StepError
from ..galerkin.switches import Switches
from ..parallel import Array
from ..system.system import System

INACCURATE = (
    "its error stays above tol. The solution may be blowing up, the potential or a source may be "
    "singular, or tol may be below round-off. Check that the energy is bounded below, or raise tol."
)
RISES = (
    "the true energy rises. The potential may not be smooth, or the auxiliary energy may have "
    "drifted from it. Smooth the potential, or leave `scheme` out."
)

type Allowed = Callable[[Array], Array]


class Outcome(Protocol):
    """What the loop reads of a trial. `method.bdf.Trial` describes it."""

    @property
    def errors(self) -> dict[int, float]: ...

    @property
    def change(self) -> Array: ...

    @property
    def amplitude(self) -> Array: ...

    @property
    def rises(self) -> bool: ...


class AdaptiveLoop[T: Outcome](ABC):
    """`order` and `rungs` are those of `Controller`."""

    progress: Progress

    def __init__(self, system: System, settings: Adaptive, order: int | None, rungs: int) -> None:
        self.system, problem = system, system.problem
        self._switches = Switches(problem.flow)
        wary = problem.steerable or not self._switches.complete
        self.controller = Controller(settings, order, rungs, wary, problem.sources.reactive)
        self._collapse, self.rejected = Collapse(settings.tol), 0
        self._steered = self._felt = False

    @property
    @abstractmethod
    def present(self) -> tuple[float, Array]:
        """The time and the nodal values of the last accepted step."""

    @abstractmethod
    def _attempt(self, step: Step, clock: float, allowed: Allowed) -> T:
        """Compute the step with its terms taken at `clock`. May raise StepError."""

    @abstractmethod
    def _commit(self, trial: T, step: Step, sliver: bool) -> None:
        """Make the trial the newest level. A `sliver` may join the step before it."""

    @abstractmethod
    def _forget(self) -> None:
        """Drop all levels but the newest."""

    def _has_recourse(self, step: Step) -> bool:
        """Whether something has changed, so that the smallest step is worth another attempt."""
        return False

    @property
    def dt(self) -> float:
        return self.progress.dt

    def begin(self) -> None:
        t, values = self.present
        amplitude = self.system.norms([values])[0]
        self.progress, self._steered = self.controller.start(t, *self._rates(), amplitude), False

    def steer(self, felt: bool = True) -> None:
        """Take note that a callback has changed the flow. The solution may not have `felt` it."""
        self._steered, self._felt = True, felt

    def step(self, goal: Goal) -> str | None:
        controller, t = self.controller, self.present[0]
        steered, felt, self._steered = self._steered, self._steered and self._felt, False
        if felt and self.progress.ramp > t:  # a jump, unless more changes follow
            self._restart()
        ramp = min(self.progress.ramp, t) if steered else ENDLESS
        progress = self.progress = controller.aim(replace(self.progress, ramp=ramp), t, goal, felt)
        instant = SMALLEST * max(abs(t), progress.first, min(goal.until - t, progress.dt))
        switch = self._switches.first(t + instant, min(goal.until, t + 2 * progress.dt) + instant)
        until = goal.until if switch is None or switch > goal.until - instant else switch
        while True:
            step = controller.propose(self.progress, t, until)
            switching = switch is not None and step.end == until
            clock = step.end - switching * min(2 * instant, step.dt / 2)
            allowed = partial(controller.allowed, self.progress, step)
            errors: dict[int, float] = {}
            try:
                trial = self._attempt(step, clock, allowed)
            except StepError as failure:
                why = f"it fails. {failure}"
            else:
                if not controller.passes(step, trial.errors):
                    errors, why = trial.errors, INACCURATE
                elif trial.rises:
                    why = RISES
                else:
                    break
            self.rejected += 1
            if not (controller.is_smallest(self.progress, step) and self._has_recourse(step)):
                self.progress = controller.reject(self.progress, step, errors, why)

        self._commit(trial, step, sliver=step.dt < SHRINK * self.progress.dt)
        progress = controller.accept(
            self.progress, step, trial.errors, trial.change, trial.amplitude
        )
        self.progress = progress
        if switching:
            self._restart()
        change = float(np.max(trial.change / progress.peak, where=progress.peak > 0, initial=0))
        fresh = t == progress.origin
        return self._collapse.check(
            step.end, step.dt, goal.end, change, fresh=fresh, steered=steered
        )

    def _restart(self) -> None:
        self._forget()
        self.progress = self.controller.restart(self.progress, self._rates()[0])

    def _rates(self) -> tuple[float, float]:
        """The rate of the longest wave, or of a wave that grows faster; and that of growth."""
        (t, values), problem = self.present, self.system.problem
        problem.set_time(t + 2 * SMALLEST * abs(t))  # past a switch
        curvatures = np.nan_to_num(problem.potentials.curvature(values), posinf=0)
        problem.set_time(t)
        rate = growth = 0.0
        for symbol, convex, concave in zip(problem.symbols, *curvatures, strict=True):
            _, stiffness, mobility = symbol
            rate = max(rate, mobility[0] * (stiffness + symbol.force(convex))[0])
            growth = max(growth, np.max(mobility * (symbol.force(concave) - stiffness)))
        return float(max(rate, growth)), float(growth)
