"""The pairwise law: C is the correlation matrix of exp(X), and X has independent heavy tails.

X is symmetric with a zero diagonal, and √2 times its entries are C's normal coordinates at the
identity. Each C has exactly one X. With a mean M, a spread σ and ν degrees of freedom,

    X_ij = M_ij + σ/√2 · t_ij
"""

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
from pymc_qacorr.distributions.logp import point_of
from pymc_qacorr.distributions.shapes import check_sizing
from pymc_qacorr.geometry.chart import factor_powers, matrix_powers
from pymc_qacorr.geometry.exponential import NO_JACOBIAN
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.geometry import Correlation, NormalPoint, log_coordinates
from pymc_qacorr.ops.random import PairwiseCholeskyRV, PairwiseRV
from pymc_qacorr.transforms.correlation_chart import CorrelationChart, Decoded, Step, static_size
from pymc_qacorr.transforms.logarithmic import LogarithmicTransform, coordinates_of
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform

#: At this distance from the identity, exp(X) has a condition number of at most 2e12.
_FARTHEST_CENTER = 20.0


class Pairwise(pm.Continuous):
    """The law with given parameters, whose values are taken as checked."""

    rv_type = PairwiseRV

    @classmethod
    def dist(
        cls,
        nu: Tensor,
        mean: Tensor,
        sigma: Tensor,
        *,
        parametrization: str | None = None,
        is_factor: bool = False,
        **options: Any,
    ) -> Tensor:
        check_sizing(options, static_size(mean), {"sigma": sigma.type.shape})
        op = (PairwiseCholeskyRV if is_factor else PairwiseRV)(parametrization)
        return dist_with_op(op, [nu, mean, sigma], **options)


def center_of(mean: Tensor) -> Tensor:
    """The matrix whose X is the mean, or as far in that direction as float64 holds."""
    p, m = static_size(mean), coordinates_of(mean)
    m /= pt.sqrt(pt.maximum(1, (m**2).sum(axis=-1, keepdims=True) / _FARTHEST_CENTER**2))
    factor = NormalPoint.batched(np.eye(p), m, np.zeros(p), NO_JACOBIAN)[0]
    return Correlation.batched(factor).astype(mean.dtype)


def log_pairwise(op: PairwiseRV, point: Decoded, inputs: Sequence[Tensor]) -> Tensor:
    nu, mean, sigma = map(widened, op.named(inputs).values())
    p, step = static_size(mean), point.step
    if step is None:
        powers = (factor_powers if op.is_factor else matrix_powers)(p)
        x, log_jacobian = log_coordinates(pt.as_tensor(np.eye(p)), point.factor, powers)
        step = Step.of(x, log_jacobian, log_jacobian)
    t, d = (step.z - coordinates_of(mean)) / sigma[..., None], p * (p - 1) // 2
    constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(np.pi * nu * sigma**2) / 2
    value = d * constant - (nu + 1) / 2 * pt.log1p(t**2 / nu[..., None]).sum(axis=-1)
    on_coordinates = check_parameters(
        pt.switch(step.is_in_support, value, -np.inf), sigma > 0, msg="sigma > 0"
    )
    return on_coordinates - step.log_jacobian  # Outermost, so that it can cancel the transform's.


@logp_dispatch.register(PairwiseRV)
def _logp(op: PairwiseRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    point = point_of(op, values[0], inputs, op.named(inputs)["mean"])
    return log_pairwise(op, point, inputs).astype(op.dtype)


@support_point_dispatch.register(PairwiseRV)
def _support_point(op: PairwiseRV, rv: Tensor, *_inputs: Tensor) -> Tensor:
    return default_start(rv, pt.eye(static_size(rv)))


@default_transform_dispatch.register(PairwiseRV)
def _default_transform(op: PairwiseRV, _rv: Tensor) -> CorrelationChart:
    if op.parametrization == "chart":
        return NormalizedCholeskyTransform(cholesky=op.is_factor)
    is_noncentered = op.parametrization == "noncentered"
    return LogarithmicTransform(cholesky=op.is_factor, is_noncentered=is_noncentered)
