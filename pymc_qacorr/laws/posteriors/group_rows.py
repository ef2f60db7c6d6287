"""One group's rows with its means and sds, given its correlations and the slopes."""

import math
from typing import NamedTuple

from pymc_qacorr.compiled import (
    Matrix,
    Vector,
    empty,
    empty_stack,
    empty_vector,
    routine,
    viewer,
)
from pymc_qacorr.laws.coordinates.aligned_sds import alignment, alignment_pullback
from pymc_qacorr.laws.rows.row_density import total_density
from pymc_qacorr.linalg.basics import accumulate, add_to, new_vector
from pymc_qacorr.linalg.products import applied, product, weighted_rows


class Margins(NamedTuple):
    """A group's priors and coordinates, for each variable. A latent one has zeros throughout."""

    #: The arguments of `alignment`.
    information: Matrix
    at_rest: Vector
    counts: Vector
    #: The log sds are log_sds + log alignment + z sd_root.
    log_sds: Vector
    sd_root: Matrix
    #: The means, at the group's own `covariate_means`, are means + unit∘(z mean_root). The unit is
    #: the sd over the alignment if the group has the variable, and else 1.
    means: Vector
    mean_root: Matrix
    has_it: Vector
    covariate_means: Vector
    #: The normal priors of the log sds and the means: their centers, and 1 over their sds.
    sd_center: Vector
    sd_weight: Vector
    mean_center: Vector
    mean_weight: Vector


margins_in = viewer(Margins)


class Table(NamedTuple):
    """The fields of `Rows`, sorted by group."""

    values: Matrix
    is_seen: Matrix
    ones: Vector
    covariates: Matrix
    counts: Vector


class MarginPoint(NamedTuple):
    """One group's coordinates, or their gradients."""

    sds: Vector
    means: Vector


class GroupRows(NamedTuple):
    #: The log density of the rows and the coordinates, but for a constant.
    value: float
    corr_bar: Matrix
    sds: Vector
    #: Where the centered covariates are zero.
    means: Vector


class _Likelihood(NamedTuple):
    value: float
    corr_bar: Matrix
    log_sds_bar: Vector
    means_bar: Vector


@routine
def _likelihood(
    rows: Table, corr: Matrix, sds: Vector, means: Vector, slopes: Matrix, slopes_bar: Matrix
) -> _Likelihood:
    (n, p), covariance = rows.values.shape, empty_stack(1, len(sds), len(sds))
    residuals, corr_bar, log_sds_bar = empty(n, p), empty(p, p), new_vector(p, 0.0)
    for i in range(p):
        for j in range(p):
            covariance[0, i, j] = sds[i] * corr[i, j] * sds[j]
    for i in range(n):
        for j in range(p):
            residuals[i, j] = rows.values[i, j] - rows.ones[i] * means[j]
    if len(slopes):
        accumulate(residuals, -1.0, product(rows.covariates, slopes))
    value, covariance_bar, residuals_bar = total_density(
        covariance, residuals, rows.is_seen, new_vector(n, 0.0), rows.counts, new_vector(n, 1.0)
    )
    if len(slopes):
        accumulate(slopes_bar, -1.0, product(rows.covariates.T, residuals_bar))
    means_bar = weighted_rows(rows.ones, residuals_bar)
    for i in range(p):
        means_bar[i] = -means_bar[i]
        for j in range(p):
            corr_bar[i, j] = sds[i] * covariance_bar[0, i, j] * sds[j]
            log_sds_bar[i] += 2.0 * corr_bar[i, j] * corr[i, j]
    return _Likelihood(value, corr_bar, log_sds_bar, means_bar)


@routine
def group_rows(
    rows: Table,
    packed_margins: Vector,
    corr: Matrix,
    z: MarginPoint,
    z_bar: MarginPoint,
    slopes: Matrix,
    slopes_bar: Matrix,
) -> GroupRows:
    """The gradients for z and the slopes are added in place."""
    own, p, value = margins_in(packed_margins, packed_margins), len(corr), 0.0
    aligned = alignment(corr, own.information, own.at_rest, own.counts)
    log_units, moves = weighted_rows(z.sds, own.sd_root), weighted_rows(z.means, own.mean_root)
    sds, units, means = empty_vector(p), empty_vector(p), weighted_rows(own.covariate_means, slopes)
    sd_scores, mean_scores = empty_vector(p), empty_vector(p)
    for j in range(p):
        log_units[j] += own.log_sds[j]
        unit = math.exp(log_units[j])
        sds[j], units[j] = unit * aligned.ratios[j], unit if own.has_it[j] else 1.0
        own_mean = own.means[j] + units[j] * moves[j]
        means[j] = own_mean - means[j]
        sd_scores[j] = (math.log(sds[j]) - own.sd_center[j]) * own.sd_weight[j]
        mean_scores[j] = (own_mean - own.mean_center[j]) * own.mean_weight[j]
        value += own.has_it[j] * log_units[j] - 0.5 * (sd_scores[j] ** 2 + mean_scores[j] ** 2)

    fit = _likelihood(rows, corr, sds, means, slopes, slopes_bar)
    ratios_bar, log_units_bar, moves_bar = empty_vector(p), empty_vector(p), empty_vector(p)
    for j in range(p):
        log_sd_bar = fit.log_sds_bar[j] - sd_scores[j] * own.sd_weight[j]
        moves_bar[j] = (fit.means_bar[j] - mean_scores[j] * own.mean_weight[j]) * units[j]
        log_units_bar[j] = log_sd_bar + own.has_it[j] * (1.0 + moves_bar[j] * moves[j])
        ratios_bar[j] = log_sd_bar / aligned.ratios[j]
    for k in range(len(slopes)):
        add_to(slopes_bar[k], -own.covariate_means[k], fit.means_bar)
    add_to(z_bar.sds, 1.0, applied(own.sd_root, log_units_bar))
    add_to(z_bar.means, 1.0, applied(own.mean_root, moves_bar))
    inputs = corr, own.information, own.at_rest, own.counts
    accumulate(fit.corr_bar, 1.0, alignment_pullback(*inputs, *aligned[:], ratios_bar))
    return GroupRows(value + fit.value, fit.corr_bar, sds, means)
