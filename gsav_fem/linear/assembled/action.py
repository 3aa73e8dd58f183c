"""A system's matrix, applied term by term and never added up."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ...galerkin.algebra import Matrix
from ...parallel import Array, reduce
from .system import System

ACCURATE = 1e-11  # the residual of a trial solve, over its load, up to which a factor is used


class Action:
    """The scaled matrix, with the identity at fixed nodes. No product is formed twice."""

    def __init__(self, system: System) -> None:
        self._parts, self._comm = system.parts, system.unknowns[0].space.comm
        self._uses: dict[tuple[Matrix, int], list[tuple[float, int]]] = {}
        for a, b in system.terms:
            for weight, matrix in system.scaled(a, b):
                self._uses.setdefault((matrix, b), []).append((weight, a))
        self._fixed = np.flatnonzero(system.scaling == 0)
        self._x = np.empty(self._parts[-1].stop)
        self._image, self._work = np.empty((2, max(u.space.size for u in system.unknowns)))

    def __call__(self, x: Array, out: Array) -> Array:
        self._x[:] = x
        self._x[self._fixed] = out[:] = 0
        for (matrix, b), uses in self._uses.items():
            size = len(out[self._parts[uses[0][1]]])
            image = matrix.apply(self._x[self._parts[b]], self._image[:size])
            for weight, a in uses:
                out[self._parts[a]] += np.multiply(image, weight, out=self._work[:size])
        out[self._fixed] = x[self._fixed]
        return out

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self(x.array_r, y.array_w)

    multTranspose = mult

    def shell(self) -> PETSc.Mat:
        sizes = self._parts[-1].stop, PETSc.DETERMINE
        return PETSc.Mat().createPython((sizes, sizes), self, self._comm).setUp()


def inverts(solve: Callable[[Array, Array], None], system: System) -> bool:
    """Whether a trial solve is accurate."""
    x, action = np.cos(np.arange(system.parts[-1].stop) ** 2.0), Action(system)
    b = action(x, np.empty_like(x))
    solve(b[None], x[None])
    r = action(x, np.empty_like(x)) - b
    residual, load = np.sqrt(reduce(system.unknowns[0].space.comm, [r @ r, b @ b]))
    return bool(residual <= ACCURATE * load)
