"""A lower triangle as a vector, row by row, as ``pm.LKJCholeskyCov`` stores it."""

from pymc_qacorr.compiled import Matrix, Vector, empty_vector, kernel
from pymc_qacorr.linalg.basics import zeros


@kernel("(p,p)->(t)")
def packed_triangle(lower: Matrix) -> Vector:
    packed = empty_vector(len(lower) * (len(lower) + 1) // 2)
    for i in range(len(lower)):
        for j in range(i + 1):
            packed[i * (i + 1) // 2 + j] = lower[i, j]
    return packed


@kernel("(t),(p)->(p,p)")
def unpacked_triangle(packed: Vector, variables: Vector) -> Matrix:
    """Of `variables` only the length counts."""
    lower = zeros(len(variables))
    for i in range(len(lower)):
        for j in range(i + 1):
            lower[i, j] = packed[i * (i + 1) // 2 + j]
    return lower
