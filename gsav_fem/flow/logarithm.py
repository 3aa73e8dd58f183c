"""x ln x, made safe for a field that is extrapolated past zero."""

from collections.abc import Iterator

import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..arguments import positive
from .calls import calls
from .expressions import Expr, terminals

# Derived: a tenth of the least concentration that is followed. 1 − c still has three digits there.
LOWEST_CUTOFF = 1e-13


class Cutoff(fem.Constant):
    """The cutoff of one `xlogx`. It is a Constant so that it can be found in a form."""

    def __init__(self, domain: ufl.Mesh, value: float, automatic: bool) -> None:
        super().__init__(domain, value)
        self.automatic = automatic


def xlogx(x: Expr, cutoff: float | None = None) -> Expr:
    """x ln x, continued below a small cutoff by its second-order Taylor polynomial.

    A step extrapolates the fields, and that can leave the domain of the logarithm even if the
    solution never does. A solution that rests below the cutoff gives an `AccuracyWarning`.

    Args:
        x: A UFL expression, such as a concentration c or 1 − c.
        cutoff: Where the polynomial begins. By default it stays below the solution, down to
            concentrations of 1e-12. At a fixed step it goes only as low as is stable.

    Returns:
        A UFL expression.

    Raises:
        ValueError: The cutoff is not positive.

    Example:
        >>> mixing = (gs.xlogx(c) + gs.xlogx(1 - c) + 3 * c * (1 - c)) * dx
        >>> regular_solution = gs.GradientFlow(gs.Conserved(c), interfaces, mixing)
    """
    value = LOWEST_CUTOFF if cutoff is None else positive("cutoff", cutoff)
    x = ufl.as_ufl(x)
    domains = [t.ufl_domain() for t in terminals(x) if isinstance(t, ufl.Constant)]
    domains += ufl.domain.extract_domains(x)
    limit: Expr = Cutoff(domains[0], value, cutoff is None) if domains else value
    taylor = x * x / (2 * limit) + x * ufl.ln(limit) - limit / 2
    # Both branches are evaluated, so the logarithm's own argument must stay positive too.
    safe = ufl.conditional(ufl.gt(x, limit), x, limit)
    return ufl.conditional(ufl.gt(x, limit), x * ufl.ln(safe), taylor)


def logarithms(expr: Expr) -> Iterator[tuple[Expr, Cutoff]]:
    """The argument and the cutoff of each `xlogx` in the expression."""
    inner = [part.expr for call, _ in calls(expr) for part in call.parts]
    for node in (node for each in (expr, *inner) for node in unique_pre_traversal(each)):
        if isinstance(node, classes.GT) and isinstance(node.ufl_operands[1], Cutoff):
            yield node.ufl_operands
