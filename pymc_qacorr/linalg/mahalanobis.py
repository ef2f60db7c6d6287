"""The squared lengths |L⁻¹ x|² of many rows x, as a normal likelihood needs them."""

from typing import NamedTuple

from pymc_qacorr.compiled import Matrix, Vector, kernel
from pymc_qacorr.linalg.basics import scale_rows, scaled, transposed
from pymc_qacorr.linalg.products import (
    FULL,
    LOWER,
    UPPER,
    lower_of_product,
    row_products,
    shaped_product,
)
from pymc_qacorr.linalg.triangular import invert_lower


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
