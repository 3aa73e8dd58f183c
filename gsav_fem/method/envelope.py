"""Uniform bounds on mobilities that vary: m̄ for the matrix A, and others for the stabiliser."""

from dataclasses import dataclass, replace

import numpy as np

from ..galerkin.mobilities import LEAST, Range
from ..galerkin.problem import Problem
from ..parallel import Array
from .stabilizers import SLACK

# Tuned: m̄ is put this factor above the mobility, and moves up when that is so far above it. The
# split is stable up to 4/3.
MARGIN = 1.1
# Tuned: under step control it moves down as the stabiliser's bound does. A fixed step spares that
# factorisation until the mobility falls to this part, where the fields would otherwise coast on.
FIXED_SLACK = 0.05
# Tuned: the stabiliser can count on this part of m̄, as long as the mobility stays above it.
NARROW = 2 / 3


@dataclass(frozen=True)
class Envelope:
    """Arrays by field."""

    bounds: Array  # m̄, or 1 if the field's own mobility is in A
    lowest: Array  # the mobility's least value, or likewise 1
    swings: Array  # the multiple of m̄ which the stabiliser must reckon with
    reactions: Array  # −∂f/∂μ of a source, which acts as the mobility of an L² flow


class Envelopes:
    """Measures the mobilities, and moves their envelope no more often than it must."""

    def __init__(self, problem: Problem, controlled: bool) -> None:
        self._problem, self._mobilities = problem, problem.mobilities
        self._slack = SLACK if controlled else FIXED_SLACK

    def around(
        self, values: Array, t: float, drive: Array | None, last: Envelope | None
    ) -> Envelope:
        """The envelope at a level. StepError if a mobility is none there."""
        problem, ones = self._problem, np.ones(len(self._problem.fields))
        envelope = last or Envelope(ones, ones, ones, 0 * ones)
        problem.set_time(t)
        if self._mobilities:
            self._mobilities.read(values)
            slack = self._slack if last else np.inf
            envelope = self._following(envelope, self._mobilities.measure(t), slack)
        if problem.sources.reacting and drive is not None:
            # This bound is put at twice the reaction, and moves when that has doubled or halved.
            found, bound = problem.sources.reactions(values, drive), envelope.reactions
            holds = ~np.isfinite(found) | ((found <= bound) & (bound <= 4 * found))
            envelope = replace(envelope, reactions=np.where(holds, bound, 2 * found))
        return envelope

    def ahead(self, values: Array, t: float, envelope: Envelope) -> Envelope:
        """With m̄ raised to what the time t makes of the mobilities."""
        if not self._mobilities.timed:
            return envelope
        self._problem.set_time(t)
        self._mobilities.read(values)
        raised = self._following(envelope, self._mobilities.measure(), 0)
        return replace(envelope, bounds=raised.bounds)

    def _following(self, envelope: Envelope, found: Range, slack: float) -> Envelope:
        bounds, swings = envelope.bounds.copy(), envelope.swings.copy()
        for i in self._mobilities.split:
            low, high = found.low[i], max(found.high[i], LEAST)
            if np.isfinite(high) and not slack * bounds[i] <= high <= MARGIN * bounds[i]:
                # Rounded, so that the round-off of the solver and the ranks leaves no trace.
                bounds[i], swings[i] = float(f"{MARGIN * high:.3g}"), _swing(NARROW)
            if low < NARROW * bounds[i]:
                swings[i] = _swing(0)
        return Envelope(bounds, found.low, swings, envelope.reactions)


def _swing(part: float) -> float:
    """A wave that flips its sign at each step has μ* = −3μ, and so meets 4m̄ − 3m."""
    return 4 - 3 * part
