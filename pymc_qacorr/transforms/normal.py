"""Normal coordinates: the non-centered parametrization."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.ops.base import Tensor, widened
from pymc_qacorr.ops.geometry import CorrelationFactor, NormalPoint, log_coordinates
from pymc_qacorr.transforms.base import CorrelationTransform, Decoded, static_size
from pymc_qacorr.transforms.chart import NormalizedCholeskyTransform


class NormalCoordinatesTransform(CorrelationTransform):
    """Normal coordinates at the center, divided by σ. The last two inputs are those parameters."""

    name = "noncentered"

    def parameters(self, *inputs: Any) -> tuple[Tensor, ...]:
        return inputs[-2:]

    def chart_for(self, variable: Tensor) -> NormalizedCholeskyTransform:
        return NormalizedCholeskyTransform(cholesky=self.cholesky).chart_for(variable)

    def encode(self, factor: Tensor, *inputs: Any) -> Tensor:
        center, sigma = inputs[-2:]
        return log_coordinates(CorrelationFactor.batched(center), factor) / sigma[..., None]

    def decode(self, value: Tensor, *inputs: Any) -> Decoded:
        center, sigma = CorrelationFactor.batched(inputs[-2]), widened(inputs[-1])
        coordinates = sigma[..., None] * widened(value)
        powers = self.powers(static_size(center))
        factor, log_scales, jacobian, *_ = NormalPoint.batched(center, coordinates, powers, 1.0)
        jacobian = pt.switch(sigma > 0, jacobian + static_size(value) * pt.log(sigma), -np.inf)
        # Not from `coordinates`: PyTensor 2 would fuse the two, and then repeat the geodesic.
        squares = sigma**2 * pt.square(widened(value)).sum(axis=-1)
        return Decoded(factor, jacobian, squares, log_scales)
