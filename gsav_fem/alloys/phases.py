"""The user's energies as formulas in the composition and in a list of parameters."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from ufl import classes

from ..flow.calls import Tag
from ..flow.checks import check_expression
from ..flow.expressions import Expr, terminals
from ..flow.logarithm import Cutoff
from ..flow.sums import shallow
from ..galerkin.potentials.density import NotPointwise, scalar
from ..parallel import Array
from .domain import samples

type Energy = Callable[..., Any]

# Symbols belong to no mesh of the user's, so that a routine can outlive it.
_NOWHERE = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))


class Limit(ufl.Constant):
    """The parameter that stands for a `Cutoff`."""


class Phases(NamedTuple):
    """`energies` hold nothing but the `components`, the `parameters` and a few plain numbers."""

    energies: list[Expr]
    components: list[Expr]
    parameters: list[Expr]
    samples: list[Array]  # for each phase, compositions from all over its domain, its middle first

    def energy(self, phase: int, composition: Sequence[Expr], values: Sequence[Expr]) -> Expr:
        """With these in the places of the symbols."""
        symbols = [*self.components, *self.parameters]
        known = dict(zip(symbols, [*composition, *values], strict=True))
        return ufl.replace(self.energies[phase], known)


def phases(
    energies: Sequence[Energy], count: int, listed: bool, domain: ufl.Mesh
) -> tuple[Phases, list[Expr]]:
    """The formulas, and the UFL that each parameter stands for."""
    space = ufl.FunctionSpace(domain, basix.ufl.element("P", domain.ufl_cell().cellname, 1))
    composition = [ufl.Coefficient(space) for _ in range(count)]
    written = [_written(i, energy, composition, listed) for i, energy in enumerate(energies)]
    symbols = {each: ufl.Constant(_NOWHERE) for each in composition}

    @cache
    def varies(node: Expr) -> bool:
        return node in set(composition) or any(map(varies, node.ufl_operands))

    @cache
    def formula(node: Expr) -> Expr:
        if isinstance(node, classes.Zero | Tag) or _is_sign(node):
            return node
        if not node.ufl_operands or not (varies(node) or isinstance(node, classes.Condition)):
            kind = Limit if isinstance(node, Cutoff) else ufl.Constant
            return symbols.setdefault(node, kind(_NOWHERE))
        operands = node.ufl_operands
        if isinstance(node, classes.Power) and isinstance(operands[1], classes.ScalarValue):
            return formula(operands[0]) ** operands[1]  # whole powers are products
        return node._ufl_expr_reconstruct_(*map(formula, operands))

    for i, energy in enumerate(written):
        if not varies(energy):
            raise ValueError(
                f"The energy of phase {i} does not depend on the composition, so it is not convex. "
                "Give a phase of fixed composition a steep parabola."
            )
    formulas = [formula(energy) for energy in written]
    every, points = list(symbols.values()), [samples(each, composition) for each in written]
    return Phases(formulas, every[:count], every[count:], points), list(symbols)[count:]


def _is_sign(node: Expr) -> bool:
    """UFL writes a difference with it."""
    return isinstance(node, classes.IntValue) and int(node) == -1


def _written(number: int, energy: Energy, composition: list[Expr], listed: bool) -> Expr:
    name = f"The energy of phase {number}"
    if isinstance(energy, classes.Expr | ufl.Form) or not callable(energy):
        raise TypeError(
            f"{name} must be a Python function of the composition, such as lambda c: c**2, and "
            f"not {type(energy).__name__}."
        )
    if listed and _takes(energy, 1):
        value = energy(list(composition))
    elif _takes(energy, len(composition)):
        value = energy(*composition)
    else:
        raise TypeError(
            f"{name} must take the composition: one argument, or one for each entry of c."
        )
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    check_expression(name, value, [()])
    value = shallow(ufl.as_ufl(value))
    # The user may yet differentiate by these, as by T for the entropy.
    variables = ufl.algorithms.extract_type(value, classes.Variable)
    kept = {each.label() for each in variables if terminals(each).isdisjoint(composition)}
    try:
        value = scalar(value, {}, kept)
    except NotPointwise:
        raise ValueError(f"{name} must be finite, and depend on one point alone.") from None
    sloped = ufl.algorithms.extract_type(value, classes.Grad)
    if not all(terminals(slope).isdisjoint(composition) for slope in sloped):
        raise ValueError(f"{name} holds a gradient of the composition. Put that term outside kks.")
    return value


def _takes(function: Energy, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    return True
