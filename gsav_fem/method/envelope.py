"""Uniform bounds on mobilities that vary: m̄ for the matrix A, and others for the stabiliser."""

from dataclasses import dataclass, replace

import numpy as np

from ..galerkin.mobilities import LEAST, MARGIN, Range
from ..galerkin.problem import Problem
from ..parallel import Array

# Derived: the split is stable up to 4/3 of the bound. It moves well before that.
EXCESS = 1.1
# Tuned: it moves down if the mobility falls to this part of it. Each move costs a factorisation,
# which a fixed step needs only if the fields would otherwise coast on.
SLACK, FIXED_SLACK = 0.6, 0.05
# Derived: a wave that flips its sign at each step has μ* = −3μ, and so meets 4m̄ − 3m. That is the
# first multiple of m̄ at most, and the second if m stays above the third.
WIDE_SWING, NARROW_SWING, NARROW = 4.0, 2.0, 2 / 3
# Tuned: a reaction's bound lies this far above it, and moves down at the square of this.
REACTION_MARGIN = 2


@dataclass(frozen=True)
class Envelope:
    """Arrays by field."""

    bounds: Array  # m̄, or 1 if the field's own mobility is in A
    swings: Array  # the multiple of that which the stabiliser must reckon with
    reactions: Array  # −∂f/∂μ of a source, which acts as the mobility of an L² flow


class Envelopes:
    """Measures the mobilities, and moves their envelope no more often than it must."""

    def __init__(self, problem: Problem, controlled: bool) -> None:
        self._problem, self._mobilities = problem, problem.mobilities
        self._slack = SLACK if controlled else FIXED_SLACK

    def __bool__(self) -> bool:
        """Whether there is anything to follow."""
        return bool(self._mobilities or self._problem.sources.reacting)

    def around(
        self, values: Array, t: float, drive: Array | None, last: Envelope | None
    ) -> Envelope:
        """The envelope at a level. StepError if a mobility is none there."""
        problem, ones = self._problem, np.ones(len(self._problem.fields))
        envelope = last or Envelope(ones, ones, 0 * ones)
        problem.set_time(t)
        if self._mobilities:
            self._mobilities.read(values)
            slack = self._slack if last else np.inf
            envelope = self._following(envelope, self._mobilities.measure(t), slack)
        if problem.sources.reacting and drive is not None:
            found, bound = problem.sources.reactions(values, drive), envelope.reactions
            holds = ~np.isfinite(found) | ((found <= bound) & (bound <= REACTION_MARGIN**2 * found))
            envelope = replace(envelope, reactions=np.where(holds, bound, REACTION_MARGIN * found))
        return envelope

    def ahead(self, values: Array, envelope: Envelope) -> Envelope:
        """The envelope, raised to what the time that is set makes of the mobilities."""
        if not self._mobilities.timed:
            return envelope
        self._mobilities.read(values)
        return self._following(envelope, self._mobilities.measure(), 0)

    def adopt(self, envelope: Envelope) -> None:
        if self:
            self._problem.bound_mobilities(envelope.bounds, envelope.swings, envelope.reactions)

    def _following(self, envelope: Envelope, found: Range, slack: float) -> Envelope:
        bounds, swings = envelope.bounds.copy(), envelope.swings.copy()
        for i in self._mobilities.split:
            low, high = found.low[i], max(found.high[i], LEAST)
            if np.isfinite(high) and not slack * bounds[i] <= high <= EXCESS * bounds[i]:
                # Rounded, so that the round-off of the solver and the ranks leaves no trace.
                bounds[i], swings[i] = float(f"{MARGIN * high:.3g}"), NARROW_SWING
            if low < NARROW * bounds[i]:
                swings[i] = WIDE_SWING
        return replace(envelope, bounds=bounds, swings=swings)
