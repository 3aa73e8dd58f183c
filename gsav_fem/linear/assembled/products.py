"""Products of assembled matrices with nodal values, and the side problems that they need."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...errors import StepError
from ...galerkin.algebra import Matrix
from ...galerkin.operators import Blocks, DiscreteField
from ...galerkin.problem import Problem
from ...parallel import Array, reduce
from ..base import Sigma, Solver
from .inverse import Inverse, MethodFactory
from .system import System, Unknown, pin, sigma_terms

# Tuned: a Poisson solve on separate pieces misses by a piece's volume; a sound one by far less.
PIECE_MISFIT = 1e-6


class Products(Solver):
    """All of a nodal solver but the solves with A."""

    def __init__(self, problem: Problem, factory: MethodFactory) -> None:
        self._problem, self._factory = problem, factory
        self._fields, self._comm = problem.fields, problem.comm
        self.size, self.parts = problem.size, [field.part for field in problem.fields]
        self._work, self._more = np.zeros((2, self.size))

        # Everything is assembled here, so that the time loop only adds matrices up.
        problem.matrices()
        self._sides: dict[tuple[Matrix, int | str | None], Inverse] = {}
        for i, field in enumerate(self._fields):
            if field.squared:
                self._side(i, field.space.mass.matrix)
            if field.inverse:
                self._require_one_piece(i)
            if field.forced and field.divided:
                self._side(i, field.kinetics[1].matrix, self._constraint(i))
            elif (field.forced or field.split) and not field.space.lumped:
                self._side(i, field.space.mass.matrix)

    def quadratic(self, x: Array, out: Array) -> None:
        out[:] = 0
        self._add(self._problem.quadratic, x, out)
        for i, field in enumerate(self._fields):
            space, part = field.space, field.part
            mass, work, more = space.mass.matrix, self._work[part], self._more[part]
            for c, shift in field.squared:
                # (K − sM) M⁻¹ (K − sM) x = (K − sM) w
                w = self._invert(i, mass, space.stiffness.matrix.apply(x[part], work))
                w -= np.multiply(x[part], shift, out=work)
                space.stiffness.matrix.apply(w, work)
                work -= np.multiply(mass.apply(w, more), shift, out=more)
                out[part] += np.multiply(work, c, out=work)
            if field.inverse:
                load = mass.apply(self._centred(field, x[part], more), work)
                psi = self._invert(i, space.stiffness.matrix, load, "pin")
                mass.apply(self._centred(field, psi, more), work)
                out[part] += np.multiply(work, field.inverse, out=work)

    def stabilize(self, x: Array, sigma: Sigma, out: Array) -> None:
        self._add(self._problem.stabilizer, x, out)
        for field, weights in zip(self._fields, sigma.multiples, strict=True):
            work = self._work[field.part]
            for weight, matrix in sigma_terms(field, weights):
                out[field.part] += np.multiply(matrix.apply(x[field.part], work), weight, out=work)

    def squares(self, x: Array) -> list[float]:
        return [self._square(f.space.mass.matrix, x[f.part]) for f in self._fields]

    def rate(self, load: Array, out: Array, fields: Sequence[int]) -> None:
        for i in fields:
            field = self._fields[i]
            if field.divided:
                factor, form = field.kinetics
                rate = self._invert(i, form.matrix, load[field.part], self._constraint(i))
                np.divide(rate, factor, out=out[field.part])
            else:
                self.densities(load, out, [i])

    def densities(self, force: Array, out: Array, fields: Sequence[int]) -> None:
        for i in fields:
            part, space = self.parts[i], self._fields[i].space
            if space.lumped:
                np.divide(force[part], space.weights, out=out[part])
            else:
                out[part] = self._invert(i, space.mass.matrix, force[part])

    def _require_one_piece(self, i: int) -> None:
        """One pinned node makes the stiffness matrix regular only on a connected mesh."""
        space, misfit = self._fields[i].space, np.inf
        with suppress(StepError):
            psi = self._invert(i, space.stiffness.matrix, space.weights, "pin")
            residual = space.stiffness.matrix.apply(psi, np.empty(space.size)) - space.weights
            misfit = reduce(self._comm, [np.abs(residual[~pin(space)]).sum()])[0]
        if not misfit < PIECE_MISFIT * space.volume:
            raise ValueError(
                "InverseLaplacian is not defined on a mesh of separate pieces. Merge the nodes "
                "where the pieces touch (Coherence in Gmsh), or run each piece by itself."
            )

    def _add(self, blocks: Blocks, x: Array, out: Array) -> None:
        for (i, j), form in blocks.items():
            rows = self._fields[i].part
            out[rows] += form.matrix.apply(x[self._fields[j].part], self._work[rows])

    def _square(self, matrix: Matrix, x: Array) -> float:
        return float(x @ matrix.apply(x, self._work[: len(x)]))

    def _centred(self, field: DiscreteField, x: Array, out: Array) -> Array:
        mean = reduce(self._comm, [field.space.weights @ x])[0] / field.space.volume
        return np.subtract(x, mean, out=out)

    def _constraint(self, i: int) -> int | None:
        """The field whose Dirichlet nodes its evolution equation leaves out."""
        return None if self._fields[i].conserved or self._fields[i].prescribed is None else i

    def _side(self, i: int, matrix: Matrix, constraint: int | str | None = None) -> Inverse:
        """The inverse of a matrix, with one node pinned or a field's Dirichlet nodes fixed."""
        if (matrix, constraint) not in self._sides:
            field = self._fields[i]
            fixed = {None: None, "pin": pin(field.space), i: field.fixed}[constraint]
            block = self._sides[matrix, constraint] = Inverse(self._factory(False))
            block.setup(System([Unknown("d", 0, field.space, fixed)], {(0, 0): [(1.0, matrix)]}))
        return self._sides[matrix, constraint]

    def _invert(
        self, i: int, matrix: Matrix, load: Array, constraint: int | str | None = None
    ) -> Array:
        block = self._side(i, matrix, constraint)
        rhs, solution = block.buffers(1)
        rhs[0] = load
        block.solve(rhs, solution)
        return solution[0]
