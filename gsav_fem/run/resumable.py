"""The stepper that `solve` drives: it can be saved, restored, and read between two steps."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from ..control.goal import Goal
from ..control.settings import Adaptive
from ..io.checkpoint import Identity, Snapshot
from ..io.history import History, Row
from ..method.observables import Observables
from ..parallel import Array
from .identity import identity
from .memory import Memory
from .recorder import Record, Recorder
from .stepper import Stepper, quiet


class Resumable(Stepper):
    """Made without reading the fields, which mean nothing if a checkpoint is to be restored."""

    _past: Observables | None = None  # what a record sees in place of the last step

    def _begin(self, t: float) -> None:
        self._t_start = t
        self._constants = self._problem.controls  # callbacks may change them
        self._first_constants = [c.value.tolist() for c in self._constants]

    def advance(self, goal: Goal) -> None:
        """One step of a longer run."""
        self._advance(goal)

    def start(self) -> None:
        with quiet():
            self._restart(self._t_start)
        self._write(self._driver.newest, self.t)

    @property
    def driven(self) -> bool:
        """Whether anything in the flow can do work on it."""
        problem = self._problem
        return problem.driven or problem.heated or problem.steerable or bool(problem.controls)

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

    def identify(self) -> tuple[Identity, list[Array]]:
        """What a checkpoint must match: the problem's identity, and this rank's nodes."""
        with quiet():
            self._identity = identity(self._problem, self._driver.solver)
        return self._identity, [field.space.landmarks for field in self._problem.fields]

    def row(self, state: Observables | None = None) -> Row:
        """A row of the history."""
        s = state or self._state
        xi = np.resize(s.xi, len(self.flow.potential))
        return Row(s.t, s.dt, s.energy, s.modified_energy, s.dissipation, xi, s.masses, s.work)

    def show(self, t: float) -> Row:
        """Put the solution at a time within the last step into the fields, and return its row."""
        with quiet():
            values, state = self._driver.look_back(t)
        self._write(values, t)
        return self.row(state)

    def recorder(self, record: Mapping[str, Record] | None) -> Recorder:
        return Recorder(record, self._problem)

    def measure(self, recorder: Recorder, t: float) -> Array:
        """The records at a time within the last step. The stepper and the fields show that time."""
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

    def snapshot(self, history: History) -> Snapshot:
        """The run as of the history's last row, whose solution the user's Functions must hold."""
        (rows, numbers), fields = self._driver.memory(), self._problem.fields
        values, levels = [], []
        for field, function in zip(fields, self.flow.fields, strict=True):
            local = np.empty((len(rows), field.space.local_size))
            for row, level in zip(rows, local, strict=True):
                field.space.expand(row[field.part], level)
            # A callback's change to a field counts, unless no run could go on from it.
            present = np.where(np.isfinite(function.x.array), function.x.array, local[0])
            values.append(present[: field.space.owned])
            levels.append(local[:, : field.space.owned])
        memory = {
            "settings": self.settings,
            "constants": {
                "first": self._first_constants,
                "now": [c.value for c in self._constants],
            },
            "steered": self._problem.steered(),
            "rebound": self._problem.rebound(),
            "further rows": len(rows) - len(numbers["steps"]),
        } | numbers
        return Snapshot(
            identity=self._identity,
            t=history.last.t,
            columns=history.columns,
            history=history.rows,
            stepper=_plain(memory),
            points=[field.space.landmarks for field in fields],
            values=values,
            levels=levels,
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Start afresh from the checkpoint's fields, then take up as much of its past as fits."""
        memory = snapshot.stepper
        constants = memory.get("constants", {})
        if constants.get("first") == self._first_constants:
            for constant, value in zip(self._constants, constants["now"], strict=True):
                constant.value = value
        with quiet():
            self._assign(snapshot.values)
            self._problem.outside_changes()  # takes in the Constants
            self._restart(snapshot.t, _net_energy(snapshot))
            if self._made_alike(memory) and not memory.get("rebound"):
                self._recall(snapshot)
            else:
                self._write(self._driver.newest, self.t)

    def _made_alike(self, memory: dict[str, Any]) -> bool:
        """Another step or scheme cannot use the older levels."""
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
        for function, owned in zip(self.flow.fields, values, strict=True):
            function.x.array[: len(owned)] = owned
            function.x.scatter_forward()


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
