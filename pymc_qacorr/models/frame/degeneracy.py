"""Columns that have no correlation, or an exact one, and pairs that the data never show."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_qacorr.arrays import Array, pairs_of, sums_by
from pymc_qacorr.exceptions import warn
from pymc_qacorr.inputs.labels import listing, pair_names
from pymc_qacorr.laws.rows.rough_estimate import RoughEstimate, regressions, within_groups
from pymc_qacorr.laws.rows.weighted_rows import Rows
from pymc_qacorr.models.frame.dataset import Dataset

#: What is left of a column that others explain exactly, and of a constant one, relative to it.
_DEPENDENT, _CONSTANT = 1e-6, 1e-13
#: Fewer equal values in a group are an ordinary tie.
_LEAST_CONSTANT = 3
#: Among so few rows more than variables, rounded values fall on a line by chance.
_SPARE_ROWS, _SPARE_ROWS_IN_GROUP = 1, 4
_MOST_PATTERNS, _MOST_PAIRS = 10, 3


def _columns(dataset: Dataset, flags: ArrayLike) -> str:
    return listing([repr(dataset.roles.variables[j]) for j in np.flatnonzero(flags)])


def constant_cells(dataset: Dataset, few: Rows) -> Array:
    """(group, variable): where a continuous variable does not vary. An error if it does nowhere."""
    plain, n_groups = few._replace(covariates=few.covariates[:, :0]), len(dataset.keys)
    counts, _, squares, _ = regressions(plain, n_groups)
    varies = squares > _CONSTANT**2 * sums_by(few.values**2, few.groups, n_groups)
    if (is_empty := counts.sum(axis=0) == 0).any():
        raise ValueError(f"data has no value in {_columns(dataset, is_empty)}. Leave it out.")
    if counts.max() == 1:
        raise ValueError(
            f"data has only one row{' in each group' * (n_groups > 1)}, so there is no correlation "
            "to estimate. To score so few new rows, add qa.MvNormalRows to the fitted model."
        )
    if (is_constant := ~varies.any(axis=0)).any():
        where = f" within each group of {dataset.roles.groups!r}" * (n_groups > 1)
        raise ValueError(
            f"data is constant in {_columns(dataset, is_constant)}{where}, so there is no "
            "correlation to estimate. Leave it out of variables."
        )
    cells = ~varies & (counts >= _LEAST_CONSTANT) & (dataset.n_levels == 0)
    if places := [
        f"{dataset.roles.variables[j]!r} in group {dataset.keys[k]!r}"
        for k, j in np.argwhere(cells)
    ]:
        warn(
            f"data is constant for {listing(places)}, which no normal variable is. Those values "
            "are treated as missing, so that variable's mean, sd and correlations there do not "
            "come from that group. If it has only a few levels, name it in ordinal= instead."
        )
    return cells


def _dependent(columns: Array, sizes: Array) -> Array:
    """Which columns are linearly dependent. `sizes` are their lengths before centering."""
    scaled = columns / np.where(sizes > 0, sizes, 1.0)
    padded = np.vstack([scaled, np.zeros((scaled.shape[1],) * 2)])
    _, singular, axes = np.linalg.svd(padded, full_matrices=False)
    return (np.abs(axes[singular < _DEPENDENT]) > 1e-3).any(axis=0)


def check_covariates(dataset: Dataset, few: Rows) -> None:
    centered = within_groups(few.covariates, few, len(dataset.keys))
    flags = _dependent(centered, np.linalg.norm(few.covariates, axis=0))
    if names := [repr(x) for x in dataset.covariate_means.index[flags]]:
        groups = ", or follow from the groups, which have their own means" * (len(dataset.keys) > 1)
        raise ValueError(
            f"covariates: {listing(names)} are constant, or follow from each other{groups}. Leave "
            "one out."
        )


def _exactly_related(rows: Rows, chosen: Array, spare: int, has_covariates: bool) -> Array:
    """Which of the `chosen` variables others determine, in the rows that have all of these."""
    own, flags = rows.taken(np.flatnonzero(rows.is_seen[:, chosen].all(axis=1))), chosen & False
    groups, numbers = np.unique(own.groups, return_inverse=True)
    own, q = own._replace(groups=numbers), own.covariates.shape[1] * has_covariates
    if own.counts.sum() - len(groups) - q < chosen.sum() + spare:
        return flags
    values = within_groups(own.values[:, chosen], own, len(groups))
    sizes = np.linalg.norm(values, axis=0)
    if q:
        design = within_groups(own.covariates, own, len(groups))
        design /= np.linalg.norm(design, axis=0) + 1e-300
        values = values - design @ np.linalg.lstsq(design, values, rcond=1e-7)[0]
    varies = sizes > _CONSTANT * np.linalg.norm(own.values[:, chosen], axis=0)
    flags[np.flatnonzero(chosen)[varies]] = _dependent(values[:, varies], sizes[varies])
    return flags


def _suspects(rows: Rows, correlations: Array, eligible: Array) -> list[Array]:
    """Sets of variables to test: the closest pairs, and the commonest patterns of gaps."""
    p, closeness = len(eligible), np.triu(np.abs(correlations) * np.outer(eligible, eligible), 1)
    closest = np.argsort(-closeness, axis=None)[:_MOST_PAIRS]
    pairs = [np.isin(range(p), divmod(k, p)) for k in closest if closeness.flat[k] > 0.3]
    patterns, numbers = np.unique(rows.is_seen & eligible, axis=0, return_inverse=True)
    commonest = np.argsort(-np.bincount(numbers.ravel(), rows.counts))[:_MOST_PATTERNS]
    return pairs + [x for x in patterns[commonest] if x.any()]


def check_independent(dataset: Dataset, few: Rows, rough: RoughEstimate, each_group: bool) -> None:
    """An exact relation makes the likelihood unbounded."""
    for chosen in _suspects(few, rough.pooled, np.ones(len(dataset.levels), dtype=bool)):
        if (flags := _exactly_related(few, chosen, _SPARE_ROWS, True)).any():
            others = ", or follow from the covariates" * bool(dataset.roles.covariates)
            where = " within the groups" * (len(dataset.keys) > 1)
            raise ValueError(
                f"The columns {_columns(dataset, flags)} are copies or exact linear functions of "
                f"each other{where}, as a total is of its parts{others}. Leave one out of "
                "variables."
            )
    for k in np.flatnonzero(rough.sizes > _SPARE_ROWS_IN_GROUP) if each_group else ():
        own = few.taken(np.flatnonzero(few.groups == k))
        for chosen in _suspects(own, rough.correlations[k], dataset.n_levels == 0):
            if (flags := _exactly_related(own, chosen, _SPARE_ROWS_IN_GROUP, False)).any():
                raise ValueError(
                    f"In group {dataset.keys[k]!r}, the columns {_columns(dataset, flags)} are "
                    "exact linear functions of each other. Leave out one of them or that group, or "
                    "name them in ordinal= if they have only a few levels."
                )


def warn_of_unseen_pairs(dataset: Dataset, pair_counts: Array, each_group: bool) -> None:
    counts, names = pairs_of(pair_counts), pair_names(dataset.roles.variables)
    is_unseen = counts.sum(axis=0) == 0
    pairs = [f"({names[i]})" for i in np.flatnonzero(is_unseen)]
    if each_group:
        lacks = np.argwhere((counts == 0) & ~is_unseen)
        pairs += [f"({names[i]}) in group {dataset.keys[k]!r}" for k, i in lacks]
    if pairs:
        warn(
            f"No row has both of {listing(pairs)}. There the correlation comes from the prior, and "
            "from the need for a valid matrix."
        )
