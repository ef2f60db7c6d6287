"""A fixed center and sigma, checked together."""

from typing import Any

import numpy as np

from pymc_qacorr.arrays import Array, MatrixLike
from pymc_qacorr.inputs.labels import in_key_order
from pymc_qacorr.inputs.matrices import broadcast_batches, one_correlation
from pymc_qacorr.inputs.numbers import check_sigma_limit, positive, positive_scalar
from pymc_qacorr.inputs.reading import Matrices


def checked_sigma(sigma: Any, center: Matrices) -> Array:
    """Scales that broadcast with the centers, and are usable with them."""
    scales = positive(in_key_order(sigma, center.keys, "sigma", center.name), "sigma")
    broadcast_batches({center.name: center.batch_shape, "sigma": scales.shape})
    check_sigma_limit(scales, center.factor)
    return scales


def one_law(center: MatrixLike, sigma: Any) -> tuple[Matrices, float]:
    matrix = one_correlation(center, "center")
    return matrix, float(checked_sigma(positive_scalar(sigma, "sigma"), matrix))


def distinct_laws(center: Array, sigma: Array) -> tuple[list[tuple[Array, float]], np.ndarray]:
    """The distinct (factor, sigma) pairs of a batch, and each member's index among them."""
    p = center.shape[-1]
    batch = np.broadcast_shapes(center.shape[:-2], sigma.shape)
    table = np.empty((*batch, p * p + 1))
    table[..., :-1], table[..., -1] = center.reshape(*center.shape[:-2], -1), sigma
    rows, index = np.unique(table.reshape(-1, p * p + 1), axis=0, return_inverse=True)
    return [(row[:-1].reshape(p, p), float(row[-1])) for row in rows], index.reshape(batch)
