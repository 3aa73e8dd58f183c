"""The loop of every adaptive step: propose, attempt, and accept or reject."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..control.collapse import Collapse
from ..control.controller import ENDLESS, SHRINK, SMALLEST, Controller, Progress, Step
from ..control.goal import Goal
from ..control.settings import Adaptive
from ..errors import StepError
from ..galerkin.switches import Switches
from ..method import step as paper
from ..method.bdf import Estimate
from ..method.stabilizers import Stabilizer
from ..method.state import State
from ..parallel import Array, Mask
from .driver import Driver
from .memory import Memory

INACCURATE = (
    "its error stays above tol. The solution may be blowing up, the potential or a source may be "
    "singular, or tol may be below round-off. Check that the energy is bounded below, or raise tol."
)
RISES = (
    "the true energy rises. The potential may not be smooth, or the scheme's account of it may "
    "have drifted. Smooth the potential, or leave `scheme` out."
)

type Allowed = Callable[[Array], Array]


class Controlled(Driver):
    """Steps under a controller of this `kind`, at orders up to the `highest`."""

    progress: Progress
    REMEMBERS: tuple[str, ...] = ("progress",)

    def __init__(
        self,
        step: paper.Step,
        stabilizer: Stabilizer,
        settings: Adaptive,
        kind: type[Controller],
        highest: int,
    ) -> None:
        super().__init__(step, stabilizer)
        self._switches, self._tol = Switches(self.problem.flow), settings.tol
        wary = self.problem.steerable or not self._switches.complete
        self.controller = kind(settings, highest, wary, self.problem.sources.reactive)
        self._collapse = Collapse(settings.tol)
        self._steered = self._felt = False

    @abstractmethod
    def _attempt(self, old: State, step: Step, allowed: Allowed) -> tuple[State, Estimate]:
        """Compute the step from a state. May raise StepError."""

    @property
    def dt(self) -> float:
        return self.progress.dt

    def prepare(self) -> None:
        amplitude, self._steered = self.amplitudes(), False
        self.progress = self.controller.start(self.state.t, *self._rates(), amplitude)

    def recall(self, memory: Memory) -> bool:
        return "progress" in memory.numbers and super().recall(memory)

    def follow_inputs(self) -> None:
        """A change that the solution does not feel, as that of an idle penalty, holds no step."""
        super().follow_inputs()
        self._steered = self._felt = True
        if self.state.pull is not None:
            sweep, change = self.bdf.pull(self.state), self.progress.speed * self.state.steps[0]
            effect = self.system.norms([sweep.correction[self.system.nodal] - self.state.pull])[0]
            self._felt = bool((effect > self._tol**2 * change + self.bdf.probes.noise(sweep)).any())

    def pool(self, fields: Mask) -> None:
        """A field that was empty would be allowed no error, so it inherits the others' past."""
        past = {name: getattr(self.progress, name) for name in ("peak", "size", "path", "speed")}
        most = {name: a.max(axis=1, where=fields, initial=0)[:, None] for name, a in past.items()}
        pooled: dict[str, Any] = {name: np.where(fields, most[name], past[name]) for name in past}
        self.progress = replace(self.progress, **pooled)

    def step(self, goal: Goal) -> str | None:
        controller, t = self.controller, self.state.t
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
            if switching := switch is not None and step.end == until:
                step = step._replace(early=min(2 * instant, step.dt / 2))
            old, refuted = self.state if progress.steps else self.state.kept(1), None
            try:
                new, estimate = self._attempt(
                    old, step, partial(controller.allowed, self.progress, step)
                )
            except StepError as failure:
                why = f"it fails. {failure}"
            else:
                if not estimate.error <= 1:
                    refuted, why = estimate, INACCURATE
                elif estimate.rises:
                    why = RISES
                else:
                    break
            self.rejected += 1
            self.progress = controller.reject(self.progress, step, refuted, why)

        sliver = step.dt < SHRINK * self.progress.dt
        if sliver and len(new.steps) > 1 and new.steps[1] < 2 * self.progress.dt:
            new = new.without_previous()
        if steered:  # to see what the callback's next change does
            new = replace(new, pull=self.bdf.pull(new).correction[self.system.nodal])
        self.commit(new.kept(controller.highest + 1))
        progress = self.progress = controller.accept(self.progress, step, estimate)
        if switching:
            self._restart()
        change = float(np.max(estimate.change / progress.peak, where=progress.peak > 0, initial=0))
        fresh = t == progress.origin
        return self._collapse.check(
            step.end, step.dt, goal.end, change, fresh=fresh, steered=steered
        )

    def _restart(self) -> None:
        """The next step reads no past. A switch does its work at once, so the clock passes it."""
        state = self.state
        self.state = replace(state, clock=max(state.clock, 2 * state.t - state.clock))
        self.follow_potentials()
        self.progress = self.controller.restart(self.progress, self._rates()[0])

    def _rates(self) -> tuple[float, float]:
        """The rate of the longest wave, or of a wave that grows faster; and that of growth."""
        t, values, problem = self.state.t, self.newest, self.problem
        problem.set_time(t + 2 * SMALLEST * abs(t))  # past a switch
        curvatures = np.nan_to_num(problem.curvature(values), posinf=0)
        problem.set_time(t)
        rate = growth = 0.0
        for symbol, convex, concave in zip(problem.symbols, *curvatures, strict=True):
            _, stiffness, mobility = symbol
            rate = max(rate, mobility[0] * (stiffness + symbol.force(convex))[0])
            growth = max(growth, np.max(mobility * (symbol.force(concave) - stiffness)))
        return float(max(rate, growth)), float(growth)
