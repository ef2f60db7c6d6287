"""The exponential map, from normal coordinates to a factor."""

from typing import NamedTuple

import numpy as np

from pymc_qacorr.arrays import LARGEST_PRECISION
from pymc_qacorr.compiled import Matrix, Vector, kernel, routine
from pymc_qacorr.geometry.convexity import is_proved_convex
from pymc_qacorr.geometry.frame import (
    CenterGradient,
    Lift,
    Projection,
    center_pullback,
    frame_gradient,
    gather,
    lift,
    project,
)
from pymc_qacorr.geometry.hessian import Ray, pair_weights, ray_at
from pymc_qacorr.geometry.stretch import Stretch, stretch_of
from pymc_qacorr.geometry.stretch_gradient import scaled_stretch_gradient
from pymc_qacorr.geometry.theta import add_end_gradient, ray_of, tangent_gradient
from pymc_qacorr.geometry.volume import Orbit, log_powers, log_volume_constant, orbit_of
from pymc_qacorr.linalg.basics import (
    exponentials,
    filled,
    identity,
    log_diagonal,
    mirrored,
    new_vector,
    reciprocals,
    scale_rows,
    spread,
    transposed,
    zeros,
)
from pymc_qacorr.linalg.products import column_products, congruence, product
from pymc_qacorr.linalg.triangular import Triangularized, triangularize

#: What `normal_point` is to tell of the Jacobian: nothing, its log, or only whether it is positive.
#: The log costs O(p⁴), and the sign nearly always O(p²).
NO_JACOBIAN, JACOBIAN, JACOBIAN_SIGN = 0.0, 1.0, 2.0


@routine
def _end_of(ray: Ray) -> Triangularized:
    return triangularize(transposed(scale_rows(ray.roots, ray.rt)))


@routine
def _is_in_range(ray: Ray, end: Triangularized) -> bool:
    """Whether float64 holds the end point as positive definite."""
    inverse = scale_rows(reciprocals(ray.roots), ray.qt)
    precisions, variances = column_products(inverse, inverse), exponentials(2.0, end.log_scales)
    is_in_range = end.lower[0, 0] > 0.0
    for k in range(len(precisions)):
        is_in_range &= precisions[k] * variances[k] < LARGEST_PRECISION
    return is_in_range


@kernel("(p,p),(d)->(p,p)")
def exponential(center: Matrix, coordinates: Vector) -> Matrix:
    """The factor at these normal coordinates; NaN beyond float64's range."""
    orbit = orbit_of(center)
    lower = _end_of(ray_of(orbit, lift(orbit, coordinates).tangent)).lower
    return lower if orbit.is_valid else filled(len(center), len(center), np.nan)


@routine
def log_jacobian(center: Orbit, stretch: Stretch, factor: Matrix, powers: Vector) -> float:
    """From normal coordinates to the chart, plus `powers` times the logs of the diagonal.

    It is log θ - log J, in which the end point's N cancels.
    """
    fixed = log_volume_constant(len(powers)) + log_diagonal(center.gram_factor)
    return stretch.value - fixed + log_powers(factor, powers)


class NormalPoint(NamedTuple):
    #: The identity where the Jacobian is zero, so that a likelihood stays finite.
    factor: Matrix
    #: What was divided out of the rows of L₀ exp(X/2).
    log_scales: Vector
    #: Minus infinity past a conjugate point or float64's range.
    log_jacobian: float
    # The rest saves the pullback its decompositions.
    logs: Vector
    ut: Matrix
    orthogonal: Matrix
    hessian_factor: Matrix


@routine
def reach(orbit: Orbit, tangent: Matrix, powers: Vector, wanted: float) -> NormalPoint:
    """`normal_point` for an X, at a center that many points may share."""
    p, ray = len(tangent), ray_of(orbit, tangent)
    end, value, hessian_factor = _end_of(ray), 0.0, zeros(p)
    if not (orbit.is_valid and _is_in_range(ray, end)):
        value = -np.inf
    elif wanted == JACOBIAN:
        stretch = stretch_of(ray)
        value = log_jacobian(orbit, stretch, end.lower, powers)
        hessian_factor = stretch.hessian_factor
    elif wanted == JACOBIAN_SIGN and not is_proved_convex(orbit, end.lower, spread(ray.logs)):
        value = 0.0 if stretch_of(ray).value > -np.inf else -np.inf
    if value == -np.inf:
        unit, origin = identity(p), new_vector(p, 0.0)
        return NormalPoint(
            factor=unit,
            log_scales=origin,
            log_jacobian=value,
            logs=ray.logs,
            ut=ray.ut,
            orthogonal=zeros(p),
            hessian_factor=hessian_factor,
        )
    return NormalPoint(
        factor=end.lower,
        log_scales=end.log_scales,
        log_jacobian=value,
        logs=ray.logs,
        ut=ray.ut,
        orthogonal=end.orthogonal,
        hessian_factor=hessian_factor,
    )


@kernel("(p,p),(d),(p),()->(p,p),(p),(),(p),(p,p),(p,p),(p,p)")
def normal_point(center: Matrix, coordinates: Vector, powers: Vector, wanted: float) -> NormalPoint:
    """Unless `wanted` is `JACOBIAN`, a finite log of the Jacobian is given as zero."""
    orbit = orbit_of(center)
    return reach(orbit, lift(orbit, coordinates).tangent, powers, wanted)


class ReachGradient(NamedTuple):
    #: For X, as its coordinates.
    projected: Projection
    #: For the center's factor, whitened, in the basis U.
    base: Matrix


@routine
def reach_pullback(
    orbit: Orbit,
    powers: Vector,
    point: NormalPoint,
    factor_bar: Matrix,
    log_scales_bar: Vector,
    value_bar: float,
) -> ReachGradient:
    """The point must have a finite Jacobian."""
    p, factor = len(powers), point.factor
    ray = ray_at(orbit, point.logs, exponentials(0.5, point.logs), point.ut)
    scaled_bar = zeros(p)
    for i in range(p):  # Back through the division of each row by its length.
        along_row = log_scales_bar[i] - value_bar * powers[i]
        for j in range(i + 1):
            along_row -= factor[i, j] * factor_bar[i, j]
        for j in range(i + 1):
            scaled_bar[i, j] = factor_bar[i, j] + along_row * factor[i, j]
        scaled_bar[i, i] += value_bar * powers[i] / factor[i, i]
    end_bar = congruence(mirrored(1.0, product(factor.T, scaled_bar)), point.orthogonal)
    stretch = Stretch(point.log_jacobian, pair_weights(ray.logs, ray.roots), point.hessian_factor)
    gradient = scaled_stretch_gradient(orbit, ray, stretch, value_bar)
    add_end_gradient(gradient, ray, stretch.weights, end_bar, 1.0)
    return ReachGradient(project(orbit, tangent_gradient(ray, gradient)), gradient.base)


@routine
def shared_pullback(
    orbit: Orbit, lifted: Lift, point: NormalPoint, factor_bar: Matrix, center_bar: CenterGradient
) -> Vector:
    """The gradient for the coordinates, from the factor's alone. The center's is added in place."""
    none = new_vector(len(factor_bar), 0.0)
    projected, base = reach_pullback(orbit, none, point, factor_bar, none, 0.0)
    gather(center_bar, frame_gradient(lifted, projected, congruence(base, point.ut)))
    return projected.coordinates


class NormalPointGradient(NamedTuple):
    center_bar: Matrix
    coordinates_bar: Vector


@kernel(
    "(p,p),(d),(p),(),(p,p),(p),(),(p),(p,p),(p,p),(p,p),(p,p),(p),(),()->(p,p),(d)",
)
def normal_point_pullback(
    center: Matrix,
    coordinates: Vector,
    powers: Vector,
    wanted: float,
    factor: Matrix,
    log_scales: Vector,
    value: float,
    logs: Vector,
    ut: Matrix,
    orthogonal: Matrix,
    hessian_factor: Matrix,
    factor_bar: Matrix,
    log_scales_bar: Vector,
    value_bar: float,
    needs_center: float,
) -> NormalPointGradient:
    p = len(center)
    if value == -np.inf:
        return NormalPointGradient(zeros(p), new_vector(len(coordinates), 0.0))
    orbit, value_bar = orbit_of(center), value_bar * (wanted == JACOBIAN)
    point = NormalPoint(factor, log_scales, value, logs, ut, orthogonal, hessian_factor)
    projected, base = reach_pullback(orbit, powers, point, factor_bar, log_scales_bar, value_bar)
    if not needs_center:
        return NormalPointGradient(zeros(p), projected.coordinates)
    gathered = frame_gradient(lift(orbit, coordinates), projected, congruence(base, ut))
    return NormalPointGradient(center_pullback(orbit, gathered, value_bar), projected.coordinates)
