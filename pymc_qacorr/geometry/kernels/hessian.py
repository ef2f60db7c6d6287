"""The Hessian H of the alignment objective, which also gives the volume in normal coordinates.

With A = Q' diag(v) R, the quadratic form is v' (H/4) v = Σ own_ij A_ij² + cross_ij A_ij A_ji.
"""

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import Block, Matrix, Vector, jit, routine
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


@routine
def quarter_hessian(
    qt: Matrix, rt: Matrix, own: Matrix, cross: Matrix, slabs: Block, out: Matrix
) -> None:
    """H/4, in O(p⁴).

    `slabs` is scratch of shape (2, m p, p), for m values of i at a time. With m = p, row i p + j
    of slabs[0] is left holding Q_ki R_kj.
    """
    p = out.shape[0]
    at_once = slabs.shape[1] // p
    plain, weighted = slabs[0], slabs[1]
    for first in range(0, p, at_once):
        count = min(at_once, p - first)
        for i in range(first, first + count):
            q_i, r_i = qt[i], rt[i]
            for j in range(p):
                q_j, r_j = qt[j], rt[j]
                row = (i - first) * p + j
                plain_row, weighted_row = plain[row], weighted[row]
                a, b = own[i, j], cross[i, j]
                for k in range(p):
                    entry = q_i[k] * r_j[k]
                    plain_row[k] = entry
                    weighted_row[k] = a * entry + b * q_j[k] * r_i[k]
        gemm(plain[: count * p], True, weighted[: count * p], False, 1.0 if first else 0.0, out)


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
