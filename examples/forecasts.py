"""Forecast next month's stock correlations, on the way from a long-run center to the recent past.

Every method sees the same standardized daily returns, is fitted on the first 300 months, and
forecasts each later month from the months before it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.optimize import minimize, minimize_scalar
from scipy.signal import lfilter

import pymc_qacorr as qa
from examples.data import save, stock_shocks
from examples.scores import log_densities, predictive_score

N_STOCKS, N_FITTED = 10, 300
#: Months that only start the averages off.
N_SKIPPED = 12


def correlation_of(covariance):
    scales = covariance.diagonal(axis1=-2, axis2=-1) ** 0.5
    return covariance / scales[..., None] / scales[..., None, :]


def recent_past(matrices, memory):
    """For each month but the first, the weighted mean of those before it."""
    count, p, _ = matrices.shape
    lags = np.subtract.outer(np.arange(count - 1), np.arange(count))
    weights = (lags >= 0) * memory ** np.abs(lags)
    means = (weights / weights.sum(axis=1)[:, None]) @ matrices.reshape(count, -1)
    return means.reshape((count - 1, p, p))


def past_of(scatters, memory, long_memory, share):
    """The recent past, on two time scales."""
    short, long = (recent_past(scatters, x) for x in (memory, long_memory))
    return correlation_of(share * short + (1 - share) * long)


def moving_center_model(months):
    """Each month's sample correlations are observed. The first few only serve as a past."""
    scatters, sizes = np.array([x.T @ x for x in months]), np.array(list(map(len, months)))
    matrices, p = np.array([np.corrcoef(x.T) for x in months]), scatters.shape[-1]
    with pm.Model() as model:
        long_run = qa.QACorrStudentT("long_run", 4, matrices.mean(axis=0), 0.3)
        memories = pm.Beta("memory", 4, 3), pm.Beta("long_memory", 30, 2), pm.Beta("share", 2, 2)
        recent = pt.specify_shape(past_of(scatters, *memories)[N_SKIPPED - 1 :], (None, p, p))
        qa.SampleCorrelations(
            "r",
            qa.math.geodesic(long_run, recent, pm.Beta("pull", 2, 2)),
            sizes[N_SKIPPED:],
            sigma=pm.LogNormal("sigma", np.log(0.1), 1),
            strength_sd=pm.LogNormal("strength_sd", np.log(0.2), 1),
            observed=matrices[N_SKIPPED:],
        )
    return model


def by_geodesic(months):
    """Draws of each held-out month's true matrix."""
    # NUTS works too, and takes far longer.
    best = pm.find_MAP(model=moving_center_model(months[:N_FITTED]), progressbar=False)
    print({k: round(float(x), 2) for k, x in best.items() if x.ndim == 0 and k[-1] != "_"})
    scatters = np.array([x.T @ x for x in months])
    recent = past_of(scatters, best["memory"], best["long_memory"], best["share"])
    centers = qa.geodesic(best["long_run"], recent[N_FITTED - 1 :], best["pull"])
    spreads = {"sigma": best["sigma"], "strength_sd": best["strength_sd"]}
    return qa.rvs(centers, **spreads, size=(500, len(centers)), rng=0)


def log_scores(months, forecasts):
    """The Gaussian log density per day, for each month. A forecast is one matrix, or one a day."""
    return np.array([log_densities(*x).mean() for x in zip(months, forecasts, strict=True)])


def by_average(months):
    scatters = np.array([days.T @ days for days in months])

    def forecasts(memory):
        return correlation_of(recent_past(scatters, memory))

    def loss(memory):
        fitted = forecasts(memory)[N_SKIPPED - 1 : N_FITTED - 1]
        return -log_scores(months[N_SKIPPED:N_FITTED], fitted).mean()

    return forecasts(minimize_scalar(loss, bounds=(0.5, 0.999)).x)[N_FITTED - 1 :]


def by_dcc(months):
    """Engle's DCC(1, 1) on the days, by quasi-likelihood, run forward through each month."""
    days, starts = np.concatenate(months), np.cumsum([0, *map(len, months)])
    squares, n_fitted = days[:, :, None] * days[:, None], starts[N_FITTED]
    mean = squares[:n_fitted].mean(axis=0)

    def states(log_rates):
        news, reversion = np.exp(log_rates)
        return mean + lfilter([0, news], [1, news + reversion - 1], squares - mean, axis=0)

    def loss(log_rates):
        return -log_scores([days[:n_fitted]], [correlation_of(states(log_rates)[:n_fitted])])[0]

    best = minimize(loss, np.log([0.01, 0.01]), bounds=[(-9, -2)] * 2).x
    firsts, persistence = states(best)[starts[N_FITTED:-1]], 1 - np.exp(best[1])
    return [
        correlation_of(mean + persistence ** np.arange(len(month))[:, None, None] * (first - mean))
        for first, month in zip(firsts, months[N_FITTED:], strict=True)
    ]


def main():
    shocks = stock_shocks().iloc[:, :N_STOCKS]
    dates, months = zip(*((d, x.to_numpy()) for d, x in shocks.resample("MS")), strict=True)
    held_out, draws = months[N_FITTED:], by_geodesic(months)
    forecasts = {
        "geodesic, mean": draws.mean(axis=0),
        "constant": [np.corrcoef(np.concatenate(months[:N_FITTED]).T)] * len(held_out),
        "weighted average": by_average(months),
        "DCC": by_dcc(months),
    }
    scores = pd.DataFrame({name: log_scores(held_out, x) for name, x in forecasts.items()})
    scores["geodesic, whole"] = list(map(predictive_score, held_out, draws.swapaxes(0, 1)))
    table = scores.mean().to_frame("score")
    for kind in ("mean", "whole"):
        gains = scores.rsub(scores[f"geodesic, {kind}"], axis=0)
        table[f"gain of {kind}"], table[f"its error ({kind})"] = gains.mean(), gains.sem()
    print(f"Log score per day over {len(held_out)} held-out months\n{table.round(3).to_string()}")

    figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
    below = np.tri(N_STOCKS, k=-1, dtype=bool)
    ax.plot(
        dates[N_FITTED:], [np.corrcoef(x.T)[below].mean() for x in held_out], "k.", label="seen"
    )
    for name, values in forecasts.items():
        ax.plot(dates[N_FITTED:], [x[..., below].mean() for x in values], label=name)
    ax.set_ylabel("average correlation")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    save(figure, "forecasts.png")
    return table


if __name__ == "__main__":
    main()
