"""Matrix products."""

from typing import TypeAlias

import numpy as np

from pymc_qacorr.arrays import Array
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
    total,
)
from pymc_qacorr.linalg.basics import dot, filled, lower_part, new_vector, transposed

#: The numbers of four rows, and the lanes of each.
_Rows: TypeAlias = tuple[np.uint64, ...]
_Tile: TypeAlias = tuple[Array, Array, Array, Array]

#: Where a matrix can have entries that are not zero, or which entries of a result are wanted.
FULL, LOWER, UPPER = range(3)


@inlined
def _four_rows(i: int, last: int) -> _Rows:
    """Unsigned, so that they need no check for a negative index."""
    return (
        np.uint64(i),
        np.uint64(min(i + 1, last)),
        np.uint64(min(i + 2, last)),
        np.uint64(min(i + 3, last)),
    )


@inlined
def _added(sums: _Tile, a: Strided, rows: _Rows, k: int, values: Array) -> _Tile:
    return (
        sums[0] + a[rows[0], k] * values,
        sums[1] + a[rows[1], k] * values,
        sums[2] + a[rows[2], k] * values,
        sums[3] + a[rows[3], k] * values,
    )


@inlined
def _store_tile(result: Matrix, rows: _Rows, j: int, sums: _Tile) -> None:
    store(result, rows[0], j, sums[0])
    store(result, rows[1], j, sums[1])
    store(result, rows[2], j, sums[2])
    store(result, rows[3], j, sums[3])


@routine
def shaped_product(a: Strided, a_form: int, b: Matrix, b_form: int, wanted: int) -> Matrix:
    """a b, skipping the zeros of triangles. Most entries that are not wanted are left unset.

    A tile of four rows by up to three vectors stays in registers. The last repeats its last row.
    """
    n, m = len(a), b.shape[1]
    result, zero, j = empty(n, m), lanes(0.0), 0
    while j < m:
        end = m if m - j <= 3 * LANES else j + 2 * LANES
        for i in range(j if wanted == LOWER else 0, min(n, end) if wanted == UPPER else n, 4):
            rows = _four_rows(i, n - 1)
            start = max(i * (a_form == UPPER), j * (b_form == LOWER))
            stop = min(i + 4, len(b)) if a_form == LOWER else len(b)
            terms = range(np.uint64(start), np.uint64(min(stop, end) if b_form == UPPER else stop))
            first = second = third = (zero, zero, zero, zero)
            if end - j <= LANES:
                for k in terms:
                    first = _added(first, a, rows, k, load(b, k, j))
            elif end - j <= 2 * LANES:
                for k in terms:
                    first = _added(first, a, rows, k, load(b, k, j))
                    second = _added(second, a, rows, k, load(b, k, j + LANES))
                _store_tile(result, rows, j + LANES, second)
            else:
                for k in terms:
                    first = _added(first, a, rows, k, load(b, k, j))
                    second = _added(second, a, rows, k, load(b, k, j + LANES))
                    third = _added(third, a, rows, k, load(b, k, j + 2 * LANES))
                _store_tile(result, rows, j + LANES, second)
                _store_tile(result, rows, j + 2 * LANES, third)
            _store_tile(result, rows, j, first)
        j = end
    return result


@routine
def product(a: Strided, b: Matrix) -> Matrix:
    return shaped_product(a, FULL, b, FULL, FULL)


@routine
def lower_of_product(x: float, a: Strided, b: Matrix) -> Matrix:
    """x times the lower triangle of a b."""
    return lower_part(x, shaped_product(a, FULL, b, FULL, LOWER))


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
def weighted_rows(weights: Vector, matrix: Matrix) -> Vector:
    """weights' matrix."""
    result = filled(1, matrix.shape[1], 0.0)
    for i in range(len(matrix)):
        for k in range(0, matrix.shape[1], LANES):
            store(result, 0, k, load(result, 0, k) + weights[i] * load(matrix, i, k))
    return result[0]


@routine
def applied(matrix: Matrix, vector: Vector) -> Vector:
    """matrix vector."""
    result = empty_vector(len(matrix))
    for i in range(len(matrix)):
        result[i] = dot(matrix[i], vector)
    return result


@routine
def scale_columns(matrix: Matrix, scales: Vector) -> Matrix:
    result, row = empty(*matrix.shape), empty(1, len(scales))
    for k in range(len(scales)):
        row[0, k] = scales[k]
    for i in range(len(matrix)):
        for k in range(0, len(scales), LANES):
            store(result, i, k, load(matrix, i, k) * load(row, 0, k))
    return result


@routine
def inner(a: Matrix, b: Matrix) -> float:
    """The sum of a∘b."""
    result = 0.0
    for i in range(len(a)):
        result += row_dot(a, i, b, i, 0)
    return result
