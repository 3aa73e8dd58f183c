"""The error of a trial step, from what its equations leave over."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..linear.base import Operator
from ..parallel import Array, reduce
from .drives import CHEMICAL
from .forces import Forces
from .formulas import lagrange, level, padded
from .integrator import Integrator
from .levels import NEW, OLD
from .lift import solve_lifted
from .values import Observables, Trial

# Tuned: a change of μ below this part of the terms that it is the sum of is round-off.
MU_ROUND_OFF = 1e-13

type End = tuple[int, float, float]  # a level, its time, and its weight in the true terms


@dataclass(frozen=True)
class Amplitudes:
    """How far each field has strayed from the mean that it started with."""

    first_masses: Array
    peaks: Array  # the largest amplitude so far


class Estimate(NamedTuple):
    """Arrays have one entry for each field, in that field's own units. Norms are those of L²."""

    error: Array
    change: Array  # ‖φⁿ⁺¹ − φⁿ‖
    push: Array  # the change that the sources alone would make
    amplitude: Array  # before the step
    peak: Array  # the largest amplitude before the step
    defect_work: Array  # the defect times the increment
    friction_work: Array  # the force that moves the field, times the increment


class Estimator:
    """Solves with A for the defect and the truncation error together.

    The defect is what the step took for the forces, the sources and the mobilities, less the true
    ones. A stabilised run that lags is smooth in time, and only the defect shows it.
    """

    def __init__(self, integrator: Integrator) -> None:
        self._integrator = integrator
        problem, solver = integrator.problem, integrator.solver
        self._forces = Forces(problem, solver)
        self._volumes = np.array([field.space.volume for field in problem.fields])
        self.memory = Amplitudes(*np.zeros((2, len(problem.fields))))
        self.solves = 0
        self._defect, self._error = np.zeros((1, solver.size)), np.zeros((1, solver.width))
        self._rate, self._rest, self._work, self._force = np.zeros((4, solver.size))
        self._nodal_force = np.zeros(problem.size)
        self._old_loads = np.zeros((len(problem.potentials), problem.size))

    @property
    def error(self) -> Array:
        """Of the last estimate, in the solver's coordinates."""
        return np.array(self._error[0, : self._integrator.solver.size])

    def restart(self) -> None:
        start = self._integrator.observables
        self.memory = replace(self.memory, first_masses=start.masses)
        self.memory = replace(self.memory, peaks=self.amplitudes(start))

    def accept(self, peaks: Array) -> None:
        self.memory = replace(self.memory, peaks=peaks)

    def amplitudes(self, state: Observables) -> Array:
        """The norm of each field's departure from the mean that it started with."""
        first = self.memory.first_masses
        squares = state.squares - (2 * state.masses - first) * first / self._volumes
        return np.sqrt(np.maximum(squares, 0))

    def estimate(self, trial: Trial, truncation: bool = True, trapezoid: bool = False) -> Estimate:
        """The trial must have its `loads`. Without `truncation`, the defect's error alone.

        With `trapezoid`, terms in time are compared with their values at both ends of the step.
        """
        it, plan, dt = self._integrator, trial.plan, trial.state.dt
        levels, solver, source = it.levels, it.solver, trial.subproblems.push.sources
        step = level(NEW, levels.size) - level(OLD, levels.size)
        # Without enough levels for a truncation error, bdf1 is compared with the trapezoidal rule.
        starting = truncation and plan.formula.order == 1 and not plan.weights.residual.any()
        theta = 0.5 if starting else plan.formula.theta

        force, defect = self._true_force(trial, theta), self._taken_force(trial)
        friction = self._products(defect, trial) + self._linear_work(trial)
        defect -= force
        works = [*self._products(defect, trial), *friction]
        if starting:
            defect += levels.mix_forces(step / 2, self._work)
        times = (plan.t, it.observables.t) if starting or trapezoid else (plan.t_theta,) * 2
        ends = [end for end in zip((NEW, OLD), times, (theta, 1 - theta), strict=True) if end[2]]
        rate = (
            self._source_defect(trial, ends)
            if starting or trapezoid or it.problem.sources.reactive
            else None
        )
        if it.problem.mobilities:
            rest = self._mobility_defect(trial, ends)
            rate = rest if rate is None else np.add(rate, rest, out=self._rate)
        if truncation and plan.weights.residual.any():
            residual = levels.mix_coordinates(-plan.weights.residual / dt, self._work)
            rate = residual if rate is None else np.add(rate, residual, out=self._rate)

        partials = self.response(defect, rate, self._boundary_defect(trial))
        partials += solver.squares(levels.mix_coordinates(step, self._work))
        partials += [0.0] * len(self._volumes) if source is None else solver.squares(source)
        totals = reduce(it.problem.comm, [*partials, *works])
        *squares, defect_work, friction = np.abs(totals).reshape(5, -1)
        error, change, speed = np.sqrt(squares)
        if speed.any() and levels.stabilizes(plan.sigma):
            friction = np.where(speed > 0, self._friction_against_sources(trial), friction)
        if it.problem.mobilities and truncation:
            defect_work = defect_work + self._inertia(trial, friction)
        amplitude = self.amplitudes(it.observables)
        peak = np.maximum(self.memory.peaks, amplitude)
        return Estimate(error, change, dt * speed, amplitude, peak, defect_work, friction)

    def response(
        self, force: Array, rate: Array | None = None, lift: tuple[Operator, Array] | None = None
    ) -> list[float]:
        """This rank's part of each field's squared change under this force and rate, by A."""
        solver = self._integrator.solver
        if lift is None:
            solver.solve(force[None], rate, self._error, rough=True)
        else:
            solve_lifted(solver, lift[0], (force[None], rate), lift[1], self._error, rough=True)
        self.solves += 1
        return solver.squares(self._error[0, : solver.size])

    def _products(self, force: Array, trial: Trial) -> Array:
        """This rank's part of the force times the increment, field by field."""
        parts = self._integrator.solver.parts
        return np.array([force[part] @ trial.increment[part] for part in parts])

    def _linear_work(self, trial: Trial) -> Array:
        levels, theta = self._integrator.levels, trial.plan.formula.theta
        work = theta * self._products(levels.force(NEW), trial)
        return work + (1 - theta) * self._products(levels.force(OLD), trial) if theta < 1 else work

    def _true_force(self, trial: Trial, theta: float) -> Array:
        """θb(φⁿ⁺¹) + (1 − θ)b(φⁿ)."""
        it = self._integrator
        assert trial.loads is not None
        force = np.dot(np.full(len(trial.loads), theta), trial.loads, out=self._nodal_force)
        if theta < 1:
            it.problem.set_time(it.observables.t)
            it.problem.potentials.evaluate(it.newest, self._old_loads)
            for load in self._old_loads:
                force += np.multiply(load, 1 - theta, out=load)
        if it.solver.nodal:
            return force
        it.solver.encode_load(force, self._force)
        return self._force

    def _taken_force(self, trial: Trial) -> Array:
        """ξb(φ*) + Σ(φ − φ̂)."""
        levels = self._integrator.levels
        force = np.dot(trial.state.xi, trial.subproblems.loads, out=self._defect[0])
        pull = level(NEW, levels.size) - trial.plan.weights.hat
        levels.add_stabilizer(trial.plan.sigma, pull, force)
        return force

    def _source_defect(self, trial: Trial, ends: list[End]) -> Array | None:
        """The sources that the step took, less those at its ends with its own drive."""
        it, push = self._integrator, trial.subproblems.push
        if push.sources is None:
            return None
        if it.implicit:
            # What is left of settling has been judged there. A alone would magnify its round-off.
            theta = trial.plan.formula.theta
            values = theta * it.levels.values(NEW) + (1 - theta) * it.levels.values(OLD)
            push = self._forces.pushed_again(push, trial.plan, values, trial.drive)
        self._rate[:] = push.sources
        for n, t, weight in ends:
            rate = self._forces.rate(it.levels.values(n), t, trial.drive)
            assert rate is not None
            self._rate -= np.multiply(rate, weight, out=self._work)
        return self._rate

    def _mobility_defect(self, trial: Trial, ends: list[End]) -> Array:
        """The same for the mobilities."""
        it, taken, drive = self._integrator, trial.subproblems.push.remainder, trial.drive
        assert taken is not None and drive is not None
        problem, defect = it.problem, taken.copy()
        for n, t, weight in ends:
            true = trial.remainder if (n, t) == (NEW, trial.plan.t) else None
            if true is None:
                true = self._forces.remainder(it.levels.values(n), t, drive, trial.plan)
            defect -= weight * true
        it.solver.rate(defect, self._rest, problem.mobilities.split)
        return self._rest

    def _inertia(self, trial: Trial, friction: Array) -> Array:
        """The work of the mobilities' defect, τ μ·(Ḡ − G)(μ − μ*), as far as it adds up.

        Summed by parts over the steps, that is τ |μⁿ⁺¹ − μⁿ|² in Ḡ − G. This form ignores a μ that
        is large but steady where nothing moves.
        """
        it, plan, drives = self._integrator, trial.plan, self._integrator.past.drives
        problem = it.problem
        if trial.drive is None or not drives.times:
            return 0 * friction
        change = trial.drive[CHEMICAL] - drives.values[0][CHEMICAL]
        problem.set_time(plan.t)
        problem.mobilities.read(it.levels.values(NEW))
        means = [change[f.part] @ change[f.part] / f.space.global_size for f in problem.fields]
        excess = problem.mobilities.excess(change, plan.bounds)
        works, squares = reduce(problem.comm, np.array([excess, means]))
        works *= plan.operator.tau * (plan.dt / (plan.t_theta - drives.times[0])) ** 2
        if problem.driven:  # its friction is then no measure of the flux
            works *= np.fmin(1, plan.formula.a * friction / trial.state.dissipation)
        stiffness = it.scale.roughness + [symbol.at_mesh_scale() for symbol in problem.symbols]
        rounding = (MU_ROUND_OFF * stiffness) ** 2 * trial.state.squares / self._volumes
        return np.where(squares > rounding, np.abs(works), 0)

    def _boundary_defect(self, trial: Trial) -> tuple[Operator, Array] | None:
        """How far the step's own polynomial misses the Dirichlet values in its middle."""
        it, plan = self._integrator, trial.plan
        if not it.problem.moving:
            return None
        known = 1 if plan.kick is not None else plan.formula.order
        times = (1.0, *it.levels.times(plan.dt)[:known])
        middle = it.levels.mix_values(padded(lagrange(times, 1 / 2), it.levels.size))
        return plan.operator, it.problem.gap(middle, plan.t - plan.dt / 2)

    def _friction_against_sources(self, trial: Trial) -> Array:
        """d·G⁻¹d/τ, which μ·d no longer is when a source balances part of μ.

        A wave with friction r and stiffness q answers the rate d/τ with y = d r/(r + q). So
        r d² = y q d / (1 − y/d), and G need not be inverted.
        """
        it, plan, d = self._integrator, trial.plan, trial.increment
        levels, force = it.levels, self._defect[0]
        force[:] = 0
        answers = self.response(force, np.divide(d, plan.operator.tau, out=self._rate))
        increment = level(NEW, levels.size) - plan.weights.base
        levels.mix_forces(plan.formula.theta * increment, force)
        levels.add_stabilizer(plan.sigma, increment, force)
        works = [float(force[part] @ self._error[0, part]) for part in it.solver.parts]
        y, d, work = np.abs(reduce(it.problem.comm, [answers, it.solver.squares(d), works]))
        return np.nan_to_num(work / np.maximum(1 - np.sqrt(y / d), np.finfo(float).eps))
