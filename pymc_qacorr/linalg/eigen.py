"""Symmetric eigendecomposition: Householder reduction, then QL steps, on padded rows."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import LANES, Matrix, Vector, inlined, lanes, load, routine, store
from pymc_qacorr.linalg.basics import filled, new_vector, resized, scaled, times, whole_lanes
from pymc_qacorr.linalg.products import row_dot

#: Two shifts an eigenvalue are usual; this many mean that it will not converge.
_MOST_SHIFTS = 60
# The matrix is scaled to a norm of one, so these are absolute.
_NEGLIGIBLE = 2e-16
_UNDERFLOW = 1e-280
# Between these, the norm's square and its reciprocal are finite.
_SMALLEST_NORM, _LARGEST_NORM = 1e-150, 1e100


class Eigen(NamedTuple):
    """A matrix as U diag(values) U'. The values come in no order; NaN if there are none."""

    values: Vector
    ut: Matrix


class _Tridiagonal(NamedTuple):
    diagonal: Vector
    beside: Vector
    #: The orthogonal rows in which the matrix has this form.
    basis: Matrix


@inlined
def rotate(rows: Matrix, i: int, j: int, cosine: float, sine: float) -> None:
    """Turn rows i and j in place."""
    for k in range(0, rows.shape[1], LANES):
        first, second = load(rows, i, k), load(rows, j, k)
        store(rows, i, k, cosine * first - sine * second)
        store(rows, j, k, sine * first + cosine * second)


@routine
def _multiplied(reflections: Matrix) -> Matrix:
    """The product of the reflections I - v v', with a v in each row."""
    p, width = reflections.shape
    basis = filled(p, width, 0.0)
    for j in range(p - 1, -1, -1):
        basis[j, j] = 1.0
        for k in range((j + 1) // LANES * LANES, width if j < p - 2 else 0, LANES):
            along = lanes(0.0)
            for i in range(j + 1, p):
                along += reflections[j, i] * load(basis, i, k)
            for i in range(j + 1, p):
                store(basis, i, k, load(basis, i, k) - reflections[j, i] * along)
    for i in range(p):  # That was the transpose, which needs no sums across lanes.
        for k in range(i):
            basis[i, k], basis[k, i] = basis[k, i], basis[i, k]
    return basis


@routine
def _tridiagonal(matrix: Matrix) -> _Tridiagonal:
    p, width = len(matrix), whole_lanes(len(matrix))
    rows, image = resized(matrix, width), filled(1, width, 0.0)
    diagonal, beside = new_vector(p, 0.0), new_vector(p, 0.0)
    for j in range(p - 2):  # Row j becomes the v of its reflection.
        diagonal[j], lead = rows[j, j], rows[j, j + 1]
        start = (j + 1) // LANES * LANES  # Earlier vectors hold only finished columns.
        square = 0.0
        for k in range(j + 1, p):
            square += rows[j, k] * rows[j, k]
        beside[j] = -math.copysign(math.sqrt(square), lead)
        scale = 1.0 / math.sqrt(square - lead * beside[j]) if square > _UNDERFLOW else 0.0
        rows[j, j + 1] -= beside[j]
        for k in range(start, p):
            rows[j, k] = scale * rows[j, k] if k > j else 0.0
        for k in range(start, width, LANES):
            sums = 0.0 * load(rows, j, k)
            for i in range(j + 1, p):
                sums += rows[j, i] * load(rows, i, k)
            store(image, 0, k, sums)
        along = 0.5 * row_dot(image, 0, rows, j, start)
        for k in range(start, width, LANES):
            store(image, 0, k, load(image, 0, k) - along * load(rows, j, k))
        for k in range(start, width, LANES):
            v, w = load(rows, j, k), load(image, 0, k)
            for i in range(j + 1, p):
                store(rows, i, k, load(rows, i, k) - image[0, i] * v - rows[j, i] * w)
    for j in range(max(p - 2, 0), p):
        diagonal[j], beside[j] = rows[j, j], rows[j, j + 1] if j + 1 < p else 0.0
    return _Tridiagonal(diagonal, beside, _multiplied(rows))


@routine
def _ql_step(form: _Tridiagonal, top: int, end: int) -> None:
    """One step with Wilkinson's shift on rows `top` to `end`, in place."""
    diagonal, beside, basis = form
    half_gap, square = 0.5 * (diagonal[top + 1] - diagonal[top]), beside[top] ** 2
    root = math.copysign(math.sqrt(half_gap * half_gap + square), half_gap)
    shift = diagonal[top] - square / (half_gap + root)
    sine, cosine, pivot = 0.0, 1.0, diagonal[end] - shift
    squared_pivot = pivot * pivot  # Kept apart, so that the next row need not wait for a root.
    for i in range(end - 1, top - 1, -1):
        entry, shifted = beside[i], diagonal[i] - shift
        kept, corner = cosine * entry, cosine * pivot
        square = squared_pivot + entry * entry
        length, reciprocal = math.sqrt(square), 1.0 / square
        beside[i + 1], unit = sine * length, reciprocal * length
        minor = pivot * shifted - entry * kept
        sine, cosine = entry * unit, pivot * unit
        pivot, squared_pivot = minor * unit, minor * minor * reciprocal
        diagonal[i + 1] = shift + corner + sine * (cosine * kept + sine * shifted)
        rotate(basis, i, i + 1, cosine, sine)
    diagonal[top], beside[top] = shift + cosine * pivot, sine * pivot


@routine
def _diagonalized(form: _Tridiagonal) -> Eigen:
    """This uses up `form`."""
    for top in range(len(form.diagonal) - 1):
        for n_shifts in range(_MOST_SHIFTS + 1):
            end = top
            while abs(form.beside[end]) > _NEGLIGIBLE:
                end += 1
            if end == top:
                break
            if n_shifts == _MOST_SHIFTS:
                form.diagonal[top] = np.nan
            _ql_step(form, top, end)
    return Eigen(form.diagonal, form.basis)


@routine
def eigen(matrix: Matrix) -> Eigen:
    p, square = len(matrix), 0.0
    for i in range(p):
        square += row_dot(matrix, i, matrix, i, 0)
    norm = math.sqrt(square) + _SMALLEST_NORM
    if not norm < _LARGEST_NORM:
        return Eigen(new_vector(p, np.nan), filled(p, p, np.nan))
    values, ut = _diagonalized(_tridiagonal(scaled(1.0 / norm, matrix)))
    return Eigen(times(norm, values), resized(ut, p))
