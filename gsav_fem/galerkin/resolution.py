"""How many nodes lie across a field's sharpest interface."""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np

from ..parallel import Array, Indices, Mask
from .space import Space

# Derived: tanh(x/δ) rises from 10% to 90% of its range over this many δ.
WIDTH = 2 * np.arctanh(0.8)
# Tuned: values beyond this part of the half range count as a plateau, where atanh says nothing.
PLATEAU = 0.98
# Derived: a jump of this part of the range between neighbours is an interface, whatever levels it
# joins. A tanh with 1.5 spacings across it has at least this jump.
JUMP = 0.45
# Tuned: cells at a time, which bounds the memory.
BATCH = 20_000


class Interface(NamedTuple):
    spacings: float  # node spacings across the width from 10% to 90%
    spacing: float
    place: tuple[float, ...]


def sharpest(
    space: Space,
    x: Array,
    low: float,
    high: float,
    most: float,
    counts: Callable[[Indices, Array], Mask] | None = None,
) -> Interface:
    """Where the field x passes most quickly between two levels, if in `most` spacings or fewer.

    On a tanh profile, atanh of the field grows by h/δ from node to node, wherever the nodes lie.
    `counts` gets cells and the vectors between their neighbours, and says which count. Collective.
    """
    mesh, element = space.V.mesh, space.element
    points, pairs, edges = _lattice(element.cell_type, element.degree)
    table = element.tabulate(0, points)[0, :, :, 0]
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(0, points)
    local, corners = space.expand(x, np.empty(space.local_size)), mesh.geometry.dofmaps[0]
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    found = Interface(np.inf, 0.0, ())
    for first in range(0, count, BATCH):
        batch = np.arange(first, min(first + BATCH, count))
        values = (2 * local[space.V.dofmap.list[batch]] - low - high) / (high - low) @ table.T
        a, b = values[:, pairs[:, 0]], values[:, pairs[:, 1]]
        steep = (np.abs(a - b) >= min(np.tanh(WIDTH / most), 2 * JUMP)).any(axis=1)
        if not steep.any():
            continue
        a, b = a[steep], b[steep]
        rise = np.abs(np.subtract(*np.arctanh(np.clip([a, b], -PLATEAU, PLATEAU))))
        rise[(a * b > 0) & (np.abs(a - b) < 2 * JUMP)] = 0
        ends = (geometry[0, :, :, 0] @ mesh.geometry.x[corners[batch[steep]]])[:, pairs]
        steps = (ends[:, :, 0] - ends[:, :, 1])[:, :, : mesh.geometry.dim]
        lengths = np.linalg.norm(steps, axis=2)
        if counts:
            rise[~counts(batch[steep], steps)] = 0
        # The diagonals of a square that was cut into simplices are not its spacing.
        by_edge = np.column_stack([lengths[:, edges == e].mean(axis=1) for e in np.unique(edges)])
        rise[np.argsort(np.argsort(by_edge))[:, edges] >= mesh.topology.dim] = 0
        best = np.unravel_index(rise.argmax(), rise.shape)
        place = tuple(ends[best].mean(axis=0)[: mesh.geometry.dim].tolist())
        found = min(found, Interface(WIDTH / rise[best], float(lengths[best]), place))
    return Interface(*min(mesh.comm.allgather(tuple(found))))


def extremes(space: Space, x: Array) -> tuple[float, float]:
    """The lowest and the highest nodal value. Collective."""
    low, high = x.min(initial=np.inf), x.max(initial=-np.inf)
    return space.comm.allreduce(low, MPI.MIN), space.comm.allreduce(high, MPI.MAX)


@cache
def _lattice(cell: basix.CellType, degree: int) -> tuple[Array, Indices, Indices]:
    """Evenly spaced points in the cell, the pairs of neighbours, and the direction of each pair."""
    points = basix.create_lattice(cell, degree, basix.LatticeType.equispaced, True)
    corners, numbers = basix.geometry(cell), np.rint(points * degree).astype(int)
    index = {tuple(number): i for i, number in enumerate(numbers)}
    directions = {tuple((corners[b] - corners[a]).astype(int)) for a, b in basix.topology(cell)[1]}
    rows = [
        (i, index[neighbour], e)
        for (e, direction), i in product(enumerate(sorted(directions)), range(len(points)))
        if (neighbour := tuple(numbers[i] + direction)) in index
    ]
    return points, np.array(rows)[:, :2], np.array(rows)[:, 2]
