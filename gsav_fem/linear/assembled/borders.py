"""Dense terms of low rank, which `Inverse` puts around a sparse matrix."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

from ...galerkin.operators import DiscreteField
from ...parallel import Array, reduce
from ..base import Operator
from .system import System


def border(
    fields: Sequence[DiscreteField],
    matrix: System,
    operator: Operator,
    poisson: Callable[[DiscreteField], Array],
) -> tuple[Array, Array] | None:
    """U and C: a column keeps a volume, and two take the mean out of an inverse Laplacian.

    `poisson` solves Kψ = M1 with one node pinned.
    """
    columns, corners = [], []
    for a, field in enumerate(fields):
        space = field.space
        if field.volume_preserving:
            columns.append((a, space.weights))
            corners.append(np.zeros((1, 1)))
        if _has_drifting_mean(field):
            image = space.mass.matrix.apply(poisson(field), np.empty(space.size))
            total = reduce(space.comm, [image.sum()])[0]
            c = (operator.theta + operator.sigma.quadratic) * field.inverse
            columns += [(a, image), (a, space.weights)]
            corners.append(-np.array([[total, space.volume], [space.volume, 0]]) / c)
    if not columns:
        return None
    rows = np.zeros((len(columns), matrix.parts[-1].stop))
    for row, (a, column) in zip(rows, columns, strict=True):
        row[matrix.parts[a]] = column
    return rows, block_diag(*corners)


def border_values(field: DiscreteField, gain: float) -> list[float]:
    """The right-hand sides of the field's columns, if its volume is to gain so much."""
    return [gain] * field.volume_preserving + [0.0, 0.0] * _has_drifting_mean(field)


def _has_drifting_mean(field: DiscreteField) -> bool:
    return bool(field.inverse) and (field.forced or field.conditions.moves or not field.conserved)
