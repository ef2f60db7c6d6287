"""The density at zero of a quantity on Fisher's z, from its draws."""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from pymc_qacorr.arrays import Array

#: With fewer draws on one side of zero, the density there comes from the shape of all the draws.
_LEAST_BEYOND = 5
_N_BLOCKS = 10


class Density(NamedTuple):
    """Each has an entry for each quantity, and is NaN for a constant one."""

    log: Array
    error: Array
    #: Whether zero lies beyond the draws.
    is_beyond: Array


def _local_normal(sums: Array, width: Array) -> Array:
    """The log density at zero of the normal curve that fits best under a Gaussian kernel there.

    From the means of the kernel times 1, x and x². Unlike a plain kernel estimate, it is exact for
    a normal law even in its tail (Hjort and Jones, 1996).
    """
    mean = sums[1] / sums[0]
    variance = sums[2] / sums[0] - mean**2
    return np.log(sums[0] * width / np.sqrt(variance)) - mean**2 / (2 * variance)


def _far_tail(sums: Array, origin: Array) -> Array:
    """The log density at zero of the curve sech²(z) · sech^k(z - m) that fits all draws.

    From the means of cosh²(z) times 1, x and x², where x = z - `origin`. The first factor is a flat
    prior on a correlation, and the second has the shape of its likelihood. With few rows that falls
    far more slowly than a normal curve, which it becomes with many.
    """
    mean = sums[1] / sums[0]
    power = 1 + 1 / (sums[2] / sums[0] - mean**2)
    return np.log(sums[0]) - power * np.log(np.cosh(origin + mean)) - special.betaln(power / 2, 0.5)


def density_at_zero(draws: Array) -> Density:
    """From (draw, quantity). The error is a jackknife over blocks of consecutive draws."""
    n, spread = len(draws), scipy.stats.iqr(draws, axis=0, scale="normal")
    is_beyond = np.minimum(np.sum(draws <= 0, axis=0), np.sum(draws >= 0, axis=0)) < _LEAST_BEYOND
    width = np.where(spread > 1e-12, 3 * spread * n ** (-1 / 6), np.nan)
    origin = np.where(is_beyond, draws.mean(axis=0), 0.0)
    with np.errstate(all="ignore"):
        weights = np.where(is_beyond, np.cosh(draws) ** 2, scipy.stats.norm.pdf(draws, 0, width))
        terms = [weights * (draws - origin) ** power for power in range(3)]
        blocks = np.array_split(np.array(terms), _N_BLOCKS, axis=1)
        sums = np.stack([block.sum(axis=1) for block in blocks], axis=1)
        sizes, whole = np.array([[block.shape[1]] for block in blocks]), sums.sum(1, keepdims=True)
        # Of all draws, and then without each block.
        means = np.concatenate([whole / n, (whole - sums) / (n - sizes)], axis=1)
        logs = np.where(is_beyond, _far_tail(means, origin), _local_normal(means, width))
    logs[:, np.isnan(width)] = np.nan
    return Density(logs[0], np.sqrt((_N_BLOCKS - 1) * logs[1:].var(axis=0)), is_beyond)
