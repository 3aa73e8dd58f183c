"""Solves with K(φ): by its inverse while K is constant, and else by conjugate gradients."""

import math
from contextlib import suppress
from enum import Enum, auto
from functools import partial

import numpy as np

from ...errors import StepError
from ...parallel import Array, anywhere, reduce
from .assembled import AssembledInverse
from .bordered import Bordered, Inverse, Nothing
from .energy import About, Energy
from .fourier import FourierInverse, is_lattice
from .motions import Motions, Stress
from .patches import has_patches
from .sobolev import sobolev
from .unknowns import Unknowns

# Tuned: the residual of a trial solve, over its load. Below the first an inverse needs no
# iteration. Above the second the matrix is singular: round-off leaves a residual of about one.
EXACT, SINGULAR = 1e-10, 1e-4
MOST_ITERATIONS = 1000  # tuned: with a new matrix, ten times what multigrid takes on a void


class Outcome(Enum):
    SOLVED = auto()
    SLOW = auto()
    CONCAVE = auto()  # or not finite


class Stiffness:
    """K with its free motions and an inverse. It is first prepared `about` this point."""

    def __init__(self, energy: Energy, unknowns: Unknowns, about: About) -> None:
        self._energy, self._unknowns = energy, unknowns
        self.preparations = self.iterations = 0
        self._scales = self._measure(about)
        self.signs = np.sign(self._scales)  # by field: 1 at a minimum, −1 at a maximum
        self._signs = unknowns.spread(self.signs)
        stress = Stress(about.u, energy.residual(*about)) if energy.nonlinear else None
        self.motions = self._nodal_motions = Motions(
            unknowns, partial(energy.stiffness, about), stress
        )
        self._nodal = nodal = unknowns.nodal
        if nodal is not unknowns and nodal.members:
            self._nodal_motions = Motions(nodal, partial(self._nodal_stiffness, about), stress)
        self._patches = bool(nodal.members) and has_patches(nodal) and not energy.varies
        self._definite = not np.ptp(self.signs)  # whether it should be
        if energy.nonlinear and self._definite:
            self._stand_in(about)
        else:
            self._prepare(about)

    def is_inverted(self) -> bool:
        """Whether one application of the inverse solves with K."""
        if self._energy.varies or not self._exact:
            return False
        same = np.array_equal(self._inputs, self._energy.stiffness_inputs())
        return not anywhere(self._unknowns.comm, not same)

    def invert(self, load: Array) -> Array:
        """The inverse's answer to a balanced load."""
        return self.motions.removed(self._inverse.apply(load))

    def solve(self, about: About, load: Array, tolerance: float, size: float = 0.0) -> Array:
        """K⁻¹ times a balanced load, with an error in energy of tolerance² times its own energy.

        `size` is a larger energy to measure the error by, if this is only a correction.
        """
        if self.is_inverted():
            return self.invert(load)
        u, outcome = self._iterate(about, load, tolerance, size, self._inverse.patience)
        if outcome is not Outcome.SOLVED:
            self._assemble(about)
            u, outcome = self._iterate(about, load, tolerance, size, MOST_ITERATIONS)
        if outcome is not Outcome.SOLVED:
            raise self._singular()
        return u

    def descend(
        self, about: About, load: Array, tolerance: float, size: float
    ) -> tuple[Array, bool]:
        """The same, and whether it is. Where K is indefinite it is a way downhill instead."""
        u, outcome = self._iterate(about, load, tolerance, size, self._inverse.patience)
        if outcome is Outcome.SLOW:
            with suppress(StepError):
                self._assemble(about)
            u, outcome = self._iterate(about, load, tolerance, size, MOST_ITERATIONS)
        if outcome is Outcome.CONCAVE and self._definite and not self._standing_in:
            self._stand_in(about)
            u, outcome = self._iterate(about, load, tolerance, size, MOST_ITERATIONS)
        return u, outcome is Outcome.SOLVED

    def settle(self, about: About) -> None:
        """Take note of an equilibrium. There K is definite, so its own inverse serves again."""
        if self._standing_in:
            with suppress(StepError):
                self._prepare(about)

    def work(self, u: Array, load: Array) -> float:
        """uᵀ load, with the opposite sign in each field whose energy is a maximum."""
        return self._unknowns.dot(u * self._signs, load)

    def norm(self, u: Array, load: Array) -> float:
        """|uᵀ load|, with no cancellation between a minimum and a maximum."""
        return abs(self.work(u, load))

    def _iterate(
        self, about: About, load: Array, tolerance: float, size: float, limit: int
    ) -> tuple[Array, Outcome]:
        """Conjugate gradients."""
        u, residual = np.zeros_like(load), load.copy()
        comm, direction, before = self._unknowns.comm, np.zeros_like(u), math.inf
        for count in range(limit):
            z = self.invert(residual)
            product, error = reduce(comm, [z @ residual, z * self._signs @ residual])
            size = size if count else max(size, abs(error))
            if not abs(error) > tolerance**2 * size:
                return u, Outcome.SOLVED if math.isfinite(error) else Outcome.CONCAVE
            direction = z + product / before * direction
            image = self.motions.balanced(self._energy.stiffness(about, direction))
            length, before = product / self._unknowns.dot(direction, image), product
            if min(length, error) <= 0 and self._definite:
                return u if count else z, Outcome.CONCAVE
            u += length * direction
            residual -= length * image
            self.iterations += 1
        return u, Outcome.SLOW

    def _nodal_stiffness(self, about: About, v: Array) -> Array:
        padded = np.append(v, np.zeros(self._unknowns.size - len(v)))
        return self._energy.stiffness(about, padded)[: len(v)]

    def _bordered(self, inner: Inverse, about: About) -> Inverse:
        if self._nodal is self._unknowns:
            return inner
        return Bordered(inner, self._unknowns, partial(self._energy.stiffness, about), self._signs)

    def _measure(self, about: About) -> Array:
        """A typical diagonal entry of K for each field."""
        unknowns, sums = self._unknowns, []
        for member in unknowns.members:
            rough = np.zeros(unknowns.size)
            rough[member.part] = unknowns.noise[member.part]
            sums.append([rough @ self._energy.stiffness(about, rough), rough @ rough])
        energies, squares = reduce(unknowns.comm, sums).T
        if not np.isfinite(energies).all():
            raise StepError(
                f"The energy of {unknowns.names} is not finite at the start. If it divides by a "
                "radius, keep its quadrature off the axis with dx(degree=2), as lumped=True uses "
                "the nodes."
            )
        if not energies[squares > 0].all():
            raise self._singular()
        return np.divide(energies, squares, out=np.ones(len(sums)), where=squares > 0)

    def _prepare(self, about: About) -> None:
        if not (self._nodal.members and is_lattice(self._nodal) and self._transform(about)):
            self._assemble(about)

    def _stand_in(self, about: About) -> None:
        """Only a definite inverse leads downhill."""
        nodal = self._nodal
        inner: Inverse = Nothing()
        if nodal.members:
            matrix, signs = sobolev(nodal, self._scales), self._signs[: nodal.size]
            inner = AssembledInverse(matrix, nodal, self._nodal_motions, signs, False)
        inner.exact = False
        self._adopt(self._bordered(inner, about), exact=False)
        self._standing_in = True

    def _transform(self, about: About) -> bool:
        """Take fast transforms, if K is uniform once each field is replaced by its mean."""
        mean = About(np.empty_like(about.x), 0 * about.u)
        for field in self._energy.fields:
            total = self._unknowns.dot(field.space.weights, about.x[field.part])
            mean.x[field.part] = total / field.space.volume
        stiffness = partial(self._nodal_stiffness, mean)
        inverse = self._bordered(FourierInverse(self._nodal, stiffness, self._nodal_motions), mean)
        if not self._misfit(inverse, mean) <= EXACT:
            return False
        self._adopt(inverse, exact=True)
        return True

    def _assemble(self, about: About) -> None:
        if self._patches:
            with suppress(np.linalg.LinAlgError):
                inverse = self._assembled(about, patches=True)
                if self._misfit(inverse, about) <= EXACT:
                    return self._adopt(inverse, exact=True)
            self._patches = False  # K varies with position
        inverse = self._assembled(about, patches=False)
        # A stress gives a free rotation some stiffness, so only Newton's method can tell then.
        checked = inverse.exact and not (self._energy.nonlinear and self.motions.owners)
        misfit = self._misfit(inverse, about) if checked else 0.0
        if not misfit <= SINGULAR:
            raise self._singular()
        self._adopt(inverse, exact=inverse.exact and misfit <= EXACT)

    def _assembled(self, about: About, patches: bool) -> Inverse:
        if not (nodal := self._nodal).members:
            return self._bordered(Nothing(), about)
        matrix, signs = self._energy.matrix(about), self._signs[: nodal.size]
        return self._bordered(
            AssembledInverse(matrix, nodal, self._nodal_motions, signs, patches), about
        )

    def _adopt(self, inverse: Inverse, exact: bool) -> None:
        self._inverse, self._exact, self._standing_in = inverse, exact, False
        self._inputs = self._energy.stiffness_inputs()
        self.preparations += 1

    def _misfit(self, inverse: Inverse, about: About) -> float:
        """The relative residual of a trial solve, with each field in its own units."""
        unknowns = self._unknowns
        unit = unknowns.spread(np.sqrt(np.abs(self._scales)))
        load = self.motions.balanced(unknowns.noise * unit)
        gap, load = (self._energy.stiffness(about, inverse.apply(load)) - load) / unit, load / unit
        return math.sqrt(unknowns.dot(gap, gap) / (unknowns.dot(load, load) or 1))

    def _singular(self) -> StepError:
        return StepError(
            f"The energy does not fix {self._unknowns.names}: its stiffness is singular, "
            "indefinite or not finite. Keep the stiffness away from zero, hold each separate "
            "piece of the mesh by a condition, and do not lower the quadrature_degree too far."
        )
