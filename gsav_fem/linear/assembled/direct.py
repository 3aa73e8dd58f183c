"""Direct solves, by one of PETSc's factors or by our panel factor."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ...galerkin.algebra import Matrix, collect_garbage
from ...galerkin.space import Space
from ...parallel import Array, reduce
from .. import costs
from .gathered import Gathered
from .inverse import Need
from .ksp import Ksp
from .ldl.factor import Factor
from .ldl.graph import Graph
from .options import Options, require_used
from .system import System

RTOL = 1e-10  # should the user's options put an iteration around the factor
BYTES = 12  # for an entry of PETSc's: its value and its column


class Direct:
    """Takes the quickest factor that serves, and at last the one that pivots freely.

    `choice` is "petsc", "panels", or "direct" for the quicker of them.
    """

    iterations = 0

    def __init__(self, graphs: "Graphs", options: Options, choice: str = "direct") -> None:
        self._graphs, self._options, self._choice = graphs, options, choice
        self._factor: Factor | Gathered | Distributed | None = None

    def setup(self, system: System) -> None:
        old = None if isinstance(self._factor, Distributed) else self._factor
        self._factor = None
        collect_garbage(system.unknowns[0].space.comm)  # the old factor goes before the new one
        found = next((each for each in self._candidates(system, old) if each.factor(system)), None)
        self._factor = found or Distributed(system, self._options)
        self.bytes, self.factor = self._factor.bytes, self._factor.name

    def _candidates(
        self, system: System, old: Factor | Gathered | None
    ) -> Iterator[Factor | Gathered]:
        """A new factor takes over the order and the memory of the `old`."""
        if self._options or not (system.symmetric and (space := system.space)):
            return
        size, block = costs.Size.of(space), len(system.unknowns)
        if self._choice == "panels" or (self._choice == "direct" and costs.suits_own_factor(size)):
            graph = self._graphs.of(system)
            interface = graph.size - graph.inner
            if self._choice == "panels":
                _require_room(interface, block)
            if self._choice == "panels" or costs.suits_own_factor(size, interface, block):
                yield (
                    old if isinstance(old, Factor) and old.graph is graph else Factor(graph, block)
                )
                return
        if costs.suits_gathering(size, block):
            yield old if isinstance(old, Gathered) else Gathered(space, block)

    def solve(self, rhs: Array, out: Array, need: Need) -> None:
        assert self._factor is not None
        self._factor.solve(rhs, out)


def _require_room(interface: int, block: int) -> None:
    if (memory := costs.interface_bytes(interface, block)) > costs.MOST_BYTES:
        raise ValueError(
            f'solver="panels" would take {memory / 1e9:.1f} GB on every rank, for the {interface} '
            'nodes that lie between the ranks. Use fewer ranks, or solver="auto".'
        )


class Distributed:
    """One factor over all ranks, by MUMPS or by the package that the user's options name."""

    name = "petsc"

    def __init__(self, system: System, options: Options) -> None:
        self._comm = comm = system.unknowns[0].space.comm
        mat = system.nest().convert("aij")
        collect_garbage(comm)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, system.symmetric)
        defaults = {"ksp_type": "preonly", "ksp_rtol": RTOL, "pc_type": "lu"}
        if "pc_factor_mat_solver_type" not in options:
            defaults |= _package(system)
        self._ksp, self._iterates = Ksp(mat, defaults, options), "ksp_type" in options
        require_used(comm, options, self._ksp.used, "direct")
        self._options, self.bytes = options, BYTES * comm.bcast(self._ksp.entries) / comm.size

    def solve(self, rhs: Array, out: Array) -> None:
        if len(rhs) > 1 and not self._options:
            return self._ksp.solve_all(rhs, out)
        for b, x in zip(rhs, out, strict=True):
            load = np.sqrt(reduce(self._comm, [b @ b])[0]) if self._iterates else 0.0
            self._ksp.solve(b, x, self._ksp.asked(load) / load if load > 0 else RTOL)
            self._ksp.require_solved(b, x)


def _package(system: System) -> dict[str, str]:
    """The options for the best that this PETSc has. Its own LU is serial."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {
            "pc_type": "cholesky" if system.symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": "100",  # room for pivoting
        }
    if PETSc.Sys.hasExternalPackage("superlu_dist"):
        return {"pc_factor_mat_solver_type": "superlu_dist"}
    return {"pc_type": "redundant"} if system.unknowns[0].space.comm.size > 1 else {}


class Graphs:
    """Orders each sparsity pattern once, for all the matrices that will be built on it."""

    def __init__(self, matrices: dict[Space, list[Matrix]]) -> None:
        self._matrices = matrices
        self._graphs: dict[Space, Graph] = {}

    def of(self, system: System) -> Graph:
        """A graph that has admitted the system's matrices. It is new only if one does not fit."""
        space = system.unknowns[0].space
        used = list(dict.fromkeys(m for terms in system.terms.values() for _, m in terms))
        while space not in self._graphs or not all(map(self._graphs[space].admit, used)):
            self._graphs[space] = Graph(space, list(dict.fromkeys(self._matrices[space] + used)))
        return self._graphs[space]
