"""The normalized-Cholesky chart: between coordinates, factors and correlation matrices."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, Array, MatrixLike, n_pairs
from pymc_qacorr.compiled import Matrix, Vector, empty, inlined, kernel
from pymc_qacorr.inputs.matrices import LARGEST_GEOMETRY, check_dimension, correlations
from pymc_qacorr.inputs.numbers import finite
from pymc_qacorr.linalg.basics import filled, new_vector, transposed, zeros
from pymc_qacorr.linalg.products import lower_of_product, product
from pymc_qacorr.linalg.triangular import cholesky, cholesky_pullback, is_factor


@inlined
def pair_index(i: int, j: int) -> int:
    """The place of entry (i, j), j < i, in the lower triangle read row by row."""
    return i * (i - 1) // 2 + j


class ChartPoint(NamedTuple):
    factor: Matrix
    #: The sum of `powers` times the logs of the factor's diagonal.
    log_jacobian: float


@kernel("(d),(p)->(p,p),()")
def chart_factor(x: Vector, powers: Vector) -> ChartPoint:
    factor, log_jacobian = zeros(len(powers)), 0.0
    factor[0, 0] = 1.0
    for i in range(1, len(powers)):
        largest = 1.0  # Dividing by it first keeps the squares of huge entries finite.
        for j in range(i):
            largest = max(largest, abs(x[pair_index(i, j)]))
        square = (1.0 / largest) ** 2
        for j in range(i):
            square += (x[pair_index(i, j)] / largest) ** 2
        factor[i, i] = 1.0 / (largest * math.sqrt(square))
        for j in range(i):
            factor[i, j] = factor[i, i] * x[pair_index(i, j)]
        log_jacobian += powers[i] * math.log(factor[i, i])
    return ChartPoint(factor, log_jacobian)


@kernel("(d),(p),(p,p),(),(p,p),()->(d)")
def chart_factor_pullback(
    x: Vector, powers: Vector, factor: Matrix, _value: float, factor_bar: Matrix, value_bar: float
) -> Vector:
    x_bar = new_vector(len(x), 0.0)
    for i in range(1, len(powers)):
        along_row = value_bar * powers[i]
        for j in range(i + 1):
            along_row += factor[i, j] * factor_bar[i, j]
        for j in range(i):
            x_bar[pair_index(i, j)] = factor[i, i] * (factor_bar[i, j] - along_row * factor[i, j])
    return x_bar


@kernel("(p,p)->(p,p)")
def correlation(factor: Matrix) -> Matrix:
    """L L', exactly symmetric, with a diagonal of exactly one and no entry beyond ±1."""
    corr = product(factor, transposed(factor))
    for i in range(len(corr)):
        corr[i, i] = 1.0
        for j in range(i):
            entry = corr[i, j]
            corr[i, j] = corr[j, i] = math.copysign(1.0, entry) if abs(entry) > 1.0 else entry
    return corr


@kernel("(p,p),(p,p),(p,p)->(p,p)")
def correlation_pullback(factor: Matrix, _corr: Matrix, corr_bar: Matrix) -> Matrix:
    both_ways = empty(*factor.shape)
    for i in range(len(factor)):
        for j in range(len(factor)):
            both_ways[i, j] = corr_bar[i, j] + corr_bar[j, i] if i != j else 0.0
    return lower_of_product(1.0, both_ways, factor)


@kernel("(p,p)->(p,p)")
def correlation_factor(corr: Matrix) -> Matrix:
    """The Cholesky factor of a correlation matrix; NaN for any other matrix."""
    p, is_valid = len(corr), True
    mean = empty(p, p)
    for i in range(p):
        is_valid &= abs(corr[i, i] - 1.0) <= ROUNDING_TOLERANCE
        for j in range(p):
            is_valid &= abs(corr[i, j] - corr[j, i]) <= ROUNDING_TOLERANCE
            mean[i, j] = 0.5 * (corr[i, j] + corr[j, i])
    factor = cholesky(mean)
    return factor if is_valid and is_factor(factor) else filled(p, p, np.nan)


@kernel("(p,p),(p,p),(p,p)->(p,p)")
def correlation_factor_pullback(_corr: Matrix, factor: Matrix, factor_bar: Matrix) -> Matrix:
    return cholesky_pullback(factor, factor_bar) if is_factor(factor) else zeros(len(factor))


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
    """The coordinates in the normalized-Cholesky chart, in which samplers move.

    They are the strict lower triangle, row by row, of the Cholesky factor after each row is divided
    by its diagonal entry.

    Parameters
    ----------
    corr : array_like or DataFrame
        A correlation matrix, or a stack.

    Returns
    -------
    ndarray
        The coordinates, of shape ``(..., p(p-1)/2)``.

    See Also
    --------
    from_chart : The inverse.

    Examples
    --------
    >>> qa.to_chart([[1, 0.6], [0.6, 1]])
    array([0.75])
    """
    return chart_point(correlations(corr, "corr").factor)


def from_chart(x: ArrayLike) -> Array:
    """The correlation matrices at chart coordinates `x`.

    Parameters
    ----------
    x : array_like
        Any real numbers, of shape ``(..., p(p-1)/2)``.

    Returns
    -------
    ndarray
        The matrices, of shape ``(..., p, p)``.

    See Also
    --------
    to_chart : The inverse.

    Examples
    --------
    >>> qa.from_chart([0.75])
    array([[1. , 0.6],
           [0.6, 1. ]])
    """
    point = finite(x, "x")
    p = size_from_chart(point.shape[-1] if point.ndim else 0, "x")
    check_dimension(p, "The matrix of x", LARGEST_GEOMETRY)
    return correlation(chart_factor(point, np.zeros(p)).factor)
