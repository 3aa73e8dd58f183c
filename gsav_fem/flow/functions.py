"""A random start."""

import math
from numbers import Integral

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..arguments import number, positive
from ..parallel import Array
from . import recipes
from .checks import check_field
from .gradient_flow import bounding_box


def randomize(field: fem.Function, mean: float = 0, amplitude: float = 1, seed: int = 0) -> None:
    """Fill a field with uniform noise between mean − amplitude and mean + amplitude.

    A node's value depends only on its position and the seed, so it is the same on any number of
    ranks. Give each field its own seed.

    Args:
        field: A Function on continuous Lagrange elements. It is changed in place. Each component
            of a vector or a tensor gets its own noise.
        mean: The middle of the range.
        amplitude: Half the width of the range.
        seed: An integer that selects the pattern.

    Raises:
        TypeError: The field is not a Function, or the seed is not an integer.
        ValueError: The field is of another kind, or the amplitude is negative.

    Example:
        >>> gs.randomize(c, mean=0.4, amplitude=0.05, seed=7)
        >>> print(np.abs(c.x.array - 0.4).max() <= 0.05)
        True
    """
    check_field(field, tensor=True)
    mean, amplitude = number("mean", mean), positive("amplitude", amplitude, or_zero=True)
    if not isinstance(seed, Integral):
        raise TypeError(f"seed must be an integer, not {type(seed).__name__}.")
    space = field.function_space
    bits = hashed(space.tabulate_dof_coordinates(), space.mesh, seed)
    for column in field.x.array.reshape(-1, space.dofmap.bs).T:
        column[:], bits = mean + amplitude * ((bits >> 11) * 2.0**-52 - 1), mix(bits)
    field.x.scatter_forward()
    recipes.note(field, recipes.Recipe(field.x.array.copy(), (), random=True))


def hashed(points: Array, mesh: Mesh, seed: int) -> NDArray[np.uint64]:
    """Random bits for each of some points in the mesh. Collective."""
    low, high = bounding_box(mesh)
    unit = (points - low) / np.where(high > low, high - low, 1)
    # Position is the only name of a node that no partition changes. The irrational offset keeps
    # the nodes of regular grids off the edges of the bins, where round-off would move them.
    bins = np.floor(unit * 2**22 + 1 / math.e).astype(np.uint64)
    bits = mix(np.full(len(bins), int(seed) % 2**64, dtype=np.uint64))
    for axis in bins.T:
        bits = mix(bits ^ axis)
    return bits


def mix(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """A 64-bit hash, with the constants of SplitMix64."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> shift)) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))
