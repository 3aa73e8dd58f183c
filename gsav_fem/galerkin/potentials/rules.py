"""Three ways to integrate a density and its derivative: on nodes, on cells, and by FFCx."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ...flow.expressions import tabulator
from ...flow.jit import compile_form
from ...parallel import Array, Indices, together
from ..space import Space
from .basis import grid_order, tabulate
from .compiler import native_target
from .density import Density, curvatures
from .geometry import chunks, jacobians
from .kernel import Batches, Kernel, Layout, padded
from .program import Program


class _KernelRule:
    """What the rules that run our own C have in common."""

    def __init__(
        self,
        density: Density,
        program: Program,
        batches: Batches,
        layouts: dict[int, Layout],
        space: Space,
    ) -> None:
        self.variables = density.variables
        loaded = sorted({variable.field_index for variable in self.variables})
        with together(space.comm):
            self._kernel = Kernel(program, native_target(), batches, layouts, loaded)

    def integrate(self, fields: Sequence[Array], loads: Sequence[Array] | None) -> float:
        """This rank's part of the integral. Its derivative is added to `loads`."""
        return self._kernel.integrate(fields, loads)

    def curvature(self, fields: Sequence[Array]) -> Array:
        """The largest of each of `density.curvatures` on this rank."""
        return self._kernel.curvature(fields)


class NodalRule(_KernelRule):
    """Σ wᵢ f(φᵢ), straight on the unknowns."""

    on_unknowns = True

    def __init__(self, density: Density, space: Space, weights: Array, length: float) -> None:
        lanes = native_target().lanes
        program = Program(density, None, 1, (0, 0), length, native_target())
        used = np.flatnonzero(weights)
        direct = len(used) // lanes * lanes if len(used) == len(weights) else 0
        listed = padded(used[direct:], lanes)
        geometry = np.concatenate([weights[:direct], weights[listed]]).reshape(-1, 1, 1, lanes)
        batches = Batches(len(used), direct, listed, np.ones(1), geometry, np.empty(0))
        layout = Layout(len(weights), np.empty(0, np.int32), np.empty(0))
        layouts = {variable.field_index: layout for variable in density.placeholders}
        super().__init__(density, program, batches, layouts, space)


class CellRule(_KernelRule):
    """Quadrature on cells, on arrays that hold every local node."""

    on_unknowns = False

    def __init__(
        self,
        density: Density,
        spaces: Sequence[Space],
        cells: Indices,
        rule: tuple[Array, Array],
        length: float,
    ) -> None:
        self._order = grid_order(rule[0])
        points, weights = (array[self._order] for array in rule)
        mesh, lanes = spaces[0].V.mesh, native_target().lanes
        used = {v.field_index: spaces[v.field_index] for v in density.placeholders}
        by_space = {space: tabulate(space.element, points) for space in set(used.values())}
        bases = {i: by_space[space] for i, space in used.items()}
        dims = (mesh.topology.dim, mesh.geometry.dim)
        program = Program(density, bases, len(weights), dims, length, native_target())

        self._cells, data = padded(cells, lanes), program.formula.data
        # A coefficient in a quadrature space needs the points in their first order.
        self._tabulate = tabulator(data, mesh, rule[0]) if data else None
        self._data = np.empty((len(self._cells) // lanes, len(weights), len(data), lanes))
        self.refresh()
        geometry = jacobians(mesh, self._cells, points, lanes, program.inverts)
        batches = Batches(len(cells), 0, self._cells, weights, geometry, self._data)
        layouts = {
            i: Layout(s.local_size, s.V.dofmap.list, np.concatenate(bases[i].tables, axis=None))
            for i, s in used.items()
        }
        super().__init__(density, program, batches, layouts, spaces[0])

    def refresh(self) -> None:
        """Tabulate what depends on position and on the user's other Functions."""
        if self._tabulate is None:
            return
        _, points, count, lanes = self._data.shape
        for part, batches in chunks(len(self._cells), points, lanes):
            values = self._tabulate(self._cells[part])[:, self._order]
            self._data[batches] = np.moveaxis(values.reshape(-1, lanes, points, count), 1, -1)


class CompiledRule:
    """FFCx's own assembly, for facets, points and whatever is not pointwise.

    Without a `density` it has no variables, and so no curvature.
    """

    on_unknowns = False

    def __init__(
        self,
        integral: ufl.Integral,
        density: Density | None,
        functions: Sequence[fem.Function],
        varied: int,
        length: float,
    ) -> None:
        form = ufl.Form([integral])
        self._arrays = {i: f.x.array for i, f in enumerate(functions) if f in form.coefficients()}
        self._energy = compile_form(form)
        loads = [expand_derivatives(ufl.derivative(form, f)) for f in functions[:varied]]
        self._loads = {i: compile_form(load) for i, load in enumerate(loads) if not load.empty()}
        self.variables = density.variables if density else []
        if density and self.variables:
            # Means over each cell's part of the integral stand in for values at points.
            hessian = [dict(enumerate(row)) for row in density.hessian()]
            bounds = curvatures(hessian, density, length, density.units)
            bounds = [
                1.0 if density.weight is None else density.weight,
                *map(density.in_fields, bounds),
            ]
            cells = fem.functionspace(functions[0].function_space.mesh, ("DG", 0, (len(bounds),)))
            integrand = ufl.dot(ufl.as_vector(bounds), ufl.TestFunction(cells))
            if integral.integral_type() == "interior_facet":
                integrand = integrand("+")
            self._curvature = compile_form(ufl.Form([integral.reconstruct(integrand)]))
            self._sums = fem.assemble_vector(self._curvature).array.reshape(-1, len(bounds))
            self._touched = np.flatnonzero(self._sums[:, 0] > 0)

    def integrate(self, fields: Sequence[Array], loads: Sequence[Array] | None) -> float:
        """This rank's part of the integral. Its derivative is added to `loads`."""
        self._read(fields)
        if loads is not None and len(loads):
            for i, form in self._loads.items():
                fem.assemble_vector(loads[i], form)
        return float(fem.assemble_scalar(self._energy))

    def curvature(self, fields: Sequence[Array]) -> Array:
        """The largest of each of `density.curvatures` on this rank."""
        if not self.variables:
            return np.empty(0)
        self._read(fields)
        self._sums[self._touched] = 0
        fem.assemble_vector(self._sums.reshape(-1), self._curvature)
        sums = self._sums[self._touched]
        return (sums[:, 1:] / sums[:, :1]).max(axis=0, initial=-np.inf)

    def _read(self, fields: Sequence[Array]) -> None:
        for i, array in self._arrays.items():
            if not np.may_share_memory(array, fields[i]):
                array[:] = fields[i]


type Rule = NodalRule | CellRule | CompiledRule
