"""Symmetric eigendecomposition: Householder reduction and implicit QL, on padded rows.

At the sizes that priors have, LAPACK spends most of its time between its own subroutines.
"""

import math

import numpy as np

from pymc_qacorr.geometry.kernels.compilation import (
    Matrix,
    Vector,
    free,
    routine,
)
from pymc_qacorr.geometry.kernels.lanes import (
    LANES,
    VECTOR_BYTES,
    padded_dot,
    padded_rows,
    reserve,
    rotate,
    row_at,
    subtract,
    subtract_two,
    unpad,
    vectors_for,
)
from pymc_qacorr.geometry.kernels.linalg import copy, dot, fill, lapack_eigh

_LARGEST_OWN = 128
_MOST_SHIFTS = 60
# The matrix is scaled to a norm of one, so these are absolute.
_NEGLIGIBLE = 1e-16
_UNDERFLOW = 1e-280


@routine
def _reduce(rows: Matrix, image: Vector, diagonal: Vector, beside: Vector) -> None:
    """Reflect to tridiagonal form. Row k is left holding the v of its reflection I - v v'."""
    p = diagonal.size
    for k in range(p):
        diagonal[k] = rows[k, k]
        first = (k + 1) // LANES  # Earlier vectors hold only finished columns.
        skip, n = VECTOR_BYTES * first, vectors_for(p) - first
        for j in range(LANES * first, k + 1):
            rows[k, j] = image[j] = 0.0
        if k >= p - 2:
            beside[k] = rows[k, k + 1] if k < p - 1 else 0.0
            continue
        v, w = row_at(rows, k) + skip, np.int64(image.ctypes.data) + skip
        square = padded_dot(v, v, n)
        lead = rows[k, k + 1]
        beside[k] = -math.copysign(math.sqrt(square), lead)
        scale = 1.0 / math.sqrt(square - lead * beside[k]) if square > _UNDERFLOW else 0.0
        rows[k, k + 1] -= beside[k]
        for j in range(k + 1, p):
            rows[k, j] *= scale
        along = 0.0
        for i in range(k + 1, p):
            image[i] = padded_dot(row_at(rows, i) + skip, v, n)
            along += image[i] * rows[k, i]
        subtract((w, v), n, (0.5 * along,))
        for i in range(k + 1, p):
            subtract_two((row_at(rows, i) + skip, v, w), n, (image[i], rows[k, i]))


@routine
def _multiply_reflections(reflections: Matrix, basis: Matrix) -> None:
    """The orthogonal rows in which the matrix is tridiagonal. `basis` starts as zeros."""
    p = basis.shape[0]
    for k in range(p):
        basis[k, k] = 1.0
    for k in range(p - 3, -1, -1):
        first = (k + 1) // LANES
        skip, n = VECTOR_BYTES * first, vectors_for(p) - first
        v = row_at(reflections, k) + skip
        for i in range(k + 1, p):
            row = row_at(basis, i) + skip
            subtract((row, v), n, (padded_dot(row, v, n),))


@routine
def _diagonalize(diagonal: Vector, beside: Vector, basis: Matrix) -> bool:
    """QL steps with Wilkinson's shift, whose rotations turn `basis` into the eigenvectors."""
    p = diagonal.size
    n = vectors_for(p)
    for top in range(p - 1):
        for n_shifts in range(_MOST_SHIFTS + 1):
            end = top
            while abs(beside[end]) > _NEGLIGIBLE:
                end += 1
            if end == top:
                break
            if n_shifts == _MOST_SHIFTS:
                return False
            half_gap, square = 0.5 * (diagonal[top + 1] - diagonal[top]), beside[top] ** 2
            root = math.copysign(math.sqrt(half_gap * half_gap + square), half_gap)
            pivot = diagonal[end] - diagonal[top] + square / (half_gap + root)
            sine, cosine, moved = 1.0, 1.0, 0.0
            for i in range(end - 1, top - 1, -1):
                bulge, kept = sine * beside[i], cosine * beside[i]
                square = bulge * bulge + pivot * pivot
                length = beside[i + 1] = math.sqrt(square)
                diagonal[i + 1] -= moved
                if square < _UNDERFLOW:  # The matrix has split here.
                    break
                sine, cosine = bulge / length, pivot / length
                mixed = (diagonal[i] - diagonal[i + 1]) * sine + 2.0 * cosine * kept
                moved, pivot = sine * mixed, cosine * mixed - kept
                diagonal[i + 1] += moved
                rotate((row_at(basis, i), row_at(basis, i + 1)), n, (cosine, sine))
            else:
                diagonal[top] -= moved
                beside[top] = pivot
            beside[end] = 0.0
    return True


@routine
def eigen_rows(matrix: Matrix, ut: Matrix, values: Vector) -> bool:
    """Decompose a symmetric matrix = U diag(values) U', leaving U' in `ut`, which may be itself.

    The values come in no order. False if the matrix is huge or not finite.
    """
    p, square = values.size, 0.0
    for i in range(p):
        square += dot(matrix[i], matrix[i])
    if not square < 1e200:
        return False
    if p > _LARGEST_OWN:
        copy(matrix, ut)
        return lapack_eigh(ut, values)
    memory = reserve(2 * p + 2, p)
    if memory == 0:
        return False
    work = padded_rows(memory, 2 * p + 2, p)
    fill(work, 0.0)
    reflections, basis, image, beside = work[:p], work[p : 2 * p], work[2 * p], work[2 * p + 1]
    norm = math.sqrt(square) + 1e-150
    for i in range(p):
        for k in range(p):
            reflections[i, k] = matrix[i, k] / norm
    _reduce(reflections, image, values, beside)
    _multiply_reflections(reflections, basis)
    converged = _diagonalize(values, beside, basis)
    unpad(basis, ut)
    free(memory)
    for i in range(p):
        values[i] *= norm
    return converged
