"""Looks for what a start's formula holds between the nodes."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from ..flow import given
from ..io import sampling
from ..parallel import Array, reduce, together
from .indicator import order
from .leaves import Leaves

# Tuned: the formula is evaluated at about so many points. FFCx is slow to compile for more points
# in a cell than the second number.
SAMPLES, IN_A_CELL = 2**20, 500
# Tuned: a sample belongs to a seed if it stands out from its cell by this part of the range.
STANDS_OUT = 0.01
# Tuned: with nodes this many widths apart, an interface cannot be overlooked.
VISIBLE = 1.5


def seeds(field: fem.Function, formula: given.Value, leaves: Leaves) -> tuple[Array, Array]:
    """This rank's points that stand out, and sizes of cells that would show them. Collective."""
    roots, degree = leaves.roots, order(field.function_space)
    n = degree + 1
    while len(_lattice(roots.shape, n + 1)) <= min(SAMPLES / leaves.total, IN_A_CELL):
        n += 1
    points = _lattice(roots.shape, n)
    values = np.nan_to_num(_values(field, formula, points), posinf=0, neginf=0)
    ends = reduce(
        roots.comm, [v.max(axis=(1, 2), initial=-np.inf) for v in (values, -values)], MPI.MAX
    )
    floor = STANDS_OUT * ends.sum(axis=0).max() + np.finfo(float).eps ** 0.5 * np.abs(ends).max()

    table = sampling.basis(basix.ufl.element("P", roots.shape, degree).basix_element, points)
    rest = np.abs(values - values @ np.linalg.pinv(table).T @ table.T).max(axis=0)
    worst = rest.max(axis=1)
    cell, point = np.nonzero((rest > floor) & (2 * rest > worst[:, None]))
    parts = np.maximum((floor / worst[cell]) ** (1 / degree), VISIBLE * degree / n)
    # Few different sizes, and none on the edge between two for a regular grid.
    sizes = 2 ** np.floor(np.log2(leaves.steering[cell] * parts) + 1 - 1 / np.e)
    corners = sampling.basis(roots.corners, points)[point, None]
    return (corners @ leaves.cells.x[cell])[:, 0], sizes


def _values(field: fem.Function, formula: given.Value, points: Array) -> Array:
    """By entry of the field's value, owned cell and reference point."""
    mesh = field.function_space.mesh
    cells = sampling.owned_cells(mesh).astype(np.int32)
    if given.is_ufl(formula):
        values = given.on(formula, points, mesh).eval(mesh, cells)
    else:
        with together(mesh.comm):
            x = sampling.coordinates(mesh, points, cells).reshape(-1, 3)
            values = given.at(formula, x, field)
    shape = len(cells), len(points), int(np.prod(field.ufl_shape))
    return np.moveaxis(np.reshape(values, shape), -1, 0)


def _lattice(shape: basix.CellType, n: int) -> Array:
    return np.asarray(basix.create_lattice(shape, n, basix.LatticeType.equispaced, True))
