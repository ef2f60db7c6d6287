"""The gradient of the stretch. docs/derivatives.md derives it, under the names used here."""

from typing import NamedTuple

from pymc_qacorr.compiled import Matrix, Vector, empty, routine
from pymc_qacorr.geometry.hessian import SERIES_GAP, Ray
from pymc_qacorr.geometry.stretch import Stretch
from pymc_qacorr.geometry.volume import Orbit
from pymc_qacorr.linalg.basics import (
    combined,
    hadamard,
    new_vector,
    scale_rows,
    scaled,
    transposed,
    zeros,
)
from pymc_qacorr.linalg.pairs import pair_sums
from pymc_qacorr.linalg.products import product, row_dot
from pymc_qacorr.linalg.triangular import invert_from_factor

#: Closer eigenvalues take the derivative in place of the divided difference; both then keep
#: about eight digits.
_CLOSE = 1e-4


class RayGradient(NamedTuple):
    """Both in the basis U."""

    #: For X. Only its symmetric part counts.
    tangent: Matrix
    #: For the center's factor, whitened.
    base: Matrix


class _Coefficients(NamedTuple):
    #: c at each t_ij, and its derivative there.
    means: Matrix
    slopes: Matrix
    #: The gradient for λ of Σᵢ<ⱼ log [sinh(t/2) / (t/2)].
    growth: Vector


@routine
def _coefficients(logs: Vector, weights: Matrix) -> _Coefficients:
    p = len(logs)
    means, slopes, growth = empty(p, p), empty(p, p), new_vector(p, 0.0)
    for i in range(p):
        means[i, i], slopes[i, i] = 1.0, 0.0
        for j in range(i):
            t, mean = logs[i] - logs[j], 0.5 * (weights[i, j] + weights[j, i])
            if abs(t) < SERIES_GAP:
                slope = t * (1 / 6 - t * t * (1 / 180 - t * t * (1 / 5040)))
                rate = t * (1 / 12 - t * t * (1 / 720 - t * t * (1 / 30240)))
            else:
                slope = weights[i, j] * (1.0 - weights[j, i]) / t + 0.5
                rate = (mean - 1.0) / t
            means[i, j] = means[j, i] = mean
            slopes[i, j], slopes[j, i] = slope, -slope
            growth[i] += rate
            growth[j] -= rate
    return _Coefficients(means=means, slopes=slopes, growth=growth)


class _Side(NamedTuple):
    #: Half the gradient of log det H for Q', or for R'.
    gradient: Matrix
    #: The derivative of each of its rows for that row's own λ.
    slopes: Matrix


@routine
def _side(
    ray: Ray, sign: float, gram: Matrix, odd: Matrix, sums: Matrix, slope_sums: Matrix
) -> _Side:
    """Add to Q's pair sums, or for a negative `sign` to R's, the share of H's term in t.

    That term factors, and so costs O(p³). `gram` is R R' for Q, and Q Q' for R.
    """
    own, other = (ray.qt, ray.rt) if sign > 0 else (ray.rt, ray.qt)
    flat = product(own, hadamard(odd, gram))
    moved = product(own, hadamard(odd, product(other.T, scale_rows(ray.logs, other))))
    p, half = len(own), 0.5 * sign
    gradient, slopes = empty(p, p), empty(p, p)
    for i in range(p):
        for k in range(p):
            gradient[i, k] = sums[i, k] + half * (moved[i, k] - ray.logs[i] * flat[i, k])
            slopes[i, k] = slope_sums[i, k] - half * flat[i, k]
    return _Side(gradient=gradient, slopes=slopes)


@routine
def _tangent(ray: Ray, base: Matrix, q_side: _Side, r_side: _Side) -> Matrix:
    """The gradient of log det H for X, which turns the basis U as `base` says."""
    tangent = empty(*base.shape)
    for i in range(len(base)):
        for j in range(len(base)):
            gap = ray.logs[j] - ray.logs[i]
            if abs(gap) < _CLOSE:
                through_q = row_dot(ray.qt, i, q_side.slopes, j, 0)
                tangent[i, j] = through_q + row_dot(ray.rt, i, r_side.slopes, j, 0)
            else:
                tangent[i, j] = base[i, j] / gap
    return tangent


@routine
def two_way_gradient(
    center: Orbit, ray: Ray, weights: Matrix, share: float, even: Matrix, odd: Matrix
) -> RayGradient:
    """That of a stretch(X) + b stretch(-X), which costs no more than one of them.

    `share` is a + b. With G for (H/4)⁻¹, `even` is a G(X) + b G(-X), and `odd` their difference.
    """
    means, slopes, growth = _coefficients(ray.logs, weights)
    sums = pair_sums(ray.qt, ray.rt, even, means, slopes)
    q_side = _side(ray, 1.0, center.matrix, odd, sums.even_with_b, sums.odd_with_b)
    r_side = _side(ray, -1.0, center.precision, odd, sums.even_with_a, sums.odd_with_a)
    from_r = product(ray.rt, transposed(r_side.gradient))
    from_q = product(q_side.gradient, transposed(ray.qt))
    base = combined(2.0, from_r, -2.0, from_q)
    tangent = _tangent(ray, base, q_side, r_side)
    for i in range(len(growth)):
        tangent[i, i] += share * growth[i]
    return RayGradient(tangent=tangent, base=base)


@routine
def scaled_stretch_gradient(center: Orbit, ray: Ray, stretch: Stretch, scale: float) -> RayGradient:
    if scale == 0.0:
        return RayGradient(tangent=zeros(len(ray.logs)), base=zeros(len(ray.logs)))
    inverse = scaled(scale, invert_from_factor(stretch.hessian_factor))
    return two_way_gradient(center, ray, stretch.weights, scale, inverse, inverse)
