"""A time series of fields for ParaView that stays readable whenever the run is killed."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree

from dolfinx import fem

from ..parallel import on_root, together
from .sampling import check_field
from .vtu import Piece

_OUR_FILE = re.compile(r"(\d+)(?:\.pvtu|_\d+\.vtu)")


class FieldSeries:
    """Writes `directory/fields.pvd`, and the pieces that it lists to `directory/fields/`.

    Creating and writing are collective. An existing series is dropped, except for its entries
    up to the time `keep_until`, which may come from another number of ranks.
    """

    def __init__(
        self, directory: Path, fields: Mapping[str, fem.Function], keep_until: float | None = None
    ) -> None:
        _check(fields)
        if keep_until is not None and math.isnan(keep_until):
            raise ValueError("keep_until must be a time or None, not NaN.")
        self._comm = next(iter(fields.values())).function_space.mesh.comm
        self._piece = Piece(fields)
        self._index = Path(directory).absolute() / "fields.pvd"
        self._folder = self._index.with_suffix("")
        # Each time has a serial number, which names its files.
        self._entries = on_root(self._comm, lambda: self._start(keep_until))

    @property
    def times(self) -> list[float]:
        """The times in the series, in order."""
        return sorted(self._entries)

    def write(self, t: float) -> None:
        """Add the present values of the fields at time t, in place of any earlier entry for t."""
        t = float(t)
        if not math.isfinite(t):
            raise ValueError(f"The time must be finite, not {t}.")
        # New names even for a known time: no file that the index lists is ever written to.
        serial = max(self._entries.values(), default=-1) + 1
        entries = self._entries | {t: serial}
        pieces = [f"{serial:06d}_{rank}.vtu" for rank in range(self._comm.size)]
        values = self._piece.sample()
        with together(self._comm):
            _write(self._folder / pieces[self._comm.rank], self._piece.vtu(values))

        def commit() -> None:
            _write(self._folder / f"{serial:06d}.pvtu", [self._piece.pvtu(pieces)])
            self._publish(entries)

        on_root(self._comm, commit)
        replaced, self._entries = t in self._entries, entries
        if replaced:
            on_root(self._comm, lambda: self._sweep(entries))

    def _start(self, keep_until: float | None) -> dict[float, int]:
        self._folder.mkdir(parents=True, exist_ok=True)
        entries = {}
        if self._index.exists():
            if keep_until is not None:
                entries = {t: serial for t, serial in self._load().items() if t <= keep_until}
            self._publish(entries)
        self._sweep(entries)
        return entries

    def _load(self) -> dict[float, int]:
        try:
            return {
                float(entry.attrib["timestep"]): int(Path(entry.attrib["file"]).stem)
                for entry in ElementTree.parse(self._index).iter("DataSet")
            }
        except (ElementTree.ParseError, KeyError, ValueError) as error:
            raise ValueError(
                f"Cannot continue {self._index}: it is damaged, or from another program ({error}). "
                f"Move it and {self._folder} away to start a new series."
            ) from None

    def _publish(self, entries: dict[float, int]) -> None:
        lines = [
            '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n',
            *(
                f'<DataSet timestep="{t!r}" file="fields/{serial:06d}.pvtu"/>\n'
                for t, serial in sorted(entries.items())
            ),
            "</Collection>\n</VTKFile>\n",
        ]
        draft = self._folder / "index.tmp"
        _write(draft, map(str.encode, lines))
        draft.replace(self._index)

    def _sweep(self, entries: dict[float, int]) -> None:
        """Remove the pieces that the index does not list."""
        listed = set(entries.values())
        for file in self._folder.iterdir():
            if (match := _OUR_FILE.fullmatch(file.name)) and int(match[1]) not in listed:
                file.unlink()


def _check(fields: Mapping[str, fem.Function]) -> None:
    if not isinstance(fields, Mapping) or not all(isinstance(name, str) for name in fields):
        raise TypeError('fields must map names to functions, as in {"c": c}.')
    if not fields or "" in fields:
        raise ValueError('Give at least one field, and a name to each, as in {"c": c}.')
    for name, field in fields.items():
        check_field(field, f"The field {name!r}")
    if len({field.function_space.mesh.ufl_domain() for field in fields.values()}) > 1:
        raise ValueError("The fields are on different meshes. Use one series for each mesh.")


def _write(path: Path, parts: Iterable[bytes | memoryview]) -> None:
    """The file is on the disk when this returns, and gone if it fails."""
    try:
        with path.open("wb") as stream:
            stream.writelines(parts)
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        path.unlink(missing_ok=True)
        error.filename = str(path)
        raise
