"""An orthonormal frame of the horizontal matrices at a center, smooth in that center.

Coordinates fill a zero-diagonal symmetric matrix Y. One block Householder reflection swaps the
diagonal matrices with the vertical ones, and so carries Y isometrically to a horizontal X. With
N = G G' it needs only triangular solves:

    y = (G + √2 I)⁻¹ √2 diag(L₀⁻ᵀ Y L₀ᵀ),   a = G⁻ᵀ y / √2,   A = L₀⁻¹ diag(a) L₀,
    X = Y - diag(y) - A - A'
"""

import math
from typing import NamedTuple

from pymc_qacorr.compiled import Matrix, Vector, empty, routine
from pymc_qacorr.geometry.chart import pair_index
from pymc_qacorr.geometry.volume import Orbit, gram_pullback
from pymc_qacorr.linalg.basics import (
    accumulate,
    combined,
    new_vector,
    plus,
    scale_rows,
    scaled,
    times,
    transposed,
    zeros,
)
from pymc_qacorr.linalg.products import FULL, UPPER, column_products, product, shaped_product
from pymc_qacorr.linalg.triangular import cholesky_pullback, from_whitened, solve_lower, solve_upper

_ROOT_TWO = math.sqrt(2.0)


class Lift(NamedTuple):
    """X, and the steps to it."""

    tangent: Matrix
    plain: Matrix
    y: Vector
    a: Vector
    #: A'.
    rescaling: Matrix


class Projection(NamedTuple):
    """The transpose of a `Lift`, applied to a symmetric matrix, and the steps to it."""

    coordinates: Vector
    symmetric: Matrix
    y_bar: Vector
    pairing_bar: Vector
    rescaling: Matrix


class CenterGradient(NamedTuple):
    """Gradients for a center that can be added up before `center_pullback` finishes them."""

    whitened: Matrix
    gram_factor: Matrix


@routine
def _pairing(center: Orbit, scale: float, symmetric: Matrix) -> Vector:
    """`scale` times diag(L₀⁻ᵀ symmetric L₀ᵀ)."""
    moved = shaped_product(symmetric, FULL, center.factor_t, UPPER, FULL)
    return times(scale, column_products(center.inverse, moved))


@routine
def _rescaling(center: Orbit, diagonal: Vector) -> Matrix:
    """The transpose of L₀⁻¹ diag(diagonal) L₀."""
    right = scale_rows(diagonal, transposed(center.inverse))
    return shaped_product(center.factor_t, UPPER, right, UPPER, FULL)


@routine
def lift(center: Orbit, coordinates: Vector) -> Lift:
    p = len(center.inverse)
    plain, tangent = empty(p, p), empty(p, p)
    for i in range(p):
        plain[i, i] = 0.0
        for j in range(i):
            plain[i, j] = plain[j, i] = coordinates[pair_index(i, j)] * (1.0 / _ROOT_TWO)
    y = solve_lower(center.gram_factor, _ROOT_TWO, _pairing(center, _ROOT_TWO, plain))
    a = solve_upper(center.gram_factor, 0.0, times(1.0 / _ROOT_TWO, y))
    rescaling = _rescaling(center, a)
    for i in range(p):
        for j in range(i + 1):
            tangent[i, j] = tangent[j, i] = plain[i, j] - rescaling[i, j] - rescaling[j, i]
        tangent[i, i] -= y[i]
    return Lift(tangent=tangent, plain=plain, y=y, a=a, rescaling=rescaling)


@routine
def project(center: Orbit, symmetric: Matrix) -> Projection:
    """The coordinates of the horizontal part of a symmetric matrix."""
    p = len(symmetric)
    y_bar = solve_lower(center.gram_factor, 0.0, _pairing(center, -_ROOT_TWO, symmetric))
    left = new_vector(p, 0.0)
    for k in range(p):
        left[k] = (y_bar[k] - symmetric[k, k]) / _ROOT_TWO
    pairing_bar = solve_upper(center.gram_factor, _ROOT_TWO, left)
    rescaling, coordinates = _rescaling(center, pairing_bar), new_vector(pair_index(p, 0), 0.0)
    for i in range(p):
        for j in range(i):
            entry = symmetric[i, j] + rescaling[i, j] + rescaling[j, i]
            coordinates[pair_index(i, j)] = _ROOT_TWO * entry
    return Projection(
        coordinates=coordinates,
        symmetric=symmetric,
        y_bar=y_bar,
        pairing_bar=pairing_bar,
        rescaling=rescaling,
    )


@routine
def _commutator(a: Matrix, b: Matrix) -> Matrix:
    return combined(1.0, product(a, b), -1.0, product(b, a))


@routine
def frame_gradient(lifted: Lift, projected: Projection, whitened: Matrix) -> CenterGradient:
    """The center's gradient of the lifted X times the projected matrix, plus `whitened`."""
    through_pairing = _commutator(projected.rescaling, lifted.plain)
    through_rescaling = _commutator(lifted.rescaling, projected.symmetric)
    gram_factor_bar = zeros(len(lifted.y))
    for i in range(len(lifted.y)):
        for j in range(i + 1):
            outer = lifted.a[i] * projected.y_bar[j] + projected.pairing_bar[i] * lifted.y[j]
            gram_factor_bar[i, j] = -_ROOT_TWO * outer
    own = combined(2.0, through_pairing, -2.0, through_rescaling)
    return CenterGradient(plus(own, whitened), gram_factor_bar)


@routine
def gather(total: CenterGradient, term: CenterGradient) -> None:
    """Add a term in place."""
    accumulate(total.whitened, 1.0, term.whitened)
    accumulate(total.gram_factor, 1.0, term.gram_factor)


@routine
def center_pullback(center: Orbit, gradient: CenterGradient, volume_bar: float) -> Matrix:
    """The gradient for the center's factor, with `volume_bar` times that of -½ log det N."""
    gram_factor_bar = scaled(1.0, gradient.gram_factor)
    for i in range(len(gram_factor_bar)):
        gram_factor_bar[i, i] -= volume_bar / center.gram_factor[i, i]
    gram_bar = cholesky_pullback(center.gram_factor, gram_factor_bar)
    return from_whitened(
        center.inverse, plus(gradient.whitened, gram_pullback(center, 1.0, gram_bar))
    )
