"""Random flows in which all kinds of terms meet, in 1-D and 2-D and in any units.

SciPy solves the same lumped elements from matrices that are built here, by hand.
`python tests/mixed_draws.py FIRST LAST` surveys the errors and the steps over those seeds.
"""

import sys
import warnings
from dataclasses import dataclass, field
from itertools import pairwise
from types import SimpleNamespace

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp

import draws

NUMPY = SimpleNamespace(
    cos=np.cos, sin=np.sin, sign=np.sign, conditional=np.where, min_value=np.minimum
)
SHAPES = {1: ([32], [12.0]), 2: ([7, 5], [7.0, 5.0])}  # cells and lengths
# Of u and u². They are quadratic, so their mean on a cell does not depend on the quadrature.
MOBILITIES = {
    None: lambda u, square: 1.0,
    "tenfold": lambda u, square: 0.1 + square,
    "lopsided": lambda u, square: (1.001 + 2 * u + square) / 2,
}
# Of the time s, over the length of the run.
CLOCKS = {
    None: lambda s, m: 1.0,
    "off": lambda s, m: m.conditional(s < 0.45, 1.0, 0.01),
    "pulse": lambda s, m: m.conditional(abs(s - 0.605) < 0.005, 20.0, 0.0),
    "ramp": lambda s, m: m.min_value(s / 0.3, 1.0),
    "flip": lambda s, m: m.sign(0.3 - s),
}


@dataclass
class Species:
    conserved: bool
    kappa: float
    kind: str
    parameter: float
    mobility: float
    varying: str | None
    slowed: str | None  # the clock on the mobility
    quench: str | None  # and that on a further u²/2
    source: str | None
    strength: float
    fed: str | None  # and that on the source
    velocity: float
    unit: float
    start: np.ndarray = field(repr=False)


@dataclass
class Draw:
    dim: int
    species: list[Species]
    coupling: float
    charge: float  # of the first field, in an Equilibrium field w
    sign: int  # of w's own energy
    t_end: float
    length: float  # the units
    energy: float
    time: float


def grid(dim):
    """The nodes, and the nodes of each cell."""
    counts, lengths = SHAPES[dim]
    axes = [np.linspace(0, length, n + 1) for n, length in zip(counts, lengths, strict=True)]
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
    n = np.arange(len(x)).reshape([count + 1 for count in counts])
    if dim == 1:
        return x, np.c_[n[:-1], n[1:]]
    corners = [(n[:-1, :-1], middle, n[1:, 1:]) for middle in (n[1:, :-1], n[:-1, 1:])]
    return x, np.vstack([np.stack(each, axis=-1).reshape(-1, 3) for each in corners])


def draw(seed):
    rng = np.random.default_rng([18, seed])

    def pick(*options):
        return options[rng.integers(len(options))]

    def decades(low, high):
        return float(10 ** rng.uniform(low, high))

    dim = pick(1, 1, 2)
    x = grid(dim)[0]

    def species():
        kind, conserved = pick("well", "well", "single", "penalty", "logarithm"), pick(True, False)
        mean, noise = rng.uniform(-0.5, 0.5), rng.uniform(-1, 1, len(x))
        wave = np.cos(x @ rng.uniform(0.2, 1, dim) + rng.uniform(0, 6))
        drop = 0.9 * np.tanh(rng.uniform(2, 4) - np.linalg.norm(x - rng.uniform(0, 5, dim), axis=1))
        local = (kind == "single" or not conserved) and pick(True, False, False)
        free = kind != "logarithm"  # a source or a flux could drive that out of its domain
        source = pick(None, *draws.SOURCES) if free else None
        fed = pick(None, *CLOCKS)
        return Species(
            conserved,
            0.0 if local else decades(-0.3, 0.3),
            kind,
            {"single": decades(-1, 1), "penalty": decades(1, 4)}.get(kind, rng.uniform(1, 6)),
            decades(-1, 1),
            pick(None, *MOBILITIES),
            pick(None, None, None, "off"),
            pick(None, None, None, "off", "ramp"),
            source,
            decades(-3, -1),
            "off" if (source, fed) == ("reaction", "flip") else fed,  # or it would blow up
            free * pick(0.0, 0.0, float(pick(-1, 1) * decades(-2, -0.5))),
            pick(1.0, decades(-6, 6)),
            pick(mean + 0.4 * noise, mean + 0.4 * wave, drop, mean + decades(-5, -2) * noise),
        )

    both, si = [species() for _ in range(pick(1, 1, 2))], pick(True, False)
    units = [decades(*span) if si else 1.0 for span in ((-9, -6), (6, 10), (-6, 6))]
    charge = pick(0.0, 0.0, float(rng.uniform(0.1, 0.3)))
    coupling = pick(0.0, float(rng.uniform(-0.1, 0.1)))
    return Draw(dim, both, coupling, charge, pick(-1, 1), decades(-1, 2.3), *units)


def flow(case, comm=MPI.COMM_SELF):
    counts, lengths = SHAPES[case.dim]
    size = [length * case.length for length in lengths]
    if case.dim == 1:
        domain = mesh.create_interval(comm, counts[0], [0, size[0]])
    else:
        domain = mesh.create_rectangle(comm, [(0, 0), size], counts)
    V, clock = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0)

    def constant(value):  # so that all draws of one shape share their compiled forms
        return fem.Constant(domain, float(value))

    x, t = ufl.SpatialCoordinate(domain)[0] / constant(case.length), clock / constant(case.time)
    s, dynamics, plain, gradients, density = t / constant(case.t_end), [], [], [], 0
    for each in case.species:
        f = fem.Function(V)
        f.x.array[:] = each.unit * each.start[numbers(case, V)]
        u, speed = f / constant(each.unit), each.unit / case.time
        mobility = (
            each.mobility * speed * each.unit / case.energy * case.length ** (2 * each.conserved)
        )
        mobility *= MOBILITIES[each.varying](u, u**2) * CLOCKS[each.slowed](s, ufl)
        source = flux = None
        if each.source:
            source = constant(speed * each.strength) * CLOCKS[each.fed](s, ufl)
            source *= draws.SOURCES[each.source](u, x, t, ufl)
        if each.velocity:
            flux = constant(speed * case.length * each.velocity) * ufl.as_vector([u] * case.dim)
        kind = gs.Conserved if each.conserved else gs.Nonconserved
        dynamics.append(kind(f, mobility, source=source, flux=flux))
        if each.kappa:
            kappa = each.kappa * case.energy * (case.length / each.unit) ** 2
            gradients.append(constant(kappa / 2) * ufl.grad(f) ** 2 * ufl.dx)
        density += draws.energy_and_force(each.kind, each.parameter)[0](u)
        density += CLOCKS[each.quench](s, ufl) * u**2 / 2 if each.quench else 0
        plain.append(u)
    density += case.coupling * plain[0] * plain[1] if len(plain) == 2 else 0
    if case.charge:
        dynamics.append(gs.Equilibrium(w := fem.Function(V)))
        own = constant(case.length**2) * ufl.grad(w) ** 2 + w**2
        density += constant(case.charge) * plain[0] * w + constant(case.sign / 2) * own
    potential = constant(case.energy) * density * ufl.dx
    return gs.GradientFlow(dynamics, gradients or None, potential, lumped=True, time=clock)


def numbers(case, V):
    """The place in `grid` of each of the space's nodes."""
    x = V.tabulate_dof_coordinates()[:, : case.dim] / case.length
    return np.linalg.norm(x[:, None] - grid(case.dim)[0], axis=2).argmin(axis=1)


def reference(case, rtol=1e-8, method="LSODA", atol=1e-12):
    """The plain fields at SciPy's own steps: an array by time, field and node."""
    (x, cells), dim, count = grid(case.dim), case.dim, len(case.species)
    corners = np.concatenate([np.ones((*cells.shape, 1)), x[cells]], axis=2)
    volumes = np.abs(np.linalg.det(corners)) / dim
    slopes = np.zeros((dim, len(cells), len(x)))
    slopes[:, np.arange(len(cells))[:, None], cells] = np.linalg.inv(corners)[:, 1:].swapaxes(0, 1)
    masses = np.bincount(cells.ravel(), np.repeat(volumes, dim + 1)) / (dim + 1)
    gradient = slopes.reshape(-1, len(x))
    gain = gradient.T * np.tile(volumes, dim) / masses[:, None]  # −∇· of a flux on the cells
    minus_laplacian = gain @ gradient
    response = -case.sign * case.charge**2 * np.linalg.inv(minus_laplacian + np.eye(len(x)))
    forces = [draws.energy_and_force(each.kind, each.parameter)[1] for each in case.species]

    def rates(t, y):
        fields, s, result = y.reshape(count, -1), t / case.t_end, []
        for i, (each, u) in enumerate(zip(case.species, fields, strict=True)):
            mu = forces[i](u) + each.kappa * (minus_laplacian @ u)
            mu += CLOCKS[each.quench](s, NUMPY) * u if each.quench else 0
            mu += case.coupling * fields[1 - i] if count == 2 else 0
            mu += response @ u if i == 0 else 0
            mean, m = u[cells].mean(axis=1), each.mobility * CLOCKS[each.slowed](s, NUMPY)
            if each.conserved:
                square = ((u[cells] ** 2).mean(axis=1) + (dim + 1) * mean**2) / (dim + 2)
                m *= MOBILITIES[each.varying](mean, square) + 0 * mean
                rate = -gain @ (np.tile(m, dim) * (gradient @ mu))
            else:
                rate = -m * MOBILITIES[each.varying](u, u**2) * mu
            rate += gain @ np.tile(each.velocity * mean, dim)
            if each.source:
                strength = each.strength * CLOCKS[each.fed](s, NUMPY)
                rate += strength * draws.SOURCES[each.source](u, x[:, 0], t, NUMPY)
            result.append(rate)
        return np.concatenate(result)

    clocks = [(e.slowed, e.quench, e.source and e.fed) for e in case.species]
    used = {name for names in clocks for name in names}
    times = {"off": [0.45], "pulse": [0.6, 0.61], "ramp": [0.3], "flip": [0.3]}
    ends = sorted({0.0, 1.0, *(s for name in used for s in times.get(name, ()))})
    steps = [np.concatenate([each.start for each in case.species])]
    for span in pairwise(ends):
        inside = case.t_end * np.array(span) * [1 + 1e-13, 1 - 1e-13]
        solution = solve_ivp(rates, inside, steps[-1], method, rtol=rtol, atol=atol)
        if not solution.success:
            solution = solve_ivp(rates, inside, steps[-1], "Radau", rtol=rtol, atol=atol)
        assert solution.success, solution.message
        steps += list(solution.y.T[1:])
    return np.reshape(steps, (-1, count, len(x)))


def error(case, exact, comm=MPI.COMM_SELF):
    """The largest error at the end, over the largest change of that field; and the run's stats."""
    problem, errors = flow(case, comm), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.ResolutionWarning)  # SciPy has the same grid
        result = gs.solve(problem, case.t_end * case.time, callback=_too_long, progress=False)
    for i, (each, f) in enumerate(zip(case.species, problem.fields, strict=True)):
        gap = f.x.array / each.unit - exact[-1, i, numbers(case, f.function_space)]
        errors.append(np.abs(gap).max() / np.abs(exact[:, i] - each.start).max())
    return max(errors), result.stats


def _too_long(stepper):
    return stepper.stats.steps > 5000


def scipy_steps(case):
    return len(reference(case, 1e-4, "BDF", 1e-6)) - 1


def main(first, last):
    errors, ratios = [], []
    for seed in range(first, last):
        case = draw(seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", gs.AccuracyWarning)
            try:
                found, stats = error(case, reference(case))
            except gs.StepError as failure:
                print(seed, "fails:", failure, flush=True)
                errors.append(np.inf), ratios.append(np.inf)
                continue
        rival = scipy_steps(case)
        errors.append(found), ratios.append(stats.steps / (3 * rival + 50))
        told = [str(w.message)[:60] for w in caught if w.category is gs.AccuracyWarning]
        print(seed, f"{found:.2e}", stats.steps, rival, stats.rejected, *told, flush=True)
    print("within 1%:", np.mean(np.array(errors) <= 0.01), "median error:", np.median(errors))
    print("within 3 times SciPy's steps plus 50:", np.mean(np.array(ratios) <= 1))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
