"""Makes the drive in a step's explicit terms the step's own, by more solves with the same A.

Each sweep evaluates those terms with the solution's drive, and solves for the change. Anderson's
method mixes the sweeps, so a term may be much stronger than the ones in A. Where a source acts back
on itself, it takes the solution's own φ too, and is then wholly implicit.
"""

from itertools import count

import numpy as np

from ..errors import StepError
from ..galerkin.terms import Point
from ..linear.assembled.system import coupled_groups
from ..linear.base import NEGLIGIBLE
from ..parallel import Array, reduce
from ..system.system import HALF_DIGITS, ROUND_OFF, System
from .anderson import Anderson
from .observables import SLIGHT, require_finite
from .subproblems import Push, Subproblems

# Tuned: the sweeps for mobilities alone, whose split is sound without any. A source that acts back
# on itself gets so many more whenever its change has halved.
SWEEPS = 12


class Settling:
    """`tol` is that of the step control, if there is one."""

    def __init__(self, system: System, tol: float | None) -> None:
        self._system, problem = system, system.problem
        self._tolerance = NEGLIGIBLE if tol is None else max(tol**2, NEGLIGIBLE)
        # Along a chain of fields that hear one another, each sweep makes one more exact.
        groups = np.array([np.isin(range(len(problem.fields)), g) for g in coupled_groups(problem)])
        hears = groups @ problem.sources.hears @ groups.T
        chains = [np.linalg.matrix_power(hears, n + 1).any() for n in range(len(hears))]
        self._links, self.mutual = int(sum(chains)), bool(chains[-1])
        self.solves = 0

    def __call__(self, sub: Subproblems, xi: Array, mobilities: bool) -> tuple[Array, Push]:
        """What u₁ gains, and the push that then holds. The `mobilities` may keep their μ*."""
        start = sub.solution(xi)
        if mobilities or self.mutual:
            return self._iterate(sub, xi, start, mobilities)
        gains = np.zeros_like(start)
        for _ in range(self._links):
            gain, push = self._sweep(sub, xi, start + gains, mobilities)
            gains, sub = gains + gain, sub._replace(push=push)
        return gains, sub.push

    def _iterate(
        self, sub: Subproblems, xi: Array, start: Array, mobilities: bool
    ) -> tuple[Array, Push]:
        """All that a sweep changes is linear in what it adds, and so is mixed as one vector."""
        system, size = self._system, self._system.problem.size
        lengths = [size, len(start), size, size, len(sub.base)]

        def packed(solution: Array, push: Push) -> Array:
            parts = system.decode(solution[: len(sub.base)]), solution, *map(np.asarray, push)
            return np.concatenate([np.zeros(n) + v for n, v in zip(lengths, parts, strict=True)])

        def unpacked(x: Array) -> tuple[Array, Push]:
            _, solution, *push = np.split(x, np.cumsum(lengths[:-1]))
            return solution, Push._make(push)

        x = best = packed(start, sub.push)
        mixer, least, failed, last = None, np.inf, True, SWEEPS
        for sweep in count(1):
            solution, push = unpacked(x)
            gain, push = self._sweep(sub._replace(push=push), xi, solution, mobilities)
            correction = packed(solution + gain, push) - x
            sizes, errors, fields = self._norms([x, correction, sub.star])
            if mixer is None:
                require_finite(errors)
                scales = np.maximum(sizes + ROUND_OFF * fields, ROUND_OFF * errors)
                weights = np.divide(1, scales, out=0 * scales, where=scales > 0)
                mixer = Anderson(system.comm, system.spread(weights))
            # A strong term magnifies the round-off in the drive as it does any change.
            excess = errors - mixer.strength * np.finfo(float).eps * fields
            if (excess <= self._tolerance * sizes).all():
                return solution - start, unpacked(x)[1]
            if (error := float(np.linalg.norm(errors * weights))) < least:
                last = sweep + SWEEPS if self.mutual and error < least / 2 else last
                failed = bool((excess > SLIGHT * sizes + HALF_DIGITS * fields).any())
                best, least = x, error
            if sweep == last or not np.isfinite(error):
                break
            # A strong term would throw a full sweep far out of the range where it is linear.
            x = mixer.mix(x, correction, float(np.linalg.norm(sizes * weights)) or np.inf)
        if failed and self.mutual:
            raise StepError(
                "The rate or chemical_potential in a source or flux does not settle within the "
                "step. Check the sign of that term, and use a smaller dt or dt=Adaptive()."
            )
        solution, push = unpacked(best)
        return solution - start, push

    def _sweep(
        self, sub: Subproblems, xi: Array, solution: Array, mobilities: bool
    ) -> tuple[Array, Push]:
        """What the solution gains with its own drive, and the push of that drive."""
        system, problem, old = self._system, self._system.problem, sub.push
        fields = system.supplied if mobilities else problem.sources.listeners
        wanted = problem.tracked if mobilities else problem.sources.heard
        point = Point(sub.plan.t_theta, sub.star, sub.drive(system, xi, solution, wanted))
        problem.set_time(point.t)
        remainder = old.remainder
        if mobilities:
            remainder = problem.mobilities.supply(point, sub.operator.bounds)
        if self.mutual:  # the base of cn is φⁿ
            own = sub.base + sub.operator.theta * solution[: len(sub.base)]
            point = point._replace(values=system.decode(own))
        renewed = system.spread(np.isin(range(len(problem.fields)), fields))
        sources = np.where(renewed, problem.sources.supply(point, ()), old.sources)
        rate = system.rates((sources - old.sources) + (remainder - old.remainder), fields)
        system.solver.respond(rate, gain := np.empty((1, len(solution))))
        self.solves += 1
        return gain[0], Push(sources, remainder, np.asarray(old.rate) + rate)

    def _norms(self, vectors: list[Array]) -> Array:
        """By vector and field, of the nodal values that lead each."""
        parts = [field.part for field in self._system.problem.fields]
        return np.sqrt(reduce(self._system.comm, [[v[p] @ v[p] for p in parts] for v in vectors]))
