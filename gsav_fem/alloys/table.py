"""A smooth function through measured points."""

from collections.abc import Callable, Sequence
from functools import cached_property
from string import Template
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, PPoly

from ..flow.calls import Call, Fault, Result, Tag, digest
from ..flow.checks import check_expression
from ..flow.expressions import Expr
from ..galerkin.potentials.writer import Native, Writer, indented
from ..parallel import Array

# Tuned: a front overshoots an end by less than this part of the range, if the mesh resolves it.
OVERSHOOT = 1e-3

_DATA = Template("""
static const double ${name}_breaks[] = {$breaks}, ${name}_pieces[] = {$pieces};
static const int ${name}_firsts[] = {$firsts};
""")

# Even buckets lead to the piece at once. Only where the points crowd are a few left to bisect.
_BODY = Template("""
    for (int lane = 0; lane < LANES; lane++) {
        const double x = in[0][lane], place = (x - $low) * $scale;
        const int bucket = place > 0 ? place < $last ? place : $last : 0;
        int piece = ${name}_firsts[bucket], above = ${name}_firsts[bucket + 1];
        while (piece < above) {
            const int middle = (piece + above + 1) / 2;
            if (${name}_breaks[middle] <= x) piece = middle;
            else above = middle - 1;
        }
        const double *a = ${name}_pieces + 4 * piece, s = x - ${name}_breaks[piece];
        $results
    }
""")
_DERIVATIVES = (
    "((a[0] * s + a[1]) * s + a[2]) * s + a[3]",
    "(3 * a[0] * s + 2 * a[1]) * s + a[2]",
    "6 * a[0] * s + 2 * a[1]",
    "6 * a[0]",
    "0",
)


def table(x: ArrayLike, y: ArrayLike) -> Callable[[Any], Any]:
    """A smooth function through the points (x, y), to call on UFL or on numbers.

    It is the cubic spline whose slope and curvature are continuous, and it is exact for a cubic.
    Use it in an energy, a mobility, a source or a boundary value, and as a phase of `kks`. The cost
    of a step does not depend on the number of points. A solution that leaves the range of x ends
    the run with `StepError`.

    Args:
        x: Two or more numbers that rise. They need not be evenly spaced.
        y: The value at each. Noise in these becomes a large force, so smooth them first.

    Returns:
        A function of one scalar UFL expression. It also takes a number or an array.

    Raises:
        ValueError: The points are out of order, repeated, not finite, or too few.

    Example:
        >>> x = np.linspace(0, 1, 21)
        >>> measured = gs.table(x, 5 * (x - 0.3) ** 2 * (0.7 - x) ** 2)
        >>> print(f"{measured(0.52):.4f}")
        0.0078
        >>> alloy = gs.GradientFlow(gs.Conserved(c), interfaces, measured(c) * dx)
    """
    return Table(*_checked(x, y))


class Table(Native):
    """Beyond its ends it goes on as a convex parabola, where a sweep or a vanished phase may go."""

    def __init__(self, x: Array, y: Array) -> None:
        self._x, self._y, self.low, self.high = x, y, float(x[0]), float(x[-1])
        spline = CubicSpline(x, y)
        # The first piece only serves below its break. The last one begins just above the end.
        ends = [[0, abs(spline(end, 2)) / 2, spline(end, 1), spline(end)] for end in x[[0, -1]]]
        self._pieces = np.vstack([ends[0], spline.c.T, ends[1]])
        self._breaks = np.concatenate([x[:1], x[:-1], np.nextafter(x[-1:], np.inf)])
        self._spline = PPoly(self._pieces.T, np.append(self._breaks, 2 * x[-1] - x[0]))
        margins = np.minimum(np.diff(x)[[0, -1]], OVERSHOOT * np.ptp(x))
        self._allowed = (self.low - float(margins[0]), self.high + float(margins[1]))
        self.name = "table_" + digest(x.tobytes(), y.tobytes(), _DATA.template, _BODY.template)

    def __call__(self, x: Any) -> Any:
        if isinstance(x, ufl.classes.Expr | ufl.Form):
            check_expression("The argument of a table", x, [()])
            return Call(Tag(Result(self)), x)
        x = np.asarray(x, dtype=float)
        if ((x < self._allowed[0]) | (x > self._allowed[1])).any():
            raise ValueError(f"A number {self._outside}")
        return self._spline(x)[()]

    def evaluate(self, result: Result, arguments: Sequence[float]) -> float:
        return float(self._spline(arguments[0], len(result.by)))

    def stand_in(self, arguments: Sequence[Expr]) -> Expr:
        weights = 2 + np.cos(np.arange(len(self._x)) ** 2)
        places = 1 + (self._x - self.low) / np.ptp(self._x)
        scaled = (arguments[0] - self.low) / float(np.ptp(self._x))
        return (scaled + float(weights @ places)) * float(weights @ self._y) + ufl.atan(scaled)

    def faults(self, arguments: Sequence[Expr]) -> list[Fault]:
        (x,), (low, high) = arguments, self._allowed
        outside = ufl.conditional(ufl.Or(ufl.lt(x, low), ufl.gt(x, high)), 1, 0)
        return [Fault(outside, f"The argument of a table {self._outside}")]

    @property
    def _outside(self) -> str:
        return (
            f"is outside the table's range, from {self.low:g} to {self.high:g}. Add points that "
            "cover it, or check its units."
        )

    def body(self, results: Sequence[Result], writer: Writer) -> str:
        writer.declare(self.name, self._data)
        formulas = [_DERIVATIVES[min(len(result.by), 4)] for result in results]
        return _BODY.substitute(
            name=self.name,
            low=f"({self.low!r})",
            scale=repr(len(self._x) / (self.high - self.low)),
            last=len(self._x) - 1,
            results=indented((f"out[{k}][lane] = {f};" for k, f in enumerate(formulas)), 2),
        )

    @cached_property
    def _data(self) -> str:
        edges = np.linspace(self.low, self.high, len(self._x) + 1)
        firsts = np.searchsorted(self._breaks, edges, side="right") - 1
        firsts[[0, -1]] = 0, len(self._breaks) - 1
        arrays = {"breaks": self._breaks, "pieces": self._pieces, "firsts": firsts}
        texts = {key: ",".join(map(repr, array.ravel().tolist())) for key, array in arrays.items()}
        return _DATA.substitute(name=self.name, **texts)


def _checked(x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    try:
        x, y = np.array(x, dtype=float), np.array(y, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("x and y of a table must be lists of numbers: table(x, y)(c).") from None
    if x.ndim != 1 or x.shape != y.shape or len(x) < 2:
        raise ValueError(
            "x and y of a table must be flat lists of one length, with two or more points, but "
            f"their shapes are {x.shape} and {y.shape}."
        )
    for i in np.flatnonzero(~np.isfinite(x) | ~np.isfinite(y)):
        raise ValueError(f"Point {i} of the table, ({x[i]}, {y[i]}), is not finite. Leave it out.")
    for i in np.flatnonzero(np.diff(x) < 0):
        raise ValueError(
            f"The points of the table are out of order: x[{i + 1}] = {x[i + 1]:g} follows "
            f"{x[i]:g}. Sort them so that x increases, as with order = np.argsort(x)."
        )
    for i in np.flatnonzero(np.diff(x) == 0):
        raise ValueError(
            f"The point x = {x[i]:g} is repeated in the table, at {i} and {i + 1}. x must "
            "increase strictly, so keep one of them, or their mean."
        )
    return x, y
