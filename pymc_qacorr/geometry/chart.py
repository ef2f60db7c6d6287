"""The normalized-Cholesky chart and its volume density."""

import math

import numpy as np
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array, MatrixLike, n_pairs
from pymc_qacorr.geometry.kernels.chart import chart_factor, correlation
from pymc_qacorr.geometry.kernels.volume import log_volume
from pymc_qacorr.inputs.matrices import LARGEST_GEOMETRY, check_dimension, correlations
from pymc_qacorr.inputs.numbers import finite


def matrix_powers(p: int) -> Array:
    """Powers of the factor's diagonal in the Jacobian from the chart to the correlations."""
    return np.full(p, p + 1.0)


def factor_powers(p: int) -> Array:
    """The same, from the chart to the factor's entries below the diagonal."""
    return np.arange(2, p + 2, dtype=np.float64)


def size_from_chart(d: int, name: str) -> int:
    p = (1 + math.isqrt(1 + 8 * d)) // 2
    if d == 0 or n_pairs(p) != d:
        raise ValueError(
            f"{name} must have p(p-1)/2 entries (1, 3, 6, 10, ...) on its last axis, not {d}."
        )
    return p


def chart_point(factor: Array) -> Array:
    rows, columns = np.tril_indices(factor.shape[-1], -1)
    return factor[..., rows, columns] / factor[..., rows, rows]


def to_chart(corr: MatrixLike) -> Array:
    """Chart coordinates, shape ``(..., p(p-1)/2)``.

    They are the strict lower triangle, row by row, of the Cholesky factor after each row is
    divided by its diagonal entry.
    """
    return chart_point(correlations(corr, "corr").factor)


def from_chart(x: ArrayLike) -> Array:
    """The correlation matrices at chart coordinates `x`; the inverse of `to_chart`."""
    point = finite(x, "x")
    p = size_from_chart(point.shape[-1] if point.ndim else 0, "x")
    check_dimension(p, "The matrix of x", LARGEST_GEOMETRY)
    return correlation(chart_factor(point, np.zeros(p))[0])


def log_chart_volume(corr: MatrixLike) -> Array:
    """Log of the Riemannian volume density in the chart, the paper's J_QA, in O(p³).

    ``log J = p(p+1)/4 log 2 - log det(I + C∘C⁻¹) / 2``
    """
    matrices = correlations(corr, "corr")
    return log_volume(matrices.factor, np.zeros(matrices.p))[0][()]
