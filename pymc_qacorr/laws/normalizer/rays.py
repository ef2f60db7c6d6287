"""θ along many geodesics from one center, which is what the normalizer integrates."""

import math
from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Stack, Vector, empty, empty_stack, kernel, routine
from pymc_qacorr.geometry.frame import (
    CenterGradient,
    center_pullback,
    frame_gradient,
    gather,
    lift,
    project,
)
from pymc_qacorr.geometry.hessian import pair_weights
from pymc_qacorr.geometry.stretch_gradient import RayGradient, two_way_gradient
from pymc_qacorr.geometry.theta import (
    add_end_gradient,
    log_theta,
    ray_of,
    stretched,
    tangent_gradient,
    theta_of,
)
from pymc_qacorr.geometry.volume import Orbit, orbit_of, volume_gradient
from pymc_qacorr.linalg.basics import accumulate, dot, equal, new_vector, put, scaled, times, zeros
from pymc_qacorr.linalg.products import congruence
from pymc_qacorr.linalg.triangular import invert_from_factor


@routine
def _fill_log_thetas(values: Vector, center: Orbit, velocity: Vector, steps: Vector) -> None:
    ray = ray_of(center, lift(center, velocity).tangent)
    for k in range(len(steps)):
        values[k] = log_theta(center, ray, steps[k])


@kernel("(p,p),(n,d),(k)->(n,k)")
def log_theta_along(center: Matrix, velocities: Matrix, steps: Vector) -> Matrix:
    """log θ at every velocity times every step, with one decomposition per velocity."""
    orbit, values = orbit_of(center), empty(len(velocities), len(steps))
    for n in range(len(velocities)):
        _fill_log_thetas(values[n], orbit, velocities[n], steps)
    return values


class _Mass(NamedTuple):
    value: float
    #: The derivative for the radius.
    slope: float


@routine
def _both_ways(
    gathered: CenterGradient, center: Orbit, direction: Vector, radius: float, typical: float
) -> _Mass:
    """θ / exp(typical), summed over ±radius. Its gradient for the center is added in place."""
    lifted, p = lift(center, times(radius, direction)), len(center.matrix)
    ray, ends = ray_of(center, lifted.tangent), RayGradient(zeros(p), zeros(p))
    mass, even, odd = 0.0, zeros(p), zeros(p)
    for sign in (1.0, -1.0):
        way = stretched(ray, sign)
        theta = theta_of(center, way)
        weight = math.exp(theta.value - typical)
        if weight > 0.0:
            mass, inverse = mass + weight, invert_from_factor(theta.stretch.hessian_factor)
            accumulate(even, weight, inverse)
            accumulate(odd, sign * weight, inverse)
            end_bar = volume_gradient(theta.end, weight)
            add_end_gradient(ends, way, theta.stretch.weights, end_bar, sign)
    if mass == 0.0:
        return _Mass(0.0, 0.0)
    gradient = two_way_gradient(center, ray, pair_weights(ray.logs, ray.roots), mass, even, odd)
    accumulate(gradient.tangent, 1.0, ends.tangent)
    accumulate(gradient.base, 1.0, ends.base)
    projected = project(center, tangent_gradient(ray, gradient))
    gather(gathered, frame_gradient(lifted, projected, congruence(gradient.base, ray.ut)))
    return _Mass(mass, dot(projected.coordinates, direction))


class SphereMean(NamedTuple):
    value: float
    center_bar: Matrix
    radius_bar: float


@kernel("(p,p),(n,d),(),()->(),(p,p),()")
def log_sphere_mean(
    center: Matrix, directions: Matrix, radius: float, typical: float
) -> SphereMean:
    """Log of the mean of θ at ±radius along unit directions, and its exact gradients.

    `typical` is a rough value of the result, which keeps the sums in range.
    """
    orbit, p = orbit_of(center), len(center)
    mass, slope, gathered = 0.0, 0.0, CenterGradient(zeros(p), zeros(p))
    for n in range(len(directions)):
        term = _both_ways(gathered, orbit, directions[n], radius, typical)
        mass, slope = mass + term.value, slope + term.slope
    if not 0.0 < mass < np.inf:
        return SphereMean(np.inf, zeros(p), 0.0)  # An infinite normalizer gives no density.
    return SphereMean(
        typical + math.log(mass / (2 * len(directions))),
        scaled(1.0 / mass, center_pullback(orbit, gathered, mass)),
        slope / mass,
    )


class SphereMeans(NamedTuple):
    values: Vector
    center_bars: Stack
    radius_bars: Vector


@kernel("(m,p,p),(n,d),(m),(m)->(m),(m,p,p),(m)")
def log_sphere_means(
    centers: Stack, directions: Matrix, radii: Vector, typical: Vector
) -> SphereMeans:
    """`log_sphere_mean` for a stack, evaluated once per distinct center and radius."""
    values, radius_bars = new_vector(len(radii), np.nan), new_vector(len(radii), 0.0)
    center_bars = empty_stack(*centers.shape)
    for first in range(len(radii)):
        if math.isnan(values[first]):
            mean = log_sphere_mean(centers[first], directions, radii[first], typical[first])
            for i in range(first, len(radii)):
                if i == first or (radii[i] == radii[first] and equal(centers[i], centers[first])):
                    values[i], radius_bars[i] = mean.value, mean.radius_bar
                    put(mean.center_bar, center_bars[i])
    return SphereMeans(values, center_bars, radius_bars)
