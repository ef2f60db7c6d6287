"""What the transforms share: they decode a point once, for the density to use too."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from pymc_qacorr.compat import transformed_parts
from pymc_qacorr.geometry.chart import factor_powers, matrix_powers
from pymc_qacorr.ops.base import Tensor, is_random
from pymc_qacorr.ops.geometry import Correlation, CorrelationFactor
from pymc_qacorr.transforms.guards import coordinates_in, stand_in, unless_drawn
from pymc_qacorr.transforms.starts import is_default_start, with_jitter_for


class Step(NamedTuple):
    """A point as a step from the law's center."""

    #: Normal coordinates, in units of the law's spread.
    z: Tensor
    #: That of the normal coordinates themselves.
    log_jacobian: Tensor


class Decoded(NamedTuple):
    """What a transform knows about a point, so that the density need not work it out again."""

    factor: Tensor
    log_jacobian: Tensor
    step: Step | None = None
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


def with_size(matrix: Tensor, p: int | None) -> Tensor:
    if p is None or matrix.type.shape[-2:] == (p, p):
        return matrix
    return pt.specify_shape(matrix, (*matrix.type.shape[:-2], p, p))


def entries(matrix: Tensor, rows: np.ndarray, columns: np.ndarray) -> Tensor:
    p = static_size(matrix)
    flat = matrix.reshape((*matrix.shape[:-2], p * p))
    return pt.specify_shape(flat[..., rows * p + columns], (*matrix.type.shape[:-2], len(rows)))


class DecodingTransform(Transform):
    #: A value to start near. Unlike an `initval`, it keeps the model open to ``pm.do``.
    start: tuple[tuple[float, ...], ...] | None = None

    def parameters(self, *inputs: Any) -> tuple[Tensor, ...]:
        """Those of the variable's inputs on which the coordinates depend."""
        return ()

    def is_for(self, *inputs: Any) -> bool:
        """False for another variable's inputs, which pymc-extras' ``marginalize`` passes."""
        return True

    def chart_for(self, variable: Tensor) -> "DecodingTransform":
        """A transform onto the same values that needs no parameters."""
        raise NotImplementedError

    def coordinates(self, value: Tensor, *inputs: Any) -> Tensor:
        raise NotImplementedError

    def coordinates_near(self, value: Tensor, *inputs: Any) -> Tensor:
        return self.coordinates(value, *inputs)

    def decode(self, value: Tensor, *inputs: Any) -> Decoded:
        raise NotImplementedError

    def assemble(self, decoded: Decoded) -> Tensor:
        raise NotImplementedError

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = pt.as_tensor(value)
        if not self.is_for(*inputs):
            return self.chart_for(value).forward(value)
        if getattr(value.tag, "encoded_as", None) == self.name:  # A chart given on top of itself.
            return value
        result = self._forward(value, *inputs)
        result.tag.encoded_as = self.name
        return result

    def _forward(self, value: Tensor, *inputs: Any) -> Tensor:
        if (given := coordinates_in(value)) is not None:
            return given.astype(value.dtype)
        if self.start is not None and is_default_start(value):
            start = pt.full_like(value, np.array(self.start))
            return with_jitter_for(self.coordinates_near(start, *inputs).astype(value.dtype), True)
        result = self.coordinates(value, *inputs).astype(value.dtype)
        if not self.parameters(*inputs):
            return with_jitter_for(result, False)
        return unless_drawn(result, value, self.parameters(*inputs))

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        if not self.is_for(*inputs):
            return self.chart_for(pt.as_tensor(value)).backward(value)
        is_start = not isinstance(value, Variable) and any(map(is_random, self.parameters(*inputs)))
        value = pt.as_tensor(value)
        if getattr(value.tag, "decoded_as", None) == self.name:
            return value
        result = self.assemble(self.decode(value, *inputs)).astype(value.dtype)
        result.tag.decoded_as = self.name
        if is_start:
            return stand_in(result, value)
        if value.owner is None:  # Not so in a chain, where the sampler's variable is another one.
            result.tag.decoded_by = self
        return result

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        value = pt.as_tensor(value)
        if not self.is_for(*inputs):
            return self.chart_for(value).log_jac_det(value)
        if getattr(value.tag, "decoded_as", None) == self.name:
            return pt.zeros(tuple(value.shape)[: -self.ndim_supp], value.dtype)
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


class CorrelationTransform(DecodingTransform):
    ndim_supp = 2

    def __init__(self, *, cholesky: bool = False) -> None:
        self.cholesky = cholesky

    def powers(self, p: int) -> np.ndarray:
        return factor_powers(p) if self.cholesky else matrix_powers(p)

    def encode(self, factor: Tensor, *inputs: Any) -> Tensor:
        raise NotImplementedError

    def coordinates(self, value: Tensor, *inputs: Any) -> Tensor:
        return self.encode(value if self.cholesky else CorrelationFactor.batched(value), *inputs)

    def assemble(self, decoded: Decoded) -> Tensor:
        return decoded.factor if self.cholesky else Correlation.batched(decoded.factor)
