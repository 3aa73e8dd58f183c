"""What a checkpoint knows of its mesh and problem, and how that is compared."""

from collections.abc import Mapping
from typing import Any

import numpy as np

type Facts = dict[str, Any]
# Lists of "value error" at the probes that `run.fingerprint` chooses; "" where it is not finite.
type Fingerprint = dict[str, Any]

# Facts that are measured on a fixed wave. They tell problems apart, but mean nothing to a reader.
PROBED = "quadratic energy", "potential", "mobility", "source", "Dirichlet conditions"
BY_TERM = "quadratic energy, by term", "potential, by term", *PROBED[2:]
AGREEMENT = 1e-7  # of facts that are sums over the mesh, on any ranks and with any solver; tuned


class Identity(dict[str, Facts]):
    """Named facts of the "mesh" and of the "problem".

    Args:
        formulas: a fingerprint of each named formula. One that is not named is zero.
        round_off: by name, for facts of the problem that are sums whose terms may cancel.
    """

    def __init__(
        self,
        mesh: Facts,
        problem: Facts,
        formulas: dict[str, Fingerprint],
        round_off: Facts | None = None,
    ) -> None:
        super().__init__(mesh=mesh, problem=problem)
        self.formulas, self._round_off = formulas, round_off or {}

    def mesh_differences(self, manifest: Mapping[str, Any]) -> dict[str, str]:
        return _differences(self["mesh"], manifest["identity"]["mesh"], {})

    def problem_differences(self, manifest: Mapping[str, Any]) -> dict[str, str]:
        """A sentence for each thing that differs, by its name. Collective."""
        stored = manifest["identity"]["problem"]
        found = _differences(self["problem"], stored, self._round_off)
        if "formulas" not in manifest:
            return found
        here, there = self.formulas, manifest["formulas"]
        for name in here | there:
            if not same_formula(here.get(name), there.get(name)):
                text = "its formula differs, or a Constant, Function or region in it"
                found.setdefault(name, f"{name}: {text}")
        return found


def same_formula(a: Fingerprint | None, b: Fingerprint | None) -> bool:
    """Whether they agree within their errors wherever both are known. None stands for zero."""
    given = [each for each in (a, b) if each]
    many = any(each["many conditions"] for each in given)
    keys = ["probes", "blended"] if many else ["probes"]
    tables = [
        np.array([(entry or "nan nan").split() for key in keys for entry in each[key]], dtype=float)
        for each in given
    ]
    first, second = [*tables, np.zeros_like(tables[0])][:2]
    gap = np.abs(first[:, 0] - second[:, 0]) - first[:, 1] - second[:, 1]
    if np.isnan(gap).all():
        return bool(np.isnan(first).all() and np.isnan(second).all())
    return not np.any(gap > 0)


def _differences(here: Facts, there: Facts, round_off: Facts) -> dict[str, str]:
    """A fact that only one release records is no difference."""
    return {
        name: f"{name}: {there[name]} there, {value} here"
        for name, value in here.items()
        if name in there and not _agree(value, there[name], round_off.get(name, 0))
    }


def _agree(value: Any, stored: Any, round_off: float) -> bool:
    if np.shape(value) != np.shape(stored):
        return False
    if np.asarray(value).dtype.kind != "f":
        return bool(np.array_equal(value, stored))
    return np.allclose(value, stored, rtol=AGREEMENT, atol=round_off, equal_nan=True)
