"""The default way to step: the converged step under the controller."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..control.controller import HIGHEST_ORDER, Controller, Step
from ..control.renewal import Ledger
from ..control.settings import Adaptive
from ..errors import StepError
from ..galerkin.vectors import combine
from ..linear.base import Operator
from ..method import step as paper
from ..method.bdf import Estimate, Request
from ..method.formulas import BDF1, backward, lagrange
from ..method.observables import SLIGHT
from ..method.schemes import Scheme
from ..method.stabilizers import STRIDE, Stabilizer
from ..method.state import State
from ..parallel import Array
from ..system.constant import Setup
from ..system.preconditioners import serves
from ..system.system import System
from .adaptive import Allowed, Controlled
from .driver import Counts
from .memory import Memory


class Converged(Controlled):
    REMEMBERS: tuple[str, ...] = ("progress", "ledger")

    def __init__(
        self,
        system: System,
        scheme: Scheme,
        stabilizer: Stabilizer,
        settings: Adaptive,
        highest: int,
    ) -> None:
        step = paper.Step(system, scheme, BDF1, HIGHEST_ORDER, settings.tol)
        super().__init__(step, stabilizer, settings, Controller, highest)
        self.ledger = Ledger()

    @property
    def counts(self) -> Counts:
        bdf = self.bdf
        factorizations = self.solver.factorizations + bdf.preconditioners.jacobians
        return Counts(self.rejected, factorizations, bdf.sweeps + bdf.responses, bdf.probes.count)

    def memory(self) -> Memory:
        rows, numbers = super().memory()
        return Memory(rows, numbers | {"kinks": self.problem.kinks.widths})

    def recall(self, memory: Memory) -> bool:
        if len(widths := memory.numbers.get("kinks", [])) == len(self.problem.kinks.widths):
            self.problem.kinks.widths = np.array(widths)
        return super().recall(memory)

    def surprise(self) -> Array | None:
        state, progress = self.state, self.progress
        # Under bounds a miss is mostly of kinks, which differ from mesh to mesh.
        if self.problem.bounds or not (progress.steps and state.steps):
            return None
        step = self.controller.propose(progress, state.t, np.inf)
        try:
            new = self._attempt(state, step, partial(self.controller.allowed, progress, step))[0]
        except StepError:
            return None
        weights = lagrange((-state.gaps(step.end)[: step.order + 1]).tolist(), 0.0)
        return new.values - combine(weights, (level.values for level in state.levels))

    def commit(self, state: State, drive: Array | None = None) -> None:
        if fault := self.problem.bounds.fault(state.values, self.newest):
            raise StepError(f"At t = {state.t:g}: {fault}")
        super().commit(state, drive)

    def _instant(self, end: float) -> State:
        if not self.problem.flow.restricted:
            return super()._instant(end)
        state, peak = self.state.kept(1), self.progress.peak[0]
        wanted = Operator(end - state.t, 1.0, self.stabilizer.given, tuple(state.envelope.bounds))
        setup, allowed = Setup(wanted, state.point), partial(np.multiply, SLIGHT)
        return self.bdf.advance(state, Request(end, end, 1, setup, True, allowed, peak)).state

    def _attempt(self, old: State, step: Step, allowed: Allowed) -> tuple[State, Estimate]:
        bdf, preconditioners, failed = self.bdf, self.bdf.preconditioners, True
        envelope = self.paper.envelopes.ahead(old.values, step.clock, old.envelope)
        old = replace(old, envelope=envelope)
        setup, renew = self._setup(old, step)
        sweeps, jacobians, peak = bdf.sweeps, preconditioners.jacobians, self.progress.peak[0]
        try:
            trial = bdf.step(
                old, Request(step.end, step.clock, step.order, setup, renew, allowed, peak)
            )
            setup, failed = trial.state.setup or setup, trial.estimate.rises
            return trial.state, trial.estimate
        except StepError:
            if self.problem.kinks.round(old.values, self.controller.tol, old.scale.size):
                self.follow_potentials()
            raise
        finally:  # even an attempt that fails leaves its matrix, and has its cost
            spent = bdf.sweeps - sweeps, preconditioners.jacobians - jacobians
            elapsed = step.start - self.progress.origin
            self.ledger = self.ledger.after(preconditioners.price, *spent, step.dt, elapsed, failed)
            constant = setup.point is None and not self.ledger.linearised
            if failed and constant and self.problem.bounds:
                self.ledger = self.ledger.switched(spent[0], step.dt)  # a shorter step is no easier
            self.state = replace(self.state, setup=setup)

    def _setup(self, state: State, step: Step) -> tuple[Setup, bool]:
        """The preconditioner for a step, and whether its Jacobian is to be taken anew."""
        tau, old = backward(state.gaps(step.end)[: step.order])[0], state.setup
        bounds = tuple(np.asarray(state.envelope.bounds).tolist())
        wanted = Operator(tau, 1.0, self.stabilizer.given, bounds)
        if not self.ledger.linearised:
            look = self.ledger.due or self.progress.steps % STRIDE == 0
            kept = old if old and old.point is None else None
            return self.bdf.preconditioners.constant(state.point, wanted, kept, look), False
        if old and old.point and not self.ledger.due and serves(old, wanted):
            return old, False
        return Setup(wanted, state.point._replace(t=step.clock)), True
