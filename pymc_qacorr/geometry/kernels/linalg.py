"""Dense linear algebra on preallocated arrays, through SciPy's BLAS and LAPACK or plain loops."""

import math

import numpy as np
from numba.extending import get_cython_function_address

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import (
    Block,
    Matrix,
    Vector,
    by_reference,
    free,
    jit,
    link,
    malloc,
    pointer_to,
    routine,
)

_dgemm = link("qacorr_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"), 13)
_dsyevd = link(
    "qacorr_dsyevd", get_cython_function_address("scipy.linalg.cython_lapack", "dsyevd"), 11
)
_NO, _TRANSPOSE, _VECTORS, _UPPER = (ord(letter) for letter in "NTVU")


@routine
def gemm(a: Matrix, flip_a: bool, b: Matrix, flip_b: bool, keep: float, out: Matrix) -> None:
    """out = a b + keep out, each factor transposed first if its flag is set.

    The factors may have more columns than the product needs, as padded rows do.
    """
    rows, columns = out.shape
    inner = b.shape[1] if flip_b else b.shape[0]
    # Row-major a b is column-major b a.
    _dgemm(
        by_reference(np.uint8(_TRANSPOSE if flip_b else _NO)),
        by_reference(np.uint8(_TRANSPOSE if flip_a else _NO)),
        by_reference(np.int32(columns)),
        by_reference(np.int32(rows)),
        by_reference(np.int32(inner)),
        by_reference(1.0),
        b.ctypes.data,
        by_reference(np.int32(b.shape[1])),
        a.ctypes.data,
        by_reference(np.int32(a.shape[1])),
        by_reference(keep),
        out.ctypes.data,
        by_reference(np.int32(columns)),
    )


@routine
def lapack_eigh(matrix: Matrix, values: Vector) -> bool:
    """Overwrite a symmetric matrix with its eigenvectors, as rows. False if that failed."""
    p = matrix.shape[0]
    n_floats, n_integers = 1 + 6 * p + 2 * p * p, 3 + 5 * p
    work = malloc(8 * (n_floats + n_integers))
    if work == 0:
        return False
    status = by_reference(0.0)  # LAPACK's integer zero leaves these bits as they are.
    _dsyevd(
        by_reference(np.uint8(_VECTORS)),
        by_reference(np.uint8(_UPPER)),
        by_reference(np.int32(p)),
        matrix.ctypes.data,
        by_reference(np.int32(p)),
        values.ctypes.data,
        work,
        by_reference(np.int32(n_floats)),
        work + 8 * n_floats,
        by_reference(np.int32(n_integers)),
        status,
    )
    free(work)
    return pointer_to(status)[0] == 0.0


@jit
def fill(array: Array, value: float) -> None:
    flat = array.flat
    for i in range(array.size):
        flat[i] = value


@jit
def copy(source: Array, out: Array) -> None:
    source_flat, out_flat = source.flat, out.flat
    for i in range(source.size):
        out_flat[i] = source_flat[i]


@jit
def equal(a: Array, b: Array) -> bool:
    a_flat, b_flat = a.flat, b.flat
    for i in range(a.size):  # noqa: SIM110 (numba has no generator expressions)
        if a_flat[i] != b_flat[i]:
            return False
    return True


@jit
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@jit
def set_identity(out: Array) -> None:
    fill(out, 0.0)
    for i in range(out.shape[0]):
        out[i, i] = 1.0


@jit
def transpose(matrix: Array, out: Array) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[0]):
            out[i, j] = matrix[j, i]


@jit
def scale_rows(scales: Array, matrix: Array, out: Array) -> None:
    for i in range(matrix.shape[0]):
        scale = scales[i]
        for j in range(matrix.shape[1]):
            out[i, j] = scale * matrix[i, j]


@jit
def keep_lower(matrix: Array, scale: float) -> None:
    """Scale the lower triangle and clear the rest."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[0]):
            matrix[i, j] = scale * matrix[i, j] if j <= i else 0.0


@jit
def mirror_lower(matrix: Array, scale: float, out: Array) -> None:
    """The symmetric matrix with `scale` times the lower triangle of `matrix`."""
    for i in range(matrix.shape[0]):
        for j in range(i + 1):
            out[i, j] = out[j, i] = scale * matrix[i, j]


@routine
def cholesky(matrix: Matrix, out: Matrix) -> bool:
    """Factor from the lower triangle, in place if need be. False unless positive definite."""
    p = matrix.shape[0]
    for j in range(p):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= out[j, k] * out[j, k]
        if not 0.0 < pivot < np.inf:
            return False
        root = math.sqrt(pivot)
        out[j, j] = root
        reciprocal = 1.0 / root
        for i in range(j + 1, p):
            total = matrix[i, j]
            for k in range(j):
                total -= out[i, k] * out[j, k]
            out[i, j] = total * reciprocal
            out[j, i] = 0.0
    return True


@jit
def log_diagonal(matrix: Array) -> float:
    """Log of the product of a positive diagonal, with as few logarithms as the range allows."""
    total, product = 0.0, 1.0
    for i in range(matrix.shape[0]):
        product *= matrix[i, i]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@routine
def invert_lower(lower: Matrix, out: Matrix) -> None:
    fill(out, 0.0)
    for i in range(lower.shape[0]):
        reciprocal = 1.0 / lower[i, i]
        row = out[i]
        for k in range(i):
            weight, earlier = reciprocal * lower[i, k], out[k]
            for j in range(k + 1):
                row[j] -= weight * earlier[j]
        row[i] = reciprocal


@jit
def invert_from_cholesky(lower: Array, scratch: Array, out: Array) -> None:
    invert_lower(lower, scratch)
    gemm(scratch, True, scratch, False, 0.0, out)


@routine
def solve_lower(lower: Matrix, shift: float, vector: Vector) -> None:
    """Overwrite `vector` with (lower + shift I)^-1 vector."""
    for i in range(vector.size):
        total = vector[i]
        for k in range(i):
            total -= lower[i, k] * vector[k]
        vector[i] = total / (lower[i, i] + shift)


@routine
def solve_upper(lower: Matrix, shift: float, vector: Vector) -> None:
    """Overwrite `vector` with (lower + shift I)^-T vector."""
    for i in range(vector.size - 1, -1, -1):
        value = vector[i] = vector[i] / (lower[i, i] + shift)
        for k in range(i):
            vector[k] -= lower[i, k] * value


@routine
def cholesky_pullback(lower: Matrix, lower_bar: Matrix, scratch: Block, out: Matrix) -> None:
    """Gradient for the symmetric matrix, given the one for its factor. Two scratch matrices."""
    gemm(lower, True, lower_bar, False, 0.0, scratch[0])
    mirror_lower(scratch[0], 0.5, out)
    invert_lower(lower, scratch[0])
    gemm(out, False, scratch[0], False, 0.0, scratch[1])
    gemm(scratch[0], True, scratch[1], False, 0.0, out)
