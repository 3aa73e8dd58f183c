"""Direct solves: our own factor on a few ranks, and PETSc's for the rest."""

import numpy as np
from petsc4py import PETSc

from ...galerkin.algebra import Matrix, collect_garbage
from ...galerkin.space import Space
from ...parallel import Array, reduce
from .. import costs
from .inverse import Need
from .ksp import Ksp
from .ldl.factor import Factor
from .ldl.graph import Graph
from .options import Options, require_used
from .system import System

RTOL = 1e-10  # should the user's options put an iteration around the factor
BYTES = 12  # for an entry of PETSc's: its value and its column


class Direct:
    """Chooses between the two factorisations, and falls back to the one that pivots freely."""

    iterations = 0

    def __init__(self, graphs: "Graphs", options: Options) -> None:
        self._graphs, self._options = graphs, options
        self._factor: Factor | Distributed | None = None

    def setup(self, system: System) -> None:
        self._factor = self._factor if isinstance(self._factor, Factor) else None
        collect_garbage(system.unknowns[0].space.comm)  # the old factor goes before the new one
        self._factor = None if self._options else self._graphs.factor(system, self._factor)
        self._factor = self._factor or Distributed(system, self._options)
        self.bytes = self._factor.bytes

    def solve(self, rhs: Array, out: Array, need: Need) -> None:
        assert self._factor is not None
        self._factor.solve(rhs, out)


class Distributed:
    """One factor over all ranks, by MUMPS or by the package that the user's options name."""

    def __init__(self, system: System, options: Options) -> None:
        self._comm = comm = system.unknowns[0].space.comm
        mat = system.nest().convert("aij")
        collect_garbage(comm)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, system.symmetric)
        defaults = {"ksp_type": "preonly", "ksp_rtol": RTOL, "pc_type": "lu"}
        if PETSc.Sys.hasExternalPackage("mumps") and "pc_factor_mat_solver_type" not in options:
            defaults |= {"pc_type": "cholesky" if system.symmetric else "lu"}
            defaults |= {"pc_factor_mat_solver_type": "mumps"}
            defaults |= {"mat_mumps_icntl_14": "100"}  # room for pivoting
        self._ksp, self._iterates = Ksp(mat, defaults, options), "ksp_type" in options
        require_used(comm, options, self._ksp.used, "direct")
        self.bytes = BYTES * comm.bcast(self._ksp.entries) / comm.size

    def solve(self, rhs: Array, out: Array) -> None:
        for b, x in zip(rhs, out, strict=True):
            load = np.sqrt(reduce(self._comm, [b @ b])[0]) if self._iterates else 0.0
            self._ksp.solve(b, x, self._ksp.asked(load) / load if load > 0 else RTOL)
            self._ksp.require_solved(b, x)


class Graphs:
    """Orders each sparsity pattern once, for all the matrices that will be built on it."""

    def __init__(self, matrices: dict[Space, list[Matrix]]) -> None:
        self._matrices = matrices
        self._graphs: dict[Space, Graph] = {}

    def factor(self, system: System, old: Factor | None) -> Factor | None:
        """Our own factor of the system, if that suits it. It takes over the memory of the `old`."""
        space = system.space if system.symmetric else None
        if not (space and costs.suits_own_factor(costs.Size.of(space))):
            return None
        graph = self.of(system)
        factor = old if old and old.graph is graph else Factor(graph, len(system.unknowns))
        return factor if factor.factor(system) else None

    def of(self, system: System) -> Graph:
        """A graph that has admitted the system's matrices. It is new only if one does not fit."""
        space = system.unknowns[0].space
        used = list(dict.fromkeys(m for terms in system.terms.values() for _, m in terms))
        while space not in self._graphs or not all(map(self._graphs[space].admit, used)):
            self._graphs[space] = Graph(space, list(dict.fromkeys(self._matrices[space] + used)))
        return self._graphs[space]
