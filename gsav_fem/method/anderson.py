"""Anderson's mixing, which turns sweeps that crawl or diverge into a Krylov method."""

from mpi4py import MPI

import numpy as np

from ..parallel import Array, reduce
from ..system.system import ROUND_OFF
from .formulas import combine


class Anderson:
    """Finds the mix of the sweeps so far whose correction is least.

    Attributes:
        strength: the most that the correction has changed for a move of the iterate.
    """

    def __init__(self, comm: MPI.Comm, weights: Array) -> None:
        """`weights` multiply the leading entries of a vector, to give its norm."""
        self._comm, self._weights, self.strength = comm, weights, 1.0
        self._iterates: list[Array] = []
        self._results: list[Array] = []  # each iterate plus its correction
        self._differences: list[Array] = []  # between successive weighted corrections
        self._weighted, self._gram = np.empty(0), np.zeros((0, 0))

    def mix(self, iterate: Array, correction: Array, reach: float = np.inf) -> Array:
        """The next iterate. Its own correction is cut down to the norm `reach`."""
        leading, before = slice(len(self._weights)), self._weighted
        self._weighted = weighted = correction[leading] * self._weights
        moved = np.empty(0)
        if self._iterates:
            moved = (iterate[leading] - self._iterates[-1][leading]) * self._weights
            self._differences.append(weighted - before)
        self._iterates.append(iterate)
        self._results.append(iterate + correction)
        if not self._differences and reach == np.inf:
            return self._results[0]
        rows = [[other @ self._differences[-1], other @ weighted] for other in self._differences]
        totals = reduce(self._comm, np.array([*rows, [moved @ moved, weighted @ weighted]]))
        (squares, overlaps), (distance, size) = totals[:-1].T, totals[-1]
        steps = self._least_squares(squares, overlaps)
        if steps.any():
            self.strength = max(self.strength, float(np.sqrt(squares[-1] / distance)))

        def mixed(vectors: list[Array]) -> Array:
            differences = (vector - vectors[-1] for vector in vectors[:-1])
            return vectors[-1] + (combine(np.diff(steps, prepend=0), differences) if rows else 0)

        part = min(1.0, reach / np.sqrt(abs(size - steps @ overlaps)))
        if part == 1:
            return mixed(self._results)
        return part * mixed(self._results) + (1 - part) * mixed(self._iterates)

    def _least_squares(self, squares: Array, overlaps: Array) -> Array:
        """The multiples of the differences that come nearest to the last correction."""
        if not len(squares):
            return squares
        self._gram = gram = np.pad(self._gram, (0, 1))
        gram[-1], gram[:, -1] = squares, squares
        norms = np.sqrt(np.diag(gram))
        if not (np.isfinite(gram).all() and norms.all()):
            return np.zeros(len(squares))
        scaled = gram / norms / norms[:, None]
        return np.asarray(np.linalg.lstsq(scaled, overlaps / norms, rcond=ROUND_OFF)[0] / norms)
