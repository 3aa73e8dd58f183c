"""Whether a mobility in the fields has been cut off at zero."""

from ..errors import AccuracyWarning
from .run import Run


class NegativeMobility:
    def __init__(self, run: Run) -> None:
        self._run = run

    def check(self) -> Warning | None:
        mobilities, t = self._run.problem.mobilities, self._run.observables.t
        mobilities.read(self._run.newest)
        for part in mobilities.parts:
            part.measure()
            if part.dip:
                return AccuracyWarning(
                    f"At t = {t:g} the mobility of {part.mobility.names} has dipped to "
                    f"{part.dip:.3g}, because the fields overshoot its range. It counts as zero "
                    "there, which may pin an interface. Refine the mesh, or write the mobility "
                    "with abs() or ufl.max_value(mobility, 0)."
                )
        return None
