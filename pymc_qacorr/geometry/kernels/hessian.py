"""The Hessian H of the alignment objective, which also gives the volume in normal coordinates.

With P_ij the entrywise product of column i of Q and column j of R, and S_ij = P_ij + P_ji,

    H/4 = Σ own_ij P_ij P_ij' + cross_ij P_ij P_ji' = ½ Σ cross_ij S_ij S_ij' - ½ Σ t_ij P_ij P_ij'

The O(p⁴) sums run over pairs j ≤ i only, a slab of pairs at a time.
"""

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import Block, Matrix, Vector, free, jit, routine
from pymc_qacorr.geometry.kernels.lanes import (
    add_products,
    pad,
    padded_rows,
    pair_products,
    reserve,
    row_at,
    unpad,
    vectors_for,
)
from pymc_qacorr.geometry.kernels.linalg import fill, gemm

# A "weights" block holds functions of t = λi - λj.
OWN = 0  # t / (exp(t) - 1)
CROSS = 1  # (t/2) / tanh(t/2)
SINHC = 2  # sinh(t/2) / (t/2)
WEIGHTS_SIZE = 3


@routine
def fill_weights(logs: Vector, roots: Vector, weights: Block) -> None:
    """Fill a weights block from λ and exp(λ/2)."""
    for i in range(logs.size):
        weights[OWN, i, i] = weights[CROSS, i, i] = weights[SINHC, i, i] = 1.0
        for j in range(i):
            half = 0.5 * (logs[i] - logs[j])
            if abs(half) < 0.02:
                square = half * half
                cross = 1.0 + square * (1 / 3 - square * (1 / 45 - square * (2 / 945)))
                sinhc = 1.0 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040)))
                own, mirrored = cross - half, cross + half
            else:
                a, b = roots[i], roots[j]
                unit = 2.0 * half / ((a - b) * (a + b))
                own, mirrored, sinhc = unit * b * b, unit * a * a, 1.0 / (unit * a * b)
                cross = 0.5 * (own + mirrored)
            weights[OWN, i, j], weights[OWN, j, i] = own, mirrored
            weights[CROSS, i, j] = weights[CROSS, j, i] = cross
            weights[SINHC, i, j] = weights[SINHC, j, i] = sinhc


@jit
def _slab_rows(p: int) -> int:
    """Few enough to stay in the cache, and at least the p pairs of the last i."""
    return max(p, min(p * (p + 1) // 2, 8192 // p))


@routine
def _fill_slab(work: Matrix, own: Matrix, first: int) -> int:
    """Fill both slabs with the pairs of i = first, first + 1, ..., and return where that stops.

    `work` holds Q', R', a slab of S_ij, and one of own_ij P_ij + own_ji P_ji.
    """
    p = own.shape[0]
    size, n, row = _slab_rows(p), vectors_for(p), 2 * p
    for i in range(first, p):
        if row + i >= 2 * p + size:
            return i
        q_i, r_i = row_at(work, i), row_at(work, p + i)
        for j in range(i + 1):
            rows = (row_at(work, row), row_at(work, row + size))
            weights = (own[i, j], own[j, i] if j < i else 0.0)
            pair_products((*rows, q_i, row_at(work, p + j), row_at(work, j), r_i), n, weights)
            row += 1
    return p


@jit
def _pairs_between(first: int, stop: int) -> int:
    return (stop - first) * (stop + first + 1) // 2


@routine
def quarter_hessian(qt: Matrix, rt: Matrix, weights: Block, out: Matrix) -> None:
    """H/4; NaN if there is no memory."""
    p = out.shape[0]
    size = _slab_rows(p)
    memory = reserve(2 * (p + size), p)
    if memory == 0:
        fill(out, np.nan)
        return
    work = padded_rows(memory, 2 * (p + size), p)
    pad(qt, work)
    pad(rt, work[p:])
    sums, weighted, first = work[2 * p :], work[2 * p + size :], 0
    while first < p:
        stop = _fill_slab(work, weights[OWN], first)
        count = _pairs_between(first, stop)
        gemm(sums[:count], True, weighted[:count], False, 1.0 if first else 0.0, out)
        first = stop
    free(memory)
    for i in range(p):
        for j in range(i):
            out[i, j] = out[j, i] = 0.5 * (out[i, j] + out[j, i])


@routine
def pair_sums(
    qt: Matrix, rt: Matrix, inverse: Matrix, cross: Matrix, slope: Matrix, out: Block
) -> None:
    """With Y_ij = inverse S_ij, row i of the four outputs is the sum over j of Y_ij times

    cross_ij R_j, cross_ij Q_j, slope_ij R_j and slope_ij Q_j. NaN if there is no memory.
    """
    p = inverse.shape[0]
    size, n = _slab_rows(p), vectors_for(p)
    memory = reserve(7 * p + 2 * size, p)
    if memory == 0:
        fill(out[:4], np.nan)
        return
    work = padded_rows(memory, 7 * p + 2 * size, p)
    sums, solved = work[2 * p :], work[2 * p + size :]
    padded, totals = work[2 * (p + size) :], work[3 * p + 2 * size :]
    pad(qt, work)
    pad(rt, work[p:])
    pad(inverse, padded)
    fill(totals, 0.0)
    first = 0
    while first < p:
        stop = _fill_slab(work, cross, first)
        count, row = _pairs_between(first, stop), 0
        gemm(sums[:count], False, padded[:p], False, 0.0, solved[:count])
        for i in range(first, stop):
            for j in range(i + 1):
                _gather(work, totals, row_at(solved, row), i, j, cross[i, j], slope[i, j], n)
                if j < i:
                    _gather(work, totals, row_at(solved, row), j, i, cross[i, j], -slope[i, j], n)
                row += 1
        first = stop
    for k in range(4):
        unpad(totals[k * p :], out[k])
    free(memory)


@jit
def _gather(
    work: Array, totals: Array, solved: int, i: int, j: int, cross: float, slope: float, n: int
) -> None:
    p = totals.shape[0] // 4
    sources = (solved, row_at(work, p + j), row_at(work, j))
    add_products((row_at(totals, i), row_at(totals, p + i), *sources), n, (cross,))
    add_products((row_at(totals, 2 * p + i), row_at(totals, 3 * p + i), *sources), n, (slope,))


@routine
def quarter_hessian_product(
    qt: Matrix, rt: Matrix, weights: Block, vector: Vector, scratch: Block, out: Vector
) -> None:
    """(H/4) vector, in O(p³). Needs two scratch matrices."""
    p = vector.size
    first, second = scratch[0], scratch[1]
    for i in range(p):
        for k in range(p):
            first[i, k] = qt[i, k] * vector[k]
    gemm(first, False, rt, True, 0.0, second)
    for i in range(p):
        for j in range(p):
            first[i, j] = weights[OWN, i, j] * second[i, j] + weights[CROSS, i, j] * second[j, i]
    gemm(first, False, rt, False, 0.0, second)
    column_products(qt, second, out)


@jit
def column_products(a: Array, b: Array, out: Array) -> None:
    """The diagonal of a' b."""
    fill(out, 0.0)
    for i in range(out.size):
        for k in range(out.size):
            out[k] += a[i, k] * b[i, k]
