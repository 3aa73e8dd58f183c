"""Takes pixels or voxels to the nodes of a mesh, and keeps their mean."""

from itertools import product

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import ndimage

from ..flow.gradient_flow import bounding_box
from ..flow.jit import compile_form
from ..parallel import Array, anywhere, reduce
from .sampling import cell_nodes, owned_cells

ROUND_OFF = 1e-9  # of a coordinate in a mesh file, with a wide margin
SMOOTH = 0.5  # derived: a blur of this part of a node's width leaves under 1% of any finer wave


def sample(V: fem.FunctionSpace, values: Array, blur: float) -> Array:
    """The nodal values, with the pixels stretched over the bounding box.

    A node takes the mean over a box as wide as the nodes are apart, and at least one pixel wide.
    At one pixel, that is linear interpolation between the centres.
    """
    low, high = (corner[: values.ndim] for corner in bounding_box(V.mesh))
    sides = np.where(high > low, high - low, 1) / values.shape
    values = ndimage.gaussian_filter(values, blur / sides)
    places = (V.tabulate_dof_coordinates()[:, : values.ndim] - low) / sides
    nodal = np.asarray(ndimage.map_coordinates(values, places.T - 0.5, order=1, mode="nearest"))
    widths = _widths(V)[:, : values.ndim]
    widths = np.where(blur < SMOOTH * widths * (1 - ROUND_OFF), widths / sides, 0).clip(min=1)
    coarse = (widths > 1 + ROUND_OFF).any(axis=1)
    if not anywhere(V.mesh.comm, coarse.any()):
        return nodal
    nodal[coarse] = _box_means(values, places[coarse], widths[coarse])
    return _with_mean(V, nodal.clip(values.min(), values.max()), values, np.prod(high - low))


def _widths(V: fem.FunctionSpace) -> Array:
    """How far apart the nodes are along each axis, in the mean over the cells around each."""
    cells = owned_cells(V.mesh)
    extents = np.ptp(cell_nodes(V.mesh, cells), axis=1)
    rows = np.column_stack([extents / V.ufl_element().embedded_subdegree, np.ones(len(cells))])
    sums = la.vector(V.dofmap.index_map, rows.shape[1])
    totals = sums.array.reshape(-1, rows.shape[1])
    np.add.at(totals, V.dofmap.list[cells], rows[:, None])
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return np.asarray(totals[:, :-1] / totals[:, -1:])


def _box_means(values: Array, centres: Array, widths: Array) -> Array:
    """By a table of summed areas. Lengths are in pixels, and a box ends where the picture does."""
    mean = values.mean()
    table = np.pad(values - mean, (1, 0))
    for axis in range(values.ndim):
        np.cumsum(table, axis, out=table)
    starts, ends = ((centres + side * widths / 2).clip(0, values.shape) for side in (-1, 1))
    total = np.zeros(len(centres))
    for lower in product((True, False), repeat=values.ndim):
        corners = np.where(lower, starts, ends).T
        total += (-1) ** sum(lower) * ndimage.map_coordinates(table, corners, None, 1, "nearest")
    return np.asarray(mean + total / np.prod(ends - starts, axis=1))


def _with_mean(V: fem.FunctionSpace, nodal: Array, values: Array, room: float) -> Array:
    """Boxes tile only an even mesh. What they miss goes to the nodes between the extremes.

    The right mean is known only if the mesh fills the `room` of its bounding box.
    """
    assembled = fem.assemble_vector(compile_form(ufl.TestFunction(V) * ufl.dx))
    assembled.scatter_reverse(la.InsertMode.add)
    weights = assembled.array[: V.dofmap.index_map.size_local]
    least, most = values.min(), values.max()
    mixed = (nodal - least) * (most - nodal) / (most - least or 1)
    parts = [weights.sum(), weights @ nodal[: len(weights)], weights @ mixed[: len(weights)]]
    volume, mass, capacity = reduce(V.mesh.comm, parts)
    if abs(volume - room) > ROUND_OFF * room or capacity <= 0:
        return nodal
    return np.asarray(nodal + np.clip((values.mean() * volume - mass) / capacity, -1, 1) * mixed)
