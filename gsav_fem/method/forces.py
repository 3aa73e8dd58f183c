"""What a step takes explicitly, in a solver's coordinates."""

import numpy as np

from ..galerkin.problem import Problem
from ..linear.base import Solver
from ..parallel import Array, reduce
from .drives import CHEMICAL
from .values import Plan, Push, frozen

# Derived: of a field's size, for a central difference with ten digits left.
NUDGE = 1e-5


class Forces:
    """Evaluates it at nodal values of the fields. A result holds until the next call."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self._problem, self._solver = problem, solver
        self._loads = np.zeros((len(problem.potentials), problem.size))
        self._source, self._remainder = np.zeros((2, problem.size))
        self._rate, self._rest, self._total = np.zeros((3, solver.size))
        self._restless = sorted({*problem.mobilities.split, *problem.thermal.noisy})

    def potentials(self, values: Array, t: float, out: Array) -> list[float]:
        """This rank's part of each potential. The rows of `out` get their loads."""
        self._problem.set_time(t)
        if self._solver.nodal:
            return self._problem.potentials.evaluate(values, out)
        energies = self._problem.potentials.evaluate(values, self._loads)
        for nodal, row in zip(self._loads, out, strict=True):
            self._solver.encode_load(nodal, row)
        return energies

    def heat(self, values: Array, start: float, end: float) -> Array:
        """The work that time does on each potential while the fields stand still."""
        energies = []
        for t in (start, end):
            self._problem.set_time(t)
            energies.append(self._problem.potentials.evaluate(values))
        return reduce(self._problem.comm, np.subtract(energies[1], energies[0]))

    def rate(self, values: Array, t: float, drive: Array | None = None) -> Array | None:
        """The rate of change that the sources and the fluxes cause, if any."""
        if not self._problem.forced:
            return None
        self._problem.source(values, t, self._source, drive)
        self._solver.rate(self._source, self._rate, self._problem.sources.forced)
        return frozen(self._rate)

    def remainder(self, values: Array, t: float, drive: Array, plan: Plan) -> Array:
        """The nodal load (Ḡ − G(φ)) μ of the mobilities that vary, with the plan's Ḡ."""
        problem, mu = self._problem, drive[CHEMICAL]
        problem.set_time(t)
        problem.mobilities.read(values)
        return frozen(problem.mobilities.remainder(mu, plan.bounds, self._remainder))

    def push(
        self, plan: Plan, star: Array, drive: Array | None, values: Array | None = None
    ) -> Push:
        """All that moves the fields beside Ḡμ. The sources may have other `values` than φ*."""
        rate = self.rate(star if values is None else values, plan.t_theta, drive)
        if not self._restless:
            return Push(rate, None, rate)
        load, remainder = plan.kick, None
        if self._problem.mobilities:
            assert drive is not None
            remainder = self.remainder(star, plan.t_theta, drive, plan)
            load = remainder if load is None else load + remainder
        assert load is not None
        self._solver.rate(load, self._rest, self._restless)
        total = self._rest if rate is None else np.add(rate, self._rest, out=self._total)
        return Push(rate, remainder, frozen(total))

    def pushed_again(self, push: Push, plan: Plan, values: Array, drive: Array | None) -> Push:
        """The same with other values and another drive in the listeners' sources alone."""
        assert push.sources is not None and push.total is not None
        listeners, parts = self._problem.sources.listeners, self._solver.parts
        self._problem.source(values, plan.t_theta, self._source, drive)
        self._solver.rate(self._source, self._rate, listeners)
        rate, total = push.sources.copy(), push.total.copy()
        for part in (parts[i] for i in listeners):
            total[part] += self._rate[part] - rate[part]
            rate[part] = self._rate[part]
        return Push(rate, push.remainder, total)

    def drive_at_rest(self, values: Array, linear: Array, t: float) -> Array:
        """μ of these fields, whose `linear` force is Lφ; and a rate of zero."""
        problem, solver = self._problem, self._solver
        drive, loads = problem.new_drive(), np.empty((len(problem.potentials), solver.size))
        self.potentials(values, t, loads)
        # On Dirichlet nodes the force holds the wall's reaction too, so those fields get no guess.
        free = [
            i
            for i in np.flatnonzero(problem.tracked[CHEMICAL]).tolist()
            if problem.fields[i].fixed is None
        ]
        solver.densities(linear + loads.sum(axis=0), drive[CHEMICAL], free)
        return drive

    def kick(self, values: Array, t: float, dt: float) -> Array:
        """The nodal load of the noise over a step from t, in Itô's sense."""
        problem, thermal = self._problem, self._problem.thermal
        problem.set_time(t + dt / 2)
        load = thermal.load(values, t, dt)
        return load + self._drift(values, thermal.signs(t)) if thermal.drifting else load

    def _drift(self, values: Array, signs: Array) -> Array:
        """kT ∂ⱼ(GM⁻¹)ᵢⱼ, without which the fields would gather where the mobility is low.

        It is the mean of G′[w] M⁻¹w over random signs w, and one sample of that serves a step.
        """
        problem, solver, fields = self._problem, self._solver, self._problem.fields
        squares = reduce(problem.comm, [values[f.part] @ values[f.part] for f in fields])
        nudge, mu = np.zeros((2, problem.size))
        solver.encode_load(signs, self._rest)
        solver.densities(self._rest, mu, problem.thermal.drifting)
        for field, square, kT in zip(fields, squares, problem.thermal.kT, strict=True):
            size = NUDGE * (np.sqrt(square / field.space.global_size) or 1.0)
            nudge[field.part] = size * signs[field.part]
            mu[field.part] *= kT / (2 * size)
        loads = np.zeros((2, problem.size))
        for side, load in zip((-nudge, nudge), loads, strict=True):
            problem.mobilities.read(values + side)
            problem.mobilities.remainder(mu, [0.0] * len(fields), load)
        return np.asarray(loads[0] - loads[1])
