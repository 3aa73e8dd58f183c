"""Rough times of a step on each assembled solver, from which "auto" chooses.

Times are in microseconds. They were fitted to Cahn–Hilliard on one core, at 1,000 to 70,000 nodes;
only their ratios matter. How they fall with the ranks follows from the work that each rank does.
"""

from collections.abc import Sequence
from math import inf, log, sqrt
from typing import NamedTuple

from ..galerkin.space import Space

PASSES = 2.4e-4  # for a byte of the factor: the step's solve and the error estimate's
FACTORING = 1 / 8  # factorisations a step, in a short run under step control
DENSE = 2.7e-4  # to factor the interface between ranks, over the cube of its nodes
CROOKED = 1.2  # a partitioner's interface, over the flat one
# MUMPS on one rank, over our own factor; the power of the ranks that it gains; a step's calls.
MUMPS_SOLVE, MUMPS_FACTOR, MUMPS_GAIN, MUMPS_CALLS = 5.0, 2.5, 0.6, 500.0
GATHERED = 1.7  # PETSc's serial factor, over our own
# A node's Krylov step under step control, halfway between short steps and long; a step's calls.
KRYLOV, KRYLOV_CALLS = {2: 1.5, 3: 2.0}, 1300.0
IN_FULL = 2.5  # a Krylov step to the full tolerance, over that
INTRICATE = 5.0  # and one with coupled fields, or with operators of higher order
CAUTION = 2.0  # Krylov must win by this factor, since a factor's cost cannot surprise
MOST_BYTES = 2e9  # of a factor on one rank
# A sweep: its calls, and for a node of one field its residual and its two transforms.
SWEEP_CALLS, RESIDUAL, TRANSFORMS = 300.0, 0.03, 0.02
# A Jacobian, for each unknown at a node: its calls, and a node's part of assembling it.
ASSEMBLY_CALLS, ASSEMBLY = 1000.0, 0.2
INCOMPLETE = 0.3  # GMRES on incomplete factors, for an entry of a node's block
SWEEPS_A_FACTOR = 20


class Size(NamedTuple):
    nodes: int
    dim: int
    degree: int
    ranks: int

    @classmethod
    def of(cls, space: Space) -> "Size":
        dim = space.V.mesh.topology.dim
        return cls(space.global_size, dim, space.element.degree, space.comm.size)


class Cost(NamedTuple):
    """Of a factor, on one rank."""

    time: float
    bytes: float


def suits_own_factor(size: Size, interface: float | None = None, block: int = 2) -> bool:
    """Whether the `interface` between the ranks is small enough for each of them to factor it.

    Without its number of nodes, that of a usual partition is taken.
    """
    if interface is not None and interface_bytes(interface, block) > MOST_BYTES:
        return False
    return size.dim == 1 or _own(size, interface).time <= _mumps(size).time


def interface_bytes(nodes: float, block: int) -> float:
    """Half of a dense matrix, with `block` unknowns at each node."""
    return 4 * (block * nodes) ** 2


def suits_gathering(size: Size, block: int) -> bool:
    """Whether PETSc's serial factor beats MUMPS on these ranks, and fits on each."""
    whole = _gathered(size)
    return whole.bytes * (block / 2) ** 2 <= MOST_BYTES and whole.time <= _mumps(size).time


def prefers_krylov(size: Size, *, controlled: bool, intricate: bool) -> bool:
    if size.dim == 1:
        return False
    factors = _own(size) if controlled else _gathered(size), _mumps(size)
    direct = min(factors, key=lambda cost: (cost.bytes > MOST_BYTES, cost.time))
    krylov = KRYLOV[size.dim] * size.degree * size.nodes / size.ranks + KRYLOV_CALLS
    krylov *= (1 if controlled else IN_FULL) * (INTRICATE if intricate else 1)
    return CAUTION * krylov < (direct.time if direct.bytes <= MOST_BYTES else inf)


def _dissection(nodes: float, dim: int) -> tuple[float, float]:
    """The fitted time and bytes of a serial factorisation in nested-dissection order."""
    if dim == 1:
        return RESIDUAL * nodes, 114 * nodes
    if dim == 2:
        return 0.03 * nodes * sqrt(nodes), 114 * nodes * log(1 + nodes)
    return 3e-3 * nodes**2, 105 * nodes**1.43


def _own(size: Size, interface: float | None = None) -> Cost:
    nodes, dim, _, ranks = size
    if interface is None:
        interface = CROOKED * dim * (ranks ** (1 / dim) - 1) * nodes ** (1 - 1 / dim)
    time, memory = _dissection(nodes / ranks, dim)
    memory += interface_bytes(interface, 2)
    return Cost(PASSES * memory + FACTORING * (time + DENSE * interface**3), memory)


def _gathered(size: Size) -> Cost:
    time, memory = _own(size._replace(ranks=1))
    return Cost(GATHERED * time / min(size.ranks, 2), memory)  # a step has two loads to share


def _mumps(size: Size) -> Cost:
    time, memory = _dissection(size.nodes, size.dim)
    serial = MUMPS_SOLVE * PASSES * memory + MUMPS_FACTOR * FACTORING * time
    return Cost(serial / size.ranks**MUMPS_GAIN + MUMPS_CALLS, MUMPS_FACTOR * memory / size.ranks)


class Price(NamedTuple):
    """Of the Jacobian, in sweeps on the constant matrix."""

    setup: float  # to assemble and factor it
    sweep: float
    blocks: int  # the unknowns at a node
    iterative: bool  # whether GMRES takes the place of a factor


def sweep(size: Size, solver: str, blocks: Sequence[int], equilibrium: bool) -> tuple[float, float]:
    """The times of a sweep's residual and of its solve. `blocks` has each field's unknowns."""
    nodes, dim, degree, _ = size
    residual = SWEEP_CALLS + RESIDUAL * nodes * len(blocks)
    solve = _solve(size, 2) * sum(count**2 for count in blocks) / 4
    if solver != "direct":
        solve = (
            (TRANSFORMS if solver == "tensor" else KRYLOV.get(dim, 1) * degree)
            * nodes
            * len(blocks)
        )
    return residual + equilibrium * (SWEEP_CALLS + _solve(size, dim)), solve


def jacobian(
    size: Size, solver: str, blocks: int, times: tuple[float, float], symmetric: bool
) -> Price:
    """As on one rank, so that the ranks do not change the steps. `times` are those of `sweep`."""
    (nodes, dim, degree, _), (residual, usual) = size, times
    assembly = blocks * (ASSEMBLY_CALLS + ASSEMBLY * nodes * (dim * degree) ** 2)
    time, memory = _dissection(nodes, dim) if dim > 1 else (RESIDUAL * nodes, 0.0)
    time, solve = time * (blocks / 2) ** 3, _solve(size, blocks)
    if not symmetric:
        time, solve = 2 * MUMPS_FACTOR * time, MUMPS_SOLVE * solve
    iterating = INCOMPLETE * nodes * (blocks * dim * degree) ** 2
    iterative = memory * (blocks / 2) ** 2 > 4 * MOST_BYTES
    iterative |= solver == "krylov" and time > SWEEPS_A_FACTOR * iterating
    time, solve = (iterating, iterating) if iterative else (time, solve)
    unit = residual + usual
    return Price((assembly + time) / unit, (residual + solve) / unit, blocks, iterative)


def _solve(size: Size, blocks: int) -> float:
    """With a serial factor that has so many unknowns at a node."""
    memory = _dissection(size.nodes, size.dim)[1] if size.dim > 1 else 0.0
    return PASSES / 2 * memory * (blocks / 2) ** 2
