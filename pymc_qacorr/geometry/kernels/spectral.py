"""Singular values and symmetric eigenvalues, by one-sided Jacobi where that beats LAPACK."""

import math

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import Matrix, Vector, jit, routine
from pymc_qacorr.geometry.kernels.linalg import copy, dot, gemm, lapack_eigh, set_identity

_LARGEST_JACOBI_SVD = 24
_LARGEST_JACOBI_EIGH = 12
_MOST_SWEEPS = 30
# Above this condition number of W W', its eigenvectors need Jacobi's polish.
_LAPACK_CONDITION_LIMIT = 1e6


@jit
def _row_norms(rows: Array, squares: Array) -> None:
    for i in range(squares.size):
        squares[i] = dot(rows[i], rows[i])


@jit
def _rotate(rows: Array, i: int, j: int, cosine: float, sine: float) -> None:
    first, second = rows[i], rows[j]
    for k in range(first.size):
        a, b = first[k], second[k]
        first[k] = cosine * a - sine * b
        second[k] = sine * a + cosine * b


@routine
def _orthogonalize_rows(rows: Matrix, companion: Matrix, squares: Vector) -> None:
    """Rotate `rows` until orthogonal, and `companion` along with them unless it is empty."""
    p = squares.size
    for _ in range(_MOST_SWEEPS):
        _row_norms(rows, squares)
        largest_overlap = largest_tangent = 0.0
        # Pairs on one antidiagonal are disjoint, so the processor overlaps their square roots.
        for index_sum in range(1, 2 * p - 2):
            for i in range(max(0, index_sum - p + 1), (index_sum + 1) // 2):
                j = index_sum - i
                product = dot(rows[i], rows[j])
                overlap = product * product / abs(squares[i] * squares[j])
                if not overlap > 1e-31:
                    continue
                half_gap = 0.5 * (squares[j] - squares[i])
                root = math.sqrt(half_gap * half_gap + product * product)
                tangent = product / (half_gap + math.copysign(root, half_gap))
                cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                squares[i] -= tangent * product
                squares[j] += tangent * product
                _rotate(rows, i, j, cosine, cosine * tangent)
                if companion.size:
                    _rotate(companion, i, j, cosine, cosine * tangent)
                largest_overlap = max(largest_overlap, overlap)
                largest_tangent = max(largest_tangent, tangent * tangent)
        # What a sweep leaves is about the overlap it met times the angle it turned.
        if largest_overlap * max(largest_tangent, largest_overlap) < 1e-28:
            break
    _row_norms(rows, squares)


@routine
def singular_rows(matrix: Matrix, ut: Matrix, rows: Matrix, squares: Vector) -> None:
    """Decompose matrix = U S V', starting from the orthogonal U' in `ut`.

    Leaves U' in `ut`, S V' in `rows` and the diagonal of S squared in `squares`.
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
    _orthogonalize_rows(rows, ut, squares)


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
    _orthogonalize_rows(ut, ut[:0], values)
    for i in range(p):
        length = math.sqrt(values[i])
        values[i] = length - shift
        reciprocal = 1.0 / length
        for k in range(p):
            ut[i, k] *= reciprocal
    return True
