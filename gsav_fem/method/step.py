"""The paper's G-SAV step, for every scheme and formula: one sweep from an extrapolation.

    M (aφ − h(φ)) = −δt G μ + δt (f, v)
    M μ = L (θφ + (1 − θ)φⁿ) + Σ (φ − φ̂) + Σᵢ ξᵢ bᵢ,     bᵢ = (Fᵢ′(φ*), v)
    a eᵢ − h(eᵢ) = ξᵢ bᵢ·(aφ − h(φ))

The first two lines are linear in ξ, so φ = h(φ)/a + u₁ + Σᵢ ξᵢ u₂ᵢ. The subproblem for u₁ has the
source and the known force g, and that for u₂ᵢ has bᵢ alone. All have one constant matrix A, which
linear/base.py writes out. The scheme then finds ξ from the third line.

A mobility that varies keeps its bound Ḡ in A, and adds (Ḡ − G(φ*)) μ* to the source. Fluxes and
noise join it there. Time is taken at tⁿ + θδt.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import StepError
from ..galerkin.vectors import combine
from ..linear.base import Operator
from ..parallel import Array, on_root, reduce
from ..system.constant import Setup
from ..system.system import Level, System
from .envelope import Envelopes
from .formulas import Formula, Weights, weights
from .observables import HYSTERESIS, EnergyScale, require_finite
from .schemes import Balance, Scheme
from .settling import Settling
from .state import State
from .subproblems import Plan, Subproblems, push
from .trials import Trial, Trials

# Tuned: a field that moves no more than this many times its source's push is driven by it.
DRIVEN = 2


class Step:
    """A step is a function of the system and a state. Only the tally of solves changes here.

    `law` is the formula whose modified energy is reported, and `used` the most levels that a step
    reads. `tol` is that of the step control, if there is one.
    """

    def __init__(
        self, system: System, scheme: Scheme, law: Formula, used: int, tol: float | None
    ) -> None:
        self.system, self.scheme, self.used = system, scheme, used
        self.envelopes = Envelopes(system.problem, controlled=tol is not None)
        self.trials, self.settling = Trials(system, scheme, law), Settling(system, tol)
        self.solves = 0

    def attempt(self, state: State, plan: Plan, predictor: Trial | None = None) -> Trial:
        """Take the step. With a `predictor`, φ* and φ̂ are from that, and not from extrapolation."""
        problem, scheme, sub = self.system.problem, self.scheme, self._solve(state, plan, predictor)
        xi = sub.balance.guess if scheme.explicit else np.ones(len(sub.loads))
        fresh = plan.afresh or len(state.drives) < 2  # there is no drive to extrapolate
        whole, listens = bool(problem.mobilities and fresh), bool(problem.sources.listeners)
        if whole or (listens and (fresh or self.settling.mutual)):
            sub = self._settled(sub, xi, whole)
        if scheme.exact:
            xi = self._find_exact_xi(sub)
        elif not scheme.explicit:
            sub = self._with_constant(sub)
            xi = self._find_xi(sub.balance)
        if listens:
            sub = self._settled(sub, xi, False)
            xi = self._find_exact_xi(sub) if scheme.exact else xi
        return self.trials.combine(sub, xi)

    def accepted(self, trial: Trial) -> State:
        """The state that goes on, with a scale that has followed the solution if that is sound."""
        state, sub = trial.state, trial.subproblems
        outgrown = state.scale.size_of(state.observables) > HYSTERESIS * state.scale.size
        sound = sub.plan.xi_limit is not None or (outgrown and self._is_driven(trial))
        scale = state.scale.following(state.observables, sound)
        auxiliary = self.scheme.moved(state.auxiliary, 0.0, sub.balance.constant, scale.constant)
        return replace(state, scale=scale, auxiliary=auxiliary)

    def _solve(self, state: State, plan: Plan, predictor: Trial | None) -> Subproblems:
        """The subproblems."""
        system, problem, theta = self.system, self.system.problem, plan.formula.theta
        known = 1 if plan.afresh else self.used
        times = tuple((-state.gaps(state.t)[:known] / plan.dt).tolist())
        w = weights(plan.formula, times, corrector=predictor is not None)
        ahead = predictor.state if predictor else state
        levels = (ahead.levels[0], *state.levels)
        values = [level.values for level in levels]
        state, heat = self._planned(state, plan, w, values)
        assert state.setup is not None
        operator = state.setup.operator

        star = combine(w.star, values)  # φ*
        if problem.stationary:
            problem.stationary.extrapolate(
                star, [(x, values[n]) for n, x in enumerate(w.star) if x]
            )
        F, b = system.forces(star, plan.t_theta)  # Fᵢ(φ*) and bᵢ
        if problem.heated and theta < 1:  # e has all the heat of the step, so F must too
            problem.set_time(plan.t)
            F = problem.potentials.evaluate(star)
        drive = self._drive(state, plan, predictor)
        pushed = push(system, plan, operator, star, drive)  # the source s
        g = self._known_force(operator, w, levels)  # Mμ at φ = h(φ)/a and ξ = 0

        # Near rest u₁ and u₂ cancel, so a controlled step solves for their sum at once.
        guess, constant = np.full(len(b), float(plan.xi_limit is not None)), state.scale.constant
        variables = [ahead.auxiliary[0], *state.auxiliary]
        history = combine(w.base, variables)
        if self.scheme.explicit:  # ξ is known already, so one subproblem will do
            past = [(x, variables[n]) for n, x in enumerate(w.star) if x]
            guess = self._find_xi(Balance(self._summed(F), b, guess, history, constant, star=past))
        forces = system.energetic(b)
        if guess.any():
            g += combine(guess, forces)

        system.solver.prepare(operator)  # factors only if A is new
        loads = np.vstack([g] if self.scheme.explicit else [g, forces])
        lift = problem.gap(combine(w.base, values), plan.t) if problem.moving else None
        u = self._solutions(operator, loads, pushed.rate, lift)  # u₁ and u₂ᵢ
        totals = self._summed(np.vstack([F, u[:, : len(g)] @ b.T]))  # one reduction
        balance = Balance(totals[0], totals[1:], guess, history, constant, theta, variables[1])
        base = combine(w.base, (level.encoded for level in levels))
        return Subproblems(plan, w, state, operator, heat, base, star, b, g, pushed, u, balance)

    def _planned(
        self, state: State, plan: Plan, w: Weights, values: list[Array]
    ) -> tuple[State, Array | float]:
        """The state with the step's matrix, and with the heat δt ∂F/∂t in its variables."""
        envelope = self.envelopes.ahead(state.values, plan.t_theta, state.envelope)
        # Rounding τ lets formulas with the same τ use one factorisation.
        tau = float(f"{plan.dt / plan.formula.a:.14e}")
        operator = Operator(tau, plan.formula.theta, plan.sigma, tuple(envelope.bounds.tolist()))
        state = replace(state, envelope=envelope, setup=Setup(operator))
        if not self.system.problem.heated:
            return state, 0.0
        heat = self.system.heat(combine(w.middle, values), state.clock, plan.t)
        scale = state.scale.shifted(state.observables, float(np.abs(heat).sum()))
        auxiliary = self.scheme.moved(state.auxiliary, heat, state.scale.constant, scale.constant)
        return replace(state, scale=scale, auxiliary=auxiliary), heat

    def _drive(self, state: State, plan: Plan, predictor: Trial | None) -> Array | None:
        """μ* and φ_t*, along a line. A parabola would be unstable, and so would a μ* from φ*."""
        if not self.system.problem.reads_drives:
            return None
        if predictor:
            return predictor.state.drives[0].rows
        drive = state.drive_at(plan.t_theta, 2 if plan.kick is None else 1)
        return self.system.drive_at_rest(state.values, state.t) if drive is None else drive

    def _known_force(self, operator: Operator, w: Weights, levels: tuple[Level, ...]) -> Array:
        """L (θφ + (1 − θ)φⁿ) + Σ (φ − φ̂), at φ = h(φ)/a."""
        (_, theta, sigma, _), pull = operator, w.base - w.hat
        parts = theta * w.base + (1 - theta) * w.old + sigma.quadratic * pull
        g = combine(parts, (level.linear for level in levels))
        if self.system.problem.stabilizer or any(map(any, sigma.multiples)):
            self.system.solver.stabilize(combine(pull, (x.encoded for x in levels)), sigma, g)
        return g

    def _solutions(
        self, operator: Operator, loads: Array, rate: Array | None, lift: Array | None
    ) -> Array:
        """Solve for the loads. The first solution has the `lift` at the Dirichlet nodes."""
        solver = self.system.solver
        if lift is not None:
            loads[0] += self.system.stiffness(operator, lift)
            rate = (0 if rate is None else rate) - lift / operator.tau
        solver.solve(loads, rate, u := np.empty((len(loads), solver.width)))
        if lift is not None:
            u[0, : solver.size] += lift
        self.solves += len(loads)
        return u

    def _summed(self, parts: Array | list[float]) -> Array:
        require_finite(totals := reduce(self.system.comm, parts))
        return totals

    def _find_xi(self, balance: Balance) -> Array:
        """ξ, from rank 0."""
        if fault := self.scheme.fault(balance.potential, balance.constant):
            raise StepError(fault)
        return on_root(self.system.comm, lambda: self.scheme.find_xi(balance))

    def _find_exact_xi(self, sub: Subproblems) -> Array:
        """All ranks integrate F for each ξ, and the sum on rank 0 steers them all."""
        # Noise takes the slope b·d through zero again and again, and the root with it.
        if sub.plan.kick is not None:
            return np.ones(len(sub.loads))
        scale, true = sub.before.scale, partial(self.trials.potential, sub)
        noise = scale.noise(sub.before.observables)
        return self.scheme.find_xi(sub.balance._replace(true=true, size=scale.size, noise=noise))

    def _settled(self, sub: Subproblems, xi: Array, mobilities: bool) -> Subproblems:
        """With the step's own drive in the sources, and if asked in the mobilities, at this ξ."""
        gain, pushed = self.settling(sub, xi, mobilities)
        solutions, slopes = sub.solutions.copy(), sub.balance.slopes.copy()
        solutions[0] += gain
        slopes[0] += self._summed(sub.loads @ gain[: len(sub.base)])
        balance = sub.balance._replace(slopes=slopes)
        return sub._replace(solutions=solutions, balance=balance, push=pushed)

    def _with_constant(self, sub: Subproblems) -> Subproblems:
        """With an automatic C that suits the energy which the step moves."""
        balance, scale, limit = sub.balance, sub.before.scale, sub.plan.xi_limit
        ones = np.ones(len(sub.loads))
        energies = self.scheme.energies(self.scheme.advance(balance, ones), balance.constant)
        if limit is None:
            scale = self._scale_for(sub, ones, float(energies.sum()))
        drift = float(np.abs(energies - balance.potential).max(initial=0))
        constant = max(scale.constant, drift / limit if limit else 0.0)
        variables = self.scheme.moved(sub.before.auxiliary, 0.0, balance.constant, constant)
        history = combine(sub.weights.base[1:], variables)
        return sub._replace(
            before=replace(sub.before, scale=scale, auxiliary=variables),
            balance=balance._replace(history=history, constant=constant, old=variables[0]),
        )

    def _scale_for(self, sub: Subproblems, ones: Array, carried: float) -> EnergyScale:
        """If the step moves more energy than the problem has shown so far, see if that is real."""
        scale = sub.before.scale
        if np.abs(sub.balance.change(ones)).sum() <= HYSTERESIS * scale.size:
            return scale
        try:
            trial = self.trials.combine(sub, ones)
        except StepError:
            return scale
        reached = replace(trial.state.observables, carried=carried)
        return scale.following(reached, self._is_driven(trial))

    def _is_driven(self, trial: Trial) -> bool:
        """Whether the sources account for the step, so that a growing energy is no blow-up."""
        system, sub = self.system, trial.subproblems
        if not system.problem.forced:
            return False
        rate = system.rates(np.asarray(sub.push.sources), system.problem.sources.forced)
        squares = [system.solver.squares(vector) for vector in (trial.increment, rate)]
        moved, pushed = np.sqrt(np.abs(reduce(system.comm, squares)))
        return bool(((moved <= DRIVEN * sub.plan.dt * pushed) & (pushed > 0)).any())
