"""Scalar curvature in closed form."""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.inputs.matrices import correlations


def curvature_at(factor: Array) -> float:
    """O'Neill's formula, reduced to O(p⁴) by the fact that the rescalings Wₐ commute."""
    p = len(factor)
    inverse = solve_triangular(factor, np.eye(p), lower=True)
    gram = 2 * (np.eye(p) + (factor @ factor.T) * (inverse.T @ inverse))
    basis = solve_triangular(np.linalg.cholesky(gram), np.eye(p), lower=True)
    inverse_gram = basis.T @ basis
    imbalance, squares = np.zeros((2, p, p))
    skew = alternating = 0.0
    for diagonal in basis:
        w = (inverse * diagonal) @ factor
        imbalance += w.T @ w - w @ w.T
        squares += w @ w
        skew += 0.25 * np.sum(np.square(w - w.T))
        conjugate = factor @ w.T @ inverse
        alternating += np.sum(inverse_gram * conjugate * conjugate.T)
    # With Kₐᵦ = [Wₐ, Wᵦᵀ], these are Σ |K|² and Σ tr K².
    norms = np.sum(np.square(imbalance))
    traces = 2 * alternating - 2 * np.sum(np.square(squares))
    return float(-p * (p - 1) * (p - 2) / 8 + 3 * (p + 2) * skew - 3.5 * norms - 2.5 * traces)


def scalar_curvature(corr: MatrixLike) -> Array:
    """Scalar curvature of the quotient-affine metric.

    For small σ, log Z differs from its value in flat space by -σ²/6 times the center's.

    Parameters
    ----------
    corr : array_like or DataFrame
        A correlation matrix, or a stack.

    Returns
    -------
    float or ndarray
        One value for each matrix.

    Examples
    --------
    >>> print(qa.scalar_curvature(np.eye(3)).round(4))
    -0.75
    """
    matrices = correlations(corr, "corr")
    values = [curvature_at(f) for f in matrices.factor.reshape(-1, matrices.p, matrices.p)]
    return np.reshape(values, matrices.batch_shape)[()]
