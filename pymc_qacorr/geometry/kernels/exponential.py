"""The exponential map from normal coordinates to a factor, with θ and reverse-mode gradients."""

import math

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import Block, Matrix, Vector, routine
from pymc_qacorr.geometry.kernels.frame import finish_pullback, start_frame
from pymc_qacorr.geometry.kernels.linalg import (
    copy,
    dot,
    fill,
    gemm,
    mirror_lower,
    set_identity,
    transpose,
)
from pymc_qacorr.geometry.kernels.runtime import kernel
from pymc_qacorr.geometry.kernels.theta import (
    END,
    END_BAR,
    RAY_SIZE,
    RAY_VECTORS,
    SCRATCH,
    aim,
    aim_pullback,
    base_pullback,
    log_theta,
    log_theta_pullback,
    new_ray,
    travel,
    travel_pullback,
)
from pymc_qacorr.geometry.kernels.volume import FACTOR_T


@routine
def _triangularize(m: Block, factor: Matrix, log_scales: Vector) -> bool:
    """Write the end point's factor as exp(log_scales) factor O, leaving O in m[SCRATCH]."""
    p = log_scales.size
    rows = m[SCRATCH]
    transpose(m[END + FACTOR_T], rows)
    fill(factor, 0.0)
    for i in range(p):  # Modified Gram-Schmidt, which never squares the condition number.
        row = rows[i]
        scale = math.sqrt(dot(row, row))
        for j in range(i):
            earlier = rows[j]
            overlap = dot(row, earlier)
            factor[i, j] = overlap / scale
            for k in range(p):
                row[k] -= overlap * earlier[k]
        length = math.sqrt(dot(row, row))
        if not (length > 1e-15 * scale and scale < np.inf):
            return False
        for k in range(p):
            row[k] /= length
        factor[i, i] = length / scale
        log_scales[i] = math.log(scale)
    return True


@routine
def _end_point(
    center: Matrix, coordinates: Vector, m: Block, v: Matrix, factor: Matrix, log_scales: Vector
) -> bool:
    if not (start_frame(center, m) and aim(m, v, coordinates)):
        return False
    travel(m, v, 1.0)
    return _triangularize(m, factor, log_scales)


@kernel("(p,p),(d)->(p,p)")
def exponential(center: Array, coordinates: Array, factor: Array) -> None:
    """The factor at these normal coordinates; NaN beyond float64's range."""
    m, v = new_ray(center.shape[0])
    if not _end_point(center, coordinates, m, v, factor, np.empty(center.shape[0])):
        fill(factor, np.nan)


_RAY = f"({RAY_SIZE},p,p),({RAY_VECTORS},p)"


@kernel(f"(p,p),(d)->(p,p),(p),(),{_RAY}")
def normal_point(
    center: Array,
    coordinates: Array,
    factor: Array,
    log_scales: Array,
    value: Array,
    m: Array,
    v: Array,
) -> None:
    """The end point's factor, the log-scales divided out of it, log θ, and the ray's blocks.

    Where log θ is -inf the factor is the identity, so that a likelihood stays finite.
    """
    fill(m, 0.0)
    fill(v, 0.0)
    value[0] = -np.inf
    if _end_point(center, coordinates, m, v, factor, log_scales):
        value[0] = log_theta(m)
    if value[0] == -np.inf:
        set_identity(factor)
        fill(log_scales, 0.0)


@kernel(f"(p,p),(d),(p,p),(),{_RAY},(p,p),(p),(),()->(p,p),(d)")
def normal_point_pullback(
    _center: Array,
    _coordinates: Array,
    factor: Array,
    value: float,
    saved_m: Array,
    saved_v: Array,
    factor_bar: Array,
    log_scales_bar: Array,
    value_bar: float,
    needs_center: float,
    center_bar: Array,
    coordinates_bar: Array,
) -> None:
    """Takes the first two inputs only for JAX, which keeps no blocks."""
    p = factor.shape[0]
    fill(center_bar, 0.0)
    if value == -np.inf:
        fill(coordinates_bar, 0.0)
        return
    m, v = new_ray(p)
    copy(saved_m, m)
    copy(saved_v, v)
    scaled_bar = m[SCRATCH + 1]
    for i in range(p):  # Back through the division of each row by its length.
        along_row = log_scales_bar[i] - dot(factor[i, : i + 1], factor_bar[i, : i + 1])
        for j in range(p):
            scaled_bar[i, j] = factor_bar[i, j] + along_row * factor[i, j] if j <= i else 0.0
    gemm(factor, True, scaled_bar, False, 0.0, m[SCRATCH + 2])
    mirror_lower(m[SCRATCH + 2], 0.5, scaled_bar)
    gemm(scaled_bar, False, m[SCRATCH], False, 0.0, m[SCRATCH + 2])
    gemm(m[SCRATCH], True, m[SCRATCH + 2], False, 0.0, m[END_BAR])
    if value_bar != 0.0:
        log_theta_pullback(m, v, value_bar, 1.0)
    travel_pullback(m, v, 1.0)
    aim_pullback(m, v, coordinates_bar)
    if needs_center:
        base_pullback(m, v)
        finish_pullback(m, center_bar)
