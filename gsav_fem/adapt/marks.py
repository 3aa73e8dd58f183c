"""Points near which the cells are to be small."""

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from ..flow.recipes import Distance
from ..parallel import Array, Indices, Mask, reduce
from .cells import Cells
from .forest import Wish, exceeds, uniformly
from .post import Post
from .roots import Roots


def marked(roots: Roots, bounds: Indices, x: Array, sizes: Array, reach: float) -> Wish:
    """For cells no larger than each point's size, within `reach` of it. Collective.

    There should be few different sizes.
    """
    if not roots.cells.is_simplex:
        return uniformly(roots, reduce(roots.comm, [sizes.min(initial=np.inf)], MPI.MIN)[0])
    return near(roots, bounds, x, sizes, reach)


def near(roots: Roots, bounds: Indices, x: Array, sizes: Array, reach: float) -> Wish:
    """The same, even if it leaves a box with hanging nodes, on which no flow can run."""
    x = roots.images(x)
    rows = np.column_stack([x.reshape(-1, 3), np.tile(sizes, len(x))])
    rows = _to_neighbours(roots, bounds, rows, reach)
    trees = {size: KDTree(rows[rows[:, 3] == size, :3]) for size in np.unique(rows[:, 3])}

    def wish(cells: Cells) -> Mask:
        centres, radii = balls(cells)
        own, chosen = cells.sizes(), (cells.depth % roots.dim > 0) & (not cells.is_simplex)
        for size, tree in trees.items():
            if len(ask := np.flatnonzero(~chosen & exceeds(own, size))):
                limit = radii[ask] + reach
                gaps = tree.query(centres[ask], distance_upper_bound=1.01 * limit.max())[0]
                chosen[ask] = ~exceeds(gaps, limit)
        return chosen

    return wish


def along(roots: Roots, distance: Distance, size: float) -> Wish:
    """For cells no larger than this wherever the distance may vanish."""
    if not roots.cells.is_simplex:
        return uniformly(roots, size)

    def wish(cells: Cells) -> Mask:
        centres, radii = balls(cells)
        return exceeds(cells.sizes(), size) & ~exceeds(
            distance(centres, radii.max(initial=0)), radii
        )

    return wish


def either(wishes: list[Wish]) -> Wish:
    return lambda cells: np.any([np.zeros(len(cells), bool), *(w(cells) for w in wishes)], axis=0)


def balls(cells: Cells) -> tuple[Array, Array]:
    """A centre and a radius around each cell."""
    centres = cells.x.mean(axis=1)
    spokes = cells.x - centres[:, None]
    return centres, np.sqrt(np.einsum("cvi,cvi->cv", spokes, spokes).max(axis=1))


def _to_neighbours(roots: Roots, bounds: Indices, rows: Array, reach: float) -> Array:
    """Each rank gets the marks that may concern a cell which begins in its range."""
    boxes, near = roots.comm.allgather(_box(roots, bounds, reach)), []
    for low, high in boxes:
        near.append(np.flatnonzero(((low <= rows[:, :3]) & (rows[:, :3] <= high)).all(axis=1)))
    ranks = np.repeat(np.arange(len(boxes)), list(map(len, near)))
    return Post(roots.comm, ranks).send(rows[np.concatenate(near)])


def _box(roots: Roots, bounds: Indices, reach: float) -> tuple[Array, Array]:
    """Around the roots in this rank's range. No ball of a cell reaches a diameter beyond them."""
    low, high = bounds[roots.comm.rank :][:2]
    mine = slice(low >> roots.deepest, -(-high >> roots.deepest))
    x, margin = roots.cells.x[mine], (np.sqrt(roots.dim) * roots.sizes[mine] + reach)[:, None, None]
    below, above = (x - margin).reshape(-1, 3), (x + margin).reshape(-1, 3)
    return below.min(axis=0, initial=np.inf), above.max(axis=0, initial=-np.inf)
