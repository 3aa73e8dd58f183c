"""The terms E(φ, u) that hold an Equilibrium field, and their derivatives."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ...flow.expressions import degrees, terminals
from ...flow.jit import compile_form
from ...parallel import Array
from .. import forms
from ..operators import DiscreteField
from ..potentials import quadrature
from ..potentials.potential import merge_integrals
from ..potentials.total import Placed, Potentials, highest_degree
from ..space import Space
from .unknowns import Unknowns


class About(NamedTuple):
    """Where the stiffness is taken."""

    x: Array
    u: Array  # matters only if the energy is more than quadratic


class Energy:
    """E(φ, u), with the stiffness K = ∂²E/∂u². Methods take the unknowns x of φ, and those of u.

    Every derivative has the same quadrature, so that each is exact for the others.
    """

    def __init__(
        self,
        form: ufl.Form,
        functions: Sequence[fem.Function],
        fields: Sequence[DiscreteField],
        unknowns: Unknowns,
        growth: int,
    ) -> None:
        self.fields, self._unknowns, self._size = fields, unknowns, fields[-1].part.stop
        members, count = unknowns.members, len(functions)
        self._functions = [fem.Function(field.space.V) for field in fields]
        places = [Placed(field.space, field.part, field.unit) for field in fields]
        places += unknowns.placed(self._size)
        spaces = [place.space for place in places]
        form = ufl.replace(form, dict(zip(functions, self._functions, strict=True)))
        self._form = form = ufl.Form(
            [_with_rule(part, spaces, growth) for part in merge_integrals(form)]
        )
        components = {member.field: member.joined(member.functions) for member in members}
        self.nonlinear = max(degrees(form, components)) > 2
        bases = {m.field: [fem.Function(m.space.V) for _ in m.functions] for m in members}
        directions = {field: ufl.Coefficient(field.function_space) for field in components}
        second = _second_variation(form, directions)
        inputs = terminals(second)
        self.varies = self.nonlinear or not inputs.isdisjoint(self._functions)  # whether K does
        self._stiffness_inputs = _inputs(inputs - {*self._functions, *components})
        self._constants = [c for c in _inputs(terminals(form)) if isinstance(c, fem.Constant)]
        self.coupled = [i for i, f in enumerate(self._functions) if f in terminals(form)]

        # The quadrature is settled, so the potentials must not lump it again.
        unlumped = {space: _unlumped(space) for space in spaces}
        places = [place._replace(space=unlumped[place.space]) for place in places]
        every = [*self._functions, *unknowns.functions]
        form = ufl.replace(form, components)
        along = {directions[field]: expr for field, expr in components.items()}
        second = ufl.replace(second, along | {m.field: m.joined(bases[m.field]) for m in members})
        self.by_fields = Potentials([form], every, places, growth, varied=count)
        every, places = every[count:] + every[:count], places[count:] + places[:count]
        varied = len(unknowns.functions)
        self._by_u = Potentials([form], every, places, growth, varied)
        if self.nonlinear:  # u itself follows the direction
            every += [function for member in members for function in bases[member.field]]
            after = unknowns.placed(self._size + unknowns.size)
            places = places + [place._replace(space=unlumped[place.space]) for place in after]
        self._quadratic = Potentials([second], every, places, growth, varied)

    def evaluate(self, x: Array, u: Array, load: Array | None = None) -> float:
        """This rank's part of E. ∂E/∂φ is added to `load`."""
        loads = None if load is None else np.empty((1, self._size + len(u)))
        (energy,) = self.by_fields.evaluate(np.concatenate([x, u]), loads)
        if loads is not None:
            load += loads[0, : self._size]
        return energy

    def residual(self, x: Array, u: Array) -> Array:
        """∂E/∂u, with zeros on the Dirichlet nodes."""
        return self._slope(self._by_u, [x, u])

    def stiffness(self, about: About, v: Array) -> Array:
        """Kv, with zeros on the Dirichlet nodes."""
        return self._slope(self._quadratic, [about.x, v, about.u][: 2 + self.nonlinear])

    def matrix(self, about: About) -> PETSc.Mat:
        """K on the interleaved nodal unknowns, without its Dirichlet conditions."""
        for field, function in zip(self.fields, self._functions, strict=True):
            field.space.expand(about.x[field.part], function.x.array)
        for member in self._unknowns.members if self.nonlinear else ():
            member.expand(about.u, self._copies[member.field].x.array)
        total = None
        for rows, form, columns in self._blocks:
            block = petsc.assemble_matrix(form)
            block.assemble()
            total = added(total, rows, block, columns)
        return total

    def refresh(self) -> None:
        """Take up new values of the user's other Functions."""
        for potentials in (self.by_fields, self._by_u, self._quadratic):
            potentials.refresh()

    def constants(self) -> Array:
        """The values of the Constants in E, as they are now."""
        return _values(self._constants)

    def stiffness_inputs(self) -> Array:
        """The values of the Constants and of the other Functions in K."""
        return _values(self._stiffness_inputs)

    def _slope(self, potentials: Potentials, parts: list[Array]) -> Array:
        """It is NaN where the energy is, as that of ln J is in a cell that is inside out."""
        loads = np.empty((1, self._size + self._unknowns.size))
        (energy,) = potentials.evaluate(np.concatenate(parts), loads)
        return (loads[0, self._size :] + 0 * energy) * self._unknowns.free

    @cached_property
    def _copies(self) -> dict[fem.Function, fem.Function]:
        return {m.field: fem.Function(m.field.function_space) for m in self._unknowns.members}

    @cached_property
    def _blocks(self) -> list[tuple[PETSc.Mat, fem.Form, PETSc.Mat]]:
        """Each integral is compiled apart, since two may have different tags on one measure."""
        nodal = self._unknowns.nodal
        maps = {self._copies[member.field]: nodal.prolongation(member) for member in nodal.members}
        return [
            (maps[row], compile_form(block), maps[column])
            for part in ufl.replace(self._form, self._copies).integrals()
            for row in maps
            for column in maps
            if not (block := forms.second_derivative(ufl.Form([part]), row, column)).empty()
        ]


def added(total: PETSc.Mat, rows: PETSc.Mat, block: PETSc.Mat, columns: PETSc.Mat) -> PETSc.Mat:
    """The total, which may be None, plus a block between these two prolongations."""
    part = rows.transposeMatMult(block.matMult(columns))
    if total is None:
        return part.duplicate(copy=True)  # lets go of the product's operands
    total.axpy(1, part)
    return total


def _with_rule(integral: ufl.Integral, spaces: Sequence[Space], growth: int) -> ufl.Integral:
    """The measure's own quadrature; else the nodes if lumped, or what a potential would get."""
    finest = max(spaces, key=lambda space: space.element.degree)
    metadata = quadrature.dictated(integral)
    if not metadata and not integral.metadata() and integral.integral_type() == "cell":
        # A field of higher degree than the lumped ones would have modes that their nodes miss.
        metadata = finest.nodal_rule() if finest.lumped else None
    limit = highest_degree(finest, growth)
    return integral.reconstruct(metadata=metadata or quadrature.requested(integral, finest, limit))


def _second_variation(form: ufl.Form, directions: dict[fem.Function, ufl.Coefficient]) -> ufl.Form:
    """½vᵀKv, where v is each field's direction."""
    for _ in range(2):
        form = expand_derivatives(ufl.derivative(form, (*directions,), (*directions.values(),)))
    return 0.5 * form


def _unlumped(space: Space) -> Space:
    twin = copy.copy(space)
    twin.lumped = False
    return twin


def _inputs(found: set[object]) -> list[fem.Function | fem.Constant]:
    return [item for item in found if isinstance(item, fem.Function | fem.Constant)]


def _values(inputs: Sequence[fem.Function | fem.Constant]) -> Array:
    arrays = [i.x.array if isinstance(i, fem.Function) else i.value for i in inputs]
    return np.concatenate([np.empty(0), *arrays], axis=None)
