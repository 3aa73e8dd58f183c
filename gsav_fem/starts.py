"""Starts to fill fields with: round seeds, polycrystals, and pixels or voxels.

Each function is collective, and gives the same start on any number of ranks.
"""

import os
import warnings
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import combinations
from numbers import Integral
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from .analysis import domain_sizes, seams
from .arguments import number, positive
from .flow.checks import check_field, on_one_space
from .flow.colouring import colours
from .flow.gradient_flow import Periodic, bounding_box
from .flow.numbering import GIVEN, NONE
from .flow.recipes import Stroke, paint
from .grains.maps import REACH, GrainMap
from .grains.plan import spread
from .io.images import read_labels, read_pixels
from .io.raster import sample
from .parallel import Array, Indices, on_root

__all__ = ["labels", "pixels", "seeds", "voronoi"]

NEAREST = 8  # tuned: the grains that may have a part in one node
FAINT = 0.1  # tuned: two grains with a smaller part in every cell stay apart in one field
FAR = 8  # tuned: so many widths apart, two grains of one field feel nothing of each other
EDGE = 0.1  # tuned: neighbouring pixels that differ by this part of the range lie on an interface


def seeds(
    field: fem.Function,
    centres: ArrayLike,
    radius: ArrayLike,
    *,
    width: float,
    inside: float = 1,
    outside: float = 0,
    add: bool = False,
    periodic: Periodic | None = None,
) -> None:
    """Fill the field with discs or balls, each with the profile ½[1 − tanh((r − radius)/width)].

    Args:
        field: a scalar Function, which is changed in place.
        centres: one point, or a list of points.
        radius: one number, or one for each seed.
        width: of the interface, as in that profile.
        inside: the value in the seeds. Overlapping seeds are capped at it.
        outside: the value between them.
        add: add the seeds to what the field holds, as for nucleation in a callback.
        periodic: as in `GradientFlow`. By default that of the field's flow, if it has one yet.

    Raises:
        TypeError, ValueError: if an argument is of another kind, shape or sign.

    Example:
        >>> gs.starts.seeds(c, [(5, 5), (14, 12)], radius=3, width=1)
        >>> len(gs.analysis.domain_sizes(c, 0.5))
        2
    """
    check_field(field)
    width, outside = positive("width", width), number("outside", outside)
    if not (jump := number("inside", inside) - outside):
        raise ValueError("inside and outside are equal. Give the values of the two phases.")
    points, periods = _points(centres, field), seams.periods(field, periodic)
    radii = np.array([positive("radius", r) for r in np.ravel(radius).tolist()])
    if len(radii) not in (1, len(points)):
        raise ValueError(f"There are {len(points)} centres but {len(radii)} radii. Give as many.")
    images, owners = _images(points, periods, field)
    balls = list(zip(images, np.resize(radii, len(points))[owners], strict=True))

    def rims(x: Array, reach: float) -> Iterator[tuple[Indices, Array]]:
        """For each seed, the points that may be near it, and how far outside it they are."""
        for centre, r in balls:
            near = np.flatnonzero(np.abs(x[:, 0] - centre[0]) < r + reach)
            yield near, np.linalg.norm(x[near] - centre, axis=1) - r

    def fill(field: fem.Function) -> None:
        x = field.function_space.tabulate_dof_coordinates()
        phase = (field.x.array - outside) / jump if add else np.zeros(len(x))
        cap = np.maximum(phase, 1)
        for near, gaps in rims(x, REACH * width):
            phase[near] += (1 - np.tanh(gaps / width)) / 2
        field.x.array[:] = outside + jump * np.minimum(phase, cap)
        field.x.scatter_forward()

    def distance(x: Array, reach: float) -> Array:
        least = np.full(len(x), np.inf)
        for near, gaps in rims(x, reach):
            least[near] = np.minimum(least[near], np.abs(gaps))
        return least

    paint(field, Stroke(fill, distance, width), add)
    if not add:
        GIVEN.pop(field, None)


def voronoi(
    fields: Sequence[fem.Function],
    grains: int | ArrayLike,
    *,
    width: float,
    seed: int = 0,
    periodic: Periodic | None = None,
) -> Indices:
    """Fill a few order parameters with many grains. Each is 1 in its grains, and they sum to 1.

    Grains that touch get different fields, and grains of one field lie far apart. Two of them
    merge if they meet later, unless `Grains` keeps them apart.

    Args:
        fields: scalar Functions, which are changed in place.
        grains: their centres, or how many to draw at random in the mesh's bounding box.
        width: a boundary has the profile ½[1 − tanh(distance/width)].
        seed: of the random centres.
        periodic: as in `GradientFlow`. By default that of the fields' flow, if they have one yet.

    Returns:
        For each grain, the index of its field.

    Raises:
        TypeError, ValueError: if an argument is of another kind, or the fields are too few.

    Example:
        >>> etas = [fem.Function(V, name=f"eta{i}") for i in range(4)]
        >>> len(gs.starts.voronoi(etas, grains=4, width=1))
        4
    """
    fields, width = on_one_space(fields), positive("width", width)
    first, mesh = fields[0], fields[0].function_space.mesh
    if isinstance(grains, Integral):
        positive("grains", grains)
        low, high = bounding_box(mesh)
        points = np.random.default_rng(seed).uniform(low, high, (int(grains), 3))
    else:
        points = _points(grains, first)
    if not len(points) or len(np.unique(points, axis=0)) < len(points):
        raise ValueError("grains must be one or more different points. Remove those that repeat.")
    images, owners = _images(points, seams.periods(first, periodic), first)
    crystal = _Polycrystal(images, owners, width, len(fields))
    for i, field in enumerate(fields):
        paint(field, Stroke(partial(crystal.fill, i), crystal.distance, width))
        GIVEN[field] = partial(crystal.numbers_at, i)
    if not crystal.apart:
        _warn_of_mergers(fields, len(crystal.chosen), periodic)
    return crystal.chosen


def _warn_of_mergers(fields: list[fem.Function], grains: int, periodic: Periodic | None) -> None:
    count = sum(len(domain_sizes(field, 0.5, periodic=periodic)) for field in fields)
    if count < grains:
        warnings.warn(
            f"Only {count} of the {grains} grains are distinct: some are very small, or "
            "have merged in one field. Give more fields, or a smaller width and a finer mesh. "
            "With adapt, only the count on the refined mesh matters.",
            stacklevel=3,
        )


class _Polycrystal:
    """Grains, each with its field. A finer mesh may show that two of one field touch."""

    def __init__(self, images: Array, owners: Indices, width: float, count: int) -> None:
        self._images, self._owners, self._width, self._count = images, owners, width, count
        self.chosen, self.apart = np.empty(0, dtype=int), True
        self._found: WeakKeyDictionary[Mesh, dict[object, tuple[Indices, Array]]]
        self._found = WeakKeyDictionary()

    def fill(self, i: int, field: fem.Function) -> None:
        """With the grains of field i."""
        V, key = field.function_space, field.function_space.ufl_element()
        if key not in (found := self._found.setdefault(V.mesh, {})):
            x = V.tabulate_dof_coordinates()
            near, parts = found[key] = _grains_at(x, self._images, self._owners, self._width)
            touching = V.mesh.comm.gather(np.unique(near[:, :2], axis=0))
            close = V.mesh.comm.gather(_sharing_a_cell(V, near, parts))
            gaps = V.mesh.comm.gather(_gaps(near, parts))
            chosen, self.apart = on_root(V.mesh.comm, lambda: self._deal(touching, close, gaps))
            self.chosen = self.chosen if len(self.chosen) else chosen
            self.chosen[:] = chosen  # the user has this array
        near, parts = found[key]
        field.x.array[:] = np.sum(parts, axis=1, where=self.chosen[near] == i)
        field.x.scatter_forward()

    def distance(self, x: Array, reach: float) -> Array:
        gaps = KDTree(self._images).query(x, [1, 2])[0]
        return np.asarray(gaps[:, 1] - gaps[:, 0]) / 2

    def numbers_at(self, i: int, x: Array) -> Indices:
        grains = self._owners[KDTree(self._images).query(x)[1]]
        return np.where(self.chosen[grains] == i, grains, NONE)

    def _deal(
        self, touching: list[Indices], close: list[Indices], gaps: list[tuple[Indices, Array]]
    ) -> tuple[Indices, bool]:
        """The field of each grain, and whether close grains are all in different ones."""
        grains, chosen = (self._images, self._owners, self._count), self.chosen
        pairs = np.vstack(touching)
        if (
            not len(chosen)
            or np.equal(*chosen[pairs[pairs[:, 0] != pairs[:, -1]].T[[0, -1]]]).any()
        ):
            chosen = colours(pairs, *grains)
        if np.equal(*chosen[np.vstack(close).T]).any():
            try:
                chosen = colours(np.vstack([pairs, *close]), *grains)
            except ValueError:
                return chosen, False
        if chosen is not self.chosen:
            pairs = np.vstack([pairs[:, [0, -1]], *close])
            barred = pairs, np.full(len(pairs), np.finfo(float).eps)
            pairs, widths = map(np.concatenate, zip(barred, *gaps, strict=True))
            two = pairs[:, 0] != pairs[:, 1]  # a grain may be near its own periodic copy
            chosen = spread(pairs[two], widths[two], chosen, self._count)
        return chosen, True


def labels(
    fields: Sequence[fem.Function],
    array: ArrayLike | str | os.PathLike[str],
    *,
    width: float | None = None,
    periodic: Periodic | None = None,
) -> dict[int, int]:
    """Fill a few order parameters from a map of grain numbers, as `voronoi` does from centres.

    The map is stretched over the mesh's bounding box. `Grains` keeps its numbers.

    Args:
        fields: scalar Functions, which are changed in place.
        array: whole numbers from 0 up, indexed by x, y and z in this order, or a `.npy` file of
            them. Or an image file, in which each grey or colour is one grain.
        width: a boundary has the profile ½[1 − tanh(distance/width)]. Give that of your energy. By
            default it is that of a pixel, or the distance between nodes if that is more.
        periodic: as in `GradientFlow`. By default that of the fields' flow, if they have one yet.

    Returns:
        For each grain's number, the index of its field.

    Raises:
        FileNotFoundError, TypeError, ValueError: if the map cannot be read or does not fit the
            mesh, or if the fields are too few.

    Example:
        >>> etas = [fem.Function(V, name=f"eta{i}") for i in range(4)]
        >>> list(gs.starts.labels(etas, [[7, 7], [8, 9]], width=1.5))
        [7, 8, 9]
    """
    fields = on_one_space(fields)
    V = fields[0].function_space
    if isinstance(array, str | os.PathLike):
        array = on_root(V.mesh.comm, partial(read_labels, Path(array).expanduser()))
    numbers, box = _fitting(array, V.mesh), np.array(bounding_box(V.mesh))
    if (numbers < 0).any() or (numbers != np.floor(numbers)).any():
        raise ValueError("The numbers of grains must be whole, and not negative. Renumber them.")
    periods, sides = seams.periods(fields[0], periodic), (box[1] - box[0])[: numbers.ndim]
    if (np.count_nonzero(periods, axis=1) > 1).any():
        raise ValueError("A map of grains can repeat only along the axes. Use voronoi.")
    spacing = (sides.prod() / V.dofmap.index_map.size_global) ** (1 / numbers.ndim)
    width = positive("width", max(*sides / numbers.shape, spacing) if width is None else width)
    crystal = GrainMap(numbers.astype(int), box, periods, width, len(fields))
    for i, field in enumerate(fields):
        paint(field, Stroke(partial(crystal.fill, i), crystal.distance, width))
        GIVEN[field] = partial(crystal.numbers_at, i)
    if not crystal.apart:
        _warn_of_mergers(fields, len(crystal.chosen), periodic)
    return dict(zip(crystal.numbers.tolist(), crystal.chosen.tolist(), strict=True))


def pixels(
    field: fem.Function, data: ArrayLike | str | os.PathLike[str], *, blur: float = 0
) -> None:
    """Fill the field from pixels or voxels, which are stretched over the mesh's bounding box.

    The field is linear between their centres. Pixels that are finer than the mesh are averaged,
    which keeps the fraction of each phase.

    Args:
        field: a scalar Function, which is changed in place.
        data: an array indexed by x, y and z in this order, or a `.npy` file of one. Or an image
            file, which stands upright and goes from 0 for black to 1 for white. The pages of a
            TIFF file are the layers along z.
        blur: the standard deviation of a Gaussian filter, as a length. It smooths sharp edges.

    Raises:
        FileNotFoundError, ValueError: if the data cannot be read, or does not fit the mesh.

    Example:
        >>> gs.starts.pixels(c, np.eye(8), blur=0.5)  # or a file, such as "micrograph.png"
    """
    check_field(field)
    mesh, blur = field.function_space.mesh, positive("blur", blur, or_zero=True)
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        data, doubt = on_root(mesh.comm, lambda: read_pixels(path))
        if doubt:
            warnings.warn(f"{path}: {doubt}", stacklevel=2)
    values, dim, (low, high) = _fitting(data, mesh), mesh.geometry.dim, bounding_box(mesh)
    sides = (high - low)[:dim] / values.shape

    def fill(field: fem.Function) -> None:
        field.x.array[:] = sample(field.function_space, values, blur)
        field.x.scatter_forward()

    @cache
    def edges() -> KDTree:
        steep = ndimage.morphological_gradient(values, size=3) > EDGE * np.ptp(values)
        return KDTree(low[:dim] + (np.argwhere(steep) + 0.5) * sides)

    def distance(x: Array, reach: float) -> Array:
        return np.asarray(edges().query(x[:, :dim], distance_upper_bound=2 * reach)[0])

    paint(field, Stroke(fill, distance, max(blur, float(sides.min()))))
    GIVEN.pop(field, None)


def _fitting(data: ArrayLike, mesh: Mesh) -> Array:
    """Pixels or voxels, as floats."""
    values, dim = np.asarray(data), mesh.geometry.dim
    if values.ndim != dim or not values.size:
        raise ValueError(
            f"The mesh has {dim} axes, but the data has the shape {values.shape}. Give one number "
            "for each pixel or voxel."
        )
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise ValueError("The data must be real, finite numbers. Replace any NaN in it.")
    return values.astype(float)


def _points(given: ArrayLike, field: fem.Function) -> Array:
    """Rows of three coordinates."""
    points, dim = np.array(given, dtype=float), field.function_space.mesh.geometry.dim
    points = (
        points.reshape(-1, dim) if points.ndim < 2 and (dim == 1 or not points.size) else points
    )
    points = np.atleast_2d(points)
    if points.ndim > 2 or points.shape[1] not in (dim, 3) or not np.isfinite(points).all():
        raise ValueError(f"Each centre must be a point of {dim} finite coordinates.")
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def _images(points: Array, periods: Array, field: fem.Function) -> tuple[Array, Indices]:
    """The points with their periodic copies around the mesh, and which point each one is."""
    given, *around = seams.images(field.function_space.mesh, points, periods)
    copies = around or [given]
    return np.concatenate(copies), np.tile(np.arange(len(points)), len(copies))


def _sharing_a_cell(V: fem.FunctionSpace, near: Indices, parts: Array) -> Indices:
    """The pairs of grains that both have a part in one cell, as rows."""

    def incidence(rows: Indices, entries: Array, columns: int) -> sparse.csr_array:
        starts = np.arange(len(rows) + 1) * rows.shape[1]
        return sparse.csr_array((entries.ravel(), rows.ravel(), starts), (len(rows), columns))

    nodes = incidence(V.dofmap.list, np.ones(V.dofmap.list.shape), len(near))
    grains = nodes @ incidence(near, 1.0 * (parts > FAINT), near.max(initial=0) + 1)
    return np.column_stack(sparse.triu(grains.T @ grains, 1).nonzero()).astype(near.dtype)


def _gaps(near: Indices, parts: Array) -> tuple[Indices, Array]:
    """The pairs of grains whose tails overlap, and the gaps in widths that would do as much.

    A sharp corner has a long tail, so the distance of the centres or the outlines says too little.
    """
    size, keys, products = int(near.max(initial=0)) + 1, [np.empty(0, int)], [np.empty(0)]
    for a, b in combinations(range(near.shape[1]), 2):
        product = parts[:, a] * parts[:, b]
        nodes = np.flatnonzero(product > np.exp(-2 * FAR))
        keys.append(np.sort(near[nodes][:, [a, b]]) @ [size, 1])
        products.append(product[nodes])
    pairs, which = np.unique(np.concatenate(keys), return_inverse=True)
    most = np.zeros(len(pairs))
    np.maximum.at(most, which, np.concatenate(products))
    # Rounding lets all partitions of the mesh break ties alike.
    return np.column_stack(np.divmod(pairs, size)), (-np.log(most) / 2).round(6)


def _grains_at(x: Array, images: Array, owners: Indices, width: float) -> tuple[Indices, Array]:
    """The grains nearest to each node, nearest first, and the part that each has in it."""
    ranks = np.arange(1, 1 + min(NEAREST, len(images)))
    distances, near = KDTree(images).query(x, ranks)
    parts = np.empty(near.shape)
    for k, own in enumerate(near.T):
        gaps = np.linalg.norm(images[near] - images[own, None], axis=2)
        ahead = distances**2 - distances[:, k, None] ** 2
        depths = np.divide(ahead, 2 * gaps, out=np.full(gaps.shape, np.inf), where=gaps > 0)
        parts[:, k] = 1 + np.tanh(depths.min(axis=1) / width)
    return owners[near], parts / parts.sum(axis=1, keepdims=True)
