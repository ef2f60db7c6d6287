"""Errors that hold when the model is wrong about how its studies differ.

The covariance of a quantity with a cluster's log-likelihood says how far that cluster moves the
posterior mean: the infinitesimal jackknife (Giordano and Broderick, 2023).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pymc_qacorr.arrays import Array

_N_BLOCKS = 8
#: That of two clusters. With less to go on, the sandwich says nothing.
_LARGEST_INFLATION = 2.0


def cluster_sums(values: Array, clusters: Array) -> Array:
    """The sums of rows, by their numbers in `clusters`."""
    ones, columns = np.ones(len(clusters)), np.arange(len(clusters))
    return sparse.csr_array((ones, (clusters, columns))) @ values


class Influence(NamedTuple):
    """The sum of the clusters' squared influences on each quantity."""

    squares: Array
    #: What Monte Carlo error would have added to it.
    noise: Array


def influence(quantities: Array, log_likelihood: Array) -> Influence:
    """From (draw, quantity) and (draw, cluster).

    Each block of draws gives an estimate of its own. The product of two is free of their noise.
    """
    deviations = quantities - quantities.mean(axis=0)
    scores = log_likelihood - log_likelihood.mean(axis=0)
    scores -= scores.mean(axis=1, keepdims=True)
    total = np.zeros((scores.shape[1], deviations.shape[1]))
    own_squares = np.zeros(deviations.shape[1])
    for block in np.array_split(np.arange(len(scores)), _N_BLOCKS):
        part = scores[block].T @ deviations[block] / len(scores)
        total += part
        own_squares += np.sum(part**2, axis=0)
    noisy = np.sum(total**2, axis=0)
    squares = np.maximum(noisy - own_squares, 0.0) * _N_BLOCKS / (_N_BLOCKS - 1)
    return Influence(squares, np.maximum(noisy - squares, 0.0))


class Allowance(NamedTuple):
    """What few clusters do to the sandwich. For K equal ones these are K/(K-1) and K-1."""

    inflation: float
    df: float


def allowance(design: Array, point: Array, clusters: Array) -> Allowance:
    """Those of a least-squares prediction at `point`, by Bell and McCaffrey's (2002) moments."""
    if not len(design):
        return Allowance(1.0, 1.0)
    weights = np.linalg.pinv(design).T @ point
    # The clusters' weighted residuals have the covariance diag(own) - fitted fitted'.
    own = cluster_sums(weights**2, clusters)
    fitted = cluster_sums(weights[:, None] * linalg.orth(design), clusters)
    lost = np.sum(fitted**2, axis=1)
    trace = np.sum(own - lost)
    if trace <= 1e-9 * own.sum():
        return Allowance(1.0, 1.0)
    squares = own @ own - 2 * own @ lost + np.sum((fitted.T @ fitted) ** 2)
    return Allowance(min(own.sum() / trace, _LARGEST_INFLATION), max(trace**2 / squares, 1.0))
