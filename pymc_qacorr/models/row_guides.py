"""The sampler's coordinates for the matrices of a `correlation_model`, chosen from its rows."""

from typing import NamedTuple

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.private import default_transform_dispatch
from pymc_qacorr.distributions.group_priors import spread_priors
from pymc_qacorr.laws.coordinates.guides import AMPLE_ROWS, guided, typical_size
from pymc_qacorr.laws.coordinates.steps import AT_CENTER, VINE, Guide
from pymc_qacorr.laws.rows.rough_estimate import RoughEstimate
from pymc_qacorr.ops.random import PairwiseRV
from pymc_qacorr.transforms.normal_coordinates import NormalCoordinatesTransform

#: Guesses at the spread of a prior, which only choose the sampler's coordinates.
_DEFAULT_SIGMA, _USERS_SIGMA, _LEAST_SIGMA = 0.35, 0.2, 0.03
#: The sd of a normal law that serves for the pairwise law's heavy tails, in units of σ. With less,
#: NUTS diverges.
_SD_IN_SIGMAS = 1.6
#: Above this condition number, normal coordinates at the identity bend a matrix's posterior.
_MOST_CONDITION = 100.0
#: From this ratio of the rows' precision to the prior's, a fixed chart suits a matrix.
_LEAST_WEIGHT = 1.2
#: Beyond this, the Jacobian of an anchored chart costs a user's prior more than it gains.
_MOST_ANCHORED = 30
TUNE = {"far": 10.0, "reach": 3.0, "near_weight": 1.2}


class Measured(NamedTuple):
    """What the rows say of the matrices that have the model's `prior`."""

    estimates: Array
    pair_sizes: Array
    #: The sd of the estimate's relative strength, over that of one entry.
    strength: float = 0.0


class Guides(NamedTuple):
    top: Measured
    #: With partial pooling, those of the groups around the top matrix.
    groups: Guide | None = None


def guides_for(rough: RoughEstimate, pooling: str) -> Guides:
    if pooling == "complete":
        return Guides(Measured(rough.pooled, rough.pair_sizes.sum(axis=0)))
    if pooling == "none":
        return Guides(Measured(rough.correlations, rough.pair_sizes))
    p, seen = len(rough.pooled), rough.spread()
    typical = {name: float(np.exp(x[0])) for name, x in spread_priors(p).items()}
    sigma = max(seen, typical["sigma"])
    # Each group measures the population, but never better than its own distance from it allows.
    sizes = rough.pair_sizes / (1 + rough.pair_sizes * sigma**2 / 2)
    mean = np.average(rough.correlations, axis=0, weights=typical_size(sizes) + 1e-9)
    # Large groups that are alike fix each correlation far better than the strength of them all.
    entry_variance = _LEAST_SIGMA**2 + seen**2 + 2 / max(float(np.median(rough.sizes)), 1.0)
    population = Measured(mean, sizes.sum(axis=0), typical["strength_sd"] / entry_variance**0.5)
    weights = rough.sizes * seen**2 / 2
    is_wide = seen * p > TUNE["reach"]
    is_far = weights > (TUNE["near_weight"] if is_wide else TUNE["far"])
    groups = guided(rough.correlations, rough.pair_sizes, sigma, is_far, np.linalg.cholesky(mean))
    return Guides(population, groups)


def pairwise_guide(measured: Measured) -> Guide:
    estimates, sizes, strength = measured
    guide = guided(estimates, sizes, _DEFAULT_SIGMA, np.linalg.cond(estimates) > _MOST_CONDITION)
    guide = guide._replace(sigma_multiple=_SD_IN_SIGMAS * guide.sigma_multiple)
    length = np.linalg.norm(guide.estimated)
    if not (strength and length and guide.chart == AT_CENTER):
        return guide
    ratios, axes = np.hypot([1.0], strength * length), guide.estimated[None] / length
    return guide._replace(ratios=ratios, axes=axes)


def coordinates_for(matrix: Tensor, measured: Measured) -> NormalCoordinatesTransform | None:
    """Those that suit the rows under this prior, or None where the prior's own do."""
    op, (estimates, sizes, _) = matrix.owner.op, measured
    if isinstance(op, PairwiseRV) and op.parametrization is None:
        return NormalCoordinatesTransform(pairwise_guide(measured), op.parameter_names)
    p, size = estimates.shape[-1], typical_size(sizes)
    if default_transform_dispatch(op, matrix).name != "chart":
        return None
    guide = guided(estimates, sizes, _USERS_SIGMA, np.full(size.shape, True))
    outweighs = (size > AMPLE_ROWS * p) & (size * _USERS_SIGMA**2 / 2 >= _LEAST_WEIGHT)
    if not ((guide.chart == VINE).any() or (outweighs.all() and p <= _MOST_ANCHORED)):
        return None
    return NormalCoordinatesTransform.fixed(guide)
