"""Singular values and symmetric eigenvalues, by one-sided Jacobi where that beats LAPACK."""

import math

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import (
    Matrix,
    Vector,
    free,
    jit,
    malloc,
    pointer_to,
    routine,
)
from pymc_qacorr.geometry.kernels.lanes import LANES, padded_dot, padded_rotate
from pymc_qacorr.geometry.kernels.linalg import copy, dot, fill, gemm, lapack_eigh, set_identity

_LARGEST_JACOBI_SVD = 36
_LARGEST_JACOBI_EIGH = 24
_MOST_SWEEPS = 30
#: As `overlap`: orthogonal to rounding.
EXACT = 1e-14
# Above this condition number of W W', its eigenvectors need Jacobi's polish.
_LAPACK_CONDITION_LIMIT = 1e6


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
def _sweep(start: int, n_own: int, n_all: int, squares: Vector) -> float:
    """Rotate every pair of padded rows once, and estimate the squared overlap that is left."""
    p, row_bytes = squares.size, 8 * LANES * n_all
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
            padded_rotate(first, second, n_all, cosines[n], cosines[n] * products[n])
    # What a sweep leaves is about the overlap it met times the angle it turned.
    return largest_overlap * max(largest_tangent, largest_overlap)


@routine
def _orthogonalize_rows(rows: Matrix, companion: Matrix, overlap: float, squares: Vector) -> None:
    """Rotate `rows` until about `overlap` is left, and `companion` too unless it is empty."""
    p = squares.size
    n_own = -(-p // LANES)
    n_all = 2 * n_own if companion.size else n_own
    memory = malloc(8 * (LANES * (p * n_all + 1) + 2 * p))
    if memory == 0:
        fill(squares, np.nan)
        return
    start = memory + -memory % (8 * LANES)
    padded = pointer_to(start)
    for k in range(LANES * p * n_all):
        padded[k] = 0.0
    for i in range(p):
        for k in range(p):
            padded[LANES * n_all * i + k] = rows[i, k]
        for k in range(companion.shape[0]):
            padded[LANES * (n_all * i + n_own) + k] = companion[i, k]
    for _ in range(_MOST_SWEEPS):
        if _sweep(start, n_own, n_all, squares) < overlap * overlap:
            break
    for i in range(p):
        for k in range(p):
            rows[i, k] = padded[LANES * n_all * i + k]
        for k in range(companion.shape[0]):
            companion[i, k] = padded[LANES * (n_all * i + n_own) + k]
    free(memory)
    _row_norms(rows, squares)


@routine
def singular_rows(
    matrix: Matrix, ut: Matrix, rows: Matrix, overlap: float, squares: Vector
) -> None:
    """Decompose matrix = U S V', starting from the orthogonal U' in `ut`.

    Leaves U' in `ut`, S V' in `rows` and the diagonal of S squared in `squares`. The rows are
    orthogonal to within about `overlap`.
    """
    p = squares.size
    if p > _LARGEST_JACOBI_SVD:
        gemm(matrix, False, matrix, True, 0.0, ut)
        trace = 0.0
        for i in range(p):
            trace += ut[i, i]
        if not (trace < np.inf and lapack_eigh(ut, squares)):
            set_identity(ut)
        elif squares[p - 1] < _LAPACK_CONDITION_LIMIT * squares[0]:
            gemm(ut, False, matrix, False, 0.0, rows)
            _row_norms(rows, squares)
            return
    gemm(ut, False, matrix, False, 0.0, rows)
    _orthogonalize_rows(rows, ut, overlap, squares)


@routine
def eigen_rows(matrix: Matrix, ut: Matrix, values: Vector) -> bool:
    """Decompose a symmetric matrix = U diag(values) U', leaving U' in `ut`."""
    p = values.size
    norm = 0.0
    for i in range(p):
        norm += dot(matrix[i], matrix[i])
    if not norm < 1e100:
        return False
    copy(matrix, ut)
    if p > _LARGEST_JACOBI_EIGH:
        return lapack_eigh(ut, values)
    # Shifted to be positive definite, its singular vectors are its eigenvectors.
    shift = 1.25 * math.sqrt(norm) + 1e-30
    for i in range(p):
        ut[i, i] += shift
    _orthogonalize_rows(ut, ut[:0], EXACT, values)
    for i in range(p):
        length = math.sqrt(values[i])
        values[i] = length - shift
        reciprocal = 1.0 / length
        for k in range(p):
            ut[i, k] *= reciprocal
    return True
