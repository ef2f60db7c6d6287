"""Singular values: from W W' where that keeps enough digits, and else by one-sided Jacobi."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, inlined, routine
from pymc_qacorr.linalg.basics import filled, identity, resized, transposed, whole_lanes
from pymc_qacorr.linalg.eigen import eigen, rotate
from pymc_qacorr.linalg.products import product, row_dot, row_products

#: Jacobi converges quadratically, in under ten sweeps from any start.
_MOST_SWEEPS = 30
#: Up to this size, Jacobi from nearby vectors is faster than a new decomposition.
_LARGEST_WARM = 10
#: As `overlap`: orthogonal to rounding.
EXACT = 1e-14
#: Squaring leaves an overlap of this much times the condition number of W W'.
_OVERLAP_PER_CONDITION = 1e-15
#: An overlap that is not worth a sweep, whatever was asked for.
_HARMLESS_OVERLAP = 1e-12
#: A pair whose squared overlap is below rounding's is left alone.
_SETTLED = 1e-31


class Singular(NamedTuple):
    """A matrix as U S V'."""

    ut: Matrix
    #: S V', whose rows are orthogonal to within the overlap that was asked for.
    rows: Matrix
    #: The diagonal of S squared.
    squares: Vector


@inlined
def _pair(index_sum: int, n: int, p: int) -> tuple[int, int]:
    """The n-th pair of rows whose indices add up to `index_sum`, modulo p."""
    i, j = (index_sum - 1) // 2 - n, index_sum // 2 + 1 + n
    return i + p * (i < 0), j - p * (j >= p)


@routine
def _sweep(rows: Matrix, ut: Matrix) -> float:
    """Turn every pair of rows of both in place, and estimate the squared overlap that is left."""
    p, squares = len(rows), row_products(rows, rows)
    products, cosines = filled(2, p, 0.0)
    largest_overlap = largest_tangent = 0.0
    # The pairs of one round are disjoint. Taking them stage by stage lets the processor overlap
    # their square roots, which would otherwise take most of the time.
    for index_sum in range(1, p + 1):
        n_pairs = (p - 1 + index_sum % 2) // 2
        for n in range(n_pairs):
            i, j = _pair(index_sum, n, p)
            products[n] = row_dot(rows, i, rows, j, 0)
        for n in range(n_pairs):
            i, j = _pair(index_sum, n, p)
            inner, half_gap = products[n], 0.5 * (squares[j] - squares[i])
            overlap = inner * inner / abs(squares[i] * squares[j])
            root = math.sqrt(half_gap * half_gap + inner * inner)
            adjacent = half_gap + math.copysign(root, half_gap)
            tangent = inner / adjacent if overlap > _SETTLED else 0.0
            cosines[n] = math.sqrt(0.5 * abs(adjacent) / root) if overlap > _SETTLED else 1.0
            products[n] = tangent
            squares[i] -= tangent * inner
            squares[j] += tangent * inner
            largest_overlap = max(largest_overlap, overlap)
            largest_tangent = max(largest_tangent, tangent * tangent)
        for n in range(n_pairs):
            i, j = _pair(index_sum, n, p)
            rotate(rows, i, j, cosines[n], cosines[n] * products[n])
            rotate(ut, i, j, cosines[n], cosines[n] * products[n])
    # What a sweep leaves is about the overlap it met times the angle it turned.
    return largest_overlap * max(largest_tangent, largest_overlap)


@routine
def _by_jacobi(rows: Matrix, ut: Matrix, overlap: float) -> Singular:
    p = len(rows)
    rows, ut = resized(rows, whole_lanes(p)), resized(ut, whole_lanes(p))
    for _ in range(_MOST_SWEEPS):
        if not _sweep(rows, ut) >= overlap * overlap:
            break
    return Singular(resized(ut, p), resized(rows, p), row_products(rows, rows))


@routine
def singular(matrix: Matrix, overlap: float) -> Singular:
    values, ut = eigen(product(matrix, transposed(matrix)))
    if math.isnan(values[0]):
        return _by_jacobi(matrix, identity(len(matrix)), overlap)
    rows = product(ut, matrix)
    squares = row_products(rows, rows)
    lowest, highest = np.inf, 0.0
    for square in squares:
        lowest, highest = min(lowest, square), max(highest, square)
    if _OVERLAP_PER_CONDITION * highest < max(overlap, _HARMLESS_OVERLAP) * lowest:
        return Singular(ut, rows, squares)
    return _by_jacobi(rows, ut, overlap)


@routine
def singular_near(matrix: Matrix, ut: Matrix, overlap: float) -> Singular:
    """`singular`, given the U' of a nearby matrix."""
    if len(matrix) > _LARGEST_WARM:
        return singular(matrix, overlap)
    return _by_jacobi(product(ut, matrix), ut, overlap)
