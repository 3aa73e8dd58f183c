"""The values that pass between the method and its control. None of them can be changed."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import StepError
from ..linear.base import Operator, Sigma
from ..parallel import Array
from .formulas import Formula, Weights


@dataclass(frozen=True)
class Observables:
    """The numbers of one time level."""

    t: float
    dt: float
    xi: Array
    dissipation: float
    quadratic: float  # ½|φ|²_L
    potential: Array  # F(φ)
    masses: Array
    squares: Array  # |φ|²_M of each field
    carried: float = 0.0  # Σe, which stands for the potentials
    modified_energy: float = 0.0
    remainder: float = 0.0  # the part of `carried` that the split of a mobility has left
    work: float = 0.0  # done from outside since the start
    power: float = 0.0  # of the sources, the noise and the boundary values, in the last step

    @property
    def energy(self) -> float:
        return self.quadratic + float(self.potential.sum())

    @property
    def net_energy(self) -> float:
        """The energy less the work, which may not rise."""
        return self.energy - self.work

    def begun(self, net_energy: float | None) -> "Observables":
        """As the start of a run. A jump from an earlier `net_energy` counts as work."""
        if not np.isfinite(self.energy):
            raise ValueError(
                "The energy of the start is NaN or infinite: the fields are outside the "
                "potential's domain. Change the start, or write x ln x as gsav_fem.xlogx(x)."
            )
        return self if net_energy is None else replace(self, work=self.energy - net_energy)


class Scale(NamedTuple):
    """Three energies that the control measures, so that the method needs no units."""

    constant: float  # C of `Exp()`, and the shift of `ClassicSAV()`
    noise: float  # the round-off in an energy
    negligible: float  # a residual at which the Lagrange equation has faded to 0 = 0


class Plan(NamedTuple):
    """One step to try: from `previous` to time t."""

    formula: Formula
    t: float
    dt: float
    sigma: Sigma
    weights: Weights
    previous: Observables
    auxiliary: Array  # the scheme's variables: a row for each level, newest first
    scale: Scale
    guess: float = 0.0  # ξ⁰: the first subproblem is solved for u₁ + ξ⁰ Σᵢ u₂ᵢ
    predicted: Array | float = 0.0  # the variables of the trial that this plan corrects
    bounds: tuple[float, ...] = ()  # m̄ of each field, if any mobility varies
    drive: Array | None = None  # μ* and φ_t*, if anything reads them
    settled: bool = False  # whether the mobilities take the step's own μ, and not μ*
    heat: Array | float = 0.0  # the work of time on each potential, which `auxiliary` includes
    kick: Array | None = None  # the nodal load of the noise

    @property
    def operator(self) -> Operator:
        # Rounding τ lets formulas on one rung of the ladder use one factorisation.
        tau = float(f"{self.dt / self.formula.a:.14e}")
        return Operator(tau, self.formula.theta, self.sigma, self.bounds)

    @property
    def t_theta(self) -> float:
        """tⁿ + θδt, the time at which the equation is taken."""
        return self.t - (1 - self.formula.theta) * self.dt


class Balance(NamedTuple):
    """The few numbers from which ξ follows. Arrays have one entry for each potential."""

    plan: Plan
    potential: Array  # F(φ*)
    slopes: Array  # bᵢ·uⱼ, for the subproblems' solutions u

    def change(self, xi: Array) -> Array:
        """bᵢ·(aφ − h(φ)) / a."""
        return (
            self.slopes[:, 0]
            + self.slopes[:, 1:] @ (xi - self.plan.guess)[: self.slopes.shape[1] - 1]
        )

    @property
    def history(self) -> Array:
        """h(·)/a of the auxiliary variables."""
        past = self.plan.auxiliary
        return self.plan.weights.base[1 : 1 + len(past)] @ past


class Push(NamedTuple):
    """What moves the fields beside Ḡμ. A part that the flow does not have is None."""

    sources: Array | None  # with the fluxes, as a rate of change
    remainder: Array | None  # the nodal load (Ḡ − G(φ*)) μ*
    total: Array | None  # both and the noise, as the rate of change s


class Subproblems(NamedTuple):
    """A step whose subproblems are solved. Its vectors hold until the next solve."""

    balance: Balance
    loads: Array  # bᵢ(φ*)
    star: Array  # the nodal values of φ*
    known: Array  # the force in the first subproblem
    push: Push
    solutions: Array  # u₁ and each u₂ᵢ, or their sum if ξ was known before
    xi: Array | None  # if it was known before


class Trial(NamedTuple):
    """A step that is computed and not yet accepted. Its vectors hold until the next trial."""

    plan: Plan
    state: Observables
    auxiliary: Array  # the scheme's variables at the new level
    subproblems: Subproblems
    increment: Array  # φ − h(φ)/a
    loads: Array | None  # bᵢ(φ) at the nodes, if they were asked for
    drive: Array | None = None  # the step's own μ and φ_t, if anything reads them
    remainder: Array | None = None  # (Ḡ − G(φ)) μ with its own μ, if that was evaluated


def frozen(array: Array) -> Array:
    """A view through which the array cannot be changed."""
    view = array.view()
    view.flags.writeable = False
    return view


def require_finite(values: Array | list[float]) -> None:
    if not np.isfinite(values).all():
        raise StepError(
            "The step gave NaN or infinity: the solution blew up, or left the domain of the "
            "potential, the mobility or the source. Use a smaller dt or dt=Adaptive(), "
            'stabilizer="auto", and gsav_fem.xlogx for logarithms.'
        )
