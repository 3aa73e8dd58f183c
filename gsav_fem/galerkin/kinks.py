"""Rounds the kinks that `abs`, `min_value` and `max_value` put into a potential.

The force jumps at a kink, so a field that rests on it has no implicit step. Huber's function puts a
parabola in the place of |g| where |g| is below a width. Until `round` is called, nothing changes.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from ..flow.expressions import Expr, terminals
from ..parallel import Array, reduce
from .mobilities import LEAST
from .operators import DiscreteField
from .potentials.quadrature import Width
from .potentials.total import Potentials

# Each is a smooth term plus this multiple of |g|, where g is its operand or their difference.
KINKS = {classes.Abs: 1.0, classes.MaxValue: 1 / 2, classes.MinValue: -1 / 2}


class Kink(NamedTuple):
    """The integral holds the term `factor` |g|."""

    integral: ufl.Integral
    factor: Expr
    g: Expr
    width: Width


class Kinks:
    """Those whose factor holds none of the `functions`. Any other may be a squared penalty."""

    def __init__(self, functions: Sequence[fem.Function], fields: Sequence[DiscreteField]) -> None:
        self._functions, self._fields = functions, fields
        self._mesh = functions[0].function_space.mesh
        self._found: list[Kink] = []

    @property
    def widths(self) -> Array:
        return np.array([float(kink.width.value) for kink in self._found])

    @widths.setter
    def widths(self, values: Array) -> None:
        for kink, value in zip(self._found, values, strict=True):
            kink.width.value = value

    def applied(self, form: ufl.Form) -> ufl.Form:
        """The form with kinks that can be rounded."""
        nodes = (n for part in form.integrals() for n in unique_pre_traversal(part.integrand()))
        if not any(type(node) in KINKS for node in nodes):
            return form
        count, parts = len(self._found), expand_derivatives(form).integrals()
        rounded = [part.reconstruct(self._sum(part.integrand(), 1.0, part)) for part in parts]
        return ufl.Form(rounded) if len(self._found) > count else form

    def round(self, x: Array, tol: float, energy: float) -> bool:
        """Widen them to tol of a typical |g|, but at a cost of no more than tol of this energy.

        Returns whether one has grown. None does by less than a factor of two.
        """
        if not self._found or energy <= LEAST:
            return False
        sizes, squares, factors = reduce(self._mesh.comm, self._sizes.evaluate(x)).reshape(-1, 3).T
        widths = tol * np.fmin(squares / sizes, energy / factors.sum())
        grows = widths > 2 * self.widths
        self.widths = np.where(grows, widths, self.widths)
        return bool(grows.any())

    def _sum(self, node: Expr, factor: Expr, integral: ufl.Integral) -> Expr:
        terms, stack = [], [node]
        while stack:
            if isinstance(term := stack.pop(), classes.Sum):
                stack += term.ufl_operands
            else:
                terms.append(self._term(term, factor, integral))
        return sum(terms)

    def _term(self, node: Expr, factor: Expr, integral: ufl.Integral) -> Expr:
        held = [not terminals(each).isdisjoint(self._functions) for each in node.ufl_operands]
        match node, node.ufl_operands, held:
            case _ if node.ufl_shape or not any(held):
                return node
            case classes.Variable(), (inner, _), _:
                return self._sum(inner, factor, integral)
            case classes.Division(), (inner, other), [True, False]:
                return self._sum(inner, factor / other, integral) / other
            case (classes.Product(), (inner, other), [True, False]) | (
                classes.Product(),
                (other, inner),
                [False, True],
            ):
                return self._sum(inner, factor * other, integral) * other
        if type(node) not in KINKS:
            return node
        first, *second = operands = [self._sum(x, factor, integral) for x in node.ufl_operands]
        g, width, weight = first - sum(second), Width(self._mesh, 0.0), KINKS[type(node)]
        self._found.append(Kink(integral, weight * factor, g, width))
        parabola = g**2 / (2 * ufl.conditional(ufl.gt(width, 0), width, 1))
        huber = ufl.conditional(ufl.lt(abs(g), width), parabola, abs(g) - width / 2)
        rounded = len(second) * sum(operands) / 2 + weight * huber
        return ufl.conditional(ufl.gt(width, 0), rounded, type(node)(*operands))

    @cached_property
    def _sizes(self) -> Potentials:
        one = fem.Constant(self._mesh, 1.0)
        forms = [
            ufl.Form([kink.integral.reconstruct(each)])
            for kink in self._found
            for each in (abs(kink.g), kink.g**2, abs(kink.factor * one))
        ]
        return Potentials(forms, self._functions, self._fields, growth=2)
