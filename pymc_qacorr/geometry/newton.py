"""Newton's method for one local minimum of f(δ) = |log(W W')|², W = L₀⁻¹ exp(δ) L."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.arrays import LARGEST_PRECISION
from pymc_qacorr.compiled import Matrix, Vector, empty, routine
from pymc_qacorr.geometry.hessian import (
    Ray,
    pair_weights,
    quarter_hessian,
    quarter_hessian_times,
    ray_at,
)
from pymc_qacorr.geometry.volume import Orbit
from pymc_qacorr.linalg.basics import (
    dot,
    exponentials,
    log_diagonal,
    mirrored,
    mixed,
    new_vector,
    scale_rows,
    spread,
    transposed,
)
from pymc_qacorr.linalg.eigen import eigen
from pymc_qacorr.linalg.products import FULL, LOWER, shaped_product
from pymc_qacorr.linalg.singular import EXACT, Singular, singular, singular_near
from pymc_qacorr.linalg.triangular import (
    cholesky,
    cross_product,
    invert_lower,
    is_factor,
    outer_product,
    solve,
)

#: Ordinary pairs take 1 or 2, and pairs near the boundary about 10.
MOST_ITERATIONS = 100
#: f is nearly linear far from its minimum, where a full step would overshoot by far.
LONGEST_STEP = 3.0
#: Singular values further apart than exp(34) leave no digit in the smaller one.
WIDEST_SPREAD = 68.0
#: A flatter direction of H/4 gets the step that this curvature would give.
LEAST_CURVATURE = 1e-3
#: Armijo's rule: a step must gain this share of what its slope promises, or it shrinks.
SUFFICIENT_SHARE, SHRINKAGE, SHORTEST_STEP = 1e-4, 0.3, 1e-6
#: A decrease below this share of f is hidden by rounding, which may raise f a thousand times more.
HIDDEN_DECREASE = 1e-9
#: The squared step that rounding leaves where the two matrices are equal.
NO_STEP = 1e-30
#: Above this p, conjugate gradients are faster than forming H. They usually take 3 steps.
_LARGEST_DENSE, _MOST_CG_STEPS = 16, 25
#: They stop at this share of the squared residual, which keeps up with Newton's method.
_CG_REDUCTION = 1e-7
#: Above this mean of 2 cosh λ, it no longer stands in for f.
_MODERATE = 8.0


class Trial(NamedTuple):
    """f at one δ."""

    delta: Vector
    #: Infinite if float64 cannot resolve W.
    value: float
    #: A quarter of f's gradient.
    gradient: Vector
    #: log(W W').
    ray: Ray
    #: U' W.
    rows: Matrix


class Minimum(NamedTuple):
    """The last trial, and the step from it that was too short to be worth another."""

    trial: Trial
    step: Vector
    #: f after that step.
    value: float


@routine
def _whitened(inverse: Matrix, factor: Matrix, delta: Vector) -> Matrix:
    return shaped_product(inverse, LOWER, scale_rows(exponentials(1.0, delta), factor), LOWER, FULL)


@routine
def _trial(center: Orbit, delta: Vector, whitened: Singular) -> Trial:
    p, value = len(delta), 0.0
    logs, roots, gradient = new_vector(p, 0.0), new_vector(p, 0.0), new_vector(p, 0.0)
    ray = ray_at(center, logs, roots, whitened.ut)
    for i in range(p):
        logs[i], roots[i] = math.log(whitened.squares[i]), math.sqrt(whitened.squares[i])
        value += logs[i] * logs[i]
        for k in range(p):
            gradient[k] += logs[i] * ray.qt[i, k] * ray.rt[i, k]
    is_resolved = value < np.inf and spread(logs) < WIDEST_SPREAD
    return Trial(
        delta=delta,
        value=value if is_resolved else np.inf,
        gradient=gradient,
        ray=ray,
        rows=whitened.rows,
    )


@routine
def _by_conjugate_gradients(ray: Ray, weights: Matrix, gram: Matrix, gradient: Vector) -> Vector:
    """(H/4)⁻¹ gradient, preconditioned by N, which is H/4 at the center. NaN if that fails."""
    r, step, residual = transposed(ray.rt), new_vector(len(gradient), 0.0), gradient
    search = solve(gram, residual)
    size = dot(residual, search)
    goal = size * _CG_REDUCTION
    for _ in range(_MOST_CG_STEPS):
        curved = quarter_hessian_times(ray, r, weights, search)
        length = size / dot(search, curved)
        if not 0.0 < length < np.inf:
            break
        step, residual = mixed(1.0, step, length, search), mixed(1.0, residual, -length, curved)
        smoothed = solve(gram, residual)
        previous, size = size, dot(residual, smoothed)
        if size <= goal:
            return step
        search = mixed(1.0, smoothed, size / previous, search)
    return new_vector(len(gradient), np.nan)


@routine
def _newton_step(ray: Ray, gram_factor: Matrix, gradient: Vector) -> Vector:
    """Newton's direction, taking negative curvature as positive."""
    weights = pair_weights(ray.logs, ray.roots)
    if len(gradient) > _LARGEST_DENSE:
        step = _by_conjugate_gradients(ray, weights, gram_factor, gradient)
        if not math.isnan(step[0]):
            return step
    hessian = quarter_hessian(ray, weights)
    factor = cholesky(hessian)
    if is_factor(factor):
        return solve(factor, gradient)
    curvatures, axes = eigen(mirrored(1.0, hessian.T))
    step = new_vector(len(gradient), 0.0)
    for i, curvature in enumerate(curvatures):
        length = dot(axes[i], gradient) / max(abs(curvature), LEAST_CURVATURE)
        step = mixed(1.0, step, length, axes[i])
    return step


@routine
def _squared_length(center: Orbit, step: Vector) -> float:
    """step' N step: half the squared distance that this rescaling moves the center."""
    square = dot(step, step)
    for i in range(len(step)):
        for j in range(len(step)):
            square += step[i] * center.matrix[i, j] * center.precision[i, j] * step[j]
    return square


@routine
def minimize(center: Orbit, factor: Matrix, start: Vector, tolerance: float) -> Minimum:
    """Descend until a step is shorter than `tolerance` times the distance."""
    overlap, last_decrease = max(EXACT, 0.1 * tolerance**2), np.inf
    best = _trial(center, start, singular(_whitened(center.inverse, factor, start), overlap))
    for _ in range(MOST_ITERATIONS if best.value < np.inf else 0):
        step = _newton_step(best.ray, center.gram_factor, best.gradient)
        value, decrease = best.value, 4.0 * dot(best.gradient, step)
        if _squared_length(center, step) <= tolerance**2 * value + NO_STEP:
            return Minimum(best, step, max(0.0, value - 0.5 * decrease))
        is_hidden = decrease < HIDDEN_DECREASE * (1.0 + value)
        if not decrease > 0.0 or (is_hidden and decrease > 0.25 * last_decrease):
            break  # Rounding has stopped the progress.
        last_decrease, length = decrease, min(1.0, LONGEST_STEP / math.sqrt(dot(step, step)))
        while length > SHORTEST_STEP:
            delta = mixed(1.0, best.delta, -length, step)
            whitened = _whitened(center.inverse, factor, delta)
            trial = _trial(center, delta, singular_near(whitened, best.ray.ut, overlap))
            gain = -1e3 * HIDDEN_DECREASE if is_hidden else SUFFICIENT_SHARE * length * decrease
            if trial.value <= value - gain:
                best = trial
                break
            length *= SHRINKAGE
        else:
            break
    return Minimum(best, new_vector(len(start), 0.0), best.value)


@routine
def _cosh_step(center: Orbit, matrix: Matrix, precision: Matrix, delta: Vector) -> Vector:
    """Newton's step on Σ 2 cosh λ, which needs no decomposition and saves one of them."""
    p, scales = len(delta), exponentials(1.0, delta)
    hessian, gradient, value = empty(p, p), new_vector(p, 0.0), 0.0
    for i in range(p):
        direct = inverse = 0.0
        for j in range(p):
            a = center.precision[i, j] * matrix[i, j] * (scales[i] * scales[j])
            b = center.matrix[i, j] * precision[i, j] / (scales[i] * scales[j])
            hessian[i, j], direct, inverse = a + b, direct + a, inverse + b
        hessian[i, i] += direct + inverse
        gradient[i], value = direct - inverse, value + direct + inverse
    factor = cholesky(hessian)
    is_moderate = value < _MODERATE * p and is_factor(factor)
    return solve(factor, gradient) if is_moderate else new_vector(p, 0.0)


@routine
def _with_mean(delta: Vector, mean: float) -> Vector:
    """`delta`, shifted in place."""
    shift = mean
    for entry in delta:
        shift -= entry / len(delta)
    for k in range(len(delta)):
        delta[k] += shift
    return delta


@routine
def natural_start(center: Orbit, factor: Matrix) -> Vector:
    """Balance the diagonals of the two inverses, at det W = 1. NaN if `factor` is singular."""
    p, inverse = len(factor), invert_lower(factor)
    precision, delta = cross_product(inverse), new_vector(p, 0.0)
    mean = (log_diagonal(center.factor_t) - log_diagonal(factor)) / p
    for k in range(p):
        ratio = precision[k, k] / center.precision[k, k]
        delta[k] = 0.25 * math.log(ratio) if precision[k, k] < LARGEST_PRECISION else np.nan
    delta = _with_mean(delta, mean)
    step = _cosh_step(center, outer_product(transposed(factor)), precision, delta)
    return _with_mean(mixed(1.0, delta, -1.0, step), mean)
