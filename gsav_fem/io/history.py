"""One row of numbers for each step, in memory and in `history.csv`."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..parallel import Array
from .files import replace_text

SCALARS = ("t", "dt", "energy", "modified_energy", "dissipation")


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with repeated ones numbered: f, f becomes f_0, f_1."""
    counts = Counter(names)
    result: list[str] = []
    for name in names:
        if counts[name] > 1 or not name:
            options = (f"{name or 'f'}_{i}" for i in range(2 * len(names)))
            name = next(option for option in options if option not in [*names, *result])
        result.append(name)
    return result


class History:
    """The table, which doubles its storage as it grows."""

    def __init__(self, potentials: int, fields: Sequence[str]) -> None:
        self._xi = slice(len(SCALARS), len(SCALARS) + potentials)
        xi = [f"xi_{i}" for i in range(potentials)]
        self.columns = [*SCALARS, *xi, *(f"mass_{name}" for name in fields)]
        self._rows, self._count = np.empty((64, len(self.columns))), 0

    @property
    def rows(self) -> Array:
        return self._rows[: self._count]

    def extend(self, rows: Array) -> None:
        end = self._count + len(rows)
        if end > len(self._rows):
            self._rows = np.resize(self._rows, (2 * end, len(self.columns)))
        self._rows[self._count : end], self._count = rows, end

    def arrays(self) -> dict[str, Array]:
        """The columns by name, with those of ξ side by side as "xi"."""
        named = zip(self.columns, self.rows.T, strict=True)
        arrays = {name: column.copy() for name, column in named if not name.startswith("xi_")}
        return arrays | {"xi": self.rows[:, self._xi].copy()}


class HistoryFile:
    """A CSV file that holds whole rows only, even on a full disk."""

    def __init__(self, path: Path, columns: Sequence[str], rows: Array) -> None:
        header = ",".join(map(_quoted, columns)) + "\n"
        replace_text(path, header + "".join(map(_line, rows)))
        self._path = path

    def append(self, row: Array) -> None:
        data = _line(row).encode()
        with self._path.open("ab", buffering=0) as file:
            end = file.tell()
            try:
                while data:
                    data = data[file.write(data) :]
            except OSError:
                file.truncate(end)
                raise


def _line(row: Array) -> str:
    return ",".join(map(repr, row.tolist())) + "\n"


def _quoted(name: str) -> str:
    """One cell whatever the reader's separator, so no part of a name can begin a formula."""
    return name if re.fullmatch(r"\w+", name) else '"' + name.replace('"', '""') + '"'
