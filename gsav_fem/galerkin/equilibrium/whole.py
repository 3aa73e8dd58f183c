"""Unknowns that are one number for the whole mesh, such as a component of a mean strain."""

import numpy as np
from dolfinx import fem

from ...parallel import Array, reduce
from ..space import Space


class Whole(Space):
    """A linear space with all its nodes joined. Rank 0 owns the one unknown."""

    def __init__(self, like: Space) -> None:
        V = fem.functionspace(like.V.mesh, ("Lagrange", 1))
        super().__init__(V, np.empty((0, 3)), False, like.weight)
        self.joined, self.size, self.global_size = self.global_size, int(self.comm.rank == 0), 1
        self.weights = np.full(self.size, self.volume)

    def expand(self, x: Array, local: Array) -> Array:
        local[:] = reduce(self.comm, [x.sum()])
        return local

    def contract(self, local: Array, out: Array) -> Array:
        out[:] = reduce(self.comm, [local.sum()])[0]
        return out
