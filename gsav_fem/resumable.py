"""The stepper that `solve` drives: it can be saved, restored, and read between two steps."""

from dataclasses import asdict
from typing import Any

import numpy as np

from .identity import identity
from .io.checkpoint import Snapshot
from .parallel import Array
from .stepper import Stepper, quiet
from .stepping.integrator import State


class Resumable(Stepper):
    """Made without reading the fields, which mean nothing if a checkpoint is to be restored."""

    def _begin(self, t: float) -> None:
        self._t_start = t

    def start(self) -> None:
        with quiet():
            self._restart(self._t_start)

    def identify(self) -> tuple[dict[str, dict[str, Any]], list[Array]]:
        """What a checkpoint must match: the problem's identity, and this rank's nodes."""
        with quiet():
            self._identity = identity(self._problem, self._integrator.solver)
        return self._identity, [field.space.landmarks for field in self._problem.fields]

    def row(self, state: State | None = None) -> Array:
        """A row of the history."""
        s = state or self._state
        xi = np.resize(s.xi, len(self.flow.potential))
        return np.array([s.t, s.dt, s.energy, s.modified_energy, s.dissipation, *xi, *s.masses])

    def show(self, t: float) -> Array:
        """Put the solution at a time within the last step into the fields, and return its row."""
        it = self._integrator
        with quiet():
            values, state = (it.newest, it.state) if t == self.t else it.look_back(t)
        self._problem.write(values, t)
        return self.row(state)

    def snapshot(self, history: Array) -> Snapshot:
        it, control, fields = self._integrator, self._control, self._problem.fields
        rows = it.levels.accepted()
        levels = []
        for field in fields:
            local = np.empty((len(rows), field.space.local_size))
            for row, values in zip(rows, local, strict=True):
                field.space.expand(it.levels.nodal[row, field.part], values)
            levels.append(local[:, : field.space.owned])
        numbers = {
            "settings": self.settings,
            "state": asdict(it.state),
            "steps": it.levels.steps,
            "auxiliary": it.levels.aux[rows],
            "integrator": {name: getattr(it, name) for name in it.saved},
            "control": {name: getattr(control, name) for name in control.saved},
            "curvature": control.stabilizer.bound,
            "amplitude": control.estimator.seen,
        }
        points = [field.space.landmarks for field in fields]
        return Snapshot(self._identity, _plain(numbers), history, points, levels)

    def restore(self, snapshot: Snapshot) -> None:
        it, control, numbers = self._integrator, self._control, snapshot.numbers
        parts = zip(self._problem.fields, snapshot.levels, strict=True)
        levels = np.hstack([values[:, field.space.nodes] for field, values in parts])
        state = State(**_arrays(numbers["state"]))
        with quiet():
            if numbers["settings"] != self.settings:
                # Another step or scheme cannot use the older levels.
                self._problem.write(levels[0], state.t)
                self._restart(state.t)
                return
            it.restore(levels, np.array(numbers["auxiliary"]), numbers["steps"], state)
            vars(it).update(_arrays(numbers["integrator"]))
            vars(control).update(numbers["control"])
            control.stabilizer.bound = np.array(numbers["curvature"])
            control.estimator.seen = np.array(numbers["amplitude"])
            self._problem.write(levels[0], state.t)
            # A callback may have changed a Constant, which this run starts without.
            it.follow_potentials()

    @property
    def settings(self) -> dict[str, str]:
        scheme = "automatic" if self._free_order else repr(self.scheme)
        return {"dt": repr(self._dt), "scheme": scheme}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return np.asarray(value).tolist()


def _arrays(numbers: dict[str, Any]) -> dict[str, Any]:
    return {key: np.array(v) if isinstance(v, list) else v for key, v in numbers.items()}
