"""The weighted-nodes core: every integration rule reduces its nodes here, in bounded memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_qacorr.arrays import Array


class Tally(NamedTuple):
    """What is kept of one replicate: its weights' total, and averages under those weights."""

    log_total: float
    log_total_of_squares: float
    mean_squared_distance: float
    mean_coordinates: Array
    n_nodes: int


class Integral(NamedTuple):
    """An estimate of log Z, with the drift still in normal coordinates."""

    value: float
    stderr: float
    ess: float
    mean_squared_distance: float
    mean_coordinates: Array
    n_nodes: int
    rule: str


def tally(log_weights: Array, coordinates: Array) -> Tally:
    """Reduce nodes, given in normal coordinates, whose weights sum to an estimate of Z."""
    peak = float(log_weights.max())
    if peak == -np.inf:
        return Tally(
            log_total=peak,
            log_total_of_squares=peak,
            mean_squared_distance=0.0,
            mean_coordinates=np.zeros(coordinates.shape[1]),
            n_nodes=len(log_weights),
        )
    weights = np.exp(log_weights - peak)
    total = weights.sum()
    return Tally(
        log_total=peak + np.log(total),
        log_total_of_squares=2 * peak + float(np.log(weights @ weights)),
        mean_squared_distance=weights @ np.einsum("ij,ij->i", coordinates, coordinates) / total,
        mean_coordinates=weights @ coordinates / total,
        n_nodes=len(weights),
    )


def relative_spreads(strata: Sequence[Sequence[Tally]]) -> Array:
    """Each stratum's standard deviation between replicates, as a share of the whole integral."""
    totals = [np.array([replicate.log_total for replicate in stratum]) for stratum in strata]
    peak = max(total.max() for total in totals)
    scaled = [np.exp(total - peak) for total in totals]
    whole = sum(total.mean() for total in scaled)
    return np.array([total.std(ddof=1) if len(total) > 1 else 0.0 for total in scaled]) / whole


def combine(strata: Sequence[Sequence[Tally]], rule: str) -> Integral:
    """Average independent replicates within each stratum, and add the strata up."""
    counts = np.array([len(stratum) for stratum in strata])
    shares = np.repeat(-np.log(counts), counts)
    totals, squares, distances, means, sizes = (
        np.array(column) for column in zip(*(t for stratum in strata for t in stratum), strict=True)
    )
    value = float(logsumexp(totals + shares))
    weights = softmax(totals + shares)
    return Integral(
        value=value,
        stderr=float(np.sqrt(np.sum(relative_spreads(strata) ** 2 / counts))),
        ess=float(np.exp(2 * value - logsumexp(squares + 2 * shares))),
        mean_squared_distance=float(weights @ distances),
        mean_coordinates=weights @ means,
        n_nodes=int(sizes.sum()),
        rule=rule,
    )


def log_flat_normalizer(d: int, sigma: float | Array) -> Array:
    """log Z if the space were flat: the leading Laplace term."""
    return 0.5 * d * np.log(2 * np.pi * np.square(sigma))
