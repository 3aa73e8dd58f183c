"""Anderson's mixing, which turns sweeps that crawl or diverge into a Krylov method."""

from mpi4py import MPI

import numpy as np

from ..parallel import Array, reduce

# Derived: a direction this much weaker than the others, in a matrix of squares, is round-off.
DEPENDENT = 1e-13


class Anderson:
    """Finds the mix of the sweeps so far whose correction is least.

    Attributes:
        gain: the most that the iterate has moved for a change of its correction. The error of an
            iterate may be that many times its correction.
    """

    def __init__(self, comm: MPI.Comm, weights: Array) -> None:
        """`weights` multiply the leading entries of a vector, to give its norm."""
        self._comm, self._weights, self.gain = comm, weights, 1.0
        self._results: list[Array] = []  # each iterate plus its correction
        self._differences: list[Array] = []  # between successive weighted corrections
        self._last: tuple[Array, Array] | None = None
        self._gram = np.zeros((0, 0))

    def mix(self, iterate: Array, correction: Array) -> Array:
        """The next iterate."""
        leading, last = slice(len(self._weights)), self._last
        weighted = correction[leading] * self._weights
        self._results.append(iterate + correction)
        self._last = iterate, weighted
        if last is None:
            return self._results[0]
        self._differences.append(newest := weighted - last[1])
        moved = (iterate[leading] - last[0][leading]) * self._weights
        rows = [[other @ newest, other @ weighted] for other in self._differences]
        totals = reduce(self._comm, np.array([*rows, [moved @ moved, 0.0]]))
        (squares, overlaps), distance = totals[:-1].T, totals[-1, 0]
        gram = np.empty((len(squares),) * 2)
        gram[:-1, :-1], gram[-1], gram[:, -1] = self._gram, squares, squares
        self._gram, norms = gram, np.sqrt(np.diag(gram))
        if not (np.isfinite(totals).all() and norms.all()):
            return self._results[-1]
        self.gain = max(self.gain, float(np.sqrt(distance) / norms[-1]))
        scaled = gram / norms / norms[:, None]
        steps = np.linalg.lstsq(scaled, overlaps / norms, rcond=DEPENDENT)[0] / norms
        mixed = self._results[-1].copy()
        for weight, result in zip(np.diff(steps, prepend=0), self._results, strict=False):
            mixed += weight * (result - self._results[-1])
        return mixed
