"""The numbers that a start or a saved run has given to the grains in a field."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from ..parallel import Array, Indices, reduce

NONE = -1  # the number where there is no grain
SAVED = "grain_number"  # the name of the saved field

# From points in a field's grains, the same on all ranks, to their numbers or NONE. Collective.
type Numbering = Callable[[Array], Indices]

GIVEN: WeakKeyDictionary[fem.Function, Numbering] = WeakKeyDictionary()


def at_nearest(comm: MPI.Comm, nodes: KDTree, table: Indices, x: Array) -> Indices:
    """For each point, the entry of the node that is nearest on any rank. Collective."""
    distance, node = nodes.query(x)
    nearest = distance == reduce(comm, distance, MPI.MIN)
    return reduce(comm, np.where(nearest, np.append(table, NONE)[node], NONE), MPI.MAX).astype(int)


def of_function(numbers: fem.Function, x: Array) -> Indices:
    """The numbering that a Function holds."""
    V = numbers.function_space
    return at_nearest(V.mesh.comm, KDTree(V.tabulate_dof_coordinates()), numbers.x.array.round(), x)
