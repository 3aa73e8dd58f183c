"""An element's basis at quadrature points, as a product of small tables where it is one."""

from typing import Any, NamedTuple

import numpy as np

from ...parallel import Array, Indices

TOLERANCE = 1e-12  # round-off in reference coordinates and in tables, whose size is about one


class Basis(NamedTuple):
    """Takes a cell's nodal values to the points, one axis after another.

    Channel 0 is the value, and channel 1 + k the derivative along reference axis k. The table of
    a channel is the Kronecker product of those that its path names. Simplices have one axis.
    """

    order: Indices  # the cell's nodes, as the tables count them
    tables: list[Array]  # by point and node
    paths: list[tuple[int, ...]]


def grid_order(points: Array) -> Indices:
    """The order that sorts points by their first coordinate, then by the second, and so on."""
    return np.lexsort([_line(x)[1] for x in points.T[::-1]])


def tabulate(element: Any, points: Array) -> Basis:
    """The basis of a Basix element at points that are in `grid_order`."""
    full = element.tabulate(1, points)[..., 0]
    order = grid_order(element.points) if len(element.points) == element.dim else None
    if order is None:
        return Basis(np.arange(element.dim), list(full), [(k,) for k in range(len(full))])
    full = full[:, :, order]
    dense = Basis(order, list(full), [(k,) for k in range(len(full))])
    nodes, lines = ([_line(x)[0] for x in p.T] for p in (element.points, points))
    if (np.prod([*map(len, lines)]), np.prod([*map(len, nodes)])) != full.shape[1:]:
        return dense
    tables = [table for axis in zip(nodes, lines, strict=True) for table in _lagrange(*axis)]
    paths = [tuple(2 * a + (k == 1 + a) for a in range(len(lines))) for k in range(len(full))]
    products = np.array([_kronecker([tables[i] for i in path]) for path in paths])
    agree = np.abs(products - full).max() <= TOLERANCE * np.abs(full).max()
    return Basis(order, tables, paths) if agree else dense


def is_identity(table: Array) -> bool:
    """Whether the points are the nodes."""
    rows, columns = table.shape
    return rows == columns and bool(np.abs(table - np.eye(rows)).max() <= TOLERANCE)


def _line(x: Array) -> tuple[Array, Indices]:
    """The distinct coordinates, and the place of each x among them."""
    line = np.sort(x)
    line = line[np.diff(line, prepend=-np.inf) > TOLERANCE]
    return line, np.searchsorted(line, x, side="right") - 1


def _lagrange(nodes: Array, points: Array) -> tuple[Array, Array]:
    """The Lagrange polynomials of the nodes at the points, and their derivatives."""
    values, slopes = np.ones((len(points), len(nodes))), np.zeros((len(points), len(nodes)))
    for k, node in enumerate(nodes):
        others = np.arange(len(nodes)) != k
        gaps = nodes[others] - node
        factors = (points[:, None] - node) / gaps
        slopes[:, others] = slopes[:, others] * factors + values[:, others] / gaps
        values[:, others] *= factors
    return values, slopes


def _kronecker(tables: list[Array]) -> Any:
    return np.kron(tables[0], _kronecker(tables[1:])) if tables else 1.0
