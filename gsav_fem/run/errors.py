"""What `verify=True` has found, and what to do about it."""

import math
from typing import NamedTuple

# Tuned: fields that differ by this part of their deviation show different patterns. The pattern is
# sensitive if their energies agree so many times better all the same.
DIFFERENT, STEADIER = 0.25, 5


class Error(NamedTuple):
    """The error that comes from the mesh, and that from the steps."""

    space: float
    time: float


class Errors(dict[str, Error]):
    """By the name of each field, and for "energy". It prints as a table with advice."""

    def __init__(self, found: dict[str, Error], t: float, adapted: bool, controlled: bool) -> None:
        super().__init__(found)
        self._t = t
        self._space = "give Refine a smaller finest" if adapted else "refine the mesh"
        self._time = "lower the tol of Adaptive" if controlled else "lower dt"

    @property
    def sensitive(self) -> bool:
        """Whether only the energies can be compared."""
        worst = max(max(error) for name, error in self.items() if name != "energy")
        return worst > DIFFERENT and worst > STEADIER * max(self["energy"])

    @property
    def advice(self) -> str:
        compared = [self["energy"]] if self.sensitive else self.values()
        space, time = (max(column) for column in zip(*compared, strict=True))
        if math.isnan(space + time):
            return "They are not known."
        text = f"The mesh makes the larger error. To reduce it, {self._space}, or raise the degree."
        if time > space:
            text = f"The steps make the larger error. To reduce it, {self._time}."
        return _SENSITIVE * self.sensitive + text

    def __str__(self) -> str:
        width = max(map(len, self))
        rows = [f"  {name:{width}}  {e.space:7.1e}  {e.time:7.1e}" for name, e in self.items()]
        head = f"Relative errors at t = {self._t:g}, from reruns:\n  {'':{width}}    space     time"
        return "\n".join([head, *rows, self.advice])


_SENSITIVE = (
    "The pattern is too sensitive to be compared: finer runs end in another one. So rely on the "
    "energy and on statistics, and not on where each domain lies. "
)
