"""What a user may ask of the step control."""

from dataclasses import KW_ONLY, dataclass

from ..arguments import positive


@dataclass(frozen=True)
class Adaptive:
    """Steps that are chosen to keep the error small and the true energy falling.

    Args:
        tol: The error allowed in a step, beside the fields' amplitudes and changes. It has
            no units. It does not bound the error at the end, so check a result with a lower `tol`.
        dt_start: The first step to try. By default it follows from the problem's fastest rate.
        dt_min: The run ends with `StepError` if it needs a step shorter than this.
        dt_max: The longest step. If the flow changes smoothly in time, or has a Constant or
            Function that a callback could change, the default is 1/16 of the time so far.
        cache_bytes: The memory on each rank for factored matrices that are kept for reuse.

    Raises:
        ValueError: `tol` is not between 0 and 1, or the steps are not positive and in order.

    Example:
        >>> result = gs.solve(flow, 1, dt=gs.Adaptive(tol=1e-3, dt_max=0.1))
        >>> print(result.history["dt"].max() <= 0.1001)
        True
    """

    tol: float = 3e-3
    _: KW_ONLY
    dt_start: float | None = None
    dt_min: float | None = None
    dt_max: float | None = None
    cache_bytes: float = 400e6

    def __post_init__(self) -> None:
        if positive("tol", self.tol) >= 1:
            raise ValueError(f"tol is a relative error and must be below 1, not {self.tol}.")
        positive("cache_bytes", self.cache_bytes, or_zero=True)
        names = [
            name for name in ("dt_min", "dt_start", "dt_max") if getattr(self, name) is not None
        ]
        steps = [positive(name, getattr(self, name)) for name in names]
        if steps != sorted(steps):
            raise ValueError(f"Adaptive needs {' ≤ '.join(names)}, but they are {steps}.")
