"""Whether a mobility or a diffusivity in the fields has been cut off at zero."""

from ..errors import AccuracyWarning
from .run import Run


class NegativeMobility:
    def __init__(self, run: Run) -> None:
        self._run = run

    def check(self) -> Warning | None:
        problem, t = self._run.problem, self._run.observables.t
        problem.mobilities.read(self._run.newest)
        problem.mobilities.measure()
        judges = [part.judge for part in problem.mobilities.parts]
        for judge in (*judges, *problem.diffusion.gauges.values()):
            if judge.dip:
                noun = judge.mobility.noun
                return AccuracyWarning(
                    f"At t = {t:g} the {judge.mobility.title} has dipped to {judge.dip:.3g}, "
                    "because the fields overshoot its range. It counts as zero there, which may "
                    f"pin an interface. Refine the mesh, or write the {noun} with abs() or "
                    f"ufl.max_value({noun}, 0)."
                )
        return None
