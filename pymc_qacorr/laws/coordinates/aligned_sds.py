"""The sds that suit a correlation matrix, around which the sampler moves a group's own.

Nearly singular rows fix the ratios of the sds almost exactly, given the correlations C. So the
sds move around the *alignment*: the d for which D C D is closest to the rows' own correlations
R. With their information J = n R⁻¹, that is one Newton step from d = 1 on ½ d'(J∘C)d − n Σ log d.
The part that grows without bound as R becomes singular is quadratic, so the step solves it exactly.
"""

from typing import NamedTuple

from pymc_qacorr.compiled import Matrix, Vector, empty, empty_vector, kernel
from pymc_qacorr.linalg.basics import hadamard
from pymc_qacorr.linalg.products import row_products
from pymc_qacorr.linalg.triangular import cholesky, solve

#: Far from the rows' correlations, one Newton step may overshoot, even to a negative sd.
_MOST_RATIO = 5.0


class Alignment(NamedTuple):
    #: d.
    ratios: Vector
    # The rest saves the pullback its decomposition.
    step: Vector
    factor: Matrix


@kernel("(p,p),(p,p),(p),(p)->(p),(p),(p,p)")
def alignment(corr: Matrix, information: Matrix, at_rest: Vector, counts: Vector) -> Alignment:
    """`at_rest` holds the row sums of J∘R. A latent variable's row of J is zero, and its d is 1."""
    curvature, tension = hadamard(information, corr), row_products(information, corr)
    for i in range(len(corr)):
        tension[i] -= at_rest[i]
        curvature[i, i] += counts[i]
        for j in range(0 if information[i, i] > 0.0 else i):
            curvature[j, i] = 0.0
    factor = cholesky(curvature)
    step, ratios = solve(factor, tension), empty_vector(len(corr))
    for i in range(len(corr)):
        ratios[i] = min(max(1.0 - step[i], 1.0 / _MOST_RATIO), _MOST_RATIO)
    return Alignment(ratios, step, factor)


@kernel("(p,p),(p,p),(p),(p),(p),(p),(p,p),(p)->(p,p)")
def alignment_pullback(
    corr: Matrix,
    information: Matrix,
    _at_rest: Vector,
    _counts: Vector,
    ratios: Vector,
    step: Vector,
    factor: Matrix,
    ratios_bar: Vector,
) -> Matrix:
    step_bar, corr_bar = empty_vector(len(corr)), empty(*corr.shape)
    for i in range(len(corr)):
        room = min(ratios[i] - 1.0 / _MOST_RATIO, _MOST_RATIO - ratios[i])
        step_bar[i] = -ratios_bar[i] * min(1.0, 1e300 * room)  # Zero if clipped, with no branch.
    tension_bar = solve(factor, step_bar)
    for i in range(len(corr)):
        for j in range(len(corr)):
            corr_bar[i, j] = information[i, j] * tension_bar[i] * (1.0 - step[j])
    return corr_bar
