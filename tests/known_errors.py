"""Random flows whose sources make a chosen formula their solution, to judge `verify=True`.

`python tests/known_errors.py FIRST LAST` prints its estimates over the true errors, and its cost.
"""

import sys
import time
import warnings
from contextlib import redirect_stderr
from io import StringIO
from typing import NamedTuple

import gsav_fem as gs
import numpy as np
import ufl
from dolfinx import fem
from gsav_fem.demo import integral
from ufl import div, dx, grad, inner

from problems import box, field

SIDE = 8.0


class Verdict(NamedTuple):
    kind: str
    true: float
    ratio: float  # the sum of the two estimates over the true error
    cost: float  # of the call with verify over the call without


def drawn(seed):
    """A flow, the options of `solve`, the exact solution, and a description."""
    random = np.random.default_rng(seed)
    shape = random.choice(["interval", "triangle", "quadrilateral"])
    degree, dim = (
        int(random.integers(1, 5 if shape == "quadrilateral" else 4)),
        1 + (shape != "interval"),
    )
    nodes, conserved = random.integers(16, 49), random.random() < 0.5
    adapt = shape != "quadrilateral" and random.random() < 0.3
    domain = box([2 if adapt else nodes // degree] * dim, SIDE, None if dim == 1 else shape)
    u, x = field(domain, degree=degree, name="u"), ufl.SpatialCoordinate(domain)
    t, number = fem.Constant(domain, 0.0), lambda *ends: fem.Constant(domain, random.uniform(*ends))
    clock = ufl.variable(t)

    def wave():
        ks = [fem.Constant(domain, np.pi / SIDE * random.integers(1, 4)) for _ in range(dim)]
        swing = number(0.4, 1.2) * ufl.cos(number(0.3, 2) * clock + number(0, 6))
        return swing * np.prod([ufl.cos(k * x[i]) for i, k in enumerate(ks)])

    exact, kappa, depth = ufl.sin(wave() + wave()), number(0.3, 1.5), number(0.2, 1)
    mu = depth * (exact**3 - exact) - kappa * div(grad(exact))
    source = ufl.diff(exact, clock) + (-div(grad(mu)) if conserved else mu)
    dynamics = (gs.Conserved if conserved else gs.Nonconserved)(u, source=source)
    energies = kappa / 2 * inner(grad(u), grad(u)) * dx, depth * (u**2 - 1) ** 2 / 4 * dx
    flow = gs.GradientFlow(dynamics, *energies, time=t, lumped=shape == "quadrilateral")
    fixed = random.random() < 0.3
    dt = 10 ** random.uniform(-2, -1.2) if fixed else gs.Adaptive(10 ** random.uniform(-3, -1.5))
    options = {"t_end": random.uniform(2, 5), "dt": dt, "start": {u: exact}, "progress": False}
    options["adapt"] = gs.Refine(SIDE * degree / nodes) if adapt else None
    kind = f"{type(dynamics).__name__}, {shape} {degree}{', fixed' * fixed}{', adapted' * adapt}"
    return flow, options, exact, kind


def estimated_over_true(seed, turns=(True,)):
    seconds = {}
    for verify in turns:
        flow, options, exact, kind = drawn(seed)
        with warnings.catch_warnings(action="ignore"), redirect_stderr(StringIO()):
            begin, result = time.perf_counter(), gs.solve(flow, verify=verify, **options)
        seconds[verify] = time.perf_counter() - begin
    (u,), measure = flow.fields, dx(flow.mesh, degree=10)
    exact = ufl.replace(exact, {x: ufl.SpatialCoordinate(flow.mesh) for x in _places(exact)})
    mean = fem.Constant(flow.mesh, integral(u * measure) / integral(1 * measure))
    true = np.sqrt(integral((u - exact) ** 2 * measure) / integral((u - mean) ** 2 * measure))
    cost = seconds[True] / seconds.get(False, np.nan)
    return Verdict(kind, true, sum(result.errors["u"]) / true, cost)


def _places(expr):
    return ufl.algorithms.extract_type(expr, ufl.SpatialCoordinate)


if __name__ == "__main__":
    verdicts = []
    for seed in range(*map(int, sys.argv[1:])):
        verdicts.append(found := estimated_over_true(seed, (True, False, True)))  # once to compile
        print(seed, "{}: true {:.1e}, ratio {:.2f}, cost {:.1f}".format(*found), flush=True)
    _, _, ratios, costs = zip(*verdicts, strict=True)
    within = sum(0.5 <= ratio <= 2 for ratio in ratios)
    print(f"{within} of {len(ratios)} are within a factor of 2.")
    print("The least, median and largest cost:", np.percentile(costs, [0, 50, 100]).round(1))
