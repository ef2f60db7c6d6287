"""A matrix under the default prior, with the parameters that the prior learns."""

import math
from typing import NamedTuple

from pymc_qacorr.compiled import Matrix, Stack, Vector, routine
from pymc_qacorr.geometry.chart import correlation
from pymc_qacorr.geometry.exponential import (
    NO_JACOBIAN,
    NormalPoint,
    normal_point,
    normal_point_pullback,
)
from pymc_qacorr.laws.coordinates.steps import Guide, Prior, Step, step_of, step_pullback
from pymc_qacorr.laws.pairwise_law import (
    factor_mean,
    factor_mean_pullback,
    log_pairwise,
    pairwise_center,
)
from pymc_qacorr.linalg.basics import add_to, identity, mixed, new_vector, put
from pymc_qacorr.linalg.products import scale_columns, weighted_rows


class Hyperprior(NamedTuple):
    """σ and ν are each a floor, plus a median excess times exp(z)."""

    sigma_floor: float
    sigma_excess: float
    nu_floor: float
    nu_excess: float
    #: The sd of the log of a factor's scale.
    scale_sd: float


class AdaptivePoint(NamedTuple):
    """The coordinates of each matrix, or their gradients. Few variables have no scales."""

    weights_scale: Matrix
    weights_z: Stack
    sigma_z: Vector
    nu_z: Vector
    matrix: Matrix


class AdaptiveDraw(NamedTuple):
    weights_scale: Matrix
    weights_z: Stack
    center: Stack
    sigma: Vector
    nu: Vector
    matrix: Stack


class Adaptive(NamedTuple):
    prior: Prior
    nu: float
    step: Step
    point: NormalPoint


@routine
def adaptive_at(k: int, z: AdaptivePoint, hyperprior: Hyperprior, guide: Guide) -> Adaptive:
    """Matrix k. It is valid if its step and its point have finite Jacobians."""
    p, mean = z.weights_z.shape[1], factor_mean(z.weights_z[k])
    sigma = hyperprior.sigma_floor + hyperprior.sigma_excess * math.exp(z.sigma_z[k])
    nu = hyperprior.nu_floor + hyperprior.nu_excess * math.exp(z.nu_z[k])
    none = new_vector(len(mean), 0.0)
    prior = Prior(identity(p), mean, sigma, 0.0, none, none)
    step = step_of(z.matrix[k], prior, guide)
    point = normal_point(prior.center, step.x, new_vector(p, 0.0), NO_JACOBIAN)
    return Adaptive(prior, nu, step, point)


@routine
def _log_weights(k: int, z: AdaptivePoint, z_bar: AdaptivePoint, scale_sd: float) -> float:
    """The log prior of the weights and their scales, whose gradients are added in place."""
    weights, value = z.weights_z[k], 0.0
    for factor in range(weights.shape[1]):
        log_scale = z.weights_scale[k, factor] if scale_sd else 0.0
        precision, squares = math.exp(-2.0 * log_scale), 0.0
        for i in range(len(weights)):
            squares += precision * weights[i, factor] ** 2
            z_bar.weights_z[k, i, factor] -= precision * weights[i, factor]
        value -= 0.5 * squares + len(weights) * log_scale
        if scale_sd:
            value -= 0.5 * (log_scale / scale_sd) ** 2
            z_bar.weights_scale[k, factor] += squares - len(weights) - log_scale / scale_sd**2
    return value


@routine
def finish_adaptive(
    k: int,
    z: AdaptivePoint,
    z_bar: AdaptivePoint,
    hyperprior: Hyperprior,
    guide: Guide,
    own: Adaptive,
    factor_bar: Matrix,
) -> float:
    """The log prior of matrix k's coordinates, but for a constant. It sets their gradients."""
    prior, nu, step, point = own
    none, density = (
        new_vector(len(factor_bar), 0.0),
        log_pairwise(step.x, prior.mean, prior.sigma, nu),
    )
    x_bar = normal_point_pullback(
        prior.center, step.x, none, NO_JACOBIAN, *point[:], factor_bar, none, 0.0, 0.0
    ).coordinates_bar
    bars = step_pullback(step, prior, guide, mixed(1.0, x_bar, 1.0, density.x_bar), 1.0)
    add_to(z_bar.matrix[k], 1.0, bars.z)
    mean_bar = mixed(1.0, bars.mean, 1.0, density.mean_bar)
    put(factor_mean_pullback(z.weights_z[k], prior.mean, mean_bar), z_bar.weights_z[k])
    sigma_bar = (bars.sigma + density.sigma_bar) * (prior.sigma - hyperprior.sigma_floor)
    z_bar.sigma_z[k] = sigma_bar - z.sigma_z[k]
    z_bar.nu_z[k] = density.nu_bar * (nu - hyperprior.nu_floor) - z.nu_z[k]
    spreads = -0.5 * (z.sigma_z[k] ** 2 + z.nu_z[k] ** 2)
    weights = _log_weights(k, z, z_bar, hyperprior.scale_sd)
    return density.value + step.log_jacobian + spreads + weights


@routine
def store_adaptive(k: int, z: AdaptivePoint, own: Adaptive, draw: AdaptiveDraw) -> None:
    """Each factor gets the sign that gives its weights a positive sum."""
    weights = z.weights_z[k]
    for factor in range(z.weights_scale.shape[1]):
        draw.weights_scale[k, factor] = math.exp(z.weights_scale[k, factor])
    sums = weighted_rows(new_vector(len(weights), 1.0), weights)
    for factor in range(len(sums)):
        sums[factor] = -1.0 if sums[factor] < 0.0 else 1.0
    put(scale_columns(weights, sums), draw.weights_z[k])
    put(pairwise_center(weights), draw.center[k])
    put(correlation(own.point.factor), draw.matrix[k])
    draw.sigma[k], draw.nu[k] = own.prior.sigma, own.nu
