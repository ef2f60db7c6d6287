"""Application 1: mixtures of rolling correlation matrices, scored on later windows."""

import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture

import pymc_qacorr as qa
from examples.data import stock_prices
from examples.paper.study import main, timed

WINDOW, BLOCK = 60, 3
#: Technology, banking, oil and health care, chosen before any fit.
STOCKS = ["AAPL", "JPM", "XOM", "JNJ"]


def window_correlations(prices):
    """Correlations of daily log returns in windows that do not overlap."""
    returns = np.log(prices.sort_index()).diff().iloc[1:]
    starts = range(0, len(returns) - WINDOW + 1, WINDOW)
    return np.array(
        [returns.iloc[start : start + WINDOW].corr(min_periods=WINDOW) for start in starts]
    )


def coordinate_systems(matrices):
    """Each baseline's coordinates, and the log Jacobian that puts its density on the entries."""
    p = matrices.shape[-1]
    entries = matrices[(..., *np.tril_indices(p, -1))]
    return {
        "Normalized Cholesky": (
            qa.to_chart(matrices),
            -(p + 1) / 2 * np.linalg.slogdet(matrices)[1],
        ),
        "Fisher coordinates": (np.arctanh(entries), -np.log1p(-(entries**2)).sum(axis=1)),
        "Raw off-diagonals": (entries, np.zeros(len(entries))),
    }


def block_interval(differences, n_resamples, rng):
    """A 95% noncircular moving-block bootstrap interval for the mean."""
    n = len(differences)
    starts = rng.integers(n - BLOCK + 1, size=(n_resamples, -(-n // BLOCK), 1))
    indices = (starts + np.arange(BLOCK)).reshape(n_resamples, -1)[:, :n]
    return np.quantile(differences[indices].mean(axis=1), [0.025, 0.975])


def study(prices, n_resamples=50_000, seed=5):
    """The paper's protocol on any DataFrame of prices, one column per asset and a row per day.

    The windows are split in time as the paper's 50, 12 and 21; the middle part is not used,
    because nothing is tuned.
    """
    matrices = window_correlations(prices)
    train, test = slice(round(len(matrices) * 50 / 83)), slice(round(len(matrices) * 62 / 83), None)
    if len(matrices) < 12:
        raise ValueError(f"prices needs at least {12 * WINDOW + 1} rows, but has {len(prices)}.")
    rng, scores, seconds, components = np.random.default_rng(seed), {}, {}, {}
    for name, method in (("QA Fréchet mixture", "frechet"), ("QA exact mixture", "mle")):
        fit, seconds[name] = timed(
            qa.fit_mixture, matrices[train], 2, seed, method=method, progressbar=False
        )
        scores[name] = fit.logpdf(matrices[test])
        mean_correlations = fit.centers[(..., *np.tril_indices(prices.shape[1], -1))].mean(axis=1)
        components[name] = pd.DataFrame(
            {"weight": fit.weights, "sigma": fit.sigmas, "mean r": mean_correlations}
        )
    for name, (points, log_jacobian) in coordinate_systems(matrices).items():
        baseline = GaussianMixture(2, covariance_type="spherical", n_init=8, random_state=seed)
        seconds[name] = timed(baseline.fit, points[train])[1]
        scores[name] = baseline.score_samples(points[test]) + log_jacobian[test]
    scores = pd.DataFrame(scores)
    differences = scores.rsub(scores["QA Fréchet mixture"], axis=0)
    low, high = np.transpose(
        [block_interval(differences[n].to_numpy(), n_resamples, rng) for n in scores]
    )
    table = {
        "score": scores.mean(),
        "SE": scores.sem(),
        "QA Fréchet minus it": differences.mean(),
        "paired SE": differences.sem(),
        "low": low,
        "high": high,
        "windows won by QA": (differences > 0).sum(),
        "seconds": pd.Series(seconds),
    }
    return {
        "Windows": pd.Series({"all": len(matrices), "training": train.stop, "test": len(scores)}),
        "Held-out log density": pd.DataFrame(table, index=scores.columns),
        "Components": pd.concat(components),
    }


def run(quick=False, n_jobs=-1):
    prices = stock_prices()[STOCKS]
    return study(prices[-2000:], 1000) if quick else study(prices)


if __name__ == "__main__":
    main(run)
