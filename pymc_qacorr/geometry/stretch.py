"""How much geodesics spread: the part of log θ that depends on more than the two end points.

    stretch = Σᵢ<ⱼ log [sinh(t/2) / (t/2)] + log det(H/4)

The notation is that of `hessian`, in which sinh(t/2) / (t/2) = exp(-t/2) / w.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_qacorr.compiled import LANES, Matrix, empty, inlined, lanes, load, routine, store
from pymc_qacorr.geometry.hessian import (
    SERIES_GAP,
    Ray,
    pair_weights,
    quarter_hessian,
    slab_end,
    slab_of,
)
from pymc_qacorr.geometry.volume import Orbit
from pymc_qacorr.linalg.basics import (
    LARGEST_PRODUCT,
    filled,
    hadamard,
    log_diagonal,
    resized,
    scale_rows,
    scaled,
    transposed,
    whole_lanes,
    zeros,
)
from pymc_qacorr.linalg.products import product, row_dot
from pymc_qacorr.linalg.triangular import cholesky, invert_from_factor, is_factor

#: Closer eigenvalues take the derivative in place of the divided difference; both then keep
#: about eight digits.
_CLOSE = 1e-4


class Stretch(NamedTuple):
    #: Minus infinity past a conjugate point, where H stops being positive definite.
    value: float
    weights: Matrix
    #: The Cholesky factor of H/4.
    hessian_factor: Matrix


class RayGradient(NamedTuple):
    """Both in the basis U."""

    #: For X. Only its symmetric part counts.
    tangent: Matrix
    #: For the center's factor, whitened.
    base: Matrix


@routine
def stretch_of(ray: Ray) -> Stretch:
    roots, weights = ray.roots, pair_weights(ray.logs, ray.roots)
    factor = cholesky(quarter_hessian(ray.qt, ray.rt, weights))
    if not is_factor(factor):
        return Stretch(-np.inf, weights, factor)
    value, shrinkage = 2.0 * log_diagonal(factor), 1.0
    for i in range(len(roots)):
        reciprocal = 1.0 / roots[i]
        for j in range(i):
            shrinkage *= weights[j, i] * roots[j] * reciprocal
            if shrinkage < 1.0 / LARGEST_PRODUCT:
                value, shrinkage = value - math.log(shrinkage), 1.0
    value -= math.log(shrinkage)
    return Stretch(value if value < np.inf else -np.inf, weights, factor)


class _PairSums(NamedTuple):
    """Row i is the sum over j of (H/4)⁻¹ S_ij times R_j or Q_j, weighted by c_ij or its slope."""

    for_q: Matrix
    for_r: Matrix
    q_slopes: Matrix
    r_slopes: Matrix


@inlined
def _add(sums: Matrix, i: int, k: int, values: Any) -> None:
    store(sums, i, k, load(sums, i, k) + values)


@routine
def _add_slab(
    sums: _PairSums, ray: Ray, weights: Matrix, slopes: Matrix, inverse: Matrix, first: int
) -> int:
    """Add one slab's terms in place, and return where the next begins."""
    qt, rt, stop, top = ray.qt, ray.rt, slab_end(first, len(weights)), 0
    solved = product(slab_of(qt, rt, weights, first, stop).sums, inverse)
    for i in range(first, stop):
        for k in range(0, solved.shape[1], LANES):
            q_i, r_i, own = load(qt, i, k), load(rt, i, k), load(solved, top + i, k)
            to_q, to_r, to_q_slope, to_r_slope = own * r_i, own * q_i, lanes(0.0), lanes(0.0)
            for j in range(i):
                mean = (0.5 * (weights[i, j] + weights[j, i])) * load(solved, top + j, k)
                slope = slopes[i, j] * load(solved, top + j, k)
                q_j, r_j = load(qt, j, k), load(rt, j, k)
                to_q, to_q_slope = to_q + mean * r_j, to_q_slope + slope * r_j
                to_r, to_r_slope = to_r + mean * q_j, to_r_slope + slope * q_j
                _add(sums.for_q, j, k, mean * r_i)
                _add(sums.for_r, j, k, mean * q_i)
                _add(sums.q_slopes, j, k, -1.0 * slope * r_i)
                _add(sums.r_slopes, j, k, -1.0 * slope * q_i)
            _add(sums.for_q, i, k, to_q)
            _add(sums.for_r, i, k, to_r)
            _add(sums.q_slopes, i, k, to_q_slope)
            _add(sums.r_slopes, i, k, to_r_slope)
        top += i + 1
    return stop


@routine
def _pair_sums(ray: Ray, weights: Matrix, slopes: Matrix, inverse: Matrix) -> _PairSums:
    p, width, first = len(weights), whole_lanes(len(weights)), 0
    rows, padded_inverse = filled(4 * p, width, 0.0), resized(inverse, width)
    sums = _PairSums(rows[:p], rows[p : 2 * p], rows[2 * p : 3 * p], rows[3 * p :])
    while first < p:
        first = _add_slab(sums, ray, weights, slopes, padded_inverse, first)
    return sums


class _Side(NamedTuple):
    #: Half the gradient of log det H for Q', or for R'.
    gradient: Matrix
    #: The same with slopes for weights.
    slopes: Matrix


@routine
def _side(
    ray: Ray, sign: float, gram: Matrix, inverse: Matrix, sums: Matrix, slope_sums: Matrix
) -> _Side:
    """Add to Q's pair sums, or for a negative `sign` to R's, the share of H's term in t.

    That term factors, and so costs O(p³). `gram` is R R' for Q, and Q Q' for R.
    """
    own, other = (ray.qt, ray.rt) if sign > 0 else (ray.rt, ray.qt)
    flat = product(own, hadamard(inverse, gram))
    moved = product(own, hadamard(inverse, product(other.T, scale_rows(ray.logs, other))))
    gradient, slopes, half = empty(*own.shape), empty(*own.shape), 0.5 * sign
    for i in range(len(own)):
        for k in range(0, len(own), LANES):
            linear = load(moved, i, k) - ray.logs[i] * load(flat, i, k)
            store(gradient, i, k, load(sums, i, k) + half * linear)
            store(slopes, i, k, load(slope_sums, i, k) - half * load(flat, i, k))
    return _Side(gradient, slopes)


@routine
def two_way_gradient(
    center: Orbit, ray: Ray, weights: Matrix, share: float, even: Matrix, odd: Matrix
) -> RayGradient:
    """That of a stretch(X) + b stretch(-X), which costs no more than one of them.

    `share` is a + b. With G for (H/4)⁻¹, `even` is a G(X) + b G(-X), and `odd` their difference.
    """
    p, logs = len(ray.logs), ray.logs
    slopes, tangent = empty(p, p), filled(p, p, 0.0)
    for i in range(p):
        for j in range(i):  # The slopes in t of c and of log [sinh(t/2) / (t/2)].
            t = logs[i] - logs[j]
            if abs(t) < SERIES_GAP:
                slopes[i, j] = t * (1 / 6 - t * t * (1 / 180 - t * t * (1 / 5040)))
                growth = t * (1 / 12 - t * t * (1 / 720 - t * t * (1 / 30240)))
            else:
                slopes[i, j] = weights[i, j] * (1.0 - weights[j, i]) / t + 0.5
                growth = (0.5 * (weights[i, j] + weights[j, i]) - 1.0) / t
            tangent[i, i] += share * growth
            tangent[j, j] -= share * growth
    sums = _pair_sums(ray, weights, slopes, even)
    q_side = _side(ray, 1.0, center.matrix, odd, sums.for_q, sums.q_slopes)
    r_side = _side(ray, -1.0, center.precision, odd, sums.for_r, sums.r_slopes)
    from_q = product(q_side.gradient, transposed(ray.qt))
    base = product(ray.rt, transposed(r_side.gradient))
    for i in range(p):
        for j in range(p):
            base[i, j], gap = 2.0 * (base[i, j] - from_q[i, j]), logs[j] - logs[i]
            if abs(gap) < _CLOSE:
                tangent[i, j] += row_dot(ray.qt, i, q_side.slopes, j, 0)
                tangent[i, j] += row_dot(ray.rt, i, r_side.slopes, j, 0)
            else:
                tangent[i, j] = base[i, j] / gap
    return RayGradient(tangent, base)


@routine
def scaled_stretch_gradient(center: Orbit, ray: Ray, stretch: Stretch, scale: float) -> RayGradient:
    if scale == 0.0:
        return RayGradient(zeros(len(ray.logs)), zeros(len(ray.logs)))
    inverse = scaled(scale, invert_from_factor(stretch.hessian_factor))
    return two_way_gradient(center, ray, stretch.weights, scale, inverse, inverse)
