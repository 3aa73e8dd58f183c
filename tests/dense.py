"""The operators of the method as dense matrices on a uniform interval, written from scratch."""

import numpy as np


class Interval:
    """P1 on [0, length]. Vectors are ordered by position."""

    def __init__(self, cells, length):
        h = length / cells
        inner = np.r_[1, 2 * np.ones(cells - 1), 1]
        beside = np.eye(cells + 1, k=1) + np.eye(cells + 1, k=-1)
        self.M = h / 6 * (2 * np.diag(inner) + beside)
        self.K = (np.diag(inner) - beside) / h
        self.weights = self.M.sum(axis=0)

    def mobility(self, kind, m):
        if kind == "Conserved":
            return m * self.K
        keep = np.outer(self.weights, self.weights) / self.weights.sum()
        return m * (self.M - keep * (kind == "VolumePreserving"))

    def squared(self, c, shift):
        B = self.K - shift * self.M
        return c * B @ np.linalg.solve(self.M, B)

    def inverse(self, c):
        centred = self.M - np.outer(self.weights, self.weights) / self.weights.sum()
        return c * centred @ np.linalg.pinv(self.K) @ centred

    def dissipation(self, G, rate, dt):
        """δt |μ|²_G, where M φ_t = −Gμ."""
        load = self.M @ rate
        return dt * load @ np.linalg.pinv(G, rcond=1e-11, hermitian=True) @ load
