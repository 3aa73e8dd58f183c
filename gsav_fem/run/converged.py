"""The default way to step: the converged step under the controller."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..control.controller import ENDLESS, Step
from ..control.renewal import Ledger
from ..control.settings import Adaptive
from ..errors import StepError
from ..flow.drives import RATE
from ..galerkin.problem import Problem
from ..galerkin.terms import Point
from ..linear.base import Solver
from ..method.accounts import first_state
from ..method.bdf import Bdf, Request, Trial
from ..method.formulas import backward
from ..method.readout import INSTANT, instant
from ..method.scale import EnergyScale
from ..method.state import State
from ..method.values import Observables
from ..parallel import Array
from ..system.constant import Setup
from ..system.system import System
from .adaptive import AdaptiveLoop, Allowed
from .driver import Counts, Memory
from .memory import recalled, stored

# Tuned: steps to each doubling. They are fine, since a new step needs no new factor.
RUNGS = 8
# Tuned: the steps between two looks at the curvature.
STRIDE = 5


class Converged(AdaptiveLoop[Trial]):
    """`state`, `progress` and `ledger` are all that it remembers."""

    state: State
    _last: tuple[Trial, Array] | None
    _motion: Callable[[], Array] | None

    def __init__(self, problem: Problem, solver: Solver, settings: Adaptive) -> None:
        super().__init__(System(problem, solver), settings, None, RUNGS)
        self.problem, self.solver, self._bdf = problem, solver, Bdf(self.system)
        self.ledger, self._failed, self._tol = Ledger(), False, settings.tol

    @property
    def present(self) -> tuple[float, Array]:
        return self.state.t, self.state.values

    @property
    def newest(self) -> Array:
        return self.state.values

    @property
    def observables(self) -> Observables:
        return self.state.observables

    @property
    def scale(self) -> EnergyScale:
        return self.state.scale

    @property
    def counts(self) -> Counts:
        bdf = self._bdf
        factorizations = self.solver.factorizations + bdf.preconditioners.jacobians
        return Counts(self.rejected, factorizations, bdf.sweeps + bdf.responses, bdf.probes.count)

    def restart(self, values: Array, t: float, net_energy: float | None) -> None:
        self._motion = self._last = None
        self._take(first_state(self.system, values, t, net_energy))

    def prepare(self) -> None:
        self.begin()

    def follow_potentials(self) -> None:
        state, old = self.state, self.observables
        potential = self.system.potential(state.values, state.clock)
        change = potential - old.potential
        if np.abs(change).sum() > state.scale.noise(old):
            jump = float(change.sum())
            new = replace(old, potential=potential, work=old.work + jump)
            new = replace(new, carried=old.carried + jump, modified_energy=new.energy)
            scale, potentials = state.scale.shifted(new), state.potentials + change
            self.state = replace(state, observables=new, scale=scale, potentials=potentials)

    def follow_inputs(self) -> None:
        self.follow_potentials()
        found = self.system.mobilities(self.newest, self.state.clock)
        self._take(replace(self.state, mobilities=np.array(found)))
        felt = True
        if self._last:
            trial, before = self._last
            effect = self.system.norms(
                [self._bdf.probes.pull(trial.last.sweep, trial.last.mix) - before]
            )[0]
            felt = bool((effect > self._tol**2 * trial.change + trial.last.floor).any())
        self.steer(felt)

    def motion(self) -> Array | None:
        return self._motion() if self._motion else None

    def drive(self, t: float) -> Array | None:
        if not self.problem.shows_drives:
            return None
        state, drive = self.state, self.problem.new_drive()
        if state.rate is None:  # a step too short to change anything shows those of the start
            end = t + instant(self.problem, state.values, t)
            setup = self._bdf.preconditioners.constant(state.values, end - t, state.mobilities[1])
            request = Request(
                end, end, 1, setup, False, lambda change: INSTANT * change, self.progress.peak[0]
            )
            with suppress(StepError):
                state = self._bdf.advance(state, request).state
        if state.rate is None:
            return drive + np.nan
        drive[: len(state.levels[0]) - 1], drive[RATE:] = state.levels[0][1:], state.rate
        return drive

    def look_back(self, t: float) -> tuple[Array, Observables]:
        """Its steps land on every time that is wanted."""
        return self.newest, self.observables

    def _attempt(self, step: Step, clock: float, allowed: Allowed) -> Trial:
        bdf, ledger, failed, self._last = self._bdf, self.ledger, True, None
        setup, renew = self._setup(step, clock)
        self.state = replace(self.state, setup=setup)
        sweeps, jacobians = bdf.sweeps, bdf.preconditioners.jacobians
        try:
            trial = bdf.step(
                self.state,
                Request(step.end, clock, step.order, setup, renew, allowed, self.progress.peak[0]),
            )
            self.state, failed = replace(self.state, setup=trial.state.setup), trial.rises
            return trial
        finally:
            spent = bdf.sweeps - sweeps, bdf.preconditioners.jacobians - jacobians
            elapsed = step.start - self.progress.origin
            self.ledger = ledger.after(bdf.preconditioners.price, *spent, step.dt, elapsed, failed)
            self._failed = failed

    def _setup(self, step: Step, clock: float) -> tuple[Setup, bool]:
        """The preconditioner for a step, and whether its Jacobian is to be taken anew."""
        state, preconditioners = self.state, self._bdf.preconditioners
        gaps = state.gaps(step.end)[: step.order]
        tau, old, highest = backward(gaps)[0], state.setup, state.mobilities[1]
        if self.problem.mobilities.timed:
            highest = np.fmax(highest, self.system.mobilities(state.values, clock, False).high)
        if not self.ledger.linearised:
            look = self._failed or self.progress.steps % STRIDE == 0
            kept = old if old and old.point is None else None
            return preconditioners.constant(state.values, tau, highest, kept, look), False
        if old and old.point and not self.ledger.due and preconditioners.serves(old, tau, highest):
            return old, False
        return preconditioners.linearised(Point(clock, state.values, None), tau, highest), True

    def _has_recourse(self, step: Step) -> bool:
        if self.ledger.linearised or self.ledger.patience >= ENDLESS:
            return False
        self.ledger = replace(self.ledger.switched(0.0, step.dt), patience=ENDLESS)
        return True

    def _commit(self, trial: Trial, step: Step, sliver: bool) -> None:
        state, before = trial.state, self.newest
        found = self.system.mobilities(state.values, state.clock)  # first, since it may be refused
        state = replace(state, mobilities=np.array(found))
        if self.progress.ramp <= step.start:  # to see what the callback's next change does
            self._last = trial, self._bdf.probes.pull(trial.last.sweep, trial.last.mix)
        self._motion = lambda: (state.values - before) / step.dt
        if sliver and len(state.steps) > 1 and state.steps[1] < 2 * self.progress.dt:
            state = state.without_previous()
        self._take(state.kept(self.controller.highest + 1))

    def _forget(self) -> None:
        state = self.state  # a switch does its work at once, so the clock goes just past it
        self.state = replace(state.kept(1), clock=max(state.clock, 2 * state.t - state.clock))
        self.follow_potentials()

    def _take(self, state: State) -> None:
        """Also tell the checks, and the first step, how large the mobilities are."""
        self.state, highest = state, state.mobilities[1]
        if self.problem.mobilities:
            self.problem.bound_mobilities(highest, 1 + 0 * highest, 0 * highest)

    def memory(self) -> Memory:
        state, further = self.state, list[Array]()

        def collect(row: Array) -> Array:
            further.append(row)
            return row

        state.mapped(collect)
        width, setup = len(state.levels[0]), state.setup
        del further[: width * len(state.levels) : width]
        point = setup and setup.point
        numbers = stored(state.observables, state.scale, self.progress, self.ledger)
        numbers["steps"] = [*state.steps, 0.0]
        numbers["levels"] = {
            "clock": state.clock,
            "potentials": state.potentials,
            "supplied": state.supplied,
            "mobilities": state.mobilities,
            "tracked": self.problem.tracked,
            "rate": state.rate is not None,
            "setup": setup and {"tau": setup.tau, "sigma": setup.sigma, "bounds": setup.bounds},
            "jacobian": point and point.t,
        }
        return Memory([*(level[0] for level in state.levels), *further], numbers)

    def recall(self, memory: Memory) -> bool:
        rows, numbers = memory
        known, count = numbers.get("levels"), len(numbers["steps"])
        if known is None:
            return False
        fresh, further = self.state, iter(rows[count:])
        tracked = np.array(known["tracked"])
        had_mu = bool(System.chemical_fields(self.problem, tracked))
        levels = [np.array([row, next(further) if had_mu else 0 * row]) for row in rows[:count]]
        rate, setup = next(further) if known["rate"] else None, None
        alike = np.array_equal(tracked, self.problem.tracked)  # unless a record is new
        if given := known["setup"]:
            setup = Setup(given["tau"], np.array(given["sigma"]), np.array(given["bounds"]))
        if setup and known["jacobian"] is not None and alike:
            values, *drive = further
            point = Point(known["jacobian"], values, np.array(drive) if drive else None)
            setup = replace(setup, point=point)
        state = State(
            recalled(fresh.observables, numbers),
            recalled(fresh.scale, numbers),
            known["clock"],
            tuple(level[: len(fresh.levels[0])] for level in levels),
            tuple(numbers["steps"][:-1]),
            np.array(known["potentials"]).reshape(count, -1),
            np.array(known["supplied"]),
            np.array(known["mobilities"]),
            rate if alike else None,
            setup,
        )
        self._take(state)
        if count > 1:
            self._motion = lambda: (rows[0] - rows[1]) / state.steps[0]
        self.progress, self.ledger = (recalled(p, numbers) for p in (self.progress, self.ledger))
        return True
