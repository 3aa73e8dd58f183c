"""Functions that UFL has no formula for, such as a table, as one more kind of UFL node.

UFL only learns to differentiate a `Call`. The routine's own C gives its value.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms.apply_derivatives import GenericDerivativeRuleset
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

type Expr = Any

# Tuned: a phase is pure above the first fraction, and of no account below the second.
PURE, PRESENT = 0.99, 0.1


class Fault(NamedTuple):
    """A value means nothing wherever `share` is not zero. It says how much that matters, to 1."""

    share: Expr
    message: str


class Part(NamedTuple):
    """Some UFL that a routine evaluates, and the fraction with which it counts."""

    expr: Expr
    fraction: Expr


class Routine(ABC):
    """A function from some numbers to some others. Routines of one `name` are the same."""

    name: str  # an identifier of C

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Routine) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    @abstractmethod
    def stand_in(self, arguments: Sequence[Expr]) -> Expr:
        """Plain UFL that differs between two calls if their values do."""

    @abstractmethod
    def faults(self, arguments: Sequence[Expr]) -> list[Fault]:
        """All that can be wrong with a call, the most telling first."""

    def parts(self, arguments: Sequence[Expr]) -> list[Part]:
        return []

    def evaluate(self, result: "Result", arguments: Sequence[float]) -> float:
        raise TypeError("Only compiled code can evaluate this. Use fem.Expression or a form.")


class Result(NamedTuple):
    """One of a routine's values, differentiated `by` these of its arguments."""

    routine: Routine
    number: int = 0
    by: tuple[int, ...] = ()

    def derivative(self, argument: int) -> "Result":
        return self._replace(by=tuple(sorted((*self.by, argument))))


def digest(*items: object) -> str:
    """A short name for them, which a float holds exactly."""
    return hashlib.sha256(repr(items).encode()).hexdigest()[:13]


class Tag(classes.FloatValue):
    """A `Result` as a number, since UFL tells two nodes apart by their operands alone."""

    __slots__ = ("result",)

    def __new__(cls, result: Result) -> "Tag":
        return object.__new__(cls)

    def __init__(self, result: Result) -> None:
        super().__init__(int(digest(result.routine.name, *result[1:]), 16))
        self.result = result


class Call(classes.Operator):
    """Its operands are a `Tag` and the scalar arguments.

    It keeps the type code of all operators, since UFL's tables of handlers may be made already.
    """

    __slots__ = ()
    ufl_shape = ufl_free_indices = ufl_index_dimensions = ()

    def __init__(self, tag: Tag, *arguments: Expr) -> None:
        super().__init__((tag, *map(ufl.as_ufl, arguments)))

    @property
    def result(self) -> Result:
        return self.ufl_operands[0].result

    @property
    def arguments(self) -> tuple[Expr, ...]:
        return self.ufl_operands[1:]

    @property
    def parts(self) -> list[Part]:
        return self.result.routine.parts(self.arguments)

    @property
    def compositions(self) -> list[Expr]:
        """Of each phase, if this is what `kks` gave."""
        return self.result.routine.compositions(self.arguments)  # type: ignore[attr-defined]

    def evaluate(self, x: Any, mapping: Any, component: Any, index_values: Any) -> float:
        values = [each.evaluate(x, mapping, (), index_values) for each in self.arguments]
        return self.result.routine.evaluate(self.result, values)

    def __str__(self) -> str:
        return f"{self.result.routine.name}({', '.join(map(str, self.arguments))})"


Call._ufl_class_ = Call


def calls(
    expr: Expr, share: Expr = 1.0, within: tuple[Call, ...] = ()
) -> Iterator[tuple[Call, Expr]]:
    """Each call, also in the parts of another, with the share that it has in the whole.

    That is zero in a branch that is not taken.
    """
    holders: set[Expr] = set()
    for node in unique_post_traversal(expr):
        if isinstance(node, Call) or not holders.isdisjoint(node.ufl_operands):
            holders.add(node)
    pending, seen = [(expr, ufl.as_ufl(share))], set()
    while pending:
        node, share = pending.pop()
        if node not in holders:
            continue
        if isinstance(node, Call):  # all its results count as one
            node = Call(Tag(Result(node.result.routine)), *node.arguments)
        if (node, share) in seen or node in set(within):
            continue
        seen.add((node, share))
        if isinstance(node, classes.Conditional):
            test, yes, no = node.ufl_operands
            pending += [(test, share), (yes, ufl.conditional(test, share, 0))]
            pending += [(no, ufl.conditional(test, 0, share))]
            continue
        pending += [(operand, share) for operand in node.ufl_operands]
        if isinstance(node, Call):
            for part in node.parts:
                yield from calls(part.expr, share * part.fraction, (*within, node))
            yield node, share


def faults(expr: Expr) -> list[Fault]:
    """Those of every call in the expression."""
    return [
        fault._replace(share=share * fault.share)
        for call, share in calls(ufl.as_ufl(expr))
        for fault in call.result.routine.faults(call.arguments)
    ]


@vars(GenericDerivativeRuleset)["process"].register(Call)
def _chain_rule(ruleset: Any, call: Call) -> Expr:
    terms = [
        Call(Tag(call.result.derivative(j)), *call.arguments) * slope
        for j, slope in enumerate(map(ruleset, call.arguments))
        if not isinstance(slope, classes.Zero)
    ]
    return sum(terms[1:], terms[0]) if terms else ruleset.independent_operator(call)


def _degree(estimator: Any, node: Expr, *degrees: int, usual: Any = SumDegreeEstimator.expr) -> int:
    """From the elements alone. The degree of an argument, such as a quintic fraction, would ask
    for ten times the points, and gain nothing.
    """
    if not isinstance(node, Call):
        return usual(estimator, node, *degrees)
    degree = max(estimator(each) or 0 for each in traverse_unique_terminals(node))
    return 2 * degree + 2 if degree else 0


SumDegreeEstimator.expr = _degree
