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
from ..galerkin.vectors import combine
from ..linear.base import NEGLIGIBLE
from ..parallel import Array, on_root, reduce
from ..system import restricted
from ..system.constant import Setup, slack
from ..system.masses import Masses
from ..system.preconditioners import Preconditioners
from ..system.probes import Probes, Sweep
from ..system.system import HALF_DIGITS, ROUND_OFF, Frame, Level, System
from .accounts import Solution, next_state
from .anderson import Anderson
from .formulas import backward, lagrange
from .observables import require_finite
from .schemes import Balance, ImplicitSAV
from .state import State

# Tuned: the sweeps may leave this part of the error allowed, and this part of the step's change.
# More would pass for the error of the next steps, and hold them down.
OF_ERROR, OF_CHANGE = 0.2, 0.1
# Tuned: C is so large that ξ stays this near to 1.
XI_RANGE = 1e-4
# Tuned: the sweeps of one attempt, and those after which a Jacobian is taken anew within it.
MOST_SWEEPS, CHORD_SWEEPS = 25, 5
# Tuned: a shorter step does not help to find the nodes that bounds hold. So with bounds the sweeps
# get up to so many rounds, while each round gains a digit.
ROUNDS = 8


class Request(NamedTuple):
    """One step to try. Norms are as `System.norms` gives them: by channel and by field."""

    t: float
    clock: float  # the time of the terms: t, or an instant before if a term switches at t
    order: int
    setup: Setup
    renew: bool  # whether the setup's Jacobian is to be taken anew, at the prediction
    allowed: Callable[[Array], Array]  # the error, for a change
    peak: Array  # the largest size that each field has had
    fewest: int = 2  # sweeps on one matrix; it takes two to mix, and to see a Jacobian go stale


class Iterate(NamedTuple):
    """The end of the sweeps."""

    mix: Array
    sweep: Sweep  # the last one
    noise: Array  # the round-off in a correction
    gain: Array  # by which that in the solution may exceed it
    converged: bool


class Estimate(NamedTuple):
    """All that the controller sees of a step."""

    error: float  # the largest error over the error allowed
    errors: dict[int, float]  # the same by order, for those that the next step may take
    change: Array
    amplitude: Array
    rises: bool  # whether the true energy less the work does


class Trial(NamedTuple):
    """A step that is computed, and not yet accepted."""

    state: State
    estimate: Estimate
    floor: Array  # the round-off in its fields


class Bdf:
    """A step is a function of the system and a state. Only the tallies here change."""

    def __init__(self, system: System) -> None:
        self.system, self.preconditioners = system, Preconditioners(system)
        self.masses = Masses(system)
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
        worst = ratio(error, request.allowed(change), both.floor)
        ends = both.state.observables
        ends = replace(ends, dt=request.t - state.t, dissipation=2 * ends.dissipation)
        new = replace(both.state.kept(2), observables=ends)  # the start may hold a jump
        rises = half.estimate.rises or both.estimate.rises
        estimate = Estimate(worst, {1: worst}, change, both.estimate.amplitude, rises)
        return Trial(new, estimate, both.floor)

    def advance(self, state: State, request: Request) -> Trial:
        """One step from the levels. The numbers are those at the top of this file."""
        system, order, levels = self.system, request.order, state.levels
        gaps, past = state.gaps(request.t), [level.values for level in levels]

        def predictor(order: int) -> Array:
            return lagrange((-gaps[: order + 1]).tolist(), 0.0)

        # 1. BDF is (φ − base)/τ = φ_t.
        tau, weights = backward(gaps[:order])
        offset, encoded, _ = system.departure(weights, levels)
        frame = Frame(request.clock, tau, past[0] + offset, system.coordinates(levels[0]) + encoded)
        ahead = predictor(order)
        ahead[: len(weights)] -= weights
        guess = system.departure(ahead, levels)
        first = system.iterate(frame, guess, state.drive_at(request.t, order + 1))
        if system.problem.flow.restricted:
            hold = restricted.hold(system, request.setup, state.values, np.array(state.targets))
            frame = frame._replace(hold=hold)
            first = restricted.first(system, frame, first, state.point, state.reaction_at(frame.t))

        # 2.
        last = self.converge(state, request, frame, first)
        if not last.converged:
            require_finite(reduce(system.comm, [last.sweep.correction.sum()]))
            self.masses.check_room(frame, first)
            raise StepError("Its sweeps do not converge. A force may jump, or grow without bound.")

        # 3. The auxiliary energies get the work that time does on the potentials.
        heat = np.zeros_like(state.auxiliary[0])
        if system.problem.heated:
            heat = system.potential(state.values, request.clock) - state.auxiliary[0]
        history = weights @ state.auxiliary[:order] + heat
        xi, y = self._auxiliary(state, request, last, history, offset)
        y, point = system.inside(frame, restricted.finished(self.masses, last.sweep, y))

        # 4.
        moved = y[system.nodal] + offset
        orders = [k for k in (order - 1, order, order + 1) if 0 < k < len(gaps)]
        plain = {k: moved - combine(predictor(k), past, past[0]) for k in orders}
        misses = [restricted.missed(system, point, past[: k + 1], plain[k]) for k in orders]
        change, amplitude, *distances = system.norms([moved, point.values, *misses])

        constants = [1 / (gaps[k] * np.sum(1 / gaps[:k])) for k in orders]
        errors = {k: c * d for k, c, d in zip(orders, constants, distances, strict=True)}
        allowed = request.allowed(change)
        floor = self.floor(last, errors.get(order, np.inf), allowed)
        found = {k: ratio(error, allowed, floor) for k, error in errors.items()}
        new, rises = next_state(system, state, Solution(request.t, order, point, y / tau, xi, heat))
        new = replace(new, setup=last.sweep.preconditioner.setup)
        estimate = Estimate(found.get(order, np.inf), found, change, amplitude, rises)
        return Trial(new, estimate, floor)

    def converge(self, state: State, request: Request, frame: Frame, y: Array) -> Iterate:
        """Sweep from the iterate y, until what is left of its error is of no account."""
        system, setup = self.system, request.setup
        offset, linearised = frame.base - state.values, setup.point is not None
        gain = ones = np.ones(len(request.peak))  # the error of an iterate over its correction
        if not linearised:
            symbols = system.problem.unit_symbols
            gain = slack(symbols, setup.operator, frame.tau, state.envelope.lowest)
        system.problem.set_time(frame.t)
        mixer, scale, measured, before, safe, sizes = None, None, None, None, None, [np.inf]
        chords = CHORD_SWEEPS * request.renew  # the sweeps that the Jacobian has served
        for count in range(1, MOST_SWEEPS * (ROUNDS if system.problem.bounds else 1) + 1):
            if count > 1 and count % MOST_SWEEPS == 1:  # a new round
                if not min(sizes) < OF_CHANGE * min(sizes[: 1 - MOST_SWEEPS] + sizes[:2]):
                    break
                mixer = None
            residual = system.residual(frame, y, setup.held(system))
            if linearised and chords >= CHORD_SWEEPS:
                setup = Setup(setup.operator._replace(tau=frame.tau), residual.point)
                mixer, measured, chords, gain = None, None, 0, ones
            preconditioner = self.preconditioners.of(setup)
            rough = count <= CHORD_SWEEPS  # the later ones may have to show their round-off
            sweep = Sweep(residual, preconditioner, preconditioner.correct(residual, rough))
            self.sweeps, chords = self.sweeps + 1, chords + 1
            left, change, least = restricted.progress(system, sweep, offset)
            if not np.isfinite(left).all():  # the iterate has left the domain of a term
                if safe is None:
                    safe = system.iterate(frame, Level(-offset), state.drive_at(state.t, 1))
                y, mixer = (y + safe) / 2, None
                continue

            goal = np.minimum(OF_ERROR * request.allowed(change), OF_CHANGE * change)
            # A pattern that is tiny beside the change of the mean is the solvers' own error.
            least = np.maximum(least, ROUND_OFF * request.peak)
            noise = np.maximum(least, np.outer([ROUND_OFF, NEGLIGIBLE], change[0]))
            # It takes a sweep for one field to set the next in motion. Weighed as if it were still
            # at rest, that field would be held there by the mixing.
            if scale is None or (count <= len(ones) and (OF_CHANGE * goal[0] > scale[0]).any()):
                scale, mixer, sizes = goal + noise, None, [np.inf]
            if linearised and mixer and ratio(left, scale) > max(sizes[-1], 1) / OF_CHANGE:
                # The sweep met a wall that the Jacobian lacks, and mixing would only step back.
                # Take it anew: in the wall if Newton's own step led there, or else before it.
                assert safe is not None
                y, chords = y if setup.point is before else safe, CHORD_SWEEPS
                continue
            # Sweeps that stall may have met round-off. Those that diverge say nothing of it.
            stalled = sizes[-1] / 2 < ratio(left, scale) < min(sizes) / OF_CHANGE
            stalled &= linearised or count > CHORD_SWEEPS  # the constant matrix may just be slow
            if stalled and measured is None and not is_converged(left, gain, goal, noise):
                measured = self.probes.noise(sweep)
                if (measured > scale[0]).any():  # that field's round-off has led the mixing astray
                    scale, mixer = scale + measured, None
            noise = noise if measured is None else np.maximum(noise, measured)
            sizes.append(ratio(left, scale))

            mixer = mixer or Anderson(system.comm, _weights(system, scale[0]))
            safe, before, y = y, residual.point, mixer.mix(y, sweep.correction)
            if chords < request.fewest or not is_converged(left, gain, goal, noise):
                continue
            exact = setup is not request.setup and (left <= noise).all()  # Newton's, at round-off
            if linearised and not exact:  # a stale Jacobian may be too stiff, and so hide an error
                # Along τφ_t. The step's change is a secant, and so has a part that is truly stiff.
                error = system.spread(np.nan_to_num(goal[0] / change[0]))
                error *= system.increment(frame, y)
                gain = np.maximum(gain, self.probes.gain(sweep, request.peak))
                gain = np.maximum(gain, self.probes.gain_along(sweep, error, noise[0]))
            if is_converged(left, gain, goal, noise):
                return Iterate(y, sweep, noise, ones if linearised else gain, True)
            chords = CHORD_SWEEPS
        return Iterate(y, sweep, ROUND_OFF * request.peak, ones, False)

    def pull(self, state: State) -> Sweep:
        """A sweep at the newest level, as if that had come by bdf1, with the flow as it is now."""
        system, before, setup = self.system, state.levels[1].values, state.setup
        assert setup is not None
        frame = system.frame(state.clock, setup.operator.tau, before)
        y = system.iterate(frame, Level(state.values - before), state.drive_at(state.t, 1))
        residual = system.residual(frame, y, setup.held(system))
        preconditioner = self.preconditioners.of(setup)
        return Sweep(residual, preconditioner, preconditioner.correct(residual))

    def floor(self, last: Iterate, error: Array | float, allowed: Array) -> Array:
        """The round-off in a solution. A field at rest may hold that of the others."""
        if ratio(error, allowed, floor := round_off(last.gain, last.noise)) <= 1:
            return floor
        return round_off(last.gain, np.maximum(last.noise, self.probes.noise(last.sweep)))

    def _auxiliary(
        self, state: State, request: Request, last: Iterate, history: Array, offset: Array
    ) -> tuple[Array, Array]:
        """ξ, and the iterate with it. The auxiliary energies are e = history + ξ b·d."""
        system, loads = self.system, last.sweep.residual.slopes
        if not len(loads):
            return np.ones(0), last.mix
        whole = last.sweep.preconditioner.respond(last.sweep.residual)
        increment = system.increment(last.sweep.residual.frame, last.mix)
        responses = whole[:, system.nodal]
        self.responses += len(loads) + len(state.targets)
        parts = np.vstack([last.sweep.residual.potentials, loads @ increment, responses @ loads.T])
        require_finite(totals := reduce(system.comm, parts))
        # The step is converged and checked, so C is made too large for ξ to spoil it.
        change, *sizes = system.norms([increment + offset, *responses])
        room = OF_CHANGE * request.allowed(change) + last.noise
        spoils = [max(ratio(size, room), 1 / XI_RANGE) for size in sizes]
        spoil = float(np.abs(history + totals[1] - totals[0]) @ spoils)
        ones, constant = np.ones(len(loads)), max(state.scale.constant, spoil)
        balance = Balance(totals[0], totals[1:], ones, history, constant)
        xi = on_root(system.comm, lambda: ImplicitSAV().find_xi(balance))
        return xi, combine(np.append(1.0, xi - 1), [last.mix, *whole])


def is_converged(left: Array, gain: Array, goal: Array, noise: Array) -> bool:
    """Whether an iterate with this last correction is within the goal, or within round-off."""
    return bool((gain * left <= np.maximum(goal, round_off(gain, noise))).all())


def round_off(gain: Array, noise: Array) -> Array:
    """What the noise in a correction does to the solution. It may hide only half of the digits."""
    return np.asarray(np.minimum(gain, 1 / HALF_DIGITS) * noise)


def ratio(error: Array | float, allowed: Array, noise: Array | float = 0.0) -> float:
    """The largest error over that allowed. No step could mend round-off, so it is left out."""
    excess = np.maximum(error - noise, 0)
    return float(np.max(np.divide(excess, allowed + noise, out=0 * excess, where=excess != 0)))


def _weights(system: System, scales: Array) -> Array:
    return system.spread(np.divide(1, scales, out=0 * scales, where=scales > 0))
