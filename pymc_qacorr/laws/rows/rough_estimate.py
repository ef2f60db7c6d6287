"""Rough estimates from rows. They center the priors of the margins, and guide the sampler."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_qacorr.arrays import Array, n_pairs, sums_by, unit_diagonal
from pymc_qacorr.geometry.metric import DENSITY_TOLERANCE, squared_distance
from pymc_qacorr.laws.coordinates.guides import AMPLE_ROWS, typical_size
from pymc_qacorr.laws.rows.row_density import total_density
from pymc_qacorr.laws.rows.weighted_rows import Rows

_EM_STEPS = 25
_LEAST_SHRINKAGE = 1e-4


def group_means(values: Array, rows: Rows, n_groups: int) -> Array:
    """(group, column), for columns that all `rows` have; zero for a group without any."""
    counts = sums_by(rows.counts, rows.groups, n_groups)
    sums = sums_by(rows.ones[:, None] * values, rows.groups, n_groups)
    return sums / np.maximum(counts, 1)[:, None]


def within_groups(values: Array, rows: Rows, n_groups: int) -> Array:
    return values - rows.ones[:, None] * group_means(values, rows, n_groups)[rows.groups]


class Regressions(NamedTuple):
    """Of each variable by itself on the groups and the covariates, in the rows that have it."""

    #: (group, variable): the rows that have it, the mean where the covariates are zero, and the
    #: residuals' sum of squares.
    counts: Array
    intercepts: Array
    squares: Array
    slopes: Array


def regressions(rows: Rows, n_groups: int) -> Regressions:
    p = rows.values.shape[1]
    intercepts, slopes = np.empty((n_groups, p)), np.empty((rows.covariates.shape[1], p))
    for j in range(p):
        own = rows.taken(np.flatnonzero(rows.is_seen[:, j]))
        columns = np.column_stack([own.covariates, own.values[:, j]])
        centered, means = within_groups(columns, own, n_groups), group_means(columns, own, n_groups)
        units = np.linalg.norm(own.covariates, axis=0) + 1e-300
        slopes[:, j] = np.linalg.lstsq(centered[:, :-1] / units, centered[:, -1], 1e-7)[0] / units
        intercepts[:, j] = means[:, -1] - means[:, :-1] @ slopes[:, j]
    residuals = rows.is_seen * rows.residuals(intercepts, slopes)
    return Regressions(
        counts=sums_by(rows.counts[:, None] * rows.is_seen, rows.groups, n_groups),
        intercepts=intercepts,
        squares=sums_by(residuals**2, rows.groups, n_groups),
        slopes=slopes,
    )


def _shrinkage(sizes: Array, p: int) -> Array:
    return np.where(sizes > AMPLE_ROWS * p, _LEAST_SHRINKAGE, p + 5)


def _by_em(standardized: Rows, target: Array, shrinkage: Array) -> Array:
    """Each group's correlations, with `target` counted as so many further rows.

    An EM step for a covariance Σ is 2 Σ (∂ log L / ∂Σ) Σ / n.
    """
    rows = standardized
    n, shrinkage = sums_by(rows.counts, rows.groups, len(shrinkage)), shrinkage[:, None, None]
    covariances, weights = np.tile(target, (len(n), 1, 1)), np.ones(len(rows.values))
    n = n[:, None, None]
    for _ in range(_EM_STEPS):
        slope = total_density(
            covariances, rows.values, rows.is_seen, rows.groups, rows.counts, weights
        )[1]
        scatters = n * covariances + 2 * covariances @ slope @ covariances
        covariances = (scatters + scatters.mT + 2 * shrinkage * target) / (2 * (n + shrinkage))
    return unit_diagonal(covariances)


def _best_shrinkage(correlations: Array, n: float) -> float:
    """The number of rows that an inverse Wishart around the identity is most likely worth."""
    p, squares = len(correlations), n * np.maximum(np.linalg.eigvalsh(correlations), 0)
    worth = np.geomspace(_LEAST_SHRINKAGE, p + 5, 50)
    df = p + 1 + worth
    evidence = special.multigammaln((df + n) / 2, p) - special.multigammaln(df / 2, p)
    evidence += p * df / 2 * np.log(worth) - (df + n) / 2 * np.log(worth[:, None] + squares).sum(1)
    return worth[evidence.argmax()]


def _pooled(standardized: Rows, n: float) -> Array:
    """Few rows are shrunk only as far as the default prior would shrink them."""
    rows, p = standardized._replace(groups=0 * standardized.groups), standardized.values.shape[1]
    [plain] = _by_em(rows, np.eye(p), np.full(1, _LEAST_SHRINKAGE))
    if n > AMPLE_ROWS * p:
        return plain
    return _by_em(rows, np.eye(p), np.full(1, _best_shrinkage(plain, n)))[0]


def _information(correlations: Array, rows: Rows) -> Array:
    """With residuals of zero, the log likelihood's slope is minus half of it."""
    zeros, weights = np.zeros_like(rows.values), np.ones(len(rows.values))
    slope = total_density(correlations, zeros, rows.is_seen, rows.groups, rows.counts, weights)[1]
    return -(slope + slope.mT)


class RoughEstimate(NamedTuple):
    #: (group, variable, variable): how many rows have both.
    pair_counts: Array
    #: (group, variable): the means at each group's own mean of the covariates, which is next.
    means: Array
    covariate_means: Array
    slopes: Array
    sds: Array
    #: For each variable its typical sd within a group, and how far the groups' log sds scatter.
    typical_sd: Array
    log_sd_spread: Array
    #: For each variable its mean and sd over all rows.
    location: Array
    scale: Array
    #: Each group's correlations, and those within all groups together.
    correlations: Array
    pooled: Array
    #: For each group, the sum over its rows of the inverse of the correlations that the row has.
    information: Array

    @property
    def pair_sizes(self) -> Array:
        """The degrees of freedom behind each pair."""
        return np.maximum(self.pair_counts - 1, 0)

    @property
    def sizes(self) -> Array:
        return typical_size(self.pair_sizes)

    @property
    def counts(self) -> Array:
        return np.diagonal(self.pair_counts, axis1=1, axis2=2)

    def spread(self) -> float:
        """The sigma of the groups with ample rows, less their sampling noise; or else zero."""
        p = len(self.pooled)
        if (is_ample := self.sizes > AMPLE_ROWS * p).sum() < 2:
            return 0.0
        own, count = self.correlations[is_ample], is_ample.sum()
        factors, center = np.linalg.cholesky(own), np.linalg.cholesky(own.mean(axis=0))
        squares = squared_distance(factors, center, DENSITY_TOLERANCE)[0] / n_pairs(p)
        excess = squares * count / (count - 1) - 2 / self.sizes[is_ample]
        return float(np.sqrt(max(np.mean(excess), 0.0)))


def _overall(rows: Rows) -> tuple[Array, Array]:
    as_one = rows._replace(groups=0 * rows.groups, covariates=rows.covariates[:, :0])
    counts, means, squares, _ = regressions(as_one, 1)
    return means[0], np.sqrt(squares / counts)[0]


def rough_estimate(rows: Rows, n_groups: int) -> RoughEstimate:
    """Each variable must vary."""
    counts, intercepts, squares, slopes = regressions(rows, n_groups)
    location, scale = _overall(rows)
    df = np.maximum(counts - 1, 0)
    varies = squares > 1e-20 * df * scale**2
    log_sds = 0.5 * np.log(np.where(varies, squares / np.maximum(df, 1), scale**2))
    weights = varies * np.minimum(df, 10) + 1e-12  # One large group must not speak for all.
    typical = np.average(log_sds, axis=0, weights=weights)
    scatter = np.average((log_sds - typical) ** 2, axis=0, weights=weights)
    share = varies * 2 * df / (2 * df + 1)
    sds = np.exp(share * log_sds + (1 - share) * typical)

    pair_counts, p = rows.pair_counts(n_groups), len(scale)
    sizes = typical_size(np.maximum(pair_counts - 1, 0))
    residuals = rows.is_seen * rows.residuals(intercepts, slopes) / sds[rows.groups]
    standardized = rows._replace(values=residuals)
    pooled = _pooled(standardized, sizes.sum())
    correlations = pooled[None]
    if n_groups > 1:
        correlations = _by_em(standardized, pooled, _shrinkage(sizes, p))
    covariate_means = group_means(rows.covariates, rows, n_groups)
    return RoughEstimate(
        pair_counts=pair_counts,
        means=np.where(counts > 0, intercepts + covariate_means @ slopes, location),
        covariate_means=covariate_means,
        slopes=slopes,
        sds=sds,
        typical_sd=np.exp(typical),
        log_sd_spread=np.sqrt(scatter),
        location=location,
        scale=scale,
        correlations=correlations,
        pooled=pooled,
        information=_information(correlations, rows),
    )
