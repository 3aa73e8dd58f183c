"""Values at points."""

import zlib

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..flow.checks import columns
from ..flow.gradient_flow import Periodic
from ..io import sampling
from ..parallel import Array, reduce, together
from .cells import batches, check_shape
from .locate import Places, locate
from .seams import images, periods


def probe(
    field: fem.Function,
    points: ArrayLike,
    *,
    outside: float | None = None,
    periodic: Periodic | None = None,
) -> Array:
    """The field's values at some points. Collective: give the same points on every rank.

    Args:
        field: A Lagrange function of any degree, scalar, vector or tensor.
        points: One point, or an array whose last axis holds the coordinates. In 1-D, a list of
            numbers will do. A point just off a surface or a curved wall is moved onto the mesh.
        outside: The value for points that are not in the mesh, such as `np.nan`. By default they
            are refused.
        periodic: As in `GradientFlow`. By default that of the field's flow or saved run. A point
            beyond a periodic side is brought back into the mesh.

    Returns:
        One value for each point, in the shape in which the points came.

    Raises:
        TypeError: The field is not a Function.
        ValueError: A point is outside the mesh, or the points have the wrong shape.

    Example:
        >>> c.interpolate(lambda x: x[0] + 2 * x[1])
        >>> gs.analysis.probe(c, [(1, 1), (2.5, 10)]).round(6).tolist()
        [3.0, 22.5]
    """
    sampling.check_field(field, scalar=False)
    mesh = field.function_space.mesh
    check_shape(mesh)
    with together(mesh.comm):
        x, shape = _as_points(points, mesh.geometry.dim)
    if len(set(mesh.comm.allgather(zlib.crc32(x.data)))) > 1:
        raise ValueError("The ranks gave different points. Give all the points on every rank.")

    field.x.scatter_forward()
    values = np.zeros((len(x), field.function_space.dofmap.bs))
    missing = np.arange(len(x))
    for image in images(mesh, x, periods(field, periodic)):
        places, found = locate(mesh, image[missing]), np.zeros(len(missing))
        values[missing[places.point]], found[places.point] = _evaluate(field, places), 1
        missing = missing[reduce(mesh.comm, found) == 0]
        if len(missing) == 0:
            break
    values = reduce(mesh.comm, values)
    if len(missing) and outside is None:
        raise ValueError(
            f"The point {tuple(x[missing[0]].tolist())} is outside the mesh ({len(missing)} of "
            f"{len(x)} are). Move it, or pass outside=np.nan to get that value there."
        )
    values[missing] = outside
    return values[:, columns(field)].reshape(shape + field.ufl_shape)


def _as_points(points: ArrayLike, dim: int) -> tuple[Array, tuple[int, ...]]:
    """Rows of three coordinates, and the shape of their values."""
    try:
        given = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("points must be an array of coordinates, one point to a row.") from None
    if dim == 1 and given.ndim < 2:
        given = given[..., None]
    elif given.shape == (0,):
        given = given.reshape(0, dim)
    if given.shape[-1:] not in ((dim,), (3,)):
        raise ValueError(
            f"points has the shape {given.shape}, but the mesh needs (n, {dim}): one point to "
            "a row."
        )
    if not np.isfinite(given).all():
        raise ValueError("points has coordinates that are not finite numbers.")
    rows = given.reshape(-1, given.shape[-1])
    return np.ascontiguousarray(np.pad(rows, [(0, 0), (0, 3 - rows.shape[1])])), given.shape[:-1]


def _evaluate(field: fem.Function, places: Places) -> Array:
    """With shape (points, components)."""
    dofmap, element = field.function_space.dofmap, field.function_space.element.basix_element
    nodal, values = field.x.array.reshape(-1, dofmap.bs), np.empty((len(places.cell), dofmap.bs))
    for batch in batches(np.arange(len(values)), element.dim):
        table = sampling.basis(element, places.reference[batch])
        values[batch] = (table[:, None] @ nodal[dofmap.list[places.cell[batch]]])[:, 0]
    return values
