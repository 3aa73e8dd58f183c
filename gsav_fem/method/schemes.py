"""The schemes, which differ only in how they find ξ."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..arguments import as_list, number, positive
from ..errors import StepError
from ..linear.base import NEGLIGIBLE
from ..parallel import Array
from .formulas import FORMULAS, Formula
from .roots import find_root, newton
from .transforms import Exp, Transform

type StabilizerSetting = str | float | tuple[float, float] | Any  # the last is a UFL form

_EXP = Exp()


class Balance(NamedTuple):
    """The few numbers from which ξ follows. Their last axis goes by potential."""

    potential: Array  # F(φ*)
    slopes: Array  # bᵢ·uⱼ, with a row for each subproblem j
    guess: Array  # ξ⁰: the first subproblem is solved for u₁ + Σᵢ ξ⁰ᵢ u₂ᵢ
    history: Array  # h(·)/a of the scheme's variables
    constant: float  # C of `Exp()`, and the shift of `ClassicSAV()`
    theta: float = 1.0
    old: Array = np.empty(0)  # the variables at tⁿ
    star: Sequence[tuple[float, Array]] = ()  # each level's weight in φ*, and its variables
    true: Callable[[Array], float] = np.sum  # ΣF at the solution for a ξ; collective
    size: float = 0.0  # the problem's energy scale
    noise: float = 0.0  # the round-off in an energy

    def change(self, xi: Array) -> Array:
        """bᵢ·(aφ − h(φ)) / a."""
        return self.slopes[0] + (xi - self.guess)[: len(self.slopes) - 1] @ self.slopes[1:]


class Scheme(ABC):
    """A time formula, a stabiliser and a rule for ξ. It holds no state of a run."""

    explicit = False  # whether ξ is known before the solve
    exact = False  # whether there is one ξ, and the true potential stands in for the variable
    relax = False

    def __init__(self, formula: str = "bdf2", *, stabilizer: StabilizerSetting = "auto") -> None:
        if not isinstance(formula, str) or formula not in FORMULAS:
            raise ValueError(
                f"formula must be one of {', '.join(map(repr, FORMULAS))}, not {formula!r}."
            )
        if isinstance(stabilizer, Real):
            stabilizer = positive("stabilizer", stabilizer, or_zero=True)
        elif isinstance(stabilizer, tuple | list) and len(stabilizer) == 2:
            stabilizer = tuple(positive("stabilizer", s, or_zero=True) for s in stabilizer)
        elif not hasattr(stabilizer, "integrals") and str(stabilizer) != "auto":
            raise (ValueError if isinstance(stabilizer, str | tuple | list) else TypeError)(
                'stabilizer must be "auto", a number, a pair (S₁, S₂) or a quadratic UFL form, '
                f"not {stabilizer!r}."
            )
        self.formula, self.stabilizer = formula, stabilizer

    def __repr__(self) -> str:
        shown = {k: "<form>" if hasattr(v, "integrals") else repr(v) for k, v in vars(self).items()}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"

    def fault(self, F: Array, constant: float) -> str | None:
        """Why the scheme does not work at these potentials, and the cure."""
        return None

    def variables(self, e: Array, constant: float) -> Array:
        """What the scheme carries for the energies e."""
        return e

    def energies(self, variable: Array, constant: float) -> Array:
        return variable

    def moved(self, variables: Array, work: Array | float, old: float, new: float) -> Array:
        """The variables after this work on each potential, and a change of the constant."""
        if old == new and not np.any(work):
            return variables
        return self.variables(self.energies(variables, old) + work, new)

    def carried(self, levels: Array, law: Formula, constant: float) -> float:
        """The potentials' part of the modified energy, from their two newest levels."""
        return float(np.sum(np.array(law.carried) @ levels))

    def advance(self, balance: Balance, xi: Array) -> Array:
        """The new auxiliary variables: a e − h(e) = W."""
        return balance.history + xi * balance.change(xi)

    @abstractmethod
    def find_xi(self, balance: Balance) -> Array:
        """ξ. Only an exact scheme may ask for the `true` potential."""


class _Transformed(Scheme):
    def __init__(
        self,
        formula: str = "bdf2",
        *,
        G: Transform | Sequence[Transform] = _EXP,
        stabilizer: StabilizerSetting = "auto",
        relax: bool = True,
    ) -> None:
        super().__init__(formula, stabilizer=stabilizer)
        if not all(isinstance(transform, Transform) for transform in as_list(G) or [None]):
            raise TypeError("G must be a transform, such as Exp() or Sqrt(1.0), or a list of them.")
        self.G, self.relax = G, bool(relax)

    def _transforms(self, count: int) -> Sequence[Transform]:
        if isinstance(self.G, Transform):
            return [self.G] * count
        if len(self.G) != count:
            raise ValueError(
                f"G lists {len(self.G)} transforms for {count} potentials. "
                "Give one transform, or one for each potential."
            )
        return self.G

    def fault(self, F: Array, constant: float) -> str | None:
        for transform, value in zip(self._transforms(len(F)), F, strict=True):
            if fault := transform.fault(value):
                return f"The transform does not work here: {fault}. Use G=Exp(), or a larger C."
        return None

    def _ratios(self, e: Array, balance: Balance) -> Array:
        """G(e) / G(F(φ*))."""
        columns = zip(self._transforms(len(e)), e.tolist(), balance.potential.tolist(), strict=True)
        return np.array([G.ratio(value, F, balance.constant) for G, value, F in columns])

    def _no_root(self) -> StepError:
        return StepError(
            f"No ξ was found with G={self.G!r}: G(F) may be passing through zero or leaving its "
            "domain. Use G=Exp(), which has neither limit, or a smaller dt."
        )


class ImplicitSAV(_Transformed):
    """The default scheme: G-SAV with ξ from a Newton iteration on one number for each potential.

    A step takes the derivative of each potential F at fields φ* that are extrapolated from earlier
    steps, and multiplies it by a number ξ near 1. An auxiliary energy e adds up the work of that
    force. Here ξ = G(e)/G(F(φ*)), with e at the new time. A step needs one linear solve, and one
    more for each potential. Then a modified energy, which has e in place of F, cannot rise.

    Args:
        formula: The time formula: "bdf1" (first order), "bdf2" or "cn" (Crank–Nicolson), or "bdf3"
            (third order, for use with `Adaptive`).
        G: One transform, or a list with one for each potential.
        stabilizer: A term that damps oscillations at long steps, and slows interfaces a little.
            "auto" takes the least that is stable. A number S₁ adds S₁(φ − φ*) to the chemical
            potential, and a pair (S₁, S₂) also adds S₂ times the derivative of `quadratic` at
            φ − φ*. A quadratic UFL form in the fields adds its own derivative there.
        relax: After each step, move e towards the true F, while the modified energy still falls.

    Raises:
        TypeError: `G` or `stabilizer` is of another kind.
        ValueError: The formula is unknown, or a stabiliser is negative.

    Example:
        >>> result = gs.solve(flow, 1, dt=0.1, scheme=gs.ImplicitSAV("cn"))
        >>> print(np.allclose(result.history["xi"], 1, atol=1e-3))
        True
    """

    def find_xi(self, balance: Balance) -> Array:
        theta = balance.theta
        old = (1 - theta) * self._ratios(balance.old, balance) if theta < 1 else 0.0

        def residual(xi: Array) -> Array:
            return xi - theta * self._ratios(self.advance(balance, xi), balance) - old

        xi = find_root(residual, len(balance.potential))
        if xi is None:
            raise self._no_root()
        return xi


class ExplicitSAV(_Transformed):
    """G-SAV with ξ extrapolated from earlier steps: one linear solve a step, and no iteration.

    Here ξ = r*/G(F(φ*)), where r* is G(e) extrapolated to the new time. `ImplicitSAV` defines these
    symbols, the arguments `formula`, `G`, `stabilizer` and `relax`, and the errors.

    Example:
        >>> result = gs.solve(flow, 1, dt=0.1, scheme=gs.ExplicitSAV())
        >>> result.stats.steps, result.stats.solves
        (10, 10)
    """

    explicit = True

    def find_xi(self, balance: Balance) -> Array:
        xi = np.sum([weight * self._ratios(e, balance) for weight, e in balance.star], axis=0)
        if not np.isfinite(xi).all():
            raise self._no_root()
        return xi


class LagrangeMultiplier(Scheme):
    """A scheme whose energy law holds with the true potential F, and with no auxiliary energy.

    One number ξ multiplies the derivatives of all potentials. It is chosen so that the work of
    that force equals the change of F. At long steps there may be no such ξ. A fixed step then
    raises `StepError`, and `Adaptive` tries a shorter one.

    The arguments `formula` and `stabilizer`, and the errors, are those of `ImplicitSAV`.

    Example:
        >>> result = gs.solve(flow, 0.1, dt=0.01, scheme=gs.LagrangeMultiplier("bdf1"))
        >>> print(np.allclose(result.history["modified_energy"], result.history["energy"]))
        True
    """

    exact = True

    def find_xi(self, balance: Balance) -> Array:
        def residual(xi: Array) -> Array:
            return balance.true(xi) - self.advance(balance, xi)

        one = np.ones(len(balance.potential))
        if (xi := newton(residual, one, balance.noise) if len(one) else one) is not None:
            return xi
        # Towards a steady state the equation fades to 0 = 0, and any ξ near 1 satisfies it.
        if abs(residual(one)[0]) <= NEGLIGIBLE * balance.size + balance.noise:
            return one
        raise StepError(
            "The Lagrange multiplier's equation has no root near ξ = 1. Use a smaller dt or "
            "dt=Adaptive(), or ImplicitSAV, whose equation always has one."
        )


class ClassicSAV(Scheme):
    """The original SAV scheme, whose auxiliary variable is r = √(F + shift) for each potential F.

    Args:
        formula: The time formula, as in `ImplicitSAV`.
        shift: A number that keeps F + shift positive. By default the scheme chooses it.
        stabilizer: As in `ImplicitSAV`.

    Raises:
        ValueError: The formula is unknown, or a stabiliser is negative.

    Example:
        >>> gs.solve(flow, 1, dt=0.1, scheme=gs.ClassicSAV(shift=100)).status
        'finished'
    """

    def __init__(
        self,
        formula: str = "bdf2",
        *,
        shift: float | None = None,
        stabilizer: StabilizerSetting = "auto",
    ) -> None:
        super().__init__(formula, stabilizer=stabilizer)
        self.shift = None if shift is None else number("shift", shift)

    def _shift(self, constant: float) -> float:
        return constant if self.shift is None else self.shift

    def fault(self, F: Array, constant: float) -> str | None:
        if np.all(F + self._shift(constant) > 0):
            return None
        return (
            f"ClassicSAV needs F + shift > 0, but F = {F.min():.6g} is outside that domain. "
            "Give a larger shift, or use ImplicitSAV."
        )

    def variables(self, e: Array, constant: float) -> Array:
        return np.sqrt(e + self._shift(constant))

    def energies(self, variable: Array, constant: float) -> Array:
        return variable**2 - self._shift(constant)

    def carried(self, levels: Array, law: Formula, constant: float) -> float:
        return float(
            np.sum((np.array(law.squares) @ levels) ** 2) - levels.shape[1] * self._shift(constant)
        )

    def advance(self, balance: Balance, xi: Array) -> Array:
        s = self.variables(balance.potential, balance.constant)
        return balance.history + balance.change(xi) / (2 * s)

    def find_xi(self, balance: Balance) -> Array:
        theta, s = balance.theta, self.variables(balance.potential, balance.constant)
        known = theta * self.advance(balance, 0 * s) + (1 - theta) * balance.old
        return np.linalg.solve(np.diag(s) - theta * balance.slopes[1:].T / (2 * s[:, None]), known)
