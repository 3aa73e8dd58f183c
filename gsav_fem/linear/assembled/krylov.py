"""Krylov solves, only as accurate as the step needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import StepError
from ...galerkin.algebra import collect_garbage
from ...parallel import Array, reduce
from .action import Action
from .cycles import Cycles
from .inverse import Need
from .ksp import LOOSEST, Ksp
from .options import Options, require_used
from .past import Past
from .preconditioners import for_system, inertia
from .system import System

ROUGH = 1e-4  # at a fixed step: the residual of an error estimate, over its load
# With step control, residuals are judged beside the change that the solution makes. All tuned.
OF_TOL = 1 / 30  # for the step itself, as a multiple of tol
RESPONSE = 0.1  # for u₂, which enters the step only times ξ − 1
SWEEP = 0.1  # for a sweep; what a looser one leaves would pass for the error of the next steps
ESTIMATE = 0.3  # for an error estimate; the true error of a solve is several times smaller
SLACK = 1.5  # by which a residual may miss a goal that has moved, to spare a restart
TRUSTED = 1e-8  # a true residual, over the load, below which round-off may stop all progress
PATIENCE = 60  # tuned: iterations on incomplete factors, after which multigrid is cheaper
BYTES = 12  # for an entry of a block: its part of the preconditioner

# Whoever sets one of these has chosen when to stop.
STOPPING = {"ksp_type", "ksp_rtol", "ksp_atol", "ksp_norm_type", "ksp_convergence_test"}


class Tolerance(NamedTuple):
    rtol: float  # the residual, over the load, of a solve in full
    tol: float | None = None  # of the step control
    columns: int = 1  # the subproblems of a step; with `tol`, the first is the whole step at ξ = 1


class Krylov:
    """Flexible GMRES, started from the best combination of the last solutions.

    With no `cycles`, the user's options choose a preconditioner for the whole matrix.
    """

    def __init__(self, options: Options, tolerance: Tolerance, cycles: Cycles | None) -> None:
        self._options, self._cycles = options, cycles
        self._rtol, tol, self._columns = tolerance
        self._tol = None if STOPPING & options.keys() else tol
        self._incomplete: list[float] = []  # the conditions of matrices with incomplete factors
        self.iterations = 0

    def setup(self, system: System) -> None:
        self._system, self._comm = system, system.unknowns[0].space.comm
        self._past: dict[object, Past] = {}
        self._inertia = inertia(system)
        self._residual, self._correction = np.zeros((2, system.parts[-1].stop))
        self._prepare()
        entries = system.unknowns[0].space.mass.matrix.mat.getInfo()["nz_used"]
        self.bytes = BYTES * entries * len(system.terms) / self._comm.size

    def _prepare(self) -> None:
        vars(self).pop("_ksp", None)  # the old hierarchy goes before the new one is made
        collect_garbage(self._comm)
        system, options, cycles = self._system, self._options, self._cycles
        defaults = {"ksp_type": "gmres", "ksp_rtol": self._rtol}
        if cycles is None:
            self._ksp = Ksp(system.nest().convert("aij"), defaults, options)
            require_used(self._comm, options, self._ksp.used, "direct")
        else:
            defaults |= {"ksp_type": "fgmres", "ksp_gmres_restart": 50, "ksp_max_it": 1000}
            shell = for_system(system, cycles)
            self._ksp = Ksp(Action(system).shell(), defaults, options, shell)
            self._incomplete = [c.outline.condition for c in shell.cycles if c.incomplete]
            require_used(self._comm, options, self._ksp.used | cycles.used, "Krylov")
        if options.get("pc_type") not in ("lu", "cholesky") or options.get("ksp_type") != "preonly":
            self._ksp.require_tight()

    def solve(self, rhs: Array, out: Array, need: Need) -> None:
        for row, (b, x) in enumerate(zip(rhs, out, strict=True)):
            accuracy = {Need.ROUGH: ESTIMATE, Need.SWEEP: SWEEP}.get(need, 0.0)
            if need is Need.STEP and self._tol is not None:
                accuracy = RESPONSE if row % self._columns else OF_TOL * self._tol
            kind = Need.STEP if need is Need.SWEEP else need  # their loads are alike
            self._solve(b, x, (len(rhs), row, kind), need, accuracy)

    def _solve(self, b: Array, x: Array, key: object, need: Need, accuracy: float) -> None:
        """With step control, `accuracy` is the residual allowed, over the change that x makes."""
        if key not in self._past:
            self._past[key] = Past(len(b))
        past, r = self._past[key], self._residual
        load = past.guess(self._comm, b, x, r)
        if not np.isfinite(load):
            x[:] = np.nan
            return
        asked = max(self._ksp.asked(load), ROUGH * load * (need is Need.ROUGH))
        full = asked if need is Need.ROUGH and self._tol is None else self._rtol * load

        def allowed(change: float) -> float:
            if self._tol is not None:
                return max(full, accuracy * change)
            # At a short step, a residual that is small beside the load can exceed the change.
            return min(asked, max(full, LOOSEST * change))

        if self._tol is None and not self._options:  # PETSc's own test will do
            iterations = self._correct(b, x, 0.0, asked) if load else 0
        else:
            iterations = self._refine(b, x, load, allowed, past)
        if iterations:
            self.iterations = max(self.iterations, iterations)
            # Its true image, not b, goes with x: differences would magnify the tolerance.
            past.push(np.subtract(b, r, out=r), x)

    def _refine(
        self, b: Array, x: Array, load: float, allowed: Callable[[float], float], past: Past
    ) -> int:
        """Correct x until its true residual is `allowed` for the change that it makes."""
        residual, change = self._measure(x)
        goal, iterations = allowed(change), 0
        # A poor guess says little of the change, but the last solve does.
        aim = max(goal, min(allowed(past.change * load), residual / 2))
        while residual > goal:
            iterations += self._correct(b, x, aim / residual)
            before, (residual, change) = residual, self._measure(x)
            aim = goal = allowed(change)
            past.change = change / load
            if residual <= max(SLACK * goal, TRUSTED * load):
                break
            stalled = not residual < before / SLACK
            if stalled or not self._ksp.tested:
                self._ksp.require_solved(b, x)
            if stalled:
                break
        return iterations

    def _measure(self, x: Array) -> tuple[float, float]:
        """The norm of the residual, and in like units the change of the field that moves least."""
        r, work = self._residual, self._correction
        changes = (np.multiply(weights, x[part], out=work[part]) for part, weights in self._inertia)
        norms = np.sqrt(reduce(self._comm, [r @ r, *(change @ change for change in changes)]))
        return norms[0], norms[1:].min()

    def _correct(self, b: Array, x: Array, rtol: float, atol: float = 0.0) -> int:
        """Improve x and its residual. Where incomplete factors struggle, multigrid takes over."""
        try:
            self._ksp.solve(self._residual, self._correction, rtol, atol)
        except StepError:
            if not self._incomplete or "ksp_max_it" in self._options:
                raise
            self._use_multigrid()
            return self._correct(b, x, rtol, atol)
        x += self._correction
        np.subtract(b, self._ksp.multiply(x, self._residual), out=self._residual)
        iterations = self._ksp.iterations
        if self._incomplete and iterations > PATIENCE:
            self._use_multigrid()
        return iterations

    def _use_multigrid(self) -> None:
        assert self._cycles is not None
        self._cycles.distrust(max(self._incomplete))
        self._prepare()
