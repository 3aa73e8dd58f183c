"""Orders in space and time on a manufactured Allen–Cahn solution: NIST's PFHub benchmark 7a."""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import ufl
from dolfinx import fem, mesh

import common

KAPPA, T_END = 4e-4, 8


def error(cells: int, degree: int, dt: float) -> float:
    """The L² error at the end, with that many cells along x."""
    domain = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0, 0), (1, 0.5)], (cells, cells // 2), mesh.CellType.quadrilateral
    )
    (eta,) = common.fields(domain, degree, "eta")
    space, time = eta.function_space, fem.Constant(domain, 0.0)
    (x, y), t, pi = ufl.SpatialCoordinate(domain), ufl.variable(time), np.pi
    front = 0.25 + 0.0075 * t * ufl.sin(8 * pi * x) + 0.03 * ufl.sin(22 * pi * x + 0.0625 * pi * t)
    exact = (1 - ufl.tanh((y - front) / (2 * KAPPA) ** 0.5)) / 2
    reaction = 4 * exact * (exact - 1) * (exact - 0.5)
    source = ufl.diff(exact, t) + reaction - KAPPA * ufl.div(ufl.grad(exact))
    eta.interpolate(fem.Expression(exact, space.element.interpolation_points))

    def side(height: float, value: float) -> fem.DirichletBC:
        dofs = fem.locate_dofs_geometrical(space, lambda p: np.isclose(p[1], height))
        return fem.dirichletbc(value, dofs, space)

    flow = gs.GradientFlow(
        gs.Nonconserved(eta, source=source, bcs=[side(0, 1.0), side(0.5, 0.0)]),
        quadratic=KAPPA / 2 * ufl.inner(ufl.grad(eta), ufl.grad(eta)) * ufl.dx,
        potential=eta**2 * (1 - eta) ** 2 * ufl.dx,
        periodic="x",
        time=time,
    )
    gs.solve(flow, T_END, dt, progress=False)
    return common.integral((eta - exact) ** 2 * ufl.dx(degree=2 * degree + 4)) ** 0.5


def study(runs: list[tuple[int, int, float]]) -> str:
    """A table of the errors of runs that each halve the last one's cell or step."""
    rows, last = [], None
    for cells, degree, dt in runs:
        found = error(cells, degree, dt)
        rows.append(
            [cells, degree, dt, f"{found:.3e}", f"{np.log2(last / found):.2f}" if last else ""]
        )
        last = found
        common.say(f"{cells} cells of degree {degree}, dt = {dt:g} done")
    return common.table(["cells", "degree", "dt", "L² error", "order"], rows)


if __name__ == "__main__":
    args = common.arguments(__doc__, rows=3, full={"rows": 4})
    halvings = [2**row for row in range(args.rows)]
    common.report(
        args,
        "In space",
        study([(64 * n, 1, 0.02) for n in halvings]),
        study([(32 * n, 2, 0.01) for n in halvings]),
        "In time",
        study([(64, 4, 0.2 / n) for n in halvings]),
    )
