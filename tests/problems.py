"""Meshes and flows that many tests share. PFHub's problems are those of NIST's benchmark suite."""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import pytest
from dolfinx import fem, mesh
from ufl import dx, grad, inner

WORLD = MPI.COMM_WORLD

# Energies of a spectral solver with fourth-order time stepping, converged in space and time.
PFHUB_1A = {5: 316.4, 10: 298.0, 20: 212.9, 50: 167.4, 100: 137.0}
PFHUB_1B = {5: 317.02, 10: 304.12, 20: 209.43, 50: 166.69, 100: 129.88}
PFHUB_1B_LATE = {200: 111.45, 500: 92.20, 1000: 73.98}


def ranks(count):
    """One rank in the fast suite, and so many in the slow one."""
    counts = [1, pytest.param(count, marks=pytest.mark.slow)]
    return pytest.mark.parametrize("ranks", counts, indirect=True, ids=lambda n: f"{n}ranks")


def box(cells, size=1.0, shape=None, comm=WORLD):
    """A box with that many cells along each axis, of simplices unless `shape` says otherwise."""
    corners = [np.zeros(len(cells)), size * np.ones(len(cells))]
    if len(cells) == 1:
        return mesh.create_interval(comm, cells[0], [0, size])
    make = mesh.create_rectangle if len(cells) == 2 else mesh.create_box
    default = "triangle" if len(cells) == 2 else "tetrahedron"
    return make(comm, corners, cells, getattr(mesh.CellType, shape or default))


def field(domain, start=None, degree=1, name="c"):
    c = fem.Function(fem.functionspace(domain, ("Lagrange", degree)), name=name)
    if start:
        c.interpolate(start)
    return c


def integral(domain, form):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def gap(a, b):
    """The largest difference between two Functions' values, on any rank."""
    return a.function_space.mesh.comm.allreduce(
        np.abs(a.x.array - b.x.array).max(initial=0), MPI.MAX
    )


def pfhub_start(p):
    x, y = p[0], p[1]
    wave = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.01 * (wave + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


def spinodal(domain, degree=1, seed=None, **options):
    """PFHub 1, from its own start or, with a seed, from noise."""
    c = field(domain, pfhub_start, degree)
    if seed is not None:
        gs.randomize(c, 0.5, 0.05, seed)
    return gs.GradientFlow(
        gs.Conserved(c, mobility=5),
        inner(grad(c), grad(c)) * dx,
        5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * dx,
        **options,
    )


def run(flow, t_end, *args, **options):
    return gs.solve(flow, t_end, *args, progress=False, **options)


def energies(result, times):
    return np.interp(list(times), result.history["t"], result.history["energy"])


def _wave(k):
    def start(x):
        return 0.1 + 0.3 * np.cos(x[0] + k) * np.cos((1 + k) * x[1]) + 0.2 * np.sin(2 * x[0] - x[2])

    return start


def _single(dynamics, quadratic, potential):
    def make(u, v, **options):
        return gs.GradientFlow(dynamics(u), quadratic(u), potential(u), **options)

    return make


def _gradient(u):
    return 0.05 * inner(grad(u), grad(u)) * dx


def _well(u):
    return (u**2 - 1) ** 2 / 4 * dx


def _mixed(u, v, **options):
    """Conserved and not, with coupled gradients and two potentials."""
    quadratic = _gradient(u) + _gradient(v) + 0.04 * inner(grad(u), grad(v)) * dx + u**2 * dx
    potentials = [_well(u), _well(v) + 0.3 * u**2 * v * dx]
    return gs.GradientFlow(
        [gs.Conserved(u), gs.Nonconserved(v, 2)], quadratic, potentials, **options
    )


def _nonlocal(u):
    return [_gradient(u), gs.InverseLaplacian(u, 0.7)]


MODELS = {
    "allen_cahn": lambda u, v, **k: gs.models.allen_cahn(u, epsilon=0.5, **k),
    "cahn_hilliard": lambda u, v, **k: gs.models.cahn_hilliard(u, epsilon=0.5, **k),
    "flory_huggins": lambda u, v, **k: gs.models.flory_huggins(u, epsilon=0.4, theta=3, **k),
    "thin_film": lambda u, v, **k: gs.models.thin_film(u, epsilon=0.3, **k),
    "block_copolymer": lambda u, v, **k: gs.models.block_copolymer(
        u, v, epsilon_u=0.4, epsilon_v=0.3, sigma=2, alpha=0.1, beta=-0.75, mobility_v=0.5, **k
    ),
    "multi_component": lambda u, v, **k: gs.models.multi_component([u, v], epsilon=0.3, **k),
    "phase_field_crystal": lambda u, v, **k: gs.models.phase_field_crystal(u, epsilon=0.3, **k),
    "volume_preserving": _single(gs.VolumePreserving, _gradient, _well),
    "nonlocal_l2": _single(gs.Nonconserved, _nonlocal, _well),
    "nonlocal_forced": _single(lambda u: gs.Conserved(u, source=0.1 - 0.2 * u), _nonlocal, _well),
    "forced_volume": _single(lambda u: gs.VolumePreserving(u, 2, source=0.1), _nonlocal, _well),
    "mixed": _mixed,
}


def model(name, domain, degree=1, **options):
    """One of MODELS from a smooth start, meant for a box of side 2π."""
    u, v = (field(domain, _wave(k), degree, name) for k, name in enumerate("uv"))
    return MODELS[name](u, v, **options)
