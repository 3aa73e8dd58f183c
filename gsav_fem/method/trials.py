"""Forms a new level from the paper's subproblems and ξ, and keeps its account of energy."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..galerkin.vectors import combine
from ..parallel import Array, reduce
from ..system.system import Level, System
from .formulas import BDF1, Formula, lagrange, padded
from .observables import Observables, require_finite
from .schemes import Scheme
from .state import Drive, State
from .subproblems import Plan, Subproblems

# Tuned: the part of the dissipation that relaxation may spend. The law needs only κ < 1.
KAPPA = 0.99


class Trial(NamedTuple):
    """A step that is computed, and not yet accepted."""

    state: State
    subproblems: Subproblems
    increment: Array  # φ − h(φ)/a, in the solver's coordinates


class Trials:
    """`law` is the formula whose modified energy Ẽ is reported."""

    def __init__(self, system: System, scheme: Scheme, law: Formula) -> None:
        self._system, self._scheme, self._law = system, scheme, law

    def combine(self, sub: Subproblems, xi: Array) -> Trial:
        """φ = h(φ)/a + u₁ + Σᵢ ξᵢu₂ᵢ."""
        system, plan, solution = self._system, sub.plan, sub.solution(xi)
        increment, drive = solution[: len(sub.base)], None
        level = system.level(encoded=sub.base + increment)
        if system.problem.tracked.any():
            drive = Drive(plan.t_theta, sub.drive(system, xi, solution, system.problem.tracked))
        rate = None if sub.push.rate is None else system.energetic(sub.push.rate)
        lost = system.solver.dissipation(system.energetic(solution), rate)
        totals = system.totals(level, plan.t, [lost])
        # Testing the first line with μ gives  a d·Mμ = −δt |μ|²_Ḡ + δt μ·(Ḡ − G)μ* + δt P, where P
        # is the power from outside. Writing the middle terms as −D − R defines the remainder R.
        lost, (moved, taken, excess) = float(totals.more[0]), self._flows(sub, xi, solution, drive)
        power = plan.formula.a * moved / plan.dt + lost - taken if system.problem.driven else 0.0
        new = Observables(plan.t, plan.dt, xi, plan.dt * max(lost - excess, 0), *totals[:4])
        remainder = sub.before.observables.remainder + plan.dt * (excess - taken)
        new = replace(new, remainder=remainder, power=power, work=_work(sub, plan.dt, power))
        require_finite([new.energy, lost, new.work, remainder])
        new, variables = self._carried(sub, new, self._scheme.advance(sub.balance, xi))
        new = replace(new, modified_energy=self._modified_energy(sub, level, new, variables))
        return Trial(sub.before.followed_by(level, new, variables, drive), sub, increment)

    def potential(self, sub: Subproblems, xi: Array) -> float:
        """The sum of the true potentials at the level that this ξ would give."""
        system = self._system
        system.problem.set_time(sub.plan.t)
        values = system.decode(sub.base + sub.solution(xi)[: len(sub.base)])
        return float(
            system.comm.bcast(system.comm.reduce(sum(system.problem.potentials.evaluate(values))))
        )

    def shortened(self, trial: Trial, t: float) -> Trial:
        """End the trial early, at t, on the polynomial that it follows. A needs no change."""
        (whole, sub, _), full = trial, trial.state.observables
        before, old, constant = sub.before, sub.before.observables, sub.balance.constant
        weights, level, new = self._between(whole.kept(sub.plan.formula.order + 1), t)
        variables = np.vstack([weights @ whole.auxiliary[: len(weights)], before.auxiliary])
        if self._system.problem.heated:
            heat = self._system.heat((level.values + before.values) / 2, before.clock, t)
            variables = self._scheme.moved(variables, heat - sub.heat, constant, constant)
            sub = sub._replace(heat=heat)
        part, power = new.dt / full.dt, full.power
        if _is_trapezoidal(sub.plan):
            power = old.power + part * (full.power - old.power)
        remainder = old.remainder + part * (full.remainder - old.remainder)
        new = replace(new, remainder=remainder, power=power, work=_work(sub, new.dt, power))
        new, newest = self._carried(sub, new, variables[0])
        new = replace(new, modified_energy=new.quadratic + new.carried)
        t_theta = t - (1 - sub.plan.formula.theta) * new.dt
        drive = None if (rows := whole.drive_at(t_theta)) is None else Drive(t_theta, rows)
        before = replace(before, auxiliary=variables[1:])
        return trial._replace(state=before.followed_by(level, new, newest, drive))

    def look_back(self, state: State, t: float) -> tuple[Array, Observables]:
        """The nodal values and the numbers at a time within the last accepted step."""
        (_, level, past), last = self._between(state, t), state.observables
        work = last.work - (last.t - t) * last.power
        if self._system.problem.heated:
            work -= self._system.heat((level.values + state.values) / 2, t, last.t).sum()
        return level.values, replace(
            past,
            work=work,
            carried=past.potential.sum() + last.carried - last.potential.sum(),
            modified_energy=last.modified_energy + past.energy - last.energy,
        )

    def _between(self, state: State, t: float) -> tuple[Array, Level, Observables]:
        """The weights of the levels at a time within the last step, their mix, and its numbers."""
        system, last, gaps = self._system, state.observables, state.gaps(state.t)
        weights = padded(lagrange((-gaps).tolist(), t - last.t), len(gaps))
        values = combine(weights, (level.values for level in state.levels))
        level = system.level(system.problem.bounded(values, t) if system.problem.moving else values)
        part, totals = 1 + (t - last.t) / last.dt, system.totals(level, t)
        past = Observables(t, part * last.dt, last.xi, part * last.dissipation, *totals[:4])
        return weights, level, past

    def _flows(
        self, sub: Subproblems, xi: Array, solution: Array, drive: Drive | None
    ) -> list[float]:
        """d·Mμ, μ·(Ḡ − G)μ* and μ·(Ḡ − G)μ."""
        system, problem = self._system, self._system.problem
        moved = taken = excess = 0.0
        if problem.driven:
            own = system.energetic(d := solution[: len(sub.base)])
            moved = float(own @ sub.force(system, xi, solution))
            moved += float(xi @ sub.loads @ (d - own)) if problem.diffusion.fields else 0.0
        if drive and problem.mobilities:
            problem.set_time(drive.t)
            problem.mobilities.read(sub.star)
            taken = float(drive.rows[0] @ np.asarray(sub.push.remainder))
            excess = problem.mobilities.excess(drive.rows[0], sub.operator.bounds).sum()
        parts = [moved, taken, excess]
        return reduce(system.comm, parts).tolist() if system.supplied or problem.driven else parts

    def _carried(self, sub: Subproblems, new: Observables, e: Array) -> tuple[Observables, Array]:
        """The variables that go on. Relaxation, after Jiang, Zhang and Zhao (2022), makes them
        min(F, e + κD/a), on one budget for all. What is left of it pays off the remainder.
        """
        if self._scheme.exact:
            e = new.potential
        elif self._scheme.relax:
            a, deficit = sub.plan.formula.a, np.maximum(new.potential - e, 0)
            needed, budget = a * float(deficit.sum()), KAPPA * new.dissipation
            e = np.minimum(new.potential, e + deficit * budget / needed if needed else np.inf)
            if new.remainder:
                new = replace(new, remainder=min(0.0, new.remainder + max(budget - needed, 0)))
        require_finite(e)
        carried = float(self._scheme.energies(e, sub.balance.constant).sum())
        return replace(new, carried=carried + new.remainder), e

    def _modified_energy(
        self, sub: Subproblems, level: Level, new: Observables, variables: Array
    ) -> float:
        system, law, sigma, old = self._system, self._law, sub.plan.sigma, sub.before.levels[0]
        if law is BDF1:
            return new.quadratic + new.carried
        inertia = 0.0  # |φⁿ⁺¹ − φⁿ|²_Σ
        if law.inertia and (system.problem.stabilizer or sigma.active):
            change = system.energetic(level.encoded - old.encoded)
            pull = sigma.quadratic * (level.linear - old.linear) if sigma.quadratic else 0 * change
            system.solver.stabilize(change, sigma, pull)
            inertia = float(pull @ change)
        cross, inertia = reduce(system.comm, [float(old.encoded @ level.linear), inertia]).tolist()
        gram = [[2 * new.quadratic, cross], [cross, 2 * sub.before.observables.quadratic]]
        quadratic = float(np.sum(np.array(law.squares) @ gram * law.squares))
        levels = np.array([variables, sub.before.auxiliary[0]])
        carried = self._scheme.carried(levels, law, sub.balance.constant) + new.remainder
        return (quadratic + law.inertia * inertia) / 2 + carried


def _work(sub: Subproblems, dt: float, power: float) -> float:
    """The work up to the end of a step with this power."""
    old = sub.before.observables
    mean = (old.power + power) / 2 if _is_trapezoidal(sub.plan) else power
    return old.work + dt * mean + float(np.sum(sub.heat))


def _is_trapezoidal(plan: Plan) -> bool:
    """Whether the powers of this step and the last belong to its two ends, to second order."""
    return plan.formula.theta == 1 and plan.formula.order > 1
