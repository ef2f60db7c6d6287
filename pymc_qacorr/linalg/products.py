"""Matrix products."""

from typing import Any

import numpy as np

from pymc_qacorr.compiled import (
    LANES,
    Matrix,
    Strided,
    Vector,
    empty,
    inlined,
    lanes,
    load,
    routine,
    store,
    total,
)
from pymc_qacorr.linalg.basics import new_vector, transposed

_ONE = np.uint64(1)  # Unsigned rows need no check for a negative index.


@inlined
def _added(sums: Any, a: Strided, rows: Any, k: int, values: Any) -> Any:
    return (
        sums[0] + a[rows[0], k] * values,
        sums[1] + a[rows[1], k] * values,
        sums[2] + a[rows[2], k] * values,
        sums[3] + a[rows[3], k] * values,
    )


@inlined
def _store_tile(result: Matrix, rows: Any, j: int, sums: Any) -> None:
    store(result, rows[0], j, sums[0])
    store(result, rows[1], j, sums[1])
    store(result, rows[2], j, sums[2])
    store(result, rows[3], j, sums[3])


@inlined
def _multiply(a: Strided, b: Matrix, result: Matrix, is_upper: bool) -> None:
    """A tile of four rows by two vectors stays in registers. The last tile repeats its last row."""
    n, m = np.uint64(len(a)), b.shape[1]
    zero, last = lanes(0.0), n - _ONE
    for j in range(0, m, 2 * LANES):
        stop = min(n, np.uint64(j + 2 * LANES)) if is_upper else n
        for i in range(np.uint64(0), stop, np.uint64(4)):
            second = min(i + _ONE, last)
            third = min(second + _ONE, last)
            rows = (i, second, third, min(third + _ONE, last))
            left = right = (zero, zero, zero, zero)
            if j + LANES < m:
                for k in range(len(b)):
                    left = _added(left, a, rows, k, load(b, k, j))
                    right = _added(right, a, rows, k, load(b, k, j + LANES))
                _store_tile(result, rows, j + LANES, right)
            else:
                for k in range(len(b)):
                    left = _added(left, a, rows, k, load(b, k, j))
            _store_tile(result, rows, j, left)


@routine
def product(a: Strided, b: Matrix) -> Matrix:
    result = empty(len(a), b.shape[1])
    _multiply(a, b, result, False)
    return result


@routine
def upper_product(a: Strided, b: Matrix) -> Matrix:
    """a b, with most entries below the diagonal left unset."""
    result = empty(len(a), b.shape[1])
    _multiply(a, b, result, True)
    return result


@routine
def congruence(a: Matrix, b: Matrix) -> Matrix:
    """b' a b."""
    return product(b.T, product(a, b))


@routine
def sandwich(a: Matrix, symmetric: Matrix) -> Matrix:
    """a symmetric a'."""
    return product(a, transposed(product(a, symmetric)))


@inlined
def row_dot(a: Matrix, i: int, b: Matrix, j: int, start: int) -> float:
    """Row i of a times row j of b, from column `start` on."""
    sums = lanes(0.0)
    for k in range(start, a.shape[1], LANES):
        sums += load(a, i, k) * load(b, j, k)
    return total(sums)


@routine
def row_products(a: Matrix, b: Matrix) -> Vector:
    """The diagonal of a b'."""
    result = new_vector(len(a), 0.0)
    for i in range(len(a)):
        result[i] = row_dot(a, i, b, i, 0)
    return result


@routine
def column_products(a: Matrix, b: Matrix) -> Vector:
    """The diagonal of a' b."""
    result = empty(1, a.shape[1])
    for k in range(0, a.shape[1], LANES):
        sums = lanes(0.0)
        for i in range(len(a)):
            sums += load(a, i, k) * load(b, i, k)
        store(result, 0, k, sums)
    return result[0]


@routine
def scale_columns(matrix: Matrix, scales: Vector) -> Matrix:
    result = empty(*matrix.shape)
    for i in range(len(matrix)):
        for k in range(len(scales)):
            result[i, k] = matrix[i, k] * scales[k]
    return result


@routine
def inner(a: Matrix, b: Matrix) -> float:
    """The sum of a∘b."""
    result = 0.0
    for i in range(len(a)):
        result += row_dot(a, i, b, i, 0)
    return result
