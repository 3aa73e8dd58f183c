"""The components of the Equilibrium fields, as one vector of unknowns."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from ...flow.checks import as_tensor, is_whole
from ...flow.equilibrium import Equilibrium
from ...flow.expressions import Expr, whole_value
from ...flow.functions import randomize
from ...flow.gradient_flow import bounding_box
from ...parallel import Array, Indices, reduce
from .. import box
from ..algebra import first_index
from ..potentials.total import Placed
from ..space import Space
from .whole import Whole


class Member:
    """One Equilibrium field. Its unknowns are stored component after component."""

    def __init__(self, equilibrium: Equilibrium, spaces: Sequence[Space], start: int) -> None:
        self.field = equilibrium.field
        self.bcs: Sequence[Any] = equilibrium.bcs  # by now each is a fem.DirichletBC
        self.space, self.count = self._find_space(spaces), math.prod(self.field.ufl_shape)
        self.part = slice(start, start + self.count * self.space.size)
        self.functions = [fem.Function(self.space.V) for _ in range(self.count)]

    def _find_space(self, spaces: Sequence[Space]) -> Space:
        V, first = self.field.function_space, spaces[0]
        scalar = fem.functionspace(V.mesh, V.ufl_element().sub_elements[0]) if V.value_shape else V
        known = next((space for space in spaces if space.same_as(scalar)), None)
        space = known or Space(scalar, first.translations, False, first.weight)
        self._nodes = np.empty(space.local_size, dtype=int)  # the user's number of each node
        self._nodes[space.V.dofmap.list] = V.dofmap.list
        return space

    def joined(self, components: Sequence[Expr]) -> Expr:
        """The field, from scalars."""
        table = np.empty(self.count, dtype=object)
        for i, component in enumerate(components):
            table[i] = component
        return as_tensor(table.reshape(self.field.ufl_shape))

    def read(self) -> Array:
        """The unknowns, from the user's Function."""
        table = self.field.x.array.reshape(-1, self.count)[self._nodes]
        return np.concatenate([self.space.restrict(column) for column in table.T.copy()])

    def rows(self, u: NDArray[Any]) -> NDArray[Any]:
        """A view of this field's unknowns, by component."""
        return u[self.part].reshape(self.count, self.space.size)

    def expand(self, u: Array, array: Array) -> None:
        """Copy the unknowns into an array that is laid out as the user's Function."""
        table, local = array.reshape(-1, self.count), np.empty(self.space.local_size)
        for column, row in zip(table.T, self.rows(u), strict=True):
            column[self._nodes] = self.space.expand(row, local)

    def prescribed(self) -> Array:
        """The Dirichlet values by component, with NaN where it is free."""
        values, marked = np.zeros((2, len(self.field.x.array)))
        for bc in self.bcs:
            bc.set(values)
            marked[bc.dof_indices()[0]] = 1
        values[np.isnan(values)] = np.inf  # or it would pass for a free node
        columns = (a.reshape(-1, self.count)[self._nodes].T.copy() for a in (values, marked))
        return np.array([self.space.average(*pair) for pair in zip(*columns, strict=True)])

    def grid_indices(self) -> list[Indices]:
        """On a box, the number of each node along each axis."""
        space, indices = self.space, []
        assert space.grid is not None
        points = space.V.tabulate_dof_coordinates()[space.nodes]
        inner = np.unique(space.element.points[:, 0].round(12))[:-1]
        for line, x in zip(space.grid, points.T, strict=False):
            nodes = np.append(line[:-1, None] + np.diff(line)[:, None] * inner, line[-1])
            indices.append(box.nearest(nodes, x))
        return indices

    def rigid_motions(self) -> Array:
        """Constants, and rotations if it may be a displacement: by motion, component and node."""
        low, high = bounding_box(self.space.V.mesh)
        x = self.space.V.tabulate_dof_coordinates()[self.space.nodes] - (low + high) / 2
        motions = self.spins() @ x.T[np.arange(self.count) % 3]
        motions[: self.count] = np.eye(self.count)[:, :, None]
        return np.asarray(motions)

    def spins(self) -> Array:
        """For each of those motions, its gradient. A rotation moves the nodes by about one."""
        mesh = self.space.V.mesh
        planes = [*combinations(range(self.count), 2)] if self.count == mesh.geometry.dim else []
        spins = np.zeros((self.count + len(planes), self.count, self.count))
        rate = 1 / np.linalg.norm(np.subtract(*bounding_box(mesh)))
        for spin, (i, j) in zip(spins[self.count :], planes, strict=True):
            spin[i, j], spin[j, i] = -rate, rate
        return spins


class WholeMember(Member):
    """One that has a single value for the whole mesh."""

    def _find_space(self, spaces: Sequence[Space]) -> Space:
        return next((space for space in spaces if isinstance(space, Whole)), None) or Whole(
            spaces[0]
        )

    def read(self) -> Array:
        return np.repeat(whole_value(self.field), self.space.size)

    def expand(self, u: Array, array: Array) -> None:
        array[:] = reduce(self.space.comm, self.rows(u).sum(axis=1))[: len(array)]

    def prescribed(self) -> Array:
        return np.full((self.count, self.space.size), np.nan)

    def rigid_motions(self) -> Array:
        """The energy may lack some of its components, as it does if it takes the symmetric part."""
        return np.repeat(np.eye(self.count)[:, :, None], self.space.size, axis=2)

    def spins(self) -> Array:
        return np.zeros((self.count,) * 3)


def members(equilibria: Sequence[Equilibrium], spaces: Sequence[Space]) -> list[Member]:
    """The nodal ones come first. `spaces` are those that exist already, and may be shared."""
    found: list[Member] = []
    for equilibrium in sorted(equilibria, key=lambda each: is_whole(each.field)):
        kind = WholeMember if is_whole(equilibrium.field) else Member
        known = [*spaces, *(member.space for member in found)]
        found.append(kind(equilibrium, known, found[-1].part.stop if found else 0))
    return found


class Unknowns:
    """Those of some members, one after another."""

    def __init__(self, members: list[Member], comm: MPI.Comm) -> None:
        self.members, self.comm, self.size = members, comm, members[-1].part.stop if members else 0
        self.names = " and ".join(repr(member.field.name) for member in self.members)
        self.functions = [function for member in self.members for function in member.functions]
        self.refresh()

    def refresh(self) -> None:
        """Read the Dirichlet conditions. `lift` has their values, and zero where u is `free`."""
        prescribed = np.concatenate(
            [[], *(member.prescribed() for member in self.members)], axis=None
        )
        self.free = np.isnan(prescribed)
        self.lift = np.where(self.free, 0, prescribed)

    @cached_property
    def nodal(self) -> "Unknowns":
        """The leading ones, without those of the whole mesh."""
        nodal = [member for member in self.members if not isinstance(member, WholeMember)]
        return self if len(nodal) == len(self.members) else Unknowns(nodal, self.comm)

    def placed(self, start: int) -> list[Placed]:
        """Each component, within a longer vector in which u begins at `start`."""
        places = []
        for member in self.members:
            for _ in range(member.count):
                places.append(Placed(member.space, slice(start, start + member.space.size)))
                start += member.space.size
        return places

    def spread(self, values: Sequence[float] | Array) -> Array:
        """A vector from one number for each field."""
        return np.repeat(values, [member.count * member.space.size for member in self.members])

    def dot(self, a: Array, b: Array) -> float:
        return float(reduce(self.comm, [a @ b])[0])

    @cached_property
    def noise(self) -> Array:
        """A random vector that is zero on the Dirichlet nodes."""
        parts = [noise(place.space, seed) for seed, place in enumerate(self.placed(0))]
        return np.concatenate(parts) * self.free

    @cached_property
    def interleaved(self) -> Indices:
        """The order for matrices, in which the components of a node are neighbours."""
        numbers = np.arange(self.size)
        return np.concatenate([member.rows(numbers).T for member in self.members], axis=None)

    def prolongation(self, member: Member) -> PETSc.Mat:
        """The 0/1 matrix from the interleaved unknowns to all entries of the user's Function."""
        numbers, columns = np.empty(self.size), np.empty_like(member.field.x.array)
        numbers[self.interleaved] = first_index(self.comm, self.size) + np.arange(self.size)
        member.expand(numbers, columns)
        owned = member.field.function_space.dofmap.index_map.size_local * member.count
        rows = np.arange(owned + 1, dtype=PETSc.IntType)
        return PETSc.Mat().createAIJ(
            ((owned, None), (self.size, None)),
            csr=(rows, columns[:owned].astype(PETSc.IntType), np.ones(owned)),
            comm=self.comm,
        )


def noise(space: Space, seed: int) -> Array:
    """Random unknowns in ±1, the same on any number of ranks."""
    if isinstance(space, Whole):  # it counts for as much as its nodes would
        return np.full(space.size, math.sin(1 + seed**2) * math.sqrt(space.joined))
    function = fem.Function(space.V)
    randomize(function, seed=seed)
    return space.restrict(function.x.array)
