"""Long sums in users' UFL, such as the energy of many fields."""

from collections.abc import Iterator, Sequence

import ufl
from dolfinx import fem
from ufl import classes

from .expressions import Expr, terminals

# Derived: UFL's algorithms take four of Python's thousand frames for each term of a chain.
LONGEST_CHAIN = 64


def _of_last_term(name: str) -> property:
    def get(expr: Expr) -> object:
        while isinstance(expr, classes.Sum):
            expr = expr.ufl_operands[-1]
        return getattr(expr, name)

    return property(get)


# UFL asks a sum's first term for these, by recursion down the chain. So a user's `sum` of a
# thousand terms would fail before we see it. All terms of a sum give the same answer.
for _name in ("ufl_shape", "ufl_free_indices", "ufl_index_dimensions"):
    setattr(classes.Sum, _name, _of_last_term(_name))


def shallow(item: Expr | ufl.Form) -> Expr | ufl.Form:
    """The same with each long sum added in pairs. Python's `sum` makes it as deep as it is long."""
    if isinstance(item, ufl.Form):
        pairs = [(part, shallow(part.integrand())) for part in item.integrals()]
        same = all(new is part.integrand() for part, new in pairs)
        return item if same else ufl.Form([part.reconstruct(new) for part, new in pairs])
    known: dict[int, Expr] = {}

    def visit(expr: Expr) -> Expr:
        if id(expr) not in known:
            if len(terms := _addends(expr)) > LONGEST_CHAIN:
                known[id(expr)] = _in_pairs([visit(term) for term in terms])
            else:
                operands = [visit(operand) for operand in expr.ufl_operands]
                same = all(new is old for new, old in zip(operands, expr.ufl_operands, strict=True))
                known[id(expr)] = expr if same else expr._ufl_expr_reconstruct_(*operands)
        return known[id(expr)]

    return visit(item) if isinstance(item, classes.Expr) else item


def by_fields(form: ufl.Form, fields: Sequence[fem.Function]) -> dict[frozenset[int], ufl.Form]:
    """The form in parts, each under the numbers of the fields that it holds."""
    numbers = {field: i for i, field in enumerate(fields)}

    def held(expr: Expr) -> frozenset[int]:
        return frozenset(numbers[t] for t in terminals(expr) if t in numbers)

    def split(expr: Expr) -> Iterator[Expr]:
        match expr, expr.ufl_operands:
            case _ if len(held(expr)) < 2:
                yield expr
            case classes.Sum(), _:
                yield from (piece for term in _addends(expr) for piece in split(term))
            case classes.Product() | classes.Division(), (a, b) if not held(b):
                yield from (expr._ufl_expr_reconstruct_(piece, b) for piece in split(a))
            case classes.Product(), (a, b) if not held(a):
                yield from (expr._ufl_expr_reconstruct_(a, piece) for piece in split(b))
            case _:
                yield expr

    parts: dict[frozenset[int], list[ufl.Integral]] = {}
    for integral in form.integrals():
        for piece in split(integral.integrand()):
            parts.setdefault(held(piece), []).append(integral.reconstruct(piece))
    return {key: ufl.Form(integrals) for key, integrals in parts.items()}


def _addends(expr: Expr) -> list[Expr]:
    """A sum that is used twice is opened only once, or the terms could double at each level."""
    terms, pending, opened = [], [expr], set()
    while pending:
        if isinstance(term := pending.pop(), classes.Sum) and id(term) not in opened:
            opened.add(id(term))
            pending += term.ufl_operands
        else:
            terms.append(term)
    return terms


def _in_pairs(terms: list[Expr]) -> Expr:
    half = len(terms) // 2
    return _in_pairs(terms[:half]) + _in_pairs(terms[half:]) if half else terms[0]
