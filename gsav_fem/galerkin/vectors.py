"""The sums of vectors that a step takes most often, each in one pass over memory."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ..parallel import Array, Indices
from .native import Library, address

_call = Library(Path(__file__).with_suffix(".c"))


def combine(weights: Array, vectors: Iterable[Array], origin: Array | None = None) -> Array:
    """Σ weight × (vector − origin), as a new array. Vectors of no weight are not read."""
    pairs = list(zip(weights.tolist(), vectors, strict=False))
    factors, used = zip(*([pair for pair in pairs if pair[0]] or pairs[:1]), strict=True)
    total = np.empty(used[0].shape)
    starts = _addresses([*used, *([] if origin is None else [origin])], total.size)
    shift = 0 if origin is None else int(starts[-1])
    _call("combine", total.size, len(used), np.array(factors, float), starts, shift, total)
    return total


def moments(vectors: Sequence[Array], ends: Indices) -> Array:
    """By vector and by part between the `ends`: the length, the mean, and the squares about it."""
    found = np.zeros((len(vectors), len(ends) - 1, 3))
    _call("moments", len(vectors), _addresses(vectors, ends[-1]), len(ends) - 1, ends, found)
    return found


def _addresses(vectors: Sequence[Array], size: int) -> Indices:
    """C checks no bounds, so we do."""
    assert all(vector.size == size and vector.dtype == float for vector in vectors)
    return np.array([address(vector) for vector in vectors], np.int64)
