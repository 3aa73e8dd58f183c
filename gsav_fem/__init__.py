"""Energy-stable gradient flows for DOLFINx by the G-SAV method.

Write a free energy in UFL, put it in a `GradientFlow`, and call `solve`. Then `load` opens the
saved run, `analysis` measures its fields, and `film` and `plot_field` draw them.

Under MPI, each process is called a rank. Calls are collective: make each of them on every rank,
unless its help says otherwise.

Example:
    The examples of the other names each continue from this one.

    >>> from mpi4py import MPI
    >>> import gsav_fem as gs
    >>> import numpy as np
    >>> import ufl
    >>> from dolfinx import fem, mesh
    >>> from ufl import ds, dx, grad, inner
    >>> domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (20, 20)], (20, 20))
    >>> V = fem.functionspace(domain, ("Lagrange", 1))
    >>> c = fem.Function(V, name="c")
    >>> c.interpolate(lambda x: 0.5 + 0.05 * np.cos(np.pi * x[0] / 10))
    >>> interfaces = inner(grad(c), grad(c)) * dx
    >>> wells = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * dx
    >>> flow = gs.GradientFlow(gs.Conserved(c, mobility=5), interfaces, wells)
"""

from . import _requirements, analysis, models, starts  # noqa: F401
from ._version import __version__
from .adapt.settings import Refine
from .alloys.calphad import calphad
from .alloys.kks import kks
from .alloys.table import table
from .control.settings import Adaptive
from .errors import AccuracyWarning, ResolutionWarning, StepError
from .flow import slips
from .flow.dirichlet import Dirichlet
from .flow.drives import chemical_potential, rate
from .flow.dynamics import Conserved, Diffusing, Nonconserved, VolumePreserving
from .flow.equilibrium import Equilibrium
from .flow.functions import randomize
from .flow.gradient_flow import (
    GradientFlow,
    InverseLaplacian,
    SquaredLaplacian,
)
from .flow.logarithm import xlogx
from .flow.noise import Noise
from .flow.normal import normal
from .galerkin.potentials import foreign
from .grains.callback import Grains
from .io.saved import SavedRun, load
from .meshfiles.reader import read_mesh
from .method.schemes import ClassicSAV, ExplicitSAV, ImplicitSAV, LagrangeMultiplier
from .method.transforms import Exp, Power, Sqrt, Tanh, Transform
from .plot.films import film
from .plot.plots import plot_energy, plot_field
from .run import signals
from .run.callbacks import At, SteadyState
from .run.loop import Result
from .run.stepper import Stepper
from .solving import solve

__all__ = [
    "AccuracyWarning",
    "Adaptive",
    "At",
    "ClassicSAV",
    "Conserved",
    "Diffusing",
    "Dirichlet",
    "Equilibrium",
    "Exp",
    "ExplicitSAV",
    "GradientFlow",
    "Grains",
    "ImplicitSAV",
    "InverseLaplacian",
    "LagrangeMultiplier",
    "Noise",
    "Nonconserved",
    "Power",
    "Refine",
    "ResolutionWarning",
    "Result",
    "SavedRun",
    "Sqrt",
    "SquaredLaplacian",
    "SteadyState",
    "StepError",
    "Stepper",
    "Tanh",
    "Transform",
    "VolumePreserving",
    "__version__",
    "analysis",
    "calphad",
    "chemical_potential",
    "film",
    "kks",
    "load",
    "models",
    "normal",
    "plot_energy",
    "plot_field",
    "randomize",
    "rate",
    "read_mesh",
    "solve",
    "starts",
    "table",
    "xlogx",
]

signals.end_job_on_uncaught_error()
slips.explain_slips()
foreign.teach_ffcx()
