"""The constant operators of a flow, field by field."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import RealValue, Zero

from ..flow.drives import Derived
from ..flow.dynamics import Conserved, VolumePreserving
from ..flow.expressions import Expr, owned_cells, tabulator, terminals, varies
from ..flow.gradient_flow import GradientFlow, InverseLaplacian, SquaredLaplacian
from ..flow.mobility import Mobility
from ..flow.sums import by_fields
from ..parallel import Array, anywhere, reduce
from . import forms
from .boundary import Conditions
from .potentials.potential import check_region
from .space import Bilinear, Space

type Blocks = dict[tuple[int, int], Bilinear]


@dataclass(eq=False)
class DiscreteField:
    """One field's place among the unknowns, and the operators that act on it alone."""

    space: Space
    part: slice
    conserved: bool
    volume_preserving: bool
    forced: bool  # whether it has a source or a flux
    split: bool  # whether A has only a bound on its mobility, which then multiplies `kinetics`
    divided: bool  # whether its source joins μ, over the mobility, as in `forms.friction`
    # A factor and a form: (m∇μ, ∇v) if the field is conserved, else (φ_t / m, v).
    kinetics: tuple[float, Bilinear]
    squared: list[tuple[float, float]]  # coefficient and shift of each SquaredLaplacian
    inverse: float  # coefficient of the InverseLaplacian
    conditions: Conditions
    prescribed: Array | None = None  # Dirichlet values, NaN where the field is free
    wall: Bilinear | None = None  # the boundary mass under its wall potentials
    unit: float = 1.0  # its size beside the other fields
    kin: tuple[int, ...] = ()  # the components of its vector, if it is one of them

    @property
    def fixed(self) -> NDArray[np.bool_] | None:
        return None if self.prescribed is None else ~np.isnan(self.prescribed)

    @property
    def free(self) -> Array | float:
        """1 at the nodes that have no Dirichlet value, and 0 at the others."""
        return 1.0 if self.fixed is None else 1.0 - self.fixed

    @property
    def keeps_mass(self) -> bool:
        return self.conserved or self.volume_preserving

    def excess(self, change: Array) -> Array | float:
        """What the free nodes give up, for a change on its walls to keep the mass. Collective."""
        if not self.keeps_mass:
            return 0.0
        weights, free = self.space.weights, np.logical_not(np.asarray(self.fixed))
        gain, room = reduce(self.space.comm, [weights @ change, weights @ free])
        return free * (gain / room) if room and np.isfinite(gain) else 0.0

    def prescribe(self) -> None:
        """Evaluate the Dirichlet values, at the time that is set. Collective."""
        if self.conditions.bcs:
            self.conditions.update()
            self.prescribed = self.space.average(*self.conditions.marked_values())


def describe(flow: GradientFlow, spaces: Sequence[Space]) -> list[DiscreteField]:
    """The operators of each of the flow's fields."""
    fields: list[DiscreteField] = []
    for mobility in flow.mobilities:
        split = _is_split(flow, mobility, spaces)
        for row, i in enumerate(flow.indices(mobility)):
            dynamics, space = flow.dynamics[i], spaces[i]
            mine = [q for q in flow.quadratic if getattr(q, "field", None) is dynamics.field]
            mine = [q for q in mine if q.coefficient > 0]
            conserved = isinstance(dynamics, Conserved)
            conditions = Conditions(dynamics.field, dynamics.bcs, flow)
            plain = dynamics.current is None and not isinstance(dynamics.source, ufl.Form)
            plain &= not any(isinstance(t, Derived) for f in dynamics.forcing for t in terminals(f))
            start = fields[-1].part.stop if fields else 0
            field = DiscreteField(
                space,
                slice(start, start + space.size),
                conserved,
                isinstance(dynamics, VolumePreserving),
                bool(dynamics.forcing),
                split,
                plain and not (conserved or split or dynamics.noisy or conditions.moves),
                _kinetics(1.0 if split else _own(mobility, row), conserved, space),
                [(q.coefficient, q.shift) for q in mine if isinstance(q, SquaredLaplacian)],
                sum(q.coefficient for q in mine if isinstance(q, InverseLaplacian)),
                conditions,
            )
            field.prescribe()
            fields.append(field)
    return fields


def cross_mobilities(
    flow: GradientFlow, fields: Sequence[DiscreteField]
) -> dict[tuple[int, int], float]:
    """The blocks of G between different fields, as multiples of K."""
    blocks = {}
    for mobility in flow.mobilities:
        indices = flow.indices(mobility)
        for a, b in np.ndindex(len(indices), len(indices)):
            if a != b and not fields[indices[0]].split:
                value = (float(mobility.entries[a][b]) + float(mobility.entries[b][a])) / 2
                blocks[indices[a], indices[b]] = value
    return {pair: value for pair, value in blocks.items() if value}


def hessian_blocks(
    form: ufl.Form, fields: Sequence[fem.Function], spaces: Sequence[Space]
) -> Blocks:
    """The non-zero blocks of a quadratic form's matrix. Equal blocks are one object."""
    for integral in form.integrals():
        check_region(integral, spaces[0])
    found: dict[tuple[int, int], list[ufl.Integral]] = {}
    for held, part in by_fields(form, fields).items():
        for i, j in product(held, held):
            block = forms.second_derivative(part, fields[i], fields[j])
            found.setdefault((i, j), []).extend(block.integrals())
    blocks: Blocks = {}
    distinct: dict[object, Bilinear] = {}
    for (i, j), integrals in sorted(found.items()):
        if integrals:
            block = ufl.Form(integrals)
            tags = [id(part.subdomain_data()) for part in block.integrals()]
            key = block.signature(), *block.coefficients(), *block.constants(), *tags
            new = Bilinear(block, spaces[i], spaces[j])
            blocks[i, j] = distinct.setdefault((spaces[i], spaces[j], *key), new)
    return blocks


def _is_split(flow: GradientFlow, mobility: Mobility, spaces: Sequence[Space]) -> bool:
    """Whether A cannot hold the mobility itself."""
    value, (first, *others) = mobility.value, flow.indices(mobility)
    if not flow.is_steady(value):
        return True
    if others:
        rows = mobility.entries
        numbers = all(isinstance(m, RealValue | Zero) for row in rows for m in row)
        regular = numbers and all(float(row[i]) > 0 for i, row in enumerate(rows))
        return not (regular and all(spaces[i] is spaces[first] for i in others))
    if isinstance(flow.dynamics[first], Conserved) or not varies(value):
        return False
    # `forms.friction` divides by the mobility, at the nodes if it is lumped.
    vanishes = mobility.spectrum.low <= 0
    if flow.lumped:
        at_nodes = tabulator([value], flow.mesh, spaces[first].element.points)
        vanishes |= anywhere(flow.mesh.comm, (at_nodes(owned_cells(flow.mesh)) <= 0).any())
    return vanishes or flow.dynamics[first].noisy


def _own(mobility: Mobility, row: int) -> float | Expr:
    """The part that acts on one field alone."""
    return float(mobility.entries[row][row]) if len(mobility.fields) > 1 else mobility.value


def _kinetics(mobility: float | Expr, conserved: bool, space: Space) -> tuple[float, Bilinear]:
    if isinstance(mobility, Real):
        return (
            (float(mobility), space.stiffness) if conserved else (1 / float(mobility), space.mass)
        )
    if conserved:
        form = forms.diffusion(space.V, mobility, ufl.dx(metadata=space.stiffness_rule))
    else:
        form = forms.friction(space.V, mobility, space.dx)
    return 1.0, Bilinear(space.weighted(form, nodal=not conserved), space, space)
