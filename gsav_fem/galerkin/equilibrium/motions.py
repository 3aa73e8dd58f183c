"""The constants and rigid motions that cost no energy."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import linalg

from ...parallel import Array, Indices, reduce
from .unknowns import Member, Unknowns, WholeMember

# Derived: round-off leaves 1e-15 of the force that a rough vector of the same size meets. A motion
# that is held at a single one of 1e8 nodes meets 1e-4 of it.
NO_FORCE = 1e-12
# Derived: motions that differ by less are one, but for round-off.
DEPENDENT = 1e-10


class Stress(NamedTuple):
    """A state with its residual. A true rotation of it turns both."""

    u: Array
    residual: Array


class Motions:
    """A basis Z of the free motions, orthonormal under the nodes' weights W.

    A solution has ZᵀWu = 0. What a load does not balance is spread evenly and taken from it.
    """

    def __init__(
        self, unknowns: Unknowns, stiffness: Callable[[Array], Array], stress: Stress | None
    ) -> None:
        self._unknowns, self._comm = unknowns, unknowns.comm
        found = [_free_motions(unknowns, member, stiffness, stress) for member in unknowns.members]
        self.owners = [m for m, rows in zip(unknowns.members, found, strict=True) for _ in rows]
        weights = np.concatenate([place.space.weights for place in unknowns.placed(0)])
        vectors = np.vstack(found)
        root = np.linalg.cholesky(reduce(self._comm, vectors * weights @ vectors.T))
        self.vectors = np.linalg.inv(root) @ vectors
        self._weighted = self.vectors * weights

    def resultants(self, load: Array) -> Array:
        """The work of a load on each motion."""
        return reduce(self._comm, self.vectors @ load) if self.owners else np.empty(0)

    def gross(self, load: Array) -> Array:
        """The same, if no part of the load were to cancel another."""
        sizes = np.abs(self.vectors)
        for row, owner in zip(sizes, self.owners, strict=True):
            if isinstance(owner, WholeMember):  # its loads have cancelled already, so all count
                row[owner.part] = row.max(initial=0)
        return reduce(self._comm, sizes @ np.abs(load))

    def balanced(self, load: Array, net: Array | None = None) -> Array:
        """The load less its `resultants`, which may be known already."""
        net = self.resultants(load) if net is None else net
        return load - net @ self._weighted if self.owners else load

    def removed(self, u: Array) -> Array:
        return u - reduce(self._comm, self._weighted @ u) @ self.vectors if self.owners else u

    def pins(self) -> Indices:
        """This rank's part of a few unknowns that, held, would stop every motion."""
        count = len(self.owners)
        if not count:
            return np.empty(0, dtype=int)
        mine = _pivots(self.vectors)[:count]
        parts = self._comm.allgather(self.vectors[:, mine])
        chosen = _pivots(np.hstack(parts))[:count]
        chosen -= sum(part.shape[1] for part in parts[: self._comm.rank])
        return mine[chosen[(chosen >= 0) & (chosen < len(mine))]]


def orthonormal(comm: MPI.Comm, vectors: Array) -> Array:
    """An orthonormal basis of what the rows span."""
    return _normaliser(comm, vectors) @ vectors


def _normaliser(comm: MPI.Comm, vectors: Array) -> Array:
    sizes, mixes = _singular(comm, vectors)
    kept = sizes > DEPENDENT * sizes.max()
    return np.asarray(mixes[kept] / sizes[kept, None])


def _free_motions(
    unknowns: Unknowns, member: Member, stiffness: Callable[[Array], Array], stress: Stress | None
) -> Array:
    """The combinations of the field's rigid motions that meet no force."""
    comm, rigid = unknowns.comm, member.rigid_motions()
    candidates, rough = np.zeros((len(rigid), unknowns.size)), np.zeros(unknowns.size)
    candidates[:, member.part] = rigid.reshape(len(rigid), member.count * member.space.size)
    rough[member.part] = unknowns.noise[member.part]
    # A motion that a condition stops is now bent there, and meets a force.
    normaliser = _normaliser(comm, candidates * unknowns.free)
    candidates = normaliser @ candidates * unknowns.free
    if not len(candidates):
        return candidates
    trials = [np.array([stiffness(z)[member.part] for z in candidates])]
    if stress:  # an energy that is blind to large rotations resists the small ones while stressed
        turned, forces = np.zeros((2, *candidates.shape))
        spins = np.tensordot(normaliser, member.spins(), 1)
        for rows, given in zip((turned, forces), stress, strict=True):
            rows[:, member.part] = np.hstack((spins @ member.rows(given)).swapaxes(0, 1))
        further = [stiffness(z * unknowns.free)[member.part] for z in turned]
        trials.append(trials[0] + further - (forces * unknowns.free)[:, member.part])
    force = stiffness(rough)[member.part]
    typical = np.sqrt(unknowns.dot(force, force) / unknowns.dot(rough, rough))
    found = [
        mixes[sizes <= NO_FORCE * typical] for sizes, mixes in (_singular(comm, t) for t in trials)
    ]
    return np.asarray(max(found, key=len) @ candidates)


def _singular(comm: MPI.Comm, rows: Array) -> tuple[Array, Array]:
    """The singular values of distributed rows, and the combination of rows that gives each."""
    padded = np.vstack([rows.T, np.zeros((len(rows),) * 2)])
    triangles = comm.allgather(np.linalg.qr(padded, mode="r"))
    return np.linalg.svd(np.vstack(triangles), full_matrices=False)[1:]


def _pivots(columns: Array) -> Indices:
    """The columns, with the most independent first."""
    return linalg.qr(columns, mode="r", pivoting=True)[1] if columns.size else np.empty(0, int)
