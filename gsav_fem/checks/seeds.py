"""Whether the tensor solver's round-off has seeded an instability."""

from mpi4py import MPI

import numpy as np

from ..errors import AccuracyWarning
from ..galerkin.space import Space
from ..parallel import Array, anywhere, reduce
from .run import Run


class TransformSeeds:
    """A transform puts round-off on every node, and an unstable state at rest magnifies it."""

    # Derived: nodes this near to their start, over the field's size, have felt only round-off,
    # as long as that has grown by no more than e to the EARLY.
    QUIET, EARLY = 1e-9, 10
    # Derived: by e to the LATE, round-off of 1e-14 has reached a part in a thousand.
    LATE = 25
    # Derived: about √ε, the best nudge for a one-sided difference.
    NUDGE = 1e-7

    def __init__(self, run: Run) -> None:
        self._run, self._origin = run, run.observables.t
        self.remeshed()

    def remeshed(self) -> None:
        run = self._run
        self._start, self._quiet = np.empty(0), np.empty(0, dtype=bool)
        self._confirmed = False
        harmless = run.solver.nodal or run.problem.thermal  # noise outweighs it
        self._rate = 0.0 if harmless else self._find_quiet_nodes()

    def check(self) -> Warning | None:
        run = self._run
        growth = self._rate * (run.observables.t - self._origin)
        if 0 < growth < self.EARLY:
            self._quiet &= np.abs(run.newest - self._start) <= self.QUIET * self._sizes()
        elif growth and not self._confirmed:
            # The instability may have passed, as it does at the junctions of a polycrystal.
            self._quiet &= self._slopes(self._force(run.newest)) < 0
            self._confirmed = True
        if growth < self.LATE or not anywhere(run.problem.comm, self._quiet.any()):
            return None
        return AccuracyWarning(
            "The fast solver for boxes spreads round-off everywhere. A part of this box starts at "
            f"rest in an unstable state, where by t = {run.observables.t:g} that round-off has "
            'grown large. Use solver="direct", which leaves such a region at rest.'
        )

    def _sizes(self) -> Array:
        run, sizes = self._run, np.empty(self._run.problem.size)
        for field, square in zip(run.problem.fields, run.observables.squares, strict=True):
            sizes[field.part] = np.sqrt(square / field.space.volume)
        return sizes

    def _find_quiet_nodes(self) -> float:
        """The fastest growth rate at nodes that feel no force while others do."""
        run, problem, rate = self._run, self._run.problem, 0.0
        force = self._force(run.newest)
        slopes = self._slopes(force)
        linear, quiet = np.empty(problem.size), np.zeros(problem.size, dtype=bool)
        x, pull = np.empty((2, run.solver.size))
        run.solver.encode(run.newest, x)
        run.solver.quadratic(x, pull)
        run.solver.decode(pull, linear)
        for field, symbol in zip(problem.fields, problem.symbols, strict=True):
            part, slope = field.part, slopes[field.part]
            # A uniform force moves no conserved field, so there only the linear part tells.
            felt = abs(linear[part] if field.conserved else linear[part] + force[part])
            largest = reduce(problem.comm, [felt.max(initial=0)], MPI.MAX)[0]
            quiet[part] = (felt < self.QUIET * largest) & (slope < 0)
            quiet[part] &= _fills_a_cell(field.space, quiet[part])
            concave = reduce(problem.comm, [(-slope).max(initial=0, where=quiet[part])], MPI.MAX)[0]
            rate = max(rate, float(np.max(symbol.mobility * (concave - symbol.stiffness))))
        if rate > 0:
            self._start, self._quiet = run.newest.copy(), quiet
        return rate

    def _slopes(self, force: Array) -> Array:
        """How the force on each field changes with that field."""
        run, nudges = self._run, self.NUDGE * self._sizes()
        slopes = np.empty_like(force)
        for part in (field.part for field in run.problem.fields):
            nudged = run.newest.copy()
            nudged[part] += nudges[part]
            slopes[part] = (self._force(nudged) - force)[part] / nudges[part]
        return slopes

    def _force(self, values: Array) -> Array:
        """The potentials' force at each node, less that of the sources where they act as one."""
        run, problem = self._run, self._run.problem
        loads = np.zeros((1 + len(problem.potentials), problem.size))
        problem.potentials.evaluate(values, loads[1:])
        if problem.forced:
            problem.source(values, run.observables.t, loads[0])
        for field in problem.fields:
            loads[0, field.part] *= 0 if field.conserved else -1
        return np.asarray(
            loads.sum(axis=0) / np.concatenate([f.space.weights for f in problem.fields])
        )


def _fills_a_cell(space: Space, marked: Array) -> bool:
    """Lone nodes are no region: the middle of an interface feels no force either. Collective."""
    local = space.expand(marked.astype(float), np.empty(space.local_size))
    return anywhere(space.comm, local[space.V.dofmap.list].all(axis=1).any())
