"""The normalized log density of each study at each draw of its parameters, in NumPy."""

from collections.abc import Mapping

import numpy as np
from scipy.special import gammaln

from pymc_qacorr.arrays import Array
from pymc_qacorr.laws.student import log_t_constant
from pymc_qacorr.laws.studies.stack_density import study_densities

#: The kernel also returns gradients, so it gets only so many entries at a time.
_ENTRIES_AT_ONCE = 2_000_000
_PARAMETERS = ("center", "sigma", "strength_sd", "nu", "pair_scales", "n")


def log_likelihoods(studies: Array, parameters: Mapping[str, Array]) -> Array:
    """Of shape (draws, studies). The parameters lead with two such axes, which may broadcast."""
    given = [np.asarray(parameters[name]) for name in _PARAMETERS]
    batch = np.broadcast_shapes((len(studies),), *(x.shape[:2] for x in given))
    full = [np.broadcast_to(x, batch + x.shape[2:]) for x in given]
    step, values = max(1, _ENTRIES_AT_ONCE // studies.size), np.empty(batch)
    for start in range(0, batch[0], step):
        draws = slice(start, start + step)
        values[draws] = study_densities(studies, *(x[draws] for x in full)).values
    n_pairs = np.tril(~np.isnan(studies), -1).sum(axis=(-2, -1))
    return values + log_t_constant(np.asarray(parameters["nu"]), n_pairs, np, gammaln)
