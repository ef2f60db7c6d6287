"""Normal coordinates: the non-centered parametrization."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.type import RandomType

from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.laws.student import log_root_determinant, root_times
from pymc_qacorr.ops.base import Tensor, widened
from pymc_qacorr.ops.geometry import CorrelationFactor, NormalPoint, log_coordinates, pull_of
from pymc_qacorr.transforms.base import CorrelationTransform, Decoded, Step, static_size
from pymc_qacorr.transforms.chart import NormalizedCholeskyTransform


class NormalCoordinatesTransform(CorrelationTransform):
    """Normal coordinates at the center, in units of the law's spread.

    The last inputs are the center and σ, and for a Student-t then κ.
    """

    name = "noncentered"

    def __init__(self, *, cholesky: bool = False, has_strength: bool = False) -> None:
        self.cholesky, self.has_strength = cholesky, has_strength

    def parameters(self, *inputs: Any) -> tuple[Tensor, ...]:
        return inputs[-2 - self.has_strength :]

    def is_for(self, *inputs: Any) -> bool:
        generators = [isinstance(getattr(x, "type", None), RandomType) for x in inputs]
        if not any(generators):
            return True
        is_size = len(inputs) > 1 and getattr(inputs[1], "dtype", "int64") == "int64"
        return is_size and generators == [True] + [False] * (3 + 2 * self.has_strength)

    def _law(self, inputs: Any) -> Law:
        center, sigma, *strength = map(widened, self.parameters(*inputs))
        return Law(CorrelationFactor.batched(center), sigma, None, *strength)

    def chart_for(self, variable: Tensor) -> NormalizedCholeskyTransform:
        return NormalizedCholeskyTransform(cholesky=self.cholesky).chart_for(variable)

    def encode(self, factor: Tensor, *inputs: Any) -> Tensor:
        law = self._law(inputs)
        return root_times(log_coordinates(law.center, factor)[0], law, pull_of(law), -1)

    def decode(self, value: Tensor, *inputs: Any) -> Decoded:
        law, z = self._law(inputs), widened(value)
        pull, powers = pull_of(law), self.powers(static_size(law.center))
        outputs = NormalPoint.batched(law.center, root_times(z, law, pull), powers, 1.0)
        factor, log_scales, own = outputs[:3]
        jacobian = own + log_root_determinant(law, pull, static_size(value), pt)
        return Decoded(
            factor, pt.switch(law.sigma > 0, jacobian, -np.inf), Step(z, own), log_scales
        )
