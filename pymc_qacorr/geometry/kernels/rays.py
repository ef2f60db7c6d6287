"""θ along many geodesics from one center, which is what the normalizer integrates."""

import math

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.frame import finish_pullback, start_frame
from pymc_qacorr.geometry.kernels.linalg import copy, dot, equal, fill
from pymc_qacorr.geometry.kernels.runtime import kernel
from pymc_qacorr.geometry.kernels.theta import (
    aim,
    aim_pullback,
    base_pullback,
    log_theta,
    log_theta_pullback,
    new_ray,
    travel,
    travel_pullback,
)


@kernel("(p,p),(n,d),(k)->(n,k)")
def log_theta_along(center: Array, velocities: Array, times: Array, values: Array) -> None:
    """log θ at every velocity times every time, with one decomposition per velocity."""
    p = center.shape[0]
    m, v = new_ray(p)
    fill(values, -np.inf)
    if not start_frame(center, m):
        return
    for n in range(velocities.shape[0]):
        if aim(m, v, velocities[n]):
            for k in range(times.size):
                travel(m, v, times[k])
                values[n, k] = log_theta(m)


@kernel("(p,p),(n,d),(),()->(),(p,p),()")
def log_sphere_mean(
    center: Array,
    directions: Array,
    radius: float,
    typical: float,
    value: Array,
    center_bar: Array,
    radius_bar: Array,
) -> None:
    """Log of the mean of θ at ±radius along unit directions, and its exact gradients.

    `typical` is a rough value of the result, which keeps the sums in range.
    """
    p = center.shape[0]
    m, v = new_ray(p)
    direction_bar = np.empty(directions.shape[1])
    total = slope = 0.0
    if start_frame(center, m):
        for n in range(directions.shape[0]):
            if not aim(m, v, directions[n]):
                continue
            for time in (radius, -radius):
                travel(m, v, time)
                weight = math.exp(log_theta(m) - typical)
                if weight > 0.0:
                    total += weight
                    log_theta_pullback(m, v, weight, time)
                    travel_pullback(m, v, time)
            aim_pullback(m, v, direction_bar)
            base_pullback(m, v)
            slope += dot(direction_bar, directions[n])
    if not 0.0 < total < np.inf:
        value[0], radius_bar[0] = np.inf, 0.0  # An infinite normalizer gives no density.
        fill(center_bar, 0.0)
        return
    finish_pullback(m, center_bar)
    for i in range(p):
        for j in range(p):
            center_bar[i, j] /= total
    value[0] = typical + math.log(total / (2 * directions.shape[0]))
    radius_bar[0] = slope / (total * radius) if radius != 0.0 else 0.0


_log_sphere_mean = log_sphere_mean.native


@kernel("(m,p,p),(n,d),(m),(m)->(m),(m,p,p),(m)")
def log_sphere_means(
    centers: Array,
    directions: Array,
    radii: Array,
    typical: Array,
    values: Array,
    center_bars: Array,
    radius_bars: Array,
) -> None:
    """`log_sphere_mean` for a stack, evaluated once per distinct center and radius."""
    distinct, n_distinct = np.empty(radii.size, np.int64), 0
    for item in range(radii.size):
        for known in distinct[:n_distinct]:
            if radii[known] == radii[item] and equal(centers[known], centers[item]):
                values[item], radius_bars[item] = values[known], radius_bars[known]
                copy(center_bars[known], center_bars[item])
                break
        else:
            result = _log_sphere_mean(centers[item], directions, radii[item], typical[item])
            values[item], radius_bars[item] = result[0].item(), result[2].item()
            copy(result[1], center_bars[item])
            distinct[n_distinct] = item
            n_distinct += 1
