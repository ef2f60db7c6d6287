"""The exponential map by products alone, which a twin can run for several matrices at once.

exp(X) is the square, s times over, of a short series in Y = X/2ˢ. Its error is below 1e-9 of it. An
eigendecomposition gives the Jacobian and a factor too, but here only the matrix is wanted.
"""

import math
from typing import NamedTuple

from pymc_qacorr.compiled import Matrix, Stack, Vector, empty, empty_stack, empty_vector, routine
from pymc_qacorr.geometry.frame import CenterGradient, Lift, frame_gradient, lift, project
from pymc_qacorr.geometry.volume import Orbit
from pymc_qacorr.linalg.basics import combined, dot, plus_transposed, put, scaled
from pymc_qacorr.linalg.products import congruence, inner, product, sandwich

#: The series takes a Y of at most this norm. Past so many squarings, float64 holds no matrix.
_LARGEST_NORM, _MOST_SQUARINGS = 1 / 48, 16


class Squared(NamedTuple):
    corr: Matrix
    #: A bound on the spread of X's eigenvalues.
    width: float
    # The rest is for the pullback.
    lifted: Lift
    y: Matrix
    y_squared: Matrix
    #: The series is I + Y + Y² tail.
    tail: Matrix
    #: The series, and each of its squares up to exp(X).
    powers: Stack
    #: One over the sds of L₀ exp(X) L₀'.
    units: Vector


@routine
def squared_point(center: Orbit, x: Vector) -> Squared:
    lifted, square, s, p = lift(center, x), dot(x, x), 0, len(center.matrix)
    while square > _LARGEST_NORM**2 * 4**s and s < _MOST_SQUARINGS:
        s += 1
    y = scaled(1.0 / 2**s, lifted.tangent)
    y_squared, powers = product(y, y), empty_stack(s + 1, p, p)
    tail = combined(1 / 6, y, 1 / 24, y_squared)
    for i in range(p):
        tail[i, i] += 0.5
    put(combined(1.0, y, 1.0, product(y_squared, tail)), powers[0])
    for i in range(p):
        powers[0, i, i] += 1.0
    for k in range(s):
        put(product(powers[k], powers[k]), powers[k + 1])

    corr, units = congruence(powers[s], center.factor_t), empty_vector(p)
    for i in range(p):
        units[i], corr[i, i] = 1.0 / math.sqrt(corr[i, i]), 1.0
        for j in range(i):
            corr[i, j] = corr[j, i] = corr[i, j] * units[i] * units[j]
    width = 2**s * math.sqrt(math.sqrt(8.0 * inner(y_squared, y_squared)))
    return Squared(corr, width, lifted, y, y_squared, tail, powers, units)


class SquaredGradient(NamedTuple):
    x: Vector
    center: CenterGradient


@routine
def squared_pullback(center: Orbit, point: Squared, corr_bar: Matrix) -> SquaredGradient:
    """Every step's derivative is its own adjoint, since all these matrices commute."""
    corr, _, lifted, y, y_squared, tail, powers, units = point
    p, s = len(corr), len(powers) - 1
    covariance_bar = empty(p, p)
    for i in range(p):
        along_row = 0.0
        for j in range(p):
            both = 0.5 * (corr_bar[i, j] + corr_bar[j, i])
            covariance_bar[i, j] = both * units[i] * units[j]
            along_row += both * corr[i, j]
        covariance_bar[i, i] -= along_row * units[i] * units[i]
    bar = sandwich(center.factor_t, covariance_bar)
    whitened = scaled(2.0, product(bar, powers[s]))
    for k in range(s):
        bar = plus_transposed(0.5, product(bar, powers[k]))
    square_bar = plus_transposed(1.0, product(bar, y))
    tail_bar = combined(1 / 6, bar, 1 / 24, square_bar)
    through_both = combined(1.0, product(square_bar, tail), 1.0, product(y_squared, tail_bar))
    projected = project(center, combined(1.0, bar, 1.0, plus_transposed(0.5, through_both)))
    return SquaredGradient(projected.coordinates, frame_gradient(lifted, projected, whitened))
