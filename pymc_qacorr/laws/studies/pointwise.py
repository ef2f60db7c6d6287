"""The normalized log density of each study at each draw of its parameters, in NumPy."""

from collections.abc import Mapping

import numpy as np

from pymc_qacorr.arrays import Array
from pymc_qacorr.geometry.chart import correlation_factor
from pymc_qacorr.inputs.reported import is_measured
from pymc_qacorr.laws.studies.pattern import effective_size, fishers_size
from pymc_qacorr.laws.studies.stack_density import LEAST_PIVOT, study_densities, study_values

_PARAMETERS = ("center", "sigma", "strength_sd", "nu", "pair_scales", "n")


def former_sizes(studies: Array, sizes: Array) -> Array:
    """The sample sizes at which this law is that of traces before format 4.

    There the noise grew with the number of variables for a study on Fisher's z, too.
    """
    is_kept = is_measured(studies)
    blocks = np.where(is_kept[:, :, None] & is_kept[:, None, :], studies, np.eye(is_kept.shape[-1]))
    is_complete = (np.diagonal(correlation_factor(blocks), axis1=1, axis2=2) > LEAST_PIVOT).all(
        axis=1
    )
    shortfalls = fishers_size(sizes) - effective_size(sizes, is_kept.sum(axis=-1))
    return np.where(is_complete, sizes, sizes - shortfalls)


def _for_each(studies: Array, parameters: Mapping[str, Array]) -> list[Array]:
    """The kernels' parameters, which lead with the axes (draw, study)."""
    given = [np.asarray(parameters[name]) for name in _PARAMETERS]
    batch = np.broadcast_shapes((len(studies),), *(x.shape[:2] for x in given))
    return [np.broadcast_to(x, batch + x.shape[2:]) for x in given]


def center_gradients(studies: Array, parameters: Mapping[str, Array]) -> Array:
    """Those of `log_likelihoods` for each study's own center, of shape (draws, studies, p, p)."""
    return study_densities(studies, *_for_each(studies, parameters)).center_bars


def log_likelihoods(studies: Array, parameters: Mapping[str, Array]) -> Array:
    """Of shape (draws, studies). The parameters lead with two such axes, which may broadcast.

    The kernel copies them for each study, so `Studies.log_likelihood` passes few draws at a time.
    """
    return study_values(studies, *_for_each(studies, parameters))
