"""The size of the interface, and the length that it gives."""

import math

from dolfinx import fem

from ..parallel import reduce
from .cells import mesh_size, simplex_sizes
from .level_set import LevelSet, crossings


def interface_size(field: fem.Function, level: float) -> float:
    """The size of the set where the field crosses the level. Collective.

    That is an area in 3-D, a length in 2-D or on a surface, and a number of points in 1-D. Walls
    and periodic seams are no interface, so periodicity makes no difference.

    Args:
        field: A continuous scalar Lagrange function of any degree.
        level: The value between the phases, such as 0 between −1 and 1.

    Returns:
        The area, the length or the number of points.

    Raises:
        TypeError: The field is not a Function.
        ValueError: The field is not scalar, continuous and finite.

    Example:
        >>> c.interpolate(lambda x: np.cos(np.pi * x[0] / 10))  # changes sign at x = 5 and 15
        >>> round(gs.analysis.interface_size(c, 0), 6)
        40.0
    """
    levels, total = LevelSet(field, level), 0.0
    for batch in levels:
        corners = levels.corners(batch, 1, levels.mesh.topology.dim)
        x, height = batch.x.reshape(-1, 3)[corners], batch.height.ravel()[corners]
        for part in crossings(x, height, (height > 0).sum(axis=1)):
            total += simplex_sizes(part).sum()
    return float(reduce(levels.mesh.comm, [total])[0])


def length_scale(field: fem.Function, level: float) -> float:
    """The size of the mesh divided by the size of the interface. Collective.

    For stripes or layers this is their mean width. It grows as a pattern coarsens.

    Args:
        field: A continuous scalar Lagrange function of any degree.
        level: The value between the phases, such as 0 between −1 and 1.

    Returns:
        A length, which is infinite once no interface is left.

    Raises:
        TypeError: The field is not a Function.
        ValueError: The field is not scalar, continuous and finite.

    Example:
        >>> c.interpolate(lambda x: np.cos(np.pi * x[0] / 10))  # changes sign at x = 5 and 15
        >>> round(gs.analysis.length_scale(c, 0), 6)
        10.0
    """
    size = interface_size(field, level)
    return mesh_size(field.function_space.mesh) / size if size else math.inf
