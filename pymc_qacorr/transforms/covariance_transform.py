"""A correlation chart with log-scales beside it, for a covariance's packed factor."""

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.transform import Chart
from pymc_qacorr.ops.base import core_op, widened
from pymc_qacorr.ops.geometry import PackedTriangle, UnpackedTriangle
from pymc_qacorr.ops.random import MatrixRV
from pymc_qacorr.transforms.correlation_chart import CorrelationChart, Decoded, entries, static_size
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform


def pack(lower: Tensor) -> Tensor:
    """The lower triangle, row by row, as `pm.LKJCholeskyCov` stores it."""
    return PackedTriangle.batched(lower)


def unpack(packed: Tensor, p: int) -> Tensor:
    sized = pt.specify_shape(packed, (*packed.type.shape[:-1], p * (p + 1) // 2))
    return UnpackedTriangle.batched(sized, np.zeros(p)).astype(packed.dtype)


def split_scales(lower: Tensor) -> tuple[Tensor, Tensor]:
    """A covariance factor as a correlation factor and standard deviations."""
    scales = pt.sqrt(pt.square(lower).sum(axis=-1))
    return lower / scales[..., None], scales


def log_packing_jacobian(factor: Tensor, log_scales: Tensor) -> Tensor:
    """From the correlation factor's free entries and the scales, to the covariance factor's.

    It is zero for an invalid factor, which has no density anyway.
    """
    diagonal = np.arange(static_size(factor))
    value = (diagonal * log_scales - pt.log(entries(factor, diagonal, diagonal))).sum(axis=-1)
    return pt.switch(pt.isnan(value), 0.0, value)


class CovarianceTransform(Chart):
    """A correlation transform's coordinates followed by p log-scales, to a packed factor.

    In normal coordinates the log-scales are measured from those that the geodesic picks up, which
    makes them orthogonal to the correlations under a Gaussian likelihood. The first input is the
    correlation factor's distribution.
    """

    ndim_supp = 1

    def __init__(self, inner: CorrelationChart, p: int) -> None:
        self.inner, self.name, self.p = inner, inner.name, p

    def parameters(self, *inputs: Tensor) -> tuple[Tensor, ...] | None:
        if isinstance(self.inner, NormalizedCholeskyTransform):
            return ()
        is_own = isinstance(core_op(inputs[0]), MatrixRV)
        return self.inner.parameters(*inputs[0].owner.inputs) if is_own else None

    def plain(self, variable: Tensor) -> "CovarianceTransform":
        return CovarianceTransform(NormalizedCholeskyTransform(cholesky=True), self.p)

    def encode(self, value: Tensor, *parameters: Tensor) -> Tensor:
        factor, scales = split_scales(unpack(value, self.p))
        coordinates = self.inner.encode(factor, *parameters)
        offsets = self.inner.decode(coordinates, *parameters).log_scales
        log_scales = pt.log(scales) if offsets is None else pt.log(scales) - offsets
        joined = pt.concatenate([coordinates, log_scales], axis=-1)
        return pt.specify_shape(joined, (*value.type.shape[:-1], self.p * (self.p + 1) // 2))

    def decode(self, coordinates: Tensor, *parameters: Tensor) -> Decoded:
        p, batch = self.p, coordinates.type.shape[:-1]
        own = pt.specify_shape(coordinates[..., :-p], (*batch, p * (p - 1) // 2))
        inner = self.inner.decode(own, *parameters)
        offsets = 0.0 if inner.log_scales is None else inner.log_scales
        log_scales = widened(coordinates[..., -p:]) + offsets
        jacobian = log_scales.sum(axis=-1) + log_packing_jacobian(inner.factor, log_scales)
        return inner._replace(
            value=pack(pt.exp(log_scales)[..., None] * inner.factor),
            log_jacobian=inner.log_jacobian + jacobian,
            log_scales=log_scales,
        )
