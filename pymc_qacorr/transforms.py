"""From a sampler's free vector to a correlation matrix: the chart, or normal coordinates."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_qacorr.compat import allow_in_mixtures, transformed_parts
from pymc_qacorr.geometry.chart import factor_powers, matrix_powers, size_from_chart
from pymc_qacorr.ops.base import Tensor, widened
from pymc_qacorr.ops.geometry import (
    ChartFactor,
    Correlation,
    CorrelationFactor,
    LogVolume,
    NormalPoint,
    log_coordinates,
)


class Decoded(NamedTuple):
    """What a transform knows about a point, so that the density need not work it out again."""

    factor: Tensor
    log_jacobian: Tensor
    squared_distance: Tensor | None = None
    #: For a covariance its log standard deviations; otherwise those that the geodesic picked up.
    log_scales: Tensor | None = None


def static_size(*tensors: Tensor) -> int:
    """The length of the last axis, from the first tensor that declares it."""
    for tensor in tensors:
        if tensor.type.shape[-1] is not None:
            return tensor.type.shape[-1]
    raise ValueError(
        "The number of variables must be known when the graph is built. Declare it with "
        "pytensor.tensor.specify_shape on the center or the value."
    )


class _DecodingTransform(Transform):
    def decode(self, value: Tensor, *inputs: Any) -> Decoded:
        raise NotImplementedError

    def assemble(self, decoded: Decoded) -> Tensor:
        raise NotImplementedError

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = pt.as_tensor(value)
        result = self.assemble(self.decode(value, *inputs)).astype(value.dtype)
        if value.owner is None:  # Not so in a chain, where the sampler's variable is another one.
            result.tag.decoded_by = self
        return result

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        value = pt.as_tensor(value)
        return self.decode(value, *inputs).log_jacobian.astype(value.dtype)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))


def decoded_value(value: Tensor, *inputs: Any) -> Decoded | None:
    """If `value` came from a sampler through one of these transforms, what that transform knows."""
    parts = transformed_parts(value)
    if parts is None or not hasattr(parts[0].tag, "decoded_by"):
        return None
    return parts[0].tag.decoded_by.decode(parts[1], *inputs)


class _CorrelationTransform(_DecodingTransform):
    ndim_supp = 2

    def __init__(self, *, cholesky: bool = False) -> None:
        self.cholesky = cholesky

    def powers(self, p: int) -> np.ndarray:
        return factor_powers(p) if self.cholesky else matrix_powers(p)

    def encode(self, factor: Tensor, *inputs: Any) -> Tensor:
        raise NotImplementedError

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = pt.as_tensor(value)
        factor = value if self.cholesky else CorrelationFactor.batched(value)
        return self.encode(factor, *inputs).astype(value.dtype)

    def assemble(self, decoded: Decoded) -> Tensor:
        return decoded.factor if self.cholesky else Correlation.batched(decoded.factor)


def _entries(matrix: Tensor, rows: np.ndarray, columns: np.ndarray) -> Tensor:
    p = static_size(matrix)
    flat = matrix.reshape((*matrix.shape[:-2], p * p))
    return pt.specify_shape(flat[..., rows * p + columns], (*matrix.type.shape[:-2], len(rows)))


class NormalizedCholeskyTransform(_CorrelationTransform):
    """The normalized-Cholesky chart of `to_chart`, with its exact Jacobian.

    It maps a vector of p(p-1)/2 free numbers to a correlation matrix, or to its Cholesky factor
    if `cholesky` is true. The Jacobian is that to the entries below the diagonal.
    """

    name = "chart"

    def encode(self, factor: Tensor, *inputs: Any) -> Tensor:
        # A Mixture loses the static size that its components, the last inputs, still have.
        sized = [x for x in (factor, *inputs[-1:]) if x.ndim >= 2 and x.type.shape[-1] is not None]
        if not sized:
            rows, columns = pt.tril_indices(factor.shape[-1], -1)
            return factor[..., rows, columns] / factor[..., rows, rows]
        p = static_size(*sized)
        factor = pt.specify_shape(factor, (*factor.type.shape[:-2], p, p))
        rows, columns = np.tril_indices(p, -1)
        return _entries(factor, rows, columns) / _entries(factor, rows, rows)

    def decode(self, value: Tensor, *inputs: Any) -> Decoded:
        if value.type.shape[-1] is not None:
            powers = self.powers(size_from_chart(value.type.shape[-1], "value"))
        else:
            p = pt.ceil(pt.sqrt(2.0 * value.shape[-1])).astype("int64")
            powers = pt.arange(p) + 2 if self.cholesky else pt.full((p,), p + 1)
        return Decoded(*ChartFactor.batched(value, powers))


allow_in_mixtures(NormalizedCholeskyTransform)


class NormalCoordinatesTransform(_CorrelationTransform):
    """Normal coordinates at the center, divided by σ. The last two inputs are those parameters."""

    name = "noncentered"

    def encode(self, factor: Tensor, *inputs: Any) -> Tensor:
        center, sigma = inputs[-2:]
        return log_coordinates(CorrelationFactor.batched(center), factor) / sigma[..., None]

    def decode(self, value: Tensor, *inputs: Any) -> Decoded:
        center, sigma = CorrelationFactor.batched(inputs[-2]), widened(inputs[-1])
        coordinates = sigma[..., None] * widened(value)
        factor, log_scales, log_theta, *_ = NormalPoint.batched(center, coordinates)
        volume = LogVolume.batched(factor, -self.powers(static_size(center)))[0]
        jacobian = log_theta + static_size(value) * pt.log(sigma) - volume
        valid = (volume > -np.inf) & (sigma > 0)
        # Not from `coordinates`: PyTensor 2 would fuse the two, and then repeat the geodesic.
        squares = sigma**2 * pt.square(widened(value)).sum(axis=-1)
        return Decoded(factor, pt.switch(valid, jacobian, -np.inf), squares, log_scales)


def pack(lower: Tensor) -> Tensor:
    """The lower triangle, row by row, as `pm.LKJCholeskyCov` stores it."""
    return _entries(lower, *np.tril_indices(static_size(lower)))


def unpack(packed: Tensor, p: int) -> Tensor:
    rows, columns = np.tril_indices(p)
    flat = pt.zeros((*packed.shape[:-1], p * p), packed.dtype)[..., rows * p + columns].set(packed)
    return pt.specify_shape(
        flat.reshape((*packed.shape[:-1], p, p)), (*packed.type.shape[:-1], p, p)
    )


def split_scales(lower: Tensor) -> tuple[Tensor, Tensor]:
    """A covariance factor as a correlation factor and standard deviations."""
    scales = pt.sqrt(pt.square(lower).sum(axis=-1))
    return lower / scales[..., None], scales


def log_packing_jacobian(factor: Tensor, log_scales: Tensor) -> Tensor:
    """From the correlation factor's free entries and the scales, to the covariance factor's."""
    diagonal = np.arange(static_size(factor))
    return (diagonal * log_scales - pt.log(_entries(factor, diagonal, diagonal))).sum(axis=-1)


class CovarianceTransform(_DecodingTransform):
    """A correlation transform's coordinates followed by p log-scales, to a packed factor.

    In normal coordinates the log-scales are measured from those that the geodesic picks up, which
    makes them orthogonal to the correlations under a Gaussian likelihood. The first input is the
    correlation factor's distribution.
    """

    ndim_supp = 1

    def __init__(self, inner: _CorrelationTransform) -> None:
        self.inner, self.name = inner, inner.name

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        value, parameters = pt.as_tensor(value), inputs[0].owner.inputs
        factor, scales = split_scales(unpack(value, static_size(inputs[0])))
        coordinates = self.inner.encode(factor, *parameters)
        offsets = self.inner.decode(coordinates, *parameters).log_scales
        log_scales = pt.log(scales) if offsets is None else pt.log(scales) - offsets
        joined = pt.concatenate([coordinates, log_scales], axis=-1)
        return pt.specify_shape(joined, value.type.shape).astype(value.dtype)

    def decode(self, value: Tensor, *inputs: Any) -> Decoded:
        p = static_size(inputs[0])
        coordinates = pt.specify_shape(value[..., :-p], (*value.type.shape[:-1], p * (p - 1) // 2))
        inner = self.inner.decode(coordinates, *inputs[0].owner.inputs)
        log_scales = widened(value[..., -p:]) + (
            0.0 if inner.log_scales is None else inner.log_scales
        )
        jacobian = log_scales.sum(axis=-1) + log_packing_jacobian(inner.factor, log_scales)
        return inner._replace(log_jacobian=inner.log_jacobian + jacobian, log_scales=log_scales)

    def assemble(self, decoded: Decoded) -> Tensor:
        return pack(pt.exp(decoded.log_scales)[..., None] * decoded.factor)
