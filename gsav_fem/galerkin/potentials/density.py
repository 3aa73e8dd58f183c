"""An integrand as a scalar function of the fields' values and gradients at one point."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ...flow.expressions import Expr, terminals

# These look beyond one point of one cell.
_NONLOCAL = (classes.Restricted, classes.CellAvg, classes.FacetAvg, classes.QuadratureWeight)


class NotPointwise(Exception):
    """The integrand needs more than values and gradients at a point, so FFCx must compile it."""


class Variable(NamedTuple):
    """A field's value (`axis` is None) or one component of its gradient."""

    field_index: int
    axis: int | None


class Unit(NamedTuple):
    """How a field compares with the others."""

    size: float = 1.0
    kin: tuple[int, ...] = ()  # the components of its vector, if it is one of them


class Density:
    """A scalar expression in placeholders, one for each variable that it depends on.

    Derivatives are taken by `variables`: those of the first `varied` fields, or of all. Curvatures
    are taken over the `weight` that the integrand has as a factor, as the mass matrix has it too.
    They compare fields in their `units`, which are all one by default.
    """

    def __init__(
        self,
        integrand: Expr,
        fields: Sequence[fem.Function],
        varied: int | None = None,
        weight: Expr | None = None,
        units: Sequence[Unit] = (),
    ) -> None:
        self._fields, self.dim = fields, fields[0].function_space.mesh.geometry.dim
        self.units, self.kin = zip(*(units or [Unit()] * len(fields)), strict=True)
        placeholders = {
            Variable(i, axis): ufl.Coefficient(field.function_space)
            for i, field in enumerate(fields)
            for axis in (None, *range(self.dim))
        }
        self.expr = scalar(integrand, {self._meaning(v): s for v, s in placeholders.items()})
        self.weight = None if weight is None else scalar(ufl.as_ufl(weight), {})
        used = terminals(self.expr)
        if not used.isdisjoint(fields):  # under a second derivative
            raise NotPointwise
        self.placeholders = {variable: s for variable, s in placeholders.items() if s in used}
        self.variables = [v for v in self.placeholders if varied is None or v.field_index < varied]

    @property
    def has_gradients(self) -> bool:
        return any(variable.axis is not None for variable in self.variables)

    def derivatives(self, expr: Expr | None = None) -> list[Expr]:
        """The derivatives of the density, or of another expression, by each variable."""
        expr = self.expr if expr is None else expr
        return [_lowered(ufl.diff(expr, self.placeholders[v])) for v in self.variables]

    def hessian(self) -> list[list[Expr]]:
        return [self.derivatives(first) for first in self.derivatives()]

    def in_fields(self, expr: Expr) -> Expr:
        """An expression in the placeholders, written in the fields again."""
        return ufl.replace(expr, {s: self._meaning(v) for v, s in self.placeholders.items()})

    def _meaning(self, variable: Variable) -> Expr:
        field = self._fields[variable.field_index]
        return field if variable.axis is None else ufl.grad(field)[variable.axis]


def curvatures(
    hessian: Sequence[Mapping[int, Expr]], density: Density, length: Expr, units: Sequence[Expr]
) -> list[Expr]:
    """Gershgorin's bounds on the Hessian: for each variable from above, then on its negative.

    `length` puts values and gradients in one unit, and `units` different fields. The values of a
    vector are one block, and so are its gradients, so that its axes do not matter. A block's own
    eigenvalues are bounded by their mean and their spread (Wolkowicz and Styan, 1980).
    """
    lengths, variables = {-1: 1 / length, 0: 1, 1: length}, density.variables
    blocks: dict[object, list[int]] = {}
    for i, (field, axis) in enumerate(variables):
        blocks.setdefault(
            (density.kin[field], axis is None) if density.kin[field] else i, []
        ).append(i)

    def ratio(a: Variable, b: Variable) -> Expr:
        """The unit of b over that of a."""
        order = lengths[(a.axis is not None) - (b.axis is not None)]
        same = a.field_index == b.field_index
        return order if same else order * (units[b.field_index] / units[a.field_index])

    def entries(rows: list[int], columns: list[int]) -> list[Expr]:
        return [hessian[i][j] for i in rows for j in columns if j in hessian[i]]

    bounds: dict[int, list[Expr]] = {}
    for own in blocks.values():
        first = variables[own[0]]
        size = len(density.kin[first.field_index]) * (1 if first.axis is None else density.dim) or 1
        couplings = ((entries(own, other), other[0]) for other in blocks.values() if other != own)
        radius = sum(_norm(found) * ratio(first, variables[j]) for found, j in couplings if found)
        diagonal = [hessian[i].get(i, 0) for i in own] + [0] * (size - len(own))
        mean = sum(diagonal) / size if size > 1 else diagonal[0]
        if size > 1:
            off = [h for i in own for h in entries([i], [j for j in own if j != i])]
            radius += (1 - 1 / size) ** 0.5 * _norm([*(h - mean for h in diagonal), *off])
        bounds |= {i: [mean + radius, radius - mean] for i in own}
    return [bound for i in range(len(variables)) for bound in bounds[i]]


def _norm(entries: list[Expr]) -> Expr:
    return abs(entries[0]) if len(entries) == 1 else sum(h * h for h in entries) ** 0.5


def _lowered(expr: Expr) -> Expr:
    return remove_complex_nodes(expand_derivatives(expr))


def scalar(integrand: Expr, substitutes: Mapping[Expr, Expr], kept: Collection[Expr] = ()) -> Expr:
    """The integrand with its indices written out. Unlike UFL's own, this visits a part once.

    Each `ufl.variable` is opened, unless its label is to be `kept`.
    """
    known: dict[tuple[object, ...], Expr] = {}

    def entry(expr: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Expr:
        key = (expr, component, *(indices[i] for i in expr.ufl_free_indices))
        if key not in known:
            known[key] = expand(expr, component, indices)
        return known[key]

    def expand(expr: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Expr:
        operands = expr.ufl_operands
        match expr:
            case classes.Zero():
                return classes.Zero()
            case classes.Variable() if operands[1] in kept:
                return expr[component] if component else expr
            case classes.Variable():
                return entry(operands[0], component, indices)
            case classes.ListTensor():
                return entry(operands[component[0]], component[1:], indices)
            case classes.Indexed():
                free = classes.Index
                at = (indices[i.count()] if isinstance(i, free) else int(i) for i in operands[1])
                return entry(operands[0], tuple(at), indices)
            case classes.ComponentTensor():
                bound = {i.count(): k for i, k in zip(operands[1], component, strict=True)}
                return entry(operands[0], (), indices | bound)
            case classes.IndexSum():
                i, size = expr.index().count(), expr.dimension()
                return sum(entry(operands[0], component, indices | {i: k}) for k in range(size))
            case _ if isinstance(expr, _NONLOCAL):
                raise NotPointwise
            case classes.Terminal() | classes.Derivative() | classes.ReferenceValue():
                leaf = expr[component] if component else expr
                return substitutes.get(leaf, leaf)
        parts = [entry(o, component if o.ufl_shape else (), indices) for o in operands]
        return expr._ufl_expr_reconstruct_(*parts)

    try:
        return entry(_lowered(integrand), (), {})
    except (ValueError, ArithmeticError) as error:  # UFL folds numbers, and refuses ln 0 or 1/0
        raise NotPointwise from error
