"""The names under which a checkpoint keeps what the next step depends on.

The keys on the left are a promise: checkpoints hold them. The attributes on the right may be
renamed. A key that changes its meaning needs a new name.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..control.controller import Progress
from ..control.fixed import Tally
from ..control.renewal import Ledger
from ..control.thermal import Walk
from ..method.envelope import Envelope
from ..method.estimate import Amplitudes
from ..method.scale import EnergyScale
from ..method.stabilizers import Bound
from ..method.values import Observables

KEYS: dict[type, dict[str, str]] = {
    Observables: {
        "state.t": "t",
        "state.dt": "dt",
        "state.xi": "xi",
        "state.dissipation": "dissipation",
        "state.quadratic": "quadratic",
        "state.potential": "potential",
        "state.masses": "masses",
        "state.squares": "squares",
        "state.carried": "carried",
        "state.modified_energy": "modified_energy",
        "state.remainder": "remainder",
        "state.work": "work",
        "state.power": "power",
    },
    EnergyScale: {
        "integrator.scale": "size",
        "integrator.first_energy": "first_energy",
        "integrator.roughness": "roughness",
    },
    Amplitudes: {"integrator.first_masses": "first_masses", "estimator.seen": "peaks"},
    Bound: {"stabilizer.bound": "curvature"},
    Tally: {
        "control.origin": "origin",
        "control.count": "steps",
        "control.dissipated": "dissipated",
        "control.lowest": "lowest_energy",
        "control.error": "error",
        "control.path": "path",
        "control.warned": "warned",
        "control.power": "power",
        "control.doubt": "doubt",
    },
    Walk: {
        "control.origin": "origin",
        "control.count": "steps",
        "control.warned": "warned",
        "walk.dt": "dt",
        "walk.anchor": "anchor",
        "walk.taken": "taken",
        "walk.defect": "defect",
    },
    Envelope: {
        "mobility.bounds": "bounds",
        "mobility.swings": "swings",
        "mobility.reactions": "reactions",
    },
    Progress: {
        "progress.origin": "origin",
        "progress.first": "first",
        "progress.early": "early",
        "progress.dt": "dt",
        "progress.peak": "peak",
        "progress.size": "size",
        "progress.path": "path",
        "progress.speed": "speed",
        "progress.order": "order",
        "progress.held": "held",
        "progress.steps": "steps",
        "progress.ideal": "ideal",
        "progress.ramp": "ramp",
    },
    Ledger: {
        "ledger.linearised": "linearised",
        "ledger.due": "due",
        "ledger.loss": "loss",
        "ledger.age": "age",
        "ledger.spent": "spent",
        "ledger.rival_cost": "rival_cost",
        "ledger.rival_dt": "rival_dt",
        "ledger.patience": "patience",
    },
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
