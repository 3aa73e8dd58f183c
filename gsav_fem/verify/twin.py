"""A copy of a flow with Functions and Constants of its own, perhaps of a higher degree."""

import copy
from functools import cached_property
from typing import Any

import basix.ufl
from dolfinx import fem

from ..adapt import rebinding
from ..adapt.belongings import inherit
from ..adapt.leaves import Leaves
from ..adapt.regions import Held
from ..flow import given, recipes
from ..flow.checks import is_whole
from ..flow.drives import CHEMICAL, chemical_potential, rate
from ..flow.gradient_flow import GradientFlow
from ..flow.rewriting import Rewriter, in_order, parts
from ..method.schemes import Scheme
from ..parallel import Array


def inputs_of(flow: GradientFlow) -> list[Any]:
    """All Constants and Functions that a callback could change, in an order that twins share."""
    found, own = list(parts(flow)), {*flow.fields, *flow.equilibrium_fields, *flow.derived}
    inputs = [*in_order(found, fem.Constant), *in_order(found, fem.Function)]
    inputs = [each for each in inputs if each not in own and each is not flow.time]
    return inputs + [bc.g for bc in in_order(found, fem.DirichletBC)]


class Twin:
    """It is made from the flow as it is now. `higher` says whether its fields get more nodes.

    Attributes:
        recipes: by field, how to paint its start.
        more: the UFL in those and in the scheme.
    """

    def __init__(self, flow: GradientFlow, scheme: Scheme | None, higher: bool) -> None:
        self._mesh, self._translations, self._higher = flow.mesh, flow.translations, higher
        self._spaces: dict[Any, fem.FunctionSpace] = {}
        stabilizer = getattr(scheme, "stabilizer", None)
        made = {field: how for field in flow.fields if (how := recipes.recipe(field))}
        more = [stabilizer, *(stroke.value for how in made.values() for stroke in how.strokes)]
        found, changes = [*parts(flow), *parts(more)], dict[int, Any]()
        solution = {*flow.fields, *flow.equilibrium_fields}
        for old in in_order(found, fem.Constant):
            changes[id(old)] = changes[id(rebinding.compiled(old))] = new = copy.copy(old)
            fem.Constant.__init__(new, flow.mesh, old.value.copy())
        for old in in_order(found, fem.Function):
            if old in flow.derived:
                row, i = flow.derived[old]
                new = (chemical_potential if row == CHEMICAL else rate)(changes[id(flow.fields[i])])
            else:
                new = self._function(old, old.x.array, raised=old in solution)
            changes[id(old)] = changes[id(rebinding.compiled(old))] = new
        for bc, field in flow.conditions:
            changes[id(bc)] = self._condition(bc, field, changes)

        rewriter = Rewriter(flow.mesh, changes)
        arguments = rewriter.arguments(flow)
        # Higher degrees can be lumped on boxes and intervals only, and without a weight.
        boxes = flow.mesh.topology.dim == 1 or not flow.mesh.ufl_cell().is_simplex
        arguments["lumped"] &= not higher or (boxes and flow.weight is None)
        self.flow, self.scheme = GradientFlow(**arguments), copy.copy(scheme)
        if self.scheme:
            self.scheme.stabilizer = rewriter(stabilizer)
        self.more, self.recipes = rewriter(more), {}
        for old, how in made.items():
            base = None if how.base is None else self._function(old, how.base, True).x.array
            strokes = (
                s if s.value is None else given.stroke(rewriter(s.value)) for s in how.strokes
            )
            self.recipes[changes[id(old)]] = how._replace(base=base, strokes=tuple(strokes))

    def _function(self, old: fem.Function, values: Array, raised: bool) -> fem.Function:
        same = fem.Function(old.function_space, name=old.name)
        same.x.array[:] = values
        if not (raised and self._higher) or is_whole(old):
            return inherit(same, old)
        if (kind := old.ufl_element()) not in self._spaces:
            degree = higher_degree(kind.degree)
            cell, shape = self._mesh.basix_cell(), old.ufl_shape
            symmetry = kind.is_symmetric if len(shape) == 2 else None
            element = basix.ufl.element("P", cell, degree, shape=shape, symmetry=symmetry)
            self._spaces[kind] = fem.functionspace(self._mesh, element)
        new = fem.Function(self._spaces[kind], name=old.name)
        new.interpolate(same)
        new.x.scatter_forward()
        return new

    def _condition(self, bc: fem.DirichletBC, field: fem.Function, changes: dict[int, Any]) -> Any:
        if hasattr(bc.g, "x"):
            old = rebinding.wrapped(bc.g, self._mesh)
            known = changes.get(id(bc.g)) if not self._higher else None
            value = known if known is not None else self._function(old, old.x.array, raised=True)
        else:
            value = changes.setdefault(id(bc.g), fem.Constant(self._mesh, bc.g.value.copy()))
        held = Held.of(bc, field.function_space, self._leaves.roots)
        return inherit(held.on(changes[id(field)].function_space, self._leaves, value), bc)

    @cached_property
    def _leaves(self) -> Leaves:
        return Leaves.of(self._mesh, self._translations)


def higher_degree(degree: int) -> int:
    """From degree 4 on, one more would gain too little to show the error."""
    return degree + 1 + (degree >= 4)
