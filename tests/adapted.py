"""Small flows on coarse meshes, for `adapt`. Each can also be made on a fine mesh, to compare."""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

WORLD = MPI.COMM_WORLD


def square(cells, side=24, shape="triangle", comm=WORLD):
    return mesh.create_rectangle(comm, [(0, 0), (side, side)], (cells, cells), mesh.CellType[shape])


def function(domain, degree=2, name="u", shape=None):
    return fem.Function(fem.functionspace(domain, ("Lagrange", degree, shape)), name=name)


def slopes(u):
    """With `wells`, an interface is tanh(x)."""
    return inner(grad(u), grad(u)) / 2 * dx


def wells(u):
    return (u**2 - 1) ** 2 / 2 * dx


def cells(u):
    topology = u.function_space.mesh.topology
    return topology.index_map(topology.dim).size_global


def disc(domain, radius=15, degree=2, **options):
    """A quarter. Its radius is √(R² − 2t)."""
    u = function(domain, degree)
    gs.starts.seeds(u, np.zeros(domain.geometry.dim), radius, width=1, outside=-1)
    return gs.GradientFlow(gs.Nonconserved(u), slopes(u), wells(u), **options)


def pair(domain):
    """Two conserved drops, one across the seams. In a box of 48, the small one soon vanishes."""
    u = function(domain)
    flow = gs.GradientFlow(gs.Conserved(u), slopes(u), wells(u), periodic=True)
    gs.starts.seeds(u, [(5, 4), (28, 27)], [8, 4], width=1, inside=1.03, outside=-0.97)
    return flow


def steered(comm=WORLD):
    """A front on a line, and callbacks that change a Constant, a Function and the field."""
    line = mesh.create_interval(comm, 6, [0, 60])
    u, push = function(line, 3), fem.Constant(line, 0.2)
    gs.starts.seeds(u, [0], 10, width=1, outside=-1)
    bias = fem.Function(fem.functionspace(line, ("DG", 0)), name="bias")
    flow = gs.GradientFlow(gs.Nonconserved(u), slopes(u), wells(u) - (push + bias) * u * dx)

    def change(_):
        push.value = 0.1
        bias.interpolate(lambda x: 0.2 * (x[0] < 20))

    def nucleate(_):
        gs.starts.seeds(u, [44], 3, width=1, outside=-1, add=True)

    return flow, {"callback": [gs.At(5, change), gs.At(12, nucleate)], "record": {"E": slopes(u)}}


def run(flow, t_end, finest=None, **options):
    return gs.solve(flow, t_end, adapt=gs.Refine(finest), progress=False, **options)


def at(result, name, times):
    return np.interp(times, result.history["t"], result.history[name])


def outline(domain, dim, where):
    return mesh.meshtags(domain, dim, mesh.locate_entities(domain, dim, where), 1)


def crowded(domain):
    """Tags, both kinds of condition, time, data, an Equilibrium field, a rate, and callbacks."""
    u, heat, w = function(domain), function(domain, 1, "heat"), function(domain, 2, "w", (2,))
    x, t, k = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0), fem.Constant(domain, 0.1)
    floor = ufl.Measure("ds", domain, subdomain_data=outline(domain, 1, lambda x: x[1] < 1e-9))
    left = ufl.Measure("dx", domain, subdomain_data=outline(domain, 2, lambda x: x[0] < 8.01))
    stiff = fem.Function(fem.functionspace(domain, ("DG", 0)), name="stiff")
    stiff.interpolate(lambda x: 1 + (x[1] > 8))
    V, W, top = u.function_space, w.function_space, lambda x: x[1] > 23.99
    pulled, nodes = fem.Function(W.sub(1).collapse()[0]), fem.locate_dofs_geometrical
    pulled.interpolate(lambda x: 0.01 * x[0])
    pairs = nodes((W.sub(1), pulled.function_space), top)
    held = [fem.dirichletbc(pulled, pairs, W.sub(1)), gs.Dirichlet([0, 0], floor(1))]
    strain = ufl.sym(grad(w)) - 0.1 * u * ufl.Identity(2)
    warm = gs.Dirichlet(0.01 * t * ufl.sin(x[1] / 8), lambda x: x[0] > 23.99)
    flow = gs.GradientFlow(
        [
            gs.Nonconserved(u, bcs=[fem.dirichletbc(-1.0, nodes(V, top), V)], source=-0.3 * heat),
            gs.Nonconserved(heat, 20, source=gs.rate(u) / 2, bcs=[warm]),
            gs.Equilibrium(w, bcs=held),
        ],
        slopes(u) + slopes(heat),
        [wells(u) + stiff * inner(strain, strain) * dx, -k * u * floor(1) + 0.02 * u * left(1)],
        time=t,
    )
    ahead = fem.form(u * floor(1)), fem.form(u * x[0] * left(1))
    copy, formula = fem.Function(V), fem.Expression(u**2, V.element.interpolation_points)

    def compiled(_):
        return domain.comm.allreduce(sum(map(fem.assemble_scalar, ahead)))

    def fresh(_):
        copy.interpolate(formula)
        return domain.comm.allreduce(fem.assemble_scalar(fem.form(copy * x[0] * floor(1))))

    def wet(_):
        k.value = 0.3

    record = {"wet": u * floor(1), "w": w[1] * dx, "compiled": compiled, "fresh": fresh}
    start = {u: ufl.tanh(13 - ufl.sqrt(inner(x, x)))}
    return flow, {"record": record, "callback": gs.At(3, wet), "start": start}
