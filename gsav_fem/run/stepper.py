"""The stepper: a flow, a scheme and a solver, joined."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, fields
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from threadpoolctl import ThreadpoolController

from .. import parallel
from ..adapt.belongings import gathered
from ..arguments import number, positive
from ..checks import Diagnoses
from ..control.controller import HIGHEST_ORDER
from ..control.goal import Goal
from ..control.settings import Adaptive
from ..errors import AccuracyWarning, StepError
from ..flow import recipes
from ..flow.gradient_flow import GradientFlow
from ..galerkin.problem import Problem
from ..galerkin.symbol import indefinite
from ..linear import make_solver
from ..linear.assembled.options import Options
from ..method.formulas import FORMULAS
from ..method.observables import Observables
from ..method.schemes import ImplicitSAV, Scheme
from ..method.stabilizers import Stabilizer
from ..parallel import Array
from ..system.system import System
from . import garbage
from .converged import Converged
from .driver import Driver
from .even import Even
from .fixed import Fixed
from .handover import rearrange
from .named import Named
from .thermal import Thermal

# Tuned: a quadratic energy this many times its round-off below zero is indefinite.
NEGATIVE_ENERGY = 1e3

# For a system, the linear map that takes grains to other fields.
type Move = Callable[[System], Callable[[Array], Array]]

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclass(frozen=True)
class Stats:
    """The work of a run. Read it as `stats.steps` or as `stats["steps"]`.

    Attributes:
        steps: The steps that were accepted.
        rejected: The attempts that were discarded and tried again.
        factorizations: How often a block of the step's matrix was factored. For "krylov", how often
            its preconditioner was set up.
        solves: The linear solves of the steps, one for each sweep and each potential.
        solver: The solver that was used: "direct", "krylov" or "tensor".
        estimates: Further linear solves, to estimate errors and round-off.
        iterations: The most iterations that one Krylov solve took.
        reductions: Sums over all ranks in the steps, beside those inside PETSc.
        factor: For "direct", whose factor of the step's matrix ran: "petsc" or "panels". Else None.
        remeshes: How often `adapt` changed the mesh after the start.
    """

    steps: int
    rejected: int
    factorizations: int
    solves: int
    solver: str
    estimates: int
    iterations: int
    reductions: int
    factor: str | None = None
    remeshes: int = 0

    def keys(self) -> list[str]:
        return [field.name for field in fields(self)]

    def __getitem__(self, name: str) -> Any:
        return asdict(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())


class Stepper:
    """Advances a flow's Functions in place, one step at a time, in a loop of your own.

    It writes no files. Callbacks and records of `solve` also get a Stepper, to read the state from.

    Args:
        flow: What to solve.
        dt: `Adaptive(tol)`, or a number for a fixed step.
        scheme: The time scheme, as in `solve`.
        t_start: The time of the fields' present values.
        solver: The linear solver, as in `solve`.
        petsc_options: Options for PETSc's solver.

    Attributes:
        flow: The flow. Its `fields` are your Functions.
        scheme: The scheme in use.

    Raises:
        TypeError: An argument is of the wrong kind.
        ValueError: An argument has a bad value, or the energy of the start is not finite.

    Example:
        >>> stepper = gs.Stepper(flow, gs.Adaptive())
        >>> while stepper.t < 1:
        ...     stepper.step(until=1)
        >>> print(float(stepper.t))
        1.0
    """

    def __init__(
        self,
        flow: GradientFlow,
        dt: float | Adaptive,
        scheme: Scheme | None = None,
        *,
        t_start: float = 0,
        solver: str = "auto",
        petsc_options: Options | None = None,
    ) -> None:
        if not isinstance(flow, GradientFlow):
            raise TypeError(f"flow must be a GradientFlow, not {type(flow).__name__}.")
        if not isinstance(scheme, Scheme | None):
            raise TypeError(
                f'scheme must be an object such as ImplicitSAV("bdf2"), not {scheme!r}.'
            )
        self.flow, self.scheme = flow, scheme or ImplicitSAV()
        implicit = type(self.scheme) is ImplicitSAV and self.scheme.formula in ("bdf1", "bdf2")
        if flow.restricted and not implicit:
            raise ValueError(
                "This scheme does not keep bounds, simplex, irreversible or constraints. Leave "
                '`scheme` out, or use ImplicitSAV("bdf1") or ImplicitSAV("bdf2").'
            )
        self._dt = dt if isinstance(dt, Adaptive) else positive("dt", dt)
        self._free_order = scheme is None and isinstance(dt, Adaptive)
        self._steps = self._reductions = self._remeshes = 0
        self._spent = Stats(0, 0, 0, 0, solver, 0, 0, 0)  # on earlier meshes
        self._solver, self._options = solver, petsc_options
        t_start = number("t_start", t_start)
        gathered(flow, [])
        garbage.prepare(flow.mesh.comm)
        with quiet():
            self._build()
            fixed = None if isinstance(self._dt, Adaptive) else self._dt
            names = [field.name for field in self._problem.flow.fields]
            self._diagnoses = Diagnoses(self._driver, names, fixed)
            self._begin(t_start)

    def _begin(self, t: float) -> None:
        with quiet():
            self._restart(t)
        self._write(self._driver.newest, t)

    def _build(self, warned: bool = False) -> None:
        name, options = self._solver, self._options
        scheme, dt, setting = self.scheme, self._dt, self.scheme.stabilizer
        form = None
        if isinstance(setting, ufl.Form):
            form = self.flow.checked_quadratic("stabilizer", setting)
        self._problem = problem = Problem(self.flow, form, merge=scheme.exact, warned=warned)
        stabilizer = Stabilizer(problem, setting)
        # Inner walls are no reason to refuse the tensor solver: the control copes without theirs.
        outer = any(form.integrals_by_type("exterior_facet") for form in self.flow.potential)
        converged = (self._free_order and not problem.thermal) or self.flow.restricted
        solver = make_solver(
            problem,
            name,
            options,
            columns=1 if scheme.explicit or converged else 1 + len(problem.potentials),
            walls=stabilizer.automatic and (outer or name != "tensor"),
            cache=dt.cache_bytes if isinstance(dt, Adaptive) else 0,
            tol=dt.tol if isinstance(dt, Adaptive) else None,
        )
        parts = System(problem, solver), scheme, stabilizer
        highest = HIGHEST_ORDER if self._free_order else FORMULAS[scheme.formula].order
        if problem.thermal:
            self._driver: Driver = Thermal(*parts, dt)
        elif isinstance(dt, Adaptive):
            self._driver = Converged(*parts, dt, highest) if converged else Named(*parts, dt)
        else:
            self._driver = Even(*parts, dt, highest) if converged else Fixed(*parts, dt)

    def _restart(self, t: float, net_energy: float | None = None) -> None:
        """Begin from what the user's Functions hold.

        A run that goes on has a `net_energy`. A jump from that counts as work, and new values on
        the walls bring in no mass.
        """
        problem, driver = self._problem, self._driver
        problem.set_time(t)
        values = problem.read(keep_mass=net_energy is not None)
        driver.restart(values, t, net_energy)
        start = driver.observables
        if start.quadratic < -NEGATIVE_ENERGY * driver.scale.noise(start):
            raise indefinite("quadratic")
        self._diagnoses.restart()
        for field in self.flow.fields:
            recipes.forget(field)
        driver.prepare()
        problem.write(values, t)

    def _write(self, values: Array, t: float) -> None:
        """Show the user the solution at a time within the last step."""
        with quiet():
            self._problem.write(values, t, self._driver.drive(t))

    def step(self, until: float = math.inf) -> None:
        """Take one step. If you have changed the fields, the run starts afresh from their values.

        Args:
            until: An adaptive step that would pass this time ends there. A fixed step may pass it.

        Raises:
            StepError: The step cannot be taken. The fields keep the last good one.
            ValueError: `until` is not in the future, or a part that must stay fixed has changed.
        """
        if not until > self.t:
            raise ValueError(f"until = {until} must be later than the present time, {self.t}.")
        self._advance(Goal(until, until, binding=isinstance(self._dt, Adaptive)))

    def _advance(self, goal: Goal) -> None:
        driver, before = self._driver, parallel.reductions
        with quiet():
            self._take_changes()
            try:
                doubt = driver.step(goal)
                found = self._diagnoses.check(self._steps + 1, self.t >= goal.until, bool(doubt))
            except StepError as error:
                raise self._diagnoses.explained(error) from None
            finally:
                self._write(driver.newest, self.t)
        self._steps += 1
        self._reductions += parallel.reductions - before
        for warning in [AccuracyWarning(doubt), *found] if doubt else found:
            warn(warning)

    def _take_changes(self) -> None:
        """Go on from whatever the user has changed since the last step."""
        new_fields, steered = self._problem.outside_changes()
        if new_fields:
            self._restart(self.t, self._driver.observables.net_energy)
        elif steered:
            self._driver.follow_inputs()

    def _inspect(self, check: Callable[[System, Array], None]) -> None:
        """Let a check evaluate the flow's terms, near the present nodal values."""
        with quiet():
            self._take_changes()
            try:
                check(self._driver.system, self._driver.newest)
            finally:
                self._write(self._driver.newest, self.t)

    def _rearrange(self, move: Move | None, repaint: Callable[[], None]) -> None:
        """Change how the solution is held, and not what it is. So the steps keep their past.

        `repaint` changes the flow's inputs to suit the fields.
        """
        driver = self._driver
        with quiet():
            self._take_changes()
            if move:
                before, driver.state = driver.newest, driver.state.mapped(move(driver.system))
                driver.pool(driver.system.norms([driver.newest - before])[0, 0] > 0)
                self._write(driver.newest, self.t)
            repaint()
            self._problem.outside_changes()  # takes in the inputs
            if move:
                rearrange(driver)
                self._diagnoses.restart()
            driver.follow_potentials()
            self._write(driver.newest, self.t)

    @property
    def t(self) -> float:
        """The time of the fields."""
        return self._state.t

    @property
    def dt(self) -> float:
        """The length of the last step. Before the first step, the length that will be tried."""
        return self._state.dt or self._driver.dt

    @property
    def xi(self) -> Array:
        """For each potential, the factor ξ on its force in the last step. It should be near 1."""
        return np.resize(self._state.xi, len(self.flow.potential))

    @property
    def energy(self) -> float:
        """The true energy: `quadratic` plus `potential`."""
        return self._state.energy

    @property
    def modified_energy(self) -> float:
        """The scheme's own version of the energy, for which it is stable."""
        return self._state.modified_energy

    @property
    def dissipation(self) -> float:
        """The energy that the last step dissipated: dt ∫ m|∇μ|² for a conserved field."""
        return self._state.dissipation

    @property
    def work(self) -> float:
        """The work done from outside since the start. The energy less this work does not rise."""
        return self._state.work

    @property
    def speeds(self) -> Array:
        """For each field, its largest rate of change at any node in the last step. Collective.

        Before the first step the values are NaN.
        """
        motion, fields = self._driver.motion(), self._problem.fields
        groups = self._problem.components.groups
        if motion is None:
            return np.full(len(groups), math.nan)
        rates = ([motion[fields[i].part] for i in group] for group in groups)
        largest = [np.hypot.reduce(np.abs(rows)).max(initial=0) for rows in rates]
        return parallel.reduce(self._problem.comm, largest, MPI.MAX)

    @property
    def speed(self) -> float:
        """The largest of `speeds`. Collective."""
        return float(self.speeds.max())

    @property
    def stats(self) -> Stats:
        """The work so far, such as `stats.steps`."""
        solver, counts = self._driver.solver, self._driver.counts
        spent = self._spent
        return Stats(
            self._steps,
            spent.rejected + counts.rejected,
            spent.factorizations + counts.factorizations,
            spent.solves + counts.solves,
            solver.name,
            spent.estimates + counts.estimates,
            max(spent.iterations, solver.iterations),
            self._reductions,
            solver.factor,
            self._remeshes,
        )

    @property
    def _state(self) -> Observables:
        return self._driver.observables


def warn(warning: Warning) -> None:
    """At the user's own line."""
    warnings.warn(warning, skip_file_prefixes=(_PACKAGE,))


@contextmanager
def quiet() -> Iterator[None]:
    """Leave overflow to the collective checks, and under MPI keep BLAS to one thread a rank."""
    with np.errstate(all="ignore"), ExitStack() as stack:
        if MPI.COMM_WORLD.size > 1:
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        try:
            yield
        except Exception as error:
            # PETSc turns an interruption in a part that is written in Python into its own error.
            cause: BaseException | None = error
            while isinstance(cause, Exception):
                cause = cause.__cause__
            if cause is None:
                raise
            raise cause from None


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
