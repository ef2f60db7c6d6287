"""Whether rows look like draws from the normal law that a model gives them."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pymc_qacorr.arrays import Array, pairs_of, sums_by
from pymc_qacorr.checks.findings import Finding
from pymc_qacorr.fits.normal_terms import NormalTerm
from pymc_qacorr.fits.row_fit import RowFit
from pymc_qacorr.inputs.labels import Labels, listing, pair_names
from pymc_qacorr.records.row_record import ROWS

#: For each test, over all pairs or all cells.
_LEVEL = 0.01
#: Intervals that should be this much wider cover 83% in place of 90%.
_LEAST_WIDENING = 1.2
_LEAST_ROWS, _MOST_LEVELS = 10, 7
#: A mean that is off by so many sds adds 0.06 to a correlation, and such a scale about as much.
_LEAST_OFFSET, _LEAST_STRETCH = 0.25, 1.25


def _standardized(residuals: Array, groups: Array) -> tuple[Array, Array, Array]:
    """Within each group: the counts, means and sds (group, variable)."""
    is_seen, filled = ~np.isnan(residuals), np.nan_to_num(residuals)
    counts = sums_by(is_seen.astype(float), groups)
    means = sums_by(filled, groups) / np.maximum(counts, 1)
    squares = sums_by(is_seen * (filled - means[groups]) ** 2, groups)
    return counts, means, np.sqrt(squares / np.maximum(counts, 1))


def _squared_influences(z: Array) -> tuple[Array, Array]:
    """For each pair, the sum over rows of u², and their number. NaN is a gap.

    A row moves Fisher's z by u/n, with u = (xy - r(x² + y²)/2) / (1 - r²). Normal rows have E u² =
    1.
    """
    seen, x = (~np.isnan(z)).astype(float), np.nan_to_num(z)
    n, squares, cubes, fourths = seen.T @ seen, (x**2).T @ seen, (x**3).T @ x, (x**4).T @ seen
    r = np.clip(x.T @ x / np.sqrt(squares * squares.T + 1e-300), -0.9999, 0.9999)
    total = (
        (1 + r**2 / 2) * ((x**2).T @ x**2)
        - r * (cubes + cubes.T)
        + r**2 / 4 * (fourths + fourths.T)
    )
    return pairs_of(total / (1 - r**2) ** 2), pairs_of(n)


def non_normal(
    name: str, labels: Labels, residuals: Array, groups: Array
) -> Iterator[Finding | str]:
    counts, means, sds = _standardized(residuals, groups)
    z = (residuals - means[groups]) / np.where(sds > 0, sds, np.nan)[groups]
    large = np.flatnonzero(counts.max(axis=1) >= _LEAST_ROWS)
    if not len(large):
        yield f"that needs a group of {_LEAST_ROWS} rows"
        return
    totals, n = np.sum([_squared_influences(z[groups == k]) for k in large], axis=0)
    ratios, n = totals / np.maximum(n, 1), np.maximum(n, 1)
    # For normal rows u² has the variance 8, and the cube root of its mean is nearly normal.
    by_chance = (1 + stats.norm.isf(_LEVEL / len(n)) * np.sqrt(8 / n) / 3) ** 3
    if (is_wide := ratios > np.maximum(by_chance, _LEAST_WIDENING**2)).any():
        names = [f"({pair_names(labels)[i]})" for i in np.argsort(-ratios) if is_wide[i]]
        yield Finding(
            "non_normal",
            name,
            f"The rows are too far from normal for the intervals of {listing(names)}: their errors "
            f"are up to {np.sqrt(ratios[is_wide].max()):.1f} times the posterior's.",
            "Report them with robust=True. Also look for outliers, for codes such as -99 that "
            "stand for a missing value, and for skewed columns that need a log.",
        )


def looks_ordinal(name: str, labels: Labels, values: Array) -> Iterator[Finding]:
    columns = [x[~np.isnan(x)] for x in values.T]
    counts = [len(np.unique(x)) for x in columns]
    if few := [
        repr(label)
        for label, x, count in zip(labels, columns, counts, strict=True)
        if count <= _MOST_LEVELS and len(x) >= 4 * count > 0
    ]:
        yield Finding(
            "looks_ordinal",
            name,
            f"The columns {listing(few)} have at most {_MOST_LEVELS} values each, like ordinal "
            "answers, but were treated as continuous. Coarse answers correlate less than what they "
            "measure.",
            "For the correlations behind the answers, name them in ordinal= of "
            "qa.correlation_model.",
        )


def shapes(term: NormalTerm) -> Iterator[Finding | str]:
    yield from non_normal(
        term.name, term.labels, (term.values - term.means) / term.sds, term.groups
    )
    yield from looks_ordinal(term.name, term.labels, term.values)


def recorded_shapes(fit: RowFit) -> Iterator[Finding | str]:
    """Those of a `correlation_model`, whose groups have their own means and scales."""
    rows = fit.data[0]
    values = np.where(rows.is_seen, rows.values, np.nan)
    means = rows.covariates @ fit.slopes().mean(axis=0)
    yield from shapes(
        NormalTerm(ROWS, fit.record.variables, values, means, np.ones(1), rows.groups)
    )


def wrong_margins(term: NormalTerm) -> Iterator[Finding]:
    """Over all rows, and within the rows of each matrix."""
    z = (term.values - term.means) / term.sds
    parts = [_standardized(z, groups) for groups in (0 * term.groups, term.groups)]
    counts, means, sds = map(np.vstack, zip(*parts, strict=True))
    df, level = np.maximum(counts - 1, 1), _LEVEL / 4 / counts.size
    is_off = np.abs(means) > np.maximum(_LEAST_OFFSET, stats.norm.isf(level) / np.sqrt(df))
    ratios = np.sqrt(counts / df) * sds
    least, most = (np.sqrt(stats.chi2.ppf(q, df) / df) for q in (level, 1 - level))
    is_stretched = (ratios < np.minimum(least, 1 / _LEAST_STRETCH)) | (
        ratios > np.maximum(most, _LEAST_STRETCH)
    )
    faults = []
    for flags, what, sizes, words in (
        (is_off, "means", np.abs(means), "are off by up to {:.2g} standard deviations"),
        (
            is_stretched,
            "standard deviations",
            np.fmax(ratios, 1 / (ratios + 1e-12)),
            "are off by a factor of up to {:.2g}",
        ),
    ):
        if (flags := flags & (counts >= _LEAST_ROWS)).any():
            names = listing([repr(term.labels[j]) for j in np.flatnonzero(flags.any(axis=0))])
            faults.append(f"the {what} of the variables {names} {words.format(sizes[flags].max())}")
    if faults:
        where = ", at least within the rows that share a matrix" * (len(counts) > 2)
        yield Finding(
            "margins",
            term.name,
            f"Compared with the data, {' and '.join(faults)}{where}. The correlations make up for "
            "that, and may even have the wrong sign.",
            "Learn the means and standard deviations, for each group, as qa.correlation_model "
            "does.",
        )
