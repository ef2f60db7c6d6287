"""The manifold's Ops, on Cholesky factors."""

from pymc_qacorr.geometry import chart, exponential, metric, tangent, volume
from pymc_qacorr.ops.base import KernelOp, Tensor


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


class Coordinates(KernelOp):
    kernel = tangent.coordinates_at
    n_values = 0


def squared_distance(factor: Tensor, center: Tensor) -> Tensor:
    return SquaredDistance.batched(factor, center, metric.DENSITY_TOLERANCE)[0]


def log_coordinates(center: Tensor, factor: Tensor) -> Tensor:
    """Normal coordinates of `factor`: minus half the gradient of ρ² for the center."""
    outputs = SquaredDistance.batched(factor, center, metric.FULL_TOLERANCE)
    whitened = (center[..., :, :, None] * outputs[2][..., :, None, :]).sum(axis=-3)
    return -0.25 * Coordinates.batched(center, whitened)
