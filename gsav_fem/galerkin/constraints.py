"""Integrals gⱼ(φ) that keep their values. Each adds λⱼ gⱼ′ to the force."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem

from ..flow.gradient_flow import GradientFlow
from ..parallel import Array, reduce
from .bounds import Bounds
from .operators import DiscreteField
from .periodic import without_seams
from .potentials.total import Placed, Potentials

# Derived: a direction this near to a mix of others leaves its multiplier half of the digits.
DEPENDENT = 1e-7


class Constraints:
    """They are never lumped, so that each is the number that DOLFINx assembles for its form."""

    def __init__(self, flow: GradientFlow, fields: Sequence[DiscreteField], growth: int) -> None:
        self._flow, self._fields, self._comm = flow, fields, flow.mesh.comm
        self._factors = [fem.Constant(flow.mesh, 1.0) for _ in flow.constraints]
        if not self._factors:
            return
        exact = {field.space: copy.copy(field.space) for field in fields}
        for space in exact.values():
            space.lumped = False
        forms = without_seams(flow.constraints, flow.mesh, flow.translations)
        pairs = zip(self._factors, forms, strict=True)
        forms = [fields[0].space.weighted(factor * form) for factor, form in pairs]
        places = [Placed(exact[field.space], field.part, field.unit, field.kin) for field in fields]
        self._integrals = Potentials(forms, flow.fields, places, growth)

    def __len__(self) -> int:
        return len(self._factors)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """This rank's part of each integral, and their derivatives at the nodes."""
        normals = np.empty((len(self), len(x)))
        return np.array(self._integrals.evaluate(x, normals) if self else []), normals

    def values(self, x: Array) -> Array:
        """Each integral. Collective."""
        return reduce(self._comm, self._integrals.evaluate(x)) if self else np.empty(0)

    def terms(self, functions: Sequence[fem.Function]) -> list[ufl.Form]:
        """The integrals in these functions. They are times λ while they are `weighted`."""
        return self._integrals.terms(functions) if self else []

    def curvature(self, x: Array, multipliers: Array) -> Array:
        """A bound on Σ λⱼ gⱼ″, by field and kind. Collective."""
        with self.weighted(multipliers):
            return self._integrals.curvature(x)[0]

    @contextmanager
    def weighted(self, multipliers: Array) -> Iterator[None]:
        try:
            for factor, multiplier in zip(self._factors, multipliers, strict=False):
                factor.value = multiplier
            yield
        finally:
            for factor in self._factors:
                factor.value = 1.0

    def check(self, x: Array, bounds: Bounds) -> None:
        """Raise ValueError unless the flow can move each integral by itself from here."""
        normals = self.evaluate(x)[1]
        sizes = np.sqrt(reduce(self._comm, np.sum(normals**2, axis=1)))
        kept = []
        for i, field in enumerate(self._fields):
            normals[:, field.part] *= field.free * (i not in self._flow.diffusivities)
            if field.keeps_mass:
                kept.append(np.zeros(len(x)))
                kept[-1][field.part] = field.free * field.space.weights
        basis: list[Array] = []
        for j, row in enumerate([*kept, *normals], -len(kept)):
            size = sizes[j] if j >= 0 else self._norm(row)
            row = bounds.tangent(row, np.zeros(len(x), bool))
            for unit in basis:
                row -= reduce(self._comm, [unit @ row])[0] * unit
            if (left := self._norm(row)) > DEPENDENT * size:
                basis.append(row / left)
            elif j >= 0:
                raise ValueError(
                    f"The constraints depend on one another: at the start, constraints[{j}] cannot "
                    "change while those before it, the masses and the conditions are kept. Leave "
                    "it out. If the start is uniform, begin from one with some pattern."
                )

    def _norm(self, x: Array) -> float:
        return float(np.sqrt(reduce(self._comm, [x @ x])[0]))
