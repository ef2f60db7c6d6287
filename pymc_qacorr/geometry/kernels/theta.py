"""θ, the volume density in normal coordinates, along a geodesic with velocity X = U diag(λ) U'."""

import math

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import (
    Block,
    Matrix,
    Vector,
    jit,
    jit_allocating,
    routine,
)
from pymc_qacorr.geometry.kernels.eigen import eigen_rows
from pymc_qacorr.geometry.kernels.frame import (
    FRAME_SIZE,
    FRAME_VECTORS,
    GRAM_FACTOR_BAR,
    WHITENED_BAR,
    frame_pullback,
    to_coordinates,
    to_tangent,
)
from pymc_qacorr.geometry.kernels.hessian import (
    CROSS,
    OWN,
    SINHC,
    WEIGHTS_SIZE,
    fill_weights,
    pair_sums,
    quarter_hessian,
)
from pymc_qacorr.geometry.kernels.linalg import (
    cholesky,
    dot,
    fill,
    gemm,
    invert_from_cholesky,
    log_diagonal,
    scale_rows,
)
from pymc_qacorr.geometry.kernels.volume import (
    FACTOR_T,
    GRAM_FACTOR,
    INVERSE,
    MATRIX,
    ORBIT_SIZE,
    PRECISION,
    complete_orbit,
    log_gram_pullback,
)

# A "ray" block is a frame, then these. The three gradients are in the basis U: for X, for the
# center's factor (whitened), and for the end point's matrix (whitened by its factor L₀ U e^(λ/2)).
UT, QT, RT, HESSIAN, TANGENT_BAR, BASE_BAR, END_BAR, CROSS_SLOPE, SCRATCH = range(
    FRAME_SIZE, FRAME_SIZE + 9
)
WEIGHTS = SCRATCH + 6
END = WEIGHTS + WEIGHTS_SIZE  # The end point's orbit.
RAY_SIZE = END + ORBIT_SIZE
EIGENVALUES, LOGS, ROOTS = range(FRAME_VECTORS, FRAME_VECTORS + 3)
RAY_VECTORS = ROOTS + 1
# Closer eigenvalues take the derivative in place of the divided difference.
_CLOSE = 1e-4


@jit_allocating
def new_ray(p: int) -> tuple[Array, Array]:
    return np.empty((RAY_SIZE, p, p)), np.empty((RAY_VECTORS, p))


@routine
def aim(m: Block, v: Matrix, coordinates: Vector) -> bool:
    """Decompose the velocity with these coordinates, in a started frame."""
    to_tangent(m, v, coordinates, m[SCRATCH])
    if not eigen_rows(m[SCRATCH], m[UT], v[EIGENVALUES]):
        return False
    gemm(m[UT], False, m[INVERSE], False, 0.0, m[QT])
    gemm(m[UT], False, m[FACTOR_T], False, 0.0, m[RT])
    fill(m[TANGENT_BAR], 0.0)
    fill(m[BASE_BAR], 0.0)
    return True


@routine
def travel(m: Block, v: Matrix, time: float) -> None:
    """Move to exp(time X): its weights, its factor and that factor's inverse."""
    p = m.shape[1]
    for i in range(p):
        v[LOGS, i] = time * v[EIGENVALUES, i]
        root = v[ROOTS, i] = math.exp(0.5 * v[LOGS, i])
        reciprocal = 1.0 / root
        for k in range(p):
            m[END + FACTOR_T, i, k] = root * m[RT, i, k]
            m[END + INVERSE, i, k] = reciprocal * m[QT, i, k]
    fill_weights(v[LOGS], v[ROOTS], m[WEIGHTS:])
    fill(m[END_BAR], 0.0)


@routine
def log_theta(m: Block) -> float:
    """log θ where `travel` stopped; -inf past a conjugate point or float64's range."""
    if not complete_orbit(m[END:]):
        return -np.inf
    quarter_hessian(m[QT], m[RT], m[WEIGHTS:], m[HESSIAN])
    if not cholesky(m[HESSIAN], m[HESSIAN]):
        return -np.inf
    total, product = 0.0, 1.0
    for i in range(m.shape[1]):
        for j in range(i):
            product *= m[WEIGHTS + SINHC, i, j]
            if product > 1e100:
                total, product = total + math.log(product), 1.0
    total += math.log(product) + 2.0 * log_diagonal(m[HESSIAN])
    total -= log_diagonal(m[GRAM_FACTOR]) + log_diagonal(m[END + GRAM_FACTOR])
    return total if total < np.inf else -np.inf


@jit
def _slopes(m: Array, v: Array, scale: float) -> None:
    """Fill the derivative of CROSS, and add `scale` times the gradient of Σ log SINHC for λ."""
    for i in range(m.shape[1]):
        total = 0.0
        for j in range(m.shape[1]):
            t = v[LOGS, i] - v[LOGS, j]
            if abs(t) < 0.04:
                total += t * (1 / 12 - t * t * (1 / 720 - t * t / 30240))
                m[CROSS_SLOPE, i, j] = t * (1 / 6 - t * t * (1 / 180 - t * t / 5040))
            else:
                total += (m[WEIGHTS + CROSS, i, j] - 1.0) / t
                own, mirrored = m[WEIGHTS + OWN, i, j], m[WEIGHTS + OWN, j, i]
                m[CROSS_SLOPE, i, j] = own * (1.0 - mirrored) / t + 0.5
        m[TANGENT_BAR, i, i] += scale * total


@routine
def _add_linear_term(m: Block, v: Matrix, own: int, other: int, sign: float) -> None:
    """Add to one side's pair sums the share of H's term in t, which factors and so costs O(p³)."""
    p, side = m.shape[1], SCRATCH + own - QT
    inverse, weighted, product = m[HESSIAN], m[SCRATCH + 4], m[SCRATCH + 5]
    gram = m[MATRIX if other == RT else PRECISION]
    for i in range(p):
        for k in range(p):
            weighted[i, k] = 0.5 * sign * inverse[i, k] * gram[i, k]
    gemm(m[own], False, weighted, False, 0.0, product)
    for i in range(p):
        for k in range(p):
            m[side, i, k] -= v[LOGS, i] * product[i, k]
            m[side + 2, i, k] -= product[i, k]
    scale_rows(v[LOGS], m[other], product)
    gemm(m[other], True, product, False, 0.0, weighted)
    for i in range(p):
        for k in range(p):
            weighted[i, k] *= 0.5 * sign * inverse[i, k]
    gemm(m[own], False, weighted, False, 1.0, m[side])


@routine
def log_theta_pullback(m: Block, v: Matrix, scale: float, time: float) -> None:
    """Add `scale` times the gradient of the last `log_theta`. It uses up m[HESSIAN]."""
    p = m.shape[1]
    invert_from_cholesky(m[HESSIAN], m[SCRATCH], m[HESSIAN])
    _slopes(m, v, scale * time)
    pair_sums(m[QT], m[RT], m[HESSIAN], m[WEIGHTS + CROSS], m[CROSS_SLOPE], m[SCRATCH:])
    _add_linear_term(m, v, QT, RT, 1.0)
    _add_linear_term(m, v, RT, QT, -1.0)
    # Half the gradients of log det H for Q' and R', and those sums with slopes for weights.
    q_bar, r_bar, q_slopes, r_slopes = m[SCRATCH], m[SCRATCH + 1], m[SCRATCH + 2], m[SCRATCH + 3]
    from_q, from_r = m[SCRATCH + 4], m[SCRATCH + 5]
    gemm(m[RT], False, r_bar, True, 0.0, from_r)
    gemm(q_bar, False, m[QT], True, 0.0, from_q)
    for i in range(p):
        for j in range(p):
            whitened = 2.0 * (from_r[i, j] - from_q[i, j])
            m[BASE_BAR, i, j] += scale * whitened
            gap = v[LOGS, j] - v[LOGS, i]
            if abs(gap) < _CLOSE:
                entry = dot(m[QT, i], q_slopes[j]) + dot(m[RT, i], r_slopes[j])
            else:
                entry = whitened / gap
            m[TANGENT_BAR, i, j] += scale * time * entry  # Made symmetric in `aim_pullback`.
        m[GRAM_FACTOR_BAR, i, i] -= scale / m[GRAM_FACTOR, i, i]
    log_gram_pullback(m[END:], -0.5 * scale, m[SCRATCH:], m[END_BAR])


@routine
def travel_pullback(m: Block, v: Matrix, time: float) -> None:
    """Pass the end point's gradient on to X and the center."""
    for i in range(m.shape[1]):
        for j in range(m.shape[1]):
            m[TANGENT_BAR, i, j] += time * m[WEIGHTS + SINHC, i, j] * m[END_BAR, i, j]
            m[BASE_BAR, i, j] += 2.0 * m[END_BAR, i, j] * v[ROOTS, j] / v[ROOTS, i]


@routine
def aim_pullback(m: Block, v: Matrix, coordinates_bar: Vector) -> None:
    """Pass the ray's gradient on to the coordinates."""
    product, tangent_bar = m[SCRATCH], m[SCRATCH + 1]
    for i in range(m.shape[1]):
        for j in range(m.shape[1]):
            tangent_bar[i, j] = 0.5 * (m[TANGENT_BAR, i, j] + m[TANGENT_BAR, j, i])
    gemm(tangent_bar, False, m[UT], False, 0.0, product)
    gemm(m[UT], True, product, False, 0.0, tangent_bar)
    to_coordinates(m, v, tangent_bar, coordinates_bar)


@routine
def base_pullback(m: Block, v: Matrix) -> None:
    """Right after `aim_pullback`, pass the ray's gradient for the center on to the frame."""
    gemm(m[BASE_BAR], False, m[UT], False, 0.0, m[SCRATCH])
    gemm(m[UT], True, m[SCRATCH], False, 1.0, m[WHITENED_BAR])
    frame_pullback(m, v, m[SCRATCH + 1])
