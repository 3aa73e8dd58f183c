"""Makes the drive in a step's explicit terms the step's own, by more solves with the same A.

Each sweep evaluates those terms with the solution's drive, and solves for the change. Anderson's
method mixes the sweeps, so a term may be much stronger than the ones in A. Where a source acts back
on itself, it takes the solution's own φ too, and is then wholly implicit.
"""

from collections import deque

import numpy as np

from ..errors import StepError
from ..galerkin.problem import Problem
from ..linear.assembled.system import coupled_groups
from ..linear.base import Solver
from ..parallel import Array, reduce
from .forces import Forces
from .trials import Trials
from .values import Push, Subproblems, require_finite

# These bound the search. None of them moves a solution that is found.
MEMORY = 20  # sweeps that are mixed
SWEEPS, PATIENCE = 100, 6  # the most in all, and in a row without progress
MOBILITY_SWEEPS = 12  # the most for mobilities alone, whose split is sound without any
# These are derived from the precision of a double.
ROUND_OFF = 1e-15  # of a field, in its change
DEPENDENT = 1e-14  # of the square of a direction, beside the others
UNSETTLED = 1e-3, 1e-7  # a sweep that still changes so much of the step, and of the field, failed


class Settling:
    """A sweep that changes less than `tolerance` of each field's step is the last."""

    def __init__(self, problem: Problem, solver: Solver, trials: Trials, tolerance: float) -> None:
        self._problem, self._solver, self._trials = problem, solver, trials
        self._forces, self._tolerance = Forces(problem, solver), tolerance
        self._ends = np.cumsum([solver.width, solver.size, problem.size])
        # Along a chain of fields that hear one another, each sweep makes one more exact.
        groups = np.array([np.isin(range(len(problem.fields)), g) for g in coupled_groups(problem)])
        hears = groups @ problem.sources.hears @ groups.T
        chains = [np.linalg.matrix_power(hears, n + 1).any() for n in range(len(hears))]
        self._links, self.mutual = int(sum(chains)), bool(chains[-1])
        self.solves = 0

    def __call__(self, sub: Subproblems, xi: Array, mobilities: bool) -> tuple[Array, Push]:
        """What u₁ gains, and the push that then holds. The `mobilities` may keep their μ*."""
        start = self._trials.solution(sub, xi).copy()
        if mobilities or self.mutual:
            return self._iterate(sub, xi, start, mobilities)
        gains, push = np.zeros_like(start), sub.push
        for _ in range(self._links):
            gain, push = self._sweep(sub, xi, start + gains, push, mobilities)
            gains += gain
        return gains, push

    def _iterate(
        self, sub: Subproblems, xi: Array, start: Array, mobilities: bool
    ) -> tuple[Array, Push]:
        x = best = self._pack(start, sub.push)
        past: deque[tuple[Array, Array, Array]] = deque(maxlen=MEMORY)
        least, failed, since, strength = np.inf, True, 0, 1.0
        for _ in range(SWEEPS if self.mutual else MOBILITY_SWEEPS):
            solution, push = self._unpack(x, sub.push)
            gain, pushed = self._sweep(sub, xi, solution, push, mobilities)
            d, residual = self._nodal(solution), self._nodal(gain)
            sizes, errors, floors = self._norms([d, residual, sub.star])
            if not past:
                require_finite(errors)
                scales = np.maximum(sizes + ROUND_OFF * floors, ROUND_OFF * errors)
                first_d, first_residual = d, residual.copy()
            else:  # a strong term magnifies the round-off in the drive as it does any change
                moved, answered = self._norms([d - first_d, residual - first_residual])
                strength = max(strength, _over(answered, moved + ROUND_OFF * floors).max())
            error, since = float(np.linalg.norm(_over(errors, scales))), since + 1
            excess = errors - strength * ROUND_OFF * floors
            if error < least:
                failed = bool((excess > np.dot(UNSETTLED, [sizes, floors])).any())
                best, least, since = x, error, 0
            settled = (excess <= self._tolerance * sizes).all()
            if settled or since >= PATIENCE or not np.isfinite(error):
                best, failed = (x, False) if settled else (best, failed)
                break
            for field, scale in zip(self._problem.fields, scales, strict=True):
                residual[field.part] *= _over(1.0, scale)
            past.append((x, self._pack(solution + gain, pushed) - x, residual))
            # A strong term would throw a full sweep far out of the range where it is linear.
            x = self._mixed(past, float(np.linalg.norm(_over(sizes, scales))))
        if failed and self.mutual:
            raise StepError(
                "The rate or chemical_potential in a source or flux does not settle within the "
                "step. Check the sign of that term, and use a smaller dt or dt=Adaptive()."
            )
        solution, push = self._unpack(best, sub.push)
        return solution - start, push

    def _sweep(
        self, sub: Subproblems, xi: Array, solution: Array, push: Push, mobilities: bool
    ) -> tuple[Array, Push]:
        """What the solution gains with its own drive, and the push of that drive."""
        plan, problem = sub.balance.plan, self._problem
        wanted = problem.tracked if mobilities else problem.sources.heard
        drive = self._trials.drive(sub, xi, solution, push.total, wanted)
        values = self._trials.values(plan, solution) if self.mutual else sub.star
        if mobilities:
            pushed = self._forces.push(plan, sub.star, drive, values)
        else:
            pushed = self._forces.pushed_again(push, plan, values, drive)
        assert pushed.total is not None and push.total is not None
        gain = np.empty((1, self._solver.width))
        self._solver.respond(pushed.total - push.total, gain)
        self.solves += 1
        return gain[0], pushed

    def _mixed(self, past: deque[tuple[Array, Array, Array]], reach: float) -> Array:
        """The mix with the least residual, moved on by its sweep as far as `reach`."""
        x, sweep, residual = past[-1]
        rows = np.array([residual - other for *_, other in past][:-1] + [residual])
        products = reduce(self._problem.comm, rows @ rows.T)
        norms = np.sqrt(np.diag(products)[:-1]) + np.finfo(float).tiny
        gram = products[:-1, :-1] / norms / norms[:, None]
        weights = np.linalg.lstsq(gram, products[-1, :-1] / norms, DEPENDENT)[0] / norms
        left = np.sqrt(max(products[-1, -1] - weights @ products[-1, :-1], 0))
        part = reach / left if 0 < reach < left else 1.0
        mixed = (1 - weights.sum()) * (x + part * sweep)
        for weight, (other, its_sweep, _) in zip(weights, past, strict=False):
            mixed += weight * (other + part * its_sweep)
        return np.asarray(mixed)

    def _nodal(self, solution: Array) -> Array:
        """In these, every solver takes the same norms."""
        values = np.empty(self._problem.size)
        self._solver.decode(solution[: self._solver.size], values)
        return values

    def _norms(self, vectors: list[Array]) -> Array:
        squares = [[v[f.part] @ v[f.part] for f in self._problem.fields] for v in vectors]
        return np.sqrt(reduce(self._problem.comm, squares))

    def _pack(self, solution: Array, push: Push) -> Array:
        """All that a sweep changes is linear in what it adds, and so can be mixed as one vector."""
        sizes = self._solver.size, self._problem.size, self._solver.size
        parts = [np.zeros(n) if v is None else v for v, n in zip(push, sizes, strict=True)]
        return np.concatenate([solution, *parts])

    def _unpack(self, x: Array, like: Push) -> tuple[Array, Push]:
        solution, *parts = np.split(x, self._ends)
        return solution, Push(*(None if v is None else p for v, p in zip(like, parts, strict=True)))


def _over(a: Array | float, b: Array) -> Array:
    return np.where(b > 0, a / b, 0)
