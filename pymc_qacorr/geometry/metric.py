"""The distance, and its gradients by Danskin's theorem."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.compiled import Matrix, Vector, empty, kernel
from pymc_qacorr.geometry.hessian import pair_weights
from pymc_qacorr.geometry.restarts import AUTOMATIC, lowest_minimum
from pymc_qacorr.geometry.volume import orbit_of
from pymc_qacorr.inputs.matrices import correlations, paired
from pymc_qacorr.inputs.numbers import whole_number
from pymc_qacorr.linalg.basics import (
    dot,
    exponentials,
    mixed,
    scale_rows,
    transposed,
    zeros,
)
from pymc_qacorr.linalg.products import lower_of_product, product
from pymc_qacorr.linalg.triangular import solve

#: The solver's last step is taken to first order, so its tolerance counts squared. This one leaves
#: ρ² right to rounding and its gradient to seven digits, which is what a sampler needs.
DENSITY_TOLERANCE = 1e-4
#: For tangent vectors that users see.
FULL_TOLERANCE = 1e-7
#: For the last trial itself, without that step.
TRIAL_TOLERANCE = 1e-11
#: A smaller ρ² is rounding, and its gradient would point nowhere in particular.
NO_DISTANCE = 1e-26


class SquaredDistance(NamedTuple):
    #: Infinite, with zero gradients, if a matrix is singular.
    value: float
    factor_bar: Matrix
    center_bar: Matrix


@kernel("(p,p),(p,p),()->(),(p,p),(p,p)")
def squared_distance(factor: Matrix, center: Matrix, tolerance: float) -> SquaredDistance:
    orbit = orbit_of(center)
    trial, step, value = lowest_minimum(orbit, factor, tolerance, AUTOMATIC).best
    p, (logs, roots, ut, qt, rt) = len(factor), trial.ray
    if not (orbit.is_valid and value < np.inf):
        return SquaredDistance(np.inf, zeros(p), zeros(p))
    if value < NO_DISTANCE:
        return SquaredDistance(0.0, zeros(p), zeros(p))
    # Both gradients have diag(λ) in the middle, which the last step changes a little.
    weights, change = pair_weights(logs, roots), product(qt, scale_rows(step, transposed(rt)))
    for_center, for_factor = empty(p, p), empty(p, p)
    for i in range(p):
        for j in range(p):
            entry = (i == j) * logs[i] - weights[i, j] * change[i, j] - weights[j, i] * change[j, i]
            for_center[i, j] = entry
            for_factor[i, j] = (entry + logs[i] * change[j, i]) / (roots[j] * roots[j])
    center_bar = lower_of_product(-4.0, qt.T, product(for_center, ut))
    factor_bar = lower_of_product(4.0, qt.T, product(for_factor, trial.rows))
    scales = exponentials(1.0, mixed(1.0, trial.delta, -1.0, step))
    return SquaredDistance(value, scale_rows(scales, factor_bar), center_bar)


class Solution(NamedTuple):
    """ρ² with the solver's diagnostics, which `Alignment` describes."""

    value: float
    delta: Vector
    residual: float
    gap: float
    n_starts: float


@kernel("(p,p),(p,p),(),()->(),(p),(),(),()")
def solution(factor: Matrix, center: Matrix, tolerance: float, starts: float) -> Solution:
    orbit = orbit_of(center)
    (trial, _, value), gap, n_starts = lowest_minimum(orbit, factor, tolerance, int(starts))
    if not (orbit.is_valid and value < np.inf):
        return Solution(
            value=np.inf, delta=trial.delta, residual=np.inf, gap=gap, n_starts=float(n_starts)
        )
    residual = math.sqrt(2.0 * dot(trial.gradient, solve(orbit.gram_factor, trial.gradient)))
    return Solution(
        value=value, delta=trial.delta, residual=residual, gap=gap, n_starts=float(n_starts)
    )


class Alignment(NamedTuple):
    """The result of `align`."""

    distance: Array
    #: The diagonal of the D for which D b D is closest to `a`, in the order of `a`'s variables.
    scaling: Array
    #: Stationarity residual: the length that a further rescaling could still remove.
    residual: Array
    #: Multistart gap: how much farther the next-best minimum is; zero if all starts agree.
    gap: Array
    n_starts: Array


def squared_distances(factor: Array, center: Array) -> Array:
    """ρ² between factors, exactly as the densities compute it."""
    return solution(factor, center, DENSITY_TOLERANCE, AUTOMATIC).value


def distance(a: MatrixLike, b: MatrixLike) -> Array:
    r"""The quotient-affine distance between correlation matrices.

    $$\rho(A, B) = \min_D \| \log(A^{-1/2} DBD A^{-1/2}) \|$$

    over the positive diagonal D. For two variables it is √2 times the difference in Fisher's z.

    Parameters
    ----------
    a, b : array_like or DataFrame
        Correlation matrices of shape ``(..., p, p)``, which broadcast. Labelled ones are aligned by
        name.

    Returns
    -------
    float or ndarray
        One distance for each pair of matrices.

    See Also
    --------
    align : The same with the solver's diagnostics.

    References
    ----------
    Kisung You, *Exact Likelihood and Sampling for Riemannian Gaussian Distributions on Correlation
    Matrices*.

    Examples
    --------
    >>> a, b = np.eye(2), [[1, 0.6], [0.6, 1]]
    >>> print(qa.distance(a, b).round(4), (np.sqrt(2) * np.arctanh(0.6)).round(4))
    0.9803 0.9803
    """
    first, second = paired(correlations(a, "a"), correlations(b, "b"))
    return np.sqrt(squared_distances(second.factor, first.factor))


def align(a: MatrixLike, b: MatrixLike, *, n_starts: int | None = None) -> Alignment:
    """The distance with its best scaling and the diagnostics of the paper's Algorithm 1.

    Parameters
    ----------
    a, b : array_like or DataFrame
        Correlation matrices of shape ``(..., p, p)``, which broadcast. Labelled ones are aligned by
        name.
    n_starts : int, optional
        The number of the solver's deterministic starts. By default it restarts only where several
        minima are plausible.

    Returns
    -------
    Alignment
        A named tuple:

        - `distance`, and `scaling`: the diagonal of the D for which D b D is closest to `a`.
        - `residual`: the length that a further rescaling could still remove.
        - `gap`: how much farther the next-best minimum is, or zero if all `n_starts` agree.

    Examples
    --------
    >>> a, b = np.eye(2), [[1, 0.6], [0.6, 1]]
    >>> qa.align(a, b).scaling.round(3)
    array([1.118, 1.118])
    """
    first, second = paired(correlations(a, "a"), correlations(b, "b"))
    starts = AUTOMATIC if n_starts is None else whole_number(n_starts, "n_starts")
    value, delta, residual, gap, count = solution(
        second.factor, first.factor, TRIAL_TOLERANCE, starts
    )
    return Alignment(
        distance=np.sqrt(value),
        scaling=np.exp(delta),
        residual=residual[()],
        gap=gap[()],
        n_starts=count.astype(int)[()],
    )
