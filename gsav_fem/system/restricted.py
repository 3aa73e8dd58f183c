"""Sweeps that keep bounds and constraints, with the same matrix.

Bounds. An iterate holds s, and φ is its projection at the nodes. The rest is the reaction of the
bounds, ρW(s − φ), which joins the force. With ρM in Σ, a sweep is then one round of ADMM. With a
Jacobian in which the held nodes are stiff, it is one of Newton's method on the active set.

Constraints. Each has a subproblem for its own load gⱼ′. Rank 0 finds the multiples of these that
keep the integrals to first order, and `closed` keeps them to round-off at the end of the step.
"""

from itertools import pairwise

import numpy as np

from ..errors import StepError
from ..galerkin.terms import Point, Reaction
from ..galerkin.vectors import combine
from ..linear.base import NEGLIGIBLE, Operator, Sigma
from ..parallel import Array, on_root, reduce
from .constant import Preconditioner, Setup, spans
from .linearised import Linearised
from .probes import Sweep
from .system import ROUND_OFF, Frame, Hold, Residual, System

# Tuned: the rounds of Newton's method in `closed`. A few do, unless many nodes reach a bound.
ROUNDS = 40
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


def hold(system: System, setup: Setup, before: Array | None, targets: Array) -> Hold:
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
            correction += _solved(system, totals[:, :-1], hold.targets - totals[:, -1]) @ responses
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


def finished(system: System, sweep: Sweep, y: Array) -> Array:
    """The iterate without whatever the sweeps have left over of the masses and the constraints."""
    frame, preconditioner = sweep.residual.frame, sweep.preconditioner
    if not isinstance(preconditioner, Restricted):
        system.conserve(frame, y)
        return y
    responses = preconditioner.responses(sweep.residual)
    try:
        return closed(system, frame, y, responses, system.gains(frame, y, system.kept))
    except StepError:
        check_room(system, frame, y)
        raise


def closed(system: System, frame: Frame, y: Array, responses: Array, gains: Array) -> Array:
    """The iterate with its masses and constraints met to round-off, by Newton's method.

    The `kept` fields gain these masses beside the base, of which each rank gives its part. The
    iterate moves along the `responses`, and by a uniform s in those fields.
    """
    problem, hold, nodal, count = system.problem, frame.hold, system.nodal, len(system.kept)
    assert hold is not None
    directions = [*(system.uniform(i) for i in system.kept), *responses]
    if not directions:
        return y
    weights = np.zeros((count, problem.size))
    for row, field in zip(weights, (problem.fields[i] for i in system.kept), strict=True):
        row[field.part] = field.space.weights
    targets = np.append(np.zeros(count), hold.targets)
    for _ in range(ROUNDS):
        inside, point = system.inside(frame, y)
        integrals, normals = (
            a[: len(responses)] for a in problem.constraints.evaluate(point.values)
        )
        rows, moves = np.vstack([weights, normals]), [each[nodal] for each in directions]
        if problem.bounds:
            moves = [problem.bounds.tangent(each, system.held(point)) for each in moves]
        reached = np.append(weights @ inside[nodal] - gains, integrals)
        sizes = np.abs(rows) @ _magnitudes(system, point.values) + np.abs(reached)
        totals = reduce(system.comm, np.column_stack([rows @ np.transpose(moves), reached, sizes]))
        if not np.isfinite(totals).all():
            break
        gaps = targets - totals[:, -2]
        y = combine(np.append(1.0, _solved(system, totals[:, :-2], gaps)), [y, *directions])
        if (np.abs(gaps) <= ROUND_OFF * totals[:, -1]).all():
            return y
    raise StepError(
        "Its masses and constraints cannot all be kept. The constraints may have come to depend "
        "on one another, or the bounds may leave them no room."
    )


def confined(system: System, values: Array) -> Array:
    """Nodal values near these and with their masses, within the bounds."""
    ones, none = np.ones(len(values)), np.empty((0, system.size))
    frame = system.frame(0.0, 1.0, values)._replace(hold=Hold(None, np.empty(0), ones, ones))
    y = closed(system, frame, np.zeros(system.size), none, np.zeros(len(system.kept)))
    return system.inside(frame, y)[1].values


def _magnitudes(system: System, values: Array) -> Array:
    """The size of the round-off in each value, which in a simplex is that of the sum."""
    summed = [i for group in system.problem.bounds.simplices for i in group]
    return np.abs(values) + system.spread(np.isin(range(len(system.volumes)), summed))


def _solved(system: System, matrix: Array, gaps: Array) -> Array:
    """On rank 0. The masses of a simplex add up to the volume, so the matrix may be singular."""

    def solve() -> Array:
        if not np.isfinite(matrix).all():
            return np.full(len(gaps), np.nan)
        scales = np.sqrt(np.abs(matrix.diagonal()))
        scales = np.divide(1, scales, out=0 * scales, where=scales > 0)
        scaled = matrix * scales * scales[:, None]
        return np.asarray(scales * np.linalg.lstsq(scaled, scales * gaps, NEGLIGIBLE**1.5)[0])

    return on_root(system.comm, solve)


def check_room(system: System, frame: Frame, y: Array) -> None:
    """Raise StepError if a source would give a field more mass than its bounds can hold."""
    problem = system.problem
    fed = [i for i in problem.bounds.fields if problem.fields[i].keeps_mass]
    gains = system.gains(frame, y, fed)
    for i, gain in zip(fed, gains, strict=True):
        mass = problem.fields[i].space.weights @ frame.base[problem.fields[i].part] + gain
        if problem.fields[i].forced and (fault := problem.bounds.overflow(i, mass)):
            raise StepError(fault)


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
