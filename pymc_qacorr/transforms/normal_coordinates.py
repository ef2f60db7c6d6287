"""Normal coordinates at a law's center, in the units of a `Guide`: all but the plain chart."""

from functools import partial
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import Array, FrozenArray, n_pairs
from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.marginalize import own_parameters
from pymc_qacorr.compiled import packed
from pymc_qacorr.geometry.chart import size_from_chart
from pymc_qacorr.geometry.exponential import JACOBIAN, JACOBIAN_SIGN
from pymc_qacorr.laws.coordinates.steps import ANCHORED, AT_CENTER, Guide
from pymc_qacorr.ops.base import widened
from pymc_qacorr.ops.geometry import CorrelationFactor, NormalPoint, log_coordinates, pull_of
from pymc_qacorr.ops.law_ops import FactorMean, Stepped, Unstepped
from pymc_qacorr.transforms.correlation_chart import CorrelationChart, Decoded, Step
from pymc_qacorr.transforms.normalized_cholesky import NormalizedCholeskyTransform


class NormalCoordinatesTransform(CorrelationChart):
    """It follows the law's parameters that have these `names`, and without names none.

    `origin` is the factor from which the guide measures, if that is not the center itself. Without
    names it stands for the center.
    """

    def __init__(
        self,
        guide: Guide,
        names: tuple[str, ...],
        *,
        origin: Array | None = None,
        cholesky: bool = False,
        name: str = "guided",
    ) -> None:
        super().__init__(cholesky=cholesky)
        self.name, self.names, self.guide = name, names, FrozenArray.of(packed(guide))
        self.p = size_from_chart(guide.sizes.shape[-1], "guide")
        self.origin = None if origin is None else FrozenArray.of(origin)
        self.starts_at_zero = bool(guide.anchor.size)  # Its guide knows the data.

    @classmethod
    def fixed(cls, guide: Guide) -> Self:
        """A guide's fixed chart, for any law. Its anchor is the center, so no search is needed."""
        chart: Any = np.where(guide.chart == ANCHORED, AT_CENTER, guide.chart)
        return cls(guide._replace(chart=chart), (), origin=guide.anchor)

    def parameters(self, *inputs: Tensor) -> tuple[Tensor, ...] | None:
        return own_parameters(inputs, len(self.names)) if self.names else ()

    def plain(self, variable: Tensor) -> NormalizedCholeskyTransform:
        return NormalizedCholeskyTransform(cholesky=self.cholesky).plain(variable)

    def _prior(self, parameters: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """The fields of a `steps.Prior`."""
        given = dict(zip(self.names, map(widened, parameters), strict=True))
        center, zero = pt.as_tensor(np.eye(self.p)), pt.as_tensor(0.0)
        origin = none = pt.as_tensor(np.zeros(n_pairs(self.p)))
        if "center" in given:
            center = CorrelationFactor.batched(given["center"])
            if self.origin is not None:
                origin = log_coordinates(center, pt.as_tensor(self.origin.array))[0]
        elif self.origin is not None:
            center = pt.as_tensor(self.origin.array)
        mean = FactorMean.batched(given["weights"]) if "weights" in given else none
        sigma, strength = given.get("sigma", zero), given.get("strength_sd", zero)
        return (center, mean, sigma, strength, pull_of(center, strength), origin)

    def encode(self, value: Tensor, *parameters: Tensor) -> Tensor:
        prior = self._prior(parameters)
        x = log_coordinates(prior[0], self.factor_of(value))[0]
        return Unstepped.batched(x, *prior, self.guide.array)

    def decode(self, coordinates: Tensor, *parameters: Tensor) -> Decoded:
        prior = self._prior(parameters)
        x, to_x = Stepped.batched(coordinates, *prior, self.guide.array)
        reach = partial(NormalPoint.batched, prior[0], x, self.powers(self.p))
        # A law with a ν subtracts the costly Jacobian that is added here. As a term of its own,
        # from a node of its own, PyTensor cancels it and drops that node.
        factor, log_scales, support = reach(JACOBIAN_SIGN if "nu" in self.names else JACOBIAN)[:3]
        step = Step.of(x, reach(JACOBIAN)[2], support + to_x)
        return Decoded(
            factor,
            self.value_of(factor),
            log_jacobian=pt.switch(step.is_in_support, to_x, -np.inf) + step.log_jacobian,
            step=step if self.names else None,
            # Sds that moved with the pairwise law would halve the ESS of varying slopes.
            log_scales=log_scales if "center" in self.names else None,
        )
