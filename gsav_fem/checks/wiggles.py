"""Whether a front is carried across the mesh faster than diffusion can smooth it."""

from collections.abc import Sequence

import numpy as np

from ..errors import ResolutionWarning
from ..galerkin.drift import Drift
from ..galerkin.resolution import Interface, sharpest
from ..parallel import Array, Indices, Mask
from .resolution import Ranges, where
from .run import Run


class Wiggles:
    """Galerkin's method then leaves waves behind the front."""

    # Tuned: below this cell Peclet number, or with more spacings across it, a front overshoots by
    # less than about 3%. Lumping at degree 1 makes short waves lag far more.
    PECLET, FEWEST_SPACINGS, FEWEST_IF_LUMPED = 4, 4, 10
    # Tuned: spacings that it has moved, so that a rough start has had its time to smooth out.
    TRAVEL = 5

    def __init__(self, run: Run, names: Sequence[str]) -> None:
        self._run, self._names, self._origin = run, names, run.observables.t
        forced = [(i, Drift(d)) for i, d in enumerate(run.problem.flow.dynamics) if d.forcing]
        self._drifts, self._ranges = {i: drift for i, drift in forced if drift}, Ranges(run)

    def check(self) -> Warning | None:
        for i in self._drifts:
            if front := self._front(i):
                return ResolutionWarning(
                    f"{where(self._names[i], self._run, front)}, a flow carries a steep front "
                    "faster than diffusion smooths it, so the field gets false waves. Refine the "
                    "mesh there, or raise the diffusion, until the speed times the node spacing is "
                    "less than twice the diffusivity."
                )
        return None

    def _front(self, i: int) -> Interface | None:
        """The steepest among the places where the flow wins, if it is too steep."""
        run, field = self._run, self._run.problem.fields[i]
        if not (levels := self._ranges.levels(i)):
            return None
        crude = field.space.lumped and field.space.element.degree == 1
        fewest = self.FEWEST_IF_LUMPED if crude else self.FEWEST_SPACINGS
        search = field.space, run.newest[field.part], *levels, fewest
        if sharpest(*search).spacings >= fewest:
            return None  # so nothing is compiled
        symbol, tabulate = run.problem.symbols[i], self._drifts[i].tabulate()
        convex = np.nan_to_num(run.problem.curvature(run.newest)[0][i], posinf=0)
        decay = symbol.mobility * (symbol.stiffness + symbol.force(convex * [1, 1, 0]))

        def carried(cells: Indices, steps: Array) -> Mask:
            table, squares = tabulate(cells.astype(np.int32)), np.sum(steps**2, axis=2)
            crossing = np.abs(np.sum(table[:, None, :-1] * steps, axis=2)) / squares
            smoothing = np.interp(squares**-0.5, symbol.k, decay) + table[:, -1:] / squares
            far = crossing * (run.observables.t - self._origin) > self.TRAVEL
            return np.asarray(far & (crossing > self.PECLET * smoothing))

        front = sharpest(*search, carried)
        return front if front.spacings < fewest else None
