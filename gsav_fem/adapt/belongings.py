"""All that the user has on the mesh, which follows it from one refinement to the next.

Functions move for good. All else is only lent for the run: UFL's symbol for the mesh, tags and
conditions then mean the present mesh, so the flow and the callbacks need no change. At the end they
are given back, and the flow is written anew on the last mesh.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from ..flow.checks import is_whole
from ..flow.expressions import whole_value
from ..flow.gradient_flow import GradientFlow
from ..flow.periods import remember
from ..flow.rewriting import Rewriter, in_order, parts
from ..parallel import Array, anywhere
from . import rebinding
from .leaves import Leaves
from .rebinding import compiled
from .references import is_writer, references
from .refusals import check_function, check_movable
from .regions import Held, Tags
from .transfer import Transfer


class Home(NamedTuple):
    """Where a mesh of ours came from, so that a later run can coarsen it again."""

    origin: meshes.Mesh
    roots: Leaves  # of that mesh
    leaves: Leaves
    x: Array  # in case the user moves its nodes


_HOMES: WeakKeyDictionary[meshes.Mesh, Home] = WeakKeyDictionary()
# What has come from the origin of its mesh, and so loses nothing if that is coarsened.
_TABLES: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


class Belongings:
    """Those of a flow, of further UFL and of callbacks. Methods are collective."""

    def __init__(self, flow: GradientFlow, more: Sequence[Any], callbacks: list[Any]) -> None:
        self._flow, self._own = flow, [*parts(flow), *parts(list(more))]
        found = [f.function_space.mesh for f in flow.fields + in_order(self._own, fem.Function)]
        self._first = self.mesh = next((m for m in found if m in _HOMES), found[0])
        self._symbol, self._spaces = self.mesh.ufl_domain(), list[fem.FunctionSpace]()
        home = _HOMES.get(self.mesh)
        self._known = [self.mesh, *([home.origin] if home else [])]
        self._collect([*self._own, *(x for x in references(callbacks) if self._is_here(x))])
        if home is None or not self._may_return(home):
            roots = Leaves.of(self.mesh, flow.translations)
            home = Home(self.mesh, roots, roots, np.empty(0))
        self._home, self.leaves, self.roots = home, home.leaves, home.roots
        self._tables = {id(each): self._table(each) for each in [*self._tags, *self._bcs]}
        self._regions = {
            id(form): [
                (kind, n, self._table(tags)) for kind, n, tags in rebinding.regions(form, self.mesh)
            ]
            for form in self._forms
        }
        self._lent = [(each, vars(each).copy()) for each in self._lendable]

    def _collect(self, items: list[Any]) -> None:
        check_movable(items)
        self._fields = {id(bc): field for bc, field in self._flow.conditions}
        self._tags, self._bcs = in_order(items, meshes.MeshTags), in_order(items, fem.DirichletBC)
        self._forms, self._expressions = in_order(items, fem.Form), in_order(items, fem.Expression)
        self._aliases = in_order(items, meshes.Mesh) + in_order(items, fem.FunctionSpace)
        self._lendable = [*self._tags, *self._bcs, *self._aliases]
        items = items + list(parts([each.ufl_expression for each in self._expressions]))
        functions = {id(compiled(f)): f for f in in_order(items, fem.Function)}

        def function(held: Any) -> Any:
            if hasattr(held, "x") and id(held) not in functions:
                functions[id(held)] = rebinding.wrapped(held, self._mesh_of(held))
            return functions.get(id(held), held)

        self._values = {id(bc): function(bc.g) for bc in self._bcs}
        self._inputs = {id(f): [*map(function, compiled(f).coefficients)] for f in self._forms}
        self.functions: list[fem.Function] = list(functions.values())
        for each in self.functions:
            check_function(each)

    def _mesh_of(self, item: Any) -> meshes.Mesh | None:
        """Among the fields' mesh and its origin."""
        owner = compiled(getattr(item, "function_space", item))
        topology = getattr(owner, "mesh", owner).topology
        return next((m for m in self._known if compiled(m).topology is topology), None)

    def _is_here(self, item: Any) -> bool:
        """Whether it is on the fields' mesh. A callback may use other meshes too."""
        if isinstance(item, fem.Expression):
            return any(map(self._is_here, in_order(parts(item.ufl_expression), fem.Function)))
        placed = fem.Function | fem.Form | fem.FunctionSpace | meshes.Mesh | meshes.MeshTags
        return is_writer(item) or (isinstance(item, placed) and self._mesh_of(item) is self.mesh)

    def _may_return(self, home: Home) -> bool:
        """Whether the origin's cells are fine enough for all but the fields."""
        flow, periods = self._flow, home.roots.roots.translations
        solution = {*flow.fields, *flow.equilibrium_fields, *flow.derived}
        data = [f for f in in_order(self._own, fem.Function) if f not in solution]
        given = [*self._tags, *self._bcs, *data]
        new = any(each not in _TABLES and self._mesh_of(each) is not home.origin for each in given)
        new |= any(next(rebinding.regions(form, self.mesh), None) for form in self._forms)
        moved = anywhere(self.mesh.comm, not np.array_equal(home.x, self.mesh.geometry.x))
        same = periods.shape == flow.translations.shape and np.allclose(periods, flow.translations)
        return same and not (new or moved)

    def _table(self, item: Any) -> Any:
        origin, roots = self._home.origin, self.roots.roots
        if item in _TABLES and _TABLES[item][0] is roots:
            return _TABLES[item][1]
        if self._mesh_of(item) is not origin:
            raise ValueError(ELSEWHERE.format("Some tags or a condition of the flow"))
        if isinstance(item, meshes.MeshTags):
            return Tags.of(item, origin, roots)
        element = self._fields[id(item)].function_space.ufl_element()
        return Held.of(item, fem.functionspace(origin, element), roots)

    def _leaves_of(self, function: fem.Function) -> Leaves:
        if (mesh := function.function_space.mesh) is self.mesh:
            return self.leaves
        if mesh is self._home.origin:
            return self.roots
        if mesh in _HOMES and _HOMES[mesh].roots is self.roots:
            return _HOMES[mesh].leaves
        raise ValueError(ELSEWHERE.format(f"The Function {function.name!r}"))

    def move(self, mesh: meshes.Mesh, leaves: Leaves) -> Transfer:
        """Take all to a new mesh. Returns how values get there from the present one."""
        left, arrays = (self.mesh, self._spaces), [f.x.array for f in self._flow.fields]
        rebinding.rename(mesh, [], self._symbol)
        transfer = self._carry(mesh, leaves)
        if left[0] is not self._first:
            rebinding.rename(*left, rebinding.new_symbol(mesh))
        for array in arrays:  # whatever still reads them must not pass for right
            array[:] = np.nan
        self._lend()
        return transfer

    @contextmanager
    def at_roots(self, mesh: meshes.Mesh, leaves: Leaves) -> Iterator[None]:
        """For a while, be on this copy of the roots. Nothing is lost on the way back."""
        before = self.mesh, self.leaves, self._spaces
        aliases = [rebinding.alias(function) for function in self.functions]
        try:
            rebinding.rename(mesh, [], self._symbol)
            self._carry(mesh, leaves)
            self._lend()
            yield
        finally:
            self.mesh, self.leaves, self._spaces = before
            for function, alias in zip(self.functions, aliases, strict=True):
                rebinding.rebind(function, alias)
            self._give_back()

    def _carry(self, mesh: meshes.Mesh, leaves: Leaves) -> Transfer:
        """The Functions change only once all are ready, so that a failure leaves them whole."""
        transfers = {self.leaves: Transfer(self.leaves, leaves)}
        here = [f.function_space for f in self.functions if f.function_space.mesh is mesh]
        spaces, moved = {V.ufl_element(): V for V in here}, []
        for function in self.functions:
            V, old = function.function_space, self._leaves_of(function)
            if old not in transfers:
                transfers[old] = Transfer(old, leaves)
            if V.ufl_element() not in spaces:
                spaces[V.ufl_element()] = fem.functionspace(mesh, V.ufl_element())
            if V.mesh is not mesh:
                moved.append((function, new := fem.Function(spaces[V.ufl_element()])))
                new.x.array[:] = (
                    whole_value(function)[: len(new.x.array)]
                    if is_whole(function)
                    else transfers[old](V, new.function_space, function.x.array[None])[0]
                )
        for function, new in moved:
            rebinding.rebind(function, new)
        remember(self._flow.fields[0], self._flow.translations)
        transfer = transfers[self.leaves]
        self.mesh, self.leaves, self._spaces = mesh, leaves, list(spaces.values())
        return transfer

    def _placed(self) -> dict[int, Any]:
        """By their `id`, the tags and conditions as they are on the present mesh."""
        placed: dict[int, Any] = {}
        for key, table in self._tables.items():
            if isinstance(table, Tags):
                placed[key] = table.on(self.mesh, self.leaves)
            else:
                space = self._fields[key].function_space
                placed[key] = table.on(space, self.leaves, self._values[key])
            _TABLES[placed[key]] = self.roots.roots, table
        return placed

    def _lend(self) -> None:
        mesh, placed = self.mesh, self._placed()
        self._flow.mesh, spaces = mesh, {V.ufl_element(): V for V in self._spaces}
        for each in self._aliases:
            if isinstance(each, meshes.Mesh):
                placed[id(each)] = mesh
            else:
                element = each.ufl_element()
                placed[id(each)] = spaces.get(element) or fem.functionspace(mesh, element)
        for each in self._lendable:
            vars(each).update(vars(placed[id(each)]))
        for form in self._forms:
            tagged = [
                (k, n, table.on(mesh, self.leaves)) for k, n, table in self._regions[id(form)]
            ]
            rebinding.form_on(form, mesh, self._inputs[id(form)], tagged)
        for each in self._expressions:
            fem.Expression.__init__(each, each.ufl_expression, each.X(), mesh.comm)

    def _give_back(self) -> None:
        for each, attributes in self._lent:
            vars(each).update(attributes)
        rebinding.rename(self._first, [], self._symbol)
        self._flow.mesh = self._first

    def close(self) -> None:
        """Give back what was lent, and leave the flow on the last mesh."""
        if self.mesh is not self._first:
            rebinding.rename(self.mesh, self._spaces, rebinding.new_symbol(self.mesh))
            self._give_back()
            x = self.mesh.geometry.x.copy()
            _HOMES[self.mesh] = self._home._replace(leaves=self.leaves, x=x)
            self._rewrite()

    def gather(self) -> Rewriter:
        """Bring what an earlier run has left on another mesh to the fields' own."""
        self._carry(self.mesh, self.leaves)
        return self._rewrite()

    def _rewrite(self) -> Rewriter:
        rewriter = Rewriter(self.mesh, self._placed())
        GradientFlow.__init__(self._flow, **rewriter.arguments(self._flow))
        for function in self.functions:
            _TABLES[function] = None
        # A form in Functions that have moved would be of no use as it is.
        for form in in_order(self._own, ufl.Form):
            if in_order(parts(form), fem.Function):
                ufl.Form.__init__(form, rewriter(form).integrals())
        return rewriter


ELSEWHERE = (
    "{} is on another mesh than the fields, and cannot be taken to theirs. After a run with adapt, "
    "make all that is new on field.function_space.mesh, or all on the mesh that you first gave."
)


def gathered(flow: GradientFlow, items: list[Any]) -> list[Any]:
    """The items, after they and the flow have joined Functions that an earlier run has moved."""
    found = [*parts(flow), *parts(items)] if _HOMES else []
    homes = [f.function_space.mesh for f in in_order(found, fem.Function)]
    if not any(mesh in _HOMES for mesh in homes):
        return items
    domains = {mesh.ufl_domain() for mesh in (flow.mesh, *homes)}
    domains |= {part.ufl_domain() for part in in_order(found, ufl.Integral)}
    tags, own = in_order(found, meshes.MeshTags), compiled(flow.mesh).topology
    if len(domains) == 1 and all(each.topology is own for each in tags):
        return items
    return list(map(Belongings(flow, items, []).gather(), items))


def inherit[T](copy: T, original: T) -> T:
    """The copy of a Function or a condition, which has come from the same origin."""
    if original in _TABLES:
        _TABLES[copy] = _TABLES[original]
    return copy
