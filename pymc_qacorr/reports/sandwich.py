"""Errors that hold when the model is wrong about how its studies differ.

The covariance of a quantity with a cluster's log-likelihood says how far that cluster moves the
posterior mean: the infinitesimal jackknife (Giordano and Broderick, 2023). A cluster pulls the fit
toward itself and so hides part of that, which is put back for each one, as Bell and McCaffrey's
(2002) CR2 does.
"""

from typing import NamedTuple

import numpy as np
import scipy

from pymc_qacorr.arrays import Array, sums_by

_N_BLOCKS = 8
#: Of a cluster that nearly decides a quantity alone, what is left is mostly noise.
_LARGEST_LEVERAGE = 0.95
#: The degrees of freedom take the units of a cluster to be this much correlated, after Imbens and
#: Kolesár (2016). At 0 the intervals beside one large cluster are too short, and at 0.5 too long.
_WITHIN_CLUSTER = 0.05


class Errors(NamedTuple):
    """Each has an entry for each quantity."""

    #: The posterior's, and the sandwich's.
    variance: Array
    robust_variance: Array
    #: What Monte Carlo error would have added to the latter.
    noise: Array
    df: Array
    #: How many clusters report it, and how many of one size and weight these are worth.
    n_reporting: Array
    n_equal: Array

    @property
    def ratio(self) -> Array:
        """The sandwich's error over the posterior's."""
        return np.sqrt(self.robust_variance / np.where(self.variance > 0, self.variance, np.inf))

    def widening(self, tail: float | Array) -> Array:
        """How many times wider than the posterior's an interval with this tail must be."""
        robust = self.ratio * scipy.stats.t.isf(tail, self.df)
        return np.maximum(1.0, robust / scipy.stats.norm.isf(tail))


class Allowance(NamedTuple):
    """What few or unequal clusters do. For K equal ones these are 1/K, K/(K-1) and K-1."""

    #: For each cluster its share of the variance, and the factor on its squared influence.
    shares: Array
    inflations: Array
    df: float


def _satterthwaite(weights: Array, basis: Array, clusters: Array, inflations: Array) -> float:
    """The degrees of freedom of the corrected sum of squares: tr(C)² / tr(C²).

    C is the covariance of the clusters' weighted residuals. It is kept as diag(d) + left right',
    since there may be thousands of clusters.
    """
    rho, weights = _WITHIN_CLUSTER, weights * np.sqrt(inflations)[clusters]
    sums, totals = sums_by(weights, clusters), sums_by(basis, clusters)
    fitted, shared = sums_by(weights[:, None] * basis, clusters), sums[:, None] * totals
    d = (1 - rho) * sums_by(weights**2, clusters) + rho * sums**2
    of_fitted = rho * (fitted @ (totals.T @ totals) - shared) - (1 - rho) * fitted
    left, right = np.hstack([fitted, shared]), np.hstack([of_fitted, -rho * fitted])
    diagonal = np.sum(left * right, axis=1)
    squares = d @ d + 2 * d @ diagonal + np.sum((left.T @ left) * (right.T @ right))
    return max(np.sum(d + diagonal) ** 2 / squares, 1.0)


def allowance(design: Array, row: Array, clusters: Array) -> Allowance:
    """That of a least-squares prediction at `row`. A unit that does not count has only zeros."""
    weights, basis = np.linalg.pinv(design, 1e-9).T @ row, scipy.linalg.orth(design, 1e-9)
    # The clusters' weighted residuals have the covariance diag(own) - fitted fitted'.
    own = sums_by(weights**2, clusters)
    fitted = sums_by(weights[:, None] * basis, clusters)
    lost, total = np.sum(fitted**2, axis=1), own.sum() + 1e-300
    leverages = np.where(own > 1e-12 * total, lost / np.maximum(own, 1e-300), 0.0)
    inflations = 1 / (1 - np.minimum(leverages, _LARGEST_LEVERAGE))
    if np.sum(own - lost) <= 1e-9 * total:
        return Allowance(own / total, np.ones(len(own)), 1.0)
    return Allowance(own / total, inflations, _satterthwaite(weights, basis, clusters, inflations))


class Influence(NamedTuple):
    #: (cluster, quantity): how far each cluster moves each quantity.
    moves: Array
    #: The sums of their squares, and what Monte Carlo error would have added to these.
    squares: Array
    noise: Array


def influence(values: Array, scores: Array, shares: Array, inflations: Array) -> Influence:
    """From (draw, quantity), the centered log-likelihood (draw, cluster), and the `Allowance`.

    Each block of draws gives an estimate of its own. The product of two is free of their noise.
    """
    deviations, roots = values - values.mean(axis=0), np.sqrt(inflations)
    moves = np.zeros((scores.shape[1], values.shape[1]))
    own_squares = np.zeros(values.shape[1])
    for rows in np.array_split(np.arange(len(scores)), _N_BLOCKS):
        part = scores[rows].T @ deviations[rows] / len(scores)
        part = roots * (part - shares * part.sum(axis=0))  # Their sum is the prior's pull.
        moves += part
        own_squares += np.sum(part**2, axis=0)
    noisy = np.sum(moves**2, axis=0)
    squares = np.maximum(noisy - own_squares, 0.0) * _N_BLOCKS / (_N_BLOCKS - 1)
    return Influence(moves, squares, np.maximum(noisy - squares, 0.0))
