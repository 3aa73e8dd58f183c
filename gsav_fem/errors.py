"""The library's own exception and warning."""


class StepError(RuntimeError):
    """A step cannot be taken. The fields hold the last good step."""


class AccuracyWarning(UserWarning):
    """The fixed step is too long for the run to be accurate."""
