"""Questions about users' UFL: what it depends on, its degree in the fields, its values."""

from collections.abc import Callable, Collection, Sequence
from functools import cache
from itertools import product
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..parallel import Array, Indices
from .jit import compile_expression

type Expr = Any  # UFL attaches its operators at run time, so a type checker cannot see them

# These have the degrees of their first operand.
_LINEAR = (
    classes.Grad,
    classes.Indexed,
    classes.ComponentTensor,
    classes.IndexSum,
    classes.Restricted,
    classes.Variable,
    classes.Conj,
    classes.Real,
)


def terminals(item: Expr | ufl.Form) -> set[Expr]:
    """The Functions, Constants, numbers and geometry in an expression or a form."""
    if isinstance(item, ufl.Form):
        return set().union(*(terminals(part.integrand()) for part in item.integrals()))
    return set(traverse_unique_terminals(ufl.as_ufl(item)))


def varies(expr: Expr) -> bool:
    """Whether the expression may differ from place to place."""
    return any(isinstance(t, ufl.Coefficient | classes.GeometricQuantity) for t in terminals(expr))


def degrees(form: ufl.Form, fields: Collection[fem.Function]) -> set[float]:
    """The degrees of the form's terms in the fields. One that is no polynomial has infinity."""

    @cache
    def of(expr: Expr) -> set[float]:
        if not expr.ufl_operands:
            return set() if isinstance(expr, classes.Zero) else {float(expr in fields)}
        found = [of(operand) for operand in expr.ufl_operands]
        if not any(map(any, found)):
            return {0}
        match expr, expr.ufl_operands:
            case classes.Sum() | classes.ListTensor(), _:
                return set().union(*found)
            case classes.Product(), _:
                return {a + b for a, b in product(*found)}
            case classes.Division(), _ if not any(found[1]):
                return found[0]
            case classes.Conditional(), _ if not any(found[0]):
                return found[1] | found[2]
            case classes.Power(), (_, classes.ScalarValue() as power) if float(power) in (1, 2):
                return set(map(sum, product(found[0], repeat=int(power))))
        return found[0] if isinstance(expr, _LINEAR) else {np.inf}

    return set().union(*(of(part.integrand()) for part in expand_derivatives(form).integrals()))


def has_second_derivatives(form: ufl.Form, fields: Collection[fem.Function]) -> bool:
    """Whether the form differentiates a field twice."""
    return any(
        isinstance(node, classes.Grad)
        and isinstance(node.ufl_operands[0], classes.Grad)
        and not terminals(node).isdisjoint(fields)
        for part in expand_derivatives(form).integrals()
        for node in unique_pre_traversal(part.integrand())
    )


def whole_value(function: fem.Function) -> Array:
    """Of one with a single value for the whole mesh, also on a rank without cells. Collective."""
    return max(function.function_space.mesh.comm.allgather(function.x.array), key=len)


def owned_cells(mesh: Mesh) -> Indices:
    """The cells that this rank owns."""
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def tabulator(exprs: Sequence[Expr], mesh: Mesh, points: Array) -> Callable[[Indices], Array]:
    """Compile scalar expressions at reference points. Values go by cell, point and expression."""
    compiled = compile_expression(ufl.as_vector(list(exprs)), points, mesh)
    return lambda cells: compiled.eval(mesh, cells).reshape(len(cells), len(points), len(exprs))


def cellwise(expr: Expr, mesh: Mesh) -> Expr:
    """With cell means for Functions on quadrature spaces, which have no value at other points."""
    cells, means = owned_cells(mesh), {}
    for q in ufl.algorithms.extract_coefficients(expr):
        if q.ufl_element().is_quadrature:
            points = q.function_space.element.interpolation_points
            values = compile_expression(q, points, mesh).eval(mesh, cells)
            space = fem.functionspace(mesh, ("DG", 0, q.ufl_shape))
            means[q] = fem.Function(space)
            by_cell = means[q].x.array.reshape(-1, *q.ufl_shape)
            by_cell[space.dofmap.list[cells, 0]] = values.mean(axis=1)
    return ufl.replace(expr, means) if means else expr


def sample(exprs: Sequence[Expr], mesh: Mesh) -> Array:
    """Scalar expressions at a few points inside each cell, or once if they are uniform."""
    exprs = [ufl.as_ufl(expr) for expr in exprs]
    if all(isinstance(expr, classes.ScalarValue | classes.Zero) for expr in exprs):
        return np.array([[[float(expr) for expr in exprs]]])
    points = basix.make_quadrature(mesh.basix_cell(), 2)[0]
    return tabulator([cellwise(expr, mesh) for expr in exprs], mesh, points)(owned_cells(mesh))
