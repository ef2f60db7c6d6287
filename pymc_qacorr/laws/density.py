"""The normalized density."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array, MatrixLike, n_pairs
from pymc_qacorr.geometry.chart import matrix_powers
from pymc_qacorr.geometry.logarithm import logarithm, logarithm_pullback
from pymc_qacorr.geometry.metric import DENSITY_TOLERANCE, squared_distance, squared_distances
from pymc_qacorr.geometry.volume import log_volume
from pymc_qacorr.inputs.matrices import (
    LARGEST_DISTRIBUTION,
    broadcast_batches,
    correlations,
    paired,
)
from pymc_qacorr.inputs.numbers import warn_of_batch
from pymc_qacorr.laws.normalizer.estimate import default_log_normalizers
from pymc_qacorr.laws.parameters import Law, checked_law, chosen_law, numbers_of
from pymc_qacorr.laws.student import log_t, log_t_constant


def log_entry_volume(factor: Array) -> Array:
    """Log of the Riemannian volume density on the off-diagonal entries."""
    return log_volume(factor, -matrix_powers(factor.shape[-1]))[0]


def pull_of(law: Law) -> Array:
    """The coordinates of the identity, or zeros if the law has no spread along them."""
    p = law.center.shape[-1]
    if law.nu is None or not np.any(law.strength_sd):
        return np.zeros(n_pairs(p))
    return logarithm(law.center, np.eye(p), np.zeros(p)).coordinates


def _log_density(factor: Array, law: Law) -> Array:
    if law.nu is None:
        log_kernel = -squared_distances(factor, law.center) / (2 * law.sigma**2)
        log_z = default_log_normalizers(law.center, law.sigma)[0]
        return log_kernel - log_z + log_entry_volume(factor)
    p = factor.shape[-1]
    x, log_jacobian, *_ = logarithm(law.center, factor, matrix_powers(p))
    value = log_t(x, law.sigma, law.strength_sd, pull_of(law), law.nu).value
    value = value + log_t_constant(law.nu, n_pairs(p)).value
    return np.where(log_jacobian > -np.inf, value - log_jacobian, -np.inf)[()]


def log_kernel_and_gradient(factor: Array, law: Law) -> tuple[Array, Array]:
    """One law's log density up to a constant, and its gradient for the factor.

    A law without a center is LKJ, with eta for its sigma.
    """
    p = factor.shape[-1]
    if law.center is None:
        diagonal, power = np.diagonal(factor, axis1=-1, axis2=-2), 2 * (law.sigma - 1)
        return power * np.log(diagonal).sum(axis=-1), power * np.eye(p) / diagonal[..., None]
    if law.nu is None:
        squares, squares_bar, _ = squared_distance(factor, law.center, DENSITY_TOLERANCE)
        volume, volume_bar = log_volume(factor, -matrix_powers(p))
        return volume - squares / (2 * law.sigma**2), volume_bar - squares_bar / (2 * law.sigma**2)
    inputs = law.center, factor, matrix_powers(p)
    outputs = logarithm(*inputs)
    density = log_t(outputs.coordinates, law.sigma, law.strength_sd, pull_of(law), law.nu)
    bars = logarithm_pullback(*inputs, *outputs, density.x_bar, -1, 0)
    return density.value - outputs.log_jacobian, bars.factor_bar


def logpdf(
    corr: MatrixLike,
    center: MatrixLike,
    sigma: ArrayLike,
    *,
    nu: ArrayLike | None = None,
    strength_sd: ArrayLike = 0,
) -> Array:
    """The log density of correlation matrices, which equals ``pm.logp``.

    Parameters
    ----------
    corr : array_like or DataFrame
        A correlation matrix, or a stack.
    center : array_like or DataFrame
        A correlation matrix, or a stack. Labelled matrices are aligned by name.
    sigma : float or array_like
        The spread of `QACorrGaussian`.
    nu, strength_sd : float, optional
        Either selects `QACorrStudentT`'s law.

    Returns
    -------
    float or ndarray
        One value for each matrix: the density of its entries below the diagonal.

    Examples
    --------
    >>> print(qa.logpdf(np.eye(2), center=np.eye(2), sigma=0.2).round(3))
    1.037
    """
    law = chosen_law(center, sigma, nu, strength_sd)
    points, centers, *numbers = paired(
        correlations(corr, "corr", LARGEST_DISTRIBUTION),
        correlations(center, "center", LARGEST_DISTRIBUTION),
        *numbers_of(law),
    )
    law = checked_law(law._replace(center=centers), numbers)
    broadcast_batches({"corr": points.batch_shape} | {k: x.shape for k, x in law.numbers().items()})
    if law.sigma.shape == (points.p,) * 2 and not points.batch_shape and not centers.batch_shape:
        warn_of_batch("sigma", law.sigma.shape, points.p, stacklevel=2)
    return _log_density(points.factor, law)
