"""Whether a phase of `kks` has a composition that means nothing, inside an interface."""

from ..errors import AccuracyWarning
from .run import Run


class OddInterface:
    """In the bulk that ends the run. In an interface it often passes."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def check(self) -> Warning | None:
        if (doubt := self._run.problem.limits.doubt) is None:
            return None
        return AccuracyWarning(
            f"At t = {self._run.observables.t:g}, inside an interface: {doubt} If the bulk is "
            "sound, start from c = Σ hᵢcᵢ with the fractions hᵢ, and refine the mesh or use "
            "lumped=True."
        )
