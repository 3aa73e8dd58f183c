"""The direction of a field's gradient, for anisotropic interfaces."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from .expressions import Expr, terminals
from .gradient_flow import bounding_box

# Derived: round-off leaves a slope of 1e-16 φ/h, and a mesh has up to 1e4 nodes along a side. So a
# change of this part of φ across the whole mesh is no slope.
ROUND_OFF = 1e-11
# Derived: a squared slope below that of any unit, whose inverse cube is still a number. It also
# marks the normals in a form.
FLAT = 1.2345e-80


def normal(field: Expr) -> Expr:
    """∇φ/|∇φ|, safe to differentiate where ∇φ vanishes, in any units. Collective.

    Where the field is flat it is the unit vector along x, with no derivative. A potential that
    holds it gets the quadrature that it would get with a constant direction. If the anisotropy is
    so strong that interfaces would wrinkle, `solve` warns.

    Args:
        field: a scalar Function, or a scalar UFL expression in some, such as a difference.

    Returns:
        A UFL vector of length one.

    Raises:
        TypeError: if `field` is anything else.

    Example:
        >>> n = gs.normal(c)
        >>> a = 1 + 0.05 * ufl.cos(4 * ufl.atan2(n[1], n[0]))
        >>> facets = (a**2 - 1) * inner(grad(c), grad(c)) * dx
        >>> crystal = gs.GradientFlow(gs.Nonconserved(c), interfaces, wells + facets)
    """
    scalar = isinstance(field, classes.Expr) and not field.ufl_shape
    functions = [t for t in terminals(field) if isinstance(t, fem.Function)] if scalar else []
    if not functions:
        raise TypeError("normal needs a scalar field, or a scalar UFL expression in the fields.")
    low, high = bounding_box(functions[0].function_space.mesh)
    noise = ROUND_OFF / float(np.linalg.norm(high - low)) * field
    slopes = list(ufl.grad(field))
    sloped = ufl.gt(sum(slope**2 for slope in slopes), noise**2 + FLAT)
    safe = [ufl.conditional(sloped, slope, float(i == 0)) for i, slope in enumerate(slopes)]
    length = ufl.sqrt(sum(slope**2 for slope in safe))
    return ufl.as_vector([slope / length for slope in safe])


def directions(expr: Expr) -> list[Expr]:
    """The parts of the expression through which each `normal` in it depends on its field."""
    found = (node for node in unique_pre_traversal(expr) if isinstance(node, classes.Conditional))
    return [node for node in found if _is_marked(node.ufl_operands[0].ufl_operands[-1])]


def _is_marked(limit: Expr) -> bool:
    return any(isinstance(x, classes.FloatValue) and float(x) == FLAT for x in limit.ufl_operands)
