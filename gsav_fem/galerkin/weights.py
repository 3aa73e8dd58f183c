"""Notices an energy that was weighted by hand."""

import os
import warnings
from collections.abc import Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import AccuracyWarning
from ..flow.expressions import Expr, cellwise, tabulator, terminals
from ..flow.gradient_flow import GradientFlow
from ..parallel import anywhere

# Derived: a factor that is this much smaller on a wall than half a cell away is a zero, rounded.
VANISHED = 1e-6

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn_if_weighted_by_hand(energies: Sequence[ufl.Form], flow: GradientFlow) -> None:
    """Warn if every term in the bulk vanishes on one facet of the boundary. Collective."""
    mesh, fields = flow.mesh, [*flow.fields, *flow.equilibrium_fields]
    integrands = [p.integrand() for form in energies for p in form.integrals_by_type("cell")]
    if flow.weight is not None or not integrands:
        return
    for found in map(terminals, integrands):
        if not any(isinstance(t, ufl.SpatialCoordinate | fem.Function) for t in found - {*fields}):
            return
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    corners = basix.geometry(cell)
    middles = [corners[facet].mean(axis=0) for facet in basix.topology(cell)[dim - 1]]
    # Off the middle, where a factor that changes its sign along the wall would vanish.
    points = [
        0.83 * m + 0.17 * corners[f[0]]
        for m, f in zip(middles, basix.topology(cell)[dim - 1], strict=True)
    ]
    generic = [_at_generic_state(ufl.algorithms.expand_derivatives(f), fields) for f in integrands]
    generic = [cellwise(integrand, mesh) for integrand in generic]
    tabulate = tabulator(generic, mesh, np.array([*points, corners.mean(axis=0)]))
    mesh.topology.create_connectivity(dim - 1, dim)
    facets, kind = meshes.exterior_facet_indices(mesh.topology), fem.IntegralType.exterior_facet
    cells, sides = fem.compute_integration_domains(kind, mesh.topology, facets).reshape(-1, 2).T
    values = np.abs(tabulate(np.ascontiguousarray(cells)))
    wall, centre = values[np.arange(len(cells)), sides], values[:, -1]
    vanishes = ~(wall > VANISHED * centre).any(axis=1) & (centre > 0).any(axis=1)
    if anywhere(mesh.comm, (vanishes & np.isfinite(wall).any(axis=1)).any()):
        warnings.warn(
            "Every term of the energy vanishes on a part of the boundary, as if it had a factor r "
            "or r². The mass and the dynamics lack that factor, so this is no flow with axial or "
            "spherical symmetry. Leave the factor out, and give GradientFlow weight=r or r**2.",
            AccuracyWarning,
            skip_file_prefixes=(_PACKAGE,),
        )


def _gradients(expr: Expr, fields: Sequence[fem.Function]) -> list[Expr]:
    nodes = (node for node in unique_pre_traversal(expr) if isinstance(node, ufl.classes.Grad))
    return [node for node in nodes if not terminals(node).isdisjoint(fields)]


def _at_generic_state(expr: Expr, fields: Sequence[fem.Function]) -> Expr:
    """With arbitrary numbers for the fields and their derivatives, which keep logarithms real."""
    mesh, random = fields[0].function_space.mesh, np.random.default_rng(0)
    for nodes in (_gradients(expr, fields), fields):
        numbers = {n: fem.Constant(mesh, random.uniform(0.1, 0.2, n.ufl_shape)) for n in nodes}
        expr = ufl.replace(expr, numbers)
    return expr
