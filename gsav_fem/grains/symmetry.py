"""A move changes nothing only if the flow treats all the grains' fields alike."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..flow.dynamics import Nonconserved
from ..flow.expressions import terminals
from ..parallel import Array, anywhere
from ..system.system import Level, System

# Tuned: far above the tolerance to which Equilibrium fields are found.
UNEQUAL = 1e-5

UNLIKE = (
    "Grains must move a grain to another field, but the fields differ in their {}, so the move "
    "would change the flow. Treat all fields alike, and give the grains their properties with "
    "Grains.values. Or use one field for each grain."
)


def check_alike(
    places: Sequence[int], tables: Sequence[Sequence[fem.Function]], system: System, state: Array
) -> None:
    """Refuse fields that are not interchangeable at these nodal values. Collective.

    Each of the `tables` has a Function for each field, which goes where that field goes.
    """
    problem, count = system.problem, len(places)
    if any(type(problem.flow.dynamics[i]) is not Nonconserved for i in places):
        raise ValueError(
            "Grains must move a grain to another field, which needs Nonconserved dynamics for all "
            "its fields. Use those, or one field for each grain."
        )
    free = np.full(problem.fields[places[0]].space.size, np.nan)
    walls = [free if (w := problem.fields[i].prescribed) is None else w for i in places]
    if anywhere(system.comm, not all(np.array_equal(w, walls[0], equal_nan=True) for w in walls)):
        raise ValueError(UNLIKE.format("conditions"))
    flow = problem.flow
    limits = {(*flow.dynamics[i].bounds, flow.dynamics[i].irreversible) for i in places}
    if len(limits) > 1 or any(0 < len({*group} & {*places}) < count for group in flow.simplices):
        raise ValueError(UNLIKE.format("bounds"))
    if any(
        not terminals(form).isdisjoint(flow.fields[i] for i in places) for form in flow.constraints
    ):
        raise ValueError(UNLIKE.format("constraints"))
    if not problem.alike[places[0], places].all():
        raise ValueError(UNLIKE.format("mobility or gradient energy"))
    terms = _terms(system, state)
    # One exchange and one rotation generate every order.
    for order in ([1, 0, *range(2, count)], [*range(1, count), 0]):
        _reorder(tables, order)
        try:
            problem.outside_changes()
            found = _terms(system, _reordered(system, places, order, state))
        finally:
            _reorder(tables, np.argsort(order).tolist())
            problem.outside_changes()
        for name, term in terms.items():
            gap = found[name] - _reordered(system, places, order, term)
            gaps, sizes = system.norms([gap, term])[:, 0]
            sizes[places] = sizes[places].max()
            if (gaps > UNEQUAL * sizes)[places if name == "energy" else slice(None)].any():
                raise ValueError(UNLIKE.format(name))


def _terms(system: System, values: Array) -> dict[str, Array]:
    """The forces and the supplies, with the values themselves for each μ and each rate."""
    problem = system.problem
    t = 0.0 if problem.flow.time is None else float(problem.flow.time.value)
    frame = system.frame(t, 1.0, 0 * values)
    y = system.iterate(frame, Level(values), values[None])
    residual = system.residual(frame, y, [1.0] * len(problem.fields))
    supply = {} if residual.supply is None else {"sources, fluxes or mobility": residual.supply}
    return {"energy": system.decode(residual.force)} | supply


def _reordered(system: System, places: Sequence[int], order: list[int], values: Array) -> Array:
    parts, new = [system.problem.fields[i].part for i in places], values.copy()
    for part, k in zip(parts, order, strict=True):
        new[part] = values[parts[k]]
    return new


def _reorder(tables: Sequence[Sequence[fem.Function]], order: list[int]) -> None:
    for table in tables:
        for function, values in zip(table, [table[k].x.array.copy() for k in order], strict=True):
            function.x.array[:] = values
