"""What a check may see of a run."""

from typing import Any, Protocol

from ..galerkin.problem import Problem
from ..linear.base import Solver
from ..method.observables import EnergyScale, Observables
from ..parallel import Array


class Run(Protocol):
    problem: Problem
    solver: Solver

    @property
    def newest(self) -> Array:
        """The nodal values of the last accepted step."""

    @property
    def observables(self) -> Observables:
        """Its numbers."""

    @property
    def scale(self) -> EnergyScale: ...

    def amplitudes(self) -> Array:
        """By field, the size of the whole, and then that of its pattern about its mean."""

    def follow_potentials(self) -> None:
        """Count a change that was made to the potentials as work."""


class Present:
    """A run whose mesh may change. The checks keep this, and so their clocks and their memory."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def __getattr__(self, name: str) -> Any:
        return getattr(self.run, name)
