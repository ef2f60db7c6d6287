"""An orthonormal frame of the horizontal matrices at a center, smooth in that center.

Coordinates fill a zero-diagonal symmetric matrix Y. One block Householder reflection swaps the
diagonal matrices with the vertical ones, and so carries Y isometrically to a horizontal X. With
2N = G G' it needs only triangular solves:

    y = (G + 2I)⁻¹ 2 diag(L₀⁻ᵀ Y L₀ᵀ),   a = G⁻ᵀ y,   A = L₀⁻¹ diag(a) L₀,
    X = Y - diag(y) - A - A'
"""

import math

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.kernels.compilation import Block, Matrix, Vector, jit, routine
from pymc_qacorr.geometry.kernels.hessian import column_products
from pymc_qacorr.geometry.kernels.linalg import (
    cholesky_pullback,
    fill,
    gemm,
    keep_lower,
    mirror_lower,
    solve_lower,
    solve_upper,
)
from pymc_qacorr.geometry.kernels.runtime import kernel
from pymc_qacorr.geometry.kernels.volume import (
    FACTOR_T,
    GRAM_FACTOR,
    INVERSE,
    ORBIT_SIZE,
    gram_pullback,
    orbit_of,
)

# A "frame" block is the center's orbit, then these. Gradients for the center gather in
# WHITENED_BAR (as L₀' times the gradient) and GRAM_FACTOR_BAR.
PLAIN, VERTICAL, WHITENED_BAR, GRAM_FACTOR_BAR, _SCRATCH = range(ORBIT_SIZE, ORBIT_SIZE + 5)
FRAME_SIZE = _SCRATCH + 4
# Its vectors are y, a, the gradient for the right-hand side, and that for y before the solve.
_Y, _A, _RHS_BAR, _Y_BAR = range(4)
FRAME_VECTORS = 4
# The orbit holds the factor of N, which is G/√2; y and a below are the formulas' own.
_ROOT_TWO = math.sqrt(2.0)


@routine
def start_frame(center: Matrix, frame: Block) -> bool:
    """Prepare the frame at a center's factor. False if the center is singular."""
    fill(frame[WHITENED_BAR], 0.0)
    fill(frame[GRAM_FACTOR_BAR], 0.0)
    return orbit_of(center, frame)


@jit
def _vertical_pairing(frame: Array, symmetric: Array, scale: float, out: Array) -> None:
    """`scale` times diag(L₀⁻ᵀ symmetric L₀ᵀ)."""
    gemm(symmetric, False, frame[FACTOR_T], False, 0.0, frame[_SCRATCH])
    column_products(frame[INVERSE], frame[_SCRATCH], out)
    for k in range(out.size):
        out[k] *= scale


@jit
def _rescaling(frame: Array, diagonal: Array, out: Array) -> None:
    """L₀⁻¹ diag(diagonal) L₀."""
    for i in range(diagonal.size):
        for k in range(diagonal.size):
            frame[_SCRATCH, i, k] = frame[INVERSE, i, k] * diagonal[k]
    gemm(frame[_SCRATCH], False, frame[FACTOR_T], True, 0.0, out)


@routine
def to_tangent(frame: Block, vectors: Matrix, coordinates: Vector, tangent: Matrix) -> None:
    """The horizontal X with these coordinates."""
    p = tangent.shape[0]
    plain, vertical, y, a = frame[PLAIN], frame[VERTICAL], vectors[_Y], vectors[_A]
    for i in range(p):
        plain[i, i] = 0.0
        for j in range(i):
            plain[i, j] = plain[j, i] = coordinates[i * (i - 1) // 2 + j] / _ROOT_TWO
    _vertical_pairing(frame, plain, _ROOT_TWO, y)
    solve_lower(frame[GRAM_FACTOR], _ROOT_TWO, y)
    for k in range(p):
        a[k] = y[k] / _ROOT_TWO
    solve_upper(frame[GRAM_FACTOR], 0.0, a)
    _rescaling(frame, a, vertical)
    for i in range(p):
        for j in range(p):
            tangent[i, j] = plain[i, j] - vertical[i, j] - vertical[j, i]
        tangent[i, i] -= y[i]


@routine
def to_coordinates(frame: Block, vectors: Matrix, symmetric: Matrix, coordinates: Vector) -> None:
    """Coordinates of the horizontal part of a symmetric matrix: the transpose of `to_tangent`."""
    p = symmetric.shape[0]
    y_bar, rhs_bar, rescaling = vectors[_Y_BAR], vectors[_RHS_BAR], frame[_SCRATCH + 1]
    _vertical_pairing(frame, symmetric, -_ROOT_TWO, y_bar)
    solve_lower(frame[GRAM_FACTOR], 0.0, y_bar)
    for k in range(p):
        rhs_bar[k] = (y_bar[k] - symmetric[k, k]) / _ROOT_TWO
    solve_upper(frame[GRAM_FACTOR], _ROOT_TWO, rhs_bar)
    _rescaling(frame, rhs_bar, rescaling)
    for i in range(p):
        for j in range(i):
            entry = symmetric[i, j] + rescaling[i, j] + rescaling[j, i]
            coordinates[i * (i - 1) // 2 + j] = _ROOT_TWO * entry


@jit
def _add_commutator(frame: Array, rescaling: Array, symmetric: Array, scale: float) -> None:
    first, second = frame[_SCRATCH + 2], frame[_SCRATCH + 3]
    gemm(rescaling, True, symmetric, False, 0.0, first)
    gemm(symmetric, False, rescaling, True, 0.0, second)
    for i in range(first.shape[0]):
        for j in range(first.shape[0]):
            frame[WHITENED_BAR, i, j] += scale * (first[i, j] - second[i, j])


@routine
def frame_pullback(frame: Block, vectors: Matrix, tangent_bar: Matrix) -> None:
    """Add the center's share in the last `to_tangent`, right after `to_coordinates` reversed it."""
    _add_commutator(frame, frame[_SCRATCH + 1], frame[PLAIN], 2.0)
    _add_commutator(frame, frame[VERTICAL], tangent_bar, -2.0)
    for i in range(tangent_bar.shape[0]):
        for j in range(i + 1):
            frame[GRAM_FACTOR_BAR, i, j] -= _ROOT_TWO * (
                vectors[_A, i] * vectors[_Y_BAR, j] + vectors[_RHS_BAR, i] * vectors[_Y, j]
            )


@routine
def finish_pullback(frame: Block, center_bar: Matrix) -> None:
    """Turn the gradients gathered in the frame into the one for the center's factor."""
    gram_bar, whitened = frame[_SCRATCH + 2], frame[WHITENED_BAR]
    cholesky_pullback(frame[GRAM_FACTOR], frame[GRAM_FACTOR_BAR], frame[_SCRATCH:], gram_bar)
    gram_pullback(frame, gram_bar, 2.0, frame[_SCRATCH:], whitened)
    gemm(frame[INVERSE], True, whitened, False, 0.0, center_bar)
    keep_lower(center_bar, 1.0)


@kernel("(p,p),(d)->(p,p)")
def tangent_at(center: Array, coordinates: Array, tangent: Array) -> None:
    """The horizontal X with these coordinates."""
    p = center.shape[0]
    frame = np.empty((FRAME_SIZE, p, p))
    fill(tangent, np.nan)
    if start_frame(center, frame):
        to_tangent(frame, np.empty((FRAME_VECTORS, p)), coordinates, tangent)


@kernel("(p,p),(p,p)->(d)")
def coordinates_at(center: Array, lower: Array, coordinates: Array) -> None:
    """Coordinates of the horizontal part of the symmetric matrix with this lower triangle."""
    p = center.shape[0]
    frame = np.empty((FRAME_SIZE, p, p))
    fill(coordinates, np.nan)
    if start_frame(center, frame):
        mirror_lower(lower, 1.0, frame[PLAIN])
        to_coordinates(frame, np.empty((FRAME_VECTORS, p)), frame[PLAIN], coordinates)
