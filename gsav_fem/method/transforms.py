"""The invertible functions G that turn a potential F into its auxiliary variable r = G(F)."""

import math
from collections.abc import Callable

import numpy as np

from ..arguments import number, positive
from ..system.system import HALF_DIGITS

# Derived: exp of this, and its square, still fit a double.
LARGEST_EXPONENT = 300


class Transform:
    """A function G that turns a potential F, which is one number, into the variable r = G(F).

    Give it to a scheme as `G`. It must be invertible and not zero at every value that F takes.
    `Exp`, `Sqrt`, `Tanh` and `Power` are ready-made.

    Args:
        forward: G, a function of one float.
        inverse: The inverse of G.

    Raises:
        TypeError: One of them is not a function.

    Example:
        >>> G = gs.Transform(np.arcsinh, np.sinh)
        >>> gs.solve(flow, 1, dt=0.1, scheme=gs.ImplicitSAV(G=G)).status
        'finished'
    """

    def __init__(self, forward: Callable[[float], float], inverse: Callable[[float], float]):
        if not callable(forward) or not callable(inverse):
            raise TypeError("Transform takes two functions of one number: G and its inverse.")
        self.forward, self.inverse = forward, inverse

    def __repr__(self) -> str:
        values = (repr(value) for value in vars(self).values() if not callable(value))
        return f"{type(self).__name__}({', '.join(values)})"

    def ratio(self, e: float, F: float, constant: float) -> float:
        """G(e) / G(F), or NaN outside the domain. `constant` is C, if none was given."""
        return float(np.divide(_call(self.forward, e), _call(self.forward, F)))

    def fault(self, F: float) -> str | None:
        """Why the transform does not work at F, if it does not."""
        r = _call(self.forward, F)
        if not math.isfinite(r):
            return f"F = {F:.6g} is outside the domain of {self!r}"
        if r == 0:
            return f"{self!r} is zero at F = {F:.6g}, and ξ divides by it"
        if not abs(_call(self.forward, _call(self.inverse, r)) - r) <= HALF_DIGITS * abs(r):
            return (
                f"{self!r} is not invertible at F = {F:.6g}, which is outside its domain or inverse"
            )
        return None


class Exp(Transform):
    """The default transform, G(F) = exp(F/C). It is never zero, so it suits every potential F.

    Args:
        C: An energy. A larger one keeps ξ nearer to 1. By default the run chooses it from the
            problem's own energies, so units do not matter.

    Raises:
        ValueError: C is not positive.

    Example:
        >>> scheme = gs.ImplicitSAV(G=gs.Exp(1e4))
        >>> scheme.G.forward(0)
        1.0
    """

    def __init__(self, C: float | None = None) -> None:
        self.C = None if C is None else positive("C of Exp", C)
        unit = self.C or 1.0
        super().__init__(lambda x: math.exp(x / unit), lambda r: unit * math.log(r))

    def ratio(self, e: float, F: float, constant: float) -> float:
        return math.exp(min((e - F) / (self.C or constant), LARGEST_EXPONENT))

    def fault(self, F: float) -> None:
        return None


class Tanh(Transform):
    """The transform G(F) = tanh(F/C), for a potential F that keeps one sign.

    Args:
        C: An energy well above |F|.

    Raises:
        ValueError: C is not positive.

    Example:
        >>> scheme = gs.ImplicitSAV(G=gs.Tanh(1e4))
        >>> scheme.G.forward(1e-8)
        1e-12
    """

    def __init__(self, C: float) -> None:
        self.C = C = positive("C of Tanh", C)
        super().__init__(lambda x: math.tanh(x / C), lambda r: C * math.atanh(r))


class Sqrt(Transform):
    """The transform G(F) = √(F + C), for a potential F that stays above −C.

    Args:
        C: An energy that keeps F + C positive.

    Raises:
        ValueError: C is not finite.

    Example:
        >>> scheme = gs.ImplicitSAV(G=gs.Sqrt(10))
        >>> scheme.G.forward(6)
        4.0
    """

    def __init__(self, C: float = 0.0) -> None:
        self.C = C = number("C of Sqrt", C)
        super().__init__(lambda x: math.sqrt(x + C), lambda r: r * r - C)


class Power(Transform):
    """The transform G(F) = sign(F) |F|^p, for a potential F that keeps one sign.

    Args:
        p: The exponent.

    Raises:
        ValueError: p is not positive.

    Example:
        >>> scheme = gs.ImplicitSAV(G=gs.Power(3))
        >>> scheme.G.forward(-2)
        -8.0
    """

    def __init__(self, p: float) -> None:
        self.p = p = positive("p of Power", p)
        super().__init__(
            lambda x: math.copysign(abs(x) ** p, x), lambda r: math.copysign(abs(r) ** (1 / p), r)
        )


def _call(function: Callable[[float], float], x: float) -> float:
    try:
        with np.errstate(all="ignore"):
            value = function(float(x))
        return math.nan if isinstance(value, complex) else float(value)
    except (ValueError, ArithmeticError):
        return math.nan
