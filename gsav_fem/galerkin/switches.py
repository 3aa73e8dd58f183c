"""The times at which a `conditional`, `min_value`, `max_value`, `sign` or `abs` of time switches.

They are found by bisection in interval arithmetic, so no pulse is too short to be seen.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..flow.expressions import Expr, terminals
from ..flow.gradient_flow import GradientFlow

# Derived: fifty halvings find a switch. A term that needs this many is at its threshold for long.
MOST_HALVINGS = 5000


class Interval(NamedTuple):
    low: float
    high: float


EVERYTHING, UNDECIDED = Interval(-math.inf, math.inf), Interval(0, 1)
COMPARISONS = (classes.LT, classes.GT, classes.LE, classes.GE)
# UFL evaluates a constant slowly, so it is asked for none of these.
PLAIN = (classes.Condition, classes.Sum, classes.Product, classes.Division)
MONOTONE: dict[type, Callable[[float], float]] = {
    classes.Exp: lambda x: math.exp(x) if x < math.log(1e308) else math.inf,
    classes.Ln: lambda x: math.log(x) if x > 0 else -math.inf,
    classes.Sqrt: lambda x: math.sqrt(max(x, 0)),
    classes.Tanh: math.tanh,
    classes.Sinh: math.sinh,
    classes.Atan: math.atan,
    classes.Erf: math.erf,
    classes.Asin: lambda x: math.asin(min(max(x, -1), 1)),
    classes.Acos: lambda x: math.acos(min(max(x, -1), 1)),
}


class Switches:
    """Those of a flow. One that also depends on place or on a field comes at
    another time at each point, and is left to the error test.
    """

    def __init__(self, flow: GradientFlow, wall_jumps: bool = False) -> None:
        """With `wall_jumps`, only the comparisons in Dirichlet values count."""
        self._time = flow.time
        items: list[Any] = [*flow.potential, *(mobility.value for mobility in flow.mobilities)]
        items += [term for dynamics in flow.dynamics for term in dynamics.forcing]
        items = flow.boundary_values + ([] if wall_jumps else items)
        found: dict[Expr, None] = {}
        roots = []
        for item in filter(flow.is_timed, items):
            is_form = isinstance(item, ufl.Form)
            for root in [part.integrand() for part in item.integrals()] if is_form else [item]:
                roots.append(root)
                for node in unique_pre_traversal(root):
                    test = _test(node) if isinstance(node, COMPARISONS) or not wall_jumps else None
                    if test is not None and self._of_time_alone(test):
                        found[test] = None
        self._tests, seen = list(found), set()
        while roots:
            if (node := roots.pop()) not in seen and node not in found:
                seen.add(node)
                roots += node.ufl_operands
        self.complete = self._time not in seen  # whether time changes nothing between them
        for test in self._tests:  # this finds those that lack a rule
            self._range(test, Interval(0, 0), {})

    def first(self, start: float, end: float) -> float | None:
        """The first time after `start`, and up to `end`, at which one of them has switched."""
        found = None
        for test in self._tests:
            if (t := self._first(test, start, end if found is None else found)) is not None:
                found = t
        return found

    def _first(self, test: Expr, start: float, end: float) -> float | None:
        before, stack = self._range(test, Interval(start, start), {}), [Interval(start, end)]
        for _ in range(MOST_HALVINGS):
            if not stack:
                break
            low, high = span = stack.pop()
            if (value := self._range(test, span, {})) == before:
                continue
            if value != UNDECIDED:
                return low
            if low < (middle := (low + high) / 2) < high:
                stack += [Interval(middle, high), Interval(low, middle)]
            elif self._range(test, Interval(high, high), {}) != before:
                return high
        return None

    def _of_time_alone(self, test: Expr) -> bool:
        found = terminals(test)
        plain = (fem.Constant, classes.ConstantValue, classes.MultiIndex, classes.Label)
        return self._time in found and all(isinstance(each, plain) for each in found)

    def _range(self, node: Expr, span: Interval, known: dict[Expr, Interval]) -> Interval:
        """Bounds on the node's value over a span of time. A condition is 0 or 1."""
        if node not in known:
            try:
                known[node] = self._evaluate(node, span, known)
            except (ArithmeticError, ValueError, TypeError):
                known[node] = EVERYTHING
        return known[node]

    def _evaluate(self, node: Expr, span: Interval, known: dict[Expr, Interval]) -> Interval:
        if node is self._time:
            return span
        if isinstance(node, classes.Variable):
            return self._range(node.ufl_operands[0], span, known)
        if isinstance(node, fem.Constant | classes.ScalarValue):
            return Interval(float(node), float(node))
        if not isinstance(node, PLAIN) and self._time not in terminals(node):
            return _constant(node, {})
        try:
            return _apply(node, *(self._range(o, span, known) for o in node.ufl_operands))
        except NotImplementedError:  # then only the ends of the span are known
            self.complete = False
            return _hull(*(_constant(node, {self._time: t}).low for t in span))


def _test(node: Expr) -> Expr | None:
    """The comparison on which the node turns. UFL writes `sign` as a conditional."""
    if isinstance(node, COMPARISONS):
        return node
    if isinstance(node, classes.MinValue | classes.MaxValue):
        return ufl.lt(*node.ufl_operands)
    if isinstance(node, classes.Abs) and not (node.ufl_shape or node.ufl_free_indices):
        return ufl.lt(*node.ufl_operands, 0)
    return None


def _constant(node: Expr, values: dict[Expr, float]) -> Interval:
    given = {c: c.value.tolist() for c in terminals(node) if isinstance(c, fem.Constant)} | values
    value = float(ufl.replace(node, {c: _literal(v) for c, v in given.items()})((0.0,)))
    return Interval(value, value)


def _literal(value: Any) -> Expr:
    return ufl.as_tensor(value) if isinstance(value, list) else ufl.as_ufl(value)


def _hull(*values: float) -> Interval:
    return EVERYTHING if any(map(math.isnan, values)) else Interval(min(values), max(values))


def _apply(node: Expr, a: Interval, b: Interval = EVERYTHING, c: Interval = EVERYTHING) -> Interval:
    if type(node) in MONOTONE:
        return _hull(*map(MONOTONE[type(node)], a))
    match node:
        case classes.Sum():
            return _hull(a.low + b.low, a.high + b.high)
        case classes.Product():
            return _hull(*(x * y for x in a for y in b))
        case classes.Division():
            return EVERYTHING if b.low <= 0 <= b.high else _hull(*(x / y for x in a for y in b))
        case classes.Power():
            bases = [*a, 0.0] if a.low < 0 < a.high else a
            return _hull(*(math.pow(x, y) for x in bases for y in b))
        case classes.Abs():
            return _hull(*map(abs, a), *[0.0] * (a.low < 0 < a.high))
        case classes.Cosh():
            return _hull(*map(math.cosh, a), *[1.0] * (a.low < 0 < a.high))
        case classes.Tan():
            branches = {math.floor(x / math.pi + 1 / 2) for x in a}
            return _hull(*map(math.tan, a)) if len(branches) == 1 else EVERYTHING
        case classes.Sin() | classes.Cos():
            wave, crest = (math.sin, 1 / 2) if isinstance(node, classes.Sin) else (math.cos, 0)
            turn = math.ceil(a.low / math.pi - crest)
            turns = [(-1.0) ** n for n in (turn, turn + 1) if (n + crest) * math.pi <= a.high]
            return _hull(*map(wave, a), *turns)
        case classes.MinValue() | classes.AndCondition():
            return Interval(min(a.low, b.low), min(a.high, b.high))
        case classes.MaxValue() | classes.OrCondition():
            return Interval(max(a.low, b.low), max(a.high, b.high))
        case classes.NotCondition():
            return Interval(1 - a.high, 1 - a.low)
        case classes.Conditional():
            return _hull(*b, *c) if a.low != a.high else b if a.low else c
        case classes.LT() | classes.GT():
            a, b = (a, b) if isinstance(node, classes.LT) else (b, a)
            return Interval(a.high < b.low, a.low < b.high)
        case classes.LE() | classes.GE():
            a, b = (a, b) if isinstance(node, classes.LE) else (b, a)
            return Interval(a.high <= b.low, a.low <= b.high)
        case classes.EQ() | classes.NE():  # equal at an instant counts for nothing
            equal = a == b and a.low == a.high
            return _hull(equal == isinstance(node, classes.EQ))
    raise NotImplementedError
