"""A chart for a matrix of which the rows measure some pairs far better than others.

The matrices that fit such rows lie in a thin sheet, which is curved in normal coordinates. It is
flat in Fisher's z of a vine's partial correlations, if the variables with the most rows come first:
the correlation of i and j, given the variables before j, then depends on no later variable.

The coordinates are √2 z, which near the identity are normal coordinates. `order` is the permutation
matrix that sorts the variables.
"""

import math

from pymc_qacorr.compiled import Matrix, Vector, empty_vector, kernel, routine
from pymc_qacorr.geometry.chart import (
    ChartPoint,
    correlation,
    correlation_factor,
    correlation_factor_pullback,
    correlation_pullback,
    pair_index,
)
from pymc_qacorr.linalg.basics import zeros
from pymc_qacorr.linalg.products import congruence, sandwich

_ROOT_HALF = math.sqrt(0.5)


@routine
def _in_order(x: Vector, p: int) -> ChartPoint:
    """The factor of the sorted variables, and the log Jacobian to the correlations."""
    factor, log_jacobian = zeros(p), len(x) * math.log(_ROOT_HALF)
    for i in range(p):
        rest = 1.0
        for j in range(i):
            z = _ROOT_HALF * x[pair_index(i, j)]
            factor[i, j], rest = rest * math.tanh(z), rest / math.cosh(z)
            log_jacobian -= (p - j) * math.log(math.cosh(z))
        factor[i, i] = rest
    return ChartPoint(factor, log_jacobian)


@routine
def vine_point(x: Vector, order: Matrix) -> ChartPoint:
    own, log_jacobian = _in_order(x, len(order))
    return ChartPoint(correlation_factor(congruence(correlation(own), order)), log_jacobian)


@routine
def vine_pullback(
    x: Vector, order: Matrix, factor: Matrix, factor_bar: Matrix, log_jacobian_bar: float
) -> Vector:
    p, x_bar = len(order), empty_vector(len(x))
    own = _in_order(x, p).factor
    corr_bar = sandwich(order, correlation_factor_pullback(factor, factor, factor_bar))
    own_bar = correlation_pullback(own, own, corr_bar)
    for i in range(p):
        later, rest = own_bar[i, i] * own[i, i], own[i, i]
        for j in range(i - 1, -1, -1):
            z = _ROOT_HALF * x[pair_index(i, j)]
            shrinking = math.tanh(z) * (later + (p - j) * log_jacobian_bar)
            x_bar[pair_index(i, j)] = _ROOT_HALF * (own_bar[i, j] * rest / math.cosh(z) - shrinking)
            later, rest = later + own_bar[i, j] * own[i, j], rest * math.cosh(z)
    return x_bar


@kernel("(p,p),(p,p)->(d)")
def vine_coordinates(factor: Matrix, order: Matrix) -> Vector:
    own = correlation_factor(sandwich(order, correlation(factor)))
    x = empty_vector(pair_index(len(own), 0))
    for i in range(len(own)):
        later = own[i, i] ** 2
        for j in range(i - 1, -1, -1):
            x[pair_index(i, j)] = math.asinh(own[i, j] / math.sqrt(later)) / _ROOT_HALF
            later += own[i, j] ** 2
    return x
