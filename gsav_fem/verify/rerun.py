"""Runs a twin of the flow through the script of the first run."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from ..adapt.belongings import Belongings
from ..adapt.forest import from_codes
from ..adapt.leaves import built
from ..adapt.settings import Refine
from ..control.goal import Goal
from ..control.settings import Adaptive
from ..flow import recipes
from ..galerkin.watch import storage
from ..run.adapting import Adapting
from ..run.extras import Saved
from ..run.loop import Loop
from ..run.resumable import Resumable
from .script import Event, Script, Values, as_function
from .twin import Twin, inputs_of


class Setting(NamedTuple):
    """How to run."""

    t_end: float
    dt: float | Adaptive
    adapt: Refine | None
    options: dict[str, Any]  # of a Stepper


class End(NamedTuple):
    """Where a run has arrived."""

    fields: list[Values]
    energy: float

    @classmethod
    def of(cls, stepper: Resumable, energy: float) -> "End":
        functions = stepper.flow.fields + stepper.flow.equilibrium_fields
        return cls([Values(function, stepper.leaves) for function in functions], energy)


def rerun(twin: Twin, script: Script, setting: Setting) -> End:
    """Collective."""
    with _belongings(twin, setting) as belongings:
        # Values go to the first mesh as they are, and the strokes are painted there.
        for field, how in twin.recipes.items():
            field.x.array[:] = 0 if how.base is None else how.base
        if belongings and script.first is not None:
            belongings.move(*built(from_codes(belongings.leaves.roots, [script.first])))
        for field, how in twin.recipes.items():
            for stroke in how.strokes:
                stroke.paint(field)
        stepper = _stepper(twin, setting, belongings)
        stepper.confine()
        Resumable.start(stepper)
        for event in script.events:
            _advance(stepper, event.t, setting.t_end, land=event.changes_the_flow)
            _replay(event, stepper)
        _advance(stepper, setting.t_end, setting.t_end, land=False)
        beyond = stepper.t > setting.t_end
        return End.of(stepper, stepper.show(setting.t_end).energy if beyond else stepper.energy)


def rehearsal(twin: Twin, setting: Setting) -> tuple[Script, End]:
    """The run itself again, without callbacks, for a script that no checkpoint holds."""
    for field, how in twin.recipes.items():
        recipes.note(field, how)
    with _belongings(twin, setting) as belongings:
        stepper, script = _stepper(twin, setting, belongings), Script()
        loop = Loop(stepper, [], None, [setting.t_end], Saved(stepper.flow, {}), script)
        loop.begin(False, {})
        return script, End.of(stepper, loop.run([], float("inf"), [], False).history["energy"][-1])


@contextmanager
def _belongings(twin: Twin, setting: Setting) -> Iterator[Belongings | None]:
    if not setting.adapt:
        yield None
        return
    with closing(Belongings(twin.flow, twin.more, [])) as found:
        yield found


def _stepper(twin: Twin, setting: Setting, belongings: Belongings | None) -> Resumable:
    arguments = twin.flow, setting.dt, twin.scheme
    if belongings and setting.adapt:
        stepper: Resumable = Adapting(belongings, setting.adapt, *arguments, **setting.options)
    else:
        stepper = Resumable(*arguments, **setting.options)
    stepper.record(None)
    return stepper


def _advance(stepper: Resumable, t: float, t_end: float, land: bool) -> None:
    """To t, or to the first step beyond it."""
    while stepper.t < min(t, t_end):
        stepper.advance(Goal(min(t, t_end) if land else t_end, t_end, binding=land))


def _replay(event: Event, stepper: Resumable) -> None:
    flow, leaves = stepper.flow, stepper.leaves
    for move in event.moves:
        stepper.make(move)
    inputs = inputs_of(flow) if event.inputs else []
    for i, values in event.inputs.items():
        if isinstance(values, Values):
            values = values.on(as_function(inputs[i], flow.mesh).function_space, leaves).x.array
        storage(inputs[i])[...] = values
    for i, jump in event.jumps.items():
        flow.fields[i].x.array[:] += jump.on(flow.fields[i].function_space, leaves).x.array
    if event.codes is not None and leaves and isinstance(stepper, Adapting):
        stepper.remesh(from_codes(leaves.roots, [event.codes]))
    for i, strokes in event.strokes.items():
        for stroke in strokes:
            stroke.paint(flow.fields[i])
    if event.jumps:
        stepper.confine()
