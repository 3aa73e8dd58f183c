"""Finds the grains in some fields, and gives each the number that it had before."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from ..flow.numbering import NONE, Numbering, at_nearest
from ..parallel import Array, Indices, reduce
from .graph import Graph
from .outlines import Embers, Outlines

LEVEL = 0.5  # a grain is a region in which one field is above this, and above the others
# Derived: a field below this has less than a ten-thousandth of the squares at a node.
FAINT = 1e-2


class Anchors(NamedTuple):
    """A point deep in each region. It carries the number to another mesh, or through a file."""

    numbers: Indices
    fields: Indices
    x: Array
    issued: int  # all numbers so far are below this


NO_ANCHORS = Anchors(np.empty(0, int), np.empty(0, int), np.empty((0, 3)), 0)


class Before(NamedTuple):
    """The census of the moment before, without its values. Methods are collective."""

    graph: Graph
    grain: Indices
    numbers: Indices
    fields: Indices  # after the moves
    outlines: Outlines

    def overlaps(self, graph: Graph, kinds: Indices, regions: Indices) -> Indices:
        """Rows of a region and the number that any of its nodes had, if the mesh is the same."""
        if graph is not self.graph:
            return np.empty((0, 2), int)
        same = (kinds != NONE) & (np.append(self.fields, NONE)[self.grain] == kinds)
        size = len(self.numbers) or 1
        keys = np.unique(regions[same] * size + self.grain[same])
        found, grains = np.divmod(np.concatenate(graph.comm.allgather(keys)), size)
        return np.column_stack([found, self.numbers[grains]])

    def numbers_at(self, field: int, x: Array) -> Indices:
        """Of the grain of this field that each point was in, or within a width of.

        The tip of a grain may reach a node that has no link to the rest.
        """
        outlines, fields = self.outlines, np.append(self.fields, NONE)
        own = self.fields[outlines.owners] == field
        points, copied = outlines.torus.images(outlines.x[own], outlines.width)
        nearest = KDTree(points).query(x, distance_upper_bound=outlines.width)[1]
        beside = np.append(outlines.owners[own][copied], NONE)[nearest]
        found = at_nearest(self.graph.comm, self.graph.tree, self.grain, x)
        return np.append(self.numbers, NONE)[np.where(fields[found] == field, found, beside)]


class Census:
    """The grains of one moment. Methods are collective, and all but nodal arrays are on all ranks.

    Args:
        values: by field and local node.
        old: the anchors of the moment before.
        source: that moment itself, or for each field the numbering that its start has left.

    Attributes:
        numbers, fields: of each grain, by rising number. Its place in them is its index.
        grain: the index at each node, or NONE. The parts of a grain that has split are one grain.
        merged: pairs of numbers that have become one grain. The first lives on.
    """

    def __init__(
        self, graph: Graph, values: Array, old: Anchors, source: Before | Sequence[Numbering | None]
    ) -> None:
        self.graph, self.values, comm = graph, values, graph.comm
        kinds, regions, count = bodies(graph, values)
        fields, peaks = _peaks(graph, regions, count, values.max(axis=0), kinds)

        found = at_nearest(comm, graph.tree, regions, old.x)
        kept = (found != NONE) & (np.append(fields, NONE)[found] == old.fields)
        numberings: Sequence[Numbering | None]
        if isinstance(source, Before):
            numberings = [partial(source.numbers_at, i) for i in range(len(values))]
            more = source.overlaps(graph, kinds, regions)
        else:
            numberings, more = source, _on_seams(graph, regions, fields, source)
        claims = np.unique(np.vstack([np.column_stack([found, old.numbers])[kept], more]), axis=0)
        numbers = np.full(count, NONE)
        numbers[claims[::-1, 0]] = claims[::-1, 1]
        self.merged = sorted({(int(numbers[r]), n) for r, n in claims.tolist() if numbers[r] != n})
        for i, numbering in enumerate(numberings):
            if numbering and (unknown := (fields == i) & (numbers == NONE)).any():
                numbers[unknown] = numbering(peaks[unknown])
        issued = max(old.issued, int(numbers.max(initial=NONE)) + 1, *(claims[:, 1] + 1).tolist())
        lowest = np.full(len(distinct := np.unique(numbers)), len(values))
        np.minimum.at(lowest, which := distinct.searchsorted(numbers), fields)
        numbers[fields != lowest[which]] = NONE  # two starts have used one number
        if len(new := np.flatnonzero(numbers == NONE)):  # in an order that no partition changes
            centres = self._centres(regions, count, 1.0)[new] / graph.space.spacing
            order = np.lexsort([*centres.round(6).T[::-1], fields[new]])
            numbers[new[order]] = issued + np.arange(len(new))

        self.anchors = Anchors(numbers, fields, peaks, issued + len(new))
        self.numbers, first, index = np.unique(numbers, return_index=True, return_inverse=True)
        self.fields, self.grain = fields[first], np.append(index, NONE)[regions]

    def past(self, fields: Indices) -> Before:
        """For the next moment, once the grains are in these fields."""
        return Before(self.graph, self.grain, self.numbers, fields, self.outlines)

    @cached_property
    def outlines(self) -> Outlines:
        """The points at which the links that leave a grain cross the level."""
        graph, grain = self.graph, self.grain
        leaving = np.flatnonzero(np.not_equal(*grain[graph.links]))
        a, b = np.hstack([graph.links[:, leaving], graph.links[::-1, leaving]])
        inner = grain[a] != NONE
        a, b, counts = a[inner], b[inner], np.tile(graph.counts[leaving], 2)[inner]
        high, low = (self.values[self.fields[grain[a]], end] for end in (a, b))
        drop, link = np.maximum(high - low, np.finfo(float).eps), graph.x[b] - graph.x[a]
        x = graph.x[a] + np.clip((high - LEVEL) / drop, 0, 1)[:, None] * link
        # The profile ½[1 − tanh(d/w)] gives d/w at both ends. Links along the normal count most.
        depths = np.arctanh(2 * np.clip([high, low], FAINT, 1 - FAINT) - 1)
        squares = (depths[0] - depths[1]) ** 2 / np.einsum("ij,ij->i", link, link)
        second, fourth = reduce(graph.comm, [counts @ squares, counts @ squares**2])
        width = np.sqrt(second / fourth) if fourth else graph.space.spacing
        owners, x = (np.concatenate(graph.comm.allgather(part)) for part in (grain[a], x))
        return Outlines(graph.torus, x, owners, self.fields, float(width))

    @cached_property
    def embers(self) -> Embers:
        graph, kinds = self.graph, np.append(self.fields, NONE)[self.grain]
        rows = enumerate(self.values)
        summits = [graph.summits(row, (row > FAINT) & (kinds != field)) for field, row in rows]
        fields = np.arange(len(summits)).repeat([*map(len, summits)])
        nodes = np.concatenate(summits)
        own = graph.x[nodes], fields, self.values[fields, nodes], self.grain[nodes]
        return Embers(*map(np.concatenate, zip(*graph.comm.allgather(own), strict=True)))

    def owners(self, field: int, nodes: Indices) -> Indices:
        """The grain of this field that each node is in or nearest to, or NONE if none is near."""
        outlines, owners = self.outlines, self.grain[nodes]
        outside = np.append(self.fields, NONE)[owners] != field
        owners[outside] = outlines.nearest(field, self.graph.x[nodes[outside]])
        return np.asarray(owners)

    def tiling(self) -> Indices:
        """The grain at each node, also in the junctions. NONE where the fields add up to little."""
        tiling, largest = self.grain.copy(), self.values.argmax(axis=0)
        between = (tiling == NONE) & (self.values.sum(axis=0) > LEVEL)
        for field in range(len(self.values)):
            nodes = np.flatnonzero(between & (largest == field))
            tiling[nodes] = self.owners(field, nodes)
        return np.asarray(tiling)

    def neighbours(self) -> Indices:
        """The pairs of grains that share a boundary, as rows, in both orders."""
        pairs = self.tiling()[self.graph.links].T
        pairs = np.unique(pairs[(pairs[:, 0] != pairs[:, 1]) & (pairs != NONE).all(axis=1)], axis=0)
        pairs = np.vstack(self.graph.comm.allgather(pairs))
        return np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0)

    def measures(self) -> tuple[Array, Array]:
        """Sizes and centres. Grains share a node as the squares of their fields do."""
        values = np.maximum(self.values, 0)
        squares = np.where(values > FAINT, values**2, 0)
        total = squares.sum(axis=0) + np.maximum(1 - values.sum(axis=0), 0) ** 2  # with the melt
        grains = np.full(values.shape, NONE)
        for field, row in enumerate(squares):
            nodes = np.flatnonzero(row)
            grains[field, nodes] = self.owners(field, nodes)
        shares, count = squares / total, len(self.numbers)
        sizes = self._sums(grains, count, shares, lambda x, _: np.empty((len(x), 0)))[:, 0]
        return sizes, self._centres(grains, count, shares)

    def _sums(
        self,
        labels: Indices,
        count: int,
        shares: Array | float,
        columns: Callable[[Array, Indices], Array],
    ) -> Array:
        """For each label, the integral of its shares, and those times functions of x and label."""
        space, labels = self.graph.space, np.atleast_2d(labels)
        rows, unknowns = np.nonzero(labels[:, space.nodes] != NONE)
        nodes = space.nodes[unknowns]
        weights = np.broadcast_to(shares, labels.shape)[rows, nodes] * space.weights[unknowns]
        own = labels[rows, nodes]
        parts = [1, *columns(self.graph.x[nodes], own).T]
        return reduce(space.comm, [np.bincount(own, weights * p, count) for p in parts]).T

    def _centres(self, labels: Indices, count: int, shares: Array | float) -> Array:
        """The centroids. Across seams they are taken about the mean on the circle."""
        torus = self.graph.torus

        def waves(x: Array, _: Indices) -> Array:
            angles = 2 * np.pi * x @ torus.dual
            return np.hstack([np.sin(angles), np.cos(angles)])

        sines, cosines = np.hsplit(self._sums(labels, count, shares, waves)[:, 1:], 2)
        means = np.arctan2(sines, cosines) / (2 * np.pi) @ torus.periods
        sums = self._sums(labels, count, shares, lambda x, own: torus.shortest(x - means[own]))
        offsets = np.divide(sums[:, 1:], sums[:, :1], out=0 * means, where=sums[:, :1] != 0)
        return torus.inside(means + offsets)


def bodies(graph: Graph, values: Array) -> tuple[Indices, Indices, int]:
    """For each node, the field that has a grain there and that region. Also how many there are."""
    kinds, top = np.full(values.shape[1], NONE), np.full(values.shape[1], LEVEL)
    for field, row in enumerate(values):
        kinds[row > top] = field
        np.maximum(top, row, out=top)
    kinds = graph.spread(kinds[graph.space.nodes])
    return kinds, *graph.regions(kinds)


def _on_seams(
    graph: Graph, regions: Indices, fields: Indices, numberings: Sequence[Numbering | None]
) -> Indices:
    """Rows of a region and a number that it has on a seam, which the start may not have known."""
    claims = [np.empty((0, 2), int)]
    if len(graph.torus.periods) and any(numberings):
        space = graph.space
        joined = np.transpose([space.expand(c[space.nodes], np.empty(len(c))) for c in graph.x.T])
        half = np.linalg.norm(graph.torus.periods, axis=1).min() / 2
        copies = (np.linalg.norm(joined - graph.x, axis=1) > half) & (regions != NONE)
        x = np.vstack(graph.comm.allgather(np.vstack([graph.x[copies], joined[copies]])))
        found = np.concatenate(graph.comm.allgather(np.tile(regions[copies], 2)))
        for i, numbering in enumerate(numberings):
            if numbering and (own := fields[found] == i).any():
                rows = np.column_stack([found[own], numbering(x[own])])
                claims.append(rows[rows[:, 1] != NONE])
    return np.vstack(claims)


def _peaks(
    graph: Graph, regions: Indices, count: int, top: Array, kinds: Indices
) -> tuple[Indices, Array]:
    """The field of each region, and a point at which that is largest."""
    heights, nodes = np.zeros(count + 1), np.full(count + 1, NONE)  # the last is for NONE
    np.maximum.at(heights, regions, top)
    highest = np.flatnonzero(top == reduce(graph.comm, heights, MPI.MAX)[regions])
    nodes[regions[highest]] = highest
    here = np.flatnonzero(nodes[:-1] != NONE)
    fields, peaks = np.empty(count, int), np.empty((count, 3))
    for own, field, x in graph.comm.allgather((here, kinds[nodes[here]], graph.x[nodes[here]])):
        fields[own], peaks[own] = field, x
    return fields, peaks
