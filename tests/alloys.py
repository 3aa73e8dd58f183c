"""Alloys that several tests share. Their reference values are from SciPy and from pycalphad."""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

from launch import ROOT
from problems import box, field

ALZN = ROOT / "demos" / "alzn.tdb"
TIE_LINE, SLOPE = (0.0371370, 0.7210002), -0.3295713  # the common tangent of `regular`


def mixing(c):
    return gs.xlogx(c) + gs.xlogx(1 - c)


def regular(entropy=mixing):
    return [
        lambda c: entropy(c) + 2 * c + c * (1 - c),
        lambda c: entropy(c) + 1.5 * (1 - c) - c * (1 - c) / 2,
    ]


def fraction(eta):
    return eta**3 * (10 - 15 * eta + 6 * eta**2)


def two_phases(domain, energies, ends=(0.1, 0.6), degree=2, radius=8, **options):
    """A seed at the origin. Returns the flow and its bulk density."""
    c, eta = field(domain, degree=degree), field(domain, degree=degree, name="eta")
    centre = (0,) * domain.geometry.dim
    gs.starts.seeds(eta, centre, radius, width=2**0.5)
    gs.starts.seeds(c, centre, radius, width=2**0.5, inside=ends[1], outside=ends[0])
    bulk = gs.kks(c, [1 - fraction(eta), fraction(eta)], energies)
    flow = gs.GradientFlow(
        [gs.Conserved(c), gs.Nonconserved(eta)],
        inner(grad(eta), grad(eta)) / 2 * dx,
        (bulk + eta**2 * (1 - eta) ** 2) * dx,
        **options,
    )
    return flow, bulk


def evaluated(make, *columns):
    """What `make` gives for Functions with these values in successive cells, as rows."""
    domain = box((len(columns[0]),), comm=MPI.COMM_SELF)
    space = fem.functionspace(domain, ("DG", 0))
    functions = [fem.Function(space) for _ in columns]
    for function, column in zip(functions, columns, strict=True):
        function.x.array[space.dofmap.list[:, 0]] = column
    expression = fem.Expression(ufl.as_vector(make(*functions)), np.array([[0.5]]), MPI.COMM_SELF)
    return expression.eval(domain, np.arange(len(columns[0]), dtype=np.int32))[:, 0].T
