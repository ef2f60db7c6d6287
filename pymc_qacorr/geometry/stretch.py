"""How much geodesics spread: the part of log θ that depends on more than the two end points.

    stretch = Σᵢ<ⱼ log [sinh(t/2) / (t/2)] + log det(H/4)

The notation is that of `hessian`. The gradient is in `stretch_gradient`.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, routine
from pymc_qacorr.geometry.hessian import Ray, pair_weights, quarter_hessian
from pymc_qacorr.linalg.basics import LARGEST_PRODUCT, log_diagonal
from pymc_qacorr.linalg.triangular import cholesky, is_factor


class Stretch(NamedTuple):
    #: Minus infinity past a conjugate point, where H stops being positive definite.
    value: float
    weights: Matrix
    #: The Cholesky factor of H/4.
    hessian_factor: Matrix


@routine
def _log_growth(roots: Vector, weights: Matrix) -> float:
    """Σᵢ<ⱼ log [sinh(t/2) / (t/2)]. Each quotient is exp(-t/2) / w, so few logs are needed."""
    value, shrinkage = 0.0, 1.0
    for i in range(len(roots)):
        reciprocal = 1.0 / roots[i]
        for j in range(i):
            shrinkage *= weights[j, i] * roots[j] * reciprocal
            if shrinkage < 1.0 / LARGEST_PRODUCT:
                value, shrinkage = value - math.log(shrinkage), 1.0
    return value - math.log(shrinkage)


@routine
def stretch_of(ray: Ray) -> Stretch:
    weights = pair_weights(ray.logs, ray.roots)
    factor = cholesky(quarter_hessian(ray, weights))
    value = _log_growth(ray.roots, weights) + 2.0 * log_diagonal(factor)
    is_defined = is_factor(factor) and value < np.inf
    return Stretch(value if is_defined else -np.inf, weights, factor)
