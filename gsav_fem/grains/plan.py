"""Chooses a field for each grain, so that those of one field stay apart. It sees only gaps."""

from collections.abc import Callable
from functools import cache
from itertools import count, product
from typing import NamedTuple

import numpy as np

from ..parallel import Array, Indices
from .outlines import Embers, Outlines

# Tuned: at this gap, in widths, two tails pull with e⁻¹⁰ of the force that shapes a boundary. They
# reach further along a boundary of other grains, and at a gap of 4 that changed sizes by 1%.
NEAR = 5
# Tuned: at this gap they pull as a curvature does, and the grains may soon merge.
TOUCHING = 2.5
# Tuned: a move must widen the gap by this factor, so that no grain goes back and forth.
BETTER = 1.2
# Tuned: the longest chain of grains that make room for one another.
CHAIN = 3


class Plan(NamedTuple):
    fields: Indices
    stuck: list[tuple[int, int]]  # grains that still touch


def plan(outlines: Outlines, embers: Callable[[], Embers], available: int) -> Plan:
    """A move costs as much as a step, so once one is due, all grains within reach are parted."""
    pairs, width = outlines.close_pairs(), outlines.width

    @cache
    def clear(grain: int) -> Array:
        """By field, the gap at which two grains overlap as much as this one and the embers."""
        found, gaps = embers(), np.full(available, np.inf)
        near, distances = outlines.to_embers(grain, found)
        np.minimum.at(gaps, found.fields[near], distances - width * np.log(found.heights[near]))
        return gaps

    dealer = _Dealer(cache(outlines.around), clear, outlines.fields, available)
    fields, urgent = dealer.fields, False
    for gap, g, h in pairs:
        if fields[g] != fields[h] or not (urgent or gap < NEAR * width):
            continue
        # Ample room is tried first, and each gap with the fewest moves.
        gaps = dict.fromkeys([BETTER * max(gap, NEAR * width), BETTER * gap])
        tries = product(gaps, range(CHAIN if gap < NEAR * width else 1), (g, h))
        urgent |= any(dealer.move(k, wanted, chain, frozenset()) for wanted, chain, k in tries)
    touching = TOUCHING * width
    moved = np.flatnonzero(fields != outlines.fields).tolist()
    left = {(g, h): gap for gap, g, h in pairs}
    left |= {(min(g, h), max(g, h)): gap for g in moved for h, gap in outlines.around(g).items()}
    stuck = [(g, h) for (g, h), gap in left.items() if gap < touching and fields[g] == fields[h]]
    return Plan(fields, stuck)


def spread(pairs: Indices, gaps: Array, fields: Indices, available: int) -> Indices:
    """Fields for a start, in which moves are free: the least gaps grow for as long as they can.

    Args:
        pairs, gaps: the grains that are near one another, as rows, and how near. All gaps are
            positive, and a pair that repeats has the least of its gaps.
    """
    around: list[dict[int, float]] = [{} for _ in fields]
    for gap, (g, h) in zip(gaps.tolist(), pairs.tolist(), strict=True):
        around[g][h] = around[h][g] = min(gap, around[g].get(h, gap))
    rows = sorted((gap, g, h) for g, near in enumerate(around) for h, gap in near.items() if g < h)
    clear, before = np.full(available, np.inf), fields[:0]
    dealer = _Dealer(around.__getitem__, lambda _: clear, fields, available)
    while not np.array_equal(before, dealer.fields):
        before = dealer.fields.copy()
        for gap, g, h in rows:
            if dealer.fields[g] == dealer.fields[h]:
                tries = product(range(CHAIN + 1), (g, h))
                any(dealer.move(k, BETTER * gap, chain, frozenset()) for chain, k in tries)
    return dealer.fields


def fields_needed(outlines: Outlines) -> int:
    """So many keep all grains from being near: a greedy colouring, the most crowded first."""
    near = NEAR * outlines.width
    grains = range(len(outlines.fields))
    rivals = [[h for h, gap in outlines.around(g).items() if gap < near] for g in grains]
    colours: dict[int, int] = {}
    for g in sorted(grains, key=lambda g: -len(rivals[g])):
        taken = {colours.get(h) for h in rivals[g]}
        colours[g] = next(colour for colour in count() if colour not in taken)
    return max(colours.values()) + 1


class _Dealer:
    def __init__(
        self,
        around: Callable[[int], dict[int, float]],
        clear: Callable[[int], Array],
        fields: Indices,
        available: int,
    ) -> None:
        self._around, self._clear = around, clear  # gaps to grains, and to what cannot move
        self._available, self.fields = available, fields.copy()

    def move(self, grain: int, wanted: float, chain: int, fixed: frozenset[int]) -> bool:
        """To a field with that gap on all sides, once a `chain` of others has left it."""
        fields, room = self.fields, np.full(self._available, np.inf)
        blockers: list[list[int]] = [[] for _ in room]
        for other, gap in self._around(grain).items():
            room[fields[other]] = min(room[fields[other]], gap)
            blockers[fields[other]] += [other] * (gap < wanted)
        crowds = np.bincount(fields, minlength=self._available)
        for field in np.lexsort([crowds, -room]).tolist():
            others = blockers[field]
            if field == fields[grain] or len(others) > min(chain, 1) or fixed.intersection(others):
                continue
            if self._clear(grain)[field] < wanted:
                continue
            before, fields[grain] = fields[grain], field
            if not others or self.move(others[0], wanted, chain - 1, fixed | {grain}):
                return True
            fields[grain] = before
        return False
