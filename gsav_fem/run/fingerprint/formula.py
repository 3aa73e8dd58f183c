"""Evaluates UFL at the probes."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from ...flow.calls import Call
from ...flow.expressions import Expr
from ...io.identity import Fingerprint
from .data import Data, region
from .probes import BLENDED, COUNT, GROUP, ONE, PRECISION, ZERO, Value
from .stand_ins import function, pattern, switch

# Tosses reach every branch of this many conditions, but for a chance of (7/8)^96 = 3e-6.
FEW_CONDITIONS = 3

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    c.GT: np.greater,
    c.GE: np.greater_equal,
    c.LT: np.less,
    c.LE: np.less_equal,
    c.EQ: np.equal,
    c.NE: np.not_equal,
}


def fingerprints(
    items: Iterable[tuple[str, ufl.Form | Expr]], variables: Mapping[Expr, str], mesh: Mesh
) -> dict[str, Fingerprint]:
    """One for each name, of the sum of the forms, expressions or numbers under it. Collective.

    `variables` names the Functions and Constants whose present values do not count.
    """
    totals: dict[str, Value] = {}
    formulas: dict[str, _Formula] = {}
    data = cache(Data)
    with np.errstate(all="ignore"):
        for name, item in items:
            formula = formulas.setdefault(name, _Formula(variables, data))
            totals[name] = totals.get(name, ZERO) + formula.total(item, mesh)
    return {name: _plain(totals[name], len(formulas[name].conditions)) for name in totals}


def _plain(total: Value, conditions: int) -> Fingerprint:
    values, errors = (np.broadcast_to(part, COUNT) for part in (total.value, total.error))
    known = np.isfinite(values) & np.isfinite(errors)
    pairs = [
        f"{v!r} {e:.1e}" if k else ""
        for v, e, k in zip(values.tolist(), errors, known, strict=True)
    ]
    first = int(np.argmax(GROUP == BLENDED))
    return {
        "probes": pairs[:first],
        "blended": pairs[first:],
        "many conditions": conditions > FEW_CONDITIONS,
    }


class _At(NamedTuple):
    """Which scalar of a node is meant."""

    component: tuple[int, ...] = ()
    axes: tuple[int, ...] = ()  # of the derivatives taken of it
    side: str = ""  # of an interior facet


class _Formula:
    def __init__(self, variables: Mapping[Expr, str], data: Any) -> None:
        self._variables, self._data = variables, data
        self._known: dict[tuple[object, ...], Value] = {}
        self.conditions: set[bytes] = set()

    def total(self, item: ufl.Form | Expr, mesh: Mesh) -> Value:
        if isinstance(item, ufl.Form):
            terms = [
                (part.integrand(), (), part.integral_type(), region(part, item, mesh))
                for part in item.integrals()
            ]
        else:
            item = ufl.as_ufl(item)
            terms = [(item, index, str(index), ONE) for index in np.ndindex(item.ufl_shape)]
        total = ZERO
        for expr, component, name, weight in terms:
            value = self._value(expand_derivatives(expr), _At(component), {})
            total += value * weight * Value.variable(("term", name))
        return total

    def _value(self, node: Expr, at: _At, indices: dict[int, int]) -> Value:
        key = (node, at, *(indices[i] for i in node.ufl_free_indices))
        if key not in self._known:
            self._known[key] = self._find(node, at, indices)
        return self._known[key]

    def _find(self, node: Expr, at: _At, indices: dict[int, int]) -> Value:
        if not node.ufl_operands:
            return self._terminal(node, at)
        first, last, scalar = node.ufl_operands[0], node.ufl_operands[-1], _At(side=at.side)
        match node:
            case c.Variable() | c.Conj() | c.Real():
                return self._value(first, at, indices)
            case c.Restricted():
                return self._value(first, at._replace(side=node.side()), indices)
            case c.Grad():
                axes = tuple(sorted((*at.axes, at.component[-1])))
                return self._value(first, _At(at.component[:-1], axes, at.side), indices)
            case c.Indexed():
                fixed = [
                    int(i) if isinstance(i, c.FixedIndex) else indices[i.count()] for i in last
                ]
                return self._value(first, at._replace(component=tuple(fixed)), indices)
            case c.ComponentTensor():
                bound = {i.count(): k for i, k in zip(last, at.component, strict=True)}
                return self._value(first, at._replace(component=()), indices | bound)
            case c.ListTensor():
                row = node.ufl_operands[at.component[0]]
                return self._value(row, at._replace(component=at.component[1:]), indices)
            case c.IndexSum():
                each = [indices | {last[0].count(): k} for k in range(node.dimension())]
                return sum([self._value(first, at, one) for one in each], ZERO)
            case Call():
                routine, number, by = node.result
                inner = self._value(routine.stand_in(node.arguments), scalar, indices)
                return function(f"call {number} {len(by)}", [inner])
            case c.Conditional():
                weight = self._value(first, scalar, indices)
                return _choose(
                    weight, *[self._value(o, at, indices) for o in node.ufl_operands[1:]]
                )
        operands = [
            self._value(o, at if o.ufl_shape else scalar, indices) for o in node.ufl_operands
        ]
        return self._operate(node, operands)

    def _operate(self, node: Expr, operands: list[Value]) -> Value:
        a, b = operands[0], operands[-1]
        match node:
            case c.Sum():
                return a + b
            case c.Product() | c.AndCondition():
                return a * b
            case c.Division():
                return a / b
            case c.Power():
                return a**b
            case c.OrCondition():
                return a + b - a * b
            case c.NotCondition():
                return _opposite(a)
            case c.Condition():
                return self._compare(type(node), a, b)
            case c.MaxValue():
                return _choose(self._compare(c.GT, a, b), a, b)
            case c.MinValue():
                return _choose(self._compare(c.GT, a, b), b, a)
            case c.Abs():
                return _choose(self._compare(c.GT, a, ZERO), a, -a)
        return function(type(node).__name__.lower(), operands)

    def _compare(self, kind: type, a: Value, b: Value) -> Value:
        d = b - a if kind in (c.LT, c.LE) else a - b
        if d.uniform or np.isinf(d.value).all():
            return Value.of(np.all(_COMPARISONS[kind](a.value, b.value)))
        weight = switch(d, equality=kind in (c.EQ, c.NE))
        self.conditions.add(pattern(weight))
        return _opposite(weight) if kind is c.NE else weight

    def _terminal(self, node: Expr, at: _At) -> Value:
        component, axes, side = at
        if node in self._variables:  # continuous, so only its derivatives differ between sides
            return Value.variable((self._variables[node], component, axes, side if axes else ""))
        match node:
            case c.Zero():
                return ZERO
            case c.ScalarValue():
                return Value.of(float(node))
            case c.Identity() | c.PermutationSymbol():
                return Value.of(float(node[component]))
            case fem.Constant():
                return Value.of(node.value[component])
            case fem.Function():
                data: Data = self._data(node)
                return data.value(component, axes, side if axes or not data.continuous else "")
            case c.SpatialCoordinate():
                return Value.variable(("x", component, axes))
            case c.FacetNormal():
                normal = Value.variable(("n", component, axes))
                return -normal if side == "-" else normal
        return Value.variable((type(node).__name__, *at))


def _opposite(weight: Value) -> Value:
    return Value(1 - weight.value, weight.error)


def _choose(weight: Value, yes: Value, no: Value) -> Value:
    if weight.uniform:
        return yes if weight.value else no
    blend = weight * yes + _opposite(weight) * no
    # The branch that is not taken may not be finite.
    taken = [(weight.value == k) & (weight.error < PRECISION) for k in (1, 0)]
    return Value(
        np.select(taken, [yes.value, no.value], blend.value),
        np.select(taken, [yes.error, no.error], blend.error),
    )
