"""A density as a graph, with its numbers and its dependence on position left as inputs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ...flow.expressions import Expr
from ...parallel import Array
from .density import Density, Variable, curvatures
from .graph import Graph, Node, differentiate, hessian
from .translator import Translator


class Formula(Translator):
    """A density's `value`, its `gradient` and its `curvatures`, from a node for each variable.

    Numbers and Constants are read from `parameters`, so all densities of one shape make the same
    code. `data` are the largest parts that depend on position alone, to be tabulated once.
    """

    def __init__(
        self, density: Density, graph: Graph, inputs: Mapping[Variable, Node], length: float
    ) -> None:
        super().__init__(graph, {density.placeholders[v]: node for v, node in inputs.items()})
        self.data: list[Expr] = []
        self._numbers = [length]
        self._constants: list[tuple[int, Any, tuple[int, ...]]] = []

        self.value = self.visit(density.expr)
        varied = [inputs[variable] for variable in density.variables]
        [slopes], zero = differentiate([self.value], varied), graph.node(0)
        self.gradient = [slopes.get(by, zero) for by in varied]
        unit = graph.input("splat(parameters[0])", uniform=True)
        units = [self._number(size) for size in density.units]
        bounds = curvatures(hessian(self.gradient, varied), density, unit, units)
        self.curvatures = [graph.node(bound) for bound in bounds]
        if density.weight is not None:
            self.curvatures = [bound / self.visit(density.weight) for bound in self.curvatures]

    def parameters(self) -> Array:
        """The numbers, with the Constants as they are now."""
        values = np.array(self._numbers)
        for place, constant, component in self._constants:
            values[place] = constant.value[component]
        return values

    def _translate(self, expr: Expr) -> Node:
        _, placed, changes = self._outline(expr)
        if placed and not changes and not isinstance(expr, classes.Condition):
            self.data.append(expr)
            return self._graph.input(f"data[{len(self.data) - 1}]")
        match expr, expr.ufl_operands:
            case ufl.Constant(), _:
                return self._constant(expr, ())
            case classes.Indexed(), (ufl.Constant() as constant, component):
                return self._constant(constant, tuple(map(int, component)))
        return super()._translate(expr)

    def _number(self, value: float) -> Node:
        self._numbers.append(value)
        return self._graph.input(f"splat(parameters[{len(self._numbers) - 1}])", uniform=True)

    def _constant(self, constant: Expr, component: tuple[int, ...]) -> Node:
        self._constants.append((len(self._numbers), constant, component))
        return self._number(math.nan)
