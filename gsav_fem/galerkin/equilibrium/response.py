"""The curvature that the response of u adds to the potential."""

import numpy as np

from ...parallel import Array, reduce
from .energy import About, Energy
from .linear import Stiffness
from .unknowns import Unknowns, noise

# Tuned: steps of the power method from a random start, and from the last wave. Either one long
# wave stands out, or many waves are about equal, so few steps are enough.
FIRST_STEPS, LATER_STEPS = 6, 2
ROUGH = 1e-2  # tuned: the tolerance of its solves
# Tuned: the change of a field, over its spread, after which it is measured again. The response of a
# minimum only softens the potential, so no stabiliser rests on it.
MOVED_AT_MAXIMUM, MOVED_AT_MINIMUM = 0.3, 2.0
NUDGE = 1e-6  # derived: of a field's size, for a difference with ten digits left


class Response:
    """The largest eigenvalue of BᵀK⁻¹B over the mass, where B = ∂²E/∂u∂φ, for each field.

    It is not local: a long wave of charge meets the largest force.
    """

    def __init__(self, energy: Energy, unknowns: Unknowns) -> None:
        self._energy, self._unknowns = energy, unknowns
        fields = energy.fields
        groups = dict.fromkeys(fields[i].kin or (i,) for i in energy.coupled)  # a vector is one
        self._parts = {g: slice(fields[g[0]].part.start, fields[g[-1]].part.stop) for g in groups}
        self._waves = {g: np.hstack([noise(fields[i].space, i) for i in g]) for g in groups}
        self._masses = {g: np.tile(fields[g[0]].space.node_volumes, len(g)) for g in groups}
        self._bounds = np.zeros(len(energy.fields))
        self._measured_at: list[Array] = []

    def bounds(self, x: Array, u: Array, stiffness: Stiffness) -> Array:
        state = [x[part] for part in self._parts.values()]
        state += [u[member.part] for member in self._unknowns.nodal.members]
        limit = MOVED_AT_MAXIMUM if -1 in stiffness.signs else MOVED_AT_MINIMUM
        pairs = zip(state, self._measured_at, strict=False)
        if not self._measured_at or any(self._has_moved(*pair, limit) for pair in pairs):
            steps = LATER_STEPS if self._measured_at else FIRST_STEPS
            # With n fields, the whole matrix is at most n times its diagonal blocks.
            for group in self._waves:
                largest = self._largest(group, x, u, stiffness, steps)
                self._bounds[list(group)] = len(self._waves) * largest
            self._measured_at = [values.copy() for values in state]
        return self._bounds

    def _has_moved(self, new: Array, old: Array, limit: float) -> bool:
        sums = np.array([len(old), old.sum(), old @ old, (new - old) @ (new - old)])
        count, total, squares, change = reduce(self._unknowns.comm, sums)
        return not change <= limit**2 * (squares - total**2 / count) + NUDGE**2 * squares

    def _largest(
        self, group: tuple[int, ...], x: Array, u: Array, stiffness: Stiffness, steps: int
    ) -> float:
        energy, dot, masses = self._energy, self._unknowns.dot, self._masses[group]
        part, value = self._parts[group], 0.0
        size = NUDGE * (np.sqrt(dot(x[part], masses * x[part])) or 1.0)
        residual, load = energy.residual(x, u), np.zeros_like(x)
        energy.evaluate(x, u, load)
        for _ in range(steps):
            wave, moved, change = self._waves[group], x.copy(), -load
            moved[part] += size / np.sqrt(dot(wave, masses * wave)) * wave
            pull = stiffness.motions.balanced(energy.residual(moved, u) - residual)
            if not np.isfinite(dot(pull, pull)):
                return np.inf
            energy.evaluate(x, u - stiffness.solve(About(x, u), pull, ROUGH), change)
            wave = change[part] / masses
            value = np.sqrt(dot(wave, masses * wave)) / size
            if not 0 < value < np.inf:
                break
            self._waves[group] = wave
        return float(value)
