"""Draws of the pairwise law, which gives each entry of a matrix's logarithm a Student-t."""

import math

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, kernel, routine
from pymc_qacorr.geometry.chart import pair_index
from pymc_qacorr.geometry.exponential import exponential
from pymc_qacorr.laws.sampling.independent import MOST_ATTEMPTS
from pymc_qacorr.laws.sampling.student_draws import is_held
from pymc_qacorr.linalg.basics import filled, identity, new_vector, times
from pymc_qacorr.linalg.streams import Stream, gamma, normal, stream_of

NO_PAIRWISE_DRAW = (
    "AdaptiveCorr has no draw for this sigma: it must be positive, and small enough that draws are "
    "not singular in float64."
)
#: The default prior's own tails give about one set of parameters in 2,000 whose matrices are all
#: beyond float64. Each attempt after the plain ones shrinks X by this factor more.
_PLAIN_ATTEMPTS, _SHRINKAGE = MOST_ATTEMPTS // 2, 0.95


@routine
def _coordinates(mean: Matrix, sigma: float, nu: float, stream: Stream) -> Vector:
    x = new_vector(pair_index(len(mean), 0), 0.0)
    for i in range(len(mean)):
        for j in range(i):
            t = normal(stream) * math.sqrt(0.5 * nu / gamma(0.5 * nu, stream))
            x[pair_index(i, j)] = math.sqrt(2.0) * mean[i, j] + sigma * t
    return x


@kernel("(),(p,p),(),()->(p,p)")
def draw_pairwise(nu: float, mean: Matrix, sigma: float, seed: float) -> Matrix:
    """A Cholesky factor, or NaN. A matrix that float64 cannot hold is drawn again."""
    stream, p = stream_of(seed), len(mean)
    for attempt in range(MOST_ATTEMPTS if sigma > 0.0 and 0.0 < nu < np.inf else 0):
        share = _SHRINKAGE ** max(0, attempt - _PLAIN_ATTEMPTS)
        factor = exponential(identity(p), times(share, _coordinates(mean, sigma, nu, stream)))
        if is_held(factor):
            return factor
    return filled(p, p, np.nan)
