"""The logarithm map, from a factor to normal coordinates, differentiated through the best δ."""

from typing import NamedTuple

import numpy as np

from pymc_qacorr.compiled import Matrix, Vector, kernel, routine
from pymc_qacorr.geometry.exponential import log_jacobian
from pymc_qacorr.geometry.frame import center_pullback, frame_gradient, lift, project
from pymc_qacorr.geometry.hessian import Ray, pair_weights, ray_at
from pymc_qacorr.geometry.metric import TRIAL_TOLERANCE
from pymc_qacorr.geometry.restarts import AUTOMATIC, lowest_minimum
from pymc_qacorr.geometry.stretch import Stretch, stretch_of
from pymc_qacorr.geometry.stretch_gradient import RayGradient, scaled_stretch_gradient
from pymc_qacorr.geometry.volume import Orbit, orbit_of
from pymc_qacorr.linalg.basics import (
    exponentials,
    hadamard,
    lower_part,
    new_vector,
    plus,
    scale_rows,
    symmetric_part,
    times,
    transposed,
    zeros,
)
from pymc_qacorr.linalg.products import (
    column_products,
    congruence,
    product,
    sandwich,
    scale_columns,
)
from pymc_qacorr.linalg.triangular import solve


class Located(NamedTuple):
    """The shortest geodesic from a center to a point."""

    delta: Vector
    ray: Ray
    #: Its value is minus infinity if a matrix is singular.
    stretch: Stretch


@routine
def locate(center: Orbit, factor: Matrix) -> Located:
    trial, _, value = lowest_minimum(center, factor, TRIAL_TOLERANCE, AUTOMATIC).best
    stretch = stretch_of(trial.ray)
    if not (center.is_valid and value < np.inf):
        stretch = Stretch(-np.inf, stretch.weights, stretch.hessian_factor)
    return Located(trial.delta, trial.ray, stretch)


@routine
def tangent_of(ray: Ray) -> Matrix:
    return product(ray.ut.T, scale_rows(ray.logs, ray.ut))


class LocatedGradient(NamedTuple):
    """Both in the basis U."""

    #: For B, where the rescaled point's factor moves by R B Q' times itself.
    point: Matrix
    #: For the center's factor, whitened.
    base: Matrix


@routine
def located_pullback(ray: Ray, stretch: Stretch, gradient: RayGradient) -> LocatedGradient:
    """The best δ keeps (Q∘R) λ at zero, and so moves by (H/4)⁻¹ times what would change that."""
    weights, tangent_bar = stretch.weights, symmetric_part(gradient.tangent)
    delta_bar = column_products(ray.qt, product(hadamard(weights, tangent_bar), ray.rt))
    multipliers = times(2.0, solve(stretch.hessian_factor, delta_bar))
    change = product(scale_columns(ray.qt, multipliers), transposed(ray.rt))
    point, base = zeros(len(weights)), zeros(len(weights))
    for i in range(len(weights)):
        for j in range(len(weights)):
            point[i, j] = weights[i, j] * (2.0 * tangent_bar[i, j] - change[i, j] - change[j, i])
            turned = change[j, i] * (ray.logs[j] - ray.logs[i])
            base[i, j] = gradient.base[i, j] - point[i, j] - turned
    return LocatedGradient(point, base)


class Logarithm(NamedTuple):
    #: Zero where the Jacobian is.
    coordinates: Vector
    #: As in `NormalPoint`.
    log_jacobian: float
    # The rest saves the pullback its solve.
    delta: Vector
    logs: Vector
    ut: Matrix
    hessian_factor: Matrix


@kernel("(p,p),(p,p),(p)->(d),(),(p),(p),(p,p),(p,p)")
def logarithm(center: Matrix, factor: Matrix, powers: Vector) -> Logarithm:
    orbit, p = orbit_of(center), len(center)
    delta, ray, stretch = locate(orbit, factor)
    coordinates, value = new_vector(p * (p - 1) // 2, 0.0), -np.inf
    if stretch.value > -np.inf:
        coordinates = project(orbit, tangent_of(ray)).coordinates
        value = log_jacobian(orbit, stretch, factor, powers)
    return Logarithm(
        coordinates=coordinates,
        log_jacobian=value,
        delta=delta,
        logs=ray.logs,
        ut=ray.ut,
        hessian_factor=stretch.hessian_factor,
    )


class LogarithmGradient(NamedTuple):
    center_bar: Matrix
    factor_bar: Matrix


@kernel("(p,p),(p,p),(p),(d),(),(p),(p),(p,p),(p,p),(d),(),()->(p,p),(p,p)")
def logarithm_pullback(
    center: Matrix,
    factor: Matrix,
    powers: Vector,
    _coordinates: Vector,
    value: float,
    delta: Vector,
    logs: Vector,
    ut: Matrix,
    hessian_factor: Matrix,
    coordinates_bar: Vector,
    value_bar: float,
    needs_center: float,
) -> LogarithmGradient:
    p, orbit = len(center), orbit_of(center)
    if value == -np.inf:
        return LogarithmGradient(zeros(p), zeros(p))
    ray, lifted = ray_at(orbit, logs, exponentials(0.5, logs), ut), lift(orbit, coordinates_bar)
    stretch = Stretch(value, pair_weights(logs, ray.roots), hessian_factor)
    tangent, base = scaled_stretch_gradient(orbit, ray, stretch, value_bar)
    own = RayGradient(plus(tangent, sandwich(ut, lifted.tangent)), base)
    gradient, scales = located_pullback(ray, stretch, own), exponentials(1.0, delta)
    # R' exp(-δ) L⁻ᵀ, without inverting L.
    rows = scale_rows(exponentials(-1.0, logs), product(ray.qt, scale_rows(scales, factor)))
    factor_bar = lower_part(
        1.0, scale_rows(scales, product(ray.qt.T, product(gradient.point, rows)))
    )
    for i in range(p):
        factor_bar[i, i] += value_bar * powers[i] / factor[i, i]
    if not needs_center:
        return LogarithmGradient(zeros(p), factor_bar)
    gathered = frame_gradient(
        lifted, project(orbit, tangent_of(ray)), congruence(gradient.base, ut)
    )
    return LogarithmGradient(center_pullback(orbit, gathered, value_bar), factor_bar)
