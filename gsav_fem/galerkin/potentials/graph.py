"""Scalar arithmetic as a graph that shares equal parts, and its derivatives."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

CONDITIONS = {"<", "<=", ">", ">=", "==", "!=", "&", "|", "~"}


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One operation. `detail` is a number's value, an input's C text, an exponent, an order, or
    the `Result` of a call.
    """

    graph: "Graph"
    index: int  # above that of each operand
    operation: str
    operands: tuple["Node", ...]
    detail: Any
    uniform: bool  # the same at all points

    def equals(self, value: float) -> bool:
        return self.operation == "number" and self.detail == value

    def __add__(self, other: "Node | float") -> "Node":
        a, b = self._sorted_with(other)
        return b if a.equals(0) else a if b.equals(0) else self.graph.apply("+", a, b)

    def __mul__(self, other: "Node | float") -> "Node":
        a, b = self._sorted_with(other)
        for factor, rest in ((a, b), (b, a)):
            if factor.equals(0):
                return factor
            if factor.equals(1):
                return rest
        return self.graph.apply("*", a, b)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: "Node | float") -> "Node":
        other = self.graph.node(other)
        return self if other.equals(0) else self.graph.apply("-", self, other)

    def __rsub__(self, other: float) -> "Node":
        return self.graph.node(other) - self

    def __neg__(self) -> "Node":
        return self * -1

    def __truediv__(self, other: "Node | float") -> "Node":
        return self if self.equals(0) else self.graph.apply("/", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return self.graph.node(other) / self

    def __abs__(self) -> "Node":
        return self if self.equals(0) else self.graph.apply("abs", self)

    def __pow__(self, exponent: float) -> "Node":
        """A whole or half power, by products and a root: many times faster than C's pow."""
        if exponent in (0, 1):
            return self if exponent else self.graph.node(1)
        if exponent < 0:
            value = 1 / self**-exponent
        elif exponent % 1:
            value = self ** (exponent - 0.5) * self.graph.apply("sqrt", self)
        else:
            half = self ** (exponent // 2)
            value = half * half * self ** (exponent % 2)
        # The product rule would give x√x the slope 0/0 at zero, so the node remembers its base.
        return self.graph.apply("power", self, value, detail=exponent)

    def entropy(self, cutoff: "Node", order: int = 0) -> "Node":
        """`xlogx` of it, or a derivative of that, in a third of the product rule's operations."""
        apply = self.graph.apply
        safe = apply("where", apply(">", self, cutoff), self, cutoff)
        logarithm, below = apply("log", safe), (self - safe) * (1 / safe)
        if order > 1:
            return 1 / safe
        value = logarithm + 1 + below if order else self * logarithm + 0.5 * below * (self + safe)
        return apply("entropy", self, cutoff, value, detail=order)

    def _sorted_with(self, other: "Node | float") -> list["Node"]:
        return sorted((self, self.graph.node(other)), key=lambda node: node.index)


class Graph:
    """Makes nodes, and makes each only once."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[object, ...], Node] = {}

    def node(self, value: Node | float) -> Node:
        """A node as it is, or a number that is written into the code."""
        return value if isinstance(value, Node) else self._make("number", (), float(value), True)

    def input(self, text: str, uniform: bool = False) -> Node:
        return self._make("input", (), text, uniform)

    def apply(self, operation: str, *operands: Node | float, detail: Any = None) -> Node:
        nodes = tuple(map(self.node, operands))
        if operation == "where" and nodes[1] is nodes[2]:
            return nodes[1]
        return self._make(operation, nodes, detail, all(node.uniform for node in nodes))

    def _make(self, operation: str, operands: tuple[Node, ...], detail: Any, uniform: bool) -> Node:
        key = (operation, operands, detail)
        if key not in self._nodes:
            self._nodes[key] = Node(self, len(self._nodes), operation, operands, detail, uniform)
        return self._nodes[key]


def needed_for(outputs: Iterable[Node]) -> list[Node]:
    """The outputs and all that they depend on, each after its operands."""
    found, pending = set(), list(outputs)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += node.operands
    return sorted(found, key=lambda node: node.index)


def differentiate(outputs: Sequence[Node], inputs: Sequence[Node]) -> list[dict[Node, Node]]:
    """For each output, its derivatives by those of the inputs that it depends on.

    In forward mode, so that a NaN in the branch that a conditional drops stays there.
    """
    slopes = {by: {by: by.graph.node(1)} for by in inputs}
    for node in needed_for(outputs):
        inner = [slopes.get(operand, {}) for operand in node.operands]
        if node.operation in CONDITIONS or not any(inner):
            continue
        if node.operation == "+":  # most terms of a long sum pass through as they are
            a, b = inner
            found = a | b | {by: a[by] + b[by] for by in b if by in a}
        else:
            zero, reached = node.graph.node(0), dict.fromkeys(by for some in inner for by in some)
            found = {by: _chain_rule(node, [s.get(by, zero) for s in inner]) for by in reached}
            found = {by: slope for by, slope in found.items() if slope is not zero}
        slopes[node] = found
    return [slopes.get(output, {}) for output in outputs]


def hessian(gradient: Sequence[Node], inputs: Sequence[Node]) -> list[dict[int, Node]]:
    """The entries that are not zero, by row and column. Those across the diagonal are one node."""
    columns = {by: j for j, by in enumerate(inputs)}
    rows: list[dict[int, Node]] = [{} for _ in inputs]
    for i, slopes in enumerate(differentiate(gradient, inputs)):
        for j in sorted(columns[by] for by in slopes if columns[by] <= i):
            rows[i][j] = rows[j][i] = slopes[inputs[j]]
    return rows


# The derivative of y = f(x), from x, y and the graph's `apply`.
_SLOPES: dict[str, Callable[[Node, Node, Callable[..., Node]], Node]] = {
    "abs": lambda x, y, f: f("where", f("==", x, 0), 0, f("where", f("<", x, 0), -1, 1)),
    "sqrt": lambda x, y, f: 0.5 / y,
    "exp": lambda x, y, f: y,
    "log": lambda x, y, f: 1 / x,
    "sin": lambda x, y, f: f("cos", x),
    "cos": lambda x, y, f: -f("sin", x),
    "tan": lambda x, y, f: 1 + y * y,
    "sinh": lambda x, y, f: f("cosh", x),
    "cosh": lambda x, y, f: f("sinh", x),
    "tanh": lambda x, y, f: 1 - y * y,
    "asin": lambda x, y, f: (1 - x * x) ** -0.5,
    "acos": lambda x, y, f: -((1 - x * x) ** -0.5),
    "atan": lambda x, y, f: 1 / (1 + x * x),
    "erf": lambda x, y, f: 2 / math.sqrt(math.pi) * f("exp", -(x * x)),
}


def _chain_rule(node: Node, slopes: Sequence[Node]) -> Node:
    apply, x, dx = node.graph.apply, node.operands[0], slopes[0]
    y, dy = node.operands[-1], slopes[-1]
    match node.operation:
        case "-":
            return dx - dy
        case "*":
            return dx * y + x * dy
        case "/":
            return dx * (1 / y) if y.uniform else (dx - node * dy) / y
        case "power":
            return node.detail * x ** (node.detail - 1) * dx
        case "entropy":
            return x.entropy(node.operands[1], node.detail + 1) * dx
        case "pow":
            return apply("pow", x, y - 1) * (y * dx + x * apply("log", x) * dy)
        case "atan2":
            return (y * dx - x * dy) / (x * x + y * y)
        case "where":
            return apply("where", x, slopes[1], slopes[2])
        case "jn" | "yn":
            below, above = (apply(node.operation, x, detail=node.detail + k) for k in (-1, 1))
            return 0.5 * (below - above) * dx
        case "call":
            partials = map(node.detail.derivative, range(len(slopes)))
            pairs = [pair for pair in zip(partials, slopes, strict=True) if not pair[1].equals(0)]
            terms = (apply("call", *node.operands, detail=each) * slope for each, slope in pairs)
            return node.graph.node(sum(terms))
    return _SLOPES[node.operation](x, node, apply) * dx
