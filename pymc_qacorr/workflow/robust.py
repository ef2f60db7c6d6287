"""Robust errors of anything that is computed from draws of a correlation matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import AccuracyWarning, warn
from pymc_qacorr.inputs.labels import listing
from pymc_qacorr.workflow.draws import labels_of
from pymc_qacorr.workflow.evidence import Evidence
from pymc_qacorr.workflow.sandwich import allowance, influence

#: From matrices (..., p, p) to the rows of a table, (..., m).
Quantities = Callable[[Array], Array]

LEAST_CLUSTERS, _LEAST_DRAWS = 10, 32
#: The share of a squared error that Monte Carlo noise may have before it is taken out.
_MOST_NOISE = 0.5
_PROBING_DRAWS, _PROBING_STEP = 40, 1e-3


class Errors(NamedTuple):
    """Each has the shape (*batch, m)."""

    #: The posterior's, and the sandwich's.
    variance: Array
    robust_variance: Array
    noise: Array
    df: Array
    #: How many clusters of one size and weight the row is worth.
    n_clusters: Array

    def widening(self, tail: float) -> Array:
        """How many times wider than the posterior's the interval must be."""
        ratio = np.sqrt(self.robust_variance / np.where(self.variance > 0, self.variance, np.inf))
        return np.maximum(1.0, ratio * stats.t.isf(tail, self.df) / stats.norm.isf(tail))


def _reported(evidence: Evidence, draws: xr.DataArray) -> Array:
    """(pair, unit): whether the unit reports the pair. If that is unknown, one row for all."""
    observed, labels = evidence.observed, labels_of(draws)
    if observed is None or labels_of(observed) != labels:
        return np.ones((1, len(evidence.clusters)), dtype=bool)
    return ~np.isnan(observed.values[(slice(None), *np.triu_indices(len(labels), 1))]).T


def _allowances(evidence: Evidence, rows: Array, point: Array) -> tuple[float, float, float]:
    """The inflation, and one over the df with and without the weights, for the units in `rows`."""
    design, clusters = evidence.design[rows], evidence.clusters[rows]
    weighted = allowance(np.sqrt(evidence.weights[rows, None]) * design, point, clusters)
    return weighted.inflation, 1 / weighted.df, 1 / allowance(design, point, clusters).df


def _shares(matrices: Array, function: Quantities, groups: Array) -> Array:
    """(m, group): each row's share of its variance that comes from each group of pairs."""
    p, mean = matrices.shape[-1], matrices.mean(axis=0)
    moves = _PROBING_STEP * (matrices[:: max(1, len(matrices) // _PROBING_DRAWS)] - mean)
    variances = []
    for group in range(groups.max() + 1):
        mask = np.zeros((p, p))
        mask[np.triu_indices(p, 1)] = groups == group
        variances.append(function(mean + (mask + mask.T) * moves).var(axis=0) + 1e-300)
    return np.transpose(variances / np.sum(variances, axis=0))


def errors_of(
    evidence: Evidence, draws: xr.DataArray, function: Quantities, points: Array | None = None
) -> Errors:
    """`points` has a row of the moderators for each matrix of the batch; by default their means."""
    batch, matrices = draws.shape[2:-2], draws.values.reshape(-1, *draws.shape[2:])
    if len(matrices) < _LEAST_DRAWS:
        raise ValueError(f"robust errors need hundreds of draws, but idata has {len(matrices)}.")
    patterns, groups = np.unique(_reported(evidence, draws), axis=0, return_inverse=True)
    log_likelihood, found = evidence.by_cluster, []
    for index in np.ndindex(batch):
        own = matrices[:, *index]
        point = np.r_[
            1.0, np.zeros(evidence.design.shape[1] - 1) if points is None else points[index]
        ]
        allowances = np.array([_allowances(evidence, rows, point) for rows in patterns])
        inflation, per_df, per_plain_df = (_shares(own, function, groups.ravel()) @ allowances).T
        values = function(own)
        squares, noise = influence(values, log_likelihood)
        variance = np.where(np.ptp(values, axis=0) > 0, values.var(axis=0, ddof=1), 0.0)
        found.append(
            [variance, inflation * squares, inflation * noise, 1 / per_df, 1 + 1 / per_plain_df]
        )
    return Errors(*np.moveaxis(np.reshape(found, (*batch, 5, -1)), -2, 0))


def warn_if_doubtful(errors: Errors, names: list[str]) -> None:
    def named(flags: Any) -> str:
        rows = (flags & (errors.variance > 0)).reshape(-1, len(names)).any(axis=0)
        return listing([f"({name})" for name, flag in zip(names, rows, strict=True) if flag])

    if few := named(errors.n_clusters < LEAST_CLUSTERS - 0.5):
        warn(
            f"The robust errors of {few} rest on fewer than {LEAST_CLUSTERS} independent studies "
            "or clusters. Their intervals allow for that with a t quantile, but are rough: they "
            "may be much too wide or too narrow.",
            AccuracyWarning,
        )
    largest = np.maximum(errors.variance, errors.robust_variance)
    if noisy := named(errors.noise > _MOST_NOISE * largest):
        warn(
            f"The robust errors of {noisy} have a large Monte Carlo error. Sample more draws.",
            AccuracyWarning,
        )
