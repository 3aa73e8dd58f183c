"""The baseline: what a DOLFINx user writes today for PFHub 1.

Mixed P1–P1 for (c, μ), Crank–Nicolson, and a Newton solve with MUMPS at every step.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from basix.ufl import mixed_element
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dx, grad, inner

EXACT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
LAGGED = EXACT | {
    "ksp_type": "gmres",
    "snes_lag_preconditioner": 20,
    "snes_lag_preconditioner_persists": True,
}
NATIVE = {"cffi_extra_compile_args": ["-O3", "-march=native"]}


class Model(NamedTuple):
    """The Cahn–Hilliard equation of the energy ∫f(c) + ½κ|∇c|². By default, PFHub 1."""

    slope: Callable[[Any], Any] = lambda c: 10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c)  # f′
    kappa: float = 2
    mobility: Callable[[Any], Any] = lambda c: 5
    bulk: ufl.Measure = dx  # of f
    transport: ufl.Measure = dx  # of the mobility
    first_step: float = 0.05


PFHUB = Model()


class Newton:
    """Advances the values of `c`. Compiling is done on construction, so that it is not timed."""

    def __init__(self, c: fem.Function, lagged: bool = False, model: Model = PFHUB) -> None:
        V, self._first_step = c.function_space, model.first_step
        W = fem.functionspace(V.mesh, mixed_element([V.ufl_element()] * 2))
        self.c, self.new, self.old = c, fem.Function(W), fem.Function(W)
        self.dt = fem.Constant(V.mesh, 1.0)
        (u, mu), (u0, mu0) = ufl.split(self.new), ufl.split(self.old)
        q, v = ufl.TestFunctions(W)

        def chemical(u: ufl.Coefficient, mu: ufl.Coefficient) -> ufl.Form:
            gradient = model.kappa * inner(grad(u), grad(v)) * dx
            return (mu - model.slope(u)) * v * model.bulk - gradient

        mobility = model.mobility((u + u0) / 2)
        flux = self.dt * mobility * inner(grad(mu + mu0) / 2, grad(q)) * model.transport

        def problem(options: dict[str, object]) -> NonlinearProblem:
            return NonlinearProblem(
                (u - u0) * q * dx + flux + chemical(u, mu),
                self.new,
                petsc_options_prefix=f"newton_{id(self)}_",
                petsc_options={"snes_rtol": 1e-6, "snes_linesearch_type": "none"} | options,
                jit_options=NATIVE,
            )

        # Crank–Nicolson keeps its second order only if μ starts consistent with c.
        self.new.sub(0).interpolate(c)
        self.old.x.array[:] = self.new.x.array
        self.dt.value = 0.0
        problem(EXACT).solve()
        # A solver of its own, or the lagged steps would inherit the factor of δt = 0.
        self._problem = problem(LAGGED if lagged else EXACT)

    def step(self, dt: float) -> bool:
        self.dt.value = dt
        self.old.x.array[:] = self.new.x.array
        self._problem.solve()
        return self._problem.solver.getConvergedReason() > 0

    def march(self, t_end: float, dt: float) -> Iterator[float]:
        """Yields the time after each step."""
        for n in range(round(t_end / dt)):
            if not self.step(dt):
                raise RuntimeError(f"Newton's method diverged at dt = {dt}")
            yield (n + 1) * dt
        self.c.interpolate(self.new.sub(0))

    def march_adaptively(self, t_end: float, tol: float) -> Iterator[float]:
        """Milne's device: the gap to a quadratic predictor, which also starts Newton's method."""
        nodes = np.ravel(self.new.function_space.sub(0).collapse()[1])
        x = self.new.x.array
        times, past, dt = [0.0], [x[nodes]], self._first_step
        while times[-1] < t_end * (1 - 1e-12):
            dt = min(dt, t_end - times[-1])
            t = times[-1] + dt
            factors = [[(t - s) / (r - s) for s in times if s != r] for r in times]
            guess = np.prod(factors, axis=1) @ np.array(past)
            self.dt.value = dt
            self.old.x.array[:] = x
            x[nodes] = guess
            self._problem.solve()
            error = 0.0 if self._problem.solver.getConvergedReason() > 0 else np.inf
            if len(times) == 3 and not error:
                share = dt**3 / 2 / np.prod([t - s for s in times])
                error = share * np.std(x[nodes] - guess) / np.std(x[nodes]) / tol
            if error <= 1:
                times, past = [*times[-2:], t], [*past[-2:], x[nodes]]
            else:
                x[:] = self.old.x.array
            if len(times) == 3 or error > 1:
                dt *= np.clip(0.9 / max(error, 1e-9) ** (1 / 3), 0.3, 2)
            yield times[-1]
        self.c.interpolate(self.new.sub(0))
