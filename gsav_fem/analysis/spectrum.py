"""The structure factor of a field on a box."""

from math import factorial
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from scipy import fft

from ..flow.gradient_flow import Periodic, bounding_box
from ..io import sampling
from ..parallel import Array, on_root, reduce
from .cells import largest_value, mesh_size
from .points import probe
from .seams import periods

TOLERANCE = 1e-8  # relative: far above the round-off in a mesh file, and below a missing cell


class _Spectrum(NamedTuple):
    k: Array
    S: Array


class StructureFactor(_Spectrum):
    """The power of a field's waves, averaged over their directions.

    Attributes:
        k: The wavenumbers, 2π / wavelength. Each is the mean over a group of similar waves.
        S: The mean power of the waves in each group.

    Example:
        >>> k, S = gs.analysis.structure_factor(c)
        >>> strongest_wavelength = 2 * np.pi / k[S.argmax()]
    """

    _centres: Array | None = None  # where the power lies in each group; not a part of the tuple

    @property
    def wavelength(self) -> float:
        """2π ΣS / ΣkS, the pattern's typical period. It is infinite for a uniform field.

        Here k is the mean wavenumber of the power in each group, so one wave gives its own length.
        """
        k = self.k if self._centres is None else self._centres
        return float(2 * np.pi * self.S.sum() / (k @ self.S)) if self.S.any() else np.inf


def structure_factor(field: fem.Function, *, periodic: Periodic | None = None) -> StructureFactor:
    """S(k) = |∫(φ − φ̄) exp(−ik·x) dx|² / |Ω|, averaged over shells of |k|. Collective.

    The mesh must fill a box Ω along the axes, with any cells. The field φ is sampled on a uniform
    grid with about as many points as it has nodes, and φ̄ is its mean. Along an axis that is not
    periodic it is mirrored in the walls, so that they add no false jump.

    Args:
        field: A scalar Lagrange function of any degree.
        periodic: As in `GradientFlow`. By default that of the field's flow or saved run.

    Returns:
        The arrays `k` and `S`, from the longest wave to the shortest that the grid has along the
        longest side; and their `wavelength`.

    Raises:
        TypeError: The field is not a Function.
        ValueError: The field is not scalar and finite, or the mesh does not fill a box.

    Example:
        >>> c.interpolate(lambda x: np.cos(2 * np.pi * x[0] / 5))
        >>> round(gs.analysis.structure_factor(c, periodic=True).wavelength)
        5
    """
    sampling.check_field(field)
    largest_value(field)
    mesh = field.function_space.mesh
    dim, (low, high) = mesh.topology.dim, bounding_box(mesh)
    sides, shifts = (high - low)[:dim], np.abs(periods(field, periodic))
    tolerance = TOLERANCE * sides.max()
    filled = abs(mesh_size(mesh) - sides.prod()) <= TOLERANCE * sides.prod()
    if not filled or (high - low)[dim:].sum() > tolerance:
        raise ValueError(
            "The structure factor needs a mesh that fills a box along the axes. "
            "Use length_scale, which works on any mesh."
        )
    along = np.abs(shifts[:, None] - np.diag(high - low)[:dim]).max(axis=2) <= tolerance
    if not along.any(axis=1).all():
        raise ValueError(
            "The structure factor needs periods that are sides of the box. "
            "Use length_scale, which works with any periods."
        )
    wraps, counts = along.any(axis=0), _grid(field, sides)
    values = _sample(field, low[:dim], sides / counts, counts + 1)
    values = values[tuple(slice(-1 if periodic else None) for periodic in wraps)]
    return on_root(mesh.comm, lambda: _shells(values, sides, counts, wraps))


def _grid(field: fem.Function, sides: Array) -> np.ndarray:
    """Gaps along each axis: those between the nodes, if the mesh is a uniform grid."""
    mesh, dim = field.function_space.mesh, len(sides)
    cells = mesh.topology.index_map(dim).size_global
    extents = np.ptp(sampling.cell_nodes(mesh, sampling.owned_cells(mesh)), axis=1)[:, :dim]
    counts = sides / reduce(mesh.comm, extents.sum(axis=0))
    bricks = cells / factorial(dim) if mesh.ufl_cell().is_simplex else cells
    counts *= (bricks / counts.prod()) ** (1 / dim)
    degree = max(1, field.function_space.element.basix_element.degree)
    return degree * np.maximum(1, np.rint(counts)).astype(int)


def _sample(field: fem.Function, origin: Array, gap: Array, shape: np.ndarray) -> Array:
    """The field on a uniform grid. Points that are vertices need no search for their cell."""
    mesh, dim = field.function_space.mesh, len(gap)
    cells, corners = sampling.owned_cells(mesh), basix.geometry(mesh.basix_cell())
    steps = (sampling.coordinates(mesh, corners, cells)[:, :, :dim] - origin) / gap
    hit = (np.abs(steps - np.rint(steps)) < TOLERANCE).all(axis=2)
    values = np.full(shape, -np.inf)
    values[*np.rint(steps[hit]).astype(int).T] = sampling.values(field, corners, cells)[hit]
    values = reduce(mesh.comm, values, MPI.MAX)
    rest = values == -np.inf
    values[rest] = probe(field, origin + gap * np.argwhere(rest), periodic=False)
    return values


def _shells(values: Array, sides: Array, counts: np.ndarray, wraps: np.ndarray) -> StructureFactor:
    """Transform each axis, and average the power over shells one fundamental wave thick."""
    if np.ptp(values) <= 1e-14 * np.abs(values).max():  # round-off has no wavelength
        values = np.zeros_like(values)
    fundamental = np.where(wraps, 2, 1) * np.pi / sides
    amplitude, squares, copies = values - values.mean(), np.zeros(()), np.ones(())
    for axis, (n, periodic) in enumerate(zip(counts, wraps, strict=True)):
        if periodic:
            amplitude, mode = fft.fft(amplitude, axis=axis) / n, fft.fftfreq(n, 1 / n)
        else:  # the mirrored field has twice the length, and each inner cosine is two of its waves
            amplitude, mode = fft.dct(amplitude, 1, axis=axis) / (n * 2**0.5), np.arange(n + 1)
        squares = np.add.outer(squares, (fundamental[axis] * mode) ** 2)
        copies = np.multiply.outer(copies, np.where(periodic | (mode % n == 0), 1, 2))
    k = np.sqrt(squares)
    # An axis of a few cells, as in a thin strip, limits nothing that lies in the long axes.
    highest = np.pi * counts / sides
    limit = highest[sides >= sides.max() * (1 - TOLERANCE)].min()
    kept = (k > 0) & (k <= limit * (1 + TOLERANCE))
    shell = np.floor(k[kept] / fundamental.min() + 0.5 + TOLERANCE).astype(int)
    power = sides.prod() * np.abs(amplitude[kept]) ** 2
    terms = 1, k[kept], power, k[kept] * power
    sums = np.array([np.bincount(shell, copies[kept] * term) for term in terms])
    waves, k, S, moments = sums[:, sums[0] > 0]
    found = StructureFactor(k / waves, S / waves)
    found._centres = np.divide(moments, S, out=k / waves, where=S > 0)
    return found
