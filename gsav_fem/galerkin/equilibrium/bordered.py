"""An inverse of K from that of its nodal part. The unknowns of the whole mesh border it."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...parallel import Array, reduce
from .unknowns import Unknowns

SINGULAR = 1e-10  # derived: a rounded zero among the eigenvalues of a matrix with a unit diagonal


class Inverse(Protocol):
    """Of K at one point. It need not remove the free motions."""

    exact: bool
    patience: int  # the iterations of one solve after which it is replaced

    def apply(self, load: Array) -> Array: ...


class Nothing:
    """The inverse of no nodal unknowns. The border is then cheap to make anew."""

    exact, patience = True, 10

    def apply(self, load: Array) -> Array:
        return load


class Bordered:
    """By the Schur complement. An inexact `inner` might make that indefinite, and gets a diagonal
    with these `signs`.
    """

    def __init__(
        self, inner: Inverse, unknowns: Unknowns, stiffness: Callable[[Array], Array], signs: Array
    ) -> None:
        self._inner, self.exact, self.patience = inner, inner.exact, inner.patience
        self._comm, self._nodal = unknowns.comm, slice(unknowns.nodal.size)
        count = len(unknowns.functions) - len(unknowns.nodal.functions)
        self._units = np.zeros((count, unknowns.size))
        if unknowns.comm.rank == 0:
            self._units[:, self._nodal.stop :] = np.eye(count)
        columns = np.array([stiffness(unit) for unit in self._units])
        sizes = np.sqrt(np.abs(reduce(self._comm, np.sum(self._units * columns, axis=1))))
        scale = np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)
        schur = np.diag(reduce(self._comm, self._units @ signs) * (sizes > 0))
        if inner.exact:  # each unknown then takes the nodal field along that follows it
            for unit, column in zip(self._units, columns, strict=True):
                unit[self._nodal] = -inner.apply(column[self._nodal])
            schur = np.nan_to_num(reduce(self._comm, self._units @ columns.T) / scale)
        values, vectors = np.linalg.eigh(schur)
        kept = np.abs(values) > SINGULAR
        self._schur = vectors[:, kept] / values[kept] @ vectors[:, kept].T / scale

    def apply(self, load: Array) -> Array:
        u = self._schur @ reduce(self._comm, self._units @ load) @ self._units
        u[self._nodal] += self._inner.apply(load[self._nodal])
        return np.asarray(u)
