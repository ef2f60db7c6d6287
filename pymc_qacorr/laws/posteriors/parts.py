"""What the ready models' densities share."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Vector, routine
from pymc_qacorr.linalg.basics import dot, new_vector


class LogDensity(NamedTuple):
    value: float
    gradient: Vector


@routine
def finite_or_impossible(value: float, gradient: Vector) -> LogDensity:
    """A point that float64 cannot resolve has no density, and a gradient of zero."""
    # math.isfinite(x) is compiled as a test of x - x, which cancels when sums may be reordered.
    if abs(value + dot(gradient, gradient)) < np.inf:
        return LogDensity(value, gradient)
    return LogDensity(-np.inf, new_vector(len(gradient), 0.0))


class LogNormals(NamedTuple):
    """The means and sds of the logs of some positive parameters."""

    means: Vector
    sds: Vector


@routine
def finish_log_normals(
    logs: Vector, priors: LogNormals, values_bar: Vector, logs_bar: Vector
) -> float:
    """The logs' log prior, but for a constant. It sets their gradient, given the values'."""
    value = 0.0
    for k in range(len(logs)):
        score = (logs[k] - priors.means[k]) / priors.sds[k]
        value -= 0.5 * score * score
        logs_bar[k] = values_bar[k] * math.exp(logs[k]) - score / priors.sds[k]
    return value
