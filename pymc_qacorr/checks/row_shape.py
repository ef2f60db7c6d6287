"""Whether rows look like draws from the normal law that a model gives them."""

from collections.abc import Iterator

import numpy as np
import scipy

from pymc_qacorr.arrays import Array, pairs_of, sums_by
from pymc_qacorr.checks.findings import Finding
from pymc_qacorr.exceptions import Unanswerable
from pymc_qacorr.fits.normal_terms import NormalTerm
from pymc_qacorr.fits.row_fit import RowFit
from pymc_qacorr.inputs.labels import Labels, listing, pair_names
from pymc_qacorr.records.row_record import AS_SUMS, ROWS

#: Over all pairs.
_LEVEL = 0.01
#: Intervals that should be this much wider cover 83% in place of 90%.
_LEAST_WIDENING = 1.2
#: Where the intervals are robust, only a widening that points to a few odd rows is worth a word.
_ODD_WIDENING = 2.0
_LOOK_FOR = (
    "outliers, for codes such as -99 that stand for a missing value, and for skewed columns that "
    "need a log."
)
LEAST_ROWS, _MOST_LEVELS = 10, 7


def group_moments(residuals: Array, groups: Array) -> tuple[Array, Array, Array]:
    """Within each group: the counts, means and sds (group, variable)."""
    is_seen, filled = ~np.isnan(residuals), np.nan_to_num(residuals)
    counts = sums_by(is_seen.astype(float), groups)
    means = sums_by(filled, groups) / np.maximum(counts, 1)
    squares = sums_by(is_seen * (filled - means[groups]) ** 2, groups)
    return counts, means, np.sqrt(squares / np.maximum(counts, 1))


def _squared_influences(z: Array) -> tuple[Array, Array]:
    """For each pair, the sum over rows of u², and their number. NaN is a gap.

    A row moves Fisher's z by u/n, with u = (xy - r(x² + y²)/2) / (1 - r²). For normal rows, u² has
    the mean 1.
    """
    seen, x = (~np.isnan(z)).astype(float), np.nan_to_num(z)
    n, x2, x4 = seen.T @ seen, (x**2).T @ seen, (x**4).T @ seen
    x2y2, x3y = (x**2).T @ x**2, (x**3).T @ x
    r = np.clip(x.T @ x / np.sqrt(x2 * x2.T + 1e-300), -0.9999, 0.9999)
    total = (1 + r**2 / 2) * x2y2 - r * (x3y + x3y.T) + r**2 / 4 * (x4 + x4.T)
    return pairs_of(total / (1 - r**2) ** 2), pairs_of(n)


def non_normal(
    name: str, labels: Labels, residuals: Array, groups: Array, is_robust: bool = False
) -> Iterator[Finding | str]:
    counts, means, sds = group_moments(residuals, groups)
    z = (residuals - means[groups]) / np.where(sds > 0, sds, np.nan)[groups]
    large = np.flatnonzero(counts.max(axis=1) >= LEAST_ROWS)
    if not len(large):
        yield f"that needs a group of {LEAST_ROWS} rows"
        return
    totals, n = np.sum([_squared_influences(z[groups == k]) for k in large], axis=0)
    ratios, n = totals / np.maximum(n, 1), np.maximum(n, 1)
    # For normal rows u² has the variance 8, and the cube root of its mean is nearly normal.
    by_chance = (1 + scipy.stats.norm.isf(_LEVEL / len(n)) * np.sqrt(8 / n) / 3) ** 3
    least = _ODD_WIDENING if is_robust else _LEAST_WIDENING
    if not (is_wide := ratios > np.maximum(by_chance, least**2)).any():
        return
    names = listing([f"({pair_names(labels)[i]})" for i in np.argsort(-ratios) if is_wide[i]])
    widening = f"up to {np.sqrt(ratios[is_wide].max()):.1f} times as wide as"
    if is_robust:
        message = (
            f"A few rows have much of the say in the correlations of {names}. The intervals allow "
            f"for that, and are {widening} for normal rows."
        )
        yield Finding("non_normal", name, message, f"Look for {_LOOK_FOR}")
    else:
        message = (
            f"The rows are too far from normal for the intervals of {names}, which should be "
            f"{widening} the posterior's."
        )
        advice = f"Report them with robust=True. Also look for {_LOOK_FOR}"
        yield Finding("non_normal", name, message, advice)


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
            f"Columns with at most {_MOST_LEVELS} values, like ordinal answers, were treated as "
            f"continuous: {listing(few)}. Coarse answers correlate less than what they measure.",
            "For the correlations behind the answers, name them in ordinal= of "
            "qa.correlation_model. If the rows are in clusters, keep the scores and say so.",
        )


def shapes(term: NormalTerm, is_robust: bool = False) -> Iterator[Finding | str]:
    residuals = (term.values - term.means) / term.sds
    yield from non_normal(term.name, term.labels, residuals, term.groups, is_robust)
    yield from looks_ordinal(term.name, term.labels, term.values)


def recorded_shapes(fit: RowFit) -> Iterator[Finding | str]:
    """Those of a `correlation_model`, whose groups have their own means and scales."""
    if fit.record.form == AS_SUMS:
        raise Unanswerable("That needs the rows, but a lazy frame is reduced to sums.")
    if fit.is_ordinal().all():
        yield "all columns are ordinal"
        return
    rows = fit.rows()[0]
    values, means = np.where(rows.is_seen, rows.values, np.nan), rows.covariates @ fit.slopes()
    term = NormalTerm(ROWS, fit.record.variables, values, means, np.ones(1), rows.groups)
    yield from shapes(term, is_robust=True)
