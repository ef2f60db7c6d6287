"""The normalized density."""

from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.geometry.chart import matrix_powers
from pymc_qacorr.geometry.metric import squared_distances
from pymc_qacorr.geometry.volume import log_volume
from pymc_qacorr.inputs.labels import in_key_order
from pymc_qacorr.inputs.matrices import (
    LARGEST_DISTRIBUTION,
    broadcast_batches,
    correlations,
    paired,
)
from pymc_qacorr.inputs.numbers import warn_of_batch
from pymc_qacorr.laws.normalizer.estimate import default_log_normalizers
from pymc_qacorr.laws.parameters import checked_sigma


def log_entry_volume(factor: Array) -> Array:
    """Log of the Riemannian volume density on the off-diagonal entries."""
    return log_volume(factor, -matrix_powers(factor.shape[-1]))[0]


def logpdf(corr: MatrixLike, center: MatrixLike, sigma: ArrayLike) -> Array:
    """Log density on the off-diagonal entries, one value per matrix. Equals ``pm.logp``.

    ``log p(C) = -ρ²/2σ² - log Z(center, σ) + log J - (p+1)/2 log det C``
    """
    points, centers = paired(
        correlations(corr, "corr", LARGEST_DISTRIBUTION),
        correlations(center, "center", LARGEST_DISTRIBUTION),
    )
    scales = checked_sigma(in_key_order(sigma, points.keys, "sigma", "corr"), centers)
    broadcast_batches({"corr": points.batch_shape, "sigma": scales.shape})
    if scales.shape == (points.p,) * 2 and not points.batch_shape and not centers.batch_shape:
        warn_of_batch("sigma", scales.shape, points.p, stacklevel=2)
    log_kernel = -squared_distances(points.factor, centers.factor) / (2 * scales**2)
    log_z = default_log_normalizers(centers.factor, scales)[0]
    return log_kernel - log_z + log_entry_volume(points.factor)
