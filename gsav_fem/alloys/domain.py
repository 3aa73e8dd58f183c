"""Where a phase's energy is defined, as far as its logarithms, roots and tables show."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..flow.calls import Call
from ..flow.expressions import Expr, terminals
from ..galerkin.potentials.density import scalar
from ..parallel import Array, Indices
from .table import Table

# Tuned: the samples of a phase, the weights that one corner may have in them, and the logarithm
# of the least of those. They must find each branch of an energy, but not its lowest point.
MOST_SAMPLES, MOST_LEVELS, DEPTH = 70, 8, 8.0
ROUND_OFF = 1e-9  # derived: in the equations of the corners


class Wall(NamedTuple):
    """The energy is singular where `distance` is zero, unless it is continued below a `cutoff`."""

    distance: Expr
    cutoff: Expr


def walls(energy: Expr) -> Iterator[Wall]:
    for node in unique_pre_traversal(energy):
        match node, node.ufl_operands:
            case (classes.Ln() | classes.Sqrt(), (inner,)):
                yield _wall(inner)
            case classes.Power(), (inner, classes.FloatValue() as power) if float(power) % 1:
                yield _wall(inner)
            case Call(), _:
                yield from walls(node.result.routine.stand_in(node.arguments))


def _wall(inner: Expr) -> Wall:
    match inner, inner.ufl_operands:
        case classes.Conditional(), (classes.GT() as test, *both) if (*both,) == test.ufl_operands:
            return Wall(*both)
        case classes.MaxValue(), (distance, cutoff):
            return Wall(distance, cutoff)
    return Wall(inner, classes.Zero())


def samples(energy: Expr, composition: Sequence[Expr]) -> Array:
    """Rows that crowd towards the sides of the domain, with its middle first. There are none if
    it is not bounded.
    """
    distances = [wall.distance for wall in walls(energy)]
    for node in unique_pre_traversal(energy):
        if isinstance(node, Call) and isinstance(table := node.result.routine, Table):
            distances += [node.arguments[0] - table.low, table.high - node.arguments[0]]
    planes = [plane for each in distances if (plane := _plane(each, composition)) is not None]
    corners = _corners(np.reshape(planes, (-1, 1 + len(composition))))
    if (count := len(corners)) <= len(composition):
        return corners[:0]
    sizes = [n for n in range(2, MOST_LEVELS + 1) if n**count - (n - 1) ** count <= MOST_SAMPLES]
    logarithms = np.vstack([np.zeros(count), 1 - np.eye(count)]) * DEPTH / 2
    if sizes:
        levels = DEPTH * np.linspace(0, 1, sizes[-1]) ** 2
        logarithms = np.array([row for row in product(levels, repeat=count) if not min(row)])
    weights = np.exp(-logarithms)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True) @ corners)


def neighbours(points: Array) -> Indices:
    """The pairs of rows that have no other within the ball between them."""
    offsets = points[:, None] - points
    between = np.einsum("iak,jak->ija", offsets, offsets) < 0
    return np.argwhere(np.triu(~between.any(axis=2), 1))


def _plane(distance: Expr, composition: Sequence[Expr]) -> Array | None:
    """The value at zero and the slopes, if it is linear, or a linear function over a divisor."""
    if isinstance(distance, classes.Division):
        distance = distance.ufl_operands[0]
    slopes = [scalar(ufl.diff(distance, each), {}) for each in composition]
    found = terminals(distance) - set(composition)
    placed = any(isinstance(t, ufl.Coefficient | classes.GeometricQuantity) for t in found)
    if placed or any(terminals(slope) & set(composition) for slope in slopes):
        return None
    values = dict.fromkeys(composition, 0.0)
    values |= {t: t.value.tolist() for t in found if isinstance(t, fem.Constant)}
    plane = np.array([each((0.0,), values) for each in (distance, *slopes)], dtype=float)
    return plane / np.abs(plane[1:]).max() if plane[1:].any() else None


def _corners(planes: Array) -> Array:
    """Of the region where all are positive."""
    count, found = planes.shape[1] - 1, []
    for rows in map(np.array, combinations(np.unique(planes, axis=0), count)):
        if abs(np.linalg.det(rows[:, 1:])) > ROUND_OFF:
            corner = np.linalg.solve(rows[:, 1:], -rows[:, 0])
            if (planes @ [1, *corner] >= -ROUND_OFF * np.abs(planes[:, 0]).max()).all():
                found.append(corner)
    corners = np.reshape(found, (-1, count))
    rounded = np.round(corners / (ROUND_OFF * np.abs(corners).max(initial=0) or 1))
    return corners[np.unique(rounded, axis=0, return_index=True)[1]]
