"""Turns scalar UFL into nodes of a graph."""

import math
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import ufl
from ufl import classes

from ...flow.calls import Call
from ...flow.expressions import Expr
from .density import NotPointwise
from .graph import Graph, Node

LARGEST_POWER = 64  # beyond it, repeated squaring loses two digits that C's pow keeps

_OPERATIONS = {
    classes.Division: "/",
    classes.Power: "pow",
    classes.Abs: "abs",
    classes.Sqrt: "sqrt",
    classes.Exp: "exp",
    classes.Ln: "log",
    classes.Cos: "cos",
    classes.Sin: "sin",
    classes.Tan: "tan",
    classes.Cosh: "cosh",
    classes.Sinh: "sinh",
    classes.Tanh: "tanh",
    classes.Acos: "acos",
    classes.Asin: "asin",
    classes.Atan: "atan",
    classes.Atan2: "atan2",
    classes.Erf: "erf",
    classes.Conditional: "where",
    classes.EQ: "==",
    classes.NE: "!=",
    classes.LT: "<",
    classes.LE: "<=",
    classes.GT: ">",
    classes.GE: ">=",
    classes.AndCondition: "&",
    classes.OrCondition: "|",
    classes.NotCondition: "~",
}


class Outline(NamedTuple):
    shape: int  # a hash that ignores numbers
    placed: bool  # whether it depends on position
    changes: bool  # and on the given nodes or a Constant


class Translator:
    """`given` has the node of each terminal. Numbers are written into the code."""

    def __init__(self, graph: Graph, given: Mapping[Expr, Node]) -> None:
        self._graph, self._nodes = graph, dict(given)
        self._places = {terminal: i for i, terminal in enumerate(given)}
        self._outline = cache(self._find_outline)

    def visit(self, expr: Expr) -> Node:
        if expr not in self._nodes:
            self._nodes[expr] = self._translate(expr)
        return self._nodes[expr]

    def _number(self, value: float) -> Node:
        return self._graph.node(value)

    def _find_outline(self, expr: Expr) -> Outline:
        if expr in self._places:
            return Outline(self._places[expr], False, True)
        if isinstance(expr, classes.ScalarValue):
            return Outline(-1, False, False)
        parts = [self._outline(operand) for operand in expr.ufl_operands]
        placed = isinstance(expr, ufl.Coefficient | classes.GeometricQuantity)
        return Outline(
            hash((expr._ufl_typecode_, *sorted(part.shape for part in parts))),
            placed or any(part.placed for part in parts),
            isinstance(expr, ufl.Constant) or any(part.changes for part in parts),
        )

    def _translate(self, expr: Expr) -> Node:
        apply, operands = self._graph.apply, expr.ufl_operands
        match expr, operands:
            case classes.Zero(), _:
                return self._graph.node(0)
            case classes.ScalarValue(), _:
                return self._number(float(expr))
            case classes.Product(), (classes.ScalarValue() as sign, x) if float(sign) == -1:
                return -self.visit(x)
            case classes.Sum() | classes.Product(), _:
                # UFL's own order depends on the numbers.
                x, y = map(self.visit, sorted(operands, key=self._outline))
                return x + y if isinstance(expr, classes.Sum) else x * y
            case classes.Division(), (x, classes.ScalarValue() as y) if _inverts_exactly(float(y)):
                return self.visit(x) * self._number(1 / float(y))
            case classes.Power(), (x, classes.ScalarValue() as y) if _is_simple_power(float(y)):
                return self.visit(x) ** float(y)
            case classes.Power(), (classes.ScalarValue() as x, y) if float(x) > 0:
                return apply("exp", self._number(math.log(float(x))) * self.visit(y))
            case classes.MaxValue() | classes.MinValue(), _:
                # As C's fmax and fmin, which drop a NaN.
                x, y = map(self.visit, operands)
                wins = apply(">" if isinstance(expr, classes.MaxValue) else "<", x, y)
                return apply("where", apply("|", wins, apply("!=", y, y)), x, y)
            case classes.BesselJ() | classes.BesselY(), (order, x):
                name = "jn" if isinstance(expr, classes.BesselJ) else "yn"
                return apply(name, self.visit(x), detail=int(order))
            case Call(), (tag, *arguments):
                return apply("call", *map(self.visit, arguments), detail=tag.result)
        if type(expr) not in _OPERATIONS:
            raise NotPointwise
        return apply(_OPERATIONS[type(expr)], *map(self.visit, operands))


def _inverts_exactly(divisor: float) -> bool:
    return abs(math.frexp(divisor)[0]) == 0.5


def _is_simple_power(exponent: float) -> bool:
    return (2 * exponent).is_integer() and abs(exponent) <= LARGEST_POWER
