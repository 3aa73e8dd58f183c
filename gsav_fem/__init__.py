"""Energy-stable gradient flows for DOLFINx by the G-SAV method."""

from . import _requirements, models, signals  # noqa: F401
from .callbacks import SteadyState
from .errors import AccuracyWarning, StepError
from .flow import (
    Conserved,
    GradientFlow,
    InverseLaplacian,
    Nonconserved,
    SquaredLaplacian,
    VolumePreserving,
)
from .functions import randomize, xlogx
from .io.meshes import read_mesh
from .io.plots import plot_energy, plot_field
from .run import solve
from .stepper import Stepper
from .stepping.adaptive import Adaptive
from .stepping.schemes import ClassicSAV, ExplicitSAV, ImplicitSAV, LagrangeMultiplier
from .stepping.transforms import Exp, Power, Sqrt, Tanh, Transform

__all__ = [
    "AccuracyWarning",
    "Adaptive",
    "ClassicSAV",
    "Conserved",
    "Exp",
    "ExplicitSAV",
    "GradientFlow",
    "ImplicitSAV",
    "InverseLaplacian",
    "LagrangeMultiplier",
    "Nonconserved",
    "Power",
    "Sqrt",
    "SquaredLaplacian",
    "SteadyState",
    "StepError",
    "Stepper",
    "Tanh",
    "Transform",
    "VolumePreserving",
    "models",
    "plot_energy",
    "plot_field",
    "randomize",
    "read_mesh",
    "solve",
    "xlogx",
]

signals.end_job_on_uncaught_error()
