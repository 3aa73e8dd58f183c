"""One prepared matrix, whichever method inverts it."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Protocol

import numpy as np

from ...galerkin.algebra import collect_garbage
from ...parallel import Array, reduce
from .system import System


class Need(Enum):
    """What a solution is for, and so how accurate it must be."""

    FULL = auto()
    STEP = auto()  # the subproblems of a step, for one group of fields after another
    SWEEP = auto()  # a correction, which the next sweep corrects in turn
    ROUGH = auto()  # an error estimate


class Method(Protocol):
    """Inverts one scaled `System` at a time."""

    bytes: float  # of memory on the busiest rank
    iterations: int

    def setup(self, system: System) -> None:
        """Factor or precondition. A later system has the same unknowns."""

    def solve(self, rhs: Array, out: Array, need: Need) -> None:
        """Solve for each row. The right-hand sides may be overwritten."""


type MethodFactory = Callable[[bool], Method]  # told whether it serves A itself or a side problem


class Inverse:
    """A prepared matrix, and the groups of fields that share it.

    Dense terms of low rank border it:  A u + Uλ = r,  Uᵀu − Cλ = q.
    """

    def __init__(self, method: Method) -> None:
        self.method = method
        self._buffers: dict[int, Array] = {}

    def setup(self, system: System, bordering: tuple[Array, Array] | None = None) -> None:
        """`bordering` is Uᵀ and C."""
        self.system, self._bordering = system, bordering
        self.method.setup(system)
        self._comm = system.unknowns[0].space.comm
        collect_garbage(self._comm)
        if bordering:
            border, corner = bordering
            self._response = np.empty_like(border)
            self._solve(border.copy(), self._response, Need.FULL)
            self._schur = reduce(self._comm, border @ self._response.T) + corner

    def buffers(self, count: int) -> Array:
        """Right-hand sides and solutions, `count` of each."""
        if count not in self._buffers:
            self._buffers[count] = np.zeros((2, count, self.system.parts[-1].stop))
        return self._buffers[count]

    def solve(
        self, rhs: Array, out: Array, constraints: Array | float = 0.0, need: Need = Need.STEP
    ) -> None:
        """`constraints` is this rank's part of q. The right-hand sides are overwritten."""
        if not self._bordering:
            return self._solve(rhs, out, need)
        border, corner = self._bordering
        # A alone is nearly singular at a huge step, so λ is found first and only corrected after.
        first = self._multipliers(rhs @ self._response.T - constraints)
        rhs -= np.matmul(first, border, out=out)
        self._solve(rhs, out, need)
        rest = self._multipliers(out @ border.T - constraints, first @ corner)
        out -= np.matmul(rest, self._response, out=rhs)

    def _multipliers(self, partials: Array, known: Array | float = 0.0) -> Array:
        return np.linalg.solve(self._schur, (reduce(self._comm, partials) - known).T).T

    def _solve(self, rhs: Array, out: Array, need: Need) -> None:
        rhs *= self.system.scaling
        self.method.solve(rhs, out, need)
        out *= self.system.scaling
