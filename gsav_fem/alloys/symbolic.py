"""Turns the SymEngine formulas of pycalphad into UFL."""

import math
from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import Any

import ufl

from ..flow.expressions import Expr
from ..flow.logarithm import xlogx

type Symbolic = Any

_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "Add": lambda *terms: sum(terms),
    "log": ufl.ln,
    "Abs": abs,
    "sign": ufl.sign,
    "StrictLessThan": ufl.lt,
    "LessThan": ufl.le,
    "Equality": ufl.eq,
    "Unequality": ufl.ne,
    "And": lambda *tests: reduce(ufl.And, tests),
    "Or": lambda *tests: reduce(ufl.Or, tests),
    "Not": ufl.Not,
    "Max": lambda *values: reduce(ufl.max_value, values),
    "Min": lambda *values: reduce(ufl.min_value, values),
}


def to_ufl(formula: Symbolic, symbols: Mapping[Symbolic, Expr]) -> Expr:
    """With these in the places of its symbols."""
    import symengine

    @cache
    def visit(node: Symbolic) -> Expr:
        kind, parts = type(node).__name__, node.args
        if node in symbols:
            return symbols[node]
        if kind in ("BooleanTrue", "BooleanFalse"):
            return ufl.lt(0, int(bool(node)))
        if kind.endswith("Infinity"):  # the end of a range of temperature, which C must spell
            return math.copysign(1e300, float(node))
        if not node.free_symbols and kind != "Piecewise":
            return int(node) if kind == "Integer" else float(node)
        match kind, parts:
            case "Mul", _:
                below = [p for p in parts if p.is_Pow and p.args[1] == -1]
                above = math.prod(visit(p) for p in parts if p not in below)
                return above / math.prod(visit(p.args[0]) for p in below)
            case "Pow", (symengine.E, exponent):
                return ufl.exp(visit(exponent))
            case "Pow", (base, exponent):
                return visit(base) ** visit(exponent)
            case "Piecewise", (value, test, *_) if _is_entropy(value, test):
                return xlogx(visit(test.args[1]))
            case "Piecewise", _:
                return piecewise(parts)
        if kind not in _FUNCTIONS:
            raise ValueError(f"The database uses the function {kind}, which calphad lacks.")
        return _FUNCTIONS[kind](*map(visit, parts))

    def piecewise(parts: tuple[Symbolic, ...]) -> Expr:
        if not parts or parts[1] is symengine.true:
            return visit(parts[0]) if parts else 0
        return ufl.conditional(visit(parts[1]), visit(parts[0]), piecewise(parts[2:]))

    return visit(symengine.sympify(formula))


def _is_entropy(value: Symbolic, test: Symbolic) -> bool:
    """pycalphad cuts y ln y off near zero, and so has no slope there."""
    import symengine

    return (
        len(test.args) == 2
        and test.args[1].is_Symbol
        and value == test.args[1] * symengine.log(test.args[1])
    )
