"""Three views of a direction at a center: normal coordinates, whitened X, and matrix entries."""

from typing import NamedTuple

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import Matrix, Vector, kernel, routine
from pymc_qacorr.geometry.frame import center_pullback, frame_gradient, lift, project
from pymc_qacorr.geometry.metric import FULL_TOLERANCE, squared_distance
from pymc_qacorr.geometry.volume import Orbit, orbit_of
from pymc_qacorr.linalg.basics import combined, mirrored, scaled, symmetric_part, zeros
from pymc_qacorr.linalg.products import congruence, product, row_dot, sandwich


@routine
def entries_of(center: Orbit, tangent: Matrix) -> Matrix:
    """The velocity of the correlations: L₀ X L₀', less what only rescales the variables."""
    velocity, entries = congruence(tangent, center.factor_t), zeros(len(tangent))
    for i in range(len(tangent)):
        for j in range(i):
            growth = 0.5 * (velocity[i, i] + velocity[j, j])
            entries[i, j] = entries[j, i] = velocity[i, j] - growth * center.matrix[i, j]
    return entries


class EntriesGradient(NamedTuple):
    tangent: Matrix
    #: For the center's factor.
    whitened: Matrix


@routine
def entries_pullback(center: Orbit, tangent: Matrix, entries_bar: Matrix) -> EntriesGradient:
    """`entries_bar` is symmetric, with a zero diagonal."""
    velocity = congruence(tangent, center.factor_t)
    velocity_bar, matrix_bar = scaled(1.0, entries_bar), zeros(len(tangent))
    for i in range(len(tangent)):
        velocity_bar[i, i] = -row_dot(entries_bar, i, center.matrix, i, 0)
        for j in range(len(tangent)):
            matrix_bar[i, j] = -0.5 * (velocity[i, i] + velocity[j, j]) * entries_bar[i, j]
    tangent_bar = sandwich(center.factor_t, velocity_bar)
    through_matrix = sandwich(center.factor_t, matrix_bar)
    return EntriesGradient(
        tangent_bar, combined(2.0, product(tangent_bar, tangent), 2.0, through_matrix)
    )


@routine
def _hollow(matrix: Matrix) -> Matrix:
    """The symmetric part, without the diagonal."""
    hollow = symmetric_part(matrix)
    for i in range(len(hollow)):
        hollow[i, i] = 0.0
    return hollow


@kernel("(p,p),(d)->(p,p)")
def coordinates_to_entries(center: Matrix, coordinates: Vector) -> Matrix:
    orbit = orbit_of(center)
    return entries_of(orbit, lift(orbit, coordinates).tangent)


class CoordinatesGradient(NamedTuple):
    center_bar: Matrix
    coordinates_bar: Vector


@kernel("(p,p),(d),(p,p),(p,p)->(p,p),(d)")
def coordinates_to_entries_pullback(
    center: Matrix, coordinates: Vector, _entries: Matrix, entries_bar: Matrix
) -> CoordinatesGradient:
    orbit = orbit_of(center)
    lifted = lift(orbit, coordinates)
    tangent_bar, whitened = entries_pullback(orbit, lifted.tangent, _hollow(entries_bar))
    projected = project(orbit, tangent_bar)
    center_bar = center_pullback(orbit, frame_gradient(lifted, projected, whitened), 0.0)
    return CoordinatesGradient(center_bar, projected.coordinates)


@kernel("(p,p),(p,p)->(d)")
def entries_to_coordinates(center: Matrix, entries: Matrix) -> Vector:
    orbit = orbit_of(center)
    return project(orbit, sandwich(orbit.inverse, _hollow(entries))).coordinates


class VelocityGradient(NamedTuple):
    center_bar: Matrix
    entries_bar: Matrix


@kernel("(p,p),(p,p),(d),(d)->(p,p),(p,p)")
def entries_to_coordinates_pullback(
    center: Matrix, entries: Matrix, _coordinates: Vector, coordinates_bar: Vector
) -> VelocityGradient:
    orbit = orbit_of(center)
    lifted, projected = (
        lift(orbit, coordinates_bar),
        project(orbit, sandwich(orbit.inverse, _hollow(entries))),
    )
    whitened = scaled(-2.0, product(lifted.tangent, projected.symmetric))
    center_bar = center_pullback(orbit, frame_gradient(lifted, projected, whitened), 0.0)
    return VelocityGradient(center_bar, _hollow(congruence(lifted.tangent, orbit.inverse)))


@kernel("(p,p),(d)->(p,p)")
def tangent_at(center: Matrix, coordinates: Vector) -> Matrix:
    """The horizontal X with these coordinates."""
    return lift(orbit_of(center), coordinates).tangent


@kernel("(p,p),(p,p)->(d)")
def gradient_coordinates(factor: Matrix, factor_bar: Matrix) -> Vector:
    """The Riemannian gradient in normal coordinates, given the gradient for the factor."""
    return project(orbit_of(factor), mirrored(0.5, product(factor.T, factor_bar))).coordinates


def log_coordinates(center: Array, factor: Array) -> Array:
    """Normal coordinates of `factor`: minus half the gradient of ρ² for the center."""
    center_bar = squared_distance(factor, center, FULL_TOLERANCE).center_bar
    return -0.5 * gradient_coordinates(center, center_bar)


def chart_velocity(center: Array, coordinates: Array) -> Array:
    """The velocity of the chart point, which is linear in the normal coordinates."""
    unit = center / np.diagonal(center)[:, None]
    tangent = tangent_at(center, coordinates)
    rows, columns = np.tril_indices(len(center), -1)
    # L moves by L (strict lower X + diag X / 2); each row is then divided by its diagonal again.
    growth = 0.5 * np.diagonal(tangent, axis1=-1, axis2=-2)
    velocity = unit @ np.tril(tangent, -1) + unit * (growth[..., None, :] - growth[..., :, None])
    return velocity[..., rows, columns]
