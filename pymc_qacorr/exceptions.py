"""The package's warning categories, and a warning that points at the user's own line."""

import inspect
import warnings

_LIBRARIES = ("pymc_qacorr", "pymc", "pytensor", "functools")


class AccuracyWarning(UserWarning):
    """An approximation's error is too large to ignore, or an iteration did not converge."""


class RepairWarning(UserWarning):
    """A matrix was changed on request; the message says by how much."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside this package and PyMC, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
