"""Whether an anisotropic energy is convex in the gradient. If not, diffusion runs backwards."""

import os
import warnings
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..errors import AccuracyWarning
from ..flow.expressions import (
    Expr,
    cellwise,
    has_second_derivatives,
    owned_cells,
    tabulator,
    terminals,
)
from ..flow.normal import directions
from ..parallel import Array, anywhere, reduce
from .operators import DiscreteField
from .potentials.potential import cells_of
from .space import Space

# Tuned: directions on the circle and on the sphere, and tangents to each of the latter. They find
# the limit of a cubic crystal to about 1%.
ON_CIRCLE, ON_SPHERE, TANGENTS = 180, 400, 4
TURN = 0.02  # tuned: radians, for a second difference
CELLS = 32  # tuned: of each integral on each rank, for an anisotropy that varies with position
CONCAVE = -1e-10  # derived: a second difference, over the energy, that is more than round-off

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn_if_ill_posed(
    energies: Sequence[ufl.Form], functions: Sequence[fem.Function], fields: Sequence[DiscreteField]
) -> None:
    """Check each `normal` whose fields no higher derivative holds. Collective."""
    parts = [part for form in energies for part in form.integrals_by_type("cell")]
    mesh = fields[0].space.V.mesh
    if not 1 < mesh.topology.dim == mesh.geometry.dim:
        return
    along_x: dict[tuple[int, ...], Expr] = {}  # the slope of each normal's argument
    for node in (node for part in parts for node in directions(part.integrand())):
        slope, found = node.ufl_operands[1], terminals(node)
        held = tuple(i for i, function in enumerate(functions) if function in found)
        if held and node.ufl_operands[2] == 1:  # only x's is 1 where the field is flat
            along_x.setdefault(held, slope)
    form = expand_derivatives(ufl.Form(parts)) if along_x else None
    probe = None
    for held, slope in along_x.items():
        if any(fields[i].squared for i in held) or has_second_derivatives(
            form, [functions[i] for i in held]
        ):
            continue
        probe = probe or _Probe(form, functions, [*along_x.values()], fields[0].space)
        if anywhere(mesh.comm, probe.is_concave(held, slope, fields[held[0]].space.spacing)):
            names = " and ".join(repr(functions[i].name) for i in held)
            warnings.warn(
                f"The anisotropy of {names} is too strong: a flat interface in some directions "
                "has more energy than a zigzag, so it wrinkles at the scale of the mesh. Weaken "
                "it, or round the corners with SquaredLaplacian(field, c) in quadratic.",
                AccuracyWarning,
                skip_file_prefixes=(_PACKAGE,),
            )


class _Probe:
    """The energy in some of this rank's cells, at gradients that are given."""

    def __init__(
        self, form: ufl.Form, functions: Sequence[fem.Function], slopes: list[Expr], space: Space
    ) -> None:
        self._mesh, self._functions, self._slopes = space.V.mesh, functions, slopes
        mesh, parts = self._mesh, form.integrals()
        self._given = [fem.Constant(mesh, np.zeros(mesh.geometry.dim)) for _ in functions]
        given = dict(zip(map(ufl.grad, functions), self._given, strict=True))
        exprs = [*(part.integrand() for part in parts), *map(expand_derivatives, slopes)]
        centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
        exprs = [cellwise(ufl.replace(expr, given), mesh) for expr in exprs]
        self._tabulate = tabulator(exprs, mesh, centre)
        regions = [cells_of(part, space) for part in parts]
        some = [region[:: len(region) // CELLS + 1] for region in regions]
        self._cells = np.intersect1d(owned_cells(mesh), np.concatenate(some))
        self._covered = np.array([np.isin(self._cells, region) for region in regions]).T

    def is_concave(self, held: Sequence[int], slope: Expr, spacing: float) -> bool:
        """Whether the energy bends down as a steep interface of these fields turns. Collective.

        Across it the normal's argument rises, so in `normal(a - b)` a rises while b falls.
        """
        mesh, parts = self._mesh, self._covered.shape[1]
        column = parts + [each is slope for each in self._slopes].index(True)
        along_x = np.eye(mesh.geometry.dim)[0]
        base = self._at({})[:, column]
        rises = [np.nansum(self._at({i: along_x})[:, column] - base) for i in held]
        sizes = [np.abs(self._functions[i].x.array).max(initial=0) for i in held]
        steep = (reduce(mesh.comm, sizes, MPI.MAX).max() or 1.0) / spacing
        signs = np.where(reduce(mesh.comm, rises) < 0, -steep, steep)

        def energy(direction: Array) -> Array:
            table = self._at(dict(zip(held, np.outer(signs, direction), strict=True)))
            return np.asarray(np.sum(table[:, :parts], axis=1, where=self._covered))

        for direction, tangents in _frames(mesh.geometry.dim) if len(self._cells) else ():
            middle = energy(direction)
            for turn in TURN * tangents:
                bend = energy(direction + turn) + energy(direction - turn) - 2 * middle
                if (bend < CONCAVE * np.abs(middle)).any():
                    return True
        return False

    def _at(self, gradients: dict[int, Array]) -> Array:
        """The other fields are flat."""
        for i, constant in enumerate(self._given):
            constant.value = gradients.get(i, 0)
        return self._tabulate(self._cells)[:, 0]


def _frames(dim: int) -> Iterator[tuple[Array, Array]]:
    """Evenly spread unit vectors, each with some that are perpendicular to it."""
    if dim == 2:
        for angle in np.linspace(0, 2 * np.pi, ON_CIRCLE, endpoint=False):
            cos, sin = np.cos(angle), np.sin(angle)
            yield np.array([cos, sin]), np.array([[-sin, cos]])
        return
    angles = np.pi * np.arange(TANGENTS) / TANGENTS
    for k in range(ON_SPHERE):  # Fibonacci's spiral
        z, longitude = 1 - 2 * k / (ON_SPHERE - 1), np.pi * (3 - 5**0.5) * k
        r, cos, sin = np.sqrt(1 - z**2), np.cos(longitude), np.sin(longitude)
        plane = np.array([[-sin, cos, 0], [-z * cos, -z * sin, r]])
        yield np.array([r * cos, r * sin, z]), np.c_[np.cos(angles), np.sin(angles)] @ plane
