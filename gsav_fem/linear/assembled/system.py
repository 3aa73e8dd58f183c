"""The matrix A of a group of coupled fields, as blocks of assembled matrices."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from ...galerkin.algebra import Matrix
from ...galerkin.operators import DiscreteField
from ...galerkin.problem import Problem
from ...galerkin.space import Space
from ...parallel import Array, anywhere
from ..base import Operator

type Terms = list[tuple[float, Matrix]]


class Unknown(NamedTuple):
    """One block row: a field's increment "d", its "mu", the "w" or "psi" of an operator, or a
    component "u" of an Equilibrium field.
    """

    kind: str
    field_index: int
    space: Space
    fixed: NDArray[np.bool_] | None = None  # the nodes that are held at zero


@dataclass(eq=False)
class System:
    """A block matrix, each block a sum of terms.

    It is solved as S A S, where the scales S even out the units of the unknowns. The rows and
    columns of fixed nodes are those of the identity.
    """

    unknowns: Sequence[Unknown]
    terms: dict[tuple[int, int], Terms]
    symmetric: bool = True
    penalties: Collection[Matrix] = ()  # among the terms; they say nothing of the units

    @cached_property
    def parts(self) -> list[slice]:
        ends = np.cumsum([0] + [unknown.space.size for unknown in self.unknowns]).tolist()
        return [slice(*ends[a : a + 2]) for a in range(len(self.unknowns))]

    @property
    def space(self) -> Space | None:
        """The space of all unknowns, if they share one."""
        first = self.unknowns[0].space
        return first if all(unknown.space is first for unknown in self.unknowns) else None

    def diagonal(self, a: int, b: int) -> float:
        """The mean diagonal entry of a block."""
        terms = [term for term in self.terms.get((a, b), ()) if term[1] not in self.penalties]
        trace = sum(factor * matrix.trace for factor, matrix in terms)
        return trace / self.unknowns[a].space.global_size

    @cached_property
    def scales(self) -> list[float]:
        """Numbers that bring the diagonal, or where it vanishes its Schur complement, near one."""
        sizes = [abs(self.diagonal(a, a)) for a in range(len(self.unknowns))]
        for b, unknown in enumerate(self.unknowns):
            a = self.index("d", unknown.field_index)
            if unknown.kind in ("w", "psi"):
                sizes[a] += self.diagonal(a, b) ** 2 / sizes[b]
        for b, unknown in enumerate(self.unknowns):
            a = self.index("d", unknown.field_index)
            if unknown.kind == "mu" and sizes[b] == 0 < sizes[a]:
                sizes[b] = self.diagonal(a, b) ** 2 / sizes[a]
            if unknown.kind == "mu" and sizes[a] == 0 < sizes[b]:
                sizes[a] = self.diagonal(a, b) ** 2 / sizes[b]
        return [(size or 1.0) ** -0.5 for size in sizes]

    @cached_property
    def scaling(self) -> Array:
        """S at every entry, and zero at the fixed ones."""
        return np.concatenate([s * free for s, free in zip(self.scales, self.free, strict=True)])

    @cached_property
    def free(self) -> list[Array]:
        return [np.ones(u.space.size) - (0 if u.fixed is None else u.fixed) for u in self.unknowns]

    def index(self, kind: str, field_index: int) -> int:
        return next(
            a for a, u in enumerate(self.unknowns) if (u.kind, u.field_index) == (kind, field_index)
        )

    def equals(self, other: "System") -> bool:
        def outline(system: System) -> object:
            factors = {pair: [w for w, _ in terms] for pair, terms in system.terms.items()}
            return [(*unknown[:3], unknown.fixed is None) for unknown in system.unknowns], factors

        if outline(self) != outline(other):
            return False
        comm = self.unknowns[0].space.comm
        if anywhere(comm, not all(map(np.array_equal, self.free, other.free))):
            return False
        return all(
            a is b or a.close_to(b)
            for pair in self.terms
            for (_, a), (_, b) in zip(self.terms[pair], other.terms[pair], strict=True)
        )

    def scaled(self, a: int, b: int) -> Terms:
        factor = self.scales[a] * self.scales[b]
        return [(factor * weight, matrix) for weight, matrix in self.terms.get((a, b), ())]

    def block(self, a: int, b: int, terms: Terms | None = None) -> PETSc.Mat | None:
        """A block of the scaled matrix, or other terms under that block's constraints."""
        terms = self.scaled(a, b) if terms is None else terms
        if not terms and a == b:
            terms = [(0.0, self.unknowns[a].space.mass.matrix)]
        if not terms:
            return None
        mat = add_up(terms)
        if self.unknowns[a].fixed is not None or self.unknowns[b].fixed is not None:
            right, left = mat.createVecs()
            left.array[:], right.array[:] = self.free[a], self.free[b]
            mat.diagonalScale(left, right)
            if a == b:
                left.array[:] = 1 - self.free[a]
                mat.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)
        return mat

    def nest(self) -> PETSc.Mat:
        """The whole scaled matrix. On each rank, the unknowns follow one another."""
        count = range(len(self.unknowns))
        blocks = [[self.block(a, b) for b in count] for a in count]
        if len(blocks) == 1:
            return blocks[0][0]
        nest = PETSc.Mat().createNest(blocks, comm=self.unknowns[0].space.comm)
        nest.assemble()
        return nest


def add_up(terms: Terms) -> PETSc.Mat:
    (factor, matrix), *others = terms
    mat = matrix.mat.duplicate(copy=True)
    mat.scale(factor)
    for factor, matrix in others:
        mat.axpy(factor, matrix.mat, PETSc.Mat.Structure.UNKNOWN)
    return mat


def coupled_groups(problem: Problem) -> list[list[int]]:
    """The sets of fields that must be solved together."""
    graph = np.eye(len(problem.fields))
    for pair in problem.couplings:
        graph[pair] = 1
    count, labels = connected_components(graph, directed=False)
    return [np.flatnonzero(labels == label).tolist() for label in range(count)]


def pin(space: Space) -> NDArray[np.bool_]:
    """One node, to be held at zero so that the stiffness matrix can be inverted."""
    return space.start + np.arange(space.size) == 0


def sigma_terms(field: DiscreteField, weights: Sequence[float]) -> Terms:
    forms = (field.space.mass, field.space.stiffness, field.wall)
    return [(w, form.matrix) for w, form in zip(weights, forms, strict=True) if w and form]


def system(
    problem: Problem,
    group: Sequence[int],
    operator: Operator,
    mixed: Sequence[int] = (),
    stabilized: bool = True,
) -> System:
    """A for the fields of `group`. Fields are numbered by their place in the group.

    Those that are `mixed` keep their μ as an unknown, even if they are not conserved. Unless it
    is `stabilized`, it lacks the problem's own form for Σ.
    """
    tau, theta, sigma, _ = operator
    weight = theta + sigma.quadratic
    fields = [problem.fields[i] for i in group]
    unknowns = [Unknown("d", a, field.space, field.fixed) for a, field in enumerate(fields)]
    terms: dict[tuple[int, int], Terms] = {}
    for a, b in np.ndindex(len(group), len(group)):
        pair = group[a], group[b]
        blocks = ((weight, problem.quadratic), (1.0, problem.stabilizer if stabilized else {}))
        terms[a, b] = [(factor, forms[pair].matrix) for factor, forms in blocks if pair in forms]

    def extend(unknown: Unknown, coupling: Terms, diagonal: Terms) -> None:
        a, b = unknown.field_index, len(unknowns)
        unknowns.append(unknown)
        terms[a, b] = terms[b, a] = coupling
        terms[b, b] = diagonal

    for a, field in enumerate(fields):
        space, factor, kinetics = field.space, operator.kinetics(group[a], field), field.kinetics[1]
        mass = space.mass.matrix
        terms[a, a] += sigma_terms(field, sigma.multiples[group[a]])
        if field.conserved:
            extend(Unknown("mu", a, space), [(-1, mass)], [(-tau * factor, kinetics.matrix)])
        elif group[a] in mixed:
            extend(Unknown("mu", a, space), [(-1, mass)], [(-tau / factor, mass)])
            terms[len(unknowns) - 1, a] = [(-1, kinetics.matrix)]
        else:
            terms[a, a].append((factor / tau, kinetics.matrix))
        for c, shift in field.squared:
            coupling = [(weight * c, space.stiffness.matrix), (-weight * c * shift, mass)]
            extend(Unknown("w", a, space), coupling, [(-weight * c, mass)])
        if c := weight * field.inverse:
            unknown = Unknown("psi", a, space, pin(space))
            extend(unknown, [(c, mass)], [(-c, space.stiffness.matrix)])
    mu = {group[u.field_index]: b for b, u in enumerate(unknowns) if u.kind == "mu"}
    for (i, j), mobility in problem.cross.items():
        if i in mu:
            terms[mu[i], mu[j]] = [(-tau * mobility, problem.fields[i].space.stiffness.matrix)]
    return System(unknowns, {pair: some for pair, some in terms.items() if some})
