"""One row of numbers for each step, in memory and in `history.csv`."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..parallel import Array
from .files import replace_text

SCALARS = ("t", "dt", "energy", "modified_energy", "dissipation")
_XI = re.compile(r"xi_\d+")
_ENTRY = re.compile(r"(mass_.*?)\[(\d+)\](?:\[(\d+)\])?")
# A spreadsheet takes a cell that begins like this for a formula, unless an apostrophe leads.
_FORMULA = re.compile(r"'*[=+\-@＝＋－＠\s]")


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


class Row(NamedTuple):
    """The numbers of one step."""

    t: float
    dt: float
    energy: float
    modified_energy: float
    dissipation: float
    xi: Array
    masses: Array
    work: float = 0.0


class Columns(dict[str, Array]):
    """A run's history by name. It knows the first of the run's ranks, which draws it."""

    def __init__(self, arrays: dict[str, Array], comm: MPI.Comm) -> None:
        super().__init__(arrays)
        self.leader: int = comm.bcast(MPI.COMM_WORLD.rank)


class History:
    """The table, which doubles its storage as it grows.

    A row holds a `Row` and then the user's records. A record that was not measured is NaN.
    Only a flow that is driven from outside has the column `work`.
    """

    def __init__(
        self,
        potentials: int,
        fields: Sequence[str],
        records: Sequence[str] = (),
        work: bool = False,
    ) -> None:
        self._xi = [f"xi_{i}" for i in range(potentials)]
        self._masses = [f"mass_{name}" for name in fields]
        own = [*SCALARS, *self._xi, *self._masses, *["work"] * work]
        self._work = work
        for name in records:
            if name in (*own, "xi", "work") or _XI.fullmatch(name):
                raise ValueError(
                    f"The history already uses the name {name!r}. Give the record another name."
                )
        self._records = slice(len(own), len(own) + len(records))
        self._begin([*own, *records])

    def _begin(self, columns: list[str]) -> None:
        self.columns = columns
        self._places = {name: place for place, name in enumerate(columns)}
        self._rows, self._count = np.empty((64, len(columns))), 0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> Array:
        return self.rows[:, self._places[name]]

    @property
    def rows(self) -> Array:
        return self._rows[: self._count]

    @property
    def last(self) -> Row:
        row = dict(zip(self.columns, self.rows[-1].tolist(), strict=True))
        xi, masses = (np.array([row[name] for name in names]) for names in (self._xi, self._masses))
        return Row(
            **{name: row[name] for name in SCALARS}, xi=xi, masses=masses, work=row.get("work", 0.0)
        )

    def append(self, row: Row) -> None:
        self._extend(np.full((1, len(self.columns)), np.nan))
        self.replace_last(row)

    def replace_last(self, row: Row) -> None:
        """The last row keeps its records."""
        self.rows[-1, : self._records.start] = np.hstack(row)[: self._records.start]

    def record(self, values: Array) -> None:
        """Give the last row its records."""
        self.rows[-1, self._records] = values
        self.rows[-1, self._records.stop :] = np.nan  # the row may have moved to a later time

    def restore(self, columns: Sequence[str], rows: Array) -> None:
        """Begin with stored rows. A stored record that is no longer asked for keeps its column."""
        own = self._records.start
        if self._work and "work" not in columns[:own]:  # from before work was counted
            columns = [*columns[: own - 1], "work", *columns[own - 1 :]]
            rows = np.insert(rows, own - 1, 0.0, axis=1)
        # Fields may have been renamed, so masses go by their order.
        names = self.columns[:own]
        for name in columns[own:]:
            while name in names:
                name += "_earlier"
            names.append(name)
        self._begin(list(dict.fromkeys([*self.columns, *names])))
        table = np.full((len(rows), len(self.columns)), np.nan)
        table[:, [self._places[name] for name in names]] = rows
        self._extend(table)

    def arrays(self) -> dict[str, Array]:
        """The columns by name, with those of ξ side by side as "xi"."""
        return _by_name(self.columns, self.rows)

    def _extend(self, rows: Array) -> None:
        end = self._count + len(rows)
        if end > len(self._rows):
            self._rows = np.resize(self._rows, (2 * end, len(self.columns)))
        self._rows[self._count : end], self._count = rows, end


class HistoryFile:
    """A CSV file that holds whole rows only, even on a full disk."""

    def __init__(self, path: Path, columns: Sequence[str], rows: Array) -> None:
        header = ",".join(_quoted(_guarded(name)) for name in columns) + "\n"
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


def read_history(path: Path) -> dict[str, Array]:
    """What `History.arrays` gave for the rows of a `HistoryFile`."""
    try:
        content = path.read_bytes()
        # A run that is going, or was killed, may have written a part of its last row.
        stream = io.StringIO(content[: content.rfind(b"\n") + 1].decode("utf-8-sig"), newline="")
        names = [_unguarded(name) for name in next(csv.reader(stream), [])]
        if "t" not in names:
            raise ValueError("it has no column t")
        lines = stream.read().split()
        rows = np.loadtxt(lines, delimiter=",", ndmin=2) if lines else np.empty((0, len(names)))
        return _by_name(names, rows)
    except (FileNotFoundError, ValueError, csv.Error) as error:
        raise ValueError(
            f"Cannot read {path}: it is missing, damaged or from another program ({error}). "
            "Restore a copy, or let solve(..., resume=True) write it again from the checkpoint."
        ) from None


def _by_name(names: Sequence[str], rows: Array) -> dict[str, Array]:
    columns = zip(names, rows.T, strict=True)
    arrays = {name: column.copy() for name, column in columns if not _XI.fullmatch(name)}
    arrays |= _stacked(arrays) | arrays
    return arrays | {"xi": rows[:, [i for i, name in enumerate(names) if _XI.fullmatch(name)]]}


def _stacked(arrays: dict[str, Array]) -> dict[str, Array]:
    """The masses of vectors and tensors, from those of their entries."""
    found: dict[str, dict[tuple[int, ...], Array]] = {}
    for name, column in arrays.items():
        if match := _ENTRY.fullmatch(name):
            index = tuple(int(number) for number in match.groups()[1:] if number)
            found.setdefault(match[1], {})[index] = column
    shapes = {name: tuple(i + 1 for i in max(entries)) for name, entries in found.items()}
    return {
        name: np.reshape(np.transpose([*found[name].values()]), (-1, *shape))
        for name, shape in shapes.items()
        if math.prod(shape) == len(found[name]) and [*found[name]] == [*np.ndindex(shape)]
    }


def _line(row: Array) -> str:
    return ",".join(map(repr, row.tolist())) + "\n"


def _guarded(name: str) -> str:
    return "'" + name if _FORMULA.match(name) else name


def _unguarded(cell: str) -> str:
    """The name that a cell of the header stands for."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _quoted(name: str) -> str:
    """One cell whatever the reader's separator, so no part of a name can begin a formula."""
    return name if re.fullmatch(r"\w+", name) else '"' + name.replace('"', '""') + '"'
