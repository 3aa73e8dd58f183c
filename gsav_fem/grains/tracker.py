"""Follows the grains from step to step: it takes a census, makes a plan, and moves them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from ..analysis import seams
from ..errors import AccuracyWarning
from ..flow import numbering
from ..flow.gradient_flow import Periodic
from ..parallel import Array, Indices
from ..run.stepper import Stepper, warn
from ..system.system import System
from . import moves, plan
from .census import NO_ANCHORS, Anchors, Before, Census
from .graph import Graph
from .symmetry import check_alike
from .values import Values

TOO_FEW = (
    "{count} fields are too few to keep the grains apart: at t = {t:g}, grains {0} and {1} almost "
    "touch in one field, and neither has another to go to. {needed} fields would do."
)
MERGED = (
    "Grains {0} and {1} have merged before t = {t:g}, and go on as grain {0}. Use more fields, "
    "give the start the flow's periodic, and put a new grain into a field that has none near it."
)


class Tracker:
    """Methods but `memory` are collective."""

    def __init__(self, fields: list[fem.Function], periodic: Periodic | None) -> None:
        self.fields, self._periodic = fields, periodic
        self.moves, self.values, self._anchors = 0, list[Values](), NO_ANCHORS
        self._before: Before | None = None
        self._graph: Graph | None = None
        self._warned = False

    def census(self) -> Census:
        """Of the fields as they are. Taking it changes nothing that a later one finds."""
        V, graph = self.fields[0].function_space, self._graph
        periods = seams.periods(self.fields[0], self._periodic)
        if not (
            graph and graph.mesh is V.mesh and np.array_equal(graph.space.translations, periods)
        ):
            graph = self._graph = Graph(V, periods)
        values = np.array([field.x.array for field in self.fields])
        if any(given := [numbering.GIVEN.get(field) for field in self.fields]):
            return Census(graph, values, NO_ANCHORS, given)
        return Census(graph, values, self._anchors, self._before or [])

    def follow(self, stepper: Stepper) -> None:
        """Number the grains, and move those that are near another of their field."""
        places, census = self._places(stepper), self.census()
        for pair in census.merged:
            warn(AccuracyWarning(MERGED.format(*pair, t=stepper.t)))
        fields, stuck = plan.plan(census.outlines, lambda: census.embers, len(self.fields))
        if stuck:
            self._complain(census, stuck[0], stepper)
        if self.values:
            stepper._rearrange(None, partial(self._paint, census))
        made = list(moves.moves(census, fields))
        if made:  # each time, since a term that tells the fields apart may set in late
            tables = [each.functions for each in self.values]
            stepper._inspect(partial(check_alike, places, tables))
        self._remember(census, fields)
        if made:
            stepper._rearrange(partial(_transfer, made, places, census.graph), self._paint)
            self.moves += len(made)

    def numbers(self) -> fem.Function:
        """The number of the grain at each node."""
        census, function = self.census(), fem.Function(self.fields[0].function_space)
        function.x.array[:] = np.append(census.numbers, numbering.NONE)[census.tiling()]
        return function

    def memory(self) -> dict[str, Any]:
        return self._anchors._asdict() | {"moves": self.moves}

    def recall(self, memory: dict[str, Any] | None) -> None:
        """Once the fields are those of a checkpoint. A run without Grains has left no memory."""
        self._forget_start()
        self._anchors, self._before = NO_ANCHORS, None
        if memory:
            numbers, fields = (np.array(memory[name], dtype=int) for name in ("numbers", "fields"))
            self._anchors = Anchors(
                numbers, fields, np.reshape(memory["x"], (-1, 3)), memory["issued"]
            )
            self.moves = memory["moves"]
        census = self.census()
        self._before = census.past(census.fields)
        self._anchors = self._anchors if memory else census.anchors

    def _places(self, stepper: Stepper) -> list[int]:
        places = {id(field): i for i, field in enumerate(stepper.flow.fields)}
        for field in (f for f in self.fields if id(f) not in places):
            raise ValueError(
                f"{field.name!r} of Grains has no dynamics in this flow. Leave it out."
            )
        return [places[id(field)] for field in self.fields]

    def _complain(self, census: Census, pair: tuple[int, int], stepper: Stepper) -> None:
        """A start is refused. A run goes on, since more fields could not resume it."""
        if self._warned and stepper.stats.steps:
            return
        count, numbers = len(self.fields), census.numbers[list(pair)]
        needed = max(plan.fields_needed(census.outlines), count + 1)
        text = TOO_FEW.format(*numbers, count=count, t=stepper.t, needed=needed)
        if self._before is None or any(field in numbering.GIVEN for field in self.fields):
            raise ValueError(text)
        self._warned = True
        warn(AccuracyWarning(text))

    def _paint(self, census: Census | None = None) -> None:
        for each in self.values:
            each.paint(census := census or self.census())

    def _remember(self, census: Census, fields: Indices) -> None:
        """The census, with its grains in these fields."""
        grains = census.numbers.searchsorted(census.anchors.numbers)
        self._anchors = census.anchors._replace(fields=fields[grains])
        self._before = census.past(fields)
        self._forget_start()

    def _forget_start(self) -> None:
        for field in self.fields:
            numbering.GIVEN.pop(field, None)


def _transfer(
    made: list[moves.Move], places: list[int], graph: Graph, system: System
) -> Callable[[Array], Array]:
    """A rerun has a space of its own."""
    flow = system.problem.flow
    if (V := flow.fields[places[0]].function_space) is not graph.space.V:
        graph = Graph(V, flow.translations)
    return moves.transfer(made, graph, system.problem, places)
