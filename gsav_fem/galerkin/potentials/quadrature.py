"""Which quadrature an integral gets, as the metadata of its measure."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from ...flow.expressions import Expr, terminals, varies
from ...flow.normal import directions
from ...parallel import Array
from ..space import Space

type Metadata = dict[str, Any]

_NONLINEAR = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
    classes.Condition,
    classes.GeometricQuantity,
)


class Width(fem.Constant):
    """To which a kink is rounded. That must not change the quadrature."""


def dictated(integral: ufl.Integral) -> Metadata | None:
    """The rule of the coefficients in a quadrature space, which have values nowhere else."""
    elements = [f.ufl_element() for f in extract_coefficients(integral.integrand())]
    rules = [element.custom_quadrature() for element in elements if element.has_custom_quadrature]
    for points, weights in rules[1:]:
        same = points.shape == rules[0][0].shape and np.allclose(points, rules[0][0])
        if not (same and np.allclose(weights, rules[0][1])):
            raise ValueError(
                "One integral holds Functions from quadrature spaces with different points. "
                "Give them the same quadrature element."
            )
    return custom(*rules[0]) if rules else None


def requested(integral: ufl.Integral, space: Space, max_degree: float = np.inf) -> Metadata:
    """The measure's own rule, with the degree that DOLFINx would choose if it names none."""
    metadata = {"quadrature_rule": "default", **integral.metadata()}
    if metadata["quadrature_rule"] == "vertex":
        return metadata | {"quadrature_degree": 1}
    if metadata["quadrature_rule"] == "custom" or metadata.get("quadrature_degree", -1) >= 0:
        return metadata
    # A normal turns little within a cell, but UFL would multiply its degree at every power.
    steady = dict.fromkeys(directions(integral.integrand()), ufl.Constant(integral.ufl_domain()))
    integrand = ufl.replace(integral.integrand(), steady) if steady else integral.integrand()
    if any(isinstance(each, Width) for each in terminals(integrand)):
        integrand = map_expr_dag(_unrounded, integrand)
    degree = estimate_total_polynomial_degree(integrand)
    # UFL allows for a varying |J| even on a box. A polynomial is exact there without that.
    flat = space.V.mesh.geometry.cmaps[0].degree == 1 and space.grid is not None
    if not (flat and _is_polynomial(integrand)):
        degree += compute_integrand_scaling_factor(integral)[1]
    return metadata | {"quadrature_degree": int(min(degree, max_degree))}


def nodal(integral: ufl.Integral, space: Space) -> Metadata | None:
    """The rule at the nodes of the cells or of the facets, if one rule fits them all."""
    if integral.integral_type() == "cell":
        return space.nodal_rule()
    element = space.element
    facet, *others = set(basix.cell.subentity_types(element.cell_type)[-2])
    if facet == basix.CellType.point:
        return requested(integral, space)
    if others:  # a prism's triangles and quadrilaterals
        return None
    trace = basix.create_element(element.family, facet, element.degree, element.lagrange_variant)
    points, weights = basix.make_quadrature(facet, element.degree)
    return custom(trace.points, weights @ trace.tabulate(0, points)[0, :, :, 0])


def points_and_weights(metadata: Metadata, cell: basix.CellType) -> tuple[Array, Array]:
    """The rule that one of the functions above describes."""
    scheme = metadata["quadrature_rule"]
    if scheme == "custom":
        points, weights = metadata["quadrature_points"], metadata["quadrature_weights"]
        points, weights = np.array(points, dtype=float), np.array(weights, dtype=float)
        dim = basix.geometry(cell).shape[1]
        if weights.ndim != 1 or points.shape != (len(weights), dim) or not len(weights):
            raise ValueError(
                f"A custom quadrature needs n weights and points of shape (n, {dim}), but they "
                f"have the shapes {weights.shape} and {points.shape}."
            )
        return points, weights
    if scheme == "vertex":
        vertices = basix.geometry(cell)
        return vertices, np.full(len(vertices), basix.cell.volume(cell) / len(vertices))
    kind = basix.quadrature.string_to_type(scheme)
    return basix.make_quadrature(cell, metadata["quadrature_degree"], kind)


def custom(points: Array, weights: Array) -> Metadata:
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def _unrounded(node: Expr, *operands: Expr) -> Expr:
    if isinstance(node, classes.Conditional) and isinstance(operands[0].ufl_operands[0], Width):
        return operands[-1]
    return node._ufl_expr_reconstruct_(*operands) if operands else node


def _is_polynomial(integrand: Expr) -> bool:
    """Whether UFL's estimate of the degree is a bound, and not a guess."""

    def is_guessed(node: Expr) -> bool:
        match node, node.ufl_operands:
            case classes.SpatialCoordinate(), _:
                return False
            case classes.Division(), (_, divisor):
                return varies(divisor)
            case classes.Power(), (_, classes.IntValue() as exponent) if int(exponent) >= 0:
                return False
            case ufl.Coefficient(), _:
                return bool(node.ufl_element().polyset_type != basix.PolysetType.standard)
        return isinstance(node, (*_NONLINEAR, classes.Power)) and varies(node)

    return not any(map(is_guessed, unique_pre_traversal(integrand)))
