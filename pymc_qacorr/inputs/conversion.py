"""Turn a published or estimated matrix into a correlation matrix."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, Array, MatrixLike
from pymc_qacorr.inputs.labels import is_numbering, same_names
from pymc_qacorr.inputs.matrices import (
    LARGEST_GEOMETRY,
    check_correlations,
    check_dimension,
    check_form,
    empty_triangle,
    looks_like_factor,
)
from pymc_qacorr.inputs.numbers import flag, one_of, probability
from pymc_qacorr.inputs.reading import Matrices, read_matrices
from pymc_qacorr.inputs.repair import repaired, rounding_of

DIAGONALS = ("variances", "ignore", "absent")
# Below these averages a diagonal is no set of reliabilities, and a triangle none of correlations.
_LEAST_RELIABILITY, _LEAST_CORRELATION = 0.2, 0.02


def _is_blank(diagonal: Array) -> bool:
    return not np.nan_to_num(diagonal).any()


def _read_without_diagonal(matrix: MatrixLike) -> Matrices:
    """Read triangles that lack their diagonal, and so have one variable more than rows."""
    labels = None
    if isinstance(matrix, pd.DataFrame) and matrix.index.nlevels == 1:
        rows, columns = tuple(matrix.index), tuple(matrix.columns)
        if not is_numbering(rows) and not is_numbering(columns) and not same_names(rows, columns):
            matrix, labels = matrix.to_numpy(), (rows, columns)
    read = read_matrices(matrix, "matrix")
    if read.p > 1 and _is_blank(np.diagonal(read.values, axis1=-1, axis2=-2)):
        return read
    values = np.full((*read.batch_shape, read.p + 1, read.p + 1), np.nan)
    for index in np.ndindex(read.batch_shape):
        one = read.values[index]
        is_lower = _is_blank(np.triu(one, 1))
        if not is_lower and not _is_blank(np.tril(one, -1)):
            raise ValueError(
                f'{read.describe(index)} has both triangles, so diagonal="absent" does not fit. '
                'For reliabilities on the diagonal, pass diagonal="ignore".'
            )
        below = np.tril_indices(read.p)
        values[index][1:][below] = (one if is_lower else one.T)[below]
    if labels is not None:
        later, earlier = labels if is_lower else labels[::-1]
        if later[:-1] == earlier[1:]:
            return replace(read, values=values, labels=(earlier[0], *later))
    elif read.labels is None or is_numbering(read.labels):
        return replace(read, values=values, labels=read.labels and tuple(range(read.p + 1)))
    raise ValueError(
        'With diagonal="absent", the labels of matrix must be one step apart: rows b, c and '
        "columns a, b for a lower triangle. Relabel it, or pass a plain array."
    )


def _other_readings(matrix: Array) -> list[str]:
    """What else than variances the diagonal of this matrix could be."""
    diagonal, entries = np.diagonal(matrix), np.abs(np.nan_to_num(matrix))
    if not (diagonal > 0).all() or entries.max() > 1 or diagonal.min() > 1 - ROUNDING_TOLERANCE:
        return []
    readings = ['reliabilities (diagonal="ignore")'] * bool(diagonal.mean() >= _LEAST_RELIABILITY)
    if empty_triangle(matrix) and diagonal.max() < 1 and entries.max() >= _LEAST_CORRELATION:
        readings.append('correlations of a triangle printed without it (diagonal="absent")')
    return readings


def _completed(matrix: Array, diagonal: str | None) -> tuple[Array, Array]:
    """Fill a blank triangle and settle the diagonal. Any other fault is left to be reported.

    Also returns what each entry was divided by.
    """
    side, divisors = empty_triangle(matrix), np.ones_like(matrix)
    if side and diagonal is None and looks_like_factor(matrix):
        return matrix, divisors
    if side:
        lower = np.tril(matrix if side == "upper" else matrix.T)
        matrix = lower + np.tril(lower, -1).T
    is_blank = side and diagonal is None and _is_blank(np.diagonal(matrix))
    if is_blank or diagonal in ("ignore", "absent"):
        return np.where(np.eye(len(matrix)), 1.0, matrix), divisors
    if np.isfinite(matrix).all() and (np.diagonal(matrix) > 0).all():
        divisors = np.outer(*2 * [np.sqrt(np.diagonal(matrix))])
    return matrix / divisors, divisors


def _doubt(read: Matrices) -> str | None:
    doubts = {
        i: found for i in np.ndindex(read.batch_shape) if (found := _other_readings(read.values[i]))
    }
    if not doubts:
        return None
    return (
        f"The diagonal of {read.describe_all(list(doubts))} was read as variances, but it may hold "
        f'{" or ".join(next(iter(doubts.values())))}. Pass diagonal="variances" if it does not.'
    )


def as_correlation(
    matrix: MatrixLike,
    repair: bool = False,
    *,
    min_eigenvalue: float | None = None,
    diagonal: str | None = None,
) -> Any:
    """Convert a covariance matrix, or one printed triangle, to a correlation matrix.

    Parameters
    ----------
    matrix : array_like or DataFrame
        One matrix or a stack. One triangle may be blank, NaN or zero, and so may its diagonal.
    repair : bool, default False
        Replace a matrix that is not positive definite by a nearby one that is. Valid matrices are
        never changed.
    min_eigenvalue : float, optional
        The smallest eigenvalue of a repaired matrix. By default 0.02, unless rounding explains the
        fault: then no entry moves by more than half a unit in its last decimal.
    diagonal : {"variances", "ignore", "absent"}, optional
        What a diagonal other than 1 holds. ``"ignore"`` is for reliabilities, and ``"absent"`` for
        a triangle printed without it. By default variances, with a warning if it could be one of
        the others.

    Returns
    -------
    ndarray, DataFrame or DataArray
        The matrix or stack, with the labels of pandas or xarray input.

    Warns
    -----
    RepairWarning
        If a matrix was repaired. It gives the largest change.

    See Also
    --------
    read_correlations : For a table with significance marks, notes or further columns.

    Examples
    --------
    >>> qa.as_correlation([[4, 3], [3, 9]])
    array([[1. , 0.5],
           [0.5, 1. ]])
    """
    repair = flag(repair, "repair", "Give the smallest eigenvalue as min_eigenvalue.")
    floor = None if min_eigenvalue is None else probability(min_eigenvalue, "min_eigenvalue")
    diagonal = diagonal if diagonal is None else one_of(diagonal, "diagonal", DIAGONALS)
    read = (
        _read_without_diagonal(matrix) if diagonal == "absent" else read_matrices(matrix, "matrix")
    )
    check_dimension(read.p, "matrix", LARGEST_GEOMETRY)
    values, leeway = np.empty((2, *read.values.shape))
    for index in np.ndindex(read.batch_shape):
        values[index], divisors = _completed(read.values[index], diagonal)
        leeway[index] = repair and rounding_of(read.values[index], read.epsilon) / divisors
    doubt = _doubt(read) if diagonal is None else None
    try:
        matrices = replace(read, values=values)
        checked = check_correlations(
            repaired(check_form(matrices), floor, leeway) if repair else matrices
        )
    except ValueError as error:
        raise ValueError(f"{error} {doubt}" if doubt else str(error)) from None
    if doubt:
        warnings.warn(doubt, stacklevel=2)
    return checked.with_labels(checked.values)
