"""Turn a published or estimated matrix into a correlation matrix."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.exceptions import RepairWarning
from pymc_qacorr.inputs.matrices import (
    LARGEST_GEOMETRY,
    check_correlations,
    check_dimension,
    check_form,
    empty_triangle,
    looks_like_factor,
    singular_below,
)
from pymc_qacorr.inputs.numbers import probability
from pymc_qacorr.inputs.reading import Matrices, read_matrices

_MOST_PROJECTIONS = 500


def _unit_diagonal(matrix: Array) -> Array:
    scales = np.sqrt(np.diagonal(matrix))
    return matrix / np.outer(scales, scales)


def _completed(matrix: Array) -> Array:
    """Fill a blank triangle and divide out variances. Any other fault is left to be reported."""
    side = empty_triangle(matrix)
    if side and not looks_like_factor(matrix):
        lower = np.tril(matrix if side == "upper" else matrix.T)
        matrix = lower + np.tril(lower, -1).T
        diagonal = np.diagonal(matrix)
        if np.isnan(diagonal).all() or not diagonal.any():
            np.fill_diagonal(matrix, 1.0)
    elif side:
        return matrix
    is_covariance = np.isfinite(matrix).all() and (np.diagonal(matrix) > 0).all()
    return _unit_diagonal(matrix) if is_covariance else matrix


def _nearest(matrix: Array, floor: float) -> Array:
    """Higham's (2002) alternating projections, onto eigenvalues of at least `floor`."""
    current, correction = matrix, np.zeros_like(matrix)
    for _ in range(_MOST_PROJECTIONS):
        values, vectors = np.linalg.eigh(current - correction)
        definite = (vectors * np.maximum(values, floor)) @ vectors.T
        correction = definite - (current - correction)
        current = definite.copy()
        np.fill_diagonal(current, 1.0)
        if np.abs(current - definite).max() < 1e-10:
            break
    return _unit_diagonal(definite)


def _repaired(matrices: Matrices, floor: float) -> Matrices:
    values = matrices.values.copy()
    smallest = np.linalg.eigvalsh(values)[..., 0]
    for found in np.argwhere(smallest <= 2 * singular_below(matrices)):
        index = tuple(found)
        values[index] = _nearest(values[index], floor)
        change = np.abs(values[index] - matrices.values[index])
        i, j = np.argwhere(change == change.max())[0]
        warnings.warn(
            f"Repaired {matrices.describe(index)}: its smallest eigenvalue went from "
            f"{smallest[index]:.3g} to {floor:g}. The largest change is {change.max():.3g}, "
            f"at {matrices.describe_pair(i, j)}.",
            RepairWarning,
            stacklevel=3,
        )
    return replace(matrices, values=values)


def as_correlation(
    matrix: MatrixLike, repair: bool = False, *, min_eigenvalue: float = 0.02
) -> Any:
    """Convert a covariance matrix, or one printed triangle, to a correlation matrix.

    Parameters
    ----------
    matrix
        One matrix or a stack. One triangle may be blank, NaN or zero, and so may its diagonal.
    repair
        Replace a matrix that is not positive definite by the nearest one that is, with a
        `RepairWarning` that gives the largest change. Valid matrices are never changed.
    min_eigenvalue
        The smallest eigenvalue of a repaired matrix. A prior lets each eigenvalue of its center
        vary by a *factor*, so a floor near zero would assert an exact linear dependence.

    Returns
    -------
    An array; for labelled input a DataFrame, or a DataArray for a stack.
    """
    floor = probability(min_eigenvalue, "min_eigenvalue")
    read = read_matrices(matrix, "matrix")
    check_dimension(read.p, "matrix", LARGEST_GEOMETRY)
    completed = [_completed(one) for one in read.values.reshape(-1, read.p, read.p)]
    matrices = check_form(replace(read, values=np.reshape(completed, read.values.shape)))
    checked = check_correlations(_repaired(matrices, floor) if repair else matrices)
    return checked.with_labels(checked.values)
