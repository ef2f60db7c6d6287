"""The guide for each matrix, from a rough estimate of it and the rows behind each of its pairs."""

import numpy as np

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.geometry.logarithm import logarithm
from pymc_qacorr.laws.coordinates.steps import ANCHORED, AT_CENTER, VINE, Guide
from pymc_qacorr.laws.coordinates.vine import vine_coordinates

#: With so many rows for each variable, a matrix needs only a trace of shrinkage to stay regular.
AMPLE_ROWS = 3
#: Up to this ratio of two pairs' posterior precisions, normal coordinates do as well as a vine.
_MOST_UNEVEN = 4.0


def unguided(p: int, n: float = 0.0) -> Guide:
    """Non-centered coordinates, or those that n rows at the center would give."""
    d, nothing = n_pairs(p), np.empty((0, 0))
    return Guide(
        chart=AT_CENTER,
        estimated=np.zeros(d),
        sizes=np.full(d, n),
        fixed_sigma=0.0,
        sigma_multiple=1.0,
        ratios=np.empty(0),
        axes=nothing,
        bend=0.0,
        anchor=nothing,
        order=nothing,
    )


def typical_size(pair_sizes: Array) -> Array:
    """The mean over the pairs that have any rows."""
    pairs = pair_sizes[..., *np.triu_indices(pair_sizes.shape[-1], 1)]
    return pairs.sum(axis=-1) / np.maximum(np.sum(pairs > 0, axis=-1), 1)


def _vine_order(pair_sizes: Array) -> Array:
    return np.eye(pair_sizes.shape[-1])[np.argsort(-pair_sizes.sum(axis=-1), kind="stable")]


def needs_vine(pair_sizes: Array, sigma: float) -> Array:
    """For each matrix, whether its rows fit a thin sheet that a vine makes flat."""
    order, p = _vine_order(pair_sizes), pair_sizes.shape[-1]
    precisions, below = 1 + sigma**2 * (order @ pair_sizes @ order.mT) / 2, np.tril_indices(p, -1)
    own = precisions[..., *below]
    is_ample = pair_sizes[..., *below].max(axis=-1) > AMPLE_ROWS * p
    is_uneven = own.max(axis=-1) > _MOST_UNEVEN * own.min(axis=-1)
    # The sheet is curved here too if a well-measured pair is given a badly measured one.
    along_rows = np.minimum.accumulate(precisions, axis=-1)
    within_first = np.minimum.accumulate(np.diagonal(along_rows, axis1=-2, axis2=-1), axis=-1)
    given = np.minimum(along_rows, within_first[..., None, :])[..., *below]
    return is_ample & is_uneven & (own <= _MOST_UNEVEN * given).all(axis=-1)


def guided(
    estimates: Array, pair_sizes: Array, sigma: float, is_far: Array, origin: Array | None = None
) -> Guide:
    """The guides of a batch of matrices, whose prior has a spread of about `sigma`.

    A matrix that `is_far` from its center is anchored. A learned center lies near the factor
    `origin`. Without one it is the identity, where each coordinate belongs to one pair.
    """
    p, anchors, order = estimates.shape[-1], np.linalg.cholesky(estimates), _vine_order(pair_sizes)
    chart = np.select([needs_vine(pair_sizes, sigma), is_far], [VINE, ANCHORED], AT_CENTER)
    below, is_at_center, is_vine = np.tril_indices(p, -1), chart == AT_CENTER, chart == VINE
    estimated = np.zeros((*chart.shape, n_pairs(p)))
    sizes = estimated + typical_size(pair_sizes)[..., None]
    if is_at_center.any():
        base = np.eye(p) if origin is None else origin
        estimated[is_at_center] = logarithm(base, anchors[is_at_center], np.zeros(p)).coordinates
        if origin is None:
            sizes[is_at_center] = pair_sizes[is_at_center][:, *below]
    if is_vine.any():
        estimated[is_vine] = vine_coordinates(anchors[is_vine], order[is_vine])
        sizes[is_vine] = (order @ pair_sizes @ order.mT)[is_vine][:, *below]
    return unguided(p)._replace(
        chart=chart,  # type: ignore[arg-type]  # A batch has one for each matrix.
        estimated=estimated,
        sizes=sizes,
        fixed_sigma=sigma * ~is_at_center,
        sigma_multiple=1.0 * is_at_center,
        anchor=anchors,
        order=order,
    )
