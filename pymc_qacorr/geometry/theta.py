"""θ, the volume density in normal coordinates, along the geodesic with a given velocity."""

from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, routine
from pymc_qacorr.geometry.hessian import Ray, ray_at
from pymc_qacorr.geometry.stretch import Stretch, stretch_of
from pymc_qacorr.geometry.stretch_gradient import RayGradient, scaled_stretch_gradient
from pymc_qacorr.geometry.volume import Orbit, orbit_from, volume_gradient
from pymc_qacorr.linalg.basics import (
    exponentials,
    log_diagonal,
    reciprocals,
    scale_rows,
    symmetric_part,
    times,
)
from pymc_qacorr.linalg.eigen import eigen
from pymc_qacorr.linalg.products import congruence, product


@routine
def ray_of(center: Orbit, tangent: Matrix) -> Ray:
    logs, ut = eigen(tangent)
    return ray_at(center, logs, exponentials(0.5, logs), ut)


@routine
def stretched(ray: Ray, time: float) -> Ray:
    """The ray of time X."""
    logs = times(time, ray.logs)
    return Ray(logs=logs, roots=exponentials(0.5, logs), ut=ray.ut, qt=ray.qt, rt=ray.rt)


@routine
def _end_orbit(ray: Ray) -> Orbit:
    """That of the factor L₀ U exp(λ/2)."""
    inverse = scale_rows(reciprocals(ray.roots), ray.qt)
    factor_t = scale_rows(ray.roots, ray.rt)
    return orbit_from(factor_t, inverse, product(factor_t.T, factor_t), product(inverse.T, inverse))


class Theta(NamedTuple):
    #: log θ; minus infinity past a conjugate point or float64's range.
    value: float
    stretch: Stretch
    end: Orbit


@routine
def theta_of(center: Orbit, ray: Ray) -> Theta:
    stretch, end = stretch_of(ray), _end_orbit(ray)
    if not (center.is_valid and end.is_valid):
        return Theta(-np.inf, stretch, end)
    value = stretch.value - log_diagonal(center.gram_factor) - log_diagonal(end.gram_factor)
    return Theta(value if value < np.inf else -np.inf, stretch, end)


@routine
def log_theta(center: Orbit, ray: Ray, time: float) -> float:
    return theta_of(center, stretched(ray, time)).value


@routine
def add_end_gradient(
    total: RayGradient, ray: Ray, weights: Matrix, end_bar: Matrix, sign: float
) -> None:
    """Add in place what the whitened gradient for the end's factor passes on.

    `ray` is that of `sign` times the X that `total` is for.
    """
    for i in range(len(weights)):
        reciprocal = 1.0 / ray.roots[i]
        for j in range(len(weights)):
            passed = end_bar[i, j] * ray.roots[j] * reciprocal
            total.tangent[i, j] += 0.5 * sign * passed / weights[i, j]
            total.base[i, j] += passed


@routine
def theta_gradient(center: Orbit, ray: Ray, theta: Theta) -> RayGradient:
    """That of log θ, but for the center's own -½ log det N."""
    gradient = scaled_stretch_gradient(center, ray, theta.stretch, 1.0)
    add_end_gradient(gradient, ray, theta.stretch.weights, volume_gradient(theta.end, 1.0), 1.0)
    return gradient


@routine
def tangent_gradient(ray: Ray, gradient: RayGradient) -> Matrix:
    """The gradient for X, in the center's own basis."""
    return congruence(symmetric_part(gradient.tangent), ray.ut)
