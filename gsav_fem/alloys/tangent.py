"""The common tangent of some phases, as a graph: Newton's step towards it, and its derivatives.

With gᵢ = ∇fᵢ(cᵢ) and χᵢ the inverse of its Hessian, a step solves

    (Σ hᵢχᵢ) μ = c − Σ hᵢ (cᵢ − χᵢgᵢ),        δcᵢ = χᵢ (μ − gᵢ).

No hᵢ is a divisor, so the step stays regular where a phase vanishes.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes

from ..flow.calls import Result
from ..flow.expressions import Expr
from ..galerkin.potentials.graph import Graph, Node, differentiate
from ..galerkin.potentials.translator import Translator
from .domain import walls
from .phases import Limit, Phases

type Nodes = Any  # an array of them

# Derived: a step of this part of a composition leaves an error of its square, which is round-off.
SMALL_STEP = 1e-7
ROUND_OFF = 8 * float(np.finfo(float).eps)  # derived: of the distance from a wall, such as 1 − c
TINY = 1e-100  # derived: keeps a pivot from zero, and the square of its inverse is still a number


class Newton(NamedTuple):
    mu: Nodes
    steps: Nodes  # δcᵢ, by phase and component


class Approach(NamedTuple):
    """What a step does to the distance from a wall."""

    change: Node
    part: Node  # that change over the distance, or zero below a cutoff
    small: Node  # a change that is of no account


class _Translator(Translator):
    def _translate(self, expr: Expr) -> Node:
        if isinstance(expr, classes.Conditional):
            test, yes, _ = expr.ufl_operands
            x, limit = test.ufl_operands[0], test.ufl_operands[-1]
            if isinstance(limit, Limit) and yes == x * ufl.ln(ufl.conditional(test, x, limit)):
                return self.visit(x).entropy(self.visit(limit))
        return super()._translate(expr)


class Tangent:
    """Its results are the density, each phase's composition, and each phase's `convexity`.

    Attributes:
        unknowns: cᵢ, by phase and component.
        energies, slopes: fᵢ and gᵢ at those.
        pivots: the least of each Hessian, which is positive if that is.
        newton: the step from there. A phase that the C marks `downhill` takes |f″| for f″.
    """

    def __init__(self, phases: Phases) -> None:
        self.graph = graph = Graph()
        self._count, self._width = count, width = len(phases.energies), len(phases.components)
        size = width + count + len(phases.parameters)
        self.arguments = [graph.input(f"in[{j}]", uniform=True) for j in range(size)]
        self._overall, self.fractions, values = self.split(self.arguments)
        self.unknowns = _array(
            [[graph.input(f"c[{i * width + k}]") for k in range(width)] for i in range(count)]
        )
        self._mu = _array([graph.input(f"mu[{k}]") for k in range(width)])

        self.energies, self._walls, self.slopes, self._hessians = [], [], [], []
        for energy, own in zip(phases.energies, self.unknowns, strict=True):
            symbols = [*phases.components, *phases.parameters]
            visit = _Translator(graph, dict(zip(symbols, [*own, *values], strict=True))).visit
            self.energies.append(visit(energy))
            self._walls.append({(visit(a), visit(b)): None for a, b in walls(energy)})
            self.slopes.append(_jacobian(self.energies[-1:], own)[0])
            self._hessians.append(_jacobian(self.slopes[-1], own))
        self.pivots = [self._least(_inverse(own, None)[1]) for own in self._hessians]
        self.newton = self._newton(
            [graph.apply(">", graph.input(f"downhill[{i}]"), 0) for i in range(count)]
        )

    def split[T](self, arguments: Sequence[T]) -> tuple[Sequence[T], Sequence[T], Sequence[T]]:
        """The composition, the fractions and the parameters."""
        middle = self._width + self._count
        return arguments[: self._width], arguments[self._width : middle], arguments[middle:]

    def composition(self, phase: int) -> range:
        """The numbers of these results."""
        return range(1 + phase * self._width, 1 + (phase + 1) * self._width)

    def convexity(self, phase: int) -> int:
        return 1 + self.unknowns.size + phase

    def is_convexity(self, result: Result) -> bool:
        return result.number >= self.convexity(0)

    @cached_property
    def lengths(self) -> list[Node]:
        """For each phase, the part of its step to take. A distance from a wall that would fall by
        the part t is divided by 1 + t, and so stays positive.
        """
        falls = ([-wall.part for wall in own] for own in self._approaches)
        return [1 / (1 + reduce(self._larger, own, self.graph.node(0))) for own in falls]

    @cached_property
    def reach(self) -> Node:
        """The largest step, beside the compositions or a wall's distance."""
        parts = [wall.part for own in self._approaches for wall in own]
        parts += [*(self.newton.steps / np.abs(self.unknowns).sum(axis=0)).flat]
        return reduce(self._larger, map(abs, parts))

    @cached_property
    def converged(self) -> Node:
        """Whether all steps are small beside the compositions, and beside each wall's distance."""
        sizes = np.abs(self.unknowns).sum(axis=0)
        pairs = [
            (s, SMALL_STEP * n)
            for row in self.newton.steps
            for s, n in zip(row, sizes, strict=True)
        ]
        pairs += [(wall.change, wall.small) for own in self._approaches for wall in own]
        tests = [self._apply("<=", abs(step), limit) for step, limit in pairs]
        return reduce(lambda a, b: self._apply("&", a, b), tests)

    @cached_property
    def penalties(self) -> list[Nodes]:
        """For each phase, the Hessian of what the others pay for a change of its composition."""
        shares = [self._larger(self.graph.node(0), h) for h in self.fractions]
        always = self._apply(">", 1, 0)
        pairs = zip(shares, self._hessians, strict=True)
        terms = [_array([h]) * _inverse(hessian, always)[0] for h, hessian in pairs]
        others = [sum(terms[:i] + terms[i + 1 :], 0 * terms[i]) for i in range(self._count)]
        return [_array([h]) * _inverse(x, None)[0] for h, x in zip(shares, others, strict=True)]

    @cached_property
    def unstable(self) -> list[Node]:
        """For each phase, 1 if its Hessian is indefinite even with that penalty, and else 0."""
        pairs = zip(self._hessians, self.penalties, strict=True)
        least = (self._least(_inverse(own + penalty, None)[1]) for own, penalty in pairs)
        return [self._apply("where", self._apply(">", pivot, 0), 0, 1) for pivot in least]

    def result(self, result: Result) -> Node:
        """From the last unknowns, and from the μ and the small step that those have led to."""
        if self.is_convexity(result):
            phase = result.number - self.convexity(0)  # it has none outside its domain
            return self.pivots[phase] + (self.energies[phase] - self.energies[phase])
        number, by = result.number, [self.arguments[j] for j in result.by]
        node = self.unknowns.flat[number - 1] if number else self._lagrangian
        # The density is stationary in the unknowns, so its first derivative is the partial one.
        if not number and by:
            node = _jacobian([node], by[:1])[0, 0]
        stationary = (
            not number and len(by) <= 1 and max(result.by, default=0) < self._width + self._count
        )
        unknowns, exact = [*self.unknowns.flat, *self._mu], self._newton([None] * self._count)
        for argument in by if number else by[1:]:
            # Newton's step is stationary too, so its own slope is that of the solution.
            motion = _jacobian([*exact.steps.flat, *exact.mu], [argument])[:, 0]
            partial, *slopes = _jacobian([node], [argument, *unknowns])[0]
            node = partial + np.dot(slopes, motion)
        if stationary:
            return node
        return node + _jacobian([node], self.unknowns.ravel())[0] @ self.newton.steps.ravel()

    @cached_property
    def _lagrangian(self) -> Node:
        pairs = zip(self.energies, self.unknowns, strict=True)
        grand = [energy - self._mu @ own for energy, own in pairs]
        return self._mu @ _array(self._overall) + _array(self.fractions) @ _array(grand)

    def _newton(self, downhill: Sequence[Node | None]) -> Newton:
        compliances = [_inverse(*pair)[0] for pair in zip(self._hessians, downhill, strict=True)]
        # The differences from one phase's slope keep the digits that a large linear term takes.
        base, total, lacking = self.slopes[0], 0, _array(self._overall)
        for h, chi, own, slope in zip(
            self.fractions, compliances, self.unknowns, self.slopes, strict=True
        ):
            total = total + _array([h]) * chi
            lacking = lacking - _array([h]) * (own - chi @ (slope - base))
        shift = _inverse(total, None)[0] @ lacking
        steps = [
            chi @ (shift - (g - base)) for chi, g in zip(compliances, self.slopes, strict=True)
        ]
        return Newton(base + shift, _array(steps))

    @cached_property
    def _approaches(self) -> list[list[Approach]]:
        rows = zip(self._walls, self.unknowns, self.newton.steps, strict=True)
        return [[self._approach(*wall, own, step) for wall in some] for some, own, step in rows]

    def _approach(self, distance: Node, cutoff: Node, own: Nodes, step: Nodes) -> Approach:
        slopes, above = _jacobian([distance], own)[0], self._apply(">", distance, cutoff)
        change, inverse = slopes @ step, distance.entropy(cutoff, 2)
        small = SMALL_STEP * abs(distance) + ROUND_OFF * np.abs(slopes * own).sum()
        return Approach(change, self._apply("where", above, change * inverse, 0), small)

    def _apply(self, operation: str, *operands: Node | float) -> Node:
        return self.graph.apply(operation, *operands)

    def _least(self, nodes: Sequence[Node]) -> Node:
        return -reduce(self._larger, [-node for node in nodes])

    def _larger(self, a: Node, b: Node) -> Node:
        return self._apply("where", self._apply(">", b, a), b, a)


def _array(nodes: Any) -> Nodes:
    return np.array(nodes, dtype=object)


def _jacobian(outputs: Sequence[Node], inputs: Sequence[Node]) -> Nodes:
    zero, rows = inputs[0].graph.node(0), differentiate(list(outputs), list(inputs))
    return _array([[row.get(by, zero) for by in inputs] for row in rows])


def _inverse(matrix: Nodes, definite: Node | None) -> tuple[Nodes, list[Node]]:
    """By Gauss and Jordan, and the pivots. Their signs are dropped where it is to be `definite`."""
    a, pivots = matrix.copy(), []
    for k in range(len(a)):
        pivots.append(a[k, k])
        pivot = a[k, k]
        pivot = pivot.graph.apply("where", definite, abs(pivot), pivot) if definite else pivot
        a[k, k] = inverse = 1 / (pivot + TINY)
        others = [i for i in range(len(a)) if i != k]
        for j in others:
            a[k, j] = a[k, j] * inverse
        for i in others:
            for j in others:
                a[i, j] = a[i, j] - a[i, k] * a[k, j]
            a[i, k] = -(a[i, k] * inverse)
    return a, pivots
