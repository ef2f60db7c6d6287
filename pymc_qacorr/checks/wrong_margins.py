"""Whether the means and scales of a model's own normal likelihood suit its data."""

from collections.abc import Iterator

import numpy as np
import scipy

from pymc_qacorr.arrays import Array
from pymc_qacorr.checks.findings import Finding
from pymc_qacorr.checks.row_shape import LEAST_ROWS, group_moments
from pymc_qacorr.fits.normal_terms import NormalTerm
from pymc_qacorr.inputs.labels import listing

#: For both tests together, over all cells.
_LEVEL = 0.01
#: Two means that are off by so many sds add 0.06 to a correlation.
_LEAST_OFFSET, _LEAST_STRETCH = 0.25, 1.25
#: With more gaps, the values that are left need not have the variable's mean and sd.
_LEAST_SEEN = 0.95


def _names(term: NormalTerm, flags: Array) -> str:
    return listing([repr(term.labels[j]) for j in np.flatnonzero(flags.any(axis=0))])


def wrong_margins(term: NormalTerm) -> Iterator[Finding]:
    """Over all rows, and within the rows of each matrix."""
    z, groupings = (term.values - term.means) / term.sds, (0 * term.groups, term.groups)
    counts, means, sds = np.hstack([group_moments(z, groups) for groups in groupings])
    n_rows = np.concatenate(list(map(np.bincount, groupings)))[:, None]
    is_judged = counts >= np.maximum(LEAST_ROWS, _LEAST_SEEN * n_rows)
    df, tail, faults = np.maximum(counts - 1, 1), _LEVEL / 4 / counts.size, []

    offsets, by_chance = np.abs(means), scipy.stats.norm.isf(tail) / np.sqrt(df)
    if (is_off := is_judged & (offsets > np.maximum(_LEAST_OFFSET, by_chance))).any():
        faults.append(
            f"the means of the variables {_names(term, is_off)} are off by up to "
            f"{offsets[is_off].max():.2g} standard deviations"
        )
    ratios = np.sqrt(counts / df) * sds + 1e-12
    stretches, chance = np.maximum(ratios, 1 / ratios), scipy.stats.chi2.cdf(df * ratios**2, df)
    is_significant = np.minimum(chance, 1 - chance) < tail
    if (is_off := is_judged & is_significant & (stretches > _LEAST_STRETCH)).any():
        faults.append(
            f"the standard deviations of the variables {_names(term, is_off)} are off by a factor "
            f"of up to {stretches[is_off].max():.2g}"
        )
    if faults:
        where = ", at least within the rows that share a matrix" * bool(term.groups.any())
        yield Finding(
            "margins",
            term.name,
            f"Compared with the data, {' and '.join(faults)}{where}. The correlations make up for "
            "that, and may even have the wrong sign.",
            "Learn each group's means and standard deviations, as qa.correlation_model does.",
        )
