"""Cells that are made from the user's by halving, again and again.

A simplex is cut through its longest edge, as Rivara does it, and a quadrilateral or a hexahedron
across each axis in turn. The cut depends on the cell's shape alone. So all meshes are parts of one
tree, neighbours cut a common face alike, and so do the two sides of a periodic box.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..flow.functions import mix
from ..parallel import Array, Indices, Mask

type Names = NDArray[np.uint64]

# Derived: lengths along this direction count 1% more. No mesh is aligned with it, so edges of equal
# length never tie.
SKEW = 0.1 * np.array([0.8147, 0.5293, 0.2368])
# Derived: a prime below 2⁶², so that the sum of two names fits, and can be halved.
MODULUS = np.uint64(2**61 - 1)


@dataclass(frozen=True)
class Cells:
    """Arrays by cell, and then by corner."""

    code: Indices  # its place in the tree: it covers the codes from this one on
    span: Indices  # how many; each cut halves that
    depth: Indices  # the cuts so far
    x: Array  # of the corners, as if the user's cell were straight
    reference: Array  # the same in that cell's own coordinates
    names: Names  # of the corners. They are linear in position, so any order of cuts gives the same
    classes: Names  # names that periodic copies share

    def __len__(self) -> int:
        return len(self.code)

    def __getitem__(self, chosen: Indices | Mask) -> "Cells":
        return Cells(*(array[chosen] for array in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    @property
    def dim(self) -> int:
        return int(self.reference.shape[2])

    @property
    def is_simplex(self) -> bool:
        return bool(self.x.shape[1] == self.dim + 1)

    def sizes(self) -> Array:
        """The edge of the square or cube whose diagonal is as long as the cell."""
        edges = np.subtract(*(self.x[:, ends] for ends in self._edges))
        return np.asarray(np.sqrt(np.einsum("cei,cei->ce", edges, edges).max(axis=1) / self.dim))

    def midpoints(self) -> Names:
        """The class that the middle of each edge gets when it is cut."""
        return _between(*((self.classes[:, e], self.names[:, e]) for e in self._edges))

    def halves(self) -> "Cells":
        """Two for each cell. They keep its orientation."""
        own, rows = np.arange(self.x.shape[1]), np.arange(len(self))[:, None]
        if self.is_simplex:
            low, high = self._edges
            edges = self.x[:, low] - self.x[:, high]
            cut = (np.einsum("cei,cei->ce", edges, edges) + (edges @ SKEW) ** 2).argmax(axis=1)
            low, high = low[cut, None], high[cut, None]
            partners = np.where(own == low, high, np.where(own == high, low, own))
        else:
            partners = own ^ (1 << self.depth[:, None] % self.dim)
        moved = np.concatenate([own > partners, own < partners])

        def halved(corners: np.ndarray, middle: np.ndarray) -> np.ndarray:
            shape = moved.shape + (1,) * (corners.ndim - 2)
            return np.where(moved.reshape(shape), *map(_twice, (middle, corners)))

        others = self.classes[rows, partners], self.names[rows, partners]
        total = self.names + others[1]
        return Cells(
            np.concatenate([self.code, self.code + self.span // 2]),
            _twice(self.span // 2),
            _twice(self.depth + 1),
            halved(self.x, (self.x + self.x[rows, partners]) / 2),
            halved(self.reference, (self.reference + self.reference[rows, partners]) / 2),
            halved(self.names, (total + total % 2 * MODULUS) // 2 % MODULUS),
            halved(self.classes, _between((self.classes, self.names), others)),
        )

    @property
    def _edges(self) -> tuple[Indices, ...]:
        return np.triu_indices(self.x.shape[1], 1)


def _between(a: tuple[Names, Names], b: tuple[Names, Names]) -> Names:
    """From the classes and the names of the ends. A period does not change their difference."""
    gap = np.maximum(a[1], b[1]) - np.minimum(a[1], b[1])
    return mix(a[0] + b[0] + mix(np.minimum(gap, MODULUS - gap)))


def _twice(array: np.ndarray) -> np.ndarray:
    return np.concatenate([array, array])
