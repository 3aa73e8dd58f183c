"""The library's own exception and warnings."""


class StepError(RuntimeError):
    """A step cannot be taken. The message gives the cause and the cure.

    Every rank raises it. The fields hold the last good step, and a run with `out` has saved that
    step in a checkpoint.

    Example:
        >>> try:
        ...     gs.solve(flow, 100, dt=gs.Adaptive(tol=1e-9, dt_min=10))
        ... except gs.StepError:
        ...     print("No step of 10 or more is that accurate.")
        No step of 10 or more is that accurate.
    """


class AccuracyWarning(UserWarning):
    """The run may not be accurate, or may not end. The message gives the cause and the cure.

    The usual causes are a fixed step that is too long, a solution below the cutoff of `xlogx`, and
    adaptive steps that have become very short.

    Example:
        Turn the warning into an error, so that a batch job stops:

        >>> import warnings
        >>> warnings.simplefilter("error", gs.AccuracyWarning)
    """


class ResolutionWarning(UserWarning):
    """The mesh is too coarse for the solution.

    An interface with too few nodes across it sticks to the mesh, and a steep front that a flow
    carries leaves false waves. Refine the mesh, raise the degree, or widen the interface. A shorter
    step does not help, so this is not an `AccuracyWarning`.

    Example:
        Hide the warning during a quick trial on a coarse mesh:

        >>> import warnings
        >>> warnings.simplefilter("ignore", gs.ResolutionWarning)
    """
