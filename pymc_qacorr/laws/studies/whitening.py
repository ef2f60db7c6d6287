"""A rough normal posterior for a pooled center, which gives its sampler round contours.

Studies know the overall strength far less well than the rest, and some pairs far better than
others. A diagonal mass matrix cannot follow either.
"""

from itertools import product

import numpy as np

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.geometry.logarithm import logarithm
from pymc_qacorr.geometry.tangent import coordinates_to_entries
from pymc_qacorr.inputs.reported import is_measured
from pymc_qacorr.laws.coordinates.guides import unguided
from pymc_qacorr.laws.coordinates.linear import Slopes
from pymc_qacorr.laws.coordinates.steps import ANCHORED, Guide
from pymc_qacorr.laws.studies.pattern import effective_size
from pymc_qacorr.laws.studies.stack_density import study_values

#: Spreads to try. The sampler's own adaptation mends a factor of two.
_SPREADS = 0.02 * 2.0 ** np.arange(6)
_TYPICAL_NU = 10.0
#: What is known of a coordinate that no study reports.
_PRIOR_SD = 0.5


def _spreads(studies: Array, sizes: Array, center: Array, given: tuple) -> tuple[float, float]:
    """The best σ and κ on a grid, unless they are given."""
    ones = np.ones(len(studies))
    centers, no_scales = np.broadcast_to(center, studies.shape), ones[:, None, None]
    grid = np.array(list(product(*(_SPREADS if x is None else [x] for x in given))))
    sigmas, strengths = grid.T[..., None] * ones
    scores = study_values(
        studies, centers, sigmas, strengths, _TYPICAL_NU * ones, no_scales, sizes * ones
    )
    return tuple(grid[np.argmax(scores.sum(axis=1))])


def center_guide(studies: Array, sizes: Array, center: Array, given: tuple) -> Guide:
    """Normal coordinates at the matrix `center`, stretched by a root of the posterior covariance.

    `given` holds σ and κ, each a number or None.
    """
    p, factor = len(center), np.linalg.cholesky(center)
    sigma, strength = _spreads(studies, sizes, center, given)
    below, identity = np.tril_indices(p, -1), np.eye(n_pairs(p))
    slopes = coordinates_to_entries(factor, identity)[:, below[0], below[1]].T
    pull = logarithm(factor, np.eye(p), np.zeros(p)).coordinates
    noises = 2 / effective_size(sizes, is_measured(studies).sum(axis=-1))
    precision = identity / _PRIOR_SD**2
    for study, noise in zip(studies, noises, strict=True):
        seen = slopes[~np.isnan(study[below])]
        along = strength * seen @ pull
        scale = (sigma**2 + noise) * seen @ seen.T + np.outer(along, along)
        precision = precision + seen.T @ np.linalg.solve(scale, seen)
    values, axes = np.linalg.eigh(precision)
    return unguided(p)._replace(
        chart=ANCHORED,
        fixed_sigma=1.0,
        sigma_multiple=0.0,
        ratios=values**-0.5,
        axes=axes.T,
        anchor=factor,
    )


def whitened_slopes(design: Array, center: Guide, prior_sd: float) -> Slopes:
    """Their posterior precision is about X'X ⊗ Ω + I / prior_sd².

    Ω is one study's share of the center's precision.
    """
    squares, left = np.linalg.eigh(design.T @ design)
    scales = (np.outer(squares, center.ratios**-2 / len(design)) + prior_sd**-2) ** -0.5
    return Slopes(0 * scales, left, scales, center.axes, np.full_like(scales, prior_sd))
