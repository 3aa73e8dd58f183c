"""The eigenmodes of a box, and the transforms between them and the nodes."""

import math
from functools import reduce as fold
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from scipy.linalg import eigh

from ..galerkin import box
from ..galerkin.algebra import Exchange
from ..galerkin.space import Bilinear, Space
from ..parallel import Array, Indices, on_root, reduce


class NotSeparable(Exception):
    """The tensor solver cannot serve. The message says why."""


class Axis(NamedTuple):
    """The modes along one axis: K V = M V diag(eigenvalues), with VᵀMV = I."""

    nodes: Array
    vectors: Array
    duals: Array  # M V
    eigenvalues: Array
    exact_mass: Array  # the diagonal of the mass matrix that goes with K; ones unless M is lumped


class Modes:
    """Each rank transforms a slab along all axes but the first, then a transposed slab along it."""

    def __init__(self, space: Space, longest: float) -> None:
        if space.grid is None:
            raise NotSeparable("the mesh is not a box of quadrilaterals or hexahedra")
        if max(map(len, space.grid)) * space.element.degree > longest:
            raise NotSeparable("an axis is too long for dense transforms to pay")
        self._comm = comm = space.comm
        periodic = _periodic_axes(space.grid, space.translations)
        lines = list(zip(space.grid, periodic, strict=True))
        # One rank's eigenvectors serve all: those of a repeated eigenvalue are not unique.
        self._axes = on_root(comm, lambda: [_axis(space, *line) for line in lines])
        shape = [len(axis.eigenvalues) for axis in self._axes]
        if math.prod(shape) != space.global_size:
            raise NotSeparable("the nodes do not form a tensor grid")

        first, rest = shape[0], math.prod(shape[1:])
        planes, columns = (np.arange(comm.size + 1) * n // comm.size for n in (first, rest))
        mine = np.arange(*columns[comm.rank : comm.rank + 2])
        slab = int(np.diff(planes)[comm.rank]) * rest
        self.size = first * len(mine)
        self._slabs, self._columns = np.zeros((2, slab)), np.zeros(self.size)

        points = space.V.tabulate_dof_coordinates()[space.nodes]
        place = [
            box.nearest(a.nodes, x) % n
            for a, x, n in zip(self._axes, points.T, shape, strict=False)
        ]
        self._sort = Exchange(comm, slab, np.ravel_multi_index(place, shape))
        self._transpose = (
            Exchange(comm, slab, _transposed(planes, rest, mine)) if comm.size > 1 else None
        )

        def product(factors: list[Array]) -> Array:
            return np.outer(factors[0], fold(np.multiply.outer, factors[1:]).ravel()[mine]).ravel()

        masses = [axis.exact_mass for axis in self._axes]
        self._stiffnesses = [
            [*masses[:k], axis.eigenvalues, *masses[k + 1 :]] for k, axis in enumerate(self._axes)
        ]
        self._masses = [[np.ones(n) for n in shape], masses]
        self._product = product
        self._known: dict[Bilinear, Array] = {}
        self.laplacian = self.symbol(space.stiffness, "the stiffness matrix")
        excess = np.sum(self.symbol(space.mass, "the mass matrix") - 1)
        if abs(reduce(comm, [excess])[0]) > 1e-9 * math.prod(shape):
            raise NotSeparable("the mass matrix is not that of a tensor grid")

    def symbol(self, form: Bilinear, name: str) -> Array:
        """The form's eigenvalues, fitted to its action on a random vector and checked there."""
        if form not in self._known:
            x, y, values = np.empty(self.size), np.empty(self.size), np.empty(form.rows.size)
            x[:] = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], self.size)
            self.decode(x, values)
            self.encode_load(form.action(values), y)
            y *= x
            lumped = any(np.ptp(axis.exact_mass) > 1e-9 for axis in self._axes)
            basis = np.array([*map(self._product, self._stiffnesses + self._masses[: 1 + lumped])])
            symbol = _fit(self._comm, basis, y)
            misfit, size = reduce(self._comm, np.square([y - symbol, y]).sum(axis=1))
            if not misfit <= 1e-20 * size:
                raise NotSeparable(f"{name} varies with position, or mixes the axes")
            self._known[form] = symbol
        return self._known[form]

    def encode(self, values: Array, out: Array) -> None:
        self._forward([axis.duals for axis in self._axes], values, out)

    def encode_load(self, load: Array, out: Array) -> None:
        self._forward([axis.vectors for axis in self._axes], load, out)

    def _forward(self, matrices: list[Array], values: Array, out: Array) -> None:
        # Each product transforms the last axis and moves it to the front.
        a, b = self._slabs
        self._sort.send(values, a)
        for matrix in matrices[:0:-1]:
            n = len(matrix)
            np.matmul(matrix.T, a.reshape(-1, n).T, out=b.reshape(n, -1))
            a, b = b, a
        if self._transpose:
            self._transpose.fetch(a, self._columns)
            a = self._columns
        n = len(matrices[0])
        np.matmul(matrices[0].T, a.reshape(-1, n).T, out=out.reshape(n, -1))

    def decode(self, x: Array, out: Array) -> None:
        a, b = self._slabs
        first, *others = (axis.vectors for axis in self._axes)
        n = len(first)
        columns = self._columns if self._transpose else a
        np.matmul(x.reshape(n, -1).T, first.T, out=columns.reshape(-1, n))
        if self._transpose:
            self._transpose.send(columns, a)
        for matrix in others:
            n = len(matrix)
            np.matmul(a.reshape(n, -1).T, matrix.T, out=b.reshape(-1, n))
            a, b = b, a
        self._sort.fetch(a, out)


def _fit(comm: MPI.Comm, basis: Array, y: Array) -> Array:
    """The combination of the rows of `basis` that is nearest to y."""
    gram = reduce(comm, basis @ basis.T)
    norms = np.sqrt(np.diag(gram))
    inverse = np.linalg.pinv(gram / np.outer(norms, norms)) / np.outer(norms, norms)
    weights = np.zeros(len(basis))
    for _ in range(2):  # the second pass wins back the digits that normal equations lose
        weights += inverse @ reduce(comm, basis @ (y - weights @ basis))
    # Constants must lie exactly in the null space of a stiffness matrix, or mass would drift.
    sizes = np.abs(weights) * norms
    return np.where(sizes > 1e-12 * sizes.max(), weights, 0) @ basis


def _transposed(planes: Indices, rest: int, mine: Indices) -> Indices:
    """Where to find whole rows `mine` of a matrix whose columns are split at `planes`."""
    parts = [a * rest + mine[:, None] * (b - a) + np.arange(b - a) for a, b in pairwise(planes)]
    return np.hstack(parts).ravel()


def _periodic_axes(lines: list[Array], translations: Array) -> list[bool]:
    periodic = [False] * len(lines)
    for translation in np.abs(translations):
        axis = int(translation.argmax())
        if abs(translation.sum() / np.ptp(lines[axis]) - 1) > 1e-8:
            raise NotSeparable("a periodic translation is not one side of the box")
        periodic[axis] = True
    return periodic


def _axis(space: Space, line: Array, periodic: bool) -> Axis:
    degree = space.element.degree
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType.interval, degree, space.element.lagrange_variant
    )
    order = np.argsort(element.points[:, 0])
    points, weights = basix.make_quadrature(basix.CellType.interval, 2 * degree)
    values, slopes = element.tabulate(1, points)[:, :, order, 0]
    lumped = np.diag(weights @ values)
    if space.stiffness_rule:
        weights = weights @ values
        values, slopes = element.tabulate(1, element.points[order])[:, :, order, 0]

    widths = np.diff(line)
    size = len(widths) * degree + (not periodic)
    cells = (np.arange(len(widths))[:, None] * degree + np.arange(degree + 1)) % size

    def assemble(local: Array, scales: Array) -> Array:
        matrix = np.zeros((size, size))
        np.add.at(matrix, (cells[:, :, None], cells[:, None, :]), scales[:, None, None] * local)
        return matrix

    exact_mass = assemble(values.T * weights @ values, widths)
    mass = assemble(lumped, widths) if space.lumped else exact_mass
    eigenvalues, vectors = eigh(assemble(slopes.T * weights @ slopes, 1 / widths), mass)
    # An exact constant mode, and the others orthogonal to it, keep the mass to round-off.
    eigenvalues[0], vectors[:, 0] = 0, 1 / np.sqrt(mass.sum())
    vectors[:, 1:] -= mass.sum(axis=0) @ vectors[:, 1:] / mass.sum()
    vectors = np.ascontiguousarray(vectors)
    inside = line[:-1, None] + widths[:, None] * element.points[order[:-1], 0]
    return Axis(
        np.append(inside, line[-1]),
        vectors,
        mass @ vectors,
        eigenvalues,
        np.sum(vectors * (exact_mass @ vectors), axis=0),
    )
