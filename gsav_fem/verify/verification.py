"""Estimates the errors of a run from two reruns."""

import math
import warnings

import numpy as np
import ufl
from dolfinx import fem

from ..control.settings import Adaptive
from ..errors import AccuracyWarning, StepError
from ..flow.gradient_flow import GradientFlow
from ..flow.jit import compile_form
from ..io.history import distinct
from ..method.formulas import FORMULAS
from ..method.schemes import ImplicitSAV, Scheme
from ..parallel import Array, reduce
from ..run.errors import Error, Errors
from ..run.loop import Result
from ..run.stepper import warn
from .rerun import End, Setting, rehearsal, rerun
from .script import Script, Values
from .twin import Twin

# Tuned: the rerun has this part of tol, and so of the error. It takes about 1.5 times the steps.
TIGHTER = 1 / 8
# Derived: a field that varies by less than this part of its size is uniform but for round-off.
FLAT = 1e-6


class Verification:
    """Made before the run, while the fields hold the start. Methods are collective."""

    def __init__(self, flow: GradientFlow, scheme: Scheme | None, resume: bool) -> None:
        if any(dynamics.noisy for dynamics in flow.dynamics):
            raise ValueError(
                "verify cannot compare runs with Noise, since finer ones draw other numbers. "
                "Compare the statistics of several seeds, at two sizes of the cells and steps."
            )
        self._flow, self._scheme, self.script = flow, scheme or ImplicitSAV(), Script()
        self._in_time, self._in_space = (Twin(flow, scheme, higher) for higher in (False, True))
        self._spare = Twin(flow, scheme, False) if resume else None

    def errors(self, result: Result, end: End, setting: Setting, resumed: bool) -> Errors:
        """Those of the run that has arrived at this `end`."""
        flow, energy = self._flow, result.history["energy"]
        names = [field.name for field in flow.fields + flow.equilibrium_fields]
        names = [*distinct([name + "_" * (name == "energy") for name in names]), "energy"]
        self._end, self._range = end, float(np.ptp(energy)) or abs(energy[-1]) or 1.0
        try:
            with warnings.catch_warnings(action="ignore"):  # the run itself has given them
                space, time = self._estimates(setting, resumed)
        except StepError as error:
            warn(AccuracyWarning(f"The errors of this run are not known. {error}"))
            space = time = np.full(len(names), math.nan)
        found = dict(zip(names, map(Error, space.tolist(), time.tolist()), strict=True))
        errors = Errors(found, setting.t_end, bool(setting.adapt), isinstance(setting.dt, Adaptive))
        if errors.sensitive:
            warn(AccuracyWarning(errors.advice))
        return errors

    def _estimates(self, setting: Setting, resumed: bool) -> tuple[Array, Array]:
        script, base = self.script, self._end
        if resumed and self._spare:
            script, base = rehearsal(self._spare, setting)
        if isinstance(dt := setting.dt, Adaptive):
            longest = dt.dt_max and dt.dt_max / 2
            tight = Adaptive(TIGHTER * dt.tol, dt_max=longest, cache_bytes=dt.cache_bytes)
            left, finer = TIGHTER, setting._replace(dt=tight)
        else:
            left, finer = 2.0 ** -FORMULAS[self._scheme.formula].order, setting._replace(dt=dt / 2)
        in_time = rerun(self._in_time, script, finer)
        time = self._distance(in_time, base)
        # Equal fixed steps make equal errors, which cancel. Steps under control are not equal, and
        # a pattern may change only if both the mesh and the steps are finer.
        setting, rival = (finer, in_time) if isinstance(dt, Adaptive) else (setting, base)
        if setting.options["solver"] == "tensor":  # a higher degree may not suit it
            setting = setting._replace(options=setting.options | {"solver": "auto"})
        space = self._distance(rerun(self._in_space, script, setting), rival)
        if base is not self._end and (self._distance(base, self._end) > space + time + FLAT).any():
            raise StepError(
                "It was resumed, and a rerun from the start ends elsewhere: a callback has changed "
                "it, or the fields did not hold the start. Verify it in one call, without resume."
            )
        return space, time / (1 - left)

    def _distance(self, first: End, second: End) -> Array:
        """For each field the RMS gap over its deviation, and then the energy's over its range."""
        rows = zip(first.fields, second.fields, self._end.fields, strict=True)
        gap = abs(first.energy - second.energy) / self._range
        return np.array([*(self._gap(*row) for row in rows), gap])

    def _gap(self, first: Values, second: Values, own: Values) -> float:
        mesh, weight = self._flow.mesh, self._flow.weight
        a, b = (
            each.on(fem.functionspace(mesh, each.function.ufl_element()), own.leaves)
            for each in (first, second)
        )
        u, dx = own.function, (1.0 if weight is None else weight) * ufl.dx(mesh)
        (measure,) = dx.integrals()

        def integrals(*exprs: object) -> Array:
            forms = (ufl.Form([measure.reconstruct(x * measure.integrand())]) for x in exprs)
            return reduce(mesh.comm, [fem.assemble_scalar(compile_form(form)) for form in forms])

        entries = [u[index] for index in np.ndindex(u.ufl_shape)]
        volume, squares, *totals = integrals(1.0, ufl.inner(a - b, a - b), *entries)
        mean = fem.Constant(mesh, np.reshape(totals, u.ufl_shape) / volume)
        (variance,) = integrals(ufl.inner(u - mean, u - mean))
        size = volume * float(np.sum(mean.value**2))
        return math.sqrt(max(squares, 0) / ((variance if variance > FLAT**2 * size else size) or 1))
