"""One group's means and sds from their coordinates, given its correlations. It runs as a twin."""

import math
from typing import NamedTuple

from pymc_qacorr.compiled import Matrix, Vector, empty, empty_vector, routine
from pymc_qacorr.laws.coordinates.aligned_sds import Alignment, alignment, alignment_pullback
from pymc_qacorr.linalg.products import applied, weighted_rows


class Margins(NamedTuple):
    """A group's priors and coordinates, for each variable. A latent one has zeros throughout."""

    #: The arguments of `alignment`.
    information: Matrix
    at_rest: Vector
    counts: Vector
    #: The log sds are log_sds + log alignment + z sd_root.
    log_sds: Vector
    sd_root: Matrix
    #: The means, at the group's own mean of the covariates, are means + unit∘(z mean_root). The
    #: unit is the sd over the alignment if the group has the variable, and else 1.
    means: Vector
    mean_root: Matrix
    has_it: Vector
    #: The normal priors of the log sds and the means: their centers, and 1 over their sds.
    sd_center: Vector
    sd_weight: Vector
    mean_center: Vector
    mean_weight: Vector


class Normal(NamedTuple):
    """The law of the group's rows."""

    means: Vector
    sds: Vector
    covariance: Matrix
    #: The log prior of the coordinates but for a constant, as a vector of one entry.
    log_prior: Vector
    # The rest is for the pullback.
    aligned: Alignment
    units: Vector
    sd_scores: Vector


@routine
def normal_at(own: Margins, corr: Matrix, sds_z: Vector, means_z: Vector) -> Normal:
    p, aligned = len(corr), alignment(corr, own.information, own.at_rest, own.counts)
    log_units, means = weighted_rows(sds_z, own.sd_root), weighted_rows(means_z, own.mean_root)
    sds, units, sd_scores, covariance = (
        empty_vector(p),
        empty_vector(p),
        empty_vector(p),
        empty(p, p),
    )
    log_prior = empty_vector(1)
    log_prior[0] = 0.0
    for j in range(p):
        log_unit = own.log_sds[j] + log_units[j]
        unit = math.exp(log_unit)
        sds[j], units[j] = unit * aligned.ratios[j], own.has_it[j] * unit + (1.0 - own.has_it[j])
        means[j] = own.means[j] + units[j] * means[j]
        sd_scores[j] = (math.log(sds[j]) - own.sd_center[j]) * own.sd_weight[j]
        mean_score = (means[j] - own.mean_center[j]) * own.mean_weight[j]
        log_prior[0] += own.has_it[j] * log_unit - 0.5 * (sd_scores[j] ** 2 + mean_score**2)
        for i in range(j + 1):
            covariance[i, j] = covariance[j, i] = sds[i] * corr[i, j] * sds[j]
    return Normal(means, sds, covariance, log_prior, aligned, units, sd_scores)


class NormalGradient(NamedTuple):
    corr: Matrix
    sds_z: Vector
    means_z: Vector


@routine
def normal_pullback(
    own: Margins, corr: Matrix, normal: Normal, covariance_bar: Matrix, means_bar: Vector
) -> NormalGradient:
    """With the log prior's own gradient. `covariance_bar` is symmetric."""
    means, sds, covariance, _, aligned, units, sd_scores = normal
    p = len(corr)
    ratios_bar, log_units_bar, moves_bar = empty_vector(p), empty_vector(p), empty_vector(p)
    for j in range(p):
        log_sd_bar = -sd_scores[j] * own.sd_weight[j]
        for i in range(p):
            log_sd_bar += 2.0 * covariance_bar[i, j] * covariance[i, j]
        mean_bar = means_bar[j] - (means[j] - own.mean_center[j]) * own.mean_weight[j] ** 2
        log_units_bar[j] = log_sd_bar + own.has_it[j] * (1.0 + mean_bar * (means[j] - own.means[j]))
        ratios_bar[j], moves_bar[j] = log_sd_bar / aligned.ratios[j], mean_bar * units[j]
    corr_bar = alignment_pullback(
        corr, own.information, own.at_rest, own.counts, *aligned[:], ratios_bar
    )
    for i in range(p):
        for j in range(p):
            corr_bar[i, j] += sds[i] * covariance_bar[i, j] * sds[j]
    return NormalGradient(
        corr_bar, applied(own.sd_root, log_units_bar), applied(own.mean_root, moves_bar)
    )
