"""The equations of an implicit step, with every term of the flow in one residual.

With the increment d = φ − base, where BDF makes the `base` from past levels, they are

    M d/τ = −Ḡμ + f(t, φ, μ, d/τ),        M μ = Lφ + Σᵢ bᵢ(t, φ).

f is the sum of the terms: sources, fluxes, and what a mobility that varies adds to Ḡ. Bounds and
constraints add their reactions to Mμ, as restricted.py says.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..flow.drives import CHEMICAL, RATE
from ..galerkin.equilibrium.unknowns import noise
from ..galerkin.problem import Problem
from ..galerkin.terms import Point, Reaction
from ..galerkin.vectors import combine, moments
from ..linear.base import Operator, Solver
from ..parallel import Array, Mask, gather, reduce

# Derived: the round-off of a level, as a difference of six of them shows it.
ROUND_OFF = 64 * np.finfo(float).eps
# Derived: the best step for a one-sided difference, and what is left after a cancellation.
HALF_DIGITS = ROUND_OFF**0.5
# Tuned: Simpson's rule errs by less than so many times its distance from the trapezoidal rule.
UNEXPLAINED = 10

ABSENT = np.empty(0)


class Level(NamedTuple):
    """The fields at one time. `System.level` adds what would cost each step a product."""

    values: Array  # at the nodes
    encoded: Array = ABSENT  # in the solver's coordinates
    linear: Array = ABSENT  # Lφ, likewise


class Hold(NamedTuple):
    """What restricts a step. Arrays but the targets are nodal values."""

    before: Array | None  # the last level, below which no irreversible field may fall
    targets: Array  # of the constraints
    stiffness: Array  # ρ
    gain: Array  # the most by which a sweep with that ρ understates an error
    density: Array | None = None  # a reaction that is given, so that nothing is projected


class Frame(NamedTuple):
    """What stays fixed during a step."""

    t: float  # at which the terms are taken
    tau: float
    base: Array  # at the nodes
    encoded: Array  # the same in the solver's coordinates
    theta: float = 1.0  # the terms are taken at base + θd, so ½ makes it the midpoint rule
    kick: Array | None = None  # the nodal load of the noise
    hold: Hold | None = None

    def reached(self, base: Array, d: Array) -> Array:
        return base + (d if self.theta == 1 else self.theta * d)


class Residual(NamedTuple):
    """The terms at an iterate."""

    frame: Frame
    iterate: Array
    inside: Array  # the same, with d that of φ within its bounds
    point: Point
    potentials: list[float]  # this rank's part of each Fᵢ
    slopes: Array  # each one's derivative, at the nodes
    loads: Array  # each bᵢ: the same, but zero in the fields that it does not drive
    load: Array | None  # Σᵢ bᵢ, in the solver's coordinates
    force: Array  # Lφ + Σᵢ bᵢ and the reactions, likewise
    supply: Array | None  # f at the nodes
    integrals: Array  # this rank's part of each constraint
    normals: Array  # each one's derivative, at the nodes


class Totals(NamedTuple):
    """The integrals of one solution."""

    quadratic: float
    potential: Array
    masses: Array
    squares: Array
    more: Array  # whatever else was summed with them


class System:
    """All that belongs to the mesh. It holds nothing of a run, and all methods are collective.

    An iterate is one vector: d at the nodes, then μ if any field is `chemical`, then d in the
    solver's coordinates if those are not the nodal values, then the constraints' multipliers.
    """

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self.problem, self.solver, self.comm = problem, solver, problem.comm
        fields, size = problem.fields, problem.size
        self.chemical = self._chemical_fields()
        supplied = *problem.sources.forced, *problem.mobilities.split, *problem.thermal.noisy
        self.supplied = sorted(set(supplied))
        self.nodal = slice(size)
        self.mu = slice(size, size * (1 + bool(self.chemical)))
        end = self.mu.stop + (0 if solver.nodal else solver.size)
        self.encoded = self.nodal if solver.nodal else slice(self.mu.stop, end)
        self.size = end + len(problem.constraints)
        self.multipliers = slice(end, self.size)

        self.volumes = np.array([field.space.volume for field in fields])
        self._counts = np.array([field.space.global_size for field in fields])
        self._ends = np.array([0, *(field.part.stop for field in fields)], np.int64)
        # A vector is judged as a whole. So is a simplex, since any of its fields may be absent.
        self._wholes = [
            np.array(group) for group in (*problem.components.kin, *problem.flow.simplices)
        ]

    def _chemical_fields(self) -> list[int]:
        """The fields whose μ the sweeps carry."""
        problem = self.problem
        wanted, conserved = problem.tracked[CHEMICAL], [f.conserved for f in problem.fields]
        if problem.driven:  # the power needs μ where it is not M⁻¹ times the force
            wanted = wanted | (problem.energetic & [f.fixed is not None for f in problem.fields])
            wanted = wanted | ((wanted & conserved).any() & np.array(conserved))
        return [int(i) for i in np.flatnonzero(wanted)]

    @cached_property
    def ripple(self) -> Array:
        """Random nodal values in ±1, the same on any number of ranks, and 0 on Dirichlet nodes."""
        fields = enumerate(self.problem.fields)
        return np.concatenate([noise(field.space, i) * field.free for i, field in fields])

    def spread(self, numbers: ArrayLike) -> Array:
        """Nodal values from one number for each field."""
        return np.repeat(numbers, [field.space.size for field in self.problem.fields])

    def frame(self, t: float, tau: float, base: Array) -> Frame:
        return Frame(t, tau, base, self.encode(base))

    def encode(self, values: Array) -> Array:
        """Nodal values in the solver's coordinates."""
        return self._converted(self.solver.encode, values, self.solver.size)

    def encode_load(self, load: Array) -> Array:
        return self._converted(self.solver.encode_load, load, self.solver.size)

    def decode(self, x: Array) -> Array:
        return self._converted(self.solver.decode, x, self.problem.size)

    def _converted(self, convert: Callable[[Array, Array], None], x: Array, size: int) -> Array:
        if self.solver.nodal:
            return x
        convert(x, out := np.empty(size))
        return out

    def level(self, values: Array | None = None, encoded: Array | None = None) -> Level:
        """The whole level, from its nodal values or from its coordinates."""
        x = self.encode(np.asarray(values)) if encoded is None else encoded
        return Level(self.decode(x) if values is None else values, x, self.linear(x))

    def departure(self, weights: Array, levels: Sequence[Level]) -> Level:
        """Σ weight × (level − the first). A sum is far cheaper than a transform."""
        values = combine(weights, (level.values for level in levels), levels[0].values)
        if self.solver.nodal:
            return Level(values, values)
        encoded = [self.coordinates(level) for level in levels[: len(weights)]]
        return Level(values, combine(weights, encoded, encoded[0]))

    def coordinates(self, level: Level) -> Array:
        return self.encode(level.values) if level.encoded is ABSENT else level.encoded

    def iterate(self, frame: Frame, d: Level, drive: Array | None) -> Array:
        """The iterate with the drive's μ, and with this d but for the Dirichlet values."""
        y, increment = np.zeros(self.size), d.values
        y[self.nodal] = increment
        if self.problem.moving:
            y[self.nodal] += self.problem.bounded(frame.base + increment, frame.t)
            y[self.nodal] -= frame.base + increment
        if drive is not None and self.chemical:
            y[self.mu] = drive[CHEMICAL]
        if not self.solver.nodal:
            y[self.encoded] = self.coordinates(d)
        return y

    def inside(self, frame: Frame, y: Array) -> tuple[Array, Point]:
        """The iterate with d projected into the bounds, and where its terms are taken."""
        values, reaction = frame.reached(frame.base, y[self.nodal]), None
        if hold := frame.hold:
            density = hold.density
            if self.problem.bounds and density is None:
                s, values, y = values, self.problem.bounds.project(values, hold.before), y.copy()
                density = hold.stiffness * (s - values)
                y[self.nodal] = np.where(s == values, y[self.nodal], values - frame.base)
                y[self.encoded] = self.encode(y[self.nodal])
            reaction = Reaction(frame.t, density, y[self.multipliers].copy())
        drive = self.problem.new_drive() if self.chemical or self.problem.tracked.any() else None
        if drive is not None and self.chemical:
            drive[CHEMICAL] = y[self.mu]
        if drive is not None and len(drive) > RATE:
            drive[RATE] = y[self.nodal] / frame.tau
        return y, Point(frame.t, values, drive, reaction)

    def increment(self, frame: Frame, y: Array) -> Array:
        """That d alone, at the nodes."""
        return (self.inside(frame, y)[0] if self.problem.bounds else y)[self.nodal]

    def held(self, point: Point) -> Mask:
        """The nodes that a bound holds."""
        if point.reaction is None or point.reaction.density is None:
            return np.zeros(self.problem.size, bool)
        return self.problem.bounds.held(point.values, point.reaction.density)

    def _resisted(self, reaction: Reaction, normals: Array) -> Array:
        """The reactions as a load, in the solver's coordinates."""
        load = reaction.multipliers @ self.energetic(normals, nodal=True)
        if reaction.density is not None:
            load += self.problem.bounds.weights * reaction.density
        return self.encode_load(load)

    def residual(self, frame: Frame, y: Array, bounds: Sequence[float]) -> Residual:
        """Evaluate every term. `bounds` are the mobilities m̄ that Ḡ holds."""
        problem, (inside, point) = self.problem, self.inside(frame, y)
        problem.set_time(frame.t)
        slopes = np.empty((len(problem.potentials), problem.size))
        potentials = problem.potentials.evaluate(point.values, slopes)
        loads = self.energetic(slopes, nodal=True)
        x = (
            point.values
            if self.solver.nodal
            else frame.reached(frame.encoded, inside[self.encoded])
        )
        force, load = self.linear(x), None
        if len(loads):
            force += (load := self.encode_load(_total(loads)))
        integrals, normals = problem.constraints.evaluate(point.values)
        if point.reaction:
            force += self._resisted(point.reaction, normals)
        supplies = [term.supply(point, bounds) for term in problem.terms]
        supplies += [] if frame.kick is None else [frame.kick]
        supply = sum(supplies[1:], supplies[0]) if supplies else None
        terms = potentials, slopes, loads, load, force, supply
        return Residual(frame, y, inside, point, *terms, integrals, normals)

    def energetic(self, x: Array, nodal: bool = False) -> Array:
        """The vector, or its rows, with zeros in the Diffusing fields."""
        for n, i in enumerate(self.problem.diffusion.fields):
            x = x if n else x.copy()
            x[..., self.problem.fields[i].part if nodal else self.solver.parts[i]] = 0
        return x

    def linear(self, x: Array) -> Array:
        """Lx, in the solver's coordinates."""
        out = np.empty(self.solver.size)
        self.solver.quadratic(x, out)
        return out

    def stiffness(self, operator: Operator, d: Array) -> Array:
        """(θL + Σ) d, in the solver's coordinates."""
        force = (operator.theta + operator.sigma.quadratic) * self.linear(d)
        self.solver.stabilize(d, operator.sigma, force)
        return force

    def rates(self, supply: Array | None, fields: Sequence[int]) -> Array:
        """The rate that a load stands for in these fields, in the solver's coordinates."""
        out = np.zeros(self.solver.size)
        if supply is not None:
            self.solver.rate(supply, out, fields)
        return out

    def norms(self, vectors: Sequence[Array]) -> Array:
        """Root mean squares over the nodes: by vector, then whole or less its mean, then field."""
        # Each rank takes its squares about its own mean, so nothing cancels.
        own = moments(vectors, self._ends)
        counts, means, squares = gather(self.comm, own).transpose(3, 0, 1, 2)
        mean = (counts * means).sum(axis=0) / self._counts
        variance = (squares + counts * (means - mean) ** 2).sum(axis=0) / self._counts
        found = np.stack([variance + mean**2, variance], axis=1)
        for group in self._wholes:
            found[..., group] = found[..., group].sum(axis=-1, keepdims=True)
        return np.asarray(np.sqrt(found))

    def potential(self, values: Array, t: float) -> Array:
        """Each Fᵢ."""
        self.problem.set_time(t)
        return reduce(self.comm, self.problem.potentials.evaluate(values))

    def forces(self, values: Array, t: float) -> tuple[list[float], Array]:
        """This rank's part of each Fᵢ, and each bᵢ in the solver's coordinates."""
        self.problem.set_time(t)
        loads = np.empty((len(self.problem.potentials), self.problem.size))
        energies = self.problem.potentials.evaluate(values, loads)
        if self.solver.nodal:
            return energies, loads
        encoded = np.empty((len(loads), self.solver.size))
        for load, row in zip(loads, encoded, strict=True):
            self.solver.encode_load(load, row)
        return energies, encoded

    def heat(self, values: Array, start: float, end: float) -> Array:
        """The work that time does on each potential while the fields stand still."""
        before = self.potential(values, start)
        return np.asarray(self.potential(values, end) - before)

    def drive_at_rest(self, values: Array, t: float) -> Array:
        """A first guess at a drive: μ of these fields, and a rate of zero."""
        problem, drive = self.problem, self.problem.new_drive()
        force = self.linear(self.encode(values)) + self.forces(values, t)[1].sum(axis=0)
        # On Dirichlet nodes the force holds the wall's reaction too, so those fields get no guess.
        free = problem.tracked[CHEMICAL] & [field.fixed is None for field in problem.fields]
        self.solver.densities(force, drive[CHEMICAL], np.flatnonzero(free).tolist())
        return drive

    def totals(self, level: Level, t: float, more: Sequence[float] = ()) -> Totals:
        """The integrals of a level, in one reduction with `more` parts of sums."""
        self.problem.set_time(t)
        return self._totals(level, self.problem.potentials.evaluate(level.values), more)

    def totals_in_motion(self, level: Level, point: Point, rate: Array) -> Totals:
        """The same with the power from outside and the rate of dissipation, at this φ_t."""
        problem = self.problem
        problem.set_time(point.t)
        loads = np.empty((len(problem.potentials), problem.size))
        potentials = problem.potentials.evaluate(point.values, loads)
        flows = self._flows(point, rate, level.linear, _total(loads))
        return self._totals(level, potentials, flows)

    def _totals(self, level: Level, potentials: list[float], more: Sequence[float]) -> Totals:
        quadratic = [float(level.encoded @ level.linear) / 2]
        masses, squares = self.problem.masses(level.values), self.solver.squares(level.encoded)
        parts = quadratic, potentials, masses, squares, list(more)
        found = reduce(self.comm, [number for part in parts for number in part])
        ends = accumulate(map(len, parts), initial=0)
        first, *others = (found[start:end] for start, end in pairwise(ends))
        return Totals(float(first[0]), *others)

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
        """This rank's part of the power from outside, and of the dissipation |μ|²_G."""
        problem = self.problem
        gain = float(linear @ rate[self.encoded] + load @ rate[self.nodal])
        if not problem.driven:
            return [0.0, -gain]
        # Gμ = f − Mφ_t. But for a conserved field that difference may be lost in a stiff source.
        exact = [i for i in self.chemical if problem.fields[i].conserved]
        others = [i for i in problem.sources.forced if i not in exact and problem.energetic[i]]
        supply = problem.sources.supply(point, ()) if others else None
        force, moved = linear + self.encode_load(load), self.rates(supply, others)
        moved -= rate[self.encoded]
        if point.reaction:
            force += self._resisted(point.reaction, problem.constraints.evaluate(point.values)[1])
        lost = self._diffused(point, exact) if exact else 0.0
        for i, (field, part) in enumerate(zip(problem.fields, self.solver.parts, strict=True)):
            if not problem.energetic[i]:  # all that it does to the energy is work
                continue
            if field.fixed is not None:  # there the force holds the wall's reaction too
                assert point.drive is not None
                field.space.mass.matrix.apply(point.drive[CHEMICAL, part], force[part])
            lost += 0.0 if i in exact else float(force[part] @ moved[part])
        return [gain + lost, lost]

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


def _total(loads: Array) -> Array:
    return loads[0] if len(loads) == 1 else loads.sum(axis=0)
