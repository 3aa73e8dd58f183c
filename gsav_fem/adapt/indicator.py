"""How badly each cell resolves a field: the root mean square of its finest detail."""

from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from ..io.sampling import basis
from ..parallel import Array
from .leaves import Leaves, frame
from .transfer import node_means

# Derived: for a parabola, the quadratic mode of a cell over its length times the gap in the slopes.
OF_SLOPES = 1 / np.sqrt(180)


def order(space: fem.FunctionSpace) -> int:
    """The power of the cell's size with which the detail falls."""
    return max(int(space.element.basix_element.degree), 2)


def details(space: fem.FunctionSpace, values: Array, leaves: Leaves) -> Array:
    """For each owned cell, the modes of top degree. At degree 1, those of degree 2. Collective."""
    element, nodes = space.element.basix_element, space.dofmap.list[: leaves.owned]
    nodal = values.reshape(-1, space.dofmap.bs).T[:, nodes]
    if element.degree > 1:
        modes = nodal @ _top_modes(space.ufl_element())
        return np.asarray(np.sqrt(np.einsum("kcm,kcm->c", modes, modes)))
    return np.asarray(np.linalg.norm([_bends(space, each, leaves) for each in nodal], axis=0))


def _bends(space: fem.FunctionSpace, nodal: Array, leaves: Leaves) -> Array:
    """From the gap between each cell's slope and the mean slope at its corners."""
    element, corners = space.element.basix_element, leaves.cells.x[: leaves.owned]
    middle = element.points.mean(axis=0, keepdims=True)
    slopes = nodal @ element.tabulate(1, middle)[1:, 0, :, 0].T
    slopes = np.einsum("cij,cj->ci", leaves.inverses, slopes)
    means = node_means(space, leaves, np.repeat(slopes[:, None], element.dim, axis=1))
    gaps = means[space.dofmap.list[: leaves.owned]] - slopes[:, None]
    # Along the cell's own edges, so that the fold between two cells of a surface hardly counts.
    rises = gaps @ frame(corners, leaves.roots.dim).mT
    return np.asarray(OF_SLOPES * np.sqrt(np.einsum("cvj,cvj->c", rises, rises) / element.dim))


@cache
def _top_modes(kind: Any) -> Array:
    """From nodal values to an orthonormal basis of what a lower degree cannot hold."""
    element = kind.basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    lower = basix.ufl.element("P", element.cell_type, element.degree - 1).basix_element
    high, low = (
        np.sqrt(weights / weights.sum())[:, None] * basis(e, points) for e in (element, lower)
    )
    _, sizes, rows = np.linalg.svd(high - low @ np.linalg.lstsq(low, high)[0], full_matrices=False)
    return np.ascontiguousarray((sizes[:, None] * rows)[: element.dim - lower.dim].T)
