"""The squared distance: the lowest minimum of the alignment objective, and its gradients."""

import math

import numpy as np

from pymc_qacorr.arrays import LARGEST_PRECISION, Array
from pymc_qacorr.geometry.kernels.compilation import Block, Matrix, Vector, jit, routine
from pymc_qacorr.geometry.kernels.hessian import fill_weights
from pymc_qacorr.geometry.kernels.linalg import (
    cholesky,
    copy,
    fill,
    gemm,
    invert_lower,
    keep_lower,
    log_diagonal,
    scale_rows,
    set_identity,
    solve_lower,
    solve_upper,
)
from pymc_qacorr.geometry.kernels.newton import (
    DELTA,
    HESSIAN,
    LOGS,
    N_MATRICES,
    N_VECTORS,
    QT,
    ROOTS,
    ROWS,
    RT,
    SCALES,
    SCRATCH,
    SQUARES,
    STEP,
    UT,
    WEIGHTS,
    dense_hessian,
    minimize,
    spread,
    stationarity,
)
from pymc_qacorr.geometry.kernels.random import hashed_uniform
from pymc_qacorr.geometry.kernels.runtime import kernel
from pymc_qacorr.geometry.kernels.volume import (
    MATRIX,
    ORBIT_SIZE,
    PRECISION,
    orbit_of,
)

#: Leaves ρ² right to rounding and its gradient to seven digits, which is what a sampler needs.
DENSITY_TOLERANCE = 1e-7
#: For tangent vectors and scalings that users see.
FULL_TOLERANCE = 1e-12
#: As `starts`: restart only where several minima are plausible.
AUTOMATIC = 0

# In searches, one run missed the lowest minimum only above a spread of 13 and a stiffness of 38.
RISKY_SPREAD = 11.0
RISKY_STIFFNESS = 10.0
THOROUGH_SPREAD = 18.0
FIRST_RESTARTS = 8
#: Below this spread f is convex whatever the matrices are.
SAFE_SPREAD = 4.5
#: A minimum is soft where H/4 falls below this share of N.
SOFT_SHARE = 0.3
_BEST, _NATURAL = N_VECTORS, N_VECTORS + 1


@routine
def _improve_start(factor: Matrix, m: Block, v: Matrix) -> None:
    """One Newton step on Σ 2 cosh λ, which needs no decomposition and saves one of them.

    It stands in for f only while λ is moderate. Expects the factor's inverse in m[SCRATCH].
    """
    p = factor.shape[0]
    matrix, precision, hessian, step = m[QT], m[RT], m[HESSIAN], v[STEP]
    gemm(factor, False, factor, True, 0.0, matrix)
    gemm(m[SCRATCH], True, m[SCRATCH], False, 0.0, precision)
    for k in range(p):
        v[SCALES, k] = math.exp(v[DELTA, k])
    total = 0.0
    for i in range(p):
        direct = inverse = 0.0
        for j in range(p):
            scale = v[SCALES, i] * v[SCALES, j]
            a, b = (
                m[PRECISION, i, j] * matrix[i, j] * scale,
                m[MATRIX, i, j] * precision[i, j] / scale,
            )
            hessian[i, j], direct, inverse = a + b, direct + a, inverse + b
        hessian[i, i] += direct + inverse
        step[i], total = direct - inverse, total + direct + inverse
    if not (total < 8.0 * p and cholesky(hessian, hessian)):
        return
    solve_lower(hessian, 0.0, step)
    solve_upper(hessian, 0.0, step)
    mean = 0.0
    for k in range(p):
        mean += step[k] / p
    for k in range(p):
        v[DELTA, k] -= step[k] - mean


@routine
def _natural_start(factor: Matrix, center: Matrix, m: Block, v: Matrix) -> bool:
    """Balance the diagonals of the two inverses, at det W = 1. False if `factor` is singular."""
    p = factor.shape[0]
    invert_lower(factor, m[SCRATCH])
    shift = log_diagonal(center) - log_diagonal(factor)
    for k in range(p):
        precision = 0.0
        for i in range(k, p):
            precision += m[SCRATCH, i, k] * m[SCRATCH, i, k]
        if not precision < LARGEST_PRECISION:
            return False
        v[DELTA, k] = 0.25 * math.log(precision / m[PRECISION, k, k])
        shift -= v[DELTA, k]
    for k in range(p):
        v[DELTA, k] += shift / p
    _improve_start(factor, m, v)
    return True


@jit
def _stiffness(orbit: Array) -> float:
    """Gershgorin's bound on the largest eigenvalue of S∘S⁻¹."""
    largest = 1.0
    for i in range(orbit.shape[1]):
        total = 0.0
        for j in range(orbit.shape[1]):
            total += abs(orbit[MATRIX, i, j] * orbit[PRECISION, i, j])
        largest = max(largest, total)
    return largest


@jit
def _is_convex(width: float, stiffness: float) -> bool:
    """Whether f is strictly convex wherever the spread is at most `width`; see the manual."""
    skew_share = (stiffness - 1.0) / (stiffness + 1.0)
    return width / math.tanh(0.5 * width) - 2.0 > skew_share * width * width / 8.0


@routine
def _in_doubt(factor: Matrix, m: Block, v: Matrix, slabs: Block, orbit: Block) -> bool:
    """Whether the minimum in the blocks might not be the lowest."""
    width = spread(v[LOGS])
    if width < SAFE_SPREAD or _is_convex(width, _stiffness(m)):
        return False
    stiffness = _stiffness(m)
    if orbit_of(factor, orbit):
        stiffness = min(stiffness, _stiffness(orbit))
    if _is_convex(width, stiffness):
        return False
    if width > RISKY_SPREAD and stiffness > RISKY_STIFFNESS:
        return True
    # A second minimum is born where H turns singular: look for a loss of curvature against N.
    fill_weights(v[LOGS], v[ROOTS], m[WEIGHTS:])
    dense_hessian(m, slabs)
    for i in range(m.shape[1]):
        m[HESSIAN, i, i] -= SOFT_SHARE
        for j in range(i + 1):
            m[HESSIAN, i, j] -= SOFT_SHARE * m[MATRIX, i, j] * m[PRECISION, i, j]
    return not cholesky(m[HESSIAN], m[HESSIAN])


@jit
def most_restarts(p: int) -> int:
    return max(FIRST_RESTARTS, min(200, 2 * (10000 // (p * p))))


@jit
def restart_offset(pair: int, k: int, p: int) -> float:
    """Entry k of a fixed displacement: dense and short, or sparse and long, in turn."""
    u = 2.0 * hashed_uniform(0, pair * p + k) - 1.0
    return (3.0 * u, 6.0 * u**5, 1.0 * u, 5.0 * u**3, 8.0 * u**9)[pair % 5]


@routine
def _restart(
    factor: Matrix, value: float, starts: int, m: Block, v: Matrix, slabs: Block, report: Vector
) -> None:
    """Try fixed starts and leave the best scaling in v[DELTA]; report the gap and the count."""
    p = factor.shape[0]
    thorough = most_restarts(p)
    planned = starts - 1
    if starts == AUTOMATIC:
        planned = thorough if spread(v[LOGS]) > THOROUGH_SPREAD else FIRST_RESTARTS
    copy(v[DELTA], v[_BEST])
    runner_up, done = np.inf, 0
    while done < planned:
        # Opposite pairs make the search the same when the two matrices swap places.
        pair, sign = done // 2, 1.0 - 2.0 * (done % 2)
        origin = _BEST if pair % 2 == 0 else _NATURAL
        for k in range(p):
            v[DELTA, k] = v[origin, k] + sign * restart_offset(pair, k, p)
        set_identity(m[UT])
        trial = minimize(factor, 1e-5, m, v, slabs)
        done += 1
        if abs(trial - value) > 1e-7 * (1.0 + value):
            runner_up = min(runner_up, max(trial, value))
            if starts == AUTOMATIC and trial < np.inf:
                planned = thorough
        if trial < value:
            value = trial
            copy(v[DELTA], v[_BEST])
    copy(v[_BEST], v[DELTA])
    set_identity(m[UT])
    report[1] = math.sqrt(runner_up) - math.sqrt(value) if runner_up < np.inf else 0.0
    report[2] = 1.0 + done


@kernel("(p,p),(p,p),(),()->(),(p,p),(p,p),(p),(3)")
def squared_distance(
    factor: Array,
    center: Array,
    tolerance: float,
    starts: float,
    value: Array,
    factor_bar: Array,
    center_bar: Array,
    delta: Array,
    report: Array,
) -> None:
    """ρ², its gradients by Danskin's theorem, and the best log-scaling of `factor`.

    The report holds the stationarity residual, the gap to the next minimum (zero if there
    is none) and the number of starts.
    """
    p = factor.shape[0]
    m = np.empty((N_MATRICES + ORBIT_SIZE, p, p))
    v = np.empty((N_VECTORS + 2, p))
    slabs = np.empty((2, p * max(1, min(p, 2**15 // (p * p))), p))
    value[0], report[0], report[1], report[2] = np.inf, np.inf, 0.0, 1.0
    if orbit_of(center, m) and _natural_start(factor, center, m, v):
        copy(v[DELTA], v[_NATURAL])
        set_identity(m[UT])
        value[0] = minimize(factor, tolerance, m, v, slabs)
    if value[0] < np.inf and (
        starts > 1.0 or (starts == AUTOMATIC and _in_doubt(factor, m, v, slabs, m[N_MATRICES:]))
    ):
        _restart(factor, value[0], int(starts), m, v, slabs, report)
        value[0] = minimize(factor, tolerance, m, v, slabs)
    if value[0] == np.inf:
        fill(factor_bar, 0.0)
        fill(center_bar, 0.0)
        fill(delta, 0.0)
        return
    copy(v[DELTA], delta)
    report[0] = math.sqrt(stationarity(m, v))
    scale_rows(v[LOGS], m[UT], m[SCRATCH])
    gemm(m[QT], True, m[SCRATCH], False, 0.0, center_bar)
    keep_lower(center_bar, -4.0)
    for i in range(p):
        v[STEP, i] = v[LOGS, i] / v[SQUARES, i]
    scale_rows(v[STEP], m[ROWS], m[SCRATCH])
    gemm(m[QT], True, m[SCRATCH], False, 0.0, factor_bar)
    scale_rows(v[SCALES], factor_bar, factor_bar)
    keep_lower(factor_bar, 4.0)
