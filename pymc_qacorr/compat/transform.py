"""PyMC's `Transform` over a chart. This is where the workarounds for transforms meet."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from pymc_qacorr.compat.decoded import as_decoded
from pymc_qacorr.compat.graph_types import Tensor, TensorLike
from pymc_qacorr.compat.graphs import is_random
from pymc_qacorr.compat.jitter import with_jitter_for
from pymc_qacorr.compat.random_parameters import coordinates_in, stand_in, unless_drawn
from pymc_qacorr.compat.repeats import as_result, is_result
from pymc_qacorr.compat.support_points import is_default_start


class Chart(Transform):
    """A subclass gives `encode` and `decode`. If they take parameters, it says where those are."""

    #: A value to start near, in place of the support point.
    start: tuple[tuple[float, ...], ...] | None = None
    #: Whether the origin is the best start, and the scale suits PyMC's own jitter.
    starts_at_zero = False

    def encode(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """The coordinates of a value."""
        raise NotImplementedError

    def decode(self, coordinates: Tensor, *parameters: Tensor) -> Any:
        """A `Decoded`, with the value and the log of its Jacobian."""
        raise NotImplementedError

    def parameters(self, *inputs: Tensor) -> tuple[Tensor, ...] | None:
        """Those of the variable's inputs that the chart needs; None if they are not there."""
        return ()

    def plain(self, variable: Tensor) -> "Chart":
        """A chart onto the same values that needs no parameters."""
        return self

    def encode_start(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """The coordinates of `start`, which need not be among the chart's values."""
        return self.encode(value, *parameters)

    def _resolved(
        self, value: Tensor, inputs: Sequence[Tensor]
    ) -> tuple["Chart", tuple[Tensor, ...]]:
        parameters = self.parameters(*inputs)
        return (self.plain(value), ()) if parameters is None else (self, parameters)

    def forward(self, value: TensorLike, *inputs: Tensor) -> Tensor:
        tensor = pt.as_tensor(value)
        chart, parameters = self._resolved(tensor, inputs)
        if is_result(tensor, chart, "forward"):
            return tensor
        return as_result(chart._forward(tensor, parameters), chart, "forward")

    def _forward(self, value: Tensor, parameters: tuple[Tensor, ...]) -> Tensor:
        if (given := coordinates_in(value)) is not None:
            return given.astype(value.dtype)
        if self.starts_at_zero and is_default_start(value):
            return pt.zeros(self.encode(value, *parameters).type.shape, value.dtype)
        if self.start is not None and is_default_start(value):
            start = self.encode_start(pt.full_like(value, np.array(self.start)), *parameters)
            return with_jitter_for(start.astype(value.dtype), is_near=True)
        coordinates = self.encode(value, *parameters).astype(value.dtype)
        if parameters:
            return unless_drawn(coordinates, value, parameters)
        return with_jitter_for(coordinates, is_near=False)

    def backward(self, value: TensorLike, *inputs: Tensor) -> Tensor:
        coordinates = pt.as_tensor(value)
        chart, parameters = self._resolved(coordinates, inputs)
        if is_result(coordinates, chart, "backward"):
            return coordinates
        result = chart.decode(coordinates, *parameters).value.astype(coordinates.dtype)
        if not isinstance(value, Variable) and any(map(is_random, parameters)):
            return stand_in(result, coordinates)
        return as_decoded(as_result(result, chart, "backward"), chart, coordinates)

    def log_jac_det(self, value: TensorLike, *inputs: Tensor) -> Tensor:
        coordinates = pt.as_tensor(value)
        chart, parameters = self._resolved(coordinates, inputs)
        if is_result(coordinates, chart, "backward"):
            return pt.zeros(tuple(coordinates.shape)[: -chart.ndim_supp], coordinates.dtype)
        return chart.decode(coordinates, *parameters).log_jacobian.astype(coordinates.dtype)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))
