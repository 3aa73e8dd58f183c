"""The names under which a checkpoint keeps what the next step depends on.

The keys are a promise: checkpoints hold them. An attribute that is renamed keeps its key, and a key
that changes its meaning needs a new name.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..control.controller import Progress
from ..control.fixed import Tally
from ..control.renewal import Ledger
from ..control.thermal import Walk
from ..flow.drives import RATE
from ..galerkin.terms import Point, Reaction
from ..linear.base import Operator, Sigma
from ..method.envelope import Envelope
from ..method.observables import EnergyScale, Observables
from ..method.state import Drive, State
from ..parallel import Array, Mask
from ..system.constant import Setup
from ..system.system import Level


class Memory(NamedTuple):
    """All that the next step depends on, as a checkpoint keeps it."""

    rows: list[Array]  # nodal values, in the order of `State.mapped`
    numbers: dict[str, Any]


def _same(section: str, names: str) -> dict[str, str]:
    return {f"{section}.{name}": name for name in names.split()}


KEYS: dict[type, dict[str, str]] = {
    Observables: _same("state", "t dt xi dissipation quadratic potential masses squares")
    | _same("state", "carried modified_energy remainder work power"),
    EnergyScale: _same("integrator", "first_energy roughness") | {"integrator.scale": "size"},
    Envelope: _same("mobility", "bounds lowest swings reactions"),
    Tally: _same("control", "origin peaks dissipated error path warned power doubt")
    | {"integrator.first_masses": "first_masses"}
    | {"control.count": "steps", "control.lowest": "lowest_energy"},
    Walk: _same("control", "origin warned")
    | _same("walk", "dt anchor taken")
    | {"control.count": "steps", "walk.defect": "error"},
    Progress: _same("progress", "origin first early dt peak size path speed")
    | _same("progress", "order held steps ideal ramp"),
    Ledger: _same("ledger", "linearised due loss age spent rival_cost rival_dt patience"),
}


def stored(*parts: Any) -> dict[str, Any]:
    """The parts' numbers, by section and key."""
    sections: dict[str, dict[str, Any]] = {}
    for part in parts:
        for name, attribute in KEYS[type(part)].items():
            section, key = name.split(".")
            sections.setdefault(section, {})[key] = getattr(part, attribute)
    return sections


def recalled(part: Any, sections: Mapping[str, Any]) -> Any:
    """The part with its stored numbers. Those that another release left out keep their values."""
    for name, attribute in KEYS[type(part)].items():
        section, key = name.split(".")
        present = getattr(part, attribute)
        value = sections.get(section, {}).get(key, present)
        if isinstance(present, np.ndarray):
            value = np.array(value) if np.shape(value) == present.shape else present
        part = replace(part, **{attribute: value})
    return part


def stored_state(state: State, tracked: Mask, *parts: Any) -> Memory:
    """The state and the other parts. `tracked` are the entries of a drive that are read."""
    rows: list[Array] = []

    def collect(row: Array) -> Array:
        rows.append(row)
        return row

    state.mapped(collect)
    setup = state.setup
    return Memory(
        rows,
        stored(state.observables, state.scale, state.envelope, *parts)
        | {
            "steps": [*state.steps, 0.0],
            "auxiliary": state.auxiliary,
            "supplied": state.supplied,
            "clock": state.clock,
            "drives": {"times": [drive.t for drive in state.drives], "tracked": tracked},
            "pull": state.pull is not None,
            "matrix": setup and setup.operator,
            "jacobian": setup and setup.point and setup.point.t,
            "targets": state.targets,
            "reactions": [_numbers(each) for each in state.reactions],
            "jacobian's reaction": setup and setup.point and _numbers(setup.point.reaction),
        },
    )


def _numbers(reaction: Reaction | None) -> tuple[float, bool, Array] | None:
    return reaction and (reaction.t, reaction.density is not None, reaction.multipliers)


def recalled_state(fresh: State, memory: Memory, tracked: Mask) -> State:
    """The stored state. What another release left out is taken from a `fresh` start."""
    numbers, rows, count = memory.numbers, iter(memory.rows), len(memory.numbers["steps"])
    known = numbers.get("drives", {"times": [], "tracked": tracked})
    # A record that is new needs entries that the stored drives lack.
    usable, width = (tracked <= known["tracked"]).all(), 1 + any(known["tracked"][RATE])

    def drive() -> Array:
        return np.array([next(rows) for _ in range(width)][: 1 + any(tracked[RATE])])

    def reaction(t: float, dense: bool, multipliers: list[float]) -> Reaction:
        return Reaction(t, next(rows) if dense else None, np.array(multipliers))

    levels = tuple(Level(next(rows)) for _ in range(count))
    drives = tuple(Drive(t, drive()) for t in known["times"])
    pull, setup = next(rows) if numbers.get("pull") else None, None
    if numbers.get("matrix"):
        tau, theta, (multiples, quadratic), bounds = numbers["matrix"]
        sigma = Sigma(tuple(map(tuple, multiples)), quadratic)
        setup = Setup(Operator(tau, theta, sigma, tuple(bounds)))
    if setup and numbers["jacobian"] is not None:
        point = Point(numbers["jacobian"], next(rows), drive() if drives else None)
        if own := numbers.get("jacobian's reaction"):
            point = point._replace(reaction=reaction(*own))
        setup = setup._replace(point=point) if usable else None
    observables = recalled(fresh.observables, numbers)
    return State(
        observables,
        recalled(fresh.scale, numbers),
        recalled(fresh.envelope, numbers),
        numbers.get("clock", observables.t),
        levels,
        tuple(numbers["steps"][:-1]),
        np.reshape(numbers["auxiliary"], (count, len(observables.potential))),
        np.array(numbers.get("supplied", [0.0] * count)),
        drives if usable else (),
        setup,
        pull if usable else None,
        tuple(numbers.get("targets", fresh.targets)),
        tuple(reaction(*each) for each in numbers.get("reactions", [])),
    )
