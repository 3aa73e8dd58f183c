"""The paper's way to step: one sweep from an extrapolation, at a fixed step or under control."""

import numpy as np

from ..control.fixed import FixedStep
from ..control.goal import Goal
from ..control.settings import Adaptive
from ..control.thermal import ThermalStep
from ..galerkin.problem import Problem
from ..linear.base import Solver
from ..method.drives import RATE, Drives
from ..method.formulas import BDF1, FORMULAS
from ..method.integrator import Integrator, Past
from ..method.levels import OLD
from ..method.readout import drive_at
from ..method.scale import EnergyScale
from ..method.schemes import Scheme
from ..method.stabilizers import Stabilizer
from ..method.values import Observables
from ..parallel import Array
from .driver import Counts, Memory
from .memory import recalled, stored
from .named import NamedStep


class Extrapolated:
    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        scheme: Scheme,
        stabilizer: Stabilizer,
        dt: float | Adaptive,
    ) -> None:
        self.problem, self.solver, formula = problem, solver, FORMULAS[scheme.formula]
        self.control: ThermalStep | NamedStep | FixedStep
        if problem.thermal:
            tol = (dt if isinstance(dt, Adaptive) else Adaptive()).tol
            self.integrator = Integrator(problem, solver, scheme, BDF1, 2, tol)
            self.control = ThermalStep(self.integrator, stabilizer, dt)
        elif isinstance(dt, Adaptive):
            # The two-step laws hold for a constant step only, so bdf1's form is reported.
            self.integrator = Integrator(problem, solver, scheme, BDF1, formula.order + 2, dt.tol)
            self.control = NamedStep(self.integrator, stabilizer, formula, dt)
        else:
            self.integrator = Integrator(problem, solver, scheme, formula, formula.order + 1)
            self.control = FixedStep(self.integrator, stabilizer, formula, dt)

    @property
    def newest(self) -> Array:
        return self.integrator.newest

    @property
    def observables(self) -> Observables:
        return self.integrator.observables

    @property
    def scale(self) -> EnergyScale:
        return self.integrator.scale

    @property
    def dt(self) -> float:
        return self.control.dt

    @property
    def counts(self) -> Counts:
        solves = self.integrator.solves, self.control.estimator.solves
        return Counts(self.control.rejected, self.solver.factorizations, *solves)

    def restart(self, values: Array, t: float, net_energy: float | None) -> None:
        self.integrator.start(values, t, net_energy)

    def prepare(self) -> None:
        self.control.stabilizer.follow(self.newest)
        self.control.restart()

    def follow_potentials(self) -> None:
        self.integrator.follow_potentials()

    def follow_inputs(self) -> None:
        self.integrator.follow_potentials()
        self.integrator.follow_mobilities()
        self.control.follow_inputs()

    def step(self, goal: Goal) -> str | None:
        return self.control.step(goal)

    def motion(self) -> Array | None:
        levels = self.integrator.levels
        if len(levels.steps) < 2:
            return None
        return (levels.values(OLD) - levels.values(OLD + 1)) / levels.steps[0]

    def drive(self, t: float) -> Array | None:
        return drive_at(self.integrator, t)

    def look_back(self, t: float) -> tuple[Array, Observables]:
        control = self.control
        return (control if isinstance(control, ThermalStep) else self.integrator).look_back(t)

    def memory(self) -> Memory:
        it, control, past = self.integrator, self.control, self.integrator.past
        rows = [it.levels.values(OLD + n) for n in range(len(it.levels.steps))]
        rows += [row for drive in past.drives.values for row in drive]
        parts = control.memory, control.stabilizer.memory, control.estimator.memory
        numbers = stored(past.state, past.scale, past.envelope, *parts)
        numbers["drives"] = {"times": past.drives.times, "tracked": self.problem.tracked}
        return Memory(rows, numbers | {"steps": it.levels.steps, "auxiliary": past.auxiliary})

    def recall(self, memory: Memory) -> bool:
        (rows, numbers), it, control = memory, self.integrator, self.control
        if "auxiliary" not in numbers or (
            isinstance(control, NamedStep) and "progress" not in numbers
        ):
            return False
        control.memory = recalled(control.memory, numbers)
        control.stabilizer.memory = recalled(control.stabilizer.memory, numbers)
        control.estimator.memory = recalled(control.estimator.memory, numbers)
        count = len(numbers["steps"])
        kept = slice(min(it.levels.depth, count))
        known = numbers.get("drives", {"times": [], "tracked": [[False]] * 2})
        shape = len(known["times"]), 1 + any(known["tracked"][RATE]), self.problem.size
        found = np.reshape(rows[count : count + shape[0] * shape[1]], shape)
        drives = Drives(tuple(known["times"]), tuple(found[:, : len(self.problem.new_drive())]))
        if (self.problem.tracked > known["tracked"]).any():  # a record is new
            drives = Drives()
        state, envelope = recalled(it.observables, numbers), recalled(it.past.envelope, numbers)
        auxiliary = np.array(numbers["auxiliary"][kept])
        past = Past(state, auxiliary, recalled(it.scale, numbers), envelope, drives)
        it.restore(rows[kept], numbers["steps"][kept], past)
        # Before work was counted, the lowest energy of a driven run meant nothing.
        if "work" not in numbers["state"] and self.problem.driven:
            control.follow_inputs()
        return True
