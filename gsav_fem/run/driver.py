"""What all ways to step have in common: a state, and what the stepper may ask of it."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..control.goal import Goal
from ..errors import StepError
from ..galerkin.mobilities import LEAST
from ..linear.base import Sigma
from ..method.accounts import first_state, with_new_potentials
from ..method.bdf import Bdf
from ..method.formulas import BDF1
from ..method.observables import EnergyScale, Observables
from ..method.stabilizers import Stabilizer
from ..method.state import State
from ..method.step import Step
from ..method.subproblems import Plan
from ..parallel import Array, Mask
from .memory import Memory, recalled, recalled_state, stored_state

# Derived: a step of this part of the fastest wave's time shows the start to six digits.
INSTANT = 1e-6
# Derived: but it spans so many floats of t, or its own length would be a guess.
FEWEST_FLOATS = 1e3


class Counts(NamedTuple):
    rejected: int
    factorizations: int
    solves: int
    estimates: int


class Driver(ABC):
    """Takes steps by the `paper`'s method or by `bdf`. Methods are collective."""

    state: State
    REMEMBERS: tuple[str, ...]  # the attributes that the next step depends on, beside the state

    def __init__(self, paper: Step, stabilizer: Stabilizer) -> None:
        self.paper, self.bdf, self.stabilizer = paper, Bdf(paper.system), stabilizer
        self.system, self.rejected = paper.system, 0
        self.problem, self.solver = self.system.problem, self.system.solver

    @property
    @abstractmethod
    def dt(self) -> float:
        """The next step to try."""

    @abstractmethod
    def prepare(self) -> None:
        """Choose the first step, once the checks have seen the start."""

    @abstractmethod
    def step(self, goal: Goal) -> str | None:
        """Take one accepted step. Returns the text of a warning that is due."""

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
        solves = self.paper.solves + self.paper.settling.solves
        estimates = self.bdf.sweeps + self.bdf.probes.count
        return Counts(self.rejected, self.solver.factorizations, solves, estimates)

    def restart(self, values: Array, t: float, net_energy: float | None) -> None:
        """Begin afresh. A jump from `net_energy` counts as work."""
        if fault := self.problem.fault(values, t, None):
            raise ValueError(fault)
        self.adopt(first_state(self.paper, values, t, net_energy))

    def adopt(self, state: State) -> None:
        """Go on from this state, and tell the stabiliser and the checks of its mobilities."""
        self.state, envelope = state, state.envelope
        if self.problem.mobilities or self.problem.sources.reacting:
            self.problem.bound_mobilities(envelope.bounds, envelope.swings, envelope.reactions)
            self.problem.mobilities.leak(envelope.bounds)

    def commit(self, state: State, drive: Array | None = None) -> None:
        """Measure the mobilities and go on, unless they are refused. A `drive` shows reactions."""
        if fault := self.problem.fault(state.values, state.clock, state.drive_at(state.t, 1)):
            raise StepError(f"At t = {state.t:g}: {fault}")
        envelope = self.paper.envelopes.around(state.values, state.clock, drive, state.envelope)
        self.adopt(replace(state, envelope=envelope))

    def amplitudes(self) -> Array:
        return np.asarray(self.system.norms([self.newest])[0])

    def follow_potentials(self) -> None:
        self.state = with_new_potentials(self.paper, self.state)

    def pool(self, fields: Mask) -> None:  # noqa: B027
        """Take note that these fields have handed parts of the solution to one another."""

    def follow_inputs(self) -> None:
        """Take note that the user has changed a potential, a source or a mobility."""
        self.commit(with_new_potentials(self.paper, self.state))

    def motion(self) -> Array | None:
        """The nodal rate of change over the last step, if there was one."""
        levels, steps = self.state.levels, self.state.steps
        return (levels[0].values - levels[1].values) / steps[0] if steps else None

    def surprise(self) -> Array | None:
        """How far the next step would end from its prediction, if steps are chosen by that."""
        return None

    def drive(self, t: float) -> Array | None:
        """μ and φ_t at a time within the last step, if the user reads them."""
        if not self.problem.shows_drives:
            return None
        if self.state.drives:  # noise cannot be interpolated
            return self.state.drive_at(t, 1 if self.problem.thermal else 2)
        with suppress(StepError):
            return self._drive_at_start()
        return self.problem.new_drive() + np.nan

    def _drive_at_start(self) -> Array:
        """That of a step too short to change anything, which is then discarded."""
        problem, t, values = self.problem, self.state.t, self.newest
        curvatures = np.nan_to_num(np.maximum(*problem.curvature(values)), posinf=0)
        pairs = zip(problem.symbols, curvatures, strict=True)
        fastest = max(s.fastest_mobility() * (s.at_mesh_scale() + c[0]) for s, c in pairs)
        end = t + max(
            INSTANT / (fastest if fastest**2 > LEAST else 1), FEWEST_FLOATS * np.spacing(t)
        )
        return self._instant(end).drives[0].rows

    def _instant(self, end: float) -> State:
        problem, t, values = self.problem, self.state.t, self.newest
        none = Sigma(((0.0,) * 3,) * len(problem.fields))
        plan = Plan(
            BDF1, end, end - t, none, True, INSTANT, 0 * values if problem.thermal else None
        )
        state = replace(self.state.kept(1), levels=(self.system.level(values),))
        return self.paper.attempt(state, plan).state

    def look_back(self, t: float) -> tuple[Array, Observables]:
        """The nodal values and the numbers at a time within the last step."""
        if t == self.state.t:
            return self.newest, self.observables
        return self.paper.trials.look_back(self.state, t)

    def memory(self) -> Memory:
        parts = [getattr(self, name) for name in self.REMEMBERS]
        rows, numbers = stored_state(self.state, self.problem.tracked, *parts)
        return Memory(rows, numbers | {"stabilizer": {"bound": self.stabilizer.bound}})

    def recall(self, memory: Memory) -> bool:
        """Take up a memory of the same settings, if it has all that is needed."""
        if "auxiliary" not in (numbers := memory.numbers):
            return False
        for name in self.REMEMBERS:
            setattr(self, name, recalled(getattr(self, name), numbers))
        bound = numbers.get("stabilizer", {}).get("bound")
        if np.shape(bound) == self.stabilizer.bound.shape:
            self.stabilizer.bound = np.array(bound)
        state = recalled_state(self.state, memory, self.problem.tracked).kept(self.paper.used + 1)
        self.adopt(replace(state, levels=tuple(self.system.level(x.values) for x in state.levels)))
        return True
