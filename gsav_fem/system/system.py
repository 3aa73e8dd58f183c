"""The equations of an implicit step, with every term of the flow in one residual.

With the increment d = φ − base, where BDF makes the `base` from past levels, they are

    M d/τ = −Ḡμ + f(t, φ, μ, d/τ),        M μ = Lφ + Σᵢ bᵢ(t, φ).

f is the sum of the terms: sources, fluxes, and what a mobility that varies adds to Ḡ.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..flow.drives import CHEMICAL, RATE
from ..flow.expressions import terminals
from ..galerkin.equilibrium.unknowns import noise
from ..galerkin.mobilities import Range
from ..galerkin.problem import Problem
from ..galerkin.terms import Point
from ..linear.base import Solver
from ..parallel import Array, reduce

# Derived: the round-off of a level, as a difference of six of them shows it.
ROUND_OFF = 64 * np.finfo(float).eps
# Tuned: Simpson's rule errs by less than so many times its distance from the trapezoidal rule.
UNEXPLAINED = 10


class Frame(NamedTuple):
    """What stays fixed during a step."""

    t: float  # at which the terms are taken
    tau: float
    base: Array  # at the nodes
    encoded: Array  # the same in the solver's coordinates


class Residual(NamedTuple):
    """The terms at an iterate."""

    frame: Frame
    iterate: Array
    point: Point
    potentials: list[float]  # this rank's part of each Fᵢ
    loads: Array  # each bᵢ, at the nodes
    force: Array  # Lφ + Σᵢ bᵢ, in the solver's coordinates
    supply: Array | None  # f at the nodes


class Totals(NamedTuple):
    """The integrals of one solution."""

    quadratic: float
    potential: Array
    masses: Array
    squares: Array
    power: float  # of the sources, the fluxes and the Dirichlet values
    dissipation: float  # as a rate


class System:
    """All that belongs to the mesh. It holds nothing of a run, and all methods are collective.

    An iterate is one vector: d at the nodes, then μ if any field is `chemical`, then d in the
    solver's coordinates if those are not the nodal values. The three slices find them.
    """

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self.problem, self.solver, self.comm = problem, solver, problem.comm
        fields, size = problem.fields, problem.size
        self.chemical = self.chemical_fields(problem, problem.tracked)
        self.supplied = sorted({*problem.sources.forced, *problem.mobilities.split})
        self.nodal = slice(size)
        self.mu = slice(size, size * (1 + bool(self.chemical)))
        end = self.mu.stop + (0 if solver.nodal else solver.size)
        self.encoded, self.size = self.nodal if solver.nodal else slice(self.mu.stop, end), end

        self._counts = np.array([field.space.global_size for field in fields])
        self._free = [1.0 - (0 if field.fixed is None else field.fixed) for field in fields]
        rooms = [np.sum(f.space.weights * free) for f, free in zip(fields, self._free, strict=True)]
        self._rooms = reduce(self.comm, rooms)
        # A field's mass needs no sweeps, unless its source holds more of the solution than rates.
        flow = problem.flow
        rates = {function for function, (row, _) in flow.derived.items() if row == RATE}
        solution = {*flow.fields, *flow.equilibrium_fields, *flow.derived} - rates
        sources = [dynamics.source for dynamics in flow.dynamics]
        self._kept = [
            i
            for i, (field, source) in enumerate(zip(fields, sources, strict=True))
            if (source is None or solution.isdisjoint(terminals(source)))
            and (field.conserved or field.volume_preserving or self._only_diffuses(i))
        ]
        self._fed = [i for i in self._kept if sources[i] is not None]

    def _only_diffuses(self, i: int) -> bool:
        """Whether a field with a source keeps its integral otherwise, as a temperature does."""
        problem, field = self.problem, self.problem.fields[i]
        held = any(problem.flow.fields[i] in terminals(form) for form in problem.flow.potential)
        uniform = field.kinetics[1] is field.space.mass and not field.split
        if held or not (field.forced and uniform and field.fixed is None):
            return False
        ones = self.spread(np.eye(len(problem.fields))[i])
        flat, rough = (self.linear(self.encode(x)) for x in (ones, ones * self.ripple))
        return bool(np.less_equal(*reduce(self.comm, [flat @ flat, ROUND_OFF**2 * rough @ rough])))

    @staticmethod
    def chemical_fields(problem: Problem, tracked: Array) -> list[int]:
        """The fields whose μ the sweeps carry, if these entries of a drive are read."""
        wanted, conserved = tracked[CHEMICAL], np.array([f.conserved for f in problem.fields])
        if problem.driven:  # the power needs μ where it is not M⁻¹ times the force
            wanted = wanted | [field.fixed is not None for field in problem.fields]
            wanted = wanted | (conserved & (wanted & conserved).any())
        return [int(i) for i in np.flatnonzero(wanted)]

    @cached_property
    def ripple(self) -> Array:
        """Random nodal values in ±1, the same on any number of ranks, and 0 on Dirichlet nodes."""
        pairs = enumerate(zip(self.problem.fields, self._free, strict=True))
        return np.concatenate([noise(field.space, i) * free for i, (field, free) in pairs])

    def spread(self, numbers: Array) -> Array:
        """Nodal values from one number for each field."""
        return np.repeat(numbers, [field.space.size for field in self.problem.fields])

    def frame(self, t: float, tau: float, base: Array) -> Frame:
        return Frame(t, tau, base, self.encode(base))

    def encode(self, values: Array) -> Array:
        """Nodal values in the solver's coordinates."""
        if self.solver.nodal:
            return values
        out = np.empty(self.solver.size)
        self.solver.encode(values, out)
        return out

    def encode_load(self, load: Array) -> Array:
        if self.solver.nodal:
            return load
        out = np.empty(self.solver.size)
        self.solver.encode_load(load, out)
        return out

    def decode(self, x: Array) -> Array:
        if self.solver.nodal:
            return x
        out = np.empty(self.problem.size)
        self.solver.decode(x, out)
        return out

    def iterate(self, frame: Frame, increment: Array, mu: Array | None) -> Array:
        """The iterate with this μ, and with this d but for the Dirichlet values."""
        y = np.zeros(self.size)
        y[self.nodal] = increment
        if self.problem.moving:
            y[self.nodal] += self.problem.bounded(frame.base + increment, frame.t)
            y[self.nodal] -= frame.base + increment
        if mu is not None:
            y[self.mu] = mu
        if not self.solver.nodal:
            self.solver.encode(y[self.nodal], y[self.encoded])
        return y

    def point(self, frame: Frame, y: Array) -> Point:
        drive = self.problem.new_drive() if self.chemical or self.problem.tracked.any() else None
        if drive is not None and self.chemical:
            drive[CHEMICAL] = y[self.mu]
        if drive is not None and len(drive) > RATE:
            drive[RATE] = y[self.nodal] / frame.tau
        return Point(frame.t, frame.base + y[self.nodal], drive)

    def residual(self, frame: Frame, y: Array, bounds: Sequence[float]) -> Residual:
        """Evaluate every term. `bounds` are the mobilities m̄ that Ḡ holds."""
        problem, point = self.problem, self.point(frame, y)
        problem.set_time(frame.t)
        loads = np.empty((len(problem.potentials), problem.size))
        potentials = problem.potentials.evaluate(point.values, loads)
        force = self.linear(point.values if self.solver.nodal else frame.encoded + y[self.encoded])
        if len(loads):
            force += self.encode_load(loads[0] if len(loads) == 1 else loads.sum(axis=0))
        supplies = [term.supply(point, bounds) for term in problem.terms]
        supply = sum(supplies[1:], supplies[0]) if supplies else None
        return Residual(frame, y, point, potentials, loads, force, supply)

    def linear(self, x: Array) -> Array:
        """Lx, in the solver's coordinates."""
        out = np.empty(self.solver.size)
        self.solver.quadratic(x, out)
        return out

    def rates(self, supply: Array | None, fields: Sequence[int]) -> Array:
        """The rate that a load stands for in these fields, in the solver's coordinates."""
        out = np.zeros(self.solver.size)
        if supply is not None:
            self.solver.rate(supply, out, fields)
        return out

    def conserved(self, frame: Frame, increment: Array, mu: Array | None) -> Array:
        """The iterate, less whatever mass the sweeps and their round-off have let in."""
        fields, excess = self.problem.fields, increment.copy()
        if self._fed:
            self.problem.set_time(frame.t)
            point = self.point(frame, self.iterate(frame, increment, mu))
            supply = self.problem.sources.supply(point, ())
            excess -= frame.tau * self.decode(self.rates(supply, self._fed))
        masses = [fields[i].space.weights @ excess[fields[i].part] for i in self._kept]
        increment = increment.copy()
        for i, mass in zip(self._kept, reduce(self.comm, masses), strict=True):
            increment[fields[i].part] -= mass / self._rooms[i] * self._free[i]
        return self.iterate(frame, increment, mu)

    def norms(self, vectors: Sequence[Array]) -> Array:
        """Root mean squares over the nodes: by vector, then whole or less its mean, then field."""
        parts = [field.part for field in self.problem.fields]
        sums = [[vector[part].sum() for part in parts] for vector in vectors]
        means = reduce(self.comm, sums) / self._counts
        squares = np.empty_like(means)
        for n, i in np.ndindex(means.shape):
            pattern = vectors[n][parts[i]] - means[n, i]
            squares[n, i] = pattern @ pattern
        squares = reduce(self.comm, squares) / self._counts
        return np.sqrt(np.stack([squares + means**2, squares], axis=1))

    def potential(self, values: Array, t: float) -> Array:
        """Each Fᵢ."""
        self.problem.set_time(t)
        return reduce(self.comm, self.problem.potentials.evaluate(values))

    def mobilities(self, values: Array, t: float, checked: bool = True) -> Range:
        """The range of each mobility that varies. If `checked`, a bad one is a StepError."""
        self.problem.set_time(t)
        self.problem.mobilities.read(values)
        return self.problem.mobilities.measure(t if checked else None)

    def outside(self, values: Array) -> bool:
        """Whether the values have left the domain of a logarithm."""
        return self.problem.cutoffs.passed(values, automatic=True, level=0)

    def totals(self, point: Point, rate: Array | None = None) -> Totals:
        """The integrals at a point, in one reduction. Without its `rate`, there is no power."""
        problem, x = self.problem, self.encode(point.values)
        problem.set_time(point.t)
        loads, linear = np.empty((len(problem.potentials), problem.size)), self.linear(x)
        potential = problem.potentials.evaluate(point.values, loads)
        flows = [0.0, 0.0] if rate is None else self._flows(point, rate, linear, loads.sum(axis=0))
        parts = [
            [float(x @ linear) / 2],
            potential,
            problem.masses(point.values),
            self.solver.squares(x),
        ]
        found = reduce(self.comm, np.concatenate([*parts, flows]))
        ends = np.cumsum([len(part) for part in parts])
        (quadratic,), potentials, masses, squares, (gain, lost) = np.split(found, ends)
        power = gain + lost if problem.driven else 0.0
        return Totals(float(quadratic), potentials, masses, squares, float(power), float(lost))

    def energy_noise(self, t: float, before: Array, after: Array) -> float:
        """The round-off in the change of the energy between two sets of nodal values.

        That change is also the integral of the force, in which nothing cancels. What quadrature
        cannot explain of the gap between the two is round-off.
        """
        self.problem.set_time(t)
        loads, rows = np.empty((len(self.problem.potentials), self.problem.size)), []
        step = after - before
        for values in (before, before + step / 2, after):
            linear = self.linear(x := self.encode(values))
            parts = [float(x @ linear) / 2, *self.problem.potentials.evaluate(values, loads)]
            slope = linear @ self.encode(step) + loads.sum(axis=0) @ step
            rows.append([sum(parts), slope, np.abs(parts).sum() + np.abs(loads * values).sum()])
        energies, slopes, sizes = reduce(self.comm, rows).T
        simpson, trapezoid = slopes @ [1, 4, 1] / 6, slopes @ [1, 0, 1] / 2
        gap = abs(energies[-1] - energies[0] - simpson)
        return float(ROUND_OFF * sizes.max() + gap * (gap > UNEXPLAINED * abs(simpson - trapezoid)))

    def _flows(self, point: Point, rate: Array, linear: Array, load: Array) -> list[float]:
        """This rank's part of the force times φ_t, and of the dissipation |μ|²_G."""
        problem = self.problem
        gain = float(linear @ rate[self.encoded] + load @ rate[self.nodal])
        if not problem.driven:
            return [gain, -gain]
        # Gμ = f − Mφ_t. But for a conserved field that difference may be lost in a stiff source.
        exact = [i for i in self.chemical if problem.fields[i].conserved]
        others = [i for i in problem.sources.forced if i not in exact]
        supply = problem.sources.supply(point, ()) if others else None
        force, moved = linear + self.encode_load(load), self.rates(supply, others)
        moved -= rate[self.encoded]
        lost = self._diffused(point, exact) if exact else 0.0
        for i, (field, part) in enumerate(zip(problem.fields, self.solver.parts, strict=True)):
            if field.fixed is not None:  # there the force holds the wall's reaction too
                assert point.drive is not None
                field.space.mass.matrix.apply(point.drive[CHEMICAL, part], force[part])
            lost += 0.0 if i in exact else float(force[part] @ moved[part])
        return [gain, lost]

    def _diffused(self, point: Point, conserved: list[int]) -> float:
        assert point.drive is not None
        problem, fields, mu = self.problem, self.problem.fields, point.drive[CHEMICAL].copy()
        means = reduce(self.comm, [mu[field.part].sum() for field in fields]) / self._counts
        for i in conserved:  # G ignores the mean, whose round-off would swamp the rest
            mu[fields[i].part] -= means[i]
        problem.mobilities.read(point.values)
        lost = -problem.mobilities.excess(mu, [0.0] * len(fields))[conserved].sum()
        blocks = [(i, i, *fields[i].kinetics) for i in conserved if not fields[i].split]
        blocks += [(i, j, m, fields[i].space.stiffness) for (i, j), m in problem.cross.items()]
        for i, j, factor, form in blocks:
            row = mu[fields[i].part]
            lost += factor * row @ form.matrix.apply(mu[fields[j].part], np.empty_like(row))
        return float(lost)
