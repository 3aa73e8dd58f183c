"""Numbers from a file. Memory follows the size of the file, never a number that it holds."""

import warnings
from collections.abc import Callable

import numpy as np

from ...parallel import Array, Indices
from .raw import UnusableMesh, damaged

_LARGEST = 2**53  # up to here, a float holds every whole number


def check_claim(count: int, what: str, room: int) -> None:
    """Refuse a count in a header before memory is allocated for it."""
    if not 0 <= count <= room:
        raise damaged(
            f"its header claims {count} {what}, more than the file holds, so it seems cut short"
        )


def parse(text: bytes | str) -> Array:
    """All the numbers of a text."""
    text = text.encode() if isinstance(text, str) else text
    if not text.strip():
        return np.empty(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DeprecationWarning)  # older NumPy only warns of a word
        try:
            return np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            return np.array([_number(word) for word in text.split()])


def _number(word: bytes) -> float:
    try:
        return float(word.lower().replace(b"d", b"e"))  # Fortran's exponent
    except ValueError:
        raise UnusableMesh(
            f"it has {word[:40].decode(errors='replace')!r} where a number belongs. Correct that; "
            "if the file is cut short, copy it again."
        ) from None


def is_whole(values: np.ndarray) -> np.ndarray:
    return (np.abs(values) < _LARGEST) & (values == np.round(values))


def integers(values: np.ndarray) -> Indices:
    if values.dtype.kind == "f" and not (whole := is_whole(values)).all():
        raise damaged(f"it has {values[~whole][0]:g} where a whole number below 2^53 belongs")
    return values.astype(np.int64)


class Cursor:
    """Reads numbers one array after the other, from text, or binary if given a byte order."""

    def __init__(self, content: bytes, byte_order: str | None = None, start: int = 0) -> None:
        self.content, self.byte_order, self.position = content, byte_order, start
        self._parsed = np.empty(0) if byte_order else parse(content)

    def take(self, count: int, dtype: str, what: str = "numbers") -> np.ndarray:
        """Floats or integers; `dtype` says which, and how a binary file stores them."""
        values = self.table(count, [(dtype, 1)], what)[0]
        return values[:, 0]

    def one(self, dtype: str) -> int:
        return int(self.take(1, dtype)[0])

    def table(self, count: int, columns: list[tuple[str, int]], what: str) -> list[np.ndarray]:
        """Rows that each hold so many numbers of each type."""
        count = int(count)
        if self.byte_order:
            row = np.dtype([("", self.byte_order + dtype, (n,)) for dtype, n in columns])
            check_claim(count, what, (len(self.content) - self.position) // row.itemsize)
            records = np.frombuffer(self.content, row, count, self.position)
            self.position += records.nbytes
            parts = [records[name] for name in row.names or ()]
        else:
            width = sum(n for _, n in columns)
            check_claim(count, what, (len(self._parsed) - self.position) // width)
            start, self.position = self.position, self.position + count * width
            rows = self._parsed[start : self.position].reshape(count, width)
            parts = []
            for _, n in columns:
                parts.append(rows[:, :n])
                rows = rows[:, n:]
        return [
            part.astype(float) if dtype[0] == "f" else integers(part)
            for part, (dtype, _) in zip(parts, columns, strict=True)
        ]

    def check_end(self, what: str) -> None:
        """What a header does not count would be lost."""
        rest = self.content[self.position :].strip() if self.byte_order else b""
        if rest or self.position < len(self._parsed):
            raise damaged(f"it has more {what} than its header says")


def row_starts(values: Indices, width: Callable[[memoryview, int], int]) -> Indices:
    """Where each row starts, if a row's own first numbers tell how long it is."""
    view, starts, position = np.ascontiguousarray(values, np.int64).data, [], 0
    while position < len(view):
        starts.append(position)
        step = width(view, position)
        if not 0 < step <= len(view) - position:
            raise damaged("its list of elements is cut short")
        position += step
    return np.array(starts, dtype=np.int64)


def rows_at(values: Indices, starts: Indices, width: int) -> Indices:
    return values[starts[:, None] + np.arange(width)]


class Numbering:
    """Finds nodes or elements by the numbers that a file gives them."""

    def __init__(self, numbers: Indices, what: str, definitions: np.ndarray | None = None) -> None:
        """A number may repeat if it has the same row of `definitions` each time."""
        self.what = what
        self.numbers, self.places, inverse = np.unique(
            numbers, return_index=True, return_inverse=True
        )
        first = self.places[inverse]
        repeats = np.flatnonzero(first != np.arange(len(numbers)))
        if definitions is not None:
            repeats = repeats[(definitions[repeats] != definitions[first[repeats]]).any(axis=1)]
        if len(repeats):
            raise UnusableMesh(
                f"it has two {what}s with the number {numbers[repeats[0]]}. Renumber them."
            )

    def __call__(self, numbers: Indices) -> Indices:
        """The place of each number."""
        slots, known = self._search(numbers)
        if not known.all():
            raise damaged(
                f"it uses {self.what}s that it does not have, such as {numbers[~known][0]}"
            )
        return self.places[slots]

    def existing(self, numbers: Indices) -> Indices:
        """The places of those numbers that exist."""
        slots, known = self._search(numbers)
        return self.places[slots[known]]

    def between(self, first: int, last: int, step: int) -> Indices:
        """The places of the numbers that exist in a range, however long that is."""
        start, stop = self.numbers.searchsorted([first, last + 1])
        return self.places[start:stop][(self.numbers[start:stop] - first) % step == 0]

    def _search(self, numbers: Indices) -> tuple[Indices, np.ndarray]:
        slots = self.numbers.searchsorted(numbers)
        if not len(self.numbers):
            return slots, np.zeros(slots.shape, dtype=bool)
        return slots, self.numbers.take(slots, mode="clip") == numbers
