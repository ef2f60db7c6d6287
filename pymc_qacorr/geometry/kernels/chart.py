"""Between chart coordinates, Cholesky factors and correlation matrices."""

import math

import numpy as np

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, Array
from pymc_qacorr.geometry.kernels.linalg import (
    cholesky,
    cholesky_pullback,
    dot,
    fill,
    gemm,
    keep_lower,
)
from pymc_qacorr.geometry.kernels.runtime import kernel


@kernel("(d),(p)->(p,p),()")
def chart_factor(x: Array, powers: Array, factor: Array, log_jacobian: Array) -> None:
    """The factor at chart point x, and the sum of `powers` times the logs of its diagonal."""
    fill(factor, 0.0)
    log_jacobian[0] = 0.0
    factor[0, 0] = 1.0
    for i in range(1, powers.size):
        start = i * (i - 1) // 2
        largest = 1.0  # Dividing by it first keeps the squares of huge entries finite.
        for j in range(i):
            largest = max(largest, abs(x[start + j]))
        for j in range(i):
            factor[i, j] = x[start + j] / largest
        factor[i, i] = 1.0 / largest
        reciprocal = 1.0 / math.sqrt(dot(factor[i], factor[i]))
        for j in range(i + 1):
            factor[i, j] *= reciprocal
        log_jacobian[0] += powers[i] * math.log(factor[i, i])


@kernel("(p,p),(p),(p,p),()->(d)")
def chart_factor_pullback(
    factor: Array, powers: Array, factor_bar: Array, log_jacobian_bar: float, x_bar: Array
) -> None:
    for i in range(1, powers.size):
        along_row = log_jacobian_bar * powers[i]
        for j in range(i + 1):
            along_row += factor[i, j] * factor_bar[i, j]
        start = i * (i - 1) // 2
        for j in range(i):
            x_bar[start + j] = factor[i, i] * (factor_bar[i, j] - along_row * factor[i, j])


@kernel("(p,p)->(p,p)")
def correlation(factor: Array, corr: Array) -> None:
    """L L', exactly symmetric, with a diagonal of exactly one and no entry beyond ±1."""
    gemm(factor, False, factor, True, 0.0, corr)
    for i in range(corr.shape[0]):
        corr[i, i] = 1.0
        for j in range(i):
            entry = corr[i, j]
            corr[i, j] = corr[j, i] = math.copysign(1.0, entry) if abs(entry) > 1.0 else entry


@kernel("(p,p),(p,p)->(p,p)")
def correlation_pullback(factor: Array, corr_bar: Array, factor_bar: Array) -> None:
    p = factor.shape[0]
    symmetric = np.empty((p, p))
    for i in range(p):
        for j in range(p):
            symmetric[i, j] = corr_bar[i, j] + corr_bar[j, i] if i != j else 0.0
    gemm(symmetric, False, factor, False, 0.0, factor_bar)
    keep_lower(factor_bar, 1.0)


@kernel("(p,p)->(p,p)")
def correlation_factor(corr: Array, factor: Array) -> None:
    """The Cholesky factor of a correlation matrix; NaN for any other matrix."""
    valid = True
    for i in range(corr.shape[0]):
        valid &= abs(corr[i, i] - 1.0) <= ROUNDING_TOLERANCE
        for j in range(i + 1):
            valid &= abs(corr[i, j] - corr[j, i]) <= ROUNDING_TOLERANCE
            factor[i, j] = 0.5 * (corr[i, j] + corr[j, i])
    if not (valid and cholesky(factor, factor)):
        fill(factor, np.nan)


@kernel("(p,p),(p,p)->(p,p)")
def correlation_factor_pullback(factor: Array, factor_bar: Array, corr_bar: Array) -> None:
    p = factor.shape[0]
    if math.isnan(factor[0, 0]):
        fill(corr_bar, 0.0)
    else:
        cholesky_pullback(factor, factor_bar, np.empty((2, p, p)), corr_bar)
