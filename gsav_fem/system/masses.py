"""Keeps to round-off what the sweeps keep only roughly: the masses, and the constraints."""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..errors import StepError
from ..flow.drives import RATE
from ..flow.expressions import terminals
from ..flow.given import is_ufl
from ..galerkin.vectors import combine
from ..linear.base import NEGLIGIBLE
from ..parallel import Array, on_root, reduce
from .system import ROUND_OFF, Frame, Hold, System

# Tuned: the rounds of Newton's method in `closed`. A few do, unless many nodes reach a bound.
ROUNDS = 40


class Masses:
    """Methods are collective.

    Attributes:
        kept: the fields whose mass is known without any sweep.
    """

    def __init__(self, system: System) -> None:
        self._system, self._problem = system, system.problem
        flow, fields = system.problem.flow, system.problem.fields
        self._free = [field.free for field in fields]
        self._rooms = reduce(system.comm, [np.sum(f.space.weights * f.free) for f in fields])
        # A field's mass needs no sweeps, unless its source holds more of the solution than rates.
        rates = {function for function, (row, _) in flow.derived.items() if row == RATE}
        solution = {*flow.fields, *flow.equilibrium_fields, *flow.derived} - rates
        sources = [dynamics.source for dynamics in flow.dynamics]
        self.kept = [
            i
            for i, (field, source) in enumerate(zip(fields, sources, strict=True))
            if (source is None or solution.isdisjoint(terminals(source)))
            and (field.keeps_mass or self._only_diffuses(i))
        ]
        self._fed = [source is not None for source in sources]

    def _only_diffuses(self, i: int) -> bool:
        """Whether a field with a source keeps its integral otherwise, as a temperature does."""
        system, problem = self._system, self._problem
        field, dynamics = problem.fields[i], problem.flow.dynamics[i]
        if i in problem.bounds.fields:  # they may add or take, but plain diffusion keeps to numbers
            plain = dynamics.source is None and dynamics.flux is None and not dynamics.irreversible
            plain &= not any(map(is_ufl, dynamics.bounds))
            return plain and field.fixed is None and not problem.energetic[i]
        if not problem.energetic[i]:
            return field.fixed is None
        forms = problem.flow.potential + problem.flow.constraints
        held = any(dynamics.field in terminals(form) for form in forms)
        uniform = field.kinetics[1] is field.space.mass and not field.split
        if held or not (field.forced and uniform and field.fixed is None):
            return False
        ones = system.spread(np.eye(len(problem.fields))[i])
        flat, rough = (system.linear(system.encode(x)) for x in (ones, ones * system.ripple))
        sizes = reduce(system.comm, [flat @ flat, ROUND_OFF**2 * rough @ rough])
        return bool(np.less_equal(*sizes))

    def gains(self, frame: Frame, y: Array, fields: Sequence[int]) -> Array:
        """This rank's part of the mass that sources give these fields in a step."""
        system, problem = self._system, self._problem
        if not (fed := [i for i in fields if self._fed[i]]):
            return np.zeros(len(fields))
        problem.set_time(frame.t)
        supply = problem.sources.supply(system.inside(frame, y)[1], ())
        masses = problem.masses(system.decode(system.rates(supply, fed)))
        return frame.tau * np.array(masses)[list(fields)]

    def conserve(self, frame: Frame, y: Array) -> None:
        """Take out of the iterate whatever mass the sweeps and their round-off have let in."""
        fields = self._problem.fields
        masses = [fields[i].space.weights @ y[fields[i].part] for i in self.kept]
        excess = reduce(self._system.comm, masses - self.gains(frame, y, self.kept))
        for i, mass in zip(self.kept, excess, strict=True):
            self._shift(y, i, -mass / self._rooms[i])

    def _shift(self, y: Array, i: int, amount: float) -> None:
        """Add so much to the iterate, at the free nodes of one field."""
        system = self._system
        y[self._problem.fields[i].part] += amount * self._free[i]
        if not system.solver.nodal:
            part = system.solver.parts[i]
            y[system.encoded][part] += amount * self._uniform[part]

    @cached_property
    def _uniform(self) -> Array:
        return self._system.encode(np.ones(self._problem.size))

    def closed(self, frame: Frame, y: Array, responses: Array, gains: Array) -> Array:
        """The same under bounds and constraints, by Newton's method.

        The `kept` fields gain these masses beside the base, of which each rank gives its part. The
        iterate moves by a uniform s in those fields, and along the constraints' `responses`.
        Without any of those, the constraints are left as they are.
        """
        system, problem, count = self._system, self._problem, len(self.kept)
        assert frame.hold is not None
        if not count + len(responses):
            return y
        shifts, weights = np.zeros((count, system.size)), np.zeros((count, problem.size))
        for shift, row, i in zip(shifts, weights, self.kept, strict=True):
            self._shift(shift, i, 1.0)
            row[problem.fields[i].part] = problem.fields[i].space.weights
        directions, nodal = [*shifts, *responses], system.nodal
        targets = np.append(np.zeros(count), frame.hold.targets[: len(responses)])
        # The round-off of a field in a simplex is that of the sum.
        summed = [i for group in problem.bounds.simplices for i in group]
        sums = system.spread(np.isin(range(len(problem.fields)), summed))
        for _ in range(ROUNDS):
            inside, point = system.inside(frame, y)
            rows, reached = weights, weights @ inside[nodal] - gains
            if len(responses):
                integrals, normals = problem.constraints.evaluate(point.values)
                rows, reached = np.vstack([rows, normals]), np.append(reached, integrals)
            moves = [each[nodal] for each in directions]
            if problem.bounds:
                held = system.held(point)
                moves = [problem.bounds.tangent(each, held) for each in moves]
            sizes = np.abs(rows) @ (np.abs(point.values) + sums) + np.abs(reached)
            parts = np.column_stack([rows @ np.transpose(moves), reached, sizes])
            if not np.isfinite(totals := reduce(system.comm, parts)).all():
                break
            gaps = targets - totals[:, -2]
            y = combine(np.append(1.0, solved(system.comm, totals[:, :-2], gaps)), [y, *directions])
            if (np.abs(gaps) <= ROUND_OFF * totals[:, -1]).all():
                return y
        raise StepError(
            "Its masses and constraints cannot all be kept. The constraints may have come to "
            "depend on one another, or the bounds may leave them no room."
        )

    def confined(
        self, values: Array, targets: Sequence[float] = (), responses: Array | None = None
    ) -> Array:
        """Nodal values near these and with their masses, within the bounds.

        With `responses`, they also meet the `targets` of the constraints.
        """
        system, ones = self._system, np.ones(len(values))
        frame = system.frame(0.0, 1.0, values)._replace(
            hold=Hold(None, np.array(targets), ones, ones)
        )
        responses = np.empty((0, system.size)) if responses is None else responses
        y = self.closed(frame, np.zeros(system.size), responses, np.zeros(len(self.kept)))
        return system.inside(frame, y)[1].values

    def check_room(self, frame: Frame, y: Array) -> None:
        """Raise StepError if a source would give a field more mass than its bounds can hold."""
        fields, bounds = self._problem.fields, self._problem.bounds
        fed = [i for i in bounds.fields if fields[i].keeps_mass and fields[i].forced]
        for i, gain in zip(fed, self.gains(frame, y, fed), strict=True):
            mass = fields[i].space.weights @ frame.base[fields[i].part] + gain
            if fault := bounds.overflow(i, mass):
                raise StepError(fault)


def solved(comm: MPI.Comm, matrix: Array, gaps: Array) -> Array:
    """On rank 0. The masses of a simplex add up to the volume, so the matrix may be singular."""

    def solve() -> Array:
        if not np.isfinite(matrix).all():
            return np.full(len(gaps), np.nan)
        scales = np.sqrt(np.abs(matrix.diagonal()))
        scales = np.divide(1, scales, out=0 * scales, where=scales > 0)
        scaled = matrix * scales * scales[:, None]
        return np.asarray(scales * np.linalg.lstsq(scaled, scales * gaps, NEGLIGIBLE**1.5)[0])

    return on_root(comm, solve)
