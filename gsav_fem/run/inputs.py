"""The Constants and Functions that a callback may change, as a checkpoint keeps them.

A script that resumes makes them anew, perhaps in another order. So each is known by its role: the
fingerprints of the formulas that hold it, with it as one more variable. An Equilibrium
field whose energy is more than quadratic is kept in the same way.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..flow.expressions import terminals
from ..galerkin.cell_values import by_cell, from_cells
from ..galerkin.problem import Problem
from ..galerkin.watch import storage
from ..io.identity import Fingerprint, same_formula
from ..parallel import Array, reduce
from .fingerprint import fingerprints
from .identity import formulas, variables

type Role = dict[str, Fingerprint | None]

RECORD = "record "
LOST = (
    "Before the checkpoint, a callback had changed {what}, and this flow has none that can take "
    "its latest value. Make the Constants and Functions as the script that wrote the checkpoint "
    "did, or choose another `out`."
)


class Changes(NamedTuple):
    """Those that differ from the start. A Constant's entry holds its value."""

    entries: list[dict[str, Any]]
    tables: list[Array]  # for each Function among them, a row for each cell


class Inputs:
    """Those of a problem and of its records. Methods but `copies` are collective."""

    def __init__(self, problem: Problem, records: Mapping[str, ufl.Form]) -> None:
        flow = self._flow = problem.flow
        user = problem.components.user
        self._vectors = {
            u: f"vector {n}" for n, u in enumerate([*user.fields, *user.derived]) if u.ufl_shape
        }
        self._comm, self._controls = problem.comm, problem.controls
        recorded = [(RECORD + name, form) for name, form in records.items()]
        own = [(name, item, terminals(item)) for name, item in formulas(flow)]
        self._formulas = own, [(name, form, terminals(form)) for name, form in recorded]
        taken = set().union(*(found for *_, found in own))
        others = [each for each in problem.inputs_of(list(records.values())) if each not in taken]
        solved = problem.stationary.remembered if problem.stationary else []
        named = problem.held_values | {f"Equilibrium field {n}": u for n, u in enumerate(solved)}
        self._items = [*named.values(), *problem.changeable, *others]
        self.roles: dict[int, Role] = {i: {name: None} for i, name in enumerate(named)}
        self.first = self.copies()
        self.changed: set[int] = set()  # on an earlier mesh

    def learn_roles(self) -> None:
        """Before the mesh changes, since a role depends on it."""
        for i in range(len(self._items)):
            self._role(i)

    def leave(self) -> None:
        """Note which have changed, before they go to another mesh."""
        self.changed = set(self._differing(self.copies()))

    def follow(self, earlier: "Inputs") -> None:
        """Take up what was known of the same inputs on another mesh."""
        self.roles, self.changed = earlier.roles, earlier.changed
        for i, item in enumerate(self._items):
            self.first[i] = self.first[i] if _is_function(item) else earlier.first[i]

    def copies(self) -> list[Array]:
        """The values of all, as they are now."""
        return [storage(item).copy() for item in self._items]

    def changes(self, copies: Sequence[Array]) -> Changes:
        changes = Changes([], [])
        for i in self._differing(copies):
            entry = {"number": i, "role": self._role(i), "first": self._start(i)}
            if _is_function(self._items[i]):
                changes.tables.append(by_cell(self._items[i], copies[i], self._flow.mesh))
            else:
                entry["value"] = copies[i].tolist()
            changes.entries.append(entry)
        return changes

    def _differing(self, copies: Sequence[Array]) -> list[int]:
        differ = [a.tobytes() != b.tobytes() for a, b in zip(copies, self.first, strict=True)]
        return sorted({*np.flatnonzero(reduce(self._comm, differ)).tolist(), *self.changed})

    def restore(self, changes: Changes) -> None:
        tables = iter(changes.tables)
        for entry in changes.entries:
            table = None if "value" in entry else next(tables)
            if (item := self._find(entry)) is None:
                continue
            if table is None:
                storage(item)[...] = entry["value"]
            else:
                from_cells(item, table, self._flow.mesh)

    def restore_by_value(self, first: list[Any], now: list[Any]) -> None:
        """A checkpoint without roles has the first and the latest value of each Constant."""
        starts = [constant.value.tolist() for constant in self._controls]
        for i, (start, value) in enumerate(zip(first, now, strict=True)):
            if start == value:
                continue
            if first != starts and not starts.count(start) == first.count(start) == 1:
                raise ValueError(LOST.format(what="a Constant"))
            self._controls[i if first == starts else starts.index(start)].value = value

    def _find(self, entry: dict[str, Any]) -> Any:
        """The input of that role. One of a record that is no longer asked for has none."""
        role, numbers = entry["role"], range(len(self._items))
        alike = [i for i in numbers if self._start(i) == entry["first"]]
        # Two may look alike if a factor that starts at zero hides them.
        if entry["number"] in alike and _same(self._role(entry["number"]), role):
            return self._items[entry["number"]]
        found = [i for i in alike if _same(self._role(i), role)]
        if len(found) == 1:
            return self._items[found[0]]
        if all(name.startswith(RECORD) for name in role):
            return None
        kind = "Constant" if "value" in entry else "Function"
        raise ValueError(LOST.format(what=f"a {kind} in the {' and the '.join(role)}"))

    def _start(self, i: int) -> object:
        """A Constant's first value, or the length of a Function's rows."""
        item, first = self._items[i], self.first[i]
        if _is_function(item):
            return f"{by_cell(item, first, self._flow.mesh).shape[1]} values in a cell"
        return first.tolist()

    def _role(self, i: int) -> Role:
        """By the formulas of the flow, or by the records if only they hold it."""
        if i not in self.roles:
            item = self._items[i]
            group = next(g for g in self._formulas if any(item in found for *_, found in g))
            names = {name for name, _, found in group if item in found}
            holders = [(name, formula) for name, formula, _ in group if name in names]
            with self._as_at_first():
                known = variables(self._flow) | self._vectors | {item: "input"}
                self.roles[i] = {**fingerprints(holders, known, self._flow.mesh)}
        return self.roles[i]

    @contextmanager
    def _as_at_first(self) -> Iterator[None]:
        present = self.copies()
        try:
            self._assign(self.first)
            yield
        finally:
            self._assign(present)

    def _assign(self, values: Sequence[Array]) -> None:
        for item, value in zip(self._items, values, strict=True):
            storage(item)[...] = value


def _is_function(item: Any) -> bool:
    return hasattr(item, "x")


def _same(a: Role, b: Role) -> bool:
    """Records may come and go."""
    shared = a.keys() & b.keys()
    if not shared or any(not name.startswith(RECORD) for name in a.keys() ^ b.keys()):
        return False
    return all(a[name] is b[name] is None or same_formula(a[name], b[name]) for name in shared)
