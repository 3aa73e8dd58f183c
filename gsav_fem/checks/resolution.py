"""Whether the mesh resolves the solution."""

from collections.abc import Sequence

import numpy as np

from ..errors import ResolutionWarning
from ..galerkin.resolution import Interface, extremes, sharpest
from ..parallel import anywhere
from .bending import needed_spacings
from .run import Run


class Ranges:
    """The widest range of each field so far, so that ripples which die away are no interface."""

    # Derived: a range below this part of the values may be round-off.
    FLAT = 1e-9
    # Derived: noise of five deviations passes for a jump in a range of about so many.
    NOISY = 25

    def __init__(self, run: Run) -> None:
        self._run = run
        self._widest = [
            np.subtract(*self.extremes(i)[::-1]) for i in range(len(run.problem.fields))
        ]

    def levels(self, i: int) -> tuple[float, float] | None:
        """The ends of that range, about the present values. None if the field is flat."""
        low, high = self.extremes(i)
        self._widest[i] = max(self._widest[i], high - low)
        if high - low <= max(self.FLAT * max(high, -low), self.NOISY * self._jitter(i)):
            return None
        kin = self._run.problem.fields[i].kin  # a component has the range of the widest
        widest = [max(self._widest[j], np.ptp(self.extremes(j))) for j in kin if j != i]
        spare = (max([self._widest[i], *widest]) - high + low) / 2
        return low - spare, high + spare

    def extremes(self, i: int) -> tuple[float, float]:
        field = self._run.problem.fields[i]
        return extremes(field.space, self._run.newest[field.part])

    def _jitter(self, i: int) -> float:
        """About the deviation of the difference that noise makes between neighbouring nodes."""
        run, space = self._run, self._run.problem.fields[i].space
        if not (kT := run.problem.thermal.kT[i]):
            return 0.0
        symbol, curvature = (
            run.problem.symbols[i],
            run.problem.curvature(run.newest)[0][i],
        )
        stiffness = np.interp(
            2 / space.spacing, symbol.k, symbol.stiffness + symbol.force(curvature)
        )
        return float(np.sqrt(4 * kT * space.global_size / (space.volume * stiffness)))


class Resolution:
    """An interface with too few nodes across it sticks to the mesh."""

    # Tuned: between 1.5 spacings, where a circle no longer shrinks as it should, and 3.
    FEWEST_SPACINGS = 1.85
    ADVISED_SPACINGS = 3
    # Tuned: a rough start has smoothed out, if it ever will, after so many of its decay times.
    SMOOTHING_TIMES = 10
    # Tuned: the steep end of a logarithm says nothing of how fast an interface forms.
    BULK_CUTOFF = 0.01

    def __init__(self, run: Run, names: Sequence[str]) -> None:
        self._run, self._names, self._origin = run, names, run.observables.t
        self._since: dict[int, float] = {}  # from when each field has been too steep
        self._ranges = Ranges(run)

    def check(self) -> Warning | None:
        run = self._run
        for i, field in enumerate(run.problem.fields):
            if not (levels := self._ranges.levels(i)):
                continue
            bending = needed_spacings(run, i, self._ranges.extremes(i))
            fewest = max(self.FEWEST_SPACINGS, bending)
            interface = sharpest(field.space, run.newest[field.part], *levels, fewest)
            if interface.spacings >= fewest:
                self._since.pop(i, None)
            elif self._settled(i, interface.spacing, sum(levels) / 2):
                return ResolutionWarning(self._message(i, interface, bending))
        return None

    def _message(self, i: int, interface: Interface, bending: float) -> str:
        name, wall = self._names[i], ""
        if self._at_closed_wall(i, interface):
            wall = (
                f"No mass of the Conserved field {name!r} passes through a wall, even one with a "
                "Dirichlet condition. For a wall that lets mass in, use a source with "
                "chemical_potential. If the wall is meant to be closed, read on. "
            )
        need = f"It needs {self.ADVISED_SPACINGS} or more"
        if bending > self.ADVISED_SPACINGS:
            need = f"This energy with second derivatives needs more than {bending:.0f}"
        return (
            f"{wall}{where(name, self._run, interface)}, only {interface.spacings:.1f} node "
            f"spacings or fewer lie across an interface, from 10% to 90%. {need}, or it sticks to "
            "the mesh. Refine the mesh there, raise the degree, or widen the interface with a "
            "larger gradient energy."
        )

    def _at_closed_wall(self, i: int, interface: Interface) -> bool:
        field = self._run.problem.fields[i]
        if not field.conserved or field.fixed is None:
            return False
        space, place = field.space, interface.place
        nodes = space.V.tabulate_dof_coordinates()[space.nodes[field.fixed], : len(place)]
        reach = self.ADVISED_SPACINGS * max(interface.spacing, space.spacing)
        return anywhere(space.comm, (np.linalg.norm(nodes - place, axis=1) < reach).any())

    def _settled(self, i: int, spacing: float, middle: float) -> bool:
        """Whether a wave of this spacing has had time to smooth out, or an interface to form."""
        run, field = self._run, self._run.problem.fields[i]
        symbol, between = run.problem.symbols[i], run.newest.copy()
        between[field.part] = middle  # where a coarse mesh may have no node
        with run.problem.cutoffs.raised(self.BULK_CUTOFF):
            convex, concave = (bound[i] for bound in run.problem.curvature(run.newest))
            barrier = np.nan_to_num(run.problem.curvature(between)[1][i, 0], posinf=0)
        # The interface that the energy asks for may be thinner, and so quicker, than any such wave.
        k = symbol.k[symbol.stiffness < barrier].max(initial=1 / spacing)
        mobility, stiffness = (
            np.interp(k, symbol.k, f) for f in (symbol.mobility, symbol.stiffness)
        )
        local = symbol.stiffness[-1] == symbol.stiffness[0] and not (convex[1] or concave[1])
        if local and not field.conserved:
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


def where(name: str, run: Run, interface: Interface) -> str:
    """How a warning begins."""
    place = ", ".join(f"{x:.4g}" for x in interface.place)
    return (
        f"The mesh is too coarse for {name!r}. At t = {run.observables.t:g}, near the point "
        f"({place})"
    )
