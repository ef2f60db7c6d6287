"""The squared distance: the lowest minimum of the alignment objective, and its gradients."""

import math

import numpy as np

from pymc_qacorr.arrays import LARGEST_PRECISION, Array
from pymc_qacorr.geometry.kernels.compilation import Block, Matrix, routine
from pymc_qacorr.geometry.kernels.linalg import (
    cholesky,
    copy,
    fill,
    gemm,
    invert_lower,
    keep_lower,
    log_diagonal,
    scale_rows,
    solve_lower,
    solve_upper,
)
from pymc_qacorr.geometry.kernels.newton import (
    DELTA,
    HESSIAN,
    LOGS,
    N_MATRICES,
    QT,
    ROWS,
    RT,
    SCALES,
    SCRATCH,
    SQUARES,
    STEP,
    UT,
    minimize,
    stationarity,
)
from pymc_qacorr.geometry.kernels.restarts import NATURAL, RESTART_VECTORS, restart, restarts_needed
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
    v = np.empty((RESTART_VECTORS, p))
    value[0], report[0], report[1], report[2] = np.inf, np.inf, 0.0, 1.0
    if orbit_of(center, m) and _natural_start(factor, center, m, v):
        copy(v[DELTA], v[NATURAL])
        value[0] = minimize(factor, tolerance, m, v)
    planned = int(starts) - 1
    if starts == AUTOMATIC and value[0] < np.inf:
        planned = restarts_needed(factor, m, v, m[N_MATRICES:])
    if planned > 0 and value[0] < np.inf:
        restart(factor, value[0], planned, starts == AUTOMATIC, m, v, report)
        value[0] = minimize(factor, tolerance, m, v)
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
