"""Forms a new level from the subproblems and ξ, and measures it."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..galerkin.problem import Problem
from ..linear.base import Solver
from ..parallel import Array, reduce
from . import energy_law
from .drives import CHEMICAL, drive_of
from .forces import Forces
from .formulas import BDF1, Formula, lagrange, level, padded
from .levels import NEW, OLD, Levels
from .lift import stiffness
from .schemes import Scheme
from .values import Observables, Plan, Subproblems, Trial, frozen, require_finite


class Trials:
    """Fills level 0. `law` is the formula whose modified energy is reported."""

    def __init__(
        self, problem: Problem, solver: Solver, scheme: Scheme, levels: Levels, law: Formula
    ) -> None:
        self._problem, self._solver, self._scheme = problem, solver, scheme
        self._levels, self._law, self._forces = levels, law, Forces(problem, solver)
        self._loads = np.zeros((len(problem.potentials), problem.size))
        self._solution = np.zeros(solver.width)
        self._difference, self._pull = np.zeros((2, solver.size))

    def combine(self, subproblems: Subproblems, xi: Array, loads: bool = False) -> Trial:
        """φ = h(φ)/a + u₁ + Σᵢ ξᵢu₂ᵢ, with the potentials' `loads` there if they are wanted."""
        plan, solution = subproblems.balance.plan, self.solution(subproblems, xi)
        increment = frozen(solution[: self._solver.size])
        self._levels.propose(plan.weights.base, increment)
        dissipation = plan.dt * self._solver.dissipation(solution, subproblems.push.total)
        state = self.measure(NEW, plan.t, plan.dt, xi, dissipation, self._loads if loads else None)
        state, drive, remainder = self._account(subproblems, state, solution)
        require_finite([state.energy, state.dissipation, state.work, state.remainder])
        state, auxiliary = self._carry(plan, state, self._scheme.advance(subproblems.balance, xi))
        state = replace(state, modified_energy=self._modified_energy(plan, state, auxiliary))
        found = frozen(self._loads) if loads else None
        return Trial(plan, state, auxiliary, subproblems, increment, found, drive, remainder)

    def solution(self, subproblems: Subproblems, xi: Array) -> Array:
        """u₁ + Σᵢ ξᵢu₂ᵢ. It holds until the next call."""
        return self._sum(subproblems.solutions, xi - subproblems.balance.plan.guess)

    def values(self, plan: Plan, solution: Array) -> Array:
        """The nodal values of θφ + (1 − θ)φⁿ for a solution."""
        theta, values = plan.formula.theta, np.empty(self._problem.size)
        self._solver.decode(solution[: self._solver.size], values)
        past = theta * plan.weights.base + (1 - theta) * level(OLD, self._levels.size)
        return self._levels.mix_values(past) + theta * values

    def drive(
        self, sub: Subproblems, xi: Array, solution: Array, s: Array | None, wanted: Array
    ) -> Array:
        """The `wanted` entries of the solution's own μ and φ_t."""
        force, operator = cache(partial(self._force, sub, xi, solution)), sub.balance.plan.operator
        return drive_of(self._problem, self._solver, operator, solution, s, force, wanted)

    def potential(self, plan: Plan, solutions: Array, xi: Array) -> float:
        """The sum of the true potentials at the level that this ξ would give."""
        self._levels.place(
            plan.weights.base, self._sum(solutions, xi - plan.guess)[: self._solver.size]
        )
        self._problem.set_time(plan.t)
        total = sum(self._problem.potentials.evaluate(self._levels.values(NEW)))
        return float(self._problem.comm.bcast(self._problem.comm.reduce(total)))

    def shorten(self, trial: Trial, t: float) -> Trial:
        """End the trial early, at t, on the polynomial that it follows. A needs no change."""
        plan, levels = trial.plan, self._levels
        fraction = (t - plan.previous.t) / plan.dt
        times = (1.0, *levels.times(plan.dt))[: plan.formula.order + 1]
        weights = padded(lagrange(times, fraction), levels.size)
        variables = np.vstack([trial.auxiliary, plan.auxiliary])
        state = self._interpolate(weights, trial.state, t, fraction)
        auxiliary = weights[: len(variables)] @ variables
        if self._problem.heated:
            heat = self._forces.heat(self._halfway(), plan.previous.t, t)
            shift = partial(self._scheme.heated, heat=heat - plan.heat, scale=plan.scale)
            auxiliary, plan = (
                shift(auxiliary),
                plan._replace(auxiliary=shift(plan.auxiliary), heat=heat),
            )
        before, full = plan.previous, trial.state
        power = full.power
        if self._is_trapezoidal(plan):
            power = before.power + fraction * (full.power - before.power)
        remainder = before.remainder + fraction * (full.remainder - before.remainder)
        state = replace(
            state, remainder=remainder, power=power, work=self._work(plan, state.dt, power)
        )
        state, auxiliary = self._carry(plan, state, auxiliary)
        state = replace(state, modified_energy=state.quadratic + state.carried)
        return trial._replace(plan=plan, state=state, auxiliary=auxiliary, loads=None)

    def look_back(self, last: Observables, t: float) -> tuple[Array, Observables]:
        """The nodal values and the numbers at a time within the last accepted step."""
        levels = self._levels
        times = (-np.cumsum([0, *levels.steps[:-1]])).tolist()
        weights = padded(lagrange(times, t - last.t), levels.size, OLD)
        past = self._interpolate(weights, last, t, 1 + (t - last.t) / last.dt)
        work = last.work - (last.t - t) * last.power
        if self._problem.heated:
            work -= self._forces.heat(self._halfway(), t, last.t).sum()
        return levels.values(NEW), replace(
            past,
            work=work,
            carried=past.potential.sum() + last.carried - last.potential.sum(),
            modified_energy=last.modified_energy + past.energy - last.energy,
        )

    def measure(
        self, n: int, t: float, dt: float, xi: Array, dissipation: float, loads: Array | None = None
    ) -> Observables:
        """The numbers of level n, in one reduction. `dissipation` is this rank's part."""
        problem, x, values = self._problem, self._levels.coordinates(n), self._levels.values(n)
        problem.set_time(t)
        energies = [dissipation, float(x @ self._levels.force(n)) / 2]
        energies += problem.potentials.evaluate(values, loads)
        totals = reduce(problem.comm, energies + problem.masses(values) + self._solver.squares(x))
        masses, squares = totals[len(energies) :].reshape(2, -1)
        dissipation, quadratic = totals[:2].tolist()
        return Observables(
            t, dt, xi, dissipation, quadratic, totals[2 : len(energies)], masses, squares
        )

    def _account(
        self, sub: Subproblems, state: Observables, solution: Array
    ) -> tuple[Observables, Array | None, Array | None]:
        """The state with the work from outside, and with G for Ḡ in its dissipation.

        Testing the step's first line with μ gives  a d·Mμ = −δt |μ|²_Ḡ + δt μ·(Ḡ − G)μ* + δt P,
        where P is the power from outside. Writing the middle terms as −D − R defines R.
        Also returns the trial's `drive` and `remainder`.
        """
        problem, plan, drive = self._problem, sub.balance.plan, None
        if not (problem.driven or problem.heated or problem.tracked.any() or plan.previous.work):
            return state, None, None
        # A controlled step needs G at its end anyway, and the law holds with either.
        at_end, own = bool(plan.guess) and plan.formula.theta == 1, None
        force = cache(partial(self._force, sub, state.xi, solution))
        if problem.tracked.any():
            drive = drive_of(
                problem,
                self._solver,
                plan.operator,
                solution,
                sub.push.total,
                force,
                problem.tracked,
            )
        products = [solution[: self._solver.size] @ force() if problem.driven else 0.0, 0.0, 0.0]
        if drive is not None and sub.push.remainder is not None:
            products[1] = drive[CHEMICAL] @ sub.push.remainder
            if at_end:
                own = self._forces.remainder(self._levels.values(NEW), plan.t, drive, plan)
                products[2] = drive[CHEMICAL] @ own
            else:
                problem.set_time(plan.t_theta)
                problem.mobilities.read(sub.star)
                products[2] = problem.mobilities.excess(drive[CHEMICAL], plan.bounds).sum()
        moved, taken, excess = reduce(problem.comm, np.array(products)).tolist()
        power = (plan.formula.a * moved + state.dissipation) / plan.dt - taken
        power = power if problem.driven else 0.0
        state = replace(
            state,
            dissipation=max(state.dissipation - plan.dt * excess, 0.0),
            remainder=plan.previous.remainder + plan.dt * (excess - taken),
            work=self._work(plan, plan.dt, power),
            power=power,
        )
        return state, drive, own

    def _force(self, sub: Subproblems, xi: Array, solution: Array) -> Array:
        """Mμ, as the step took it."""
        plan = sub.balance.plan
        force = stiffness(self._solver, plan.operator, solution[: self._solver.size])
        force += sub.known
        for weight, load in zip(xi - plan.guess, sub.loads, strict=True) if sub.xi is None else ():
            force += weight * load
        return force

    def _work(self, plan: Plan, dt: float, power: float) -> float:
        """The work up to the end of a step with this power."""
        mean = (plan.previous.power + power) / 2 if self._is_trapezoidal(plan) else power
        return plan.previous.work + dt * mean + float(np.sum(plan.heat))

    def _is_trapezoidal(self, plan: Plan) -> bool:
        """Whether the powers of this step and the last belong to its two ends, to second order."""
        return plan.formula.theta == 1 and plan.formula.order > 1

    def _halfway(self) -> Array:
        return (self._levels.values(NEW) + self._levels.values(OLD)) / 2

    def _sum(self, solutions: Array, xi: Array) -> Array:
        if self._scheme.explicit:
            return solutions[0]
        return np.dot(np.append(1.0, xi), solutions, out=self._solution)

    def _interpolate(
        self, weights: Array, full: Observables, t: float, fraction: float
    ) -> Observables:
        self._levels.interpolate(weights)
        if self._problem.moving:
            self._levels.overwrite(self._problem.bounded(self._levels.values(NEW), t))
        state = self.measure(NEW, t, fraction * full.dt, full.xi, 0.0)
        return replace(state, dissipation=fraction * full.dissipation)

    def _carry(self, plan: Plan, state: Observables, auxiliary: Array) -> tuple[Observables, Array]:
        """The auxiliary variables that go on to the next step."""
        if self._scheme.exact:
            auxiliary = state.potential
        elif self._scheme.relax:
            a, plain = plan.formula.a, auxiliary
            auxiliary = energy_law.relaxed(plain, state, a)
            if state.remainder:
                spent = a * float(np.maximum(auxiliary - plain, 0).sum())
                state = replace(state, remainder=energy_law.relaxed_remainder(state, spent))
        require_finite(auxiliary)
        carried = float(self._scheme.energies(auxiliary, plan.scale).sum())
        return replace(state, carried=carried + state.remainder), auxiliary

    def _modified_energy(self, plan: Plan, state: Observables, auxiliary: Array) -> float:
        levels, law = self._levels, self._law
        if law is BDF1:
            return state.quadratic + state.carried
        inertia = 0.0
        if law.inertia and levels.stabilizes(plan.sigma):
            difference = level(NEW, levels.size) - level(OLD, levels.size)
            self._pull[:] = 0
            levels.add_stabilizer(plan.sigma, difference, self._pull)
            inertia = float(self._pull @ levels.mix_coordinates(difference, self._difference))
        cross = float(levels.coordinates(OLD) @ levels.force(NEW))
        products = reduce(self._problem.comm, [cross, inertia])
        carried = self._scheme.carried(np.array([auxiliary, plan.auxiliary[0]]), law, plan.scale)
        carried += state.remainder
        return energy_law.quadratic_part(law, state, plan.previous, *products) + carried
