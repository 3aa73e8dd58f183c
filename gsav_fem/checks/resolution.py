"""Whether the mesh resolves the solution."""

from collections.abc import Sequence

import numpy as np

from ..errors import ResolutionWarning
from ..galerkin.resolution import extremes, sharpest
from .run import Run

SEALED = (
    " If that point is on a wall with a Dirichlet condition: no mass of a Conserved field passes "
    "through it. For a wall that lets mass in, use a source with chemical_potential."
)


class Resolution:
    """An interface with too few nodes across it sticks to the mesh."""

    # Tuned: between 1.5 spacings, where a circle no longer shrinks as it should, and 3.
    FEWEST_SPACINGS = 1.85
    # Tuned: a rough start has smoothed out, if it ever will, after so many of its decay times.
    SMOOTHING_TIMES = 10
    # Tuned: the steep end of a logarithm says nothing of how fast an interface forms.
    BULK_CUTOFF = 0.01
    # Derived: a range below this part of the values may be round-off.
    FLAT = 1e-9
    # Derived: noise of five deviations passes for a jump in a range of about so many.
    NOISY = 25

    def __init__(self, run: Run, names: Sequence[str]) -> None:
        self._run, self._names, self._origin = run, names, run.observables.t
        self._since: dict[int, float] = {}  # from when each field has been too steep
        # The widest range so far, so that ripples which die away are no interface.
        self._ranges = [np.subtract(*self._extremes(i)[::-1]) for i in range(len(names))]

    def check(self) -> Warning | None:
        run = self._run
        for i, (field, name) in enumerate(zip(run.problem.fields, self._names, strict=True)):
            low, high = self._extremes(i)
            self._ranges[i] = widest = max(self._ranges[i], high - low)
            if high - low <= max(self.FLAT * max(high, -low), self.NOISY * self._jitter(i)):
                continue
            spare = (widest - high + low) / 2
            levels, values = (low - spare, high + spare), run.newest[field.part]
            interface = sharpest(field.space, values, *levels, self.FEWEST_SPACINGS)
            if interface.spacings >= self.FEWEST_SPACINGS:
                self._since.pop(i, None)
            elif self._settled(i, interface.spacing):
                place = ", ".join(f"{x:.4g}" for x in interface.place)
                sealed = field.conserved and field.prescribed is not None
                return ResolutionWarning(
                    f"The mesh is too coarse for {name!r}. At t = {run.observables.t:g}, near the "
                    f"point ({place}), only {interface.spacings:.1f} node spacings or fewer lie "
                    "across an interface, from 10% to 90%. "
                    "It needs 3 or more, or it sticks to the mesh. "
                    "Refine the mesh there, raise the degree, or widen the interface with a larger "
                    "gradient energy." + (SEALED if sealed else "")
                )
        return None

    def _extremes(self, i: int) -> tuple[float, float]:
        field = self._run.problem.fields[i]
        return extremes(field.space, self._run.newest[field.part])

    def _jitter(self, i: int) -> float:
        """About the deviation of the difference that noise makes between neighbouring nodes."""
        run, space = self._run, self._run.problem.fields[i].space
        if not (kT := run.problem.thermal.kT[i]):
            return 0.0
        symbol, curvature = (
            run.problem.symbols[i],
            run.problem.potentials.curvature(run.newest)[0][i],
        )
        stiffness = np.interp(
            2 / space.spacing, symbol.k, symbol.stiffness + symbol.force(curvature)
        )
        return float(np.sqrt(4 * kT * space.global_size / (space.volume * stiffness)))

    def _settled(self, i: int, spacing: float) -> bool:
        """Whether a wave of this spacing has had time to smooth out."""
        run, k = self._run, 1 / spacing
        symbol = run.problem.symbols[i]
        with run.problem.cutoffs.raised(self.BULK_CUTOFF):
            convex, concave = (bound[i] for bound in run.problem.potentials.curvature(run.newest))
        mobility, stiffness = (
            np.interp(k, symbol.k, f) for f in (symbol.mobility, symbol.stiffness)
        )
        local = symbol.stiffness[-1] == symbol.stiffness[0] and not (convex[1] or concave[1])
        if local and not run.problem.fields[i].conserved:
            return False  # each node moves by itself, so the mesh cannot hold it back
        rate = mobility * (stiffness + np.nan_to_num(convex[1], posinf=0) * k**2)
        # Without a gradient energy, or with one far too weak, the potential sets the pace.
        slowest = np.nan_to_num(min(convex[0], run.scale.roughness[i]), posinf=0)
        rate = (
            max(rate, mobility * slowest / self.SMOOTHING_TIMES)
            if stiffness
            else mobility * slowest
        )
        # A term in time may make a field rough long after the start.
        since = self._since.setdefault(i, run.observables.t) if run.problem.timed else self._origin
        return bool(rate * (run.observables.t - since) > self.SMOOTHING_TIMES)
