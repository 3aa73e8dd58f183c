"""Periodic sides: which a field has, and which points they join."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy.spatial import KDTree

from ..flow.gradient_flow import Periodic, bounding_box, translations_of
from ..flow.periods import recall
from ..io import sampling
from ..parallel import Array, Indices, anywhere
from .locate import locate

# Points this near, relative to the period, are one. It is wider than what a flow accepts, and far
# below any cell (tuned).
TOLERANCE = 1e-7


def periods(field: fem.Function, periodic: Periodic | None) -> Array:
    """The translations that `periodic` names, or with None those of the field's flow or run."""
    return (
        recall(field) if periodic is None else translations_of(periodic, field.function_space.mesh)
    )


def lattice(translations: Array) -> Array:
    """Independent periods. A hexagon has three, of which two span the lattice."""
    basis = np.empty((0, 3))
    for row in translations:
        if np.linalg.matrix_rank(more := np.vstack([basis, row]), rtol=1e-8) > len(basis):
            basis = more
    return basis


def images(mesh: meshes.Mesh, x: Array, translations: Array) -> Iterator[Array]:
    """The points, and then their periodic images around the middle of the mesh."""
    yield x
    if len(basis := lattice(translations)):
        middle = np.mean(bounding_box(mesh), axis=0)
        turns = np.rint((x - middle) @ np.linalg.pinv(basis))
        for further in product((0, -1, 1), repeat=len(basis)):
            yield x - (turns - further) @ basis


def boundary_vertices(mesh: meshes.Mesh) -> Indices:
    """The vertices of this rank's facets on the boundary. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim - 1
    topology.create_connectivity(dim, dim + 1)
    topology.create_connectivity(dim, 0)
    facets = meshes.exterior_facet_indices(topology)
    return meshes.compute_incident_entities(topology, facets, dim, 0)


def partners(x: Array, shift: Array) -> tuple[Indices, Indices]:
    """The points that the shift moves onto others, and those others."""
    reach = TOLERANCE * float(np.linalg.norm(shift))
    gap, other = KDTree(x).query(x + shift, distance_upper_bound=reach)
    return np.flatnonzero(np.isfinite(gap)), other[np.isfinite(gap)]


def check_sides(mesh: meshes.Mesh, translations: Array) -> None:
    """Refuse sides whose vertices do not match: they would silently stay apart. Collective."""
    if len(translations) == 0:
        return
    dim, cells = mesh.topology.dim, sampling.owned_cells(mesh)
    count = mesh.ufl_cell().num_vertices
    vertices = mesh.topology.connectivity(dim, 0).array.reshape(-1, count)[cells]
    outer = np.isin(vertices, boundary_vertices(mesh))
    x = np.unique(sampling.cell_nodes(mesh, cells)[:, :count][outer], axis=0)
    x = np.concatenate(mesh.comm.allgather(x))
    shifts = [*translations, *-translations]
    paired = [partners(x, shift)[0] for shift in shifts]
    alone = [np.delete(x, p, axis=0) + shift for p, shift in zip(paired, shifts, strict=True)]
    stray = locate(mesh, np.concatenate(alone)).point  # in the mesh, but on no vertex
    if anywhere(mesh.comm, len(stray)) or min(map(len, paired)) < dim:
        raise ValueError(
            f"The sides of the mesh do not match under the translations {translations.tolist()}: "
            "some nodes on one side have no partner on the other. Mesh both sides alike, or name "
            "only the matching axes in `periodic`."
        )
