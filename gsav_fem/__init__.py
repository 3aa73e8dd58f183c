"""Energy-stable gradient flows for DOLFINx by the G-SAV method."""

from . import _requirements  # noqa: F401
from .errors import AccuracyWarning, StepError
from .io.meshes import read_mesh
from .io.plots import plot_energy, plot_field

__all__ = ["AccuracyWarning", "StepError", "plot_energy", "plot_field", "read_mesh"]
