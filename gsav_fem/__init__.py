"""Energy-stable gradient flows for DOLFINx by the G-SAV method."""

from . import _requirements  # noqa: F401
from .errors import AccuracyWarning, StepError

__all__ = ["AccuracyWarning", "StepError"]
