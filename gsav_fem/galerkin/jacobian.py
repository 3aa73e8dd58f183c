"""The derivatives of all terms, as assembled matrices."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.corealg.traversal import unique_pre_traversal

from ..flow.drives import CHEMICAL, RATE
from ..flow.expressions import terminals
from ..flow.jit import compile_form
from . import forms
from .algebra import Matrix
from .equilibrium.whole import Whole
from .problem import Problem
from .space import Space
from .terms import Point


class Variable(NamedTuple):
    """A field's "d" for φ, its "mu" or its "rate"; or a component "u" of an Equilibrium field.

    As a row, "d" is the force on the field, "mu" the load that moves it, and "u" the force on u.
    """

    kind: str
    number: int


type Blocks = dict[tuple[Variable, Variable], Matrix]


class Jacobian:
    """Making one only differentiates. The forms are compiled when they are first assembled.

    Attributes:
        spaces: the space of each variable.
        pairs: the row and the column of each block.
        symmetric: whether there are only second derivatives, of the energy and the dissipation.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, flow = problem, problem.flow
        members = problem.stationary.unknowns.members if problem.stationary else []
        self.spaces = {
            Variable(kind, i): field.space
            for kind in ("d", "mu", "rate")
            for i, field in enumerate(problem.fields)
        }
        components = [member.space for member in members for _ in range(member.count)]
        self.spaces |= {Variable("u", n): space for n, space in enumerate(components)}
        self._functions = {key: fem.Function(space.V) for key, space in self.spaces.items()}

        renamed = dict(zip(flow.fields, self._of("d"), strict=True))
        for function, (row, i) in flow.derived.items():
            renamed[function] = self._functions[Variable("mu" if row == CHEMICAL else "rate", i)]
        remaining = iter(self._of("u"))
        for member in members:
            own = [next(remaining) for _ in range(member.count)]
            renamed[member.field] = member.joined(own)
        # An unknown of the whole mesh would fill a row, and the mixing of sweeps makes up for it.
        self._varied = {
            k: f for k, f in self._functions.items() if not isinstance(self.spaces[k], Whole)
        }

        # How G changes with φ matters little, and is worth no factor that is not symmetric.
        self.symmetric = not problem.sources.reactive
        self._loads = list(self._forces())
        for term in problem.terms:
            for i, load in term.forms(self._of("mu")):
                self._loads.append((Variable("mu", i), ufl.replace(load, renamed)))
        self.pairs = sorted({(row, c) for row, f in self._loads for c in self._columns(row, f)})
        self._compiled: list[tuple[Variable, Variable, fem.Form]] | None = None

    def at(self, point: Point) -> Blocks:
        """The blocks. An entry that is not finite, as at a cusp, is left out."""
        self._read(point)
        blocks: Blocks = {}
        multipliers = point.reaction.multipliers if point.reaction else np.empty(0)
        for row, column, form in self._forms():
            with self._problem.constraints.weighted(multipliers):
                mat = _assemble(form, self.spaces[row], self.spaces[column])
            if (row, column) in blocks:
                blocks[row, column].mat.axpy(1, mat)
            else:
                blocks[row, column] = Matrix(mat)
        return blocks

    def _of(self, kind: str) -> list[fem.Function]:
        return [function for key, function in self._functions.items() if key.kind == kind]

    def _forces(self) -> Iterator[tuple[Variable, ufl.Form]]:
        energies = self._problem.potentials.terms([*self._of("d"), *self._of("u")])
        for energy in energies + self._problem.constraints.terms(self._of("d")):
            found = terminals(energy)
            for row, function in self._varied.items():
                if function in found and (row.kind == "u" or self._problem.energetic[row.number]):
                    yield row, forms.load(energy, function)

    def _columns(self, row: Variable, load: ufl.Form) -> list[Variable]:
        found = terminals(load)
        columns = [key for key, function in self._varied.items() if function in found]
        frozen = self.symmetric and row.kind == "mu"
        return [key for key in columns if key.kind == "mu" or not frozen]

    def _forms(self) -> list[tuple[Variable, Variable, fem.Form]]:
        """Each is compiled apart, since two may have different tags on one kind of measure."""
        if self._compiled is None:
            self._compiled = [
                (row, column, compile_form(_generic(block)))
                for row, load in self._loads
                for column in self._columns(row, load)
                if not (block := forms.jacobian(load, self._functions[column])).empty()
            ]
        return self._compiled

    def _read(self, point: Point) -> None:
        problem, drive = self._problem, () if point.drive is None else point.drive
        problem.set_time(point.t)
        kinds = {CHEMICAL: "mu", RATE: "rate"}
        rows = {"d": point.values} | {kinds[n]: row for n, row in enumerate(drive)}
        for kind, row in rows.items():
            for field, function in zip(problem.fields, self._of(kind), strict=True):
                field.space.expand(row[field.part], function.x.array)
        if problem.stationary:
            u, places = problem.stationary.at(point.values), problem.stationary.unknowns.placed(0)
            for place, function in zip(places, self._of("u"), strict=True):
                place.space.expand(u[place.part], function.x.array)


def _assemble(form: fem.Form, rows: Space, columns: Space) -> PETSc.Mat:
    mat = petsc.assemble_matrix(form)
    mat.assemble()
    if not np.isfinite(mat.norm()):
        starts, indices, entries = mat.getValuesCSR()
        mat.setValuesCSR(starts, indices, np.nan_to_num(entries, posinf=0, neginf=0))
        mat.assemble()
    if len(rows.translations):
        mat = rows.prolongation.transposeMatMult(mat.matMult(columns.prolongation)).copy()
    return mat


def _generic(form: ufl.Form) -> ufl.Form:
    """The form with Constants for its numbers, so that a sweep over them compiles it only once."""
    nodes = (n for part in form.integrals() for n in unique_pre_traversal(part.integrand()))
    numbers = dict.fromkeys(n for n in nodes if type(n) is ufl.classes.FloatValue)
    domain = form.ufl_domain()
    return ufl.replace(form, {n: fem.Constant(domain, float(n)) for n in numbers})
