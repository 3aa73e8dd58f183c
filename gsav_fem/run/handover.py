"""Takes a run from the driver of one mesh to that of the next, with its past levels."""

from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..adapt.rebinding import frozen
from ..adapt.transfer import Transfer
from ..galerkin.operators import DiscreteField
from ..linear.base import Operator
from ..method.accounts import with_new_potentials
from ..method.state import State
from ..parallel import Array, reduce
from ..system.restricted import Restricted
from .driver import Driver
from .memory import Memory


class Parting(NamedTuple):
    """All that is needed of the old mesh, taken before its Functions move."""

    memory: Memory
    surprise: Array | None
    fields: list[DiscreteField]
    spaces: list[fem.FunctionSpace]

    @classmethod
    def of(cls, driver: Driver) -> "Parting":
        memory, problem = driver.memory(), driver.problem
        spaces = [frozen(field.space.V) for field in problem.fields]
        return cls(memory, driver.surprise(), problem.fields, spaces)

    @property
    def rows(self) -> list[Array]:
        return [*self.memory.rows, *([] if self.surprise is None else [self.surprise])]


def hand_over(old: Parting, driver: Driver, transfer: Transfer) -> None:
    """The new driver goes on as the old one would. The jump of the energy is work. Collective."""
    parts = zip(old.fields, old.spaces, driver.problem.fields, strict=True)
    rows = list(np.hstack([_carried(old.rows, *part, transfer) for part in parts]))
    t = old.memory.numbers["state"]["t"]
    driver.restart(rows[0], t, None)
    driver.prepare()
    roughness = driver.scale.roughness
    driver.recall(Memory(rows, old.memory.numbers))
    driver.state = replace(driver.state, scale=replace(driver.scale, roughness=roughness))
    _shift(driver, 0.0)
    # A new mesh starts a fast transient, which would hold the steps down. So all levels move until
    # a step departs from its prediction just as it did on the old mesh.
    if old.surprise is not None and (surprise := driver.surprise()) is not None:
        _shift(driver, surprise - rows[-1])


def rearrange(driver: Driver) -> None:
    """Go on from a state that was mapped on its own mesh. The jump of the energy is work."""
    _shift(driver, 0.0)
    driver.commit(driver.state)


def _carried(
    rows: list[Array],
    old: DiscreteField,
    V: fem.FunctionSpace,
    new: DiscreteField,
    transfer: Transfer,
) -> Array:
    """One field's part of each row, with the integral that it had."""
    before, after = old.space, new.space
    local = np.array([before.expand(row[old.part], np.empty(before.local_size)) for row in rows])
    moved = np.array([after.restrict(row) for row in transfer(V, after.V, local)])
    masses = [before.weights @ row[old.part] for row in rows]
    return _with_masses(moved, reduce(after.comm, masses), after.weights, after.comm)


def _with_masses(rows: Array, masses: Array, weights: Array, comm: MPI.Comm) -> Array:
    """A weight or a curved cell leaves a little over. Where a field is extreme it gets none."""
    ends = [each.max(axis=1, initial=-np.inf) for each in (rows, -rows)]
    high, below = reduce(comm, ends, MPI.MAX)[:, :, None]
    shares = (high - rows) * (rows + below)
    held, room = reduce(comm, [rows @ weights, shares @ weights])
    factors = np.divide(masses - held, room, out=0 * room, where=room > 0)
    return np.asarray(rows + factors[:, None] * shares)


def _shift(driver: Driver, change: Array | float) -> None:
    """Add the change to every level, set their walls, and measure the newest again."""
    state, system, problem = driver.state, driver.system, driver.problem
    if isinstance(change, np.ndarray):
        masses = reduce(system.comm, problem.masses(change))
        for field, mass in zip(problem.fields, masses, strict=True):
            own, weights = change[field.part], field.space.weights
            if size := reduce(system.comm, [np.abs(own) @ weights])[0]:
                own -= mass / size * np.abs(own)
    levels = []
    for level, gap in zip(state.levels, state.gaps(state.t), strict=True):
        problem.set_time(state.clock - gap)
        values = problem.held(level.values + change, keep_mass=True)
        levels.append(system.level(restored(driver, values)))
    driver.state = _measured(driver, replace(state, levels=tuple(levels)))


def restored(driver: Driver, values: Array) -> Array:
    """Nodal values near these, with their masses, that keep the bounds and the constraints."""
    system, state = driver.system, driver.state
    if not system.problem.flow.restricted:
        return values
    if not state.targets:
        return driver.bdf.masses.confined(values)
    wanted = Operator(driver.dt, 1.0, driver.stabilizer.given, tuple(state.envelope.bounds))
    setup = state.setup or driver.bdf.preconditioners.constant(state.point, wanted, None, True)
    preconditioner = driver.bdf.preconditioners.of(setup)
    assert isinstance(preconditioner, Restricted)
    frame = system.frame(state.clock, setup.operator.tau, values)
    residual = system.residual(frame, np.zeros(system.size), setup.held(system))
    return driver.bdf.masses.confined(values, state.targets, preconditioner.responses(residual))


def _measured(driver: Driver, state: State) -> State:
    old, new = state.observables, driver.system.totals(state.levels[0], state.clock)
    jump = new.quadratic - old.quadratic
    now = replace(old, quadratic=new.quadratic, masses=new.masses, squares=new.squares)
    now = replace(now, work=old.work + jump, modified_energy=old.modified_energy + jump)
    return with_new_potentials(driver.paper, replace(state, observables=now))
