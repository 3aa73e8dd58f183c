"""What is drawn of a vector or a tensor: its length, and arrows."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..analysis.points import probe
from ..flow.checks import columns
from ..flow.gradient_flow import bounding_box
from ..parallel import Array

ARROWS = 24  # tuned: along the longer side of a picture


class Arrows(NamedTuple):
    x: Array
    values: Array
    spacing: float


def drawable(field: fem.Function) -> fem.Function:
    """A scalar field itself, or the length of any other."""
    if not field.ufl_shape:
        return field
    space = field.function_space
    scalar = fem.functionspace(space.mesh, space.ufl_element().sub_elements[0])
    length = fem.Function(scalar, name=f"|{field.name}|")
    entries = field.x.array.reshape(-1, space.dofmap.bs)[:, columns(field).ravel()]
    length.x.array[scalar.dofmap.list] = np.linalg.norm(entries, axis=1)[space.dofmap.list]
    return length


def arrows(field: fem.Function, across: int, position: float | None) -> Arrows | None:
    """A vector's part in the plane of the picture, on a grid. None off a plane. Collective."""
    mesh = field.function_space.mesh
    dim = mesh.geometry.dim
    if not (1 < dim == mesh.topology.dim and field.ufl_shape in ((dim,), (3,))):
        return None
    axes = [0, 1] if dim == 2 else [i for i in range(3) if i != across]
    low, high = (corner[axes] for corner in bounding_box(mesh))
    spacing = float(np.max(high - low) / ARROWS)
    counts = np.maximum(np.round((high - low) / spacing), 1).astype(int)
    x = low + (np.array([*np.ndindex(*counts)]) + 0.5) / counts * (high - low)
    points = x if position is None else np.insert(x, across, position, axis=1)
    values = probe(field, points, outside=np.nan)[:, axes]
    inside = np.isfinite(values).all(axis=1)
    return Arrows(x[inside], values[inside], spacing)
