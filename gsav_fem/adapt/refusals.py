"""What no finer mesh can mend is refused before the run starts."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from ..flow import recipes
from ..flow.checks import is_lagrange, is_whole
from ..flow.gradient_flow import GradientFlow
from ..flow.rewriting import in_order, parts
from ..parallel import anywhere, reduce
from .forest import exceeds
from .leaves import Leaves
from .marks import balls
from .references import is_writer
from .settings import Refine
from .sizing import Gauge, Survey

# Tuned: a tanh has this detail when about two nodes lie across it, from 10% to 90%.
UNRESOLVED = 0.03


def check_flow(flow: GradientFlow, settings: object) -> None:
    if not isinstance(settings, Refine):
        raise TypeError(f"adapt must be Refine() or None, not {settings!r}.")
    if any(dynamics.noisy for dynamics in flow.dynamics):
        raise ValueError(
            "adapt cannot follow Noise, which is rough on every mesh and whose strength depends on "
            "the cells. Use a fixed mesh, or leave the noise out and use randomize() on the start."
        )
    if (shape := flow.mesh.topology.cell_name()) in ("prism", "pyramid"):
        raise ValueError(f"adapt cannot refine a {shape}. Use tetrahedra or hexahedra.")


def check_function(function: fem.Function) -> None:
    space = function.function_space
    nodal = is_lagrange(function) and not space.ufl_element().is_quadrature
    if not (is_whole(function) or nodal) or len(space.component()):
        raise ValueError(
            f"adapt cannot take the Function {function.name!r} to another mesh. Put it on Lagrange "
            'or "DG" elements, or write it in UFL. For a component, write u[0] and not u.sub(0).'
        )


def check_movable(items: list[Any]) -> None:
    for item in items:
        if isinstance(item, ufl.Integral | ufl.Measure):
            if not isinstance(item.subdomain_data(), meshes.MeshTags | None):
                raise ValueError("adapt needs the subdomain_data of a measure to be MeshTags.")
        elif is_writer(item):
            raise ValueError(
                f"A callback holds a {type(item).__name__}, which cannot follow a mesh that "
                "changes. Save the fields with out= and save_at=."
            )
        elif isinstance(item, fem.Form) and item.rank:
            raise ValueError(
                "A callback holds a compiled form with a test function, whose vector or matrix "
                "cannot follow a mesh that changes. Make that form inside the callback."
            )


def check_values(
    flow: GradientFlow,
    made: Mapping[fem.Function, recipes.Recipe],
    leaves: Leaves,
    settings: Refine,
) -> None:
    """Refuse nodal values whose true shape the mesh has lost. `made` can be evaluated again."""
    found = {*flow.equilibrium_fields, *flow.derived}
    for function in in_order(parts(flow), fem.Function):
        how = made.get(function) or recipes.recipe(function)
        given = is_whole(function) or function.ufl_element().discontinuous
        if function in found or given or (how and how.random):
            continue
        values = function.x.array if function not in made else made[function].base
        if values is None:
            continue
        nodal = fem.Function(function.function_space)
        nodal.x.array[:] = values
        lost = function not in made and _hides_a_stroke(function, leaves)
        if lost or _is_rough(nodal, leaves, settings):
            is_field = any(function is field for field in flow.fields)
            raise ValueError((_FIELD if is_field else _DATA).format(name=function.name))


_FIELD = (
    "The mesh is too coarse for the start of {name!r}, and adapt has only its values at the nodes. "
    "Give it as start={{{name}: a function of x, or UFL}}, or make it with gsav_fem.starts or "
    "randomize alone, so that it can be evaluated on a finer mesh."
)
_DATA = (
    "The mesh is too coarse for the Function {name!r}, and adapt has only its values at the nodes. "
    "Write it in UFL with SpatialCoordinate, or give a finer mesh. If it is meant to have corners "
    'or jumps, put it on "DG" elements.'
)


def _is_rough(function: fem.Function, leaves: Leaves, settings: Refine) -> bool:
    details = Survey([function], leaves, settings, Gauge()).details[0]
    coarse = exceeds(leaves.sizes, settings.finest or 0)
    return bool(reduce(leaves.roots.comm, [details[coarse].max(initial=0)], MPI.MAX) > UNRESOLVED)


def _hides_a_stroke(function: fem.Function, leaves: Leaves) -> bool:
    """Whether `starts` drew interfaces that the nodes may have missed."""
    centres, radii = balls(leaves.cells[np.arange(leaves.owned)])
    spacings, hidden = leaves.sizes / function.ufl_element().degree, False
    for _, distance, width, _ in recipes.strokes(function):
        if distance and (wide := spacings > 2 * width).any():
            hidden |= bool((distance(centres[wide], radii.max()) < radii[wide]).any())
    return anywhere(leaves.roots.comm, hidden)
