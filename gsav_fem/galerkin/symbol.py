"""What the linear operators do to a wave: enough to size a stabiliser and a first step."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse.csgraph import connected_components

from ..flow.expressions import owned_cells, sample
from ..flow.sums import by_fields
from ..parallel import Array, reduce
from .potentials.density import Density, NotPointwise
from .potentials.potential import cells_of, merge_integrals
from .space import Space

# Tuned: waves are sampled up to this many times the mesh's mean wavenumber, for its small cells.
FINEST_WAVE, WAVES = 10, 400
# Derived: an eigenvalue of a matrix with unit diagonal is negative beyond round-off below this.
INDEFINITE = -1e-10
# Tuned: fields are in one unit if their quadratic energies suggest sizes within this factor.
# Mobilities differ far more by nature, so they serve only where a field has no such energy.
ALIKE, ALIKE_MOBILE = 10, 1e4


class Symbol(NamedTuple):
    """One field's operators at the wavenumbers k that its mesh can hold."""

    k: Array
    stiffness: Array  # a lower bound on ℒ
    mobility: Array  # an upper bound on 𝒢

    def force(self, curvature: Array) -> Array:
        """A potential's second derivative, from its curvatures in values, gradients and walls."""
        # A layer of thickness 1/k along a wall has 2k times as much boundary as bulk.
        return curvature[0] + curvature[1] * self.k**2 + 2 * curvature[2] * self.k

    def fastest_mobility(self) -> float:
        """About the largest eigenvalue of 𝒢."""
        return float(np.interp(self.k[-1] / FINEST_WAVE, self.k, self.mobility))

    def at_mesh_scale(self) -> float:
        """About the largest eigenvalue of ℒ."""
        return float(np.interp(self.k[-1] / FINEST_WAVE, self.k, self.stiffness))


def units(symbols: Sequence[Symbol], typical: Callable[[], Array]) -> list[float]:
    """The fields' sizes beside one another. Without them, one would get the other's curvature.

    `typical` gives the factors that the symbols lack of the mobilities that vary.
    """
    stiffness = np.array([symbol.at_mesh_scale() for symbol in symbols])
    if stiffness.all():
        sizes, alike = stiffness**-0.5, float(ALIKE)
    else:
        mobility = np.array([symbol.fastest_mobility() for symbol in symbols])
        sizes, alike = (mobility * (typical() if len(symbols) > 1 else 1)) ** 0.5, ALIKE_MOBILE
    apart = sizes.all() and sizes.max() > alike * sizes.min()
    return (sizes / sizes.max()).tolist() if apart else [1.0] * len(sizes)


def wavenumbers(space: Space, diameter: float) -> Array:
    """From the longest wave in the mesh to one well below its mean spacing."""
    return np.geomspace(np.pi / diameter, FINEST_WAVE * np.pi / space.spacing, WAVES)


def ellipticity(
    name: str, form: ufl.Form, fields: Sequence[fem.Function], space: Space, kin: list[list[int]]
) -> tuple[Array, Array]:
    """For each field, a and b with form ≥ ½Σ(a‖φ‖² + b‖∇φ‖²). Refuses an indefinite form.

    The components of a vector, which are `kin`, get the same ones for any axes.
    """
    mesh, parts = space.V.mesh, by_fields(form, fields)
    coupled = np.eye(len(fields))
    for held in [*parts, *kin]:
        coupled[np.ix_(*[list(held)] * 2)] = 1
    count, labels = connected_components(coupled, directed=False)
    lowest, diagonals = np.ones((1, 1, 1)), dict[int, Array]()
    for group in (np.flatnonzero(labels == label).tolist() for label in range(count)):
        mine = [i for held, part in parts.items() if held & {*group} for i in part.integrals()]
        hessian = _hessian(ufl.Form(mine), [fields[i] for i in group], space)
        # Unit diagonals make the test blind to the units of lengths and fields.
        diagonal = np.abs(np.diagonal(hessian, axis1=2, axis2=3), order="C")
        by_field = diagonal.reshape(*diagonal.shape[:2], len(group), 1 + mesh.geometry.dim)
        for own in (slice(group.index(k[0]), group.index(k[-1]) + 1) for k in kin if k[0] in group):
            for block in (by_field[:, :, own, :1], by_field[:, :, own, 1:]):
                block[:] = block.mean(axis=(2, 3), keepdims=True)
        root = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        scaled = hessian / root[..., None, :] / root[..., None]
        scaled += (diagonal == 0)[..., None] * np.eye(diagonal.shape[2])
        lowest = np.minimum(lowest, np.linalg.eigvalsh(scaled)[..., :1])
        diagonals |= dict(zip(group, np.split(diagonal, len(group), axis=2), strict=True))
    rows = [lowest, *(lowest * diagonals[i] for i in range(len(fields)))]
    bounds = np.concatenate([row.min(axis=(0, 1), initial=np.inf) for row in rows])
    bounds = reduce(mesh.comm, bounds, MPI.MIN)
    if bounds[0] < INDEFINITE:
        raise indefinite(name)
    by_field = np.maximum(bounds[1:], 0).reshape(len(fields), -1)
    return by_field[:, 0], by_field[:, 1:].min(axis=1)


def _hessian(form: ufl.Form, fields: Sequence[fem.Function], space: Space) -> Array:
    """By each field's value and gradient: for each cell and a few points, or once if uniform."""
    mesh = space.V.mesh
    width = 1 + mesh.geometry.dim
    size = len(fields) * width
    hessian = np.zeros((1, 1, size, size))
    for integral in merge_integrals(form):
        try:
            density = Density(integral.integrand(), fields)
        except NotPointwise:
            continue
        if integral.integral_type() != "cell" or not density.placeholders:
            continue
        places = np.array(
            [i * width + (0 if k is None else k + 1) for i, k in density.placeholders]
        )
        values = sample([entry for row in density.hessian() for entry in row], mesh)
        part = np.zeros((*values.shape[:2], size, size))
        part[:, :, places[:, None], places] = values.reshape(*part.shape[:2], *[len(places)] * 2)
        if integral.subdomain_id() != "everywhere":
            part = part * np.isin(owned_cells(mesh), cells_of(integral, space))[:, None, None, None]
        hessian = hessian + part
    return np.nan_to_num(hessian, nan=-1.0)


def indefinite(name: str) -> ValueError:
    return ValueError(
        f"{name} is not positive semi-definite: it can be negative, or is not finite. "
        "Move its negative terms to potential."
    )
