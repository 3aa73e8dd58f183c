"""Long sums in users' UFL, such as the energy of many fields."""

from collections.abc import Callable, Collection, Sequence
from functools import cache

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

    parts: dict[frozenset[int], list[ufl.Integral]] = {}
    for integral in form.integrals():
        for key, terms in sorted_terms(integral.integrand(), numbers, held).items():
            parts.setdefault(key, []).append(integral.reconstruct(terms))
    return {key: ufl.Form(integrals) for key, integrals in parts.items()}


def sorted_terms[K](
    expr: Expr, fields: Collection[fem.Function], kind: Callable[[Expr], K]
) -> dict[K, Expr]:
    """The sum of the terms of each kind. A factor that holds no field is multiplied out."""

    def is_given(factor: Expr) -> bool:
        return not any(t in fields for t in terminals(factor))

    @cache
    def split(expr: Expr) -> dict[K, Expr]:
        rebuilt = expr._ufl_expr_reconstruct_
        match expr, expr.ufl_operands:
            case classes.Sum(), _:
                groups: dict[K, list[Expr]] = {}
                for key, piece in (item for term in _addends(expr) for item in split(term).items()):
                    groups.setdefault(key, []).append(piece)
                found = {key: _in_pairs(pieces) for key, pieces in groups.items()}
            case classes.Product() | classes.Division(), (a, b) if is_given(b):
                found = {key: rebuilt(piece, b) for key, piece in split(a).items()}
            case classes.Product(), (a, b) if is_given(a):
                found = {key: rebuilt(a, piece) for key, piece in split(b).items()}
            case _:
                return {kind(expr): expr}
        return found if len(found) > 1 else dict.fromkeys(found, expr)

    return split(expr)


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
