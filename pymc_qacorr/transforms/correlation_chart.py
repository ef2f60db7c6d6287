"""What the charts share: they decode a point once, for the density to use too."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.compat.graph_types import Tensor
from pymc_qacorr.compat.transform import Chart
from pymc_qacorr.geometry.chart import factor_powers, matrix_powers
from pymc_qacorr.inputs.numbers import flag
from pymc_qacorr.ops.geometry import Correlation, CorrelationFactor


class Step(NamedTuple):
    """A point as a step from the law's center."""

    #: Normal coordinates, and their Jacobian, which is zero outside the support.
    x: Tensor
    log_jacobian: Tensor
    is_in_support: Tensor

    @classmethod
    def of(cls, x: Tensor, log_jacobian: Tensor, log_support: Tensor) -> "Step":
        """Both logs are minus infinity outside the support."""
        return cls(x, pt.switch(log_jacobian > -np.inf, log_jacobian, 0.0), log_support > -np.inf)


class Decoded(NamedTuple):
    """What a chart knows about a point, so that the density need not work it out again."""

    factor: Tensor
    #: The point as the variable holds it.
    value: Any = None
    log_jacobian: Tensor | None = None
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


class CorrelationChart(Chart):
    """A chart onto correlation matrices, or onto their factors if `cholesky` is true."""

    ndim_supp = 2

    def __init__(self, *, cholesky: bool = False) -> None:
        self.cholesky = flag(cholesky, "cholesky")

    def powers(self, p: int) -> np.ndarray:
        return factor_powers(p) if self.cholesky else matrix_powers(p)

    def factor_of(self, value: Tensor) -> Tensor:
        return value if self.cholesky else CorrelationFactor.batched(value)

    def value_of(self, factor: Tensor) -> Tensor:
        return factor if self.cholesky else Correlation.batched(factor)
