"""The log densities of the QA Gaussian and the Student-t, and what else PyMC asks of them."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_qacorr.arrays import ROUNDING_TOLERANCE, n_pairs
from pymc_qacorr.compat.decoded import decoded_value
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.private import (
    default_transform_dispatch,
    logp_dispatch,
    support_point_dispatch,
)
from pymc_qacorr.compat.support_points import default_start
from pymc_qacorr.distributions.arguments import warn_if_unaligned
from pymc_qacorr.geometry.chart import factor_powers, matrix_powers
from pymc_qacorr.laws.coordinates.guides import unguided
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.geometry import (
    CorrelationFactor,
    LogVolume,
    log_coordinates,
    pull_of,
    squared_distance,
)
from pymc_qacorr.ops.law_ops import LogT, LogTConstant
from pymc_qacorr.ops.normalizer import log_normalizer
from pymc_qacorr.ops.random import QARV, MatrixRV
from pymc_qacorr.transforms.correlation_chart import (
    CorrelationChart,
    Decoded,
    Step,
    static_size,
    with_size,
)
from pymc_qacorr.transforms.normal_coordinates import NormalCoordinatesTransform
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform

PARAMETRIZATIONS = ("chart", "noncentered")
VALID_CENTER = "center is a positive definite correlation matrix"


def factor_or_nan(value: Tensor) -> Tensor:
    """A value that should be a correlation matrix's factor; NaN, so no density, if it is not."""
    above = pt.abs(value * (1 - np.tri(static_size(value)))).sum(axis=-1)
    faults = pt.abs(pt.square(value).sum(axis=-1) - 1) + above
    valid = (faults <= ROUNDING_TOLERANCE) & (pt.diagonal(value, axis1=-2, axis2=-1) > 0)
    return pt.switch(valid.all(axis=-1)[..., None, None], value, np.nan)


def _gaussian(point: Decoded, law: Law, powers: np.ndarray, n_nodes: int | None) -> Tensor:
    if point.step is None:
        quadratic = squared_distance(point.factor, law.center) / law.sigma**2
    else:
        quadratic = pt.square(point.step.x).sum(axis=-1) / law.sigma**2
    log_z = log_normalizer(law.center, law.sigma, n_nodes)
    return check_parameters(
        LogVolume.batched(point.factor, -powers)[0] - quadratic / 2 - log_z,
        ~pt.isnan(log_z + law.center[..., 0, 0]) & (law.sigma > 0),
        msg=f"sigma > 0 and not too large, and {VALID_CENTER}",
    )


def step_to(point: Decoded, center: Tensor, powers: np.ndarray) -> Step:
    """The chart's own, or else one that is searched for."""
    if point.step is not None:
        return point.step
    x, log_jacobian = log_coordinates(center, point.factor, powers)
    return Step.of(x, log_jacobian, log_jacobian)


def _student(point: Decoded, law: Law, powers: np.ndarray) -> Tensor:
    step, pull = step_to(point, law.center, powers), pull_of(law.center, law.strength_sd)
    value = LogT.batched(step.x, law.sigma, law.strength_sd, pull, law.nu)[0]
    value += LogTConstant.batched(law.nu, float(n_pairs(len(powers))))[0]
    on_coordinates = check_parameters(
        pt.switch(step.is_in_support, value, -np.inf),
        ~pt.isnan(law.center[..., 0, 0]) & (law.sigma > 0) & (law.nu > 0) & (law.strength_sd >= 0),
        msg=f"sigma > 0, nu > 0, strength_sd >= 0, and {VALID_CENTER}",
    )
    return on_coordinates - step.log_jacobian  # Outermost, so that it can cancel the transform's.


def log_density(
    point: Decoded, law: Law, is_factor: bool = False, n_nodes: int | None = None
) -> Tensor:
    warn_if_unaligned(law.center)
    p = static_size(law.center, point.factor)
    numbers = {name: widened(x) for name, x in law.numbers().items()}
    law = Law(CorrelationFactor.batched(with_size(law.center, p)), **numbers)
    powers = (factor_powers if is_factor else matrix_powers)(p)
    return (
        _gaussian(point, law, powers, n_nodes) if law.nu is None else _student(point, law, powers)
    )


def point_of(op: MatrixRV, value: Tensor, inputs: Sequence[Tensor], like: Tensor) -> Decoded:
    """What the sampler's chart knows of a value, or else its factor. `like` has its size."""
    if (point := decoded_value(value, *inputs)) is not None:
        return point
    value = with_size(value, static_size(like, value))
    return Decoded(factor_or_nan(value) if op.is_factor else CorrelationFactor.batched(value))


@logp_dispatch.register(QARV)
def _logp(op: QARV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    law = op.law(inputs)
    point = point_of(op, values[0], inputs, law.center)
    return log_density(point, law, op.is_factor, op.normalizer_nodes).astype(op.dtype)


@support_point_dispatch.register(QARV)
def _support_point(op: QARV, rv: Tensor, *inputs: Tensor) -> Tensor:
    center = op.law(inputs).center
    return default_start(rv, CorrelationFactor.batched(center) if op.is_factor else center)


@default_transform_dispatch.register(QARV)
def _default_transform(op: QARV, rv: Tensor) -> CorrelationChart:
    warn_if_unaligned(op.law(rv.owner.inputs).center)
    if op.parametrization == "chart":
        return NormalizedCholeskyTransform(cholesky=op.is_factor)
    return NormalCoordinatesTransform(
        unguided(static_size(rv)), op.parameter_names, cholesky=op.is_factor, name="noncentered"
    )
