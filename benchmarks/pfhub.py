"""The problem that every benchmark runs, NIST's PFHub 1b, and the tools that they share."""

import os
import resource
import time
from collections.abc import Callable

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
from dolfinx import fem, mesh
from ufl import dx, grad, inner

SIDE = 200.0
TURNS = int(os.environ.get("GSAV_BENCH_TURNS", 3))  # side by side; each time is their median
# From a spectral solver with fourth-order time stepping, converged in space and time.
CONVERGED = {
    5: 317.02,
    10: 304.12,
    20: 209.43,
    50: 166.69,
    100: 129.88,
    200: 111.45,
    500: 92.20,
    1000: 73.98,
}


def size[T](full: T, toy: T) -> T:
    """A benchmark's own size, or under --toy one that only checks the script."""
    return toy if os.environ.get("GSAV_BENCH_TOY") else full


def start(p: np.ndarray) -> np.ndarray:
    x, y = p[0], p[1]
    wave = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.01 * (wave + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


def well[T](c: T) -> T:
    return 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2


def concentration(cells: int, shape: str, degree: int = 1, side: float = SIDE) -> fem.Function:
    """The start, on a square or a cube with that many cells along each side."""
    dim = 2 if shape in ("triangle", "quadrilateral") else 3
    make = mesh.create_rectangle if dim == 2 else mesh.create_box
    corners = [np.zeros(dim), np.full(dim, side)]
    domain = make(MPI.COMM_WORLD, corners, [cells] * dim, getattr(mesh.CellType, shape))
    c = fem.Function(fem.functionspace(domain, ("Lagrange", degree)), name="c")
    c.interpolate(start)
    if dim == 3:
        c.interpolate(lambda p: (start(p) + start(p[::-1])) / 2)
    return c


def spinodal(c: fem.Function, lumped: bool = False) -> gs.GradientFlow:
    dynamics = gs.Conserved(c, mobility=5)
    return gs.GradientFlow(dynamics, inner(grad(c), grad(c)) * dx, well(c) * dx, lumped=lumped)


def distance(values: np.ndarray, reference: np.ndarray) -> float:
    """The root-mean-square nodal difference, over the reference's standard deviation."""
    return np.sqrt(np.mean((values - reference) ** 2)) / reference.std()


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    """The result of a call, and its wall time on the slowest rank."""
    MPI.COMM_WORLD.barrier()
    begin = time.perf_counter()
    result = work()
    return result, MPI.COMM_WORLD.allreduce(time.perf_counter() - begin, MPI.MAX)


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The mean wall time of a call."""
    return timed(lambda: [work() for _ in range(repeats)])[1] / repeats


def gigabytes() -> float:
    """The peak resident memory of this process."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def row(*cells: object) -> None:
    """Print a row of a Markdown table, with floats to three digits."""
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")
