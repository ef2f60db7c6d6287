"""A population that its prior holds below all of its groups."""

from collections.abc import Iterator

import numpy as np

from pymc_qacorr.arrays import pairs_of
from pymc_qacorr.fits.row_fit import RowFit
from pymc_qacorr.inputs.labels import pair_names
from pymc_qacorr.reports.doubts import Doubt

#: On Fisher's z, for the median pair.
_LEAST_SHORTFALL = 0.1


def weak_population(fit: RowFit) -> Iterator[Doubt]:
    """For a fit with partial pooling."""
    population = pairs_of(fit.parameter("population", "row", "column").mean(axis=0))
    groups = pairs_of(fit.parameter("corr", fit.record.group_dim, "row", "column").mean(axis=0))
    signs = np.sign(groups.mean(axis=0))
    weakest = (signs * groups).min(axis=0)
    shortfalls = np.arctanh(weakest) - np.arctanh(signs * population)
    if np.median(shortfalls) > _LEAST_SHORTFALL:
        pair = int(np.argmax(weakest - signs * population))
        yield Doubt(
            "Most correlations of 'population' are weaker than in every group. For example, "
            f"({pair_names(fit.record.variables)[pair]}) is {population[pair]:.3f}, where the "
            f"weakest group has {signs[pair] * weakest[pair]:.3f}. Its prior expects weaker "
            f"correlations, and {len(groups)} groups are too few to overrule it.",
            "Report the groups' own matrices, and neither 'population' nor predictions for a new "
            'group. For one matrix that holds within all groups, fit with pooling="complete".',
        )
