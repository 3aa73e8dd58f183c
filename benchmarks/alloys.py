"""The CPU time of a step with `kks` beside parabolas in closed form, and with `table`. One rank."""

import time
from typing import Any

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
from dolfinx import fem, mesh
from ufl import dx, grad, inner

BOX, TRIANGLE = mesh.CellType.quadrilateral, mesh.CellType.triangle
TURNS, STEPS = 5, 12  # the runs take turns, since the speed of a machine drifts
CASES = {
    "degree 1 on 64² squares of triangles": (TRIANGLE, 64, 1, False, dx),
    "the same, both with a quadrature of degree 4": (TRIANGLE, 64, 1, False, dx(degree=4)),
    "degree 2 on 32² squares of triangles": (TRIANGLE, 32, 2, False, dx),
    "degree 1 on a box of 128²": (BOX, 128, 1, False, dx),
    "the same, lumped": (BOX, 128, 1, True, dx),
    "lumped degree 4 on a box of 32²": (BOX, 32, 4, True, dx),
}
A, B = 0.0371370, 0.7210002  # the common tangent of the two logarithmic phases


def logarithmic(c: Any, h: Any) -> Any:
    def mixing(c: Any) -> Any:
        return gs.xlogx(c) + gs.xlogx(1 - c)

    first = lambda c: mixing(c) + 2 * c + c * (1 - c)  # noqa: E731
    return gs.kks(c, [1 - h, h], [first, lambda c: mixing(c) + (1.5 - c / 2) * (1 - c)])


def parabolic(c: Any, h: Any) -> Any:
    """With the same tangent points and curvatures."""
    first, second = 1 / (A * (1 - A)) - 2, 1 / (B * (1 - B)) + 1
    return (c - A - (B - A) * h) ** 2 / (2 * ((1 - h) / first + h / second))


def tabled(count: int) -> Any:
    x = np.linspace(-1, 1, count)
    return lambda c, h: gs.table(x, 5 * x**2)(c - A - (B - A) * h)


def begun(bulk: Any, dt: Any, shape: Any, cells: int, degree: int, lumped: bool, dx: Any) -> Any:
    """A disc that grows, after its set-up and its first steps."""
    domain = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (40, 40)], (cells, cells), shape)
    c, eta = (fem.Function(fem.functionspace(domain, ("Lagrange", degree))) for _ in range(2))
    gs.starts.seeds(eta, (0, 0), 12, width=2**0.5)
    h, nodal = (x**3 * (10 - 15 * x + 6 * x**2) for x in (eta, eta.x.array))
    c.x.array[:] = 0.06 + 0.66 * nodal
    dynamics, potential = [gs.Conserved(c), gs.Nonconserved(eta)], bulk(c, h) + (eta - eta**2) ** 2
    gradient = inner(grad(eta), grad(eta)) / 2 * dx
    stepper = gs.Stepper(gs.GradientFlow(dynamics, gradient, potential * dx, lumped=lumped), dt)
    for _ in range(20):
        stepper.step()
    return stepper


def costs(steppers: list[gs.Stepper]) -> Any:
    """Milliseconds a step."""
    totals = np.zeros(len(steppers))
    for _, (i, stepper) in ((turn, each) for turn in range(TURNS) for each in enumerate(steppers)):
        start = time.process_time()
        for _ in range(STEPS):
            stepper.step()
        totals[i] += time.process_time() - start
    return 1e3 * totals / (TURNS * STEPS)


if __name__ == "__main__":
    for name, case in CASES.items():
        for kind, dt in {"fixed": 0.02, "default": gs.Adaptive()}.items():
            plain, full = costs([begun(bulk, dt, *case) for bulk in (parabolic, logarithmic)])
            print(f"{name}, {kind} steps: {plain:.1f} and {full:.1f} ms, {full / plain:.1f} times")
    counts, case = (10, 1000, 100_000), next(iter(CASES.values()))
    found = costs([begun(tabled(count), 0.02, *case) for count in counts])
    print(f"tables of {counts} points: {found.round(1).tolist()} ms")
