"""The law of `laws.pairwise_law` as a distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.private import (
    default_transform_dispatch,
    dist_with_op,
    logp_dispatch,
    support_point_dispatch,
)
from pymc_qacorr.compat.support_points import default_start
from pymc_qacorr.distributions.logp import point_of, step_to
from pymc_qacorr.distributions.shapes import check_sizing
from pymc_qacorr.geometry.chart import factor_powers, matrix_powers
from pymc_qacorr.laws.coordinates.guides import unguided
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.law_ops import FactorMean, LogPairwise
from pymc_qacorr.ops.random import PairwiseCholeskyRV, PairwiseRV
from pymc_qacorr.transforms.correlation_chart import CorrelationChart, Decoded, static_size
from pymc_qacorr.transforms.normal_coordinates import NormalCoordinatesTransform
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform

#: Where the likelihood is not known, x follows this share of its mean. Varying slopes diverge with
#: more, and mix more slowly with less.
_FOLLOWED_SHARE = 0.2
_BEND = 0.25


class Pairwise(pm.Continuous):
    """The law with given parameters, whose values are taken as checked."""

    rv_type = PairwiseRV

    @classmethod
    def dist(
        cls,
        nu: Tensor,
        weights: Tensor,
        sigma: Tensor,
        *,
        parametrization: str | None = None,
        is_factor: bool = False,
        **options: Any,
    ) -> Tensor:
        check_sizing(options, weights.type.shape[-2], {"sigma": sigma.type.shape})
        op = (PairwiseCholeskyRV if is_factor else PairwiseRV)(parametrization)
        return dist_with_op(op, [nu, weights, sigma], **options)


def log_pairwise(op: PairwiseRV, point: Decoded, inputs: Sequence[Tensor]) -> Tensor:
    nu, weights, sigma = map(widened, op.named(inputs).values())
    p = weights.type.shape[-2]
    powers = (factor_powers if op.is_factor else matrix_powers)(p)
    step = step_to(point, pt.as_tensor(np.eye(p)), powers)
    value = LogPairwise.batched(step.x, FactorMean.batched(weights), sigma, nu)[0]
    on_coordinates = check_parameters(
        pt.switch(step.is_in_support, value, -np.inf), sigma > 0, msg="sigma > 0"
    )
    return on_coordinates - step.log_jacobian  # Outermost, so that it can cancel the transform's.


@logp_dispatch.register(PairwiseRV)
def _logp(op: PairwiseRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    point = point_of(op, values[0], inputs, op.named(inputs)["weights"].mT)
    return log_pairwise(op, point, inputs).astype(op.dtype)


@support_point_dispatch.register(PairwiseRV)
def _support_point(op: PairwiseRV, rv: Tensor, *_inputs: Tensor) -> Tensor:
    return default_start(rv, pt.eye(static_size(rv)))


@default_transform_dispatch.register(PairwiseRV)
def _default_transform(op: PairwiseRV, rv: Tensor) -> CorrelationChart:
    if op.parametrization == "chart":
        return NormalizedCholeskyTransform(cholesky=op.is_factor)
    guide = unguided(p := static_size(rv))
    if op.parametrization is None:  # A fixed unit of 1/√(p + 4), whatever sigma is.
        variance = 1 / (_FOLLOWED_SHARE * (p + 4))
        guide = unguided(p, n=2 * (1 / _FOLLOWED_SHARE - 1) / variance)
        guide = guide._replace(fixed_sigma=variance**0.5, sigma_multiple=0.0)
    return NormalCoordinatesTransform(
        guide._replace(bend=_BEND), op.parameter_names, cholesky=op.is_factor
    )
