"""Three views of a direction at a center: normal coordinates, whitened X, and matrix entries."""

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.compiled import Matrix, Vector, kernel
from pymc_qacorr.geometry.frame import lift, project
from pymc_qacorr.geometry.metric import FULL_TOLERANCE, squared_distance
from pymc_qacorr.geometry.volume import orbit_of
from pymc_qacorr.linalg.basics import mirrored


@kernel("(p,p),(d)->(p,p)")
def tangent_at(center: Matrix, coordinates: Vector) -> Matrix:
    """The horizontal X with these coordinates."""
    return lift(orbit_of(center), coordinates).tangent


@kernel("(p,p),(p,p)->(d)")
def coordinates_at(center: Matrix, lower: Matrix) -> Vector:
    """Coordinates of the horizontal part of the symmetric matrix with this lower triangle."""
    return project(orbit_of(center), mirrored(1.0, lower)).coordinates


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def gradient_coordinates(factor: Array, factor_bar: Array) -> Array:
    """The Riemannian gradient in normal coordinates, given the gradient for the factor."""
    return 0.5 * coordinates_at(factor, _transposed(factor) @ factor_bar)


def log_coordinates(center: Array, factor: Array) -> Array:
    """Normal coordinates of `factor`: minus half the gradient of ρ² for the center."""
    center_bar = squared_distance(factor, center, FULL_TOLERANCE).center_bar
    return -0.5 * gradient_coordinates(center, center_bar)


def coordinates_to_entries(center: Array, coordinates: Array) -> Array:
    """The velocity of the correlations: symmetric, with a zero diagonal."""
    velocity = center @ tangent_at(center, coordinates) @ _transposed(center)
    stretch = np.diagonal(velocity, axis1=-1, axis2=-2)[..., None] * (center @ _transposed(center))
    lower = np.tril(velocity - 0.5 * (stretch + _transposed(stretch)), -1)
    return lower + _transposed(lower)


def entries_to_coordinates(center: Array, entries: Array) -> Array:
    whitened = np.linalg.solve(center, _transposed(np.linalg.solve(center, entries)))
    return coordinates_at(center, whitened)


def chart_velocity(center: Array, coordinates: Array) -> Array:
    """The velocity of the chart point, which is linear in the normal coordinates."""
    unit = center / np.diagonal(center)[:, None]
    tangent = tangent_at(center, coordinates)
    rows, columns = np.tril_indices(len(center), -1)
    # L moves by L (strict lower X + diag X / 2); each row is then divided by its diagonal again.
    growth = 0.5 * np.diagonal(tangent, axis1=-1, axis2=-2)
    velocity = unit @ np.tril(tangent, -1) + unit * (growth[..., None, :] - growth[..., :, None])
    return velocity[..., rows, columns]
