"""The stepper that `solve` drives: it can be saved, restored, and read between two steps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple, Protocol

import numpy as np
from dolfinx import fem

from ..adapt.leaves import Leaves
from ..control.goal import Goal
from ..control.settings import Adaptive
from ..galerkin.cell_values import cell_labels
from ..galerkin.lumping import is_plain
from ..io.checkpoint import Identity, Labels, Snapshot, Tree
from ..io.history import Row
from ..method.observables import Observables
from ..parallel import Array, anywhere
from .identity import identity
from .inputs import Changes, Inputs
from .memory import Memory
from .recorder import Record, Recorder
from .stepper import Move, Stepper, quiet


class Moment(NamedTuple):
    """The run between two steps. Nothing that happens later changes it."""

    memory: Memory
    fields: list[Array]  # the user's Functions, by component
    inputs: list[Array]


class Tracker(Protocol):
    """Follows grains. Their numbers belong to the run, and so to its files."""

    def follow(self, stepper: Stepper) -> None: ...

    def numbers(self) -> fem.Function: ...

    def memory(self) -> dict[str, Any]: ...

    def recall(self, memory: dict[str, Any] | None) -> None: ...


class Resumable(Stepper):
    """Made without reading the fields, which mean nothing if a checkpoint is to be restored."""

    _past: Observables | None = None  # what a record sees in place of the last step
    tracker: Tracker | None = None
    moved: tuple[Move, ...] = ()  # since the last step

    def _begin(self, t: float) -> None:
        self._t_start = t

    def advance(self, goal: Goal) -> None:
        """One step of a longer run."""
        self.moved = ()
        self._advance(goal)

    def start(self) -> None:
        super()._begin(self._t_start)
        if self.tracker:
            self.tracker.follow(self)
            super()._begin(self._t_start)  # what that has moved is part of the start

    def confine(self) -> None:
        """Take out what an interpolation of the fields has put beyond their bounds."""
        if (problem := self._problem).bounds:
            with quiet():
                problem.assign(self._driver.bdf.masses.confined(problem.present()))

    def make(self, move: Move) -> None:
        """Repeat a move of another run."""
        self._rearrange(move, lambda: None)

    def _rearrange(self, move: Move | None, repaint: Callable[[], None]) -> None:
        super()._rearrange(move, repaint)
        self.moved += (move,) if move else ()

    @property
    def driven(self) -> bool:
        """Whether anything in the flow can do work on it."""
        problem, others = self._problem, bool(self._problem.controls or self.tracker)
        return problem.driven or problem.heated or problem.steerable or others

    @property
    def fixed_step(self) -> float:
        """The step, or 0 under step control."""
        return 0.0 if isinstance(self._dt, Adaptive) else self._dt

    @property
    def settings(self) -> dict[str, Any]:
        """The step and the scheme, as plain data."""
        dt, scheme = self._dt, self.scheme
        step = {"dt": "adaptive"} | asdict(dt) if isinstance(dt, Adaptive) else {"dt": dt}
        options = {"scheme": type(scheme).__name__} | vars(scheme)
        return _plain(step | options | ({"formula": "automatic"} if self._free_order else {}))

    def identify(self) -> Identity:
        """What a checkpoint must match."""
        with quiet():
            self._identity = identity(self._problem, self._driver.solver)
        return self._identity

    def labels_on(self, tree: Tree | None) -> Labels:
        """This rank's part of the mesh, for a checkpoint with this tree."""
        if tree is not None:
            raise ValueError(
                "The checkpoint is of a run whose mesh follows the solution. Resume it with "
                "adapt=Refine(), or choose another `out`."
            )
        return self._labels()

    def _labels(self) -> Labels:
        nodes = [field.space.landmarks for field in self._problem.fields]
        return Labels(nodes, cell_labels(self.flow.mesh))

    def reseed(self, keep: Callable[[], None]) -> None:
        """Resolve what callbacks have drawn with `starts`, after a call of `keep`."""

    def adapt(self, t_end: float, keep: Callable[[], None]) -> bool:
        """Change the mesh if that is due, after a call of `keep`. False if the run must stop."""
        return True

    @property
    def leaves(self) -> Leaves | None:
        """Those of the mesh, if it is adapted."""
        return None

    def overwritten(self) -> list[Array]:
        """The fields' local values after the last step, if they have been changed since."""
        if not self._problem.rewritten():
            return []
        fields, newest = self._problem.fields, self._driver.newest
        local = [f.space.expand(newest[f.part], np.empty(f.space.local_size)) for f in fields]
        return self._problem.components.joined(local)

    def row(self, state: Observables | None = None) -> Row:
        """A row of the history."""
        s = state or self._state
        xi = np.resize(s.xi, len(self.flow.potential))
        masses = self._problem.components.entries(s.masses)
        return Row(s.t, s.dt, s.energy, s.modified_energy, s.dissipation, xi, masses, s.work)

    def show(self, t: float) -> Row:
        """Put the solution at a time within the last step into the fields, and return its row."""
        with quiet():
            values, state = self._driver.look_back(t)
        self._write(values, t)
        return self.row(state)

    def record(self, record: Mapping[str, Record] | None) -> list[str]:
        """Measure these from now on. Returns their names."""
        self._record, self._recorder = record, Recorder(record, self._problem)
        self._inputs = Inputs(self._problem, self._recorder.forms)
        return self._recorder.names

    def measure(self, t: float) -> Array:
        """The records at a time within the last step. The stepper and the fields show that time."""
        recorder = self._recorder
        if t == self.t or not recorder.names:
            return recorder.measure(self)
        with quiet():
            values, self._past = self._driver.look_back(t)
        self._write(values, t)
        try:
            return recorder.measure(self)
        finally:
            self._past = None
            self.show(self.t)

    @property
    def _state(self) -> Observables:
        return self._past or super()._state

    def moment(self, changed: bool = True) -> Moment:
        """The present, which callbacks may have `changed` since the last step."""
        (rows, numbers), problem = self._driver.memory(), self._problem
        if changed:
            numbers |= {"steered": problem.steered(), "rebound": problem.rebound()}
        if self.tracker:
            numbers |= {"grains": self.tracker.memory()}
        fields = [function.x.array.copy() for function in self._scalars()]
        return Moment(Memory(rows, _plain(numbers)), fields, self._inputs.copies())

    def _scalars(self) -> list[fem.Function]:
        """The user's fields as they are now, by component."""
        self._problem.components.take()
        return self._problem.flow.fields

    def may_differ(self, moment: Moment) -> bool:
        """Whether the flow has inputs to change, or its fields are not those of that moment."""
        pairs = zip(self._scalars(), moment.fields, strict=True)
        moved = any((function.x.array != then).any() for function, then in pairs)
        return anywhere(self._problem.comm, moved or moment.inputs)

    def snapshot(
        self, moment: Moment, columns: list[str], history: Array, callbacks_since: float | None
    ) -> Snapshot:
        """The run at the moment of the history's last row."""
        (rows, numbers), values, levels = moment.memory, [], []
        for field, present in zip(self._problem.fields, moment.fields, strict=True):
            local = np.empty((len(rows), field.space.local_size))
            for row, level in zip(rows, local, strict=True):
                field.space.expand(row[field.part], level)
            # A callback's change to a field counts, unless no run could go on from it.
            values.append(np.where(np.isfinite(present), present, local[0])[: field.space.owned])
            levels.append(local[:, : field.space.owned])
        changes = self._inputs.changes(moment.inputs)
        memory = {
            "settings": self.settings,
            "inputs": changes.entries,
            "callbacks since": callbacks_since,
            "further rows": len(rows) - len(numbers["steps"]),
        }
        return Snapshot(
            identity=self._identity,
            t=float(history[-1, 0]),
            columns=columns,
            history=history,
            stepper=memory | numbers,
            labels=self._labels(),
            values=values,
            levels=levels,
            inputs=changes.tables,
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Start afresh from the checkpoint's fields, then take up as much of its past as fits."""
        memory = snapshot.stepper
        if "constants" in memory:
            self._inputs.restore_by_value(memory["constants"]["first"], memory["constants"]["now"])
        self._inputs.restore(Changes(memory.get("inputs", []), list(snapshot.inputs)))
        with quiet():
            self._assign(snapshot.values)
            self._problem.outside_changes()  # takes in the inputs
            self._restart(snapshot.t, _net_energy(snapshot))
            if self._made_alike(memory) and not memory.get("rebound"):
                self._recall(snapshot)
            else:
                self._write(self._driver.newest, self.t)
        if self.tracker:
            self.tracker.recall(memory.get("grains"))

    def _made_alike(self, memory: dict[str, Any]) -> bool:
        """Another step or scheme cannot use the older levels. Nor can another quadrature."""
        spaces = [field.space for field in self._problem.fields]
        if "inputs" not in memory and not is_plain(self.flow, spaces):
            return False  # it was written before each term was lumped by itself
        before = memory.get("settings", {}) | {"cache_bytes": self.settings.get("cache_bytes")}
        same = all(before.get(name, value) == value for name, value in self.settings.items())
        return same and {"settings", "steps", "state"} <= memory.keys()

    def _recall(self, snapshot: Snapshot) -> None:
        driver, parts = self._driver, zip(self._problem.fields, snapshot.levels, strict=True)
        rows = np.hstack([values[:, field.space.nodes] for field, values in parts])
        recalled = driver.recall(Memory([row.copy() for row in rows], snapshot.stepper))
        self._write(driver.newest, self.t)
        if not recalled:
            return
        driver.follow_potentials()  # a callback may have changed them after the last step
        if snapshot.stepper.get("steered"):
            driver.follow_inputs()
        if self.t == snapshot.t:
            self._assign(snapshot.values)  # or the fields, which the next step will notice

    def _assign(self, values: Sequence[Array]) -> None:
        for function, owned in zip(self._problem.flow.fields, values, strict=True):
            function.x.array[: len(owned)] = owned
            function.x.scatter_forward()
        self._problem.components.give()


def _net_energy(snapshot: Snapshot) -> float | None:
    """The energy less the work, in the last row."""
    row = dict(zip(snapshot.columns, snapshot.history[-1].tolist(), strict=True))
    return row["energy"] - row["work"] if np.isfinite(row.get("work", np.nan)) else None


def _plain(value: Any) -> Any:
    """The value in JSON's types."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, int | float | str | None):
        return value
    return "a form" if hasattr(value, "integrals") else repr(value)
