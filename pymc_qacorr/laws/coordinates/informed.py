"""Normal coordinates in units of their rough posterior.

A prior gives x the mean c and the spread S = σ² I + κ² ww', and n rows measure it as x̂, with the
variance 2/n. The sampler then moves z, where

    x = x̂ + V S⁻¹ (c - x̂) + V^½ z,    V = (S⁻¹ + n/2)⁻¹

With no rows this is the non-centered form, and with many the centered one. Across w, V S⁻¹ is
λ = 1/(1 + σ² n/2). Each pair may have its own n, unless there is a κ.
"""

import math
from typing import NamedTuple

from pymc_qacorr.compiled import Vector, empty_vector, inlined, routine
from pymc_qacorr.linalg.basics import LARGEST_PRODUCT, dot


class Balance(NamedTuple):
    """The prior against the rows."""

    #: c - x̂.
    gap: Vector
    sigma: float
    strength: float
    pull: Vector
    sizes: Vector


@inlined
def _prior_share(variance: float, n: float) -> float:
    return 1.0 / (1.0 + 0.5 * variance * n)


class _Along(NamedTuple):
    """Along w, V^½ is r = √(1 + a |w|²) = 1 + g |w|² times as large, and λ less by h |w|²."""

    square: float
    share: float
    a: float
    r: float
    g: float
    h: float


@routine
def _along(balance: Balance) -> _Along:
    variance, extra, n = balance.sigma**2, balance.strength**2, balance.sizes[0]
    square = dot(balance.pull, balance.pull)
    share = _prior_share(variance + extra * square, n)
    a = extra * share / variance
    r = math.sqrt(1.0 + a * square)
    h = 0.5 * extra * n * share * _prior_share(variance, n)
    return _Along(square=square, share=share, a=a, r=r, g=a / (r + 1.0), h=h)


class Informed(NamedTuple):
    #: x - x̂.
    offset: Vector
    log_jacobian: float


@routine
def informed(z: Vector, balance: Balance) -> Informed:
    gap, sigma, _, w, sizes = balance
    along, offset, logs, shares = _along(balance), empty_vector(len(z)), 0.0, 1.0
    stretch, slack = along.g * dot(w, z), along.h * dot(w, gap)
    for k in range(len(z)):
        share = _prior_share(sigma * sigma, sizes[k])
        unit = sigma * math.sqrt(share)
        offset[k] = share * gap[k] - slack * w[k] + unit * (z[k] + stretch * w[k])
        shares *= share
        if shares < 1.0 / LARGEST_PRODUCT:
            logs, shares = logs + math.log(shares), 1.0
    logs += math.log(shares * along.r**2)
    return Informed(offset, len(z) * math.log(sigma) + 0.5 * logs)


@routine
def uninformed(offset: Vector, balance: Balance) -> Vector:
    """The z of this x - x̂."""
    gap, sigma, _, w, sizes = balance
    along, z = _along(balance), empty_vector(len(offset))
    slack = along.h * dot(w, gap)
    for k in range(len(z)):
        share = _prior_share(sigma * sigma, sizes[k])
        z[k] = (offset[k] - share * gap[k] + slack * w[k]) / (sigma * math.sqrt(share))
    stretch = along.g / along.r * dot(w, z)
    for k in range(len(z)):
        z[k] -= stretch * w[k]
    return z


class InformedGradient(NamedTuple):
    z: Vector
    gap: Vector
    sigma: float
    strength: float
    pull: Vector


@routine
def informed_pullback(
    z: Vector, balance: Balance, offset_bar: Vector, log_jacobian_bar: float
) -> InformedGradient:
    gap, sigma, strength, w, sizes = balance
    square, along_share, a, r, g, h = _along(balance)
    variance, half_n, w_z, w_gap = sigma * sigma, 0.5 * sizes[0], dot(w, z), dot(w, gap)
    z_bar, gap_bar, w_bar = empty_vector(len(z)), empty_vector(len(z)), empty_vector(len(z))
    log_variance_bar = 0.0
    for k in range(len(z)):
        share = _prior_share(variance, sizes[k])
        z_bar[k], gap_bar[k] = sigma * math.sqrt(share) * offset_bar[k], share * offset_bar[k]
        log_unit_bar = z_bar[k] * (z[k] + g * w_z * w[k]) + log_jacobian_bar
        log_variance_bar += 0.5 * share * log_unit_bar - (1.0 - share) * gap_bar[k] * gap[k]

    stretch_bar, slack_bar = dot(w, z_bar), -dot(w, offset_bar)
    g_bar, h_bar = w_z * stretch_bar, w_gap * slack_bar
    product_bar = (log_jacobian_bar / r - g_bar * g / (r + 1.0)) / (2.0 * r)  # For a |w|².
    a_bar, share = g_bar / (r + 1.0) + product_bar * square, _prior_share(variance, sizes[0])
    lengthwise_bar = -(a_bar * a + h_bar * h) * along_share * half_n
    log_variance_bar += variance * (lengthwise_bar - h_bar * h * share * half_n) - a_bar * a
    square_bar = product_bar * a + lengthwise_bar * strength**2
    extra_bar = along_share * (a_bar / variance + h_bar * half_n * share) + lengthwise_bar * square

    for k in range(len(z)):
        through_stretch = g * (w_z * z_bar[k] + stretch_bar * z[k])
        through_slack = h * (slack_bar * gap[k] - w_gap * offset_bar[k])
        w_bar[k] = through_stretch + through_slack + 2.0 * square_bar * w[k]
        z_bar[k] += g * stretch_bar * w[k]
        gap_bar[k] += h * slack_bar * w[k]
    sigma_bar, strength_bar = 2.0 * log_variance_bar / sigma, 2.0 * strength * extra_bar
    return InformedGradient(z_bar, gap_bar, sigma_bar, strength_bar, w_bar)
