"""A property of each grain, as a Function for each field."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..flow.numbering import NONE
from ..parallel import Array
from .census import Census

# Tuned: a cell in which a field stays below this feels nothing of its grain, even a step later.
UNFELT = 1e-4

type Given = Sequence[Any] | Mapping[int, Any] | Array | Callable[[int], Any]


class Values:
    """Each Function is constant in a cell, so a jump between two grains spoils no other cell."""

    def __init__(self, given: Given, fields: Sequence[fem.Function], numbers: list[int]) -> None:
        if not (callable(given) or isinstance(given, Sequence | Mapping | np.ndarray)):
            raise TypeError("values takes a list, a dict or a function of the grain's number.")
        self._find = given if callable(given) else given.__getitem__
        self._known: dict[int, Array] = {}
        # A mesh that is still coarse, or seams that are not yet known, may show more grains.
        if not (known := [n for n in numbers if self._has(n)]):
            raise ValueError(
                "None of the grains has a value. Fill the fields first, and give a value for each "
                "number in Grains.sizes()."
            )
        first = self._known[known[0]]
        space = fem.functionspace(fields[0].function_space.mesh, ("DG", 0, first.shape))
        self.functions = [fem.Function(space, name=f"value of {f.name}") for f in fields]
        for function in self.functions:  # any grain's value is one that the energy can take
            function.x.array.reshape(-1, first.size)[:] = first.ravel()

    def paint(self, census: Census, strict: bool = True) -> None:
        """Give each cell near a grain its value. Collective."""
        numbers, cells = census.numbers.tolist(), census.graph.cells
        known = np.array([*map(self._has, numbers), False])
        if strict and not known[:-1].all():
            raise ValueError(
                f"Grain {numbers[known.argmin()]} has no value. A new grain gets the next unused "
                "number, so give Grains.values more values, or a function of the number."
            )
        blank = next(iter(self._known.values()))
        table = np.array([self._known.get(n, blank).ravel() for n in numbers] + [blank.ravel()])
        for field, (function, values) in enumerate(zip(self.functions, census.values, strict=True)):
            highest = cells[np.arange(len(cells)), values[cells].argmax(axis=1)]
            near = np.flatnonzero(values[highest] > UNFELT)
            owners = census.owners(field, highest[near])
            found = (owners != NONE) & known[owners]
            rows = function.function_space.dofmap.list[near[found], 0]
            function.x.array.reshape(-1, blank.size)[rows] = table[owners[found]]
            function.x.scatter_forward()

    def _has(self, number: int) -> bool:
        if number not in self._known:
            try:
                value = np.asarray(self._find(number), dtype=float)
            except LookupError:
                return False
            shape = next(iter(self._known.values()), value).shape
            if value.shape != shape or not np.isfinite(value).all():
                raise ValueError(
                    f"The value of grain {number} is {value}. Give finite values of one shape."
                )
            self._known[number] = value
        return True
