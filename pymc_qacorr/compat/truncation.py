"""``pm.Truncated`` evaluates CDFs at an infinite upper bound, where some of PyMC's are NaN.

Draws then fail (StudentT on PyMC 5) or are NaN (TruncatedNormal on PyMC 6).
"""

import pymc as pm
import pytensor.tensor as pt

from pymc_qacorr.compat.graph_types import Tensor

#: No standard deviation is larger, and its square is still a float32.
_FAR = 1e18


def above_zero(dist: Tensor) -> Tensor:
    """The positive part of a distribution. NotImplementedError if PyMC cannot draw it."""
    shape = tuple(dist.shape)
    if isinstance(dist.owner.op, pm.TruncatedNormal):  # Its own bound is the infinite one.
        mu, sigma, lower, upper = dist.owner.op.dist_params(dist.owner)
        return pm.TruncatedNormal.dist(
            mu, sigma, lower=pt.maximum(lower, 0), upper=upper, shape=shape
        )
    return pm.Truncated.dist(dist, lower=0.0, upper=_FAR, shape=shape)
