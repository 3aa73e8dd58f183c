"""Takes grains from one field to another, each with its own part of the tails."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from ..flow.numbering import NONE, at_nearest
from ..galerkin.problem import Problem
from ..parallel import Array, Indices, Mask, reduce
from .census import Census, bodies
from .graph import Graph
from .outlines import TAIL


class Move(NamedTuple):
    """Of one grain. It knows no mesh, so a rerun on another can make it too."""

    source: int
    target: int
    anchors: Array
    outline: Array
    rivals: Array  # the outlines and embers near it in the field that it leaves
    centre: Array
    radius: float  # of a ball around its outline and its tail
    width: float

    def tail(self, graph: Graph, outside: Mask) -> tuple[Indices, Array]:
        """Some of the nodes that are `outside` the field's grains, and this one's part there."""
        balls = graph.tree.query_ball_point(self.centre + graph.torus.shifts, self.radius)
        nodes = np.unique(np.concatenate(list(balls))).astype(int)
        nodes, reach = nodes[outside[nodes]], TAIL * self.width
        own = KDTree(self.outline).query(graph.x[nodes], distance_upper_bound=reach)[0]
        nodes, own = nodes[own < reach], own[own < reach]
        other = KDTree(self.rivals).query(graph.x[nodes], distance_upper_bound=2 * reach)[0]
        return nodes, expit(2 * (other - own) / self.width)  # tails fall as exp(−2d/w), and add up


def moves(census: Census, fields: Indices) -> Iterator[Move]:
    """Those that bring the grains into these fields."""
    outlines, anchors, moved = census.outlines, census.anchors, fields != census.fields
    for source in np.unique(census.fields[moved]).tolist():
        x, owners = outlines.of_field(source)
        for grain in np.flatnonzero(moved & (census.fields == source)).tolist():
            centre, radius = outlines.centres[grain], outlines.radii[grain] + outlines.reach
            distances = np.linalg.norm(outlines.torus.shortest(x - centre), axis=1)
            rivals = (owners != grain) & (distances < radius + outlines.reach)
            deep = anchors.x[anchors.numbers == census.numbers[grain]]
            near, away = outlines.to_embers(grain, embers := census.embers)
            foreign = near[(embers.fields[near] == source) & (away > TAIL / 2 * outlines.width)]
            others = np.vstack(
                [x[rivals], outlines.torus.images(embers.x[foreign], outlines.reach)[0]]
            )
            points = deep, x[owners == grain], others
            yield Move(source, int(fields[grain]), *points, centre, radius, outlines.width)


def transfer(
    made: Sequence[Move], graph: Graph, problem: Problem, places: Sequence[int]
) -> Callable[[Array], Array]:
    """The linear map that makes the moves in a vector of unknowns. Collective.

    `places` are those of the grains' fields among the flow's.
    """
    present = np.array([problem.flow.fields[i].x.array for i in places])
    kinds, regions, count = bodies(graph, present)
    found = at_nearest(graph.comm, graph.tree, regions, np.vstack([move.anchors for move in made]))
    mover = np.full(count + 1, NONE)  # of each region
    mover[found] = np.repeat(np.arange(len(made)), [len(move.anchors) for move in made])
    ends = np.array([(move.source, move.target) for move in made])
    inner = np.flatnonzero(mover[regions] != NONE)
    inner = inner[kinds[inner] == ends[mover[regions[inner]], 0]]
    parts = [(mover[regions[inner]], inner, np.ones(len(inner)))]
    for field in np.unique(ends[:, 0]).tolist():
        # Tails that end, as under an obstacle, leave patches. Only a shared one must be split.
        patches = graph.regions(graph.spread(present[field, graph.space.nodes] != 0) - 1)[0]
        outside, homes = kinds != field, np.full(count + 1, NONE)
        homes[regions[~outside]] = patches[~outside]
        homes = reduce(graph.comm, homes, MPI.MAX)
        for n in np.flatnonzero(ends[:, 0] == field).tolist():
            nodes, shares = made[n].tail(graph, outside)
            mine, theirs = (np.isin(patches[nodes], homes[k]) for k in (mover == n, mover != n))
            shares = np.where((patches[nodes] == NONE) | (mine & theirs), shares, mine)
            parts.append((np.full(len(nodes), n), nodes, shares))
    which, nodes, shares = map(np.concatenate, zip(*parts, strict=True))

    unknown = np.full(len(graph.x), NONE)
    unknown[graph.space.nodes] = np.arange(graph.space.size)
    own, starts = unknown[nodes] != NONE, np.array([problem.fields[i].part.start for i in places])
    source, target = starts[ends[which[own]]].T + unknown[nodes[own]]

    def moved(values: Array) -> Array:
        amounts, new = shares[own] * values[source], values.copy()
        np.subtract.at(new, source, amounts)
        np.add.at(new, target, amounts)
        return new

    return moved
