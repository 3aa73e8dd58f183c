"""Sweeps that keep bounds and constraints, with the same matrix.

Bounds. An iterate holds s, and φ is its projection at the nodes. The rest is the reaction of the
bounds, ρW(s − φ), which joins the force. With ρM in Σ, a sweep is then one round of ADMM. With a
Jacobian in which the held nodes are stiff, it is one of Newton's method on the active set.

Constraints. Each has a subproblem for its own load gⱼ′. Rank 0 finds the multiples of these that
keep the integrals to first order, and masses.py keeps them to round-off at the end of the step.
"""

from itertools import pairwise

import numpy as np

from ..errors import StepError
from ..galerkin.terms import Point, Reaction
from ..linear.base import Operator, Sigma
from ..parallel import Array, reduce
from .constant import Preconditioner, Setup, spans
from .linearised import Linearised
from .masses import Masses, solved
from .probes import Sweep
from .system import Frame, Hold, Residual, System

# Tuned: the round-off in s, over its size. Nodes that are barely held flicker at this level.
FLICKER = 1e-12
# Tuned: with each order, kinks make a prediction overstate the error by this factor more. They do
# so in full once the nodes that have them hold this part of its miss.
RINGING, KINKED = 2.4, 0.25


def with_stiffness(system: System, operator: Operator) -> Operator:
    """With ρ in Σ. ADMM is quickest if ρ lies midway between the ends of the spectrum."""
    bounds, multiples = system.problem.bounds, np.array(operator.sigma.multiples)
    own, middle = multiples[:, 0], np.sqrt(np.prod(spans(system, operator), axis=0))
    own[bounds.fields] = np.maximum(own, middle)[bounds.fields]
    for group in bounds.simplices:
        own[group] = own[group].max()
    return operator._replace(sigma=Sigma(tuple(map(tuple, multiples.tolist()))))


def hold(system: System, setup: Setup, before: Array, targets: Array) -> Hold:
    """What restricts a step with this matrix, from the level `before`."""
    operator = with_stiffness(system, setup.operator) if setup.point else setup.operator
    stiffness = np.array([row[0] or 1.0 for row in operator.sigma.multiples])
    low, high = spans(system, setup.operator)
    return Hold(before, targets, system.spread(stiffness), system.spread(np.sqrt(high / low)))


class Restricted:
    """A preconditioner whose corrections are those of s and of the multipliers λ."""

    def __init__(self, system: System, inner: Preconditioner) -> None:
        self._system, self._inner, self.setup = system, inner, inner.setup
        self._bounds = system.problem.bounds
        self._base: Array | None = None  # of the step that has these responses
        self._responses = np.empty((0, system.size))

    def correct(self, residual: Residual, rough: bool = False) -> Array:
        system, hold, nodal = self._system, residual.frame.hold, self._system.nodal
        correction = self._inner.correct(residual, rough)
        if hold is None:
            return correction
        if len(normals := residual.normals):
            responses = self.responses(residual)
            reached = residual.integrals + normals @ correction[nodal]
            totals = reduce(
                system.comm, np.column_stack([normals @ responses[:, nodal].T, reached])
            )
            correction += (
                solved(system.comm, totals[:, :-1], hold.targets - totals[:, -1]) @ responses
            )
        if isinstance(self._inner, Linearised) and self._inner.held is not None:
            free = self._bounds.tangent(correction[nodal], self._inner.held)
            firm = self._inner.firmness / hold.stiffness
            correction[nodal] = free + firm * (correction[nodal] - free)
        return correction

    def responses(self, residual: Residual) -> Array:
        """What a unit of each multiplier does to an iterate. They are solved once for a step."""
        if len(residual.normals) and self._base is not residual.frame.base:
            system, loads = self._system, self._system.energetic(residual.normals, nodal=True)
            load = system.encode_load(loads[0]) if len(loads) == 1 else None
            self._responses = self._inner.respond(residual._replace(loads=loads, load=load))
            self._responses[:, system.multipliers] = np.eye(len(loads))
            self._base = residual.frame.base
        return self._responses

    def respond(self, residual: Residual) -> Array:
        rows, system = self._inner.respond(residual), self._system
        for row in rows if self._bounds else ():
            row[system.nodal] = self._bounds.tangent(row[system.nodal], system.held(residual.point))
        return rows


def progress(system: System, sweep: Sweep, offset: Array) -> tuple[Array, Array, Array | float]:
    """Norms: the error that a sweep points to, the change that it leads to, and its round-off.

    A reaction that is off matters only if it might let go, or if it hides mass. A Jacobian
    understates the error wherever it holds a node that has since come free.
    """
    (frame, y, _, point, *_), bounds = sweep.residual, system.problem.bounds
    move, d = sweep.correction[system.nodal], y[system.nodal]
    if not (bounds and (hold := frame.hold)):
        left, change = system.norms([move, d + move + offset])
        return left, change, 0.0
    s, fields = frame.base + d, enumerate(system.problem.fields)
    loose = system.spread([i in bounds.fields and not field.keeps_mass for i, field in fields])
    error = (bounds.project(s + hold.gain * move, hold.before) - point.values) / hold.gain
    error = np.where(loose, error, move)
    if stale := sweep.preconditioner.setup.point:
        now = system.held(point)
        freed = bounds.tangent(move, now) - bounds.tangent(move, now | system.held(stale))
        error += (hold.gain - 1) * freed
    reached = bounds.project(s + move, hold.before) - frame.base + offset
    left, change, size = system.norms([error, reached, s])
    return left, change, FLICKER * size[0] * np.isin(range(len(size[0])), bounds.fields)


def finished(masses: Masses, sweep: Sweep, y: Array) -> Array:
    """The iterate without whatever the sweeps have left over of the masses and the constraints."""
    frame, preconditioner = sweep.residual.frame, sweep.preconditioner
    if not isinstance(preconditioner, Restricted):
        masses.conserve(frame, y)
        return y
    responses = preconditioner.responses(sweep.residual)
    try:
        return masses.closed(frame, y, responses, masses.gains(frame, y, masses.kept))
    except StepError:
        masses.check_room(frame, y)
        raise


def first(system: System, frame: Frame, y: Array, last: Point, ahead: Reaction | None) -> Array:
    """The predicted iterate with a predicted reaction. Nodes that were held at `last` stay so."""
    assert frame.hold is not None
    if ahead is None:
        return y
    y[system.multipliers] = ahead.multipliers
    if ahead.density is not None:
        stay = last.values - frame.base
        free = system.problem.bounds.tangent(y[system.nodal] - stay, system.held(last))
        y[system.nodal] = stay + free + ahead.density / frame.hold.stiffness
    return y


def missed(system: System, point: Point, past: list[Array], miss: Array) -> Array:
    """The error that a `miss` of the polynomial through the `past` levels points to.

    A node that stays held has none. One that has reached or left a bound has a kink in time, which
    makes the polynomial ring and shakes the neighbours. The step damps that, so it counts less.
    """
    if not (bounds := system.problem.bounds):
        return miss
    values = point.values
    still = np.array([new == old for new, old in pairwise([values, *past])])
    miss = values - bounds.project(values - miss, past[0])
    miss = bounds.tangent(miss, system.held(point) & still[0])
    whole, kinked = system.norms([miss, miss * (still.any(axis=0) & ~still.all(axis=0))])[:, 0]
    share = np.minimum(np.divide(kinked, KINKED * whole, out=0 * whole, where=whole > 0), 1)
    share *= np.isin(range(len(share)), bounds.fields)
    return np.asarray(miss / system.spread(1 + (RINGING ** (len(past) - 2) - 1) * share**2))
