"""Draws of the pairwise law, which gives each entry of a matrix's logarithm a Student-t."""

import math

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, kernel, routine
from pymc_qacorr.geometry.exponential import exponential
from pymc_qacorr.laws.pairwise_law import factor_mean
from pymc_qacorr.laws.sampling.independent import MOST_ATTEMPTS
from pymc_qacorr.laws.sampling.student_draws import is_held
from pymc_qacorr.linalg.basics import filled, identity, times
from pymc_qacorr.linalg.streams import Stream, gamma, normal, stream_of

NO_PAIRWISE_DRAW = (
    "AdaptiveCorr has no draw for this sigma: it must be positive, and small enough that draws are "
    "not singular in float64."
)
#: The default prior's own tails give about one set of parameters in 2,000 whose matrices are all
#: beyond float64. Each attempt after the plain ones shrinks X by this factor more.
_PLAIN_ATTEMPTS, _SHRINKAGE = MOST_ATTEMPTS // 2, 0.95


@routine
def _coordinates(weights: Matrix, sigma: float, nu: float, stream: Stream) -> Vector:
    x = factor_mean(weights)
    for k in range(len(x)):
        x[k] += sigma * normal(stream) * math.sqrt(0.5 * nu / gamma(0.5 * nu, stream))
    return x


@kernel("(),(p,r),(),()->(p,p)")
def draw_pairwise(nu: float, weights: Matrix, sigma: float, seed: float) -> Matrix:
    """A Cholesky factor, or NaN. A matrix that float64 cannot hold is drawn again."""
    stream, p = stream_of(seed), len(weights)
    for attempt in range(MOST_ATTEMPTS if sigma > 0.0 and 0.0 < nu < np.inf else 0):
        share = _SHRINKAGE ** max(0, attempt - _PLAIN_ATTEMPTS)
        factor = exponential(identity(p), times(share, _coordinates(weights, sigma, nu, stream)))
        if is_held(factor):
            return factor
    return filled(p, p, np.nan)
