"""New arrays, and arithmetic entry by entry. NumPy's operators are slow to compile and to start."""

import math

import numpy as np

from pymc_qacorr.compiled import (
    LANES,
    Matrix,
    Strided,
    Vector,
    empty,
    empty_vector,
    inlined,
    lanes,
    load,
    routine,
    store,
)

# A running product moves into a logarithm before it can leave float64's range.
LARGEST_PRODUCT = 1e100


@routine
def new_vector(n: int, value: float) -> Vector:
    vector = empty_vector(n)
    for i in range(n):
        vector[i] = value
    return vector


@routine
def filled(n: int, m: int, value: float) -> Matrix:
    matrix = empty(n, m)
    for i in range(n):
        for k in range(0, m, LANES):
            store(matrix, i, k, lanes(value))
    return matrix


@routine
def zeros(p: int) -> Matrix:
    return filled(p, p, 0.0)


@routine
def identity(p: int) -> Matrix:
    matrix = zeros(p)
    for i in range(p):
        matrix[i, i] = 1.0
    return matrix


@inlined
def whole_lanes(n: int) -> int:
    """A row length that is rounded up, so that loads and stores need no masks."""
    return (n + LANES - 1) // LANES * LANES


@routine
def resized(matrix: Matrix, width: int) -> Matrix:
    """A copy whose rows are cut off, or padded with zeros."""
    result = empty(len(matrix), width)
    for i in range(len(matrix)):
        for k in range(0, width, LANES):
            store(result, i, k, load(matrix, i, k))
    return result


@routine
def transposed(matrix: Matrix) -> Matrix:
    n, m = matrix.shape
    result = empty(m, n)
    for i in range(m):
        for j in range(n):
            result[i, j] = matrix[j, i]
    return result


@routine
def combined(x: float, a: Matrix, y: float, b: Matrix) -> Matrix:
    """x a + y b."""
    result = empty(*a.shape)
    for i in range(len(a)):
        for k in range(0, a.shape[1], LANES):
            store(result, i, k, x * load(a, i, k) + y * load(b, i, k))
    return result


@routine
def accumulate(total: Matrix, x: float, a: Matrix) -> None:
    """Add x a in place, for sums over many terms."""
    for i in range(len(a)):
        for k in range(0, a.shape[1], LANES):
            store(total, i, k, load(total, i, k) + x * load(a, i, k))


@routine
def subtract_outer(matrix: Matrix, x: float, vector: Vector) -> None:
    """Take x v v' away, in place."""
    for i in range(len(vector)):
        for j in range(len(vector)):
            matrix[i, j] -= x * vector[i] * vector[j]


@routine
def plus(a: Matrix, b: Matrix) -> Matrix:
    return combined(1.0, a, 1.0, b)


@routine
def scaled(x: float, a: Matrix) -> Matrix:
    return combined(0.5 * x, a, 0.5 * x, a)


@routine
def hadamard(a: Matrix, b: Matrix) -> Matrix:
    result = empty(*a.shape)
    for i in range(len(a)):
        for k in range(0, a.shape[1], LANES):
            store(result, i, k, load(a, i, k) * load(b, i, k))
    return result


@routine
def scale_rows(scales: Vector, matrix: Matrix) -> Matrix:
    result = empty(*matrix.shape)
    for i in range(len(matrix)):
        for k in range(0, matrix.shape[1], LANES):
            store(result, i, k, scales[i] * load(matrix, i, k))
    return result


@routine
def lower_part(x: float, matrix: Matrix) -> Matrix:
    """x times the lower triangle."""
    result = zeros(len(matrix))
    for i in range(len(matrix)):
        for j in range(i + 1):
            result[i, j] = x * matrix[i, j]
    return result


@routine
def mirrored(x: float, matrix: Strided) -> Matrix:
    """The symmetric matrix with x times the lower triangle."""
    result = empty(*matrix.shape)
    for i in range(len(matrix)):
        for j in range(i + 1):
            result[i, j] = result[j, i] = x * matrix[i, j]
    return result


@routine
def plus_transposed(x: float, matrix: Matrix) -> Matrix:
    """x (matrix + matrix')."""
    result = empty(*matrix.shape)
    for i in range(len(matrix)):
        for j in range(i + 1):
            result[i, j] = result[j, i] = x * (matrix[i, j] + matrix[j, i])
    return result


@routine
def symmetric_part(matrix: Matrix) -> Matrix:
    return plus_transposed(0.5, matrix)


@routine
def mixed(x: float, a: Vector, y: float, b: Vector) -> Vector:
    """x a + y b."""
    result = empty_vector(len(a))
    for i in range(len(a)):
        result[i] = x * a[i] + y * b[i]
    return result


@routine
def add_to(total: Vector, x: float, a: Vector) -> None:
    """Add x a in place."""
    for i in range(len(a)):
        total[i] += x * a[i]


@routine
def times(x: float, a: Vector) -> Vector:
    return mixed(0.5 * x, a, 0.5 * x, a)


@routine
def exponentials(x: float, a: Vector) -> Vector:
    """exp(x a)."""
    result = empty_vector(len(a))
    for i in range(len(a)):
        result[i] = math.exp(x * a[i])
    return result


@routine
def reciprocals(a: Vector) -> Vector:
    result = empty_vector(len(a))
    for i in range(len(a)):
        result[i] = 1.0 / a[i]
    return result


@routine
def dot(a: Vector, b: Vector) -> float:
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@routine
def spread(values: Vector) -> float:
    lowest, highest = np.inf, -np.inf
    for value in values:
        lowest, highest = min(lowest, value), max(highest, value)
    return highest - lowest


@routine
def log_diagonal(matrix: Matrix) -> float:
    """Log of the product of a positive diagonal, with as few logarithms as the range allows."""
    logs, product = 0.0, 1.0
    for i in range(len(matrix)):
        product *= matrix[i, i]
        if not 1 / LARGEST_PRODUCT < product < LARGEST_PRODUCT:
            logs, product = logs + math.log(product), 1.0
    return logs + math.log(product)


@routine
def equal(a: Matrix, b: Matrix) -> bool:
    for i in range(len(a)):
        for j in range(a.shape[1]):
            if a[i, j] != b[i, j]:
                return False
    return True


@routine
def put(matrix: Matrix, place: Matrix) -> None:
    """Copy a matrix into its place in a stack."""
    for i in range(len(matrix)):
        for k in range(0, matrix.shape[1], LANES):
            store(place, i, k, load(matrix, i, k))
