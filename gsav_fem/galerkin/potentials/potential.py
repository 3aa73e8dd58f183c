"""A nonlinear energy: its value, its load vector and its curvature."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.corealg.map_dag import map_expr_dag

from ...flow.expressions import Expr, owned_cells, terminals, varies
from ...flow.jit import check_bessel_functions, compile_form
from ...parallel import Array, Indices, anywhere, together
from ..space import Space
from . import quadrature
from .density import Density, NotPointwise, Unit
from .rules import CellRule, CompiledRule, NodalRule, Rule

VALUE, GRADIENT, WALL = range(3)  # what a curvature multiplies: M, K, or a boundary mass

NOISE = 1e-15  # round-off, relative to the largest weight, that a wall leaves on nodes off it


class Potential:
    """One form, as a quadrature rule for each of its integrals. Making one is collective.

    The measure of each of `integrals` names the quadrature that its rule uses.

    Args:
        functions: the work copies of the fields in which the form is written.
        spaces: the space of each function.
        length: puts values and gradients in one unit, for curvatures.
        max_degree: caps UFL's estimate of the quadrature degree on cells.
        varied: take derivatives by so many of the first functions only. The others are read at
            each call like them, but have no load and no curvature.
        units: puts the functions in one unit, for curvatures.
    """

    def __init__(
        self,
        form: ufl.Form,
        functions: Sequence[fem.Function],
        spaces: Sequence[Space],
        length: float,
        max_degree: int,
        varied: int | None = None,
        units: Sequence[Unit] = (),
    ) -> None:
        varied = len(functions) if varied is None else varied
        self.integrals: list[ufl.Integral] = []
        self.rules: list[Rule] = []
        for integral in merge_integrals(form):
            check_bessel_functions(integral.integrand())
            check_region(integral, spaces[0])
            integral, rule = _rule(integral, functions, spaces, length, max_degree, varied, units)
            self.integrals.append(integral)
            self.rules.append(rule)

    def refresh(self) -> None:
        """Take up new values of the user's other Functions."""
        for rule in self.rules:
            if isinstance(rule, CellRule):
                rule.refresh()


def merge_integrals(form: ufl.Form) -> list[ufl.Integral]:
    """The form's integrals, with those under the same measure added up."""
    merged: dict[tuple[object, ...], ufl.Integral] = {}
    for integral in expand_derivatives(form).integrals():
        ids = integral.subdomain_id()
        tags = None if ids == "everywhere" else id(integral.subdomain_data())
        # As lists, since NumPy rounds and shortens what it prints.
        metadata = sorted((k, np.asarray(v).tolist()) for k, v in integral.metadata().items())
        key = (integral.integral_type(), ids, tags, repr(metadata))
        if key in merged:
            integral = integral.reconstruct(merged[key].integrand() + integral.integrand())
        merged[key] = integral
    return list(merged.values())


def cells_of(integral: ufl.Integral, space: Space) -> Indices:
    """The owned cells that a cell integral covers."""
    cells, ids, tags = owned_cells(space.V.mesh), integral.subdomain_id(), integral.subdomain_data()
    if ids == "everywhere":
        return cells
    tagged = dict(tags or []).get if not hasattr(tags, "find") else tags.find
    parts = [tagged(i) for i in np.atleast_1d(ids).tolist()]
    found = np.concatenate([cells[:0], *(np.asarray(p, np.int32) for p in parts if p is not None)])
    return np.sort(found[(found >= 0) & (found < len(cells))])


def check_region(integral: ufl.Integral, space: Space) -> None:
    """Refuse a tagged measure that covers nothing, as its energy would silently vanish."""
    tagged = integral.subdomain_id() != "everywhere"
    if not tagged and (integral.integral_type() != "interior_facet" or space.comm.size == 1):
        return
    one = fem.Constant(space.V.mesh, 1.0)
    with together(space.comm):  # without ghost cells, DOLFINx refuses dS on some ranks only
        size = fem.assemble_scalar(compile_form(ufl.Form([integral.reconstruct(one, metadata={})])))
    if tagged and not anywhere(space.comm, size > 0):
        raise ValueError(
            f"No {integral.integral_type().replace('_', ' ')} has the tag "
            f"{integral.subdomain_id()}, so the integral over it is empty. Check the tag, and "
            "pass the mesh's tags as subdomain_data of the measure."
        )


def _rule(
    integral: ufl.Integral,
    functions: Sequence[fem.Function],
    spaces: Sequence[Space],
    length: float,
    max_degree: int,
    varied: int,
    units: Sequence[Unit],
) -> tuple[ufl.Integral, Rule]:
    """The fastest rule that can evaluate the integral, and the integral with its quadrature."""
    kind, dictated = integral.integral_type(), quadrature.dictated(integral)
    if kind == "interior_facet":
        # A continuous field may be written without a side, but its derivative may not.
        integral = apply_restrictions(integral, default_restrictions={integral.ufl_domain(): "+"})
    density, weight = None, _weight_in(integral, spaces)
    with suppress(NotPointwise):
        if kind == "interior_facet":
            density = Density(
                _without_sides(integral.integrand(), functions), functions, varied, weight, units
            )
        if kind not in ("cell", "exterior_facet"):
            raise NotPointwise
        density = Density(integral.integrand(), functions, varied, weight, units)
        used = [spaces[variable.field_index] for variable in density.variables]
        finest = max(used or spaces[:varied] or spaces, key=lambda space: space.element.degree)
        lumped = finest.lumped and not density.has_gradients and not dictated
        nodal = quadrature.nodal(integral, finest) if lumped else None
        if lumped and _is_nodal(density, spaces, finest):
            part = integral.reconstruct(metadata=nodal or quadrature.requested(integral, finest))
            return part, NodalRule(density, finest, _weights(part, finest), length)
        if kind == "cell":
            metadata = dictated or nodal or quadrature.requested(integral, finest, max_degree)
            rule = quadrature.points_and_weights(metadata, finest.element.cell_type)
            cells = cells_of(integral, finest)
            part = integral.reconstruct(metadata=metadata)
            return part, CellRule(density, spaces, cells, rule, length)
    part = integral.reconstruct(metadata=dictated or quadrature.requested(integral, spaces[0]))
    return part, CompiledRule(part, density, functions, varied, length)


def _weight_in(integral: ufl.Integral, spaces: Sequence[Space]) -> Expr | None:
    """The flow's weight, in the form in which `Space.weighted` has put it into the integral."""
    weighted = [space for space in spaces if space.weight is not None]
    found = terminals(integral.integrand()) if weighted else set()
    nodal = (space.nodal_weight for space in weighted if space.nodal_weight in found)
    return next(nodal, weighted[0].weight) if weighted else None


def _without_sides(integrand: Expr, functions: Sequence[fem.Function]) -> Expr:
    """A continuous field has one value on both sides of a facet."""

    def merge(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, classes.Restricted) and operands[0] in set(functions):
            return operands[0]
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    return map_expr_dag(merge, integrand)


def _is_nodal(density: Density, spaces: Sequence[Space], space: Space) -> bool:
    """Whether the density depends on nothing but values at the nodes of this space."""
    others = terminals(density.expr) - {*density.placeholders.values()}
    alike = [spaces[i] is space and axis is None for i, axis in density.placeholders]
    return bool(alike) and all(alike) and not any(map(varies, others))


def _weights(integral: ufl.Integral, space: Space) -> Array:
    """The integral of each basis function."""
    form = ufl.Form([integral.reconstruct(ufl.TestFunction(space.V))])
    weights = space.assemble(compile_form(form))
    if integral.integral_type() != "cell":
        weights[np.abs(weights) <= NOISE * np.abs(weights).max(initial=0)] = 0
    return weights
