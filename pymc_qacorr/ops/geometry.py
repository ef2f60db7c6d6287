"""The manifold's Ops, on Cholesky factors."""

from typing import Any

import pytensor.tensor as pt

from pymc_qacorr.geometry.kernels import chart, distance, exponential, frame, rays, volume
from pymc_qacorr.ops.base import KernelOp, PullbackOp, Tensor


class ChartFactor(KernelOp):
    kernel = chart.chart_factor
    n_values = 2

    def gradients(self, inputs: Any, outputs: Any, cotangents: list[Tensor]) -> list[Tensor]:
        return [ChartFactorPullback()(outputs[0], inputs[1], *cotangents)]


class ChartFactorPullback(PullbackOp):
    kernel = chart.chart_factor_pullback


class Correlation(KernelOp):
    kernel = chart.correlation

    def gradients(self, inputs: Any, outputs: Any, cotangents: list[Tensor]) -> list[Tensor]:
        return [CorrelationPullback()(*inputs, *cotangents)]


class CorrelationPullback(PullbackOp):
    kernel = chart.correlation_pullback


class CorrelationFactor(KernelOp):
    kernel = chart.correlation_factor

    def gradients(self, inputs: Any, outputs: Any, cotangents: list[Tensor]) -> list[Tensor]:
        return [CorrelationFactorPullback()(*outputs, *cotangents)]


class CorrelationFactorPullback(PullbackOp):
    kernel = chart.correlation_factor_pullback


class LogVolume(KernelOp):
    kernel = volume.log_volume


class SquaredDistance(KernelOp):
    """One solve gives ρ² and, by Danskin's theorem, its gradients for the value and the center."""

    kernel = distance.squared_distance
    differentiable = (0, 1)


class NormalPoint(KernelOp):
    kernel = exponential.normal_point
    n_values = 3
    differentiable = (0, 1)

    def gradients(self, inputs: Any, outputs: Any, cotangents: list[Tensor]) -> list[Tensor]:
        return NormalPointPullback.batched(*inputs, outputs[0], *outputs[2:], *cotangents, 1.0)


class NormalPointPullback(PullbackOp):
    """Its last input says whether the center's gradient is needed; a rewrite turns that off."""

    kernel = exponential.normal_point_pullback


class Coordinates(PullbackOp):
    kernel = frame.coordinates_at


class LogSphereMean(KernelOp):
    kernel = rays.log_sphere_mean
    differentiable = (0, 2)


class LogSphereMeans(LogSphereMean):
    kernel = rays.log_sphere_means


def squared_distance(factor: Tensor, center: Tensor) -> Tensor:
    return SquaredDistance.batched(factor, center, distance.DENSITY_TOLERANCE, distance.AUTOMATIC)[
        0
    ]


def log_coordinates(center: Tensor, factor: Tensor) -> Tensor:
    """Normal coordinates of `factor`: minus half the gradient of ρ² for the center."""
    outputs = SquaredDistance.batched(factor, center, distance.FULL_TOLERANCE, distance.AUTOMATIC)
    whitened = (center[..., :, :, None] * outputs[2][..., :, None, :]).sum(axis=-3)
    return -0.25 * Coordinates.batched(center, whitened)


def log_sphere_mean(center: Tensor, directions: Any, radius: Tensor, typical: Tensor) -> Tensor:
    """Evaluated once per distinct center and radius, however often a batch repeats them."""
    batch = radius + center[..., 0, 0]
    if all(batch.type.broadcastable):
        return LogSphereMean.batched(center, directions, radius, typical)[0]
    p, shape = center.type.shape[-1], tuple(batch.shape)
    centers = pt.broadcast_to(center, (*shape, p, p)).reshape((-1, p, p))
    radii, typicals = (pt.broadcast_to(x, shape).ravel() for x in (radius, typical))
    values = LogSphereMeans.batched(centers, directions, radii, typicals)[0].reshape(shape)
    return pt.specify_shape(values, batch.type.shape)
