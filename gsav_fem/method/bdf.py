"""The default step: BDF of any order on uneven steps, whose G-SAV sweeps converge.

    1. Predict φ from the polynomial through the last levels.
    2. Sweep: evaluate every term at φ*, solve with the preconditioner, and mix. Repeat.
    3. At the last φ*, solve for each u₂ᵢ too. Rank 0 finds ξ, and φ = the mix + Σᵢ (ξᵢ − 1) u₂ᵢ.
    4. Measure the error, as the distance from the prediction, and the energy less the work.

system/system.py has the equations. Nothing here accepts a step: control/controller.py does.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import StepError
from ..parallel import Array, on_root, reduce
from ..system.constant import Setup, slack
from ..system.preconditioners import Preconditioners
from ..system.probes import NUDGE, Probes, Sweep
from ..system.system import ROUND_OFF, Frame, System
from .accounts import Solution, next_state
from .anderson import Anderson
from .formulas import backward, lagrange
from .roots import find_root
from .state import State
from .transforms import Exp
from .values import require_finite

# Tuned: the sweeps may leave this part of the error allowed, and this part of the step's change.
OF_ERROR, OF_CHANGE = 0.3, 0.1
# Tuned: C is so large that ξ stays this near to 1.
XI_RANGE = 1e-4
# Tuned: the sweeps of one attempt, and those after which a Jacobian is taken anew within it.
MOST_SWEEPS, CHORD_SWEEPS = 25, 5
# Derived: round-off in a correction hides no more than a millionth of a field, up to this gain.
TRUSTED = 1e8


class Request(NamedTuple):
    """One step to try. Norms are as `System.norms` gives them: by channel and by field."""

    t: float
    clock: float  # the time of the terms: t, or an instant before if a term switches at t
    order: int
    setup: Setup
    renew: bool  # whether the setup's Jacobian is to be taken anew, at the prediction
    allowed: Callable[[Array], Array]  # the error, for a change
    peak: Array  # the largest size that each field has had


class Iterate(NamedTuple):
    """The end of the sweeps."""

    mix: Array
    sweep: Sweep  # the last one
    noise: Array  # the round-off in a correction
    gain: Array  # by which that in the solution may exceed it

    @property
    def floor(self) -> Array:
        """The round-off in the solution."""
        return np.asarray(self.noise * np.minimum(self.gain, TRUSTED))


class Trial(NamedTuple):
    """A step that is computed, and not yet accepted."""

    state: State
    errors: dict[int, float]  # by order: the largest error over the error allowed
    change: Array
    amplitude: Array
    last: Iterate
    rises: bool  # whether the true energy less the work does


class Bdf:
    """A step is a function of the system and a state. Only the tallies here change."""

    def __init__(self, system: System) -> None:
        self.system, self.preconditioners = system, Preconditioners(system)
        self.probes, self.sweeps, self.responses = Probes(system), 0, 0

    def step(self, state: State, request: Request) -> Trial:
        """Raises StepError if the sweeps do not converge."""
        if len(state.levels) > 1:
            return self.advance(state, request)
        # With no past to predict from, one step of bdf1 is compared with two of half the length.
        middle = (state.t + request.t) / 2
        half = self.advance(state, request._replace(t=middle, clock=middle))
        request = request._replace(setup=half.state.setup or request.setup, renew=False)
        both, whole = self.advance(half.state, request), self.advance(state, request)
        differences = [both.state.values - other.values for other in (whole.state, state)]
        error, change = self.system.norms(differences)
        worst = ratio(error, request.allowed(change), both.last.floor)
        ends = both.state.observables
        ends = replace(ends, dt=request.t - state.t, dissipation=2 * ends.dissipation)
        new = replace(both.state.kept(2), observables=ends)  # the start may hold a jump
        return Trial(new, {1: worst}, change, both.amplitude, both.last, half.rises or both.rises)

    def advance(self, state: State, request: Request) -> Trial:
        """One step from the levels. The numbers are those at the top of this file."""
        system, order, newest = self.system, request.order, state.levels[0]
        gaps = state.gaps(request.t)
        past = np.array([level - newest for level in state.levels])

        def predicted(order: int) -> Array:
            weights = lagrange((-gaps[: order + 1]).tolist(), 0.0)
            return np.tensordot(weights, past[: len(weights)], 1)

        # 1. BDF is (φ − base)/τ = φ_t.
        tau, weights = backward(gaps[:order])
        offset, guess = weights @ past[:order, 0], predicted(order)
        frame = system.frame(request.clock, tau, newest[0] + offset)
        mu = newest[1] + guess[1] if system.chemical else None
        first = system.iterate(frame, guess[0] - offset, mu)

        # 2.
        last = self._converge(state, request, frame, first, offset)

        # 3. The auxiliary energies get the work that time does on the potentials.
        heat = np.zeros_like(state.potentials[0])
        if system.problem.heated:
            heat = system.potential(state.values, request.clock) - state.potentials[0]
        history = weights @ state.potentials[:order] + heat
        xi, increment = self._auxiliary(state, request, last, history, offset)
        y = system.conserved(frame, increment, last.mix[system.mu] if system.chemical else None)

        # 4.
        point, moved = system.point(frame, y), y[system.nodal] + offset
        orders = [k for k in (order - 1, order, order + 1) if 0 < k < len(gaps)]
        misses = [moved - (guess if k == order else predicted(k))[0] for k in orders]
        change, amplitude, *distances = system.norms([moved, point.values, *misses])

        def errors(floor: Array) -> dict[int, float]:
            allowed = request.allowed(change)
            constants = [1 / (gaps[k] * np.sum(1 / gaps[:k])) for k in orders]
            rows = zip(orders, constants, distances, strict=True)
            return {k: ratio(constant * distance, allowed, floor) for k, constant, distance in rows}

        found = errors(last.floor)
        if found.get(order, np.inf) > 1:  # a field at rest may hold the round-off of the others
            noise = self.probes.noise(last.sweep)
            last = last._replace(noise=np.maximum(last.noise, noise))
            found = errors(last.floor)
        new, rises = next_state(system, state, Solution(request.t, order, point, y / tau, xi, heat))
        new = replace(new, setup=last.sweep.preconditioner.setup)
        return Trial(new, found, change, amplitude, last._replace(mix=y), rises)

    def _converge(
        self, state: State, request: Request, frame: Frame, y: Array, offset: Array
    ) -> Iterate:
        """Sweep from the iterate y. The base lies `offset` from the newest level."""
        system, nodal, setup = self.system, self.system.nodal, request.setup
        linearised, measured, scale = setup.point is not None, None, None
        gain = ones = np.ones(len(request.peak))
        if not linearised:
            gain = slack(system.problem.unit_symbols, setup, frame.tau, state.mobilities[0])
        system.problem.set_time(frame.t)
        guarded = not system.outside(state.values)
        safe = system.iterate(frame, -offset, state.levels[0][1] if system.chemical else None)
        mixer, before, least, chords = None, np.inf, np.inf, CHORD_SWEEPS * request.renew
        for count in range(MOST_SWEEPS):
            guarded &= 2 * count < MOST_SWEEPS  # by then, the solution itself may lie outside
            y = self._inside(frame, y, safe) if guarded else y
            residual = system.residual(frame, y, setup.held(system))
            if linearised and chords >= CHORD_SWEEPS:
                setup = replace(setup, tau=frame.tau, point=residual.point)
                mixer, measured, chords, gain = None, None, 0, ones
            preconditioner = self.preconditioners.of(setup)
            correction = preconditioner.correct(residual)
            sweep = Sweep(residual, preconditioner, correction)
            self.sweeps, chords = self.sweeps + 1, chords + 1
            left, change = system.norms([correction[nodal], y[nodal] + correction[nodal] + offset])
            if not np.isfinite(left).all():
                y, mixer = (y + safe) / 2, None
                continue

            # A pattern that is tiny beside the change of the mean is the solvers' own error.
            noise = np.maximum(ROUND_OFF * request.peak, np.outer([ROUND_OFF, NUDGE], change[0]))
            goal = np.minimum(OF_ERROR * request.allowed(change), OF_CHANGE * change)
            scale = (goal + noise) if scale is None else scale
            mixer = mixer or Anderson(system.comm, _weights(system, scale[0]))
            safe, y = y, mixer.mix(y, correction)
            gain, size = np.maximum(gain, mixer.gain), ratio(left, scale)

            # Sweeps that stall may have met round-off. If Newton's own step does, they have.
            # Those that diverge say nothing of it.
            stalled = before / 2 < size < least / OF_CHANGE and (
                linearised or count >= CHORD_SWEEPS
            )
            if stalled and measured is None and not _converged(left, gain, goal, noise):
                measured = self.probes.noise(sweep)
            if stalled and chords == 1 < count:
                noise = np.maximum(noise, np.minimum(2 * left, NUDGE * request.peak))
            noise = noise if measured is None else np.maximum(noise, measured)

            if count and size <= max(least / OF_CHANGE, 1) and _converged(left, gain, goal, noise):
                exact = setup is not request.setup and (left <= noise).all()
                if linearised and not exact:
                    gain = np.maximum(gain, self.probes.gain(sweep, request.peak))
                    error = system.spread(np.nan_to_num(goal[0] / change[0])) * (y[nodal] + offset)
                    gain = np.maximum(gain, self.probes.gain_along(sweep, error, noise[0]))
                if _converged(left, gain, goal, noise):
                    y = self._inside(frame, y, safe) if guarded else y
                    return Iterate(y, sweep, noise, ones if linearised else gain)
                chords = CHORD_SWEEPS
            elif size > before:
                chords = CHORD_SWEEPS
            before, least = size, min(size, least)
        require_finite(left)
        raise StepError("Its sweeps do not converge. A force may jump, or grow without bound.")

    def _inside(self, frame: Frame, y: Array, safe: Array) -> Array:
        """The iterate, drawn back towards a safe one until it is in each logarithm's domain."""
        for _ in range(MOST_SWEEPS):
            if not self.system.outside(frame.base + y[self.system.nodal]):
                break
            y = (y + safe) / 2
        return y

    def _auxiliary(
        self, state: State, request: Request, last: Iterate, history: Array, offset: Array
    ) -> tuple[Array, Array]:
        """ξ, and the increment with it. The auxiliary energies are e = history + ξ b·d."""
        system, loads, increment = (
            self.system,
            last.sweep.residual.loads,
            last.mix[self.system.nodal],
        )
        if not len(loads):
            return np.ones(0), increment
        responses = last.sweep.preconditioner.respond(loads)
        self.responses += len(loads)
        columns = [last.sweep.residual.potentials, loads @ increment, *(responses @ loads.T)]
        totals = reduce(system.comm, np.array(columns))
        require_finite(totals)
        potential, work, slopes = totals[0], totals[1], totals[2:].T
        # The step is converged and checked, so C is made too large for ξ to spoil it.
        change, *sizes = system.norms([increment + offset, *responses])
        room = OF_CHANGE * request.allowed(change) + last.noise
        spoils = [max(ratio(size, room), 1 / XI_RANGE) for size in sizes]
        spoil = np.abs(history + work - potential) @ spoils
        constant = max(state.scale.at(state.observables).constant, float(spoil))

        def equation(xi: Array) -> Array:
            pairs = zip(history + xi * (work + slopes @ (xi - 1)), potential, strict=True)
            return xi - [Exp().ratio(e, F, constant) for e, F in pairs]

        if (xi := on_root(system.comm, lambda: find_root(equation, len(loads)))) is None:
            raise StepError("No ξ was found.")
        return xi, increment + (xi - 1) @ responses


def _converged(left: Array, gain: Array, goal: Array, noise: Array) -> bool:
    return bool(((gain * left <= goal) | (left <= noise * np.minimum(1, TRUSTED / gain))).all())


def ratio(error: Array, allowed: Array, noise: Array | float = 0.0) -> float:
    """The largest error over that allowed. No step could mend round-off, so it is left out."""
    excess = np.maximum(error - noise, 0)
    return float(np.max(np.divide(excess, allowed + noise, out=0 * excess, where=excess != 0)))


def _weights(system: System, scales: Array) -> Array:
    return system.spread(np.divide(1, scales, out=0 * scales, where=scales > 0))
