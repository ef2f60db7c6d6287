"""The manifold's Ops, on Cholesky factors."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_qacorr.arrays import n_pairs
from pymc_qacorr.compat.graph_types import Tensor, TensorLike
from pymc_qacorr.geometry import chart, exponential, logarithm, metric, tangent, volume
from pymc_qacorr.linalg import triangles
from pymc_qacorr.ops.base import KernelOp, is_zero


class ChartFactor(KernelOp):
    kernel, pullback_kernel = chart.chart_factor, chart.chart_factor_pullback
    n_values = 2


class Correlation(KernelOp):
    kernel, pullback_kernel = chart.correlation, chart.correlation_pullback


class CorrelationFactor(KernelOp):
    kernel, pullback_kernel = chart.correlation_factor, chart.correlation_factor_pullback


class LogVolume(KernelOp):
    kernel = volume.log_volume


class SquaredDistance(KernelOp):
    """One solve gives ρ² and, by Danskin's theorem, its gradients for the value and the center."""

    kernel = metric.squared_distance
    differentiable = (0, 1)


class NormalPoint(KernelOp):
    kernel, pullback_kernel = exponential.normal_point, exponential.normal_point_pullback
    n_values = 3
    differentiable = (0, 1)
    optional_gradient = 0


class Logarithm(KernelOp):
    kernel, pullback_kernel = logarithm.logarithm, logarithm.logarithm_pullback
    n_values = 2
    differentiable = (0, 1)
    optional_gradient = 0


class Entries(KernelOp):
    kernel = tangent.coordinates_to_entries
    pullback_kernel = tangent.coordinates_to_entries_pullback
    differentiable = (0, 1)


class Coordinates(KernelOp):
    kernel = tangent.entries_to_coordinates
    pullback_kernel = tangent.entries_to_coordinates_pullback
    differentiable = (0, 1)


class PackedTriangle(KernelOp):
    kernel = triangles.packed_triangle

    def gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        return [UnpackedTriangle()(*cotangents, pt.zeros(inputs[0].shape[0]))]


class UnpackedTriangle(KernelOp):
    kernel = triangles.unpacked_triangle

    def gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        return [PackedTriangle()(*cotangents)]


def squared_distance(factor: Tensor, center: Tensor) -> Tensor:
    return SquaredDistance.batched(factor, center, metric.DENSITY_TOLERANCE)[0]


def log_coordinates(
    center: Tensor, factor: TensorLike, powers: TensorLike | None = None
) -> list[Tensor]:
    """The normal coordinates of `factor`, and the log Jacobian from them."""
    powers = pt.zeros(center.shape[-1]) if powers is None else powers
    return Logarithm.batched(center, factor, powers)[:2]


def pull_of(center: Tensor, strength_sd: Tensor) -> Tensor:
    """The coordinates of the identity, or zeros if the law has no spread along them."""
    p = center.type.shape[-1]
    if is_zero(strength_sd):
        return pt.as_tensor(np.zeros(n_pairs(p)))
    return log_coordinates(center, np.eye(p))[0]
