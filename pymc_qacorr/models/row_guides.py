"""The sampler's coordinates for the matrices of a `correlation_model`, chosen from its rows."""

from typing import NamedTuple

import numpy as np

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.private import default_transform_dispatch
from pymc_qacorr.distributions.group_priors import spread_priors
from pymc_qacorr.laws.coordinates.guides import AMPLE_ROWS, guided, typical_size
from pymc_qacorr.laws.coordinates.steps import VINE, Guide
from pymc_qacorr.laws.rows.rough_estimate import RoughEstimate
from pymc_qacorr.ops.random import PairwiseRV
from pymc_qacorr.transforms.normal_coordinates import NormalCoordinatesTransform

#: Guesses at the spread of a prior, which only choose the sampler's coordinates.
_DEFAULT_SIGMA, _USERS_SIGMA = 0.35, 0.2
#: The sd of a normal law that serves for the pairwise law's heavy tails, in units of σ. With less,
#: NUTS diverges.
_SD_IN_SIGMAS = 1.6
#: Above this condition number, normal coordinates at the identity bend a matrix's posterior.
_MOST_CONDITION = 100.0
#: From this ratio of the rows' precision to the prior's, an anchored chart suits a user's prior.
_LEAST_WEIGHT = 1.2
#: A group's rows show the curvature of the space once that ratio, times the fourth power of the
#: groups' distance from their population, exceeds this. At the center NUTS would then diverge.
_MOST_CURVATURE = 50.0
#: Beyond this, the Jacobian of an anchored chart costs a user's prior more than it gains.
_MOST_ANCHORED = 30


class Measured(NamedTuple):
    """What the rows say of the matrices that have the model's `prior`."""

    estimates: Array
    pair_sizes: Array


class Guides(NamedTuple):
    top: Measured
    #: With partial pooling, those of the groups around the top matrix.
    groups: Guide | None = None


def guides_for(rough: RoughEstimate, pooling: str) -> Guides:
    if pooling == "complete":
        return Guides(Measured(rough.pooled, rough.pair_sizes.sum(axis=0)))
    if pooling == "none":
        return Guides(Measured(rough.correlations, rough.pair_sizes))
    typical_sigma = np.exp(spread_priors(len(rough.pooled))["sigma"][0])
    sigma = max(seen := rough.spread(), typical_sigma)
    # Each group measures the population, but never better than its own distance from it allows.
    sizes = rough.pair_sizes / (1 + rough.pair_sizes * sigma**2 / 2)
    mean = np.average(rough.correlations, axis=0, weights=typical_size(sizes) + 1e-9)
    weights, squared_distance = rough.sizes * seen**2 / 2, seen**2 * n_pairs(len(mean))
    is_far = weights * squared_distance**2 > _MOST_CURVATURE
    groups = guided(rough.correlations, rough.pair_sizes, sigma, is_far, np.linalg.cholesky(mean))
    return Guides(Measured(mean, sizes.sum(axis=0)), groups)


def pairwise_guide(measured: Measured) -> Guide:
    guide = guided(*measured, _DEFAULT_SIGMA, np.linalg.cond(measured.estimates) > _MOST_CONDITION)
    return guide._replace(sigma_multiple=_SD_IN_SIGMAS * guide.sigma_multiple)


def coordinates_for(matrix: Tensor, measured: Measured) -> NormalCoordinatesTransform | None:
    """Those that suit the rows under this prior, or None where the prior's own do."""
    op, (estimates, sizes) = matrix.owner.op, measured
    if isinstance(op, PairwiseRV) and op.parametrization is None:
        return NormalCoordinatesTransform(pairwise_guide(measured), op.parameter_names)
    p, size = estimates.shape[-1], typical_size(sizes)
    if default_transform_dispatch(op, matrix).name != "chart":
        return None
    guide = guided(estimates, sizes, _USERS_SIGMA, np.full(size.shape, True))
    outweighs = (size > AMPLE_ROWS * p) & (size * _USERS_SIGMA**2 / 2 >= _LEAST_WEIGHT)
    if not (np.any(guide.chart == VINE) or (outweighs.all() and p <= _MOST_ANCHORED)):
        return None
    return NormalCoordinatesTransform.fixed(guide)
