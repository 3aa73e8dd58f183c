"""`Grains`, as the user sees it."""

from collections.abc import Sequence

from dolfinx import fem

from ..flow.checks import on_one_space
from ..flow.gradient_flow import Periodic
from ..parallel import Array
from ..run.resumable import Resumable
from ..run.stepper import Stepper
from .tracker import Tracker
from .values import Given, Values


class Grains:
    """A callback of `solve` that lets a few fields hold many grains, and follows each grain.

    Each field is 1 in its grains and 0 elsewhere. Before two grains of one field can meet, one of
    them moves to another field, so the flow must treat all the fields alike. A grain keeps the
    number that `starts.voronoi` or `starts.labels` gave it. Other grains get unused numbers. The
    run also saves the numbers, as the field "grain_number". All methods are collective.

    Args:
        fields: The order parameters, on one space. They may also come from `load`.
        periodic: As in `GradientFlow`. By default that of the fields' flow or saved run.

    Raises:
        TypeError: A field is not a Function.
        ValueError: The fields are on different spaces. Or, in `solve`, they are too few for the
            start, or a move is due and the flow does not treat them alike.

    Example:
        >>> etas = [fem.Function(V, name=f"eta{i}") for i in range(4)]
        >>> chosen = gs.starts.voronoi(etas, [(5, 10), (15, 10)], width=1.5)
        >>> grains = gs.Grains(etas)
        >>> result = gs.solve(gs.models.grain_growth(etas, width=1.5), 1, callback=grains)
        >>> {number: round(size) for number, size in grains.sizes().items()}
        {0: 200, 1: 200}
    """

    def __init__(self, fields: Sequence[fem.Function], *, periodic: Periodic | None = None) -> None:
        fields = on_one_space(fields)
        if len({*map(id, fields)}) < len(fields):
            raise ValueError("One Function is twice among the fields. Make a new one for each.")
        self._tracker = Tracker(fields, periodic)

    @property
    def moves(self) -> int:
        """How often a grain has moved to another field."""
        return self._tracker.moves

    def sizes(self) -> dict[int, float]:
        """By number, the volume of each grain, or its area in 2-D. They add up to the solid's."""
        census = self._tracker.census()
        return dict(zip(census.numbers.tolist(), census.measures()[0].tolist(), strict=True))

    def centres(self) -> dict[int, Array]:
        """By number, the centroid of each grain. One that crosses a periodic seam is whole."""
        census = self._tracker.census()
        centres = census.measures()[1][:, : census.graph.mesh.geometry.dim]
        return dict(zip(census.numbers.tolist(), centres, strict=True))

    def neighbours(self) -> dict[int, list[int]]:
        """By number, the grains with which each one shares a boundary."""
        census = self._tracker.census()
        found: dict[int, list[int]] = {number: [] for number in census.numbers.tolist()}
        for number, other in census.numbers[census.neighbours()].tolist():
            found[number].append(other)
        return found

    def values(self, values: Given) -> list[fem.Function]:
        """For each field, a Function that has the value of its grain wherever it has one.

        Use them in a potential, a mobility or a source, each weighted by its own field. They follow
        the grains as those grow and move, in a run that has this callback.

        Args:
            values: A list, a dict or a function that gives the value for a grain's number. A value
                is a number, a vector or a tensor.

        Raises:
            ValueError: No grain has a value, or one is not finite.
        """
        census = self._tracker.census()
        new = Values(values, self._tracker.fields, census.numbers.tolist())
        new.paint(census, strict=False)
        self._tracker.values.append(new)
        return new.functions

    def __call__(self, stepper: Stepper) -> None:
        """In a loop of your own, call it before the first step and after each one."""
        if isinstance(stepper, Resumable) and stepper.tracker is not self._tracker:
            raise TypeError(
                "Grains must be passed to solve as callback=grains, or in a list there."
            )
        self._tracker.follow(stepper)


def tracker_among(callbacks: Sequence[object]) -> Tracker | None:
    found = [each._tracker for each in callbacks if isinstance(each, Grains)]
    if len(found) > 1:
        raise ValueError("A run can have only one Grains. Give it all the fields that hold grains.")
    return found[0] if found else None
