"""Cholesky factors, and what is done with them."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import LANES, Matrix, Vector, inlined, lanes, load, routine, store
from pymc_qacorr.linalg.basics import (
    filled,
    mirrored,
    new_vector,
    resized,
    times,
    whole_lanes,
    zeros,
)
from pymc_qacorr.linalg.products import (
    FULL,
    LOWER,
    UPPER,
    congruence,
    lower_of_product,
    product,
    row_dot,
    shaped_product,
)

# A row that keeps less of its length after the earlier ones are taken out is rounding error.
_LEAST_INDEPENDENCE = 1e-15


@routine
def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor, from the upper triangle. `is_factor` says whether there was one."""
    p = len(matrix)
    upper = resized(matrix, whole_lanes(p))
    for j in range(p):
        pivot = matrix[j, j]
        for i in range(j):
            pivot -= upper[i, j] * upper[i, j]
        root = math.sqrt(pivot) if pivot > 0.0 else np.nan
        for k in range(j // LANES * LANES, p, LANES):
            row = load(upper, j, k)
            for i in range(j):
                row -= upper[i, j] * load(upper, i, k)
            store(upper, j, k, (1.0 / root) * row)
        upper[j, j] = root
    lower = zeros(p)
    for i in range(p):
        for j in range(i + 1):
            lower[i, j] = upper[j, i]
    return lower


@routine
def is_factor(lower: Matrix) -> bool:
    is_positive = True
    for i in range(len(lower)):
        is_positive &= 0.0 < lower[i, i] < np.inf
    return is_positive


@routine
def invert_lower(lower: Matrix) -> Matrix:
    p = len(lower)
    inverse = zeros(p)
    for i in range(p):
        reciprocal = 1.0 / lower[i, i]
        for k in range(0, i, LANES):
            row = lanes(0.0)
            for j in range(k, i):
                row -= lower[i, j] * load(inverse, j, k)
            store(inverse, i, k, reciprocal * row)
        inverse[i, i] = reciprocal
    return inverse


@routine
def cross_product(lower: Matrix) -> Matrix:
    """L' L."""
    return shaped_product(lower.T, UPPER, lower, LOWER, FULL)


@routine
def outer_product(upper: Matrix) -> Matrix:
    """L L', given L'."""
    return shaped_product(upper.T, LOWER, upper, UPPER, FULL)


@routine
def invert_from_factor(lower: Matrix) -> Matrix:
    """(L L')⁻¹."""
    return cross_product(invert_lower(lower))


@routine
def solve_lower(lower: Matrix, shift: float, vector: Vector) -> Vector:
    """(L + shift I)⁻¹ vector."""
    result = new_vector(len(vector), 0.0)
    for i in range(len(vector)):
        left = vector[i]
        for k in range(i):
            left -= lower[i, k] * result[k]
        result[i] = left * (1.0 / (lower[i, i] + shift))
    return result


@inlined
def _substitute_back(lower: Matrix, shift: float, result: Vector) -> None:
    for i in range(len(result) - 1, -1, -1):
        value = result[i] = result[i] * (1.0 / (lower[i, i] + shift))
        for k in range(i):
            result[k] -= lower[i, k] * value


@routine
def solve_upper(lower: Matrix, shift: float, vector: Vector) -> Vector:
    """(L + shift I)⁻ᵀ vector."""
    result = times(1.0, vector)
    _substitute_back(lower, shift, result)
    return result


@routine
def solve(lower: Matrix, vector: Vector) -> Vector:
    """(L L')⁻¹ vector."""
    result = solve_lower(lower, 0.0, vector)
    _substitute_back(lower, 0.0, result)
    return result


@routine
def cholesky_pullback(lower: Matrix, lower_bar: Matrix) -> Matrix:
    """The gradient for the symmetric matrix, given the one for its factor."""
    return congruence(mirrored(0.5, product(lower.T, lower_bar)), invert_lower(lower))


@routine
def from_whitened(inverse: Matrix, whitened: Matrix) -> Matrix:
    """The gradient for a lower factor L, given L⁻¹ and the gradient for M in dL = L M."""
    return lower_of_product(1.0, inverse.T, whitened)


class Triangularized(NamedTuple):
    """A matrix as exp(log_scales) lower orthogonal, where `lower` has rows of length one."""

    log_scales: Vector
    #: NaN if the matrix is singular.
    lower: Matrix
    orthogonal: Matrix


@routine
def triangularize(matrix: Matrix) -> Triangularized:
    """By modified Gram-Schmidt, which never squares the condition number."""
    p = len(matrix)
    rows, lower, scales = resized(matrix, whole_lanes(p)), zeros(p), new_vector(p, 0.0)
    for i in range(p):
        scales[i] = math.sqrt(row_dot(rows, i, rows, i, 0))
    for j in range(p):
        length = math.sqrt(row_dot(rows, j, rows, j, 0))
        if not _LEAST_INDEPENDENCE * scales[j] < length < np.inf:
            return Triangularized(scales, filled(p, p, np.nan), lower)
        lower[j, j], scales[j] = length / scales[j], math.log(scales[j])
        for k in range(0, p, LANES):
            store(rows, j, k, (1.0 / length) * load(rows, j, k))
        for i in range(j + 1, p):
            overlap = row_dot(rows, i, rows, j, 0)
            lower[i, j] = overlap / scales[i]
            for k in range(0, p, LANES):
                store(rows, i, k, load(rows, i, k) - overlap * load(rows, j, k))
    return Triangularized(scales, lower, resized(rows, p))
