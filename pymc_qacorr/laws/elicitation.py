"""Choosing σ from things a statistician knows."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from scipy.optimize import brentq
from scipy.stats import norm

from pymc_qacorr.arrays import Array, MatrixLike, Seed
from pymc_qacorr.exceptions import AccuracyWarning
from pymc_qacorr.geometry.chart import correlation
from pymc_qacorr.geometry.metric import squared_distances
from pymc_qacorr.inputs.labels import pair_names
from pymc_qacorr.inputs.matrices import one_correlation
from pymc_qacorr.inputs.numbers import (
    check_sigma_limit,
    finite,
    largest_sigma,
    positive,
    positive_scalar,
    probability,
    whole_number,
)
from pymc_qacorr.inputs.reading import Matrices
from pymc_qacorr.laws.fitting.objective import profile_at
from pymc_qacorr.laws.normalizer.spherical import seconds_per_direction
from pymc_qacorr.laws.parameters import Law, one_law
from pymc_qacorr.laws.sampling.draws import draw_factors
from pymc_qacorr.laws.sampling.independent import (
    LARGEST_EXACT_SPREAD,
    lkj_factors,
)

_SEED = 0


def sigma_from_sample_size(n: ArrayLike) -> Any:
    """The σ of a center that is worth `n` observations: ``sqrt(2/n)``.

    That is the spread of the sample correlation matrix of n Gaussian rows, for n well above p.

    Parameters
    ----------
    n : float or array_like
        The number of observations. If the center comes from another period or population, use a
        smaller n than it was made from.

    Returns
    -------
    float or ndarray
        The sigma for each n.

    Examples
    --------
    >>> print(qa.sigma_from_sample_size(50))
    0.2
    """
    sizes = positive(n, "n")
    return np.sqrt(2 / (n if isinstance(n, pd.Series) else sizes))


def affordable_draws(p: int, sigma: float) -> int:
    """As many draws as a few seconds buy."""
    proposals = np.exp(0.1 * min(p * sigma, LARGEST_EXACT_SPREAD) ** 2)
    return int(np.clip(3 / (seconds_per_direction(p) * (4 + proposals)), 300, 40_000))


def _pair_draws(law: Law, n: int, rng: np.random.Generator) -> Array:
    rows, columns = np.triu_indices(len(law.center), 1)
    return correlation(draw_factors(law, (n,), rng))[:, rows, columns]


def draws_for(law: Law) -> int:
    """The Student-t rejects nothing."""
    return affordable_draws(len(law.center), float(law.sigma) if law.nu is None else 0.0)


def _pair_index(center: Matrices, pair: tuple[Hashable, Hashable]) -> int:
    labels = list(center.labels or range(center.p))
    if center.is_plain and all(isinstance(name, int | np.integer) for name in pair):
        labels = list(range(center.p))
    if len(pair) != 2 or pair[0] == pair[1] or not all(name in labels for name in pair):
        raise ValueError(f"pair must name two different variables of {labels}, not {pair!r}.")
    i, j = sorted(labels.index(name) for name in pair)
    return i * center.p - i * (i + 1) // 2 + j - i - 1


def _stretch_for(deviations: Array, template: Array, half_width: float, prob: float) -> float:
    """The factor on deviations in Fisher's z at which the widest pair just meets the interval."""
    with np.errstate(divide="ignore"):
        up, down = (np.arctanh(np.clip(template + s * half_width, -1, 1)) for s in (1, -1))
        room = np.where(deviations > 0, up, down) - np.arctanh(template)
        return float(1 / np.quantile(deviations / room, prob, axis=0).max())


def _warn_if_few(sigma: float, n: int) -> None:
    if (error := 0.9 / np.sqrt(n)) > 0.03:
        warnings.warn(
            f"sigma={sigma:.3g} rests on {n} draws and is uncertain by about {error:.0%}.",
            AccuracyWarning,
            stacklevel=3,
        )


def _student_sigma(
    start: Law,
    template: Array,
    chosen: slice | list[int],
    half_width: float,
    prob: float,
    rng: np.random.Generator,
) -> float:
    """Solve for σ on one set of random numbers, or at p = 2 with the t's own distribution."""
    n, seed = draws_for(start) // 2, rng.integers(2**63)

    def surplus(sigma: float) -> float:
        if len(start.center) == 2:
            z = np.arctanh(template[0])
            with np.errstate(divide="ignore"):
                ends = np.arctanh(np.clip(template[0] + np.array([-1, 1]) * half_width, -1, 1))
            scale = np.hypot(sigma / np.sqrt(2), start.strength_sd * z)
            return float(np.diff(stats.t.cdf(ends, start.nu, z, scale))[0] - prob)
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            draws = _pair_draws(start._replace(sigma=sigma), n, np.random.default_rng(seed))
        return float((np.abs(draws[:, chosen] - template) < half_width).mean(axis=0).min() - prob)

    low, high = 1e-3 * float(start.sigma), 1.5 * float(start.sigma)
    if surplus(low) < 0:
        raise ValueError(
            f"strength_sd={start.strength_sd:g} with nu={start.nu:g} alone spreads the correlation "
            f"wider than half_width={half_width:g}. Lower it, or widen the interval."
        )
    while surplus(high) > 0:
        low, high = high, 2 * high
    sigma = brentq(surplus, low, high, rtol=1e-12 if len(start.center) == 2 else 2e-3)
    _warn_if_few(sigma, n if len(start.center) > 2 else 10**9)
    return sigma


def sigma_from_interval(
    center: MatrixLike,
    half_width: float,
    prob: float = 0.9,
    *,
    pair: tuple[Hashable, Hashable] | None = None,
    nu: float | None = None,
    strength_sd: float = 0,
    rng: Seed = _SEED,
) -> float:
    """The σ at which a correlation is within ``±half_width`` of the center with probability `prob`.

    Parameters
    ----------
    center : float, array_like or DataFrame
        The center matrix, or one correlation for a 2×2 matrix.
    half_width : float
        How far the correlation may lie from the center's.
    prob : float, default 0.9
        The probability that it lies no farther.
    pair : tuple, optional
        The two variables meant, by label (by position, if there are none). By default the pair that
        varies most, so that the statement holds for each pair.
    nu, strength_sd : float, optional
        Either selects `QACorrStudentT`'s law.
    rng : int, Generator or SeedSequence, optional
        The seed of the draws. The default is fixed.

    Returns
    -------
    float
        Exact for two variables. Otherwise it is calibrated on draws, to about 0.5% at p ≤ 5.

    Warns
    -----
    AccuracyWarning
        If the error passes 3%.

    See Also
    --------
    prior_intervals : What that sigma says about every pair.

    Examples
    --------
    >>> print(f"{qa.sigma_from_interval(0.0, half_width=0.2, prob=0.9):.3f}")
    0.174
    """
    if np.isscalar(center):
        r = float(finite(center, "center"))
        center = [[1.0, r], [r, 1.0]]
    matrix = one_correlation(center, "center")
    half_width, prob = probability(half_width, "half_width"), probability(prob, "prob")
    chosen = slice(None) if pair is None else [_pair_index(matrix, pair)]
    template = matrix.values[np.triu_indices(matrix.p, 1)][chosen]
    r = np.abs(template).min()
    above = np.arctanh(r + half_width) - np.arctanh(r) if r + half_width < 1 else np.inf
    below = np.arctanh(r) - np.arctanh(r - half_width)
    limit = float(largest_sigma(matrix.factor))

    def surplus(sigma: float) -> float:
        return norm.cdf(np.sqrt(2) * above / sigma) - norm.cdf(-np.sqrt(2) * below / sigma) - prob

    if surplus(limit) > 0:
        raise ValueError(
            f"half_width={half_width:g} with prob={prob:g} holds for every usable sigma. Give a "
            "narrower interval, or use LKJ as the vague prior."
        )
    sigma, generator = brentq(surplus, 1e-12, limit, xtol=1e-14), np.random.default_rng(rng)
    if (law := one_law(matrix, sigma, nu, strength_sd)[1]).nu is not None:
        return _student_sigma(law, template, chosen, half_width, prob, generator)
    if matrix.p == 2:
        return sigma
    for share in (0.2, 0.3, 1.0):
        n = int(share * affordable_draws(matrix.p, sigma))
        draws = _pair_draws(Law(matrix.factor, sigma), n, generator)[:, chosen]
        deviations = np.arctanh(draws) - np.arctanh(template)
        # With many variables the spread grows faster than σ, so a full step would overshoot.
        growth = 1 + min(1.0, matrix.p * sigma**2 / 12)
        sigma = min(
            limit, sigma * _stretch_for(deviations, template, half_width, prob) ** (1 / growth)
        )
    _warn_if_few(sigma, n)
    return float(sigma)


def sigma_matching_lkj(center: MatrixLike, eta: float, *, rng: Seed = _SEED) -> float:
    """The σ whose mean squared distance from `center` is that of LKJ(`eta`).

    It separates the effect of a prior's center from that of its spread.

    Parameters
    ----------
    center : array_like or DataFrame
        A correlation matrix.
    eta : float
        LKJ's parameter.
    rng : int, Generator or SeedSequence, optional
        The seed of the draws. The default is fixed.

    Returns
    -------
    float
        The sigma. Its error, from up to 40,000 LKJ draws, is below 0.5%.

    Examples
    --------
    >>> print(f"{qa.sigma_matching_lkj(np.eye(2), eta=2):.1f}")
    0.8
    """
    matrix, eta = one_correlation(center, "center"), positive_scalar(eta, "eta")
    n = int(np.clip(2_000_000 / matrix.p**3, 8, 40_000))
    factors = lkj_factors(matrix.p, eta, (n,), np.random.default_rng(rng))
    spread = float(squared_distances(factors, matrix.factor).mean())
    profile = profile_at(matrix.factor, spread, "mle") if np.isfinite(spread) else None
    if profile is None or not np.isfinite(profile.log_normalizer):
        raise ValueError(f"eta={eta:g} gives matrices that are singular in float64. Raise eta.")
    check_sigma_limit(np.asarray(profile.sigma), matrix.factor)
    return float(profile.sigma)


def prior_intervals(
    center: MatrixLike,
    sigma: float,
    prob: float = 0.9,
    *,
    nu: float | None = None,
    strength_sd: float = 0,
    n_draws: int | None = None,
    rng: Seed = _SEED,
) -> pd.DataFrame:
    """What the prior says about each correlation.

    Parameters
    ----------
    center : array_like or DataFrame
        A correlation matrix.
    sigma : float
        The spread of `QACorrGaussian`.
    prob : float, default 0.9
        The probability of the equal-tailed interval.
    nu, strength_sd : float, optional
        Either selects `QACorrStudentT`'s law.
    n_draws : int, optional
        The number of draws. The default falls with the number of variables.
    rng : int, Generator or SeedSequence, optional
        The seed of the draws. The default is fixed.

    Returns
    -------
    DataFrame
        A row for each pair, with the `center`'s value, the prior's `mean` and `sd`, the interval's
        ends `lower` and `upper`, and their Monte Carlo error `mcse`.

    Examples
    --------
    >>> table = qa.prior_intervals([[1, 0.6], [0.6, 1]], sigma=0.3)
    >>> table[["lower", "upper"]].to_numpy().round(1)
    array([[0.3, 0.8]])
    """
    matrix, law = one_law(center, sigma, nu, strength_sd)
    tail = (1 - probability(prob, "prob")) / 2
    n = draws_for(law) if n_draws is None else whole_number(n_draws, "n_draws", 20)
    draws = _pair_draws(law, n, np.random.default_rng(rng))
    lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
    sd = draws.std(axis=0, ddof=1)
    columns = {
        "center": matrix.values[np.triu_indices(matrix.p, 1)],
        "mean": draws.mean(axis=0),
        "sd": sd,
        "lower": lower,
        "upper": upper,
        "mcse": sd * np.sqrt(tail * (1 - tail) / n) / norm.pdf(norm.ppf(tail)),
    }
    return pd.DataFrame(
        columns, pd.Index(pair_names(matrix.labels or range(matrix.p)), name="pair")
    )
