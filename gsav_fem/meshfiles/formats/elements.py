"""All elements of a file in one row, for formats whose sets list elements and their sides."""

from functools import cached_property

import numpy as np

from ...parallel import Indices
from ..shapes import by_value
from .raw import CellArray, joined


class Elements:
    """A selection costs time in proportion to its own size."""

    def __init__(self, cell_arrays: list[CellArray]) -> None:
        self.cell_arrays = cell_arrays
        self.starts = np.cumsum([0, *(len(cells.nodes) for cells in cell_arrays)])

    def select(self, places: Indices) -> dict[int, CellArray]:
        """The elements at these places, by the array that they come from."""
        if not len(places):
            return {}
        arrays = self.starts.searchsorted(places, side="right") - 1
        first = int(arrays[0])
        rows = {first: slice(None)} if (arrays == first).all() else by_value(arrays)
        return {k: self.cell_arrays[k].take(places[i] - self.starts[k]) for k, i in rows.items()}

    def free_facets(self, cells: CellArray) -> list[CellArray]:
        """Those facets of the cells that no other element has."""
        return [
            facets.take(np.array([tuple(row) in self._free for row in rows], dtype=bool))
            for facets in cells.facets()
            for rows in [np.sort(facets.nodes).tolist()]
        ]

    @cached_property
    def _free(self) -> set[tuple[int, ...]]:
        free: set[tuple[int, ...]] = set()
        for facets in joined(facets for cells in self.cell_arrays for facets in cells.facets()):
            once, uses = facets.counted()
            free.update(map(tuple, np.sort(once.nodes[uses == 1]).tolist()))
        return free
