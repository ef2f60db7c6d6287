"""Normal coordinates: the non-centered parametrization."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.compat.marginalize import own_parameters
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.laws.student import log_root_determinant, root_times
from pymc_qacorr.ops.base import Tensor, widened
from pymc_qacorr.ops.geometry import CorrelationFactor, NormalPoint, log_coordinates, pull_of
from pymc_qacorr.transforms.base import CorrelationChart, Decoded, Step, static_size
from pymc_qacorr.transforms.chart import NormalizedCholeskyTransform


def _law(*parameters: Tensor) -> Law:
    center, sigma, *strength = map(widened, parameters)
    return Law(CorrelationFactor.batched(center), sigma, None, *strength)


class NormalCoordinatesTransform(CorrelationChart):
    """Normal coordinates at the center, in units of the law's spread.

    Its parameters are the center and σ, and for a Student-t then κ.
    """

    name = "noncentered"

    def __init__(self, *, cholesky: bool = False, has_strength: bool = False) -> None:
        self.cholesky, self.has_strength = cholesky, has_strength

    def parameters(self, *inputs: Any) -> tuple[Tensor, ...] | None:
        # A Student-t's first parameter is nu, which the chart does not need.
        own = own_parameters(inputs, 4 if self.has_strength else 2)
        return own and own[-2 - self.has_strength :]

    def plain(self, variable: Tensor) -> NormalizedCholeskyTransform:
        return NormalizedCholeskyTransform(cholesky=self.cholesky).plain(variable)

    def encode(self, value: Tensor, *parameters: Any) -> Tensor:
        law = _law(*parameters)
        coordinates = log_coordinates(law.center, self.factor_of(value))[0]
        return root_times(coordinates, law, pull_of(law), -1)

    def decode(self, coordinates: Tensor, *parameters: Any) -> Decoded:
        law, z = _law(*parameters), widened(coordinates)
        pull, powers = pull_of(law), self.powers(static_size(law.center))
        outputs = NormalPoint.batched(law.center, root_times(z, law, pull), powers, 1.0)
        factor, log_scales, own = outputs[:3]
        jacobian = own + log_root_determinant(law, pull, static_size(coordinates), pt)
        return Decoded(
            factor,
            self.value_of(factor),
            log_jacobian=pt.switch(law.sigma > 0, jacobian, -np.inf),
            step=Step(z, own),
            log_scales=log_scales,
        )
