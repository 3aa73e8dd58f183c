"""`Dirichlet` conditions as DOLFINx's own, with values that follow the time."""

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from ..flow.checks import columns
from ..flow.dirichlet import Dirichlet
from ..flow.expressions import owned_cells
from ..flow.gradient_flow import GradientFlow
from ..flow.jit import compile_expression
from ..parallel import Array, Indices, anywhere, together
from .periodic import without_seams
from .watch import storage


class Conditions:
    """The `bcs` of one field. Methods are collective."""

    def __init__(self, field: fem.Function, given: Sequence[Any], flow: GradientFlow) -> None:
        self._field = field
        self.bcs: list[fem.DirichletBC] = []
        self._values: list[tuple[fem.Function, fem.Expression, Indices]] = []
        for bc in given:
            self.bcs.append(self._bound(bc, flow) if isinstance(bc, Dirichlet) else bc)
        self.moves = any(moves(bc, flow) for bc in given)
        self.update()

    def update(self) -> None:
        """Evaluate each `Dirichlet` with the Constants as they are now."""
        for function, expression, cells in self._values:
            if len(cells):
                function.interpolate(expression, cells)
            function.x.scatter_forward()

    def marked_values(self) -> tuple[Array, Array]:
        """The value at each local node, and 1 where there is one."""
        values, marked = np.zeros((2, len(self._field.x.array)))
        for bc in self.bcs:
            bc.set(values)
            marked[bc.dof_indices()[0]] = 1
        # A value that is not finite must not pass for a free node.
        return np.where(np.isnan(values), np.inf, values), marked

    def _bound(self, bc: Dirichlet, flow: GradientFlow) -> fem.DirichletBC:
        V = self._field.function_space
        bc.check(self._field)
        if bc.component is not None:
            component = V.sub(int(columns(self._field)[bc.component]))
            V, entries = component.collapse()
        nodes, function = _nodes(V, bc.where, flow.translations), fem.Function(V)
        if not anywhere(V.mesh.comm, len(nodes)):
            raise ValueError(
                f"A Dirichlet condition of {self._field.name!r} holds at no node of the boundary. "
                "Check the function, or the tag and the subdomain_data of the measure. For nodes "
                "inside the mesh, use dS(tag) or fem.dirichletbc."
            )
        if isinstance(bc.value, Number):
            function.x.array[:] = bc.value
        else:
            cells = owned_cells(V.mesh)
            cells = cells[np.isin(V.dofmap.list[cells], nodes).any(axis=1)]
            points = V.element.interpolation_points
            self._values.append((function, compile_expression(bc.value, points, V.mesh), cells))
        if bc.component is None:
            return fem.dirichletbc(function, nodes)
        pairs = np.array([np.ravel(entries)[nodes], nodes], dtype=np.int32)
        return fem.dirichletbc(function, list(pairs[:, np.argsort(pairs[0])].copy()), component)


def moves(bc: Dirichlet | fem.DirichletBC, flow: GradientFlow) -> bool:
    """Whether the value holds the time."""
    if isinstance(bc, Dirichlet):
        return flow.is_timed(bc.value)
    return flow.time is not None and np.may_share_memory(storage(bc.g), flow.time.value)


def _nodes(V: fem.FunctionSpace, where: Any, translations: Array) -> Indices:
    mesh, dim = V.mesh, V.mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    if isinstance(where, ufl.Measure):
        return fem.locate_dofs_topological(V, dim, _facets(mesh, where, translations))
    nodes = fem.locate_dofs_topological(V, dim, meshes.exterior_facet_indices(mesh.topology))
    with together(mesh.comm):
        chosen = np.asarray(where(V.tabulate_dof_coordinates()[nodes].T)) if len(nodes) else True
        if np.asarray(chosen).dtype != bool or np.shape(chosen) not in ((), (len(nodes),)):
            raise TypeError(
                "The function `where` of Dirichlet must give True or False for each point, as "
                "lambda x: np.isclose(x[0], 0) does."
            )
    return nodes[np.broadcast_to(chosen, len(nodes))]


def _facets(mesh: meshes.Mesh, measure: ufl.Measure, translations: Array) -> Indices:
    if measure.ufl_domain() not in (None, mesh.ufl_domain()):
        raise ValueError("The measure of a Dirichlet condition is on another mesh. Use one mesh.")
    (form,) = without_seams([fem.Constant(mesh, 1.0) * measure], mesh, translations)
    dim, found = mesh.topology.dim, [np.empty(0, np.int32)]
    mesh.topology.create_connectivity(dim, dim - 1)
    of_cells = mesh.topology.connectivity(dim, dim - 1)
    for part in form.integrals():
        kind, tag = part.integral_type(), part.subdomain_id()
        if tag != "everywhere":
            domains = fem.forms.get_integration_domains(
                fem.IntegralType[kind], part.subdomain_data(), [tag]
            )
            cells, sides = np.asarray(dict(domains).get(tag, []), np.int32).reshape(-1, 2).T
            found.append(of_cells.array[of_cells.offsets[cells] + sides])
        elif kind == "exterior_facet":
            found.append(meshes.exterior_facet_indices(mesh.topology))
    return np.unique(np.concatenate(found))
