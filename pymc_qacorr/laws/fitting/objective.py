"""The likelihood with σ profiled out, for weighted data: the core of every fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.geometry.mean import MOST_STEPS, Descent, descend, mean_squared_distance
from pymc_qacorr.laws.normalizer.local_rules import curvature_and_gradient
from pymc_qacorr.laws.normalizer.nodes import log_flat_normalizer
from pymc_qacorr.laws.normalizer.point_sets import LARGEST_REPELLED_DIMENSION, sphere_design
from pymc_qacorr.laws.normalizer.rays import log_sphere_mean
from pymc_qacorr.laws.normalizer.spherical import radial_rule, seconds_per_direction

#: The estimators, which differ only in their Z: flat, curvature-corrected, or exact.
METHODS = ("mle", "frechet", "laplace")
#: Matrices whose mean squared distance per coordinate is below this count as identical.
LEAST_VARIANCE = 1e-14
_DIRECTIONS_PER_CALL = 32


class Profile(NamedTuple):
    """The best σ at one center."""

    sigma: float
    log_normalizer: float
    #: The gradient of log Z for the center's factor.
    center_bar: Array
    #: The variance of ρ² under the law.
    variance: float


class Estimate(NamedTuple):
    descent: Descent
    profile: Profile
    mean_squared_distance: float


def _directions(p: int) -> Array:
    """Common nodes for a whole fit, shaped so that threads can share them."""
    d = n_pairs(p)
    count = {2: 1, 3: 96, 4: 256}.get(p, 512)
    if d > LARGEST_REPELLED_DIMENSION:
        affordable = int(0.15 / seconds_per_direction(p))
        count = d * max(1, 256 // d) if d <= affordable else max(_DIRECTIONS_PER_CALL, affordable)
    size = max(n for n in range(1, _DIRECTIONS_PER_CALL + 1) if count % n == 0)
    return sphere_design(count, d).reshape(-1, size, d)


def _log_sphere_means(center: Array, radii: Array, method: str) -> tuple[Array, Array]:
    """log Θ at each radius, with its gradients for the factor, as the method models it."""
    p, d = len(center), n_pairs(len(center))
    if method == "laplace":
        curvature, curvature_bar = curvature_and_gradient(center)
        rate = -(radii**2) / (6 * d)
        means = np.maximum(1 + rate * curvature, 1e-300)
        return np.log(means), (rate / means)[:, None, None] * curvature_bar
    directions = _directions(p)
    # Most of θ's growth is known beforehand; taking it out keeps the sums in range.
    rough = 0.5 * radii * np.minimum(radii * p / 24, np.sqrt(p**3 / 12))
    values, bars, _ = log_sphere_mean(center, directions, radii[:, None], rough[:, None])
    values = np.where(np.isfinite(values), values, -1e300)
    means = logsumexp(values, axis=1) - np.log(len(directions))
    return means, np.einsum("kn,knij->kij", softmax(values, axis=1), bars)


def profile_at(center: Array, spread: float, method: str, width: float | None = None) -> Profile:
    """Solve E[ρ²] = `spread` for σ. The radii suit `width`, by default the spread's own."""
    p, d = len(center), n_pairs(len(center))
    flat = float(np.sqrt(spread / d))
    if method == "frechet" or p == 2:
        return Profile(flat, float(log_flat_normalizer(d, flat)), np.zeros((p, p)), 2 * d * flat**4)
    width, n_radii = width or flat, 6 if d <= 6 else 4 if d <= 200 else 3
    radii = radial_rule(d, width, width, n_radii)[0]
    means, bars = _log_sphere_means(center, radii, method)

    def log_terms(sigma: float) -> Array:
        return radial_rule(d, sigma, width, n_radii)[1] + means

    def surplus(sigma: float) -> float:
        return float(softmax(log_terms(sigma)) @ radii**2 - spread)

    low, high = 0.05 * flat, 3 * flat
    if not surplus(low) < 0 < surplus(high):
        return Profile(flat, np.inf, np.zeros((p, p)), np.nan)  # Beyond these radii's reach.
    sigma = brentq(surplus, low, high, xtol=1e-14 * flat)
    shares = softmax(log_terms(sigma))
    variance = shares @ (radii**2 - spread) ** 2
    return Profile(
        sigma, float(logsumexp(log_terms(sigma))), np.tensordot(shares, bars, 1), variance
    )


def maximize(
    factors: Array,
    weights: Array,
    start: Array,
    method: str,
    most_steps: int = MOST_STEPS,
    on_step: Callable[[], None] = lambda: None,
) -> Estimate | None:
    """The paper's Algorithm 3 from a start near the Fréchet mean. None if no σ fits."""
    d = n_pairs(len(start))
    at_start = mean_squared_distance(factors, weights, start)
    width = float(np.sqrt(at_start[0] / d))
    if not width**2 > LEAST_VARIANCE:
        return None
    visited: dict[bytes, tuple[Profile, float]] = {}

    def objective(center: Array) -> tuple[float, Array]:
        on_step()
        spread, spread_bar = (
            at_start if center is start else mean_squared_distance(factors, weights, center)
        )
        profile = profile_at(center, max(spread, d * LEAST_VARIANCE), method, width)
        visited[center.tobytes()] = profile, spread
        # σ is at its optimum, so its change with the center drops out of the gradient.
        value = spread / (2 * profile.sigma**2) + profile.log_normalizer
        center_bar = spread_bar / (2 * profile.sigma**2) + profile.center_bar
        return width**2 * value, width**2 * center_bar

    descent = descend(objective, start, most_steps)
    profile, spread = visited[descent.factor.tobytes()]
    is_sound = spread > d * LEAST_VARIANCE and np.isfinite(profile.log_normalizer)
    return Estimate(descent, profile, spread) if is_sound else None
