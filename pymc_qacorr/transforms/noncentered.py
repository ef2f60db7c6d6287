"""Normal coordinates: the non-centered parametrization."""

from functools import partial

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.marginalize import own_parameters
from pymc_qacorr.geometry.exponential import JACOBIAN, JACOBIAN_SIGN
from pymc_qacorr.laws.parameters import Law
from pymc_qacorr.laws.student import log_root_determinant, root_times
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.geometry import CorrelationFactor, NormalPoint, log_coordinates, pull_of
from pymc_qacorr.transforms.correlation_chart import CorrelationChart, Decoded, Step, static_size
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform


def law_of(*parameters: Tensor) -> Law:
    center, sigma, *strength = map(widened, parameters)
    return Law(CorrelationFactor.batched(center), sigma, None, *strength)


class NormalCoordinatesTransform(CorrelationChart):
    """Normal coordinates at the center, in units of the law's spread.

    Its parameters are the center and σ, and for a Student-t then κ.
    """

    name = "noncentered"

    def __init__(self, *, cholesky: bool = False, has_strength: bool = False) -> None:
        self.cholesky, self.has_strength = cholesky, has_strength

    def parameters(self, *inputs: Tensor) -> tuple[Tensor, ...] | None:
        # A Student-t's first parameter is nu, which the chart does not need.
        own = own_parameters(inputs, 4 if self.has_strength else 2)
        return own and own[-2 - self.has_strength :]

    def plain(self, variable: Tensor) -> NormalizedCholeskyTransform:
        return NormalizedCholeskyTransform(cholesky=self.cholesky).plain(variable)

    def encode(self, value: Tensor, *parameters: Tensor) -> Tensor:
        law = law_of(*parameters)
        coordinates = log_coordinates(law.center, self.factor_of(value))[0]
        return root_times(coordinates, law, pull_of(law), -1)

    def decode(self, coordinates: Tensor, *parameters: Tensor) -> Decoded:
        law, z = law_of(*parameters), widened(coordinates)
        pull, powers = pull_of(law), self.powers(static_size(law.center))
        reach = partial(NormalPoint.batched, law.center, root_times(z, law, pull), powers)
        # The Student-t's density subtracts the costly Jacobian that is added here. As a term of its
        # own, from a node of its own, PyTensor cancels it and drops that node.
        wanted = JACOBIAN_SIGN if self.has_strength else JACOBIAN
        (factor, log_scales, support), own = reach(wanted)[:3], reach(JACOBIAN)[2]
        step = Step.of(z, own, support)
        scaling = log_root_determinant(law, pull, static_size(coordinates), pt)
        scaling = pt.switch(step.is_in_support & (law.sigma > 0), scaling, -np.inf)
        return Decoded(
            factor,
            self.value_of(factor),
            log_jacobian=scaling + step.log_jacobian,
            step=step,
            log_scales=log_scales,
        )


class PartlyCenteredTransform(NormalCoordinatesTransform):
    """A Student-t's normal coordinates in a unit that is σ while σ is small, and `pivot` at most.

    A learned σ makes a funnel of centered coordinates where it is small against the data's
    precision, and of non-centered ones where it is large. The unit (σ⁻² + pivot⁻²)^-½ avoids both.
    """

    name = "partlycentered"

    def __init__(self, pivot: float, cholesky: bool = False) -> None:
        super().__init__(cholesky=cholesky, has_strength=True)
        self.pivot = pivot

    def _unit_over_sigma(self, parameters: tuple[Tensor, ...]) -> Tensor:
        return (1 + pt.square(law_of(*parameters).sigma / self.pivot)) ** -0.5

    def encode(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return super().encode(value, *parameters) / self._unit_over_sigma(parameters)[..., None]

    def decode(self, coordinates: Tensor, *parameters: Tensor) -> Decoded:
        ratio = self._unit_over_sigma(parameters)
        point = super().decode(ratio[..., None] * coordinates, *parameters)
        scaling = static_size(coordinates) * pt.log(ratio)
        return point._replace(log_jacobian=point.log_jacobian + scaling)
