"""A density as a graph, with its numbers and its dependence on position left as inputs."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ...flow.expressions import Expr
from ...parallel import Array
from .density import Density, NotPointwise, Variable, curvatures
from .graph import Graph, Node, differentiate, hessian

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


class Formula:
    """A density's `value`, its `gradient` and its `curvatures`, from a node for each variable.

    Numbers and Constants are read from `parameters`, so all densities of one shape make the same
    code. `data` are the largest parts that depend on position alone, to be tabulated once.
    """

    def __init__(
        self, density: Density, graph: Graph, inputs: Mapping[Variable, Node], length: float
    ) -> None:
        self.data: list[Expr] = []
        self._graph, self._numbers = graph, [length]
        self._constants: list[tuple[int, Any, tuple[int, ...]]] = []
        self._nodes = {density.placeholders[v]: node for v, node in inputs.items()}
        self._places = {placeholder: i for i, placeholder in enumerate(self._nodes)}
        self._outline = cache(self._find_outline)

        self.value = self._visit(density.expr)
        varied = [inputs[variable] for variable in density.variables]
        [slopes], zero = differentiate([self.value], varied), graph.node(0)
        self.gradient = [slopes.get(by, zero) for by in varied]
        unit = graph.input("splat(parameters[0])", uniform=True)
        units = [self._parameter(size) for size in density.units]
        bounds = curvatures(hessian(self.gradient, varied), density.variables, unit, units)
        self.curvatures = [graph.node(bound) for bound in bounds]
        if density.weight is not None:
            self.curvatures = [bound / self._visit(density.weight) for bound in self.curvatures]

    def parameters(self) -> Array:
        """The numbers, with the Constants as they are now."""
        values = np.array(self._numbers)
        for place, constant, component in self._constants:
            values[place] = constant.value[component]
        return values

    def _find_outline(self, expr: Expr) -> tuple[int, bool, bool]:
        """A hash that ignores numbers; whether it depends on position; and on a call's inputs."""
        if expr in self._places:
            return self._places[expr], False, True
        if isinstance(expr, classes.ScalarValue):
            return -1, False, False
        parts = [self._outline(operand) for operand in expr.ufl_operands]
        placed = isinstance(expr, ufl.Coefficient | classes.GeometricQuantity)
        return (
            hash((expr._ufl_typecode_, *sorted(part[0] for part in parts))),
            placed or any(part[1] for part in parts),
            isinstance(expr, ufl.Constant) or any(part[2] for part in parts),
        )

    def _visit(self, expr: Expr) -> Node:
        if expr not in self._nodes:
            self._nodes[expr] = self._translate(expr)
        return self._nodes[expr]

    def _translate(self, expr: Expr) -> Node:
        apply, operands = self._graph.apply, expr.ufl_operands
        _, placed, changes = self._outline(expr)
        if placed and not changes and not isinstance(expr, classes.Condition):
            self.data.append(expr)
            return self._graph.input(f"data[{len(self.data) - 1}]")
        match expr, operands:
            case classes.Zero(), _:
                return self._graph.node(0)
            case classes.ScalarValue(), _:
                return self._parameter(float(expr))
            case ufl.Constant(), _:
                return self._constant(expr, ())
            case classes.Indexed(), (ufl.Constant() as constant, component):
                return self._constant(constant, tuple(map(int, component)))
            case classes.Product(), (classes.ScalarValue() as sign, x) if float(sign) == -1:
                return -self._visit(x)
            case classes.Sum() | classes.Product(), _:
                # UFL's own order depends on the numbers.
                x, y = map(self._visit, sorted(operands, key=self._outline))
                return x + y if isinstance(expr, classes.Sum) else x * y
            case classes.Division(), (x, classes.ScalarValue() as y) if _inverts_exactly(float(y)):
                return self._visit(x) * self._parameter(1 / float(y))
            case classes.Power(), (x, classes.ScalarValue() as y) if _is_simple_power(float(y)):
                return self._visit(x) ** float(y)
            case classes.Power(), (classes.ScalarValue() as x, y) if float(x) > 0:
                return apply("exp", self._parameter(math.log(float(x))) * self._visit(y))
            case classes.MaxValue() | classes.MinValue(), _:
                # As C's fmax and fmin, which drop a NaN.
                x, y = map(self._visit, operands)
                wins = apply(">" if isinstance(expr, classes.MaxValue) else "<", x, y)
                return apply("where", apply("|", wins, apply("!=", y, y)), x, y)
            case classes.BesselJ() | classes.BesselY(), (order, x):
                name = "jn" if isinstance(expr, classes.BesselJ) else "yn"
                return apply(name, self._visit(x), detail=int(order))
        if type(expr) not in _OPERATIONS:
            raise NotPointwise
        return apply(_OPERATIONS[type(expr)], *map(self._visit, operands))

    def _parameter(self, value: float) -> Node:
        self._numbers.append(value)
        return self._graph.input(f"splat(parameters[{len(self._numbers) - 1}])", uniform=True)

    def _constant(self, constant: Expr, component: tuple[int, ...]) -> Node:
        self._constants.append((len(self._numbers), constant, component))
        return self._parameter(math.nan)


def _inverts_exactly(divisor: float) -> bool:
    return abs(math.frexp(divisor)[0]) == 0.5


def _is_simple_power(exponent: float) -> bool:
    return (2 * exponent).is_integer() and abs(exponent) <= LARGEST_POWER
