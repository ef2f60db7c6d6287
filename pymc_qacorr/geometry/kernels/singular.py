"""Singular values: from W W' where that keeps enough digits, and else by one-sided Jacobi."""

import math

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import (
    Matrix,
    Vector,
    free,
    jit,
    pointer_to,
    routine,
)
from pymc_qacorr.geometry.kernels.eigen import eigen_rows
from pymc_qacorr.geometry.kernels.lanes import (
    VECTOR_BYTES,
    padded_dot,
    padded_rows,
    reserve,
    rotate,
    row_at,
    vectors_for,
)
from pymc_qacorr.geometry.kernels.linalg import dot, fill, gemm, set_identity

_MOST_SWEEPS = 30
# Up to this size, Jacobi from nearby vectors is faster than a new decomposition.
_LARGEST_WARM = 32
#: As `overlap`: orthogonal to rounding.
EXACT = 1e-14


@jit
def _row_norms(rows: Array, squares: Array) -> None:
    for i in range(squares.size):
        squares[i] = dot(rows[i], rows[i])


@jit
def _pair(index_sum: int, n: int, p: int) -> tuple[int, int]:
    """The n-th pair of rows whose indices add up to `index_sum`, modulo p."""
    i, j = (index_sum - 1) // 2 - n, index_sum // 2 + 1 + n
    return i + p * (i < 0), j - p * (j >= p)


@routine
def _sweep(start: int, n_own: int, squares: Vector) -> float:
    """Rotate every pair of padded rows once, and estimate the squared overlap that is left."""
    p, row_bytes = squares.size, 2 * VECTOR_BYTES * n_own
    for i in range(p):
        squares[i] = padded_dot(start + i * row_bytes, start + i * row_bytes, n_own)
    largest_overlap = largest_tangent = 0.0
    # The pairs of one round are disjoint. Taking them stage by stage lets the processor overlap
    # their square roots, which would otherwise take most of the time.
    products, cosines = pointer_to(start + p * row_bytes), pointer_to(start + p * (row_bytes + 8))
    for index_sum in range(1, p + 1):
        n_pairs = (p - 1 + index_sum % 2) // 2
        for n in range(n_pairs):
            i, j = _pair(index_sum, n, p)
            products[n] = padded_dot(start + i * row_bytes, start + j * row_bytes, n_own)
        for n in range(n_pairs):
            i, j = _pair(index_sum, n, p)
            product, half_gap = products[n], 0.5 * (squares[j] - squares[i])
            overlap = product * product / abs(squares[i] * squares[j])
            root = math.sqrt(half_gap * half_gap + product * product)
            adjacent = half_gap + math.copysign(root, half_gap)
            turns = overlap > 1e-31
            tangent = product / adjacent if turns else 0.0
            cosines[n] = math.sqrt(0.5 * abs(adjacent) / root) if turns else 1.0
            products[n] = tangent
            squares[i] -= tangent * product
            squares[j] += tangent * product
            largest_overlap = max(largest_overlap, overlap)
            largest_tangent = max(largest_tangent, tangent * tangent)
        for n in range(n_pairs):
            i, j = _pair(index_sum, n, p)
            first, second = start + i * row_bytes, start + j * row_bytes
            rotate((first, second), 2 * n_own, (cosines[n], cosines[n] * products[n]))
    # What a sweep leaves is about the overlap it met times the angle it turned.
    return largest_overlap * max(largest_tangent, largest_overlap)


@routine
def _orthogonalize_rows(rows: Matrix, companion: Matrix, overlap: float, squares: Vector) -> None:
    """Rotate `rows` until about `overlap` is left, and `companion` with them."""
    p = squares.size
    memory = reserve(2 * p + 2, p)
    if memory == 0:
        fill(squares, np.nan)
        return
    padded = padded_rows(memory, 2 * p + 2, p)
    fill(padded, 0.0)
    for i in range(p):
        for k in range(p):
            padded[2 * i, k], padded[2 * i + 1, k] = rows[i, k], companion[i, k]
    for _ in range(_MOST_SWEEPS):
        if _sweep(row_at(padded, 0), vectors_for(p), squares) < overlap * overlap:
            break
    for i in range(p):
        for k in range(p):
            rows[i, k], companion[i, k] = padded[2 * i, k], padded[2 * i + 1, k]
    free(memory)
    _row_norms(rows, squares)


@routine
def singular_rows(
    matrix: Matrix, is_warm: bool, ut: Matrix, rows: Matrix, overlap: float, squares: Vector
) -> None:
    """Decompose matrix = U S V'. If `is_warm`, `ut` holds the U' of a nearby matrix.

    Leaves U' in `ut`, S V' in `rows` and the diagonal of S squared in `squares`. The rows are
    orthogonal to within about `overlap`.
    """
    is_fresh = not is_warm or squares.size > _LARGEST_WARM
    if is_fresh:
        gemm(matrix, False, matrix, True, 0.0, ut)
        is_fresh = eigen_rows(ut, ut, squares)
        if not is_fresh:
            set_identity(ut)
    gemm(ut, False, matrix, False, 0.0, rows)
    if is_fresh:
        _row_norms(rows, squares)
        lowest, highest = np.inf, 0.0
        for i in range(squares.size):
            lowest, highest = min(lowest, squares[i]), max(highest, squares[i])
        # Squaring leaves an overlap of about 1e-16 times the condition number of W W'.
        if highest < 1e15 * max(overlap, 1e-12) * lowest:
            return
    _orthogonalize_rows(rows, ut, overlap, squares)
