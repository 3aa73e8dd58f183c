"""Measures a mobility or a diffusivity that varies, and says if it is none."""

from functools import reduce as fold
from itertools import combinations
from typing import NamedTuple

import numpy as np
import ufl

from ..flow.expressions import Expr
from ..flow.gradient_flow import GradientFlow
from ..flow.mobility import Mobility
from ..parallel import Array
from .explicit import Explicit, Scope

# Tuned: a mobility such as 1 − φ² dips below zero where a front overshoots, and counts as zero
# there. Beyond the first part of its largest value that is worth a warning. Beyond the second at
# the start, or beyond the whole of it later, it is no overshoot.
OVERSHOOT, WRONG_START = 1e-2, 0.25
# Derived: a matrix is not cut off at zero, so it may miss by only a little more than round-off.
ROUND_OFF = 1e-9
TINY = 1e-150  # derived: keeps a divisor from zero, and its square is still a number

NEGATIVE, ASYMMETRIC = 1, 2  # what is wrong with a matrix


class Verdict(NamedTuple):
    """Bounds from below and from above, and what is wrong."""

    low: float
    high: Array | float  # by field, for a matrix between fields
    fault: str | None


class Judge:
    """Of the extreme values."""

    def __init__(self, mobility: Mobility, flow: GradientFlow) -> None:
        self.mobility, self._reactive = mobility, flow.is_reactive(mobility.value)
        self.dip = 0.0  # its least value when it was last measured, if that is worth a warning
        self._highest = 0.0  # so far, which sets the round-off of a mobility that passes zero

    def __call__(self, low: float, high: float) -> Verdict:
        title, fault, limit = self.mobility.title, None, OVERSHOOT
        self.dip = low if low < -limit * high - ROUND_OFF * self._highest else 0.0
        if self._reactive:
            limit = 1.0 if self._highest else WRONG_START
        if not np.isfinite([low, high]).all():
            fault = (
                f"The {title} is NaN or infinite somewhere. Keep the arguments of its "
                "roots, logarithms and divisions in their domain, as ufl.max_value does."
            )
        elif low < -limit * max(high, 0) - ROUND_OFF * self._highest:
            fault = (
                f"The {title} is negative, {low:.3g}, so the flow would run uphill. "
                f"Cut it off with ufl.max_value({self.mobility.noun}, 0), or keep the fields in "
                "its range."
            )
        else:
            self._highest = max(self._highest, high)
        return Verdict(max(low, 0), max(high, 0), fault)


class Gauge(Judge):
    """Finds those at the points of dx. `bounds` are typical of each row, if that is known."""

    def __init__(
        self, mobility: Mobility, scope: Scope, dx: ufl.Measure, bounds: list[Expr]
    ) -> None:
        super().__init__(mobility, scope.flow)
        finest = max(
            scope.flow.indices(mobility), key=lambda i: scope.fields[i].space.element.degree
        )
        gauges = self._matrix_gauges(bounds) if len(bounds) > 1 else mobility.entries[0]
        tests = {ufl.Coefficient(scope.fields[finest].space.V): finest for _ in gauges}
        form = sum(gauge * v**2 / 2 for gauge, v in zip(gauges, tests, strict=True)) * dx
        self._kernel = Explicit(form, tests, scope, exact=True)

    def refresh(self) -> None:
        self._kernel.refresh()

    def measure(self, x: Array) -> Verdict:
        """At these fields, and at the time that is set. Collective."""
        self._kernel.read(x)
        (first, minus_low), *rows = self._kernel.extremes().tolist()
        if not rows:
            return self(-minus_low, first)
        highs, title = np.array(rows)[:, 0], self.mobility.title
        fault = self(0, highs.max()).fault or {
            NEGATIVE: f"The {title} has a negative eigenvalue, so the flow would run uphill. Make "
            "the matrix positive semi-definite, also where the fields overshoot.",
            ASYMMETRIC: self.mobility.asymmetric,
        }.get(first)
        return Verdict(0.0, highs if len(self.mobility.fields) > 1 else highs.max(), fault)

    def _matrix_gauges(self, bounds: list[Expr]) -> list[Expr]:
        """What is wrong with the matrix, and Gershgorin's bounds on it in each row's own units."""
        m, size = self.mobility.entries, range(len(self.mobility.entries))
        roots = [ufl.sqrt(abs(m[i][i]) + ROUND_OFF * bounds[i]) + TINY for i in size]
        scaled = [[m[i][j] / (roots[i] * roots[j]) for j in size] for i in size]
        # With ε m̄ on the diagonal, that is 1 unless an entry is negative.
        shifted = [list(row) for row in scaled]
        for i in size:
            shifted[i][i] += ROUND_OFF * (1 + bounds[i] / roots[i] ** 2)
        fault = ufl.conditional(ufl.ge(fold(ufl.min_value, cholesky(shifted)[1]), 0), 0, NEGATIVE)
        for i, j in combinations(size, 2):
            skew = abs(scaled[i][j] - scaled[j][i])
            fault = ufl.conditional(ufl.gt(skew, ROUND_OFF), ASYMMETRIC, fault)
        return [fault] + [roots[i] ** 2 * sum(abs(entry) for entry in scaled[i]) for i in size]


def cholesky(matrix: list[list[Expr]]) -> tuple[list[list[Expr]], list[Expr]]:
    """The rows of L with LLᵀ = the matrix, which may be singular; and the pivots."""
    rows: list[list[Expr]] = []
    pivots: list[Expr] = []
    for i, given in enumerate(matrix):
        row: list[Expr] = []
        for j, above in enumerate(rows):
            left = given[j] - sum(a * b for a, b in zip(row, above, strict=False))
            least = ufl.sqrt(np.finfo(float).eps * abs(matrix[j][j])) + TINY
            row.append(left / ufl.max_value(above[j], least))
        pivots.append(given[i] - sum(entry**2 for entry in row))
        rows.append([*row, ufl.sqrt(ufl.max_value(pivots[-1], 0))])
    return rows, pivots
