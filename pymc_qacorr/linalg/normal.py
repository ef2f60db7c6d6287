"""What a normal likelihood needs: a covariance's factor L, and |L⁻¹ x|² for many rows x."""

from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, kernel
from pymc_qacorr.linalg.basics import filled, lower_part, scale_rows, scaled, transposed
from pymc_qacorr.linalg.products import (
    FULL,
    LOWER,
    UPPER,
    lower_of_product,
    row_products,
    shaped_product,
)
from pymc_qacorr.linalg.triangular import cholesky, cholesky_pullback, invert_lower, is_factor


@kernel("(p,p)->(p,p)")
def covariance_factor(matrix: Matrix) -> Matrix:
    """From the lower triangle, as PyTensor has it; NaN if there is none."""
    factor = cholesky(transposed(matrix))
    return factor if is_factor(factor) else filled(len(matrix), len(matrix), np.nan)


@kernel("(p,p),(p,p),(p,p)->(p,p)")
def covariance_factor_pullback(_matrix: Matrix, factor: Matrix, factor_bar: Matrix) -> Matrix:
    matrix_bar = lower_part(2.0, cholesky_pullback(factor, factor_bar))
    for i in range(len(factor)):
        matrix_bar[i, i] *= 0.5
    return matrix_bar


class Lengths(NamedTuple):
    squares: Vector
    # The rest saves the pullback its work.
    whitened: Matrix
    inverse: Matrix


@kernel("(p,p),(n,p)->(n),(n,p),(p,p)")
def squared_lengths(lower: Matrix, rows: Matrix) -> Lengths:
    inverse = invert_lower(lower)
    whitened = shaped_product(rows, FULL, transposed(inverse), UPPER, FULL)
    return Lengths(row_products(whitened, whitened), whitened, inverse)


class LengthsGradient(NamedTuple):
    lower_bar: Matrix
    rows_bar: Matrix


@kernel("(p,p),(n,p),(n),(n,p),(p,p),(n)->(p,p),(n,p)")
def squared_lengths_pullback(
    _lower: Matrix,
    _rows: Matrix,
    _squares: Vector,
    whitened: Matrix,
    inverse: Matrix,
    squares_bar: Vector,
) -> LengthsGradient:
    halves = scale_rows(squares_bar, whitened)
    rows_bar = shaped_product(halves, FULL, scaled(2.0, inverse), LOWER, FULL)
    return LengthsGradient(lower_of_product(-1.0, rows_bar.T, whitened), rows_bar)
