"""u(φ): the stationary point of the energy in the Equilibrium fields."""

from collections import deque
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ...errors import StepError
from ...parallel import Array, anywhere, reduce
from .energy import About, Energy
from .linear import Stiffness
from .newton import Newton
from .unknowns import Unknowns, noise

# Tuned: the error of u over its size, in the norm of the energy. The force has the same error, and
# the step control follows forces down to about this. The energy's error is its square.
TOLERANCE = 1e-11
# Tuned: past solutions behind each guess, and the smallest part of them that is told from noise.
MEMORY, RESOLVED = 7, 1e-7
# Tuned: the net load over the gross load that is put down to quadrature, and spread evenly.
IMBALANCE = 1e-3
# Tuned: a net load is round-off if it is below the second part of the gross load that comes from
# disturbing the fields by the first part of their size.
DISTURBANCE, NO_LOAD = 1e-2, 1e-7


class Solution(NamedTuple):
    """u at one φ, and the work of its loads on each free motion."""

    x: Array
    u: Array
    net: Array


class Stationary:
    """Finds u for each φ. With a quadratic energy it is a function of φ alone, or if `timed` of
    time too. Any other may have several equilibria, and u then follows one of them.
    """

    def __init__(self, energy: Energy, unknowns: Unknowns, timed: bool) -> None:
        self._energy, self.unknowns, self._comm = energy, unknowns, unknowns.comm
        self._timed = timed
        self._stiffness: Stiffness | None = None
        self._past: deque[Solution] = deque(maxlen=MEMORY)  # newest first
        self._current = 0  # so many of them hold for the present Constants and conditions
        self._constants = energy.constants()
        self._star: Solution | None = None
        self._no_load = np.empty(0)

    def stiffness(self, x: Array) -> Stiffness:
        """It is prepared at the first φ that is seen."""
        if self._stiffness is None:
            self._stiffness = Stiffness(self._energy, self.unknowns, About(x, self._given()))
        return self._stiffness

    @property
    def remembered(self) -> list[fem.Function]:
        """The fields that a restart needs."""
        return [member.field for member in self.unknowns.members if self._energy.nonlinear]

    def restart(self) -> None:
        """Go on from what those fields hold."""
        if self._energy.nonlinear:
            self._past.clear()
            self._stiffness, self._current, self._star = None, 0, None

    def _given(self) -> Array:
        if not self._energy.nonlinear:
            return np.zeros(self.unknowns.size)
        return np.nan_to_num(np.concatenate([member.read() for member in self.unknowns.members]))

    def at(self, x: Array) -> Array:
        """u, which must not be changed. It is NaN where the energy is. May raise StepError."""
        return self._solution(x).u

    def extrapolate(self, star: Array, levels: Sequence[tuple[float, Array]]) -> None:
        """φ* is the sum of these weighted levels. Let u* be the same sum of their u.

        That saves one of a step's two solves. It is exact if u is linear in φ, and otherwise has
        the order of φ* itself. `at` gives u* for the very array `star`, and for no copy of it.
        """
        if not self._timed:
            (weight, first), *others = ((weight, self._solution(x)) for weight, x in levels)
            u = weight * first.u
            for weight, solution in others:
                u += weight * solution.u
            self._star = Solution(star, u, first.net)

    def _solution(self, x: Array) -> Solution:
        constants = self._energy.constants()
        if anywhere(self._comm, not np.array_equal(constants, self._constants)):
            self._constants, self._current, self._star = constants, 0, None
        if self._star and x is self._star.x:
            return self._star
        for known in islice(self._past, self._current):
            if not anywhere(self._comm, _differ(x, known.x)):
                return known
        solution = self._newton(x) if self._energy.nonlinear else self._linear(x)
        if solution.x is not x:  # it is finite
            self._past.appendleft(solution)
            self._current += 1
        return solution

    def _linear(self, x: Array) -> Solution:
        stiffness, unknowns = self.stiffness(x), self.unknowns
        direct, u = stiffness.is_inverted(), unknowns.lift
        if self._past and not direct:
            u = stiffness.motions.removed(np.where(unknowns.free, self._guess(x), u))
        residual = self._energy.residual(x, u)
        net = stiffness.motions.resultants(residual)
        if not np.isfinite(self.unknowns.dot(residual, residual)):
            return Solution(x, np.full_like(u, np.nan), net)
        about, load = About(x, u), stiffness.motions.balanced(residual, net)
        size = 0.0 if direct else stiffness.norm(u, self._energy.stiffness(about, u))
        return Solution(x.copy(), u - stiffness.solve(about, load, TOLERANCE, size), net)

    def _newton(self, x: Array) -> Solution:
        energy, unknowns, stiffness = self._energy, self.unknowns, self.stiffness(x)
        for guess in [self._guess(x), self._past[0].u] if self._past else [self._given()]:
            residual = energy.residual(x, u := stiffness.motions.removed(guess))
            if np.isfinite(unknowns.dot(residual, residual)):
                u = Newton(energy, unknowns, stiffness).solve(About(x, u), residual)
                stiffness.settle(About(x, u))
                residual = energy.residual(x, u) if stiffness.motions.owners else residual
                return Solution(x.copy(), u, stiffness.motions.resultants(residual))
        return Solution(x, np.full_like(u, np.nan), stiffness.motions.resultants(residual))

    def write(self, x: Array, targets: Mapping[fem.Function, fem.Function] | None = None) -> None:
        """Put u into the user's Functions, or into those that stand for some of them."""
        u = self.at(x)
        for member in self.unknowns.members:
            target = member.field if targets is None else targets.get(member.field)
            if target is not None:
                member.expand(u, target.x.array)

    def refresh(self) -> None:
        """Take up new values of the user's other Functions, and of the conditions."""
        self._energy.refresh()
        self.unknowns.refresh()
        self._current, self._star, self._no_load = 0, None, np.empty(0)

    def check(self, x: Array) -> None:
        """Raise ValueError if this φ has no equilibrium."""
        unknowns = self.unknowns
        if anywhere(self._comm, not np.isfinite(unknowns.lift).all()):
            raise ValueError(
                f"A Dirichlet value of {unknowns.names} is NaN or infinite. Give finite values."
            )
        try:
            net = np.abs(self._solution(x).net)
        except StepError as error:
            raise ValueError(str(error)) from None
        if not len(net):
            return
        motions = self.stiffness(x).motions
        if not len(self._no_load):
            disturbed = self._energy.residual(self._disturbed(x), unknowns.lift)
            self._no_load = NO_LOAD * motions.gross(np.nan_to_num(disturbed, posinf=0, neginf=0))
        if (net <= self._no_load).all():
            return
        gross = motions.gross(self._energy.residual(x, unknowns.lift))
        for k in np.flatnonzero(net > IMBALANCE * gross + self._no_load).tolist():
            if net[k] <= NO_LOAD * DISTURBANCE * self._inner_forces(x, k):
                continue
            raise ValueError(
                f"The loads on {motions.owners[k].field.name!r} do not balance: their net force, "
                f"torque or charge is {net[k] / gross[k]:.2%} of their size, and no condition "
                "holds the field. Add a Dirichlet condition, or subtract the exact mean of the "
                "load, as a neutral background does."
            )

    def _inner_forces(self, x: Array, motion: int) -> float:
        """The gross load of a rough field with the solution's energy. Stresses that cancel at each
        node leave round-off of that, even if nothing else loads the field.
        """
        stiffness, about = self.stiffness(x), About(x, self.at(x))
        rough, part = np.zeros(self.unknowns.size), stiffness.motions.owners[motion].part
        rough[part] = self.unknowns.noise[part]
        force = self._energy.stiffness(about, rough)
        stored = stiffness.norm(about.u, self._energy.stiffness(about, about.u))
        size = np.sqrt(stored / (stiffness.norm(rough, force) or np.inf))
        return float(size * stiffness.motions.gross(force)[motion])

    def _disturbed(self, x: Array) -> Array:
        x = x.copy()
        for seed, field in enumerate(self._energy.fields):
            values, space = x[field.part], field.space
            size = np.sqrt(self.unknowns.dot(values, values) / space.global_size) or 1.0
            values += DISTURBANCE * size * noise(space, seed)
        return x

    def _guess(self, x: Array) -> Array:
        """The combination of the past solutions whose φ comes nearest to x."""
        (last, u, _), *older = self._past
        if older:
            steps = np.array([earlier.x - last for earlier in older] + [x - last])
            products = np.zeros((len(steps),) * 2)
            for i in self._energy.coupled:
                part = steps[:, self._energy.fields[i].part]
                gram = reduce(self._comm, part @ part.T)
                products += gram / (np.trace(gram) or 1)  # each field in its own units
            if np.isfinite(products).all():
                weights = np.linalg.lstsq(products[:-1, :-1], products[-1, :-1], RESOLVED**2)[0]
                u = u + weights @ np.array([earlier.u - u for earlier in older])
        return u


def _differ(a: Array, b: Array) -> bool:
    """A few entries mostly tell."""
    few = slice(None, None, len(a) // 16 + 1)
    return not (np.array_equal(a[few], b[few]) and np.array_equal(a, b))
