"""Grows a conforming mesh from the roots. Each rank grows the cells in one range of codes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..parallel import Array, Indices, Mask, anywhere, together
from .cells import Cells, Names
from .post import Post, by_name, holders, starts
from .roots import Roots

type Wish = Callable[[Cells], Mask]  # says which cells are to be cut

# Derived: of a table of bits with this many places for each name, one place in 16 is taken.
SIEVE = 16
SAMPLED = 64  # tuned: one code in so many tells where to divide the ranks' ranges


class TooFine(Exception):
    """The mesh would have more cells than are allowed, or cells smaller than can be made."""


class Slice(NamedTuple):
    """This rank's part of a mesh that is not yet DOLFINx's, in the order of the codes."""

    roots: Roots
    cells: Cells

    @property
    def total(self) -> int:
        return int(self.roots.comm.allreduce(len(self.cells)))

    def balanced(self) -> Indices:
        """The codes at which to divide it into equal ranges, with both ends."""
        comm = self.roots.comm
        first = starts(comm, len(self.cells))
        wanted = np.arange(comm.size) * first[-1] // comm.size - first[comm.rank]
        mine = self.cells.code[wanted[(wanted >= 0) & (wanted < len(self.cells))]]
        return np.concatenate([*comm.allgather(mine), [self.roots.end]])


def even_bounds(roots: Roots) -> Indices:
    """Ranges with equally many roots."""
    size = roots.comm.size
    return np.arange(size + 1) * len(roots.cells) // size << roots.deepest


def grow(roots: Roots, bounds: Indices, wish: Wish, most: float = np.inf) -> Slice:
    """The coarsest conforming mesh that meets the wish, if it has at `most` so many cells.

    A cell that lies in several ranges is held by each of their ranks until the end. Collective.
    """
    comm = roots.comm
    share = _Share(int(bounds[comm.rank]), int(bounds[comm.rank + 1]), most)
    with together(comm):
        cells, parts = share.of(roots.cells), list[Cells]()
        while (chosen := wish(cells)).any():
            parts.append(cells[~chosen])
            cells = share.cut(cells[chosen], sum(map(len, parts)))
    cells = Cells.joined([*parts, cells])
    while cells.is_simplex and anywhere(comm, len(hanging := _hanging(comm, cells))):
        with together(comm):
            cells = _closed(cells, hanging, share)
    order = np.argsort(cells.code)
    grown = Slice(roots, cells[order[cells.code[order] >= share.low]])
    if grown.total > most:
        raise TooFine
    return grown


def like(codes: Indices, bounds: Indices) -> Wish:
    """For the mesh whose cells begin at the bounds, and in this rank's range at these codes."""
    codes = np.union1d(codes, bounds)
    return lambda cells: np.less(
        np.searchsorted(codes, cells.code, side="right"),
        np.searchsorted(codes, cells.code + cells.span),
    )


def from_codes(roots: Roots, pieces: Sequence[Indices]) -> Slice:
    """The mesh with these codes, of which each rank may hold any. Without any, the roots."""
    comm, codes = roots.comm, np.sort(np.concatenate([np.empty(0, np.int64), *pieces]))
    some = np.sort(np.concatenate(comm.allgather(codes[::SAMPLED])))
    bounds = even_bounds(roots)
    if len(some):
        bounds[1:-1] = some[np.arange(1, comm.size) * len(some) // comm.size]
    return grow(roots, bounds, like(in_range(comm, bounds, codes), bounds))


def in_range(comm: MPI.Comm, bounds: Indices, codes: Indices) -> Indices:
    """Those of all ranks' codes that lie in this rank's range, sorted. Collective."""
    return np.sort(Post(comm, holders(bounds, codes)).send(codes))


def uniformly(roots: Roots, size: float) -> Wish:
    """For simplices no larger than this. Other cells are all halved until the least of them is."""
    if roots.cells.is_simplex:
        return lambda cells: exceeds(cells.sizes(), size)
    halvings = np.sum(exceeds(roots.sizes.min() / 2.0 ** np.arange(roots.deepest), size))
    return lambda cells: np.less(cells.depth, roots.dim * halvings)


def exceeds(sizes: Array, size: float | Array) -> Mask:
    """By more than the round-off of a mesh file."""
    return np.greater(sizes, size * (1 + 1e-6))


class _Share(NamedTuple):
    """A rank's range of codes."""

    low: int
    high: int
    most: float

    def of(self, cells: Cells) -> Cells:
        inside = np.maximum(cells.code, self.low) < np.minimum(cells.code + cells.span, self.high)
        return cells if inside.all() else cells[inside]

    def cut(self, cells: Cells, others: int) -> Cells:
        """The halves in this range. The rank has so many `others`."""
        halves = self.of(cells.halves())
        if others + len(halves) > self.most + 1 or (cells.span == 1).any():
            raise TooFine
        return halves


def _hanging(comm: MPI.Comm, cells: Cells) -> Names:
    """The vertices of any rank that lie in the middle of an edge of these cells."""
    midpoints, vertices = _distinct(cells.midpoints()), _distinct(cells.classes)
    post, known = by_name(comm, midpoints), by_name(comm, vertices).send(vertices)
    return midpoints[post.answer(_among(post.send(midpoints), known))]


def _closed(cells: Cells, hanging: Names, share: _Share) -> Cells:
    """Cut the simplices with those vertices, and all on this rank that must follow them."""
    vertices, midpoints = np.append(_distinct(cells.classes), hanging), cells.midpoints()
    parts, kept = [cells], np.ones(len(cells), dtype=bool)
    chosen = _among(midpoints, hanging).any(axis=1)
    while chosen.any():
        kept &= ~chosen
        masks = np.split(chosen, np.cumsum([len(part) for part in parts[:-1]], dtype=int))
        taken = [part[mask] for part, mask in zip(parts, masks, strict=True) if mask.any()]
        parts.append(new := share.cut(Cells.joined(taken), int(kept.sum())))
        vertices, own = np.append(vertices, new.classes), new.midpoints()
        older = kept & _among(midpoints, new.classes.ravel()).any(axis=1)
        chosen = np.append(older, _among(own, vertices).any(axis=1))
        midpoints, kept = np.vstack([midpoints, own]), np.append(kept, np.ones(len(new), bool))
    return Cells.joined(parts)[kept]


def _distinct(names: Names) -> Names:
    names = np.sort(names, axis=None)
    return names[np.append(True, names[1:] != names[:-1])[: len(names)]]


def _among(names: Names, known: Names) -> Mask:
    """Whether each name is known. Names are random, so their last bits rule most of them out."""
    size = 1 << (SIEVE * min(names.size, known.size)).bit_length()
    places, taken = [(each & np.uint64(size - 1)).view(np.int64) for each in (names, known)], []
    for own, other in (places, places[::-1]):
        sieve = np.zeros(size, dtype=bool)
        sieve[other] = True
        taken.append(sieve[own])
    found, known = taken[0], np.sort(known[taken[1]])
    found[found] = known[np.searchsorted(known, names[found]) % max(len(known), 1)] == names[found]
    return found
