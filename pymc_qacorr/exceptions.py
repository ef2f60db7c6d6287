"""The package's warning categories."""


class AccuracyWarning(UserWarning):
    """An approximation's error is too large to ignore, or an iteration did not converge."""


class RepairWarning(UserWarning):
    """A matrix was changed on request; the message says by how much."""
