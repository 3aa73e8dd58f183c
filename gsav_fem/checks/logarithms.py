"""Whether the solution stays above the cutoffs of its logarithms."""

from ..errors import AccuracyWarning
from ..galerkin.cutoffs import Cutoffs
from .run import Run


class Logarithms:
    """Below its cutoff x ln x is a parabola, so a solution that rests there is wrong.

    At a fixed step, this also lowers the automatic cutoff as far as that step can bear.
    """

    # Tuned: where the automatic cutoff starts at a fixed step. Steps that bear it are common.
    FIXED_START = 1e-4
    # Tuned: it moves by this factor, and stays this far below the solution.
    DECADE = 10
    # Tuned: a solution rests below a cutoff if it is there over this part of the time so far.
    RESTING = 0.25

    def __init__(self, run: Run, dt: float | None) -> None:
        self._run, self._dt, self._origin = run, dt, run.observables.t
        self._since: dict[bool, float] = {}

    @property
    def _cutoffs(self) -> Cutoffs:
        return self._run.problem.cutoffs

    def check(self) -> Warning | None:
        run, cutoffs = self._run, self._cutoffs
        for automatic in (False, True):
            # At the lowest cutoff an empty region is no fault, but one that is overdrawn is.
            level = -self.DECADE if automatic and cutoffs.at_lowest else 1
            if not cutoffs.passed(run.newest, automatic, level):
                self._since.pop(automatic, None)
            elif self._rests(self._since.setdefault(automatic, run.observables.t)):
                return AccuracyWarning(self._text(automatic))
        return None

    def _rests(self, since: float) -> bool:
        """A start may lie below the cutoff, and leave in the time that the slowest wave takes."""
        run = self._run
        elapsed = run.observables.t - self._origin
        if run.observables.t - since < self.RESTING * elapsed:
            return False
        with self._cutoffs.raised(self.FIXED_START):
            curvatures = run.problem.curvature(run.newest)[0][:, 0]
        rates = [s.mobility[0] * c for s, c in zip(run.problem.symbols, curvatures, strict=True)]
        return bool(max(rates) * elapsed > self.DECADE**3)

    def lower(self) -> None:
        """Move the automatic cutoff below the solution, while the step stays stable unaided."""
        run, cutoffs = self._run, self._cutoffs
        while self._dt and not cutoffs.at_lowest and cutoffs.passed(run.newest, True, self.DECADE):
            before = cutoffs.automatic
            cutoffs.move(before / self.DECADE)
            curvatures = run.problem.curvature(run.newest)[0][:, 0]
            pairs = zip(run.problem.symbols, curvatures, strict=True)
            if max(self._dt * s.fastest_mobility() * c for s, c in pairs) > 1:
                return cutoffs.move(before)
            run.follow_potentials()

    def _text(self, automatic: bool) -> str:
        cutoff, cure = self._cutoffs.automatic, "Use a smaller dt, or dt=Adaptive()."
        if not automatic:
            cutoff, cure = self._cutoffs.given[-1], "Leave the cutoff out, or give a lower one."
        elif self._cutoffs.at_lowest:
            cure = "Read them as zero. Double precision cannot follow them any lower."
        return (
            f"At t = {self._run.observables.t:g} the solution rests below the cutoff of xlogx, "
            f"{cutoff:g}. The values there are wrong, and may be negative. {cure}"
        )
