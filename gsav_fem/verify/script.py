"""What happened to a run from outside: its meshes, and the changes that callbacks made.

A rerun gets these in place of the callbacks, which may write files or count their calls.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ..adapt import rebinding
from ..adapt.leaves import Leaves
from ..adapt.transfer import Transfer
from ..flow import recipes
from ..flow.recipes import Stroke
from ..galerkin.watch import storage
from ..parallel import Array, Indices, reduce
from ..run.resumable import Resumable
from ..run.stepper import Move
from .twin import inputs_of


class Values(NamedTuple):
    """Those of a Function, with the mesh that they were on."""

    function: fem.Function
    leaves: Leaves | None

    def on(self, space: fem.FunctionSpace, leaves: Leaves | None) -> fem.Function:
        """On a space of any degree. Collective."""
        function, old = self.function, self.function.function_space
        if self.leaves and leaves:
            function = fem.Function(fem.functionspace(space.mesh, old.ufl_element()))
            moved = Transfer(self.leaves, leaves)(old, function.function_space, self.array[None])
            function.x.array[:] = moved[0]
        new = fem.Function(space)
        new.interpolate(function)
        new.x.scatter_forward()
        return new

    @property
    def array(self) -> Array:
        return self.function.x.array


@dataclass
class Event:
    """All that happened between two steps, in this order. Keys number the inputs or the fields."""

    t: float
    moves: tuple[Move, ...] = ()
    inputs: dict[int, Array | Values] = field(default_factory=dict)
    jumps: dict[int, Values] = field(default_factory=dict)
    codes: Indices | None = None
    strokes: dict[int, tuple[Stroke, ...]] = field(default_factory=dict)

    @property
    def changes_the_flow(self) -> bool:
        return bool(self.moves or self.inputs or self.jumps or self.strokes)


class Script:
    """Watches a run. Methods are collective.

    Attributes:
        first: the codes of the mesh on which it started, if that is adapted.
    """

    def __init__(self) -> None:
        self.events: list[Event] = []
        self.first: Indices | None = None
        self._copies: list[Array] = []

    def begin(self, stepper: Resumable) -> None:
        self._stepper, self._leaves = stepper, stepper.leaves
        self.first = self._leaves.codes() if self._leaves else None
        self._remember()
        if stepper.tracker:  # it has seen the start, and may have changed any input
            self._copies = [np.full_like(copy, np.nan) for copy in self._copies]
            self.after_callbacks()

    def after_callbacks(self) -> None:
        stepper, flow = self._stepper, self._stepper.flow
        event, stepper.moved = Event(stepper.t, stepper.moved), ()
        pairs = zip(self._inputs, self._copies, strict=True)
        changed = [storage(each).tobytes() != copy.tobytes() for each, copy in pairs]
        for i in np.flatnonzero(reduce(flow.mesh.comm, changed)).tolist() if changed else ():
            self._copies[i] = values = storage(each := self._inputs[i]).copy()
            event.inputs[i] = self._values(each, values) if hasattr(each, "x") else values
        for i, before in enumerate(stepper.overwritten()):
            how = recipes.recipe(flow.fields[i]) or recipes.Recipe(flow.fields[i].x.array, ())
            event.strokes[i] = how.strokes
            if how.base is not None:
                event.jumps[i] = self._values(flow.fields[i], how.base - before)
        if event.changes_the_flow:
            self.events.append(event)

    def after_adapting(self) -> None:
        if (leaves := self._stepper.leaves) is not self._leaves and leaves:
            if not self.events or self.events[-1].t != self._stepper.t:
                self.events.append(Event(self._stepper.t))
            self.events[-1].codes, self._leaves = leaves.codes(), leaves
            self._remember()

    def end(self) -> None:
        """Let go of the run, and of its memory."""
        del self._stepper

    def _remember(self) -> None:
        self._inputs = inputs_of(self._stepper.flow)
        self._copies = [storage(each).copy() for each in self._inputs]

    def _values(self, item: Any, values: Array) -> Values:
        function = fem.Function(as_function(item, self._stepper.flow.mesh).function_space)
        function.x.array[:] = values
        return Values(function, self._leaves)


def as_function(item: Any, mesh: Any) -> fem.Function:
    return item if isinstance(item, fem.Function) else rebinding.wrapped(item, mesh)
