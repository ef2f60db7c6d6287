"""Newton's method for one local minimum of f(δ) = |log(W W')|², W = L₀⁻¹ exp(δ) L."""

import math

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import Block, Matrix, Vector, jit, routine
from pymc_qacorr.geometry.kernels.eigen import eigen_rows
from pymc_qacorr.geometry.kernels.hessian import (
    WEIGHTS_SIZE,
    column_products,
    fill_weights,
    quarter_hessian,
    quarter_hessian_product,
)
from pymc_qacorr.geometry.kernels.linalg import (
    cholesky,
    copy,
    dot,
    fill,
    gemm,
    scale_rows,
    solve_lower,
    solve_upper,
)
from pymc_qacorr.geometry.kernels.singular import EXACT, singular_rows
from pymc_qacorr.geometry.kernels.volume import FACTOR_T, GRAM_FACTOR, INVERSE, ORBIT_SIZE

# The solver's matrices follow the center's orbit in one block, and its vectors share another.
UT, ROWS, QT, RT, HESSIAN, SCRATCH = range(ORBIT_SIZE, ORBIT_SIZE + 6)
WEIGHTS = SCRATCH + 2
N_MATRICES = WEIGHTS + WEIGHTS_SIZE
DELTA, SCALES, SQUARES, LOGS, ROOTS, GRADIENT, STEP, PREVIOUS = range(8)
RESIDUAL, SMOOTHED, SEARCH, CURVED = range(8, 12)
N_VECTORS = 12

_LARGEST_DENSE = 7
MOST_ITERATIONS = 100
_MOST_CG_STEPS = 25
LONGEST_STEP = 3.0
# Singular values further apart than exp(34) leave no digit in the smaller one.
WIDEST_SPREAD = 68.0


@jit
def spread(logs: Array) -> float:
    lowest, highest = np.inf, -np.inf
    for i in range(logs.size):
        lowest, highest = min(lowest, logs[i]), max(highest, logs[i])
    return highest - lowest


@routine
def _evaluate(factor: Matrix, overlap: float, is_warm: bool, m: Block, v: Matrix) -> float:
    """f at v[DELTA], leaving its decomposition and a quarter of its gradient in the blocks."""
    p = factor.shape[0]
    for k in range(p):
        v[SCALES, k] = math.exp(v[DELTA, k])
    scale_rows(v[SCALES], factor, m[SCRATCH])
    gemm(m[INVERSE], False, m[SCRATCH], False, 0.0, m[SCRATCH + 1])
    singular_rows(m[SCRATCH + 1], is_warm, m[UT], m[ROWS], overlap, v[SQUARES])
    for i in range(p):
        v[LOGS, i] = math.log(v[SQUARES, i])
        v[ROOTS, i] = math.sqrt(v[SQUARES, i])
    value = dot(v[LOGS], v[LOGS])
    if not (value < np.inf and spread(v[LOGS]) < WIDEST_SPREAD):
        return np.inf
    gemm(m[UT], False, m[INVERSE], False, 0.0, m[QT])
    gemm(m[UT], False, m[FACTOR_T], False, 0.0, m[RT])
    scale_rows(v[LOGS], m[RT], m[SCRATCH])
    column_products(m[QT], m[SCRATCH], v[GRADIENT])
    return value


@routine
def _precondition(lower: Matrix, vector: Vector, out: Vector) -> float:
    """Solve (lower lower') out = vector, and return vector' out."""
    copy(vector, out)
    solve_lower(lower, 0.0, out)
    product = dot(out, out)
    solve_upper(lower, 0.0, out)
    return product


@routine
def _conjugate_gradient_step(m: Block, v: Matrix) -> bool:
    """Solve H step = gradient, preconditioned by N, which is H/4 at the center."""
    step, residual, smoothed, search, curved = (
        v[STEP],
        v[RESIDUAL],
        v[SMOOTHED],
        v[SEARCH],
        v[CURVED],
    )
    fill(step, 0.0)
    copy(v[GRADIENT], residual)
    size = _precondition(m[GRAM_FACTOR], residual, search)
    goal = size * min(1e-4, max(1e-2 * size, 1e-12))  # Tightens so as to converge quadratically.
    for _ in range(_MOST_CG_STEPS):
        quarter_hessian_product(m[QT], m[RT], m[WEIGHTS:], search, m[SCRATCH:], curved)
        curvature = dot(search, curved)
        if not curvature > 0.0:
            return False
        length = size / curvature
        for k in range(step.size):
            step[k] += length * search[k]
            residual[k] -= length * curved[k]
        previous, size = size, _precondition(m[GRAM_FACTOR], residual, smoothed)
        if size <= goal:
            return True
        for k in range(step.size):
            search[k] = smoothed[k] + size / previous * search[k]
    return False


@routine
def _newton_step(m: Block, v: Matrix) -> None:
    """Fill v[STEP] with Newton's direction, taking negative curvature as positive."""
    p = m.shape[1]
    fill_weights(v[LOGS], v[ROOTS], m[WEIGHTS:])
    if p > _LARGEST_DENSE and _conjugate_gradient_step(m, v):
        return
    quarter_hessian(m[QT], m[RT], m[WEIGHTS:], m[HESSIAN])
    axes, curvatures = m[SCRATCH], v[CURVED]
    if cholesky(m[HESSIAN], axes):
        _precondition(axes, v[GRADIENT], v[STEP])
    elif eigen_rows(m[HESSIAN], axes, curvatures):
        fill(v[STEP], 0.0)
        for i in range(p):
            length = dot(axes[i], v[GRADIENT]) / max(abs(curvatures[i]), 1e-3)
            for k in range(p):
                v[STEP, k] += length * axes[i, k]
    else:
        _precondition(m[GRAM_FACTOR], v[GRADIENT], v[STEP])


@jit
def stationarity(m: Array, v: Array) -> float:
    """Squared length of the part of log(W W') that a rescaling could still remove."""
    return 2.0 * _precondition(m[GRAM_FACTOR], v[GRADIENT], v[SMOOTHED])


@routine
def minimize(factor: Matrix, tolerance: float, m: Block, v: Matrix) -> float:
    """Descend from v[DELTA], and leave the blocks evaluated at the minimum that is returned."""
    overlap = max(EXACT, 1e-2 * tolerance)
    value = trial = _evaluate(factor, overlap, False, m, v)
    last_decrease = np.inf
    for _ in range(MOST_ITERATIONS):
        if value == np.inf:
            break
        residual = stationarity(m, v)
        # Far apart, f can be nearly flat, and a small gradient then proves nothing.
        if residual <= tolerance * tolerance * value + 1e-30 and (
            last_decrease < 1e-2 or value < 4.0
        ):
            break
        _newton_step(m, v)
        decrease = 4.0 * dot(v[GRADIENT], v[STEP])
        nearly_there = decrease < 1e-9 * (1.0 + value)
        if not decrease > 0.0 or (nearly_there and decrease > 0.25 * last_decrease):
            break  # Rounding has stopped the progress.
        last_decrease = decrease
        copy(v[DELTA], v[PREVIOUS])
        length = min(1.0, LONGEST_STEP / math.sqrt(dot(v[STEP], v[STEP])))
        for attempt in range(13):
            if attempt == 12:
                length = 0.0
            for k in range(factor.shape[0]):
                v[DELTA, k] = v[PREVIOUS, k] - length * v[STEP, k]
            trial = _evaluate(factor, overlap, trial < np.inf, m, v)
            if trial <= value - 1e-4 * length * decrease or (nearly_there and trial < value + 1e-6):
                break
            length *= 0.3
        value = trial
        if length < 1e-6:
            break
    return value
