"""A time series of fields for ParaView that stays readable whenever the run is killed."""

import math
import re
from collections.abc import Collection, Mapping
from itertools import count
from pathlib import Path

from dolfinx import fem
from dolfinx.mesh import Mesh

from ..parallel import on_root, together
from .files import durable, entries
from .pvd import Index, read_index
from .vtu import Piece, is_ours

INDEX, FOLDER = "fields.pvd", "fields"
_NAME = r"([0-9]{6}|[1-9][0-9]{6,})(?:\.pvtu|_(?:0|[1-9][0-9]*)\.vtu)"


class FieldSeries:
    """Writes `directory/fields.pvd`, and the pieces that it lists to `directory/fields/`.

    Creating and writing are collective. An existing series is dropped, except for its entries
    up to the time `keep_until`, which may come from another number of ranks.
    """

    def __init__(
        self, directory: Path, fields: Mapping[str, fem.Function], keep_until: float | None = None
    ) -> None:
        self._first = _mesh_of(fields)  # which keeps its communicator alive
        self._comm = self._first.comm
        self._fields, self._mesh, self._piece = fields, self._first, Piece(fields)
        self._directory = Path(directory).absolute()
        self._folder, self._index = self._directory / FOLDER, Index(self._directory / INDEX)
        # Each time has a serial number, which names its files. Other files may have taken some.
        self._serials, self._taken = on_root(self._comm, lambda: self._start(keep_until))
        self._latest = max(self._serials, default=-math.inf)
        self._serial = max(self._serials.values(), default=-1)

    def write(self, t: float) -> None:
        """Add the present values of the fields at time t, in place of any earlier entry for t."""
        t = float(t)
        if (mesh := _mesh_of(self._fields)) is not self._mesh:
            self._mesh, self._piece = mesh, Piece(self._fields)
        # New names even for a known time: no file that the index lists is ever written to.
        self._serial = serial = next(n for n in count(self._serial + 1) if n not in self._taken)
        pieces = [f"{serial:06d}_{rank}.vtu" for rank in range(self._comm.size)]
        values = self._piece.sample()
        with together(self._comm), durable(self._folder / pieces[self._comm.rank]) as file:
            file.writelines(self._piece.vtu(values))
        on_root(self._comm, lambda: self._commit(t, serial, pieces))
        replaced = self._serials.get(t)
        self._serials[t], self._latest = serial, max(t, self._latest)
        if replaced is not None:
            on_root(self._comm, lambda: self._remove(replaced))

    def _commit(self, t: float, serial: int, pieces: list[str]) -> None:
        with durable(self._folder / f"{serial:06d}.pvtu") as file:
            file.write(self._piece.pvtu(pieces))
        if t <= self._latest or not self._index.append(t, serial):
            self._index.rewrite(self._serials | {t: serial})

    def _remove(self, serial: int) -> None:
        for path in entries(self._folder, _NAME):
            if _serial_of(path) == serial and is_ours(path):
                path.unlink()

    def _start(self, keep_until: float | None) -> tuple[dict[float, int], set[int]]:
        index, kept = self._directory / INDEX, {}
        listed = read_index(index)
        if listed is None and index.exists():
            raise ValueError(
                f"Cannot continue {index}: it is damaged, or from another program. "
                f"Move it and {self._folder} away to start a new series."
            )
        self._folder.mkdir(parents=True, exist_ok=True)
        if listed and keep_until is not None:
            kept = {t: serial for t, serial in listed.items() if t <= keep_until}
        dropped = own_pieces(self._directory, but=set(kept.values()))
        self._index.rewrite(kept)
        for path in reversed(dropped):  # so that a kill leaves no gap
            path.unlink()
        return kept, set(map(_serial_of, entries(self._folder, _NAME)))


def own_pieces(directory: Path, but: Collection[int] = ()) -> list[Path]:
    """The files in `fields/` that a run wrote, but for those with the given serial numbers.

    A run counts its files without a gap from those that it has listed. So a copy that the user
    keeps under another number is not taken for one of them.
    """
    found = entries(directory / FOLDER, _NAME)
    present = set(map(_serial_of, found))
    last = max((read_index(directory / INDEX) or {}).values(), default=-1)
    while last + 1 in present:
        last += 1
    candidates = (path for path in found if _serial_of(path) <= last)
    return [path for path in candidates if _serial_of(path) not in but and is_ours(path)]


def _mesh_of(fields: Mapping[str, fem.Function]) -> Mesh:
    return next(iter(fields.values())).function_space.mesh


def _serial_of(path: Path) -> int:
    return int(re.split("[._]", path.name)[0])
