"""The volume density, through the Gram matrix N = I + S∘S⁻¹ of the rescalings of S."""

import math

import numpy as np

from pymc_qacorr.arrays import LARGEST_PRECISION, Array
from pymc_qacorr.geometry.kernels.compilation import Block, Matrix, jit, routine
from pymc_qacorr.geometry.kernels.linalg import (
    cholesky,
    fill,
    gemm,
    invert_from_cholesky,
    invert_lower,
    keep_lower,
    log_diagonal,
    transpose,
)
from pymc_qacorr.geometry.kernels.runtime import kernel

# An "orbit" is a block of matrices that describe S = F F' for any square F.
FACTOR_T, INVERSE, MATRIX, PRECISION, GRAM_FACTOR = range(5)
ORBIT_SIZE = 5


@routine
def complete_orbit(orbit: Block) -> bool:
    """Given F' and F⁻¹, fill in S, S⁻¹ and the factor of N. False if S is singular."""
    matrix, precision, gram = orbit[MATRIX], orbit[PRECISION], orbit[GRAM_FACTOR]
    gemm(orbit[FACTOR_T], True, orbit[FACTOR_T], False, 0.0, matrix)
    gemm(orbit[INVERSE], True, orbit[INVERSE], False, 0.0, precision)
    for i in range(matrix.shape[0]):
        for j in range(i + 1):
            gram[i, j] = matrix[i, j] * precision[i, j]
        if not gram[i, i] < LARGEST_PRECISION:
            return False
        gram[i, i] += 1.0
    return cholesky(gram, gram)


@routine
def orbit_of(factor: Matrix, orbit: Block) -> bool:
    """Fill the orbit of a lower-triangular factor. False if it is singular."""
    transpose(factor, orbit[FACTOR_T])
    invert_lower(factor, orbit[INVERSE])
    return complete_orbit(orbit)


@routine
def gram_pullback(
    orbit: Block, gram_bar: Matrix, scale: float, scratch: Block, out: Matrix
) -> None:
    """Add F' (gradient for S) F to `out`, given `scale` times the gradient for N.

    Needs two scratch matrices.
    """
    weighted, product = scratch[0], scratch[1]
    for other, side, sign in ((PRECISION, FACTOR_T, scale), (MATRIX, INVERSE, -scale)):
        for i in range(out.shape[0]):
            for j in range(out.shape[0]):
                weighted[i, j] = sign * gram_bar[i, j] * orbit[other, i, j]
        gemm(orbit[side], False, weighted, False, 0.0, product)
        gemm(product, False, orbit[side], True, 1.0, out)


@jit
def log_gram_pullback(orbit: Array, scale: float, scratch: Array, out: Array) -> None:
    """`gram_pullback` of `scale` times log det N. Needs three scratch matrices."""
    invert_from_cholesky(orbit[GRAM_FACTOR], scratch[0], scratch[2])
    gram_pullback(orbit, scratch[2], scale, scratch, out)


@kernel("(p,p),(p)->(),(p,p)")
def log_volume(factor: Array, powers: Array, value: Array, factor_bar: Array) -> None:
    """log J in the chart plus `powers` times the logs of the diagonal, and its gradient."""
    p = powers.size
    work = np.empty((ORBIT_SIZE + 4, p, p))
    orbit, whitened, scratch = work[:ORBIT_SIZE], work[ORBIT_SIZE], work[ORBIT_SIZE + 1 :]
    if not orbit_of(factor, orbit):
        value[0] = -np.inf
        fill(factor_bar, 0.0)
        return
    value[0] = 0.25 * p * (p + 1) * math.log(2.0) - log_diagonal(orbit[GRAM_FACTOR])
    fill(whitened, 0.0)
    log_gram_pullback(orbit, -0.5, scratch, whitened)
    gemm(orbit[INVERSE], True, whitened, False, 0.0, factor_bar)
    keep_lower(factor_bar, 2.0)
    for i in range(p):
        value[0] += powers[i] * math.log(factor[i, i])
        factor_bar[i, i] += powers[i] / factor[i, i]
