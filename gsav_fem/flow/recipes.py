"""How `starts` and `randomize` filled a field, so that it can be done again on a finer mesh."""

import zlib
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

from dolfinx import fem

from ..parallel import Array, anywhere

# From points to the nearest interface, or less. Beyond the given reach it may be infinite.
type Distance = Callable[[Array, float], Array]


class Stroke(NamedTuple):
    """One call that changed a field."""

    paint: Callable[[fem.Function], None]  # does the same to a field on any mesh
    distance: Distance | None = None  # None if nothing is known of its interfaces
    width: float = 0.0  # of those
    value: object = None  # as given in `start=`


class Recipe(NamedTuple):
    base: Array | None  # the nodal values that the first stroke adds to
    strokes: tuple[Stroke, ...]
    random: bool = False  # whether the base is noise, which no mesh resolves


_MADE: WeakKeyDictionary[fem.Function, tuple[Recipe, int]] = WeakKeyDictionary()


def paint(field: fem.Function, stroke: Stroke, add: bool = False) -> None:
    """Make the stroke, and note it. Collective."""
    before = (recipe(field) or Recipe(field.x.array.copy(), ())) if add else Recipe(None, ())
    stroke.paint(field)
    note(field, before._replace(strokes=(*before.strokes, stroke)))


def note(field: fem.Function, how: Recipe) -> None:
    _MADE[field] = how, _checksum(field)


def recipe(field: fem.Function) -> Recipe | None:
    """How the field got its values, unless they have been changed since. Collective."""
    how, checksum = _MADE.get(field, (None, 0))
    if how is None or anywhere(field.function_space.mesh.comm, checksum != _checksum(field)):
        return None
    return how


def strokes(field: fem.Function) -> tuple[Stroke, ...]:
    """Those that were made since the last run, whatever came after them."""
    return _MADE[field][0].strokes if field in _MADE else ()


def forget(field: fem.Function) -> None:
    _MADE.pop(field, None)


def _checksum(field: fem.Function) -> int:
    return zlib.crc32(field.x.array.data)
