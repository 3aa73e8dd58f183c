"""Gives each term of an energy its weight, and under `lumped=True` its quadrature.

The rule follows from the term alone, so a term means the same in `quadratic` and in `potential`.
"""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..flow.expressions import Expr, terminals
from ..flow.gradient_flow import GradientFlow
from ..flow.sums import sorted_terms
from .potentials import quadrature
from .space import Space


class Holds(Enum):
    VALUES = auto()  # it is integrated like the mass matrix
    GRADIENTS = auto()  # like the stiffness matrix
    EQUILIBRIUM = auto()  # as `equilibrium.energy` says


class Kind(NamedTuple):
    holds: Holds
    space: Space  # the finest of its fields


def discretised(form: ufl.Form, flow: GradientFlow, spaces: Sequence[Space]) -> ufl.Form:
    """The form times the weight, with each term under the measure that integrates it."""
    if not flow.lumped:
        return spaces[0].weighted(form)
    integrals = []
    for (holds, space), part in _parts(form, flow, spaces):
        where, rule = part.integral_type(), None
        if holds is Holds.VALUES and where in ("cell", "exterior_facet"):
            rule = quadrature.nodal(part, space)
        elif holds is Holds.GRADIENTS and where == "cell":
            rule = space.stiffness_rule
        if rule and not quadrature.dictated(part):
            part = part.reconstruct(metadata=rule)
        integrals += space.weighted(ufl.Form([part]), holds is not Holds.GRADIENTS).integrals()
    return ufl.Form(integrals)


def is_plain(flow: GradientFlow, spaces: Sequence[Space]) -> bool:
    """Whether `quadratic` and `potential` would be lumped in the same way if each had one rule."""
    if not flow.lumped:
        return True
    return len(set(spaces)) == 1 and all(
        kind.holds is usual and part.integral_type() == "cell"
        for items, usual in ((flow.quadratic, Holds.GRADIENTS), (flow.potential, Holds.VALUES))
        for form in items
        if isinstance(form, ufl.Form)
        for kind, part in _parts(form, flow, spaces)
    )


def _parts(
    form: ufl.Form, flow: GradientFlow, spaces: Sequence[Space]
) -> Iterator[tuple[Kind, ufl.Integral]]:
    homes = dict(zip(flow.fields, spaces, strict=True))

    def kind(term: Expr) -> Kind:
        found = terminals(term)
        used = [space for field, space in homes.items() if field in found]
        finest = max(used or spaces, key=lambda space: space.element.degree)
        if not found.isdisjoint(flow.equilibrium_fields):
            return Kind(Holds.EQUILIBRIUM, finest)
        slopes = (
            n for n in unique_pre_traversal(term) if isinstance(n, classes.CompoundDerivative)
        )
        sloped = any(not terminals(slope).isdisjoint(homes) for slope in slopes)
        return Kind(Holds.GRADIENTS if sloped else Holds.VALUES, finest)

    every = {*flow.fields, *flow.equilibrium_fields}
    for part in form.integrals():
        for each, terms in sorted_terms(part.integrand(), every, kind).items():
            yield each, part.reconstruct(terms)
