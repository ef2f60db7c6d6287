"""The volume density, through the Gram matrix N = I + S∘S⁻¹ of the rescalings of S."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.arrays import LARGEST_PRECISION, Array, MatrixLike
from pymc_qacorr.compiled import Matrix, Vector, inlined, kernel, routine
from pymc_qacorr.inputs.matrices import correlations
from pymc_qacorr.linalg.basics import combined, hadamard, log_diagonal, transposed, zeros
from pymc_qacorr.linalg.products import sandwich
from pymc_qacorr.linalg.triangular import (
    cholesky,
    cross_product,
    from_whitened,
    invert_from_factor,
    invert_lower,
    is_factor,
    outer_product,
)


class Orbit(NamedTuple):
    """What the formulas need of S = F F' and its rescalings. F is square; a center's is lower."""

    factor_t: Matrix
    inverse: Matrix
    matrix: Matrix
    precision: Matrix
    #: The Cholesky factor of N.
    gram_factor: Matrix
    #: False if S is singular in float64.
    is_valid: bool


@routine
def orbit_from(factor_t: Matrix, inverse: Matrix, matrix: Matrix, precision: Matrix) -> Orbit:
    gram, is_valid = hadamard(matrix, precision), True
    for i in range(len(gram)):
        is_valid &= gram[i, i] < LARGEST_PRECISION
        gram[i, i] += 1.0
    gram_factor = cholesky(gram)
    is_valid &= is_factor(gram_factor)
    return Orbit(
        factor_t=factor_t,
        inverse=inverse,
        matrix=matrix,
        precision=precision,
        gram_factor=gram_factor,
        is_valid=is_valid,
    )


@routine
def orbit_of(lower: Matrix) -> Orbit:
    upper, inverse = transposed(lower), invert_lower(lower)
    return orbit_from(upper, inverse, outer_product(upper), cross_product(inverse))


@routine
def gram_pullback(orbit: Orbit, scale: float, gram_bar: Matrix) -> Matrix:
    """The whitened gradient for F, given the one for N over `scale`."""
    through_matrix = sandwich(orbit.factor_t, hadamard(gram_bar, orbit.precision))
    through_precision = sandwich(orbit.inverse, hadamard(gram_bar, orbit.matrix))
    return combined(2.0 * scale, through_matrix, -2.0 * scale, through_precision)


@routine
def volume_gradient(orbit: Orbit, scale: float) -> Matrix:
    """The whitened gradient of `scale` times -½ log det N."""
    return gram_pullback(orbit, -0.5 * scale, invert_from_factor(orbit.gram_factor))


@inlined
def log_volume_constant(p: int) -> float:
    return 0.25 * p * (p + 1) * math.log(2.0)


@routine
def log_powers(factor: Matrix, powers: Vector) -> float:
    """`powers` times the logs of the factor's diagonal."""
    value = 0.0
    for i in range(len(powers)):
        value += powers[i] * math.log(factor[i, i])
    return value


class Volume(NamedTuple):
    value: float
    factor_bar: Matrix


@kernel("(p,p),(p)->(),(p,p)")
def log_volume(factor: Matrix, powers: Vector) -> Volume:
    """log J in the chart, plus `powers` times the logs of the factor's diagonal."""
    orbit = orbit_of(factor)
    if not orbit.is_valid:
        return Volume(-np.inf, zeros(len(factor)))
    factor_bar = from_whitened(orbit.inverse, volume_gradient(orbit, 1.0))
    for i in range(len(factor)):
        factor_bar[i, i] += powers[i] / factor[i, i]
    log_j = log_volume_constant(len(factor)) - log_diagonal(orbit.gram_factor)
    return Volume(log_j + log_powers(factor, powers), factor_bar)


def log_chart_volume(corr: MatrixLike) -> Array:
    r"""Log of the Riemannian volume density in the chart, the paper's J_QA, in O(p³).

    $$\log J = \frac{p(p+1)}{4} \log 2 - \frac{1}{2} \log\det(I + C \circ C^{-1})$$

    Parameters
    ----------
    corr : array_like or DataFrame
        A correlation matrix, or a stack.

    Returns
    -------
    float or ndarray
        One value for each matrix.

    Examples
    --------
    >>> print(np.exp(qa.log_chart_volume(np.eye(2))).round(4))
    1.4142
    """
    matrices = correlations(corr, "corr")
    return log_volume(matrices.factor, np.zeros(matrices.p)).value[()]
