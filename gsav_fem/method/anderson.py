"""Anderson's mixing, which turns sweeps that crawl or diverge into a Krylov method."""

from mpi4py import MPI

import numpy as np

from ..galerkin.vectors import combine
from ..parallel import Array, reduce
from ..system.system import ROUND_OFF


class Anderson:
    """Finds the mix of the sweeps so far whose correction is least.

    Attributes:
        strength: the most that the correction has changed for a move of the iterate.
    """

    def __init__(self, comm: MPI.Comm, weights: Array) -> None:
        """`weights` multiply the leading entries of a vector, to give its norm."""
        self._comm, self._weights, self.strength = comm, weights, 1.0
        self._iterates: list[Array] = []  # if there is a `reach`
        self._results: list[Array] = []  # each iterate plus its correction
        self._differences: list[Array] = []  # between successive weighted corrections
        self._weighted, self._gram = np.empty(0), np.zeros((0, 0))

    def mix(self, iterate: Array, correction: Array, reach: float | None = None) -> Array:
        """The next iterate. Its own correction is cut down to the norm `reach`."""
        leading, before = slice(len(self._weights)), self._weighted
        self._weighted = weighted = correction[leading] * self._weights
        if self._results:
            self._differences.append(np.subtract(weighted, before, out=before))
        self._results.append(iterate + correction)
        if not self._differences and reach is None:
            return self._results[0]
        rows = [[other @ self._differences[-1], other @ weighted] for other in self._differences]
        if reach is not None:
            self._iterates.append(iterate)
            moved = (iterate[leading] - self._iterates[-2:][0][leading]) * self._weights
            rows.append([moved @ moved, weighted @ weighted])
        totals = reduce(self._comm, rows)
        squares, overlaps = totals[: len(self._differences)].T
        steps = self._least_squares(squares, overlaps)

        def mixed(vectors: list[Array]) -> Array:
            shares = np.append(steps, 0.0)
            shares[1:-1] -= steps[:-1]
            total = combine(shares, vectors, vectors[-1])
            total += vectors[-1]
            return total

        if reach is None:
            return mixed(self._results)
        distance, size = totals[-1]
        if steps.any():
            self.strength = max(self.strength, float(np.sqrt(squares[-1] / distance)))
        part = min(1.0, reach / np.sqrt(abs(size - steps @ overlaps)))
        return part * mixed(self._results) + (1 - part) * mixed(self._iterates)

    def _least_squares(self, squares: Array, overlaps: Array) -> Array:
        """The multiples of the differences that come nearest to the last correction."""
        if not len(squares):
            return squares
        gram = np.empty((len(squares),) * 2)
        gram[:-1, :-1], gram[-1], gram[:, -1] = self._gram, squares, squares
        self._gram, norms = gram, np.sqrt(gram.diagonal())
        if not (np.isfinite(gram).all() and norms.all()):
            return np.zeros(len(squares))
        scaled = gram / norms / norms[:, None]
        return np.asarray(np.linalg.lstsq(scaled, overlaps / norms, rcond=ROUND_OFF)[0] / norms)
