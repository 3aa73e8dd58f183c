"""Interfaces of width 1 in large boxes, on fixed and on adapted meshes. Each gives its error."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
from dolfinx import fem, mesh
from gsav_fem import demo
from ufl import dx, grad, inner

from pfhub import timed

ROOTS = 5  # the fewest cells along a side of a mesh that is adapted
# Centres and radii, in a periodic box of 192.
DROPS = np.array(
    [
        [10, 15, 20],
        [75, 5, 14],
        [120, 30, 24],
        [30, 85, 17],
        [95, 100, 11],
        [130, 130, 19],
        [15, 135, 13],
    ]
)


class Grid(NamedTuple):
    """Fixed cells of this size, or with `adapt` the finest ones, which None leaves to gsav-fem."""

    degree: int
    size: float | None
    adapt: bool = True
    crossed: bool = False  # whether a fixed square is cut into four triangles, or two
    fitted: bool = True  # whether the first mesh is one whose halving leads to that size

    def space(self, side: float, dim: int = 2) -> fem.FunctionSpace:
        count = side / self.size / 2 ** (self.crossed / 2) if self.size and self.fitted else ROOTS
        while self.adapt and count > 2 * ROOTS:  # so that halving leads to that size
            count /= 2
        count = int(np.ceil(count))
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        options = {"diagonal": mesh.DiagonalType.crossed} if self.crossed else {}
        box = create(MPI.COMM_WORLD, [np.zeros(dim), np.full(dim, side)], [count] * dim, **options)
        return fem.functionspace(box, ("Lagrange", self.degree))


class Outcome(NamedTuple):
    values: np.ndarray  # what is compared
    seconds: float
    unknowns: float  # in the mean over the steps
    steps: int
    remeshes: int
    drift: float  # of the first field's mass, relatively

    def error(self, exact: np.ndarray | float) -> float:
        return float(np.sqrt(np.mean((self.values - exact) ** 2) / np.mean(np.square(exact))))


def run(
    flow: gs.GradientFlow, t_end: float, grid: Grid, measure: Callable[[Any], Any], **options: Any
) -> Outcome:
    def unknowns(_: gs.Stepper) -> int:
        return sum(field.function_space.dofmap.index_map.size_global for field in flow.fields)

    adapt, record = gs.Refine(grid.size) if grid.adapt else None, {"unknowns": unknowns}
    result, seconds = timed(
        lambda: gs.solve(flow, t_end, adapt=adapt, record=record, progress=False, **options)
    )
    history, stats = result.history, result.stats
    mass = history[f"mass_{flow.fields[0].name}"]
    counts = history["unknowns"].mean(), stats.steps, stats.remeshes
    return Outcome(np.array(measure(history)), seconds, *counts, np.ptp(mass) / abs(mass[0]))


def radii(field: fem.Function, centre: Any, rays: np.ndarray, low: float, high: float) -> Any:
    """Where the field first falls below zero along each ray."""
    r, rows = np.linspace(np.full(len(rays), low), high, 400, axis=1), np.arange(len(rays))
    for _ in range(2):
        values = gs.analysis.probe(field, centre + r[:, :, None] * rays[:, None])
        beyond = (values < 0).argmax(axis=1)
        r = np.linspace(r[rows, beyond - 1], r[rows, beyond], 30, axis=1)
    return r.mean(axis=1)


def ball(
    grid: Grid, radius: float, side: float, dim: int = 2, way: float = 8, **options: Any
) -> Outcome:
    """A quarter of a disc, or an eighth of a ball. It gives the part of its `way` on 24 rays."""
    u = fem.Function(grid.space(side, dim), name="u")
    gs.starts.seeds(u, np.zeros(dim), radius, width=1, outside=-1)
    rays = np.abs(np.random.default_rng(0).normal(size=(24, dim)))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    t_end = (radius**2 - (radius - way) ** 2) / 2 / (dim - 1)
    flow = gs.models.allen_cahn(u, epsilon=0.5**0.5)
    return run(
        flow, t_end, grid, lambda _: (radius - radii(u, 0, rays, 0, radius + 2)) / way, **options
    )


def drops(grid: Grid, t_end: float = 3000, **options: Any) -> Outcome:
    """Seven conserved drops, some across the seams. It gives how far each has grown on 12 rays."""
    u = fem.Function(grid.space(192), name="u")
    flow = gs.models.cahn_hilliard(u, epsilon=0.5**0.5, periodic=True)
    gs.starts.seeds(u, DROPS[:, :2], DROPS[:, 2], width=1, inside=1.013, outside=-0.987)
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False) + 0.1
    rays = np.column_stack([np.cos(angles), np.sin(angles)])

    def grown(_: Any) -> Any:
        return [radii(u, (x, y), rays, 0, r + 8) - r for x, y, r in DROPS]

    return run(flow, t_end, grid, grown, **options)


def tee(grid: Grid, t_end: float = 100, **options: Any) -> Outcome:
    """PFHub 1c on the first demo's mesh. It gives the energy at four times."""
    domain = gs.read_mesh(demo.mesh_file("tee.msh")).mesh
    c = fem.Function(fem.functionspace(domain, ("Lagrange", grid.degree)), name="c")

    def start(x: np.ndarray) -> np.ndarray:
        x, y, cos = x[0], x[1], np.cos
        waves = cos(0.105 * x) * cos(0.11 * y) + (cos(0.13 * x) * cos(0.087 * y)) ** 2
        return 0.5 + 0.01 * (waves + cos(0.025 * x - 0.15 * y) * cos(0.07 * x - 0.02 * y))

    def energies(history: Any) -> Any:
        return np.interp(t_end * np.array([0.1, 0.25, 0.5, 1]), history["t"], history["energy"])

    wells = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * dx
    flow = gs.GradientFlow(gs.Conserved(c, 5), inner(grad(c), grad(c)) * dx, wells)
    return run(flow, t_end, grid, energies, start={c: start}, **options)


def dendrite(grid: Grid, t_end: float = 150, **options: Any) -> Outcome:
    """PFHub 3. It gives the tip."""
    V = grid.space(960)
    phi, temperature = fem.Function(V, name="phi"), fem.Function(V, name="U")
    gs.starts.seeds(phi, (0, 0), 8, width=2**0.5, outside=-1)
    temperature.x.array[:] = -0.3
    flow = gs.models.dendrite(phi, temperature)
    return run(flow, t_end, grid, lambda _: radii(phi, 0, np.eye(2), 0, 20 + t_end / 4), **options)
