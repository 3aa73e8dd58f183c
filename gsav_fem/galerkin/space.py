"""A Lagrange space with its periodic nodes joined, and the bilinear forms on it."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..flow.expressions import Expr, owned_cells, tabulator, varies
from ..flow.jit import compile_form
from ..parallel import Array, Indices, anywhere, reduce
from . import box, forms, periodic
from .algebra import Exchange, Matrix, first_index

NO_WEIGHT = 1e-6  # derived: a weight this far below its largest value in a cell is a rounded zero


class Space:
    """Maps between DOLFINx's local arrays, with ghosts and periodic copies, and the unknowns."""

    def __init__(
        self, V: fem.FunctionSpace, translations: Array, lumped: bool, weight: Expr | None = None
    ) -> None:
        self.V, self.comm = V, V.mesh.comm
        self.translations, self.lumped, self.weight = translations, lumped, weight
        self.element = V.ufl_element().basix_element
        index_map = V.dofmap.index_map
        self.owned, self.local_size = (
            index_map.size_local,
            index_map.size_local + index_map.num_ghosts,
        )
        numbers = np.arange(*index_map.local_range)
        masters = periodic.masters(V, translations) if len(translations) else numbers
        self.nodes = np.flatnonzero(masters == numbers).astype(np.int32)  # of each unknown, local
        self.size = len(self.nodes)
        self.start = first_index(self.comm, self.size)
        self.global_size = self.comm.allreduce(self.size)

        unknown = np.zeros(self.owned)
        unknown[self.nodes] = self.start + np.arange(self.size)
        index = la.vector(index_map)
        Exchange(self.comm, self.owned, masters).fetch(unknown, index.array[: self.owned])
        index.scatter_forward()
        self._index = index.array.astype(PETSc.IntType)  # the global unknown of each local node
        self._exchange = Exchange(self.comm, self.size, self._index)

        self.dx = ufl.dx(domain=V.mesh, metadata=self.nodal_rule() if lumped else None)
        self.mass = Bilinear(self.weighted(forms.mass(V, self.dx), nodal=True), self, self)
        stiffness = forms.stiffness(V, ufl.dx(metadata=self.stiffness_rule))
        self.stiffness = Bilinear(self.weighted(stiffness), self, self)
        plain = ufl.TestFunction(V) * self.dx
        integrals = fem.assemble_vector(compile_form(self.weighted(plain, nodal=True)))
        self.weights = self.contract(integrals.array, np.empty(self.size))  # ∫ of each basis
        integrals.scatter_reverse(la.InsertMode.add)
        self._node_weights = integrals.array if len(translations) else np.empty(0)
        self.volume = float(reduce(self.comm, [self.weights.sum()])[0])
        self.extent = self.volume  # the mesh's own measure, without the weight
        if weight is not None:
            self.extent = float(reduce(self.comm, [self.assemble(compile_form(plain)).sum()])[0])
        self.spacing = float((self.extent / self.global_size) ** (1 / V.mesh.topology.dim))

    def weighted(self, form: ufl.Form, nodal: bool = False) -> ufl.Form:
        """The form times the weight. It is `nodal` if lumping puts its cells' part on the nodes."""
        if self.weight is None:
            return form

        def factor(kind: str) -> Expr:
            weight = ufl.as_ufl(self.weight_for(nodal and kind == "cell"))
            return weight("+") if kind == "interior_facet" and varies(weight) else weight

        parts = form.integrals()
        return ufl.Form([p.reconstruct(factor(p.integral_type()) * p.integrand()) for p in parts])

    def weight_for(self, nodal: bool) -> Expr | None:
        return self.nodal_weight if nodal and self.nodal_weight is not None else self.weight

    @cached_property
    def nodal_weight(self) -> fem.Function | None:
        """The weight's mean under each basis function. Its own value gives an axis no mass."""
        if not (self.lumped and self.weight is not None and varies(self.weight)):
            return None
        v, mesh, mean = ufl.TestFunction(self.V), self.V.mesh, fem.Function(self.V)
        above, below = (
            fem.assemble_vector(compile_form(form))
            for form in (self.weight * v * ufl.dx(mesh), v * self.dx)
        )
        for integrals in (above, below):
            integrals.scatter_reverse(la.InsertMode.add)
            integrals.scatter_forward()
        mean.x.array[:] = above.array / below.array
        at_nodes = tabulator([self.weight], mesh, self.element.points)(owned_cells(mesh))
        on_axis = at_nodes.min(axis=1) <= NO_WEIGHT * at_nodes.max(axis=1)
        unsound = (mean.x.array <= 0).any() or (self.element.degree > 1 and on_axis.any())
        if anywhere(self.comm, unsound):
            raise ValueError(
                f"lumped=True is unsound for degree {self.element.degree} with a weight that "
                "vanishes: the nodes on the axis would have no mass. Use degree 1, or lumped=False."
            )
        return mean

    @cached_property
    def node_volumes(self) -> Array:
        """The `weights`, or the scaled diagonal of M where some weights are not positive."""
        if self.element.degree == 1 or self.lumped:
            return self.weights
        mass = self.mass.matrix
        return np.asarray(mass.mat.getDiagonal().array * (self.volume / mass.trace))

    def same_as(self, V: fem.FunctionSpace) -> bool:
        """Whether V has the same nodes under the same numbers."""
        alike = V.ufl_element() == self.V.ufl_element()
        return alike and not anywhere(self.comm, (V.dofmap.list != self.V.dofmap.list).any())

    def expand(self, x: Array, local: Array) -> Array:
        """Copy unknowns to every local node."""
        self._exchange.fetch(x, local)
        return local

    def contract(self, local: Array, out: Array) -> Array:
        """Sum the contributions of every local node into the unknowns."""
        out[:] = 0
        self._exchange.send(local, out, add=True)
        return out

    def average(self, local: Array, weights: Array) -> Array:
        """The weighted mean of each unknown's copies; NaN where they have no weight."""
        total, weight = (self.contract(a, np.empty(self.size)) for a in (weights * local, weights))
        return np.divide(total, weight, out=np.full(self.size, np.nan), where=weight > 0)

    def restrict(self, values: Array) -> Array:
        """The unknowns of a Function's values. Copies across a seam are averaged, keeping mass."""
        x = values[self.nodes]
        if len(self.translations):
            # The vertices of quadratic triangles have no weight but round-off.
            weights = np.maximum(np.abs(self._node_weights), 1e-10 * self.volume / self.global_size)
            jump = values - self.expand(x, np.empty_like(values))
            weights[self.owned :] = jump[self.owned :] = 0
            x += self.average(jump, weights)
        return x

    def assemble(self, form: fem.Form) -> Array:
        """The load vector of a compiled linear form."""
        return self.contract(fem.assemble_vector(form).array, np.empty(self.size))

    def nodal_rule(self) -> dict[str, Any]:
        """Measure metadata for quadrature at the element's own nodes."""
        points, weights = basix.make_quadrature(self.element.cell_type, self.element.degree)
        weights = weights @ self.element.tabulate(0, points)[0, :, :, 0]
        if weights.min() < 1e-12:
            raise ValueError(
                f"lumped=True does not work for degree {self.element.degree} on a "
                f"{self.element.cell_type.name}: some nodal weights are zero or negative. "
                "Use degree 1, quadrilaterals or hexahedra, or lumped=False."
            )
        return {
            "quadrature_rule": "custom",
            "quadrature_points": self.element.points,
            "quadrature_weights": weights,
        }

    @cached_property
    def grid(self) -> list[Array] | None:
        """The grid lines, if the mesh is a box."""
        return box.grid_lines(self.V.mesh)

    @cached_property
    def stiffness_rule(self) -> dict[str, Any] | None:
        """Nodal quadrature for quadratic energies, where a box needs it to stay separable.

        A lumped mass matrix shares its eigenvectors with the exact stiffness matrix only at
        degree 1 on a uniform grid. Nodal quadrature throughout is the spectral element method.
        """
        if not self.lumped or self.grid is None or self.weight is not None:
            return None
        return None if self.element.degree == 1 and box.is_uniform(self.grid) else self.nodal_rule()

    @cached_property
    def landmarks(self) -> Array:
        """A point that names each owned node on any partition, even on the two lips of a slit."""
        mesh, index_map = self.V.mesh, self.V.dofmap.index_map
        cells = owned_cells(mesh)
        corners, nodes = mesh.geometry.dofmaps[0][cells], self.V.dofmap.list[cells]
        centres = [x[corners].mean(axis=1) for x in mesh.geometry.x.T]
        sums = la.vector(index_map, 4)
        table = sums.array.reshape(-1, 4)
        for column, values in zip(table.T, [*centres, np.ones(len(cells))], strict=True):
            for node in nodes.T:
                column += np.bincount(node, values, len(table))
        sums.scatter_reverse(la.InsertMode.add)
        around = table[: self.owned, :3] / table[: self.owned, 3:]
        return 0.9 * self.V.tabulate_dof_coordinates()[: self.owned] + 0.1 * around

    @cached_property
    def borrowed(self) -> Indices:
        """The global numbers of the unknowns that this rank's cells touch and others own."""
        touched = np.zeros(self.local_size, dtype=bool)
        touched[self.V.dofmap.list[owned_cells(self.V.mesh)]] = True
        numbers = self._index[touched]
        return np.unique(numbers[(numbers < self.start) | (numbers >= self.start + self.size)])

    @cached_property
    def prolongation(self) -> PETSc.Mat:
        """The 0/1 matrix from the unknowns to all nodes."""
        rows = np.arange(self.owned + 1, dtype=PETSc.IntType)
        return PETSc.Mat().createAIJ(
            ((self.owned, None), (self.size, None)),
            csr=(rows, self._index[: self.owned], np.ones(self.owned)),
            comm=self.comm,
        )


class Bilinear:
    """A bilinear form on the unknowns. Its matrix is assembled only if a solver asks for it."""

    def __init__(self, form: ufl.Form, rows: Space, columns: Space) -> None:
        self.form, self.rows, self.columns = form, rows, columns

    @cached_property
    def matrix(self) -> Matrix:
        mat = petsc.assemble_matrix(compile_form(self.form))
        mat.assemble()
        if len(self.rows.translations):
            mat = self.rows.prolongation.transposeMatMult(mat.matMult(self.columns.prolongation))
            mat = mat.duplicate(copy=True)  # lets go of the product's operands
        return Matrix(mat)

    def action(self, x: Array) -> Array:
        """The matrix times x, assembled as a vector."""
        function = fem.Function(self.form.arguments()[1].ufl_function_space())
        self.columns.expand(x, function.x.array)
        return self.rows.assemble(compile_form(ufl.action(self.form, function)))
