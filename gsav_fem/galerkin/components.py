"""A flow with vector and tensor fields, written again in their scalar components.

The components are along an orthonormal basis. So an entry off the diagonal of a symmetric tensor
counts √2 times, and one mobility for all means the same whichever way the axes point.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..flow.checks import as_tensor, columns, entry_names
from ..flow.dirichlet import Dirichlet
from ..flow.drives import CHEMICAL, chemical_potential, rate
from ..flow.dynamics import Diffusing, Dynamics
from ..flow.equilibrium import Equilibrium
from ..flow.expressions import Expr
from ..flow.gradient_flow import GradientFlow
from ..flow.rewriting import Rewriter, in_order, parts
from ..parallel import Array, anywhere
from .boundary import Conditions, moves
from .potentials.density import NotPointwise, scalar


class Vector:
    """One vector or tensor Function, and the `scalars` that stand for it."""

    def __init__(self, whole: fem.Function, scalars: list[fem.Function]) -> None:
        self.whole, self.scalars, self._columns = whole, scalars, columns(whole)
        self.scales = np.sqrt(np.bincount(self._columns.ravel()))
        self._nodes = np.empty(len(scalars[0].x.array), int)  # the user's number of each node
        self._nodes[scalars[0].function_space.dofmap.list] = whole.function_space.dofmap.list

    @classmethod
    def of(cls, whole: fem.Function) -> "Vector":
        V, table = whole.function_space, columns(whole)
        space = fem.functionspace(V.mesh, V.ufl_element().sub_elements[0])
        names, firsts = entry_names(whole.name, table.shape), np.unique(table, True)[1]
        return cls(whole, [fem.Function(space, name=names[first]) for first in firsts])

    @property
    def expr(self) -> Expr:
        entries = np.empty(len(self.scalars), object)
        for k, (part, scale) in enumerate(zip(self.scalars, self.scales.tolist(), strict=True)):
            entries[k] = part / scale
        return as_tensor(entries[self._columns])

    def take(self) -> None:
        """From the user's Function. What `give` has put there comes back bit for bit."""
        table = self.whole.x.array.reshape(-1, len(self.scalars))[self._nodes]
        for part, scale, given in zip(self.scalars, self.scales, table.T, strict=True):
            np.copyto(part.x.array, given * scale, where=part.x.array / scale != given)

    def give(self) -> None:
        self.whole.x.array[:] = self.joined([part.x.array for part in self.scalars])

    def joined(self, arrays: list[Array]) -> Array:
        """From local values of the components, those of the whole."""
        table = np.empty((len(self._nodes), len(arrays)))
        table[self._nodes] = np.transpose(arrays) / self.scales
        return table.ravel()

    def entries(self, numbers: Array) -> Array:
        """From a number for each component, one for each entry."""
        return np.asarray((numbers / self.scales)[self._columns].ravel())

    def component(self, value: Expr, k: int) -> Expr:
        """Of UFL whose first indices are those of the field."""
        places = np.argwhere(self._columns == k).tolist()
        rest = (slice(None),) * (len(value.ufl_shape) - self._columns.ndim)
        terms = [value[(*index, *rest)] for index in places]
        return sum(terms[1:], terms[0]) / float(self.scales[k])

    def condition(self, bc: Dirichlet | fem.DirichletBC, k: int, flow: GradientFlow) -> Any:
        """What the condition says of one component, or None."""
        scale, V = float(self.scales[k]), self.scalars[k].function_space
        if isinstance(bc, Dirichlet):
            if bc.component is not None and self._columns[bc.component] != k:
                return None
            whole = getattr(bc.value, "ufl_shape", ())
            return Dirichlet(self.component(bc.value, k) if whole else scale * bc.value, bc.where)
        values, marks = Conditions(self.whole, [bc], flow).marked_values()
        own = len(self.scalars) * self._nodes + k
        nodes, value = np.flatnonzero(marks[own]).astype(np.int32), fem.Function(V)
        if not anywhere(V.mesh.comm, len(nodes)):
            return None
        if moves(bc, flow):
            raise ValueError(
                f"A fem.dirichletbc of {self.whole.name!r} has the time as its value. Use "
                "gsav_fem.Dirichlet(value, where, component) for a value that changes."
            )
        value.x.array[:] = scale * values[own]
        return fem.dirichletbc(value, nodes)


class Components:
    """The user's Functions stay the ones that count: `take` reads them, and `give` writes them.

    Attributes:
        flow: the one in scalars. It is the user's own if that has no other fields.
        groups: for each of the user's fields, the numbers of its scalars.
    """

    def __init__(self, flow: GradientFlow) -> None:
        self.user = self.flow = flow
        self._vectors = {field: Vector.of(field) for field in flow.fields if field.ufl_shape}
        ends = np.cumsum([0, *(field.function_space.dofmap.bs for field in flow.fields)]).tolist()
        self.groups = [list(range(*ends[i : i + 2])) for i in range(len(flow.fields))]
        self._derived: list[Vector] = []
        if not self._vectors:
            return
        self._refuse_parts()
        self.take()
        for function, (row, i) in flow.derived.items():
            if vector := self._vectors.get(flow.fields[i]):
                derive = chemical_potential if row == CHEMICAL else rate
                self._derived.append(Vector(function, [derive(part) for part in vector.scalars]))
        every = [*self._vectors.values(), *self._derived]
        self._rewriter = Rewriter(flow.mesh, {id(each.whole): each.expr for each in every})
        arguments = dict(flow.arguments)
        arguments["dynamics"] = [d for each in arguments["dynamics"] for d in self._dynamics(each)]
        arguments["quadratic"] = [
            q for each in arguments["quadratic"] for q in self.quadratic(each)
        ]
        for name in ("potential", "constraints"):
            arguments[name] = self._rewriter(arguments[name])
        self.flow = GradientFlow(**arguments)

    @property
    def kin(self) -> list[list[int]]:
        """The groups that are vectors or tensors."""
        pairs = zip(self.groups, self.user.fields, strict=True)
        return [group for group, field in pairs if field.ufl_shape]

    def take(self) -> None:
        for vector in self._vectors.values():
            vector.take()

    def give(self) -> None:
        for vector in [*self._vectors.values(), *self._derived]:
            vector.give()

    def entries(self, numbers: Array) -> Array:
        """From a number for each scalar, one for each entry of the user's fields."""
        if not self._vectors:
            return numbers
        pairs = zip(map(self._vectors.get, self.user.fields), self.groups, strict=True)
        return np.hstack([v.entries(numbers[g]) if v else numbers[g] for v, g in pairs])

    def joined(self, arrays: list[Array]) -> list[Array]:
        """From local values of the scalars, those of the user's fields."""
        pairs = zip(map(self._vectors.get, self.user.fields), self.groups, strict=True)
        return [v.joined([arrays[i] for i in g]) if v else arrays[g[0]] for v, g in pairs]

    def quadratic(self, item: Any) -> list[Any]:
        """Its sums over indices are written out, which shows the components that it couples."""
        if not self._vectors or item is None:
            return [item]
        if isinstance(item, ufl.Form):
            return [ufl.Form([_written_out(part) for part in self._rewriter(item).integrals()])]
        vector = self._vectors.get(item.field) if hasattr(item, "field") else None
        return [replace(item, field=part) for part in vector.scalars] if vector else [item]

    def _dynamics(self, whole: Dynamics | Equilibrium) -> Iterator[Dynamics | Equilibrium]:
        members = [] if isinstance(whole, Equilibrium) else whole.split()[0]
        if not any(member.field.ufl_shape for member in members):
            yield self._rewriter(whole)
            return
        name = "diffusivity" if isinstance(whole, Diffusing) else "mobility"
        for member in members:
            if not (vector := self._vectors.get(member.field)):
                yield self._rewriter(member)
                continue
            for k, part in enumerate(vector.scalars):
                bcs = [vector.condition(bc, k, self.user) for bc in member.bcs]
                scale = float(vector.scales[k])
                low, high = (None if end is None else scale * end for end in member.bounds)
                yield replace(
                    member,
                    field=part,
                    source=self._part(member.source, vector, k),
                    flux=self._part(member.flux, vector, k),
                    bcs=[bc for bc in bcs if bc is not None],
                    bounds=(low, high),
                    **{name: self._rewriter(getattr(member, name))},
                )

    def _part(self, term: Any, vector: Vector, k: int) -> Any:
        if isinstance(term, list | tuple):
            return self._rewriter(term[k])
        own = None if term is None else vector.component(self._rewriter(term), k)
        return None if isinstance(own, ufl.classes.Zero) else own

    def _refuse_parts(self) -> None:
        """`u.sub(0)` is a Function of its own to UFL, so it would pass for given data."""
        for function in in_order(parts(self.user), fem.Function):
            for whole in self._vectors:
                shared = np.may_share_memory(function.x.array, whole.x.array)
                if function is not whole and anywhere(self.user.mesh.comm, shared):
                    raise ValueError(
                        f"The flow holds a part of {whole.name!r} that was made by sub or split. "
                        f"Write a component as {whole.name}[0] instead."
                    )


def _written_out(integral: ufl.Integral) -> ufl.Integral:
    with suppress(NotPointwise):
        return integral.reconstruct(scalar(integral.integrand(), {}))
    return integral
