"""The package's warning categories, and a warning that points at the user's own line."""

import inspect
import warnings

_LIBRARIES = ("pymc_qacorr", "pymc", "pytensor", "functools")


class AccuracyWarning(UserWarning):
    """An approximation's error is too large to ignore, or an iteration did not converge.

    Examples
    --------
    To stop a script at the first one:

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=qa.AccuracyWarning):
    ...     qa.log_normalizer(np.eye(5), 1.0, method="laplace")
    Traceback (most recent call last):
    pymc_qacorr.exceptions.AccuracyWarning: ...
    """


class RepairWarning(UserWarning):
    """A matrix was changed on request; the message says by how much.

    Examples
    --------
    >>> import warnings
    >>> table = [[1, 0.9, 0.9], [0.9, 1, 0.2], [0.9, 0.2, 1]]
    >>> with warnings.catch_warnings(action="ignore", category=qa.RepairWarning):
    ...     repaired = qa.as_correlation(table, repair=True)
    >>> print(np.linalg.eigvalsh(repaired).min().round(2))
    0.02
    """


class Unanswerable(ValueError):
    """A trace lacks what a report needs. `check` notes the cause, and goes on."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside this package and PyMC, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
