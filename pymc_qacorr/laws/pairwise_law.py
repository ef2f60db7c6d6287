"""The pairwise law: C is the correlation matrix of exp(X), and X has independent heavy tails.

X is symmetric with a zero diagonal, and √2 times its entries are x, C's normal coordinates at the
identity. Each C has exactly one X. With factors' weights W, a spread σ and ν degrees of freedom,

    X_ij = (WW')_ij + σ/√2 · t_ij
"""

import math
from typing import NamedTuple

from pymc_qacorr.compiled import Matrix, Vector, empty_vector, inlined, kernel, routine
from pymc_qacorr.geometry.chart import correlation, correlation_pullback, pair_index
from pymc_qacorr.geometry.exponential import (
    NO_JACOBIAN,
    exponential,
    normal_point,
    normal_point_pullback,
)
from pymc_qacorr.laws.student import log_t_constant
from pymc_qacorr.linalg.basics import dot, filled, identity, mixed, new_vector, times

#: At this distance from the identity, exp(X) has a condition number of at most 2e12.
_FARTHEST_CENTER = 20.0
#: The expected squared length of the first factor's weights.
_WEIGHTS_SQUARE = 1.5


@inlined
def _factor_share(p: int, k: int) -> float:
    """What the product of two standardized weights of factor k adds to their pair's x."""
    return math.sqrt(2.0) * _WEIGHTS_SQUARE / (p * (k + 1))


@kernel("(p,r)->(d)")
def factor_mean(weights: Matrix) -> Vector:
    """The mean of x, from weights in units of their prior sds."""
    p, rank = weights.shape
    mean = new_vector(pair_index(p, 0), 0.0)
    for k in range(rank):
        for i in range(p):
            for j in range(i):
                mean[pair_index(i, j)] += _factor_share(p, k) * weights[i, k] * weights[j, k]
    return mean


@kernel("(p,r),(d),(d)->(p,r)")
def factor_mean_pullback(weights: Matrix, _mean: Vector, mean_bar: Vector) -> Matrix:
    p, rank = weights.shape
    weights_bar = filled(p, rank, 0.0)
    for k in range(rank):
        for i in range(p):
            for j in range(i):
                bar = _factor_share(p, k) * mean_bar[pair_index(i, j)]
                weights_bar[i, k] += bar * weights[j, k]
                weights_bar[j, k] += bar * weights[i, k]
    return weights_bar


@routine
def _within_reach(mean: Vector) -> float:
    """The share of the mean that float64 can follow."""
    return min(1.0, _FARTHEST_CENTER / math.sqrt(dot(mean, mean)))


@kernel("(p,r)->(p,p)")
def pairwise_center(weights: Matrix) -> Matrix:
    """The matrix whose x is the mean, or as far in that direction as float64 holds."""
    mean = factor_mean(weights)
    return correlation(exponential(identity(len(weights)), times(_within_reach(mean), mean)))


@kernel("(p,r),(p,p),(p,p)->(p,r)")
def pairwise_center_pullback(weights: Matrix, center: Matrix, center_bar: Matrix) -> Matrix:
    mean, unit, none = factor_mean(weights), identity(len(weights)), new_vector(len(weights), 0.0)
    share = _within_reach(mean)
    x = times(share, mean)
    point = normal_point(unit, x, none, NO_JACOBIAN)
    factor_bar = correlation_pullback(point.factor, center, center_bar)
    _, x_bar = normal_point_pullback(
        unit, x, none, NO_JACOBIAN, *point[:], factor_bar, none, 0.0, 0.0
    )
    outward = dot(x_bar, x) / _FARTHEST_CENTER**2 if share < 1.0 else 0.0
    return factor_mean_pullback(weights, mean, mixed(share, x_bar, -share * outward, x))


class LogPairwise(NamedTuple):
    value: float
    x_bar: Vector
    mean_bar: Vector
    sigma_bar: float
    nu_bar: float


@kernel("(d),(d),(),()->(),(d),(d),(),()")
def log_pairwise(x: Vector, mean: Vector, sigma: float, nu: float) -> LogPairwise:
    """The log density of x."""
    d, mean_bar, logs, pulls = len(x), empty_vector(len(x)), 0.0, 0.0
    for k in range(d):
        t = (x[k] - mean[k]) / sigma
        weight = (nu + 1.0) / (nu + t * t)
        mean_bar[k] = weight * t / sigma
        logs, pulls = logs + math.log1p(t * t / nu), pulls + weight * t * t
    constant = log_t_constant(nu, 1.0)
    return LogPairwise(
        value=d * (constant.value - math.log(sigma)) - 0.5 * (nu + 1.0) * logs,
        x_bar=times(-1.0, mean_bar),
        mean_bar=mean_bar,
        sigma_bar=(pulls - d) / sigma,
        nu_bar=d * constant.nu_bar + 0.5 * (pulls / nu - logs),
    )
