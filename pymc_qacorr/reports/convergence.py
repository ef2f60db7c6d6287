"""Rank-normalized ESS and R-hat (Vehtari et al., 2021) of many quantities at once.

The values are ArviZ's. It takes one quantity at a time, which is seconds for a table of path
coefficients or of many pairs. Arrays here have the axes (quantity, chain, draw).
"""

import math

import numpy as np
from scipy import fft
from scipy.special import ndtri

from pymc_qacorr.arrays import Array
from pymc_qacorr.compat.traces import tail_probabilities

_LEAST_DRAWS = 4
#: So many numbers stay in the processor's cache.
_NUMBERS_AT_ONCE = 60_000


def _halves(draws: Array) -> Array:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: Array, scores: Array) -> Array:
    """`scores` has an entry for twice each rank, since ties share the mean of their ranks."""
    flat = draws.reshape(len(draws), -1)
    order = np.argsort(flat, axis=1) + flat.shape[1] * np.arange(len(flat))[:, None]
    ordered, is_new = flat.ravel()[order], np.ones(flat.shape, dtype=bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(is_new)
    lengths = np.diff(starts, append=flat.size)
    result = np.empty(flat.size)
    result[order.ravel()] = np.repeat(scores[2 * (starts % flat.shape[1]) + lengths + 1], lengths)
    return result.reshape(draws.shape)


def _ess(draws: Array) -> Array:
    """By Geyer's initial monotone sequence."""
    _, n_chains, n = draws.shape
    means, length = draws.mean(axis=-1), fft.next_fast_len(2 * n)
    spectra = fft.rfft(draws - means[..., None], length)
    powers = np.mean(spectra.real**2 + spectra.imag**2, axis=1)
    covariances = fft.irfft(powers, length)[:, :n] / n
    within = covariances[:, :1] * n / (n - 1)
    total = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    rho = 1 - (within - covariances) / total
    rho[:, 0] = 1.0
    n_sums = max(n - 1, 2) // 2
    even = rho[:, : 2 * n_sums : 2]
    sums = even + rho[:, 1 : 2 * n_sums : 2]
    is_kept = np.logical_and.accumulate(sums > 0, axis=1)
    is_kept[:, -1] = False
    end = np.arange(len(rho)), is_kept.sum(axis=1)
    last = np.where((even[end] > 0) | (sums[end] >= 0), even[end], 0.0)
    time = -1 + 2 * np.sum(is_kept * np.minimum.accumulate(sums, axis=1), axis=1) + last
    ess = n_chains * n / np.maximum(time, 1 / math.log10(n_chains * n))
    return np.where(np.ptp(draws, axis=(1, 2)) > 0, ess, n_chains * n)


def _r_hat(draws: Array) -> Array:
    n, within = draws.shape[-1], draws.var(axis=-1, ddof=1).mean(axis=1)
    return np.sqrt(draws.mean(axis=-1).var(axis=1, ddof=1) / within + (n - 1) / n)


def _diagnostics(draws: Array, scores: Array, tails: list[float]) -> list[Array]:
    halves = _halves(draws)
    ranked = _normal_scores(halves, scores)
    ends = np.quantile(np.sort(draws.reshape(len(draws), -1)), tails, axis=1)
    of_tails = [_ess((halves <= end[:, None, None]).astype(float)) for end in ends]
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    r_hat = np.fmax(_r_hat(ranked), _r_hat(_normal_scores(folded, scores)))
    return [_ess(ranked), np.minimum(*of_tails), r_hat]


def convergence(draws: Array) -> dict[str, Array]:
    """``ess_bulk``, ``ess_tail`` and, for two or more chains, ``r_hat``."""
    count, n_chains, n_draws = draws.shape
    found = np.full((3, count), np.nan)
    size = 2 * (n_draws // 2) * n_chains
    scores = ndtri((np.arange(2 * size + 1) / 2 - 0.375) / (size + 0.25))
    step, tails = max(1, _NUMBERS_AT_ONCE // (n_chains * n_draws)), tail_probabilities()
    with np.errstate(divide="ignore", invalid="ignore"):  # A constant has no R-hat.
        for start in range(0, count if n_draws >= _LEAST_DRAWS else 0, step):
            found[:, start : start + step] = _diagnostics(
                draws[start : start + step], scores, tails
            )
    names = ["ess_bulk", "ess_tail", "r_hat"][: 2 + (n_chains > 1)]
    return dict(zip(names, found, strict=False))
