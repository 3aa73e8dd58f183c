"""Measures a sweep by repeating it a little beside its iterate. Each probe costs one sweep."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..linear.base import NEGLIGIBLE
from ..parallel import Array, reduce
from .constant import Preconditioner
from .system import ROUND_OFF, Residual, System


class Sweep(NamedTuple):
    residual: Residual
    preconditioner: Preconditioner
    correction: Array


class Probes:
    def __init__(self, system: System) -> None:
        self._system, self.count = system, 0

    def noise(self, sweep: Sweep) -> Array:
        """For each field, what round-off in the iterate and the loads does to the correction."""
        system, ripple = self._system, ROUND_OFF * self._system.ripple
        moved = self._residual(sweep, self._free(sweep, ripple * sweep.residual.point.values))
        force = moved.force + system.encode_load(ripple * np.abs(moved.loads).sum(axis=0))
        supply = None if moved.supply is None else moved.supply * (1 + ripple)
        correction = sweep.preconditioner.correct(moved._replace(force=force, supply=supply))
        return np.nan_to_num(system.norms([(correction - sweep.correction)[system.nodal]])[0, 0])

    def gain(self, sweep: Sweep, sizes: Array) -> Array:
        """For each field, the most by which the correction understates an error at a node.

        A stale Jacobian may be far too stiff at a few nodes, such as those that leave an obstacle.
        """
        system = self._system
        nudge = self._free(sweep, NEGLIGIBLE * system.spread(sizes) * np.sign(system.ripple))
        correction = sweep.preconditioner.correct(self._residual(sweep, nudge))
        undone = (sweep.correction - correction)[system.nodal] / nudge
        parts = [field.part for field in system.problem.fields]
        least = [undone[part].min(initial=1, where=nudge[part] != 0) for part in parts]
        return 1 / np.maximum(reduce(system.comm, np.nan_to_num(least), MPI.MIN), ROUND_OFF)

    def gain_along(self, sweep: Sweep, error: Array, floor: Array) -> Array:
        """The same for this nodal error as a whole, in the fields where it is above the floor.

        A Jacobian from a little beside the solution may be far too stiff for a slow interface.
        """
        system, error = self._system, self._free(sweep, error)
        correction = sweep.preconditioner.correct(self._residual(sweep, error))
        given, undone = system.norms([error, (correction - sweep.correction)[system.nodal]])[:, 0]
        return np.where(given > floor, np.fmin(given / undone, 1 / ROUND_OFF), 1.0)

    def _free(self, sweep: Sweep, nudge: Array) -> Array:
        """Without what the Jacobian takes for forbidden by the bounds."""
        bounds, point = self._system.problem.bounds, sweep.preconditioner.setup.point
        return bounds.tangent(nudge, self._system.held(point)) if bounds and point else nudge

    def _residual(self, sweep: Sweep, nudge: Array) -> Residual:
        """The reaction of the bounds stays as it is, so that no node changes sides."""
        system, y, frame = self._system, sweep.residual.inside.copy(), sweep.residual.frame
        if frame.hold and (reaction := sweep.residual.point.reaction):
            frame = frame._replace(hold=frame.hold._replace(density=reaction.density))
        y[system.nodal] += nudge
        y[system.encoded] = system.encode(y[system.nodal])
        self.count += 1
        return system.residual(frame, y, sweep.preconditioner.setup.held(system))
