"""Takes Functions from one mesh of the tree to another, and keeps their integrals.

Each new cell gets the L² projection of what the old cells hold. A node that cells share then gets
their mean, by volume. Nothing is solved, and a finer cell gets its parent's values exactly.
"""

from functools import cache
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la

from ..io.sampling import basis
from ..parallel import Array, Indices
from .leaves import Leaves, frame
from .post import Post, holders, spans


class Transfer:
    """Old and new cells meet on the rank that has their codes. Methods are collective."""

    def __init__(self, old: Leaves, new: Leaves) -> None:
        self._new, comm = new, new.roots.comm
        before, after = (each.cells[np.arange(each.owned)] for each in (old, new))
        ends = (holders(new.bounds, code) for code in (before.code, before.code + before.span - 1))
        self._sent, ranks = spans(*ends)
        self._there, self._back = Post(comm, ranks), Post(comm, holders(new.bounds, after.code))
        code, span, corners = (
            self._there.send(array[self._sent])
            for array in (before.code, before.span, before.reference)
        )
        new_code, new_span, new_corners = map(
            self._back.send, (after.code, after.span, after.reference)
        )
        self._count, order = len(new_code), np.argsort(code)
        first = np.searchsorted(code[order], new_code, side="right") - 1
        targets, sources = spans(first, np.searchsorted(code[order], new_code + new_span) - 1)
        sources = order[sources]

        finer = (new_span[targets] <= span[sources])[:, None, None]
        pairs = new_corners[targets], corners[sources]
        maps = _inside(np.where(finer, *pairs), np.where(finer, *pairs[::-1]), new.roots.dim)
        kinds = np.column_stack([finer[:, 0, 0], maps.reshape(len(maps), np.prod(maps.shape[1:]))])
        labels = kinds @ np.random.default_rng(0).random(int(kinds.shape[1]))
        order = np.argsort(labels)
        groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []
        self._groups = [(targets[group], sources[group]) for group in groups]
        firsts = np.array([group[0] for group in groups], dtype=int)
        self._places, self._finer = maps[firsts], finer[firsts, 0, 0]
        self._blocks: dict[Any, Array] = {}

    def __call__(self, old: fem.FunctionSpace, new: fem.FunctionSpace, values: Array) -> Array:
        """From rows of local values on the `old` space, those on the `new` one, ghosts too."""
        element, width = old.element.basix_element, len(values) * old.dofmap.bs
        nodal = values.reshape(len(values), values.shape[1] // old.dofmap.bs, old.dofmap.bs)
        table = nodal.transpose(1, 0, 2).reshape(nodal.shape[1], width)
        rows = self._there.send(table[old.dofmap.list[self._sent]])
        projected = np.zeros((self._count, element.dim, width))
        for (targets, sources), block in zip(self._groups, self._of(old), strict=True):
            projected[targets] += block @ rows[sources]
        means = node_means(new, self._new, self._back.answer(projected))
        means = means.reshape(len(means), len(values), new.dofmap.bs)
        return means.transpose(1, 0, 2).reshape(len(values), len(means) * new.dofmap.bs)

    def _of(self, space: fem.FunctionSpace) -> Array:
        """For each group, the matrix from an old cell's values to its part in the new cell's."""
        if (kind := space.ufl_element()) not in self._blocks:
            element, finer = space.element.basix_element, self._finer

            def tables(points: Array, places: Array) -> Array:
                moved = (places[:, :1] + points @ places[:, 1:]).reshape(-1, points.shape[1])
                return basis(element, moved).reshape(len(places), len(points), element.dim)

            points, weighted, inverse = _projection(kind)
            parts = np.abs(np.linalg.det(self._places[~finer, 1:]))[:, None, None]
            blocks = self._blocks[kind] = np.empty((len(finer), element.dim, element.dim))
            blocks[finer] = tables(element.points, self._places[finer])
            blocks[~finer] = parts * (inverse @ tables(points, self._places[~finer]).mT @ weighted)
        return self._blocks[kind]


def node_means(space: fem.FunctionSpace, leaves: Leaves, rows: Array) -> Array:
    """By local node, the mean by volume of values that go by owned cell, node and column."""
    nodes: Indices = space.dofmap.list[: leaves.owned].ravel()
    sums = la.vector(space.dofmap.index_map, rows.shape[2] + 1)
    table = sums.array.reshape(-1, rows.shape[2] + 1)
    weights = np.repeat(leaves.volumes, rows.shape[1])
    for column, values in zip(table.T, [1, *rows.reshape(-1, rows.shape[2]).T], strict=True):
        column[:] = np.bincount(nodes, weights * values, len(table))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return np.asarray(table[:, 1:] / table[:, :1])


def _inside(small: Array, large: Array, dim: int) -> Array:
    """The first corner and the frame of each small cell, in the large cell's coordinates."""
    axes = np.concatenate([small[:, :1] - large[:, :1], frame(small, dim)], axis=1)
    # Corners are made by halving, so rounding restores them, and equal places are then equal.
    return np.asarray(np.rint(axes @ np.linalg.inv(frame(large, dim)) * 2**40) / 2**40)


@cache
def _projection(kind: Any) -> tuple[Array, Array, Array]:
    """Quadrature points, the basis there times the weights, and the inverse of the mass matrix."""
    element = kind.basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    table = basis(element, points)
    return points, weights[:, None] * table, np.linalg.inv(table.T @ (weights[:, None] * table))
