"""What every solver offers to the step: solves with one constant matrix.

With τ = δt/a, the increment d = φ − h(φ)/a and the chemical potential μ solve

    A [ d ] = [ −g     ]          A = [ θL + Σ    −M  ]
      [ μ ]   [ −τ M s ],             [  −M      −τG  ]

The first subproblem has the known force g and the source's rate s. Each of the others has a
potential's load for g, and no s. A is symmetric and indefinite. For a field that is not conserved
μ drops out, and leaves θL + Σ + M/(mτ), which is positive definite. galerkin/forms.py has the
weak forms of M, G, L and Σ. Of a mobility that varies, G holds only a uniform bound m̄.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..galerkin.operators import DiscreteField
from ..parallel import Array

# Derived: a part that is far above the error of a solve, and far below any scale of the problem.
NEGLIGIBLE = 1e-9


class Sigma(NamedTuple):
    """The stabiliser Σ, beside the user's own form for it."""

    multiples: tuple[tuple[float, ...], ...]  # for each field: of M, K and the wall mass
    quadratic: float = 0.0  # the multiple of L

    @property
    def active(self) -> bool:
        return bool(self.quadratic) or any(map(any, self.multiples))


class Operator(NamedTuple):
    """The numbers that fix the matrix A."""

    tau: float  # δt / a
    theta: float
    sigma: Sigma
    bounds: tuple[float, ...] = ()  # m̄ of each field, if any mobility varies

    def kinetics(self, i: int, field: DiscreteField) -> float:
        """The factor on the field's form for G, or for its inverse if it is not conserved."""
        factor, bound = field.kinetics[0], self.bounds[i] if field.split and self.bounds else 1.0
        return factor * bound if field.conserved else factor / bound


class Solver(ABC):
    """Solves with A, and applies its parts. Results go into arrays that the caller owns.

    Vectors are in the solver's own coordinates: the nodal values, or the amplitudes of modes.
    A solution has `width` entries: the `size` entries of d, then whatever the solver keeps of μ.
    Methods that return a number return this rank's part of it.
    """

    name: str
    size: int
    width: int
    parts: list[slice]  # each field's entries
    nodal = True  # whether the coordinates are the nodal values themselves
    precision = 1e-14  # of an energy, relative to its scale
    choice = "direct"  # between the factors, as `Direct` takes it
    factor: str | None = None  # whose it was, in the last factorisation of A
    factorizations = 0
    iterations = 0  # the most that one solve has taken

    def encode(self, values: Array, out: Array) -> None:
        """The coordinates of nodal values."""
        out[:] = values

    def decode(self, x: Array, out: Array, fields: Sequence[int] | None = None) -> None:
        """The nodal values of coordinates: of these fields, or of all."""
        for part in [slice(None)] if fields is None else (self.parts[i] for i in fields):
            out[part] = x[part]

    def encode_load(self, load: Array, out: Array) -> None:
        """A nodal load vector in coordinates, so that dot products are kept."""
        out[:] = load

    @abstractmethod
    def quadratic(self, x: Array, out: Array) -> None:
        """out = L x."""

    @abstractmethod
    def stabilize(self, x: Array, sigma: Sigma, out: Array) -> None:
        """Add Σx to `out`, leaving out the multiple of L."""

    @abstractmethod
    def squares(self, x: Array) -> list[float]:
        """|x|²_M of each field."""

    @abstractmethod
    def rate(self, load: Array, out: Array, fields: Sequence[int]) -> None:
        """The rate of change s that a source's nodal load stands for, in these fields' entries."""

    @abstractmethod
    def densities(self, force: Array, out: Array, fields: Sequence[int]) -> None:
        """The nodal values of M⁻¹ times a load in coordinates, for these fields."""

    @abstractmethod
    def prepare(self, operator: Operator) -> None:
        """Make A ready for the solves that follow."""

    @abstractmethod
    def solve(self, g: Array, s: Array | None, out: Array, rough: bool = False) -> None:
        """Solve for each row of g, into the rows of `out`. The rate s goes with the first row.

        A `rough` answer need only have a few digits.
        """

    def sweep(self, g: Array, s: Array | None, out: Array) -> None:
        """Solve for a correction whose own error the next sweep will correct."""
        self.solve(g, s, out)

    def respond(self, s: Array, out: Array) -> None:
        """Solve for a rate alone, in full, into the one row of `out`."""
        self.solve(np.zeros((1, self.size)), s, out)

    def chemical(
        self,
        u: Array,
        s: Array | None,
        force: Callable[[], Array],
        out: Array,
        fields: Sequence[int],
    ) -> None:
        """The nodal values of a solution's μ, for these fields. `force` gives Mμ, at some cost."""
        self.densities(force(), out, fields)

    @abstractmethod
    def dissipation(self, u: Array, s: Array | None) -> float:
        """|μ|²_G of a solution."""
