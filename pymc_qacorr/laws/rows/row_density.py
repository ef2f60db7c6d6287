"""The normal density of rows with gaps, each under its own group's covariance Σ.

Let P be the inverse of the block of Σ that a row has seen, padded with zeros. A residual e that
stands for c rows has

    log p = -½ e'Pe - ½ c log det(2π Σ_seen)

and, with w = Pe, the gradients -w for e and ½ (ww' - cP) for Σ. Neighboring rows with the same
group and gaps share P.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import (
    Matrix,
    Stack,
    Vector,
    empty,
    empty_stack,
    empty_vector,
    kernel,
    routine,
)
from pymc_qacorr.linalg.basics import (
    accumulate,
    log_diagonal,
    put,
    scale_rows,
    scaled,
    subtract_outer,
    symmetric_part,
    times,
    zeros,
)
from pymc_qacorr.linalg.products import product, row_products
from pymc_qacorr.linalg.triangular import cholesky, invert_from_factor, is_factor

_LOG_TWO_PI = math.log(2 * math.pi)
#: Relative to the standard deviations. It leaves room for the steps of second derivatives.
_MOST_ASYMMETRY = 1e-4
#: Taking a variable out of the whole inverse loses as many digits as the others explain of it.
_LARGEST_INFLATION = 1e4
#: Longer runs are split, so that their scratch arrays stay in the cache.
_LONGEST_RUN = 256


class Inverse(NamedTuple):
    precision: Matrix
    #: Of 2π times the covariance; NaN unless that is symmetric and positive definite.
    log_det: float


@routine
def _is_symmetric(matrix: Matrix) -> bool:
    is_symmetric = True
    for i in range(len(matrix)):
        for j in range(i):
            allowed = _MOST_ASYMMETRY**2 * matrix[i, i] * matrix[j, j]
            is_symmetric &= (matrix[i, j] - matrix[j, i]) ** 2 <= allowed
    return is_symmetric


@routine
def inverse_of(covariance: Matrix) -> Inverse:
    factor, p = cholesky(symmetric_part(covariance)), len(covariance)
    if not (is_factor(factor) and _is_symmetric(covariance)):
        return Inverse(zeros(p), np.nan)
    return Inverse(invert_from_factor(factor), 2.0 * log_diagonal(factor) + p * _LOG_TWO_PI)


@routine
def _by_inverting(covariance: Matrix, is_seen: Vector) -> Inverse:
    p, block = len(covariance), zeros(len(covariance))
    for i in range(p):
        for j in range(p):
            block[i, j] = covariance[i, j] if is_seen[i] and is_seen[j] else 1.0 * (i == j)
    precision, log_det = inverse_of(block)
    for i in range(p):
        if not is_seen[i]:
            precision[i, i], log_det = 0.0, log_det - _LOG_TWO_PI
    return Inverse(precision, log_det)


@routine
def _by_eliminating(whole: Inverse, is_seen: Vector) -> Inverse:
    precision, log_det = scaled(1.0, whole.precision), whole.log_det
    for i in range(len(is_seen)):
        if not is_seen[i]:
            log_det += math.log(precision[i, i]) - _LOG_TWO_PI
            subtract_outer(precision, 1.0 / precision[i, i], times(1.0, precision[i]))
            for j in range(len(is_seen)):
                precision[i, j] = precision[j, i] = 0.0
    return Inverse(precision, log_det)


@routine
def seen_inverse(covariance: Matrix, whole: Inverse, is_seen: Vector) -> Inverse:
    """P, given the inverse of the `whole` covariance."""
    n_missing, inflation = 0, 0.0
    for i in range(len(is_seen)):
        if not is_seen[i]:
            n_missing += 1
            inflation = max(inflation, covariance[i, i] * whole.precision[i, i])
    if n_missing == 0 or math.isnan(whole.log_det):
        return whole
    if 2 * n_missing > len(is_seen) or inflation > _LARGEST_INFLATION:
        return _by_inverting(covariance, is_seen)
    return _by_eliminating(whole, is_seen)


@routine
def end_of_run(is_seen: Matrix, groups: Vector, start: int) -> int:
    """The first later row with another group or other gaps."""
    last = min(len(groups), start + _LONGEST_RUN)
    for row in range(start + 1, last):
        is_same = groups[row] == groups[start]
        for j in range(is_seen.shape[1]):
            is_same &= is_seen[row, j] == is_seen[start, j]
        if not is_same:
            return row
    return last


class Inverses(NamedTuple):
    covariances: Stack
    precisions: Stack
    log_dets: Vector


@routine
def _store_inverse(inverses: Inverses, group: int) -> None:
    precision, inverses.log_dets[group] = inverse_of(inverses.covariances[group])
    put(precision, inverses.precisions[group])


@routine
def inverses_of(covariances: Stack) -> Inverses:
    count, p = len(covariances), covariances.shape[1]
    inverses = Inverses(covariances, empty_stack(count, p, p), empty_vector(count))
    for group in range(count):
        _store_inverse(inverses, group)
    return inverses


@routine
def inverse_for(inverses: Inverses, group: float, is_seen: Vector) -> Inverse:
    if not 0 <= group < len(inverses.log_dets):  # pm.Data may have changed.
        return Inverse(zeros(len(is_seen)), np.nan)
    whole = Inverse(inverses.precisions[int(group)], inverses.log_dets[int(group)])
    return seen_inverse(inverses.covariances[int(group)], whole, is_seen)


@routine
def _log_density(square: float, count: float, log_det: float) -> float:
    return -np.inf if math.isnan(log_det) else -0.5 * (square + count * log_det)


class _Run(NamedTuple):
    """Rows with one group and the same gaps."""

    residuals: Matrix
    is_seen: Vector
    group: float
    counts: Vector


@routine
def _store_densities(inverses: Inverses, run: _Run, values: Vector) -> None:
    precision, log_det = inverse_for(inverses, run.group, run.is_seen)
    squares = row_products(product(run.residuals, precision), run.residuals)
    for row in range(len(values)):
        values[row] = _log_density(squares[row], run.counts[row], log_det)


@kernel("(g,p,p),(n,p),(n,p),(n),(n)->(n)")
def row_densities(
    covariances: Stack, residuals: Matrix, is_seen: Matrix, groups: Vector, counts: Vector
) -> Vector:
    """A residual at a gap must be finite, and does not matter."""
    inverses, values, start = inverses_of(covariances), empty_vector(len(groups)), 0
    while start < len(groups):
        end = end_of_run(is_seen, groups, start)
        run = _Run(residuals[start:end], is_seen[start], groups[start], counts[start:end])
        _store_densities(inverses, run, values[start:end])
        start = end
    return values


class Total(NamedTuple):
    value: float
    covariances_bar: Stack
    residuals_bar: Matrix


@routine
def _add_run(
    inverses: Inverses, run: _Run, weights: Vector, covariances_bar: Stack, residuals_bar: Matrix
) -> float:
    precision, log_det = inverse_for(inverses, run.group, run.is_seen)
    solved = product(run.residuals, precision)
    weighted = scale_rows(weights, solved)
    squares, square, count = row_products(weighted, run.residuals), 0.0, 0.0
    for row in range(len(weights)):
        square, count = square + squares[row], count + weights[row] * run.counts[row]
    put(scaled(-1.0, weighted), residuals_bar)
    if not math.isnan(log_det):
        accumulate(covariances_bar[int(run.group)], 0.5, product(weighted.T, solved))
        accumulate(covariances_bar[int(run.group)], -0.5 * count, precision)
    return _log_density(square, count, log_det)


@kernel("(g,p,p),(n,p),(n,p),(n),(n),(n)->(),(g,p,p),(n,p)")
def total_density(
    covariances: Stack,
    residuals: Matrix,
    is_seen: Matrix,
    groups: Vector,
    counts: Vector,
    weights: Vector,
) -> Total:
    """The weighted sum of `row_densities`, with its gradients."""
    inverses, (n, p), value, start = inverses_of(covariances), residuals.shape, 0.0, 0
    covariances_bar, residuals_bar, nothing = (
        empty_stack(len(covariances), p, p),
        empty(n, p),
        zeros(p),
    )
    for group in range(len(covariances)):
        put(nothing, covariances_bar[group])
    while start < n:
        end = end_of_run(is_seen, groups, start)
        run = _Run(residuals[start:end], is_seen[start], groups[start], counts[start:end])
        value += _add_run(
            inverses, run, weights[start:end], covariances_bar, residuals_bar[start:end]
        )
        start = end
    return Total(value, covariances_bar, residuals_bar)
