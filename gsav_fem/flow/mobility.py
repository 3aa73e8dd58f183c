"""The mobility of one field, or of several that drive one another."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Number
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..arguments import positive
from ..parallel import Array, reduce
from .expressions import Expr, sample, terminals

# Derived: what round-off may leave of a zero, relative to the largest mobility.
ROUND_OFF = 1e-12


class Spectrum(NamedTuple):
    """The extreme eigenvalues over the mesh."""

    low: float
    high: float


class Mobility:
    """A scalar, a tensor in space, or for several `fields` a matrix between them."""

    noun, may_vanish = "mobility", False  # whether it may be zero everywhere

    def __init__(self, fields: Sequence[fem.Function], value: float | Expr) -> None:
        self.fields, self.value = list(fields), value
        self.title = f"{self.noun} of " + " and ".join(repr(field.name) for field in fields)
        expr = ufl.as_ufl(value)
        size = max(expr.ufl_shape, default=1)
        self.entries: list[list[Expr]] = [
            [expr[i, j] if expr.ufl_shape else expr for j in range(size)] for i in range(size)
        ]

    @property
    def inputs(self) -> set[Expr]:
        """Its Functions and Constants, which may be fields and time."""
        return {t for t in terminals(self.value) if isinstance(t, fem.Function | fem.Constant)}

    def check(self) -> None:
        """Refuse what is wrong in any flow. Only that knows which inputs are fields, or time."""
        self.check_symmetry()
        if not self.inputs:
            _ = self.spectrum

    def sampled(self) -> Array:
        """The matrix at a few points of each cell, as it is now; or once, if it is numbers."""
        flat, size = [entry for row in self.entries for entry in row], len(self.entries)
        return sample(flat, self.fields[0].function_space.mesh).reshape(-1, size, size)

    def check_symmetry(self) -> None:
        """Refuse a matrix that is not symmetric now. Collective."""
        if len(self.entries) == 1:
            return
        values = np.nan_to_num(self.sampled(), posinf=0, neginf=0)
        extremes = [np.abs(part).max(axis=0, initial=0) for part in (values, values - values.mT)]
        sizes, skew = reduce(self.fields[0].function_space.mesh.comm, extremes, MPI.MAX)
        roots = np.sqrt(np.diag(sizes))
        if (skew > ROUND_OFF * np.maximum(sizes, np.outer(roots, roots))).any():
            raise ValueError(self.asymmetric)

    @cached_property
    def spectrum(self) -> Spectrum:
        """Of a mobility that does not change. Collective; refuses a negative one."""
        if isinstance(self.value, Number):
            return Spectrum(*[positive(self.noun, self.value, or_zero=self.may_vanish)] * 2)
        comm, values = self.fields[0].function_space.mesh.comm, self.sampled()
        values = np.where(np.isfinite(values), values, -1.0)
        if len(self.fields) > 1:  # each field has its own units
            sizes = np.abs(np.diagonal(values, axis1=1, axis2=2)).max(axis=0, initial=0)
            roots = np.sqrt(reduce(comm, sizes, MPI.MAX))
            values = values / np.outer(*[np.where(roots > 0, roots, 1)] * 2)
        found = np.linalg.eigvalsh(values)
        extremes = [part.max(initial=-np.inf) for part in (found, -found)]
        high, minus_low = reduce(comm, extremes, MPI.MAX).tolist()
        if not ((high > 0 or self.may_vanish) and minus_low <= ROUND_OFF * high):
            raise ValueError(
                f"The {self.title} is negative or not finite somewhere"
                f"{'' if self.may_vanish else ', or zero everywhere'}. Give one that is positive "
                "or zero. A matrix must be positive semi-definite, so none of its eigenvalues may "
                "be negative."
            )
        return Spectrum(-minus_low, high)

    @property
    def asymmetric(self) -> str:
        return (
            f"The {self.title} is a matrix, which must be symmetric. Use "
            f"ufl.sym({self.noun}), and write any skew part as a flux."
        )


class Diffusivity(Mobility):
    """That of a `Diffusing` field is judged in the same way."""

    noun, may_vanish = "diffusivity", True
