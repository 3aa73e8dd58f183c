"""φ_t and μ, as Functions that a run keeps current."""

from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem

from .checks import check_field
from .expressions import Expr

CHEMICAL, RATE = range(2)  # the rows of a "drive": μ and φ_t of all the fields
NAMES = ("chemical_potential", "rate")


class Derived(fem.Function):
    """One row of one field's drive. It is NaN until a run fills it."""

    def __init__(self, field: fem.Function, row: int) -> None:
        super().__init__(field.function_space, name=f"{NAMES[row]}({field.name})")
        self.x.array[:] = np.nan


_MADE: WeakKeyDictionary[fem.Function, dict[int, Derived]] = WeakKeyDictionary()


def chemical_potential(field: fem.Function) -> Expr:
    """μ = δE/δφ, the variational derivative of the flow's energy by a field, as UFL.

    Use it in a `source`, a `flux` or a `record`. A step solves for it together with the field, so
    even a fast reaction is stable. It is a Function: ask for it before the run, and a callback can
    read its values too.

    Args:
        field: φ, a field that has dynamics in the flow.

    Returns:
        A Function on the field's space. It is the same one at each call.

    Raises:
        TypeError: `field` is not a Function.

    Example:
        >>> inflow = 0.01 * (0.05 - gs.chemical_potential(c)) * ufl.ds
        >>> open_flow = gs.GradientFlow(gs.Conserved(c, source=inflow), interfaces, wells)
        >>> mass = gs.solve(open_flow, 1).history["mass_c"]
        >>> print(mass[-1] > mass[0])
        True
    """
    return _derived(field, CHEMICAL)


def rate(field: fem.Function) -> Expr:
    """φ_t, the rate of change of a field, as UFL.

    Use it in a `source`, a `flux` or a `record`. It is the step's own rate, so latent heat is
    released exactly. It is a Function: ask for it before the run, and a callback can read it too.

    Args:
        field: φ, a field that has dynamics in the flow.

    Returns:
        A Function on the field's space. It is the same one at each call.

    Raises:
        TypeError: `field` is not a Function.

    Example:
        >>> heat = fem.Function(c.function_space, name="heat")
        >>> dynamics = [gs.Nonconserved(c), gs.Conserved(heat, source=gs.rate(c) / 2)]
        >>> freezing = gs.GradientFlow(dynamics, [interfaces, heat**2 / 2 * dx], wells)
        >>> history = gs.solve(freezing, 1).history
        >>> print(np.ptp(history["mass_heat"] - history["mass_c"] / 2) < 1e-10)
        True
    """
    return _derived(field, RATE)


def derived_from(field: fem.Function) -> dict[int, Derived]:
    """Those of the two that have been asked for, by row."""
    return dict(_MADE.get(field, {}))


def _derived(field: fem.Function, row: int) -> Derived:
    check_field(field, tensor=True)
    made = _MADE.setdefault(field, {})
    if row not in made:
        made[row] = Derived(field, row)
    return made[row]
