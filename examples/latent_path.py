"""A latent path of correlation matrices: five stocks through 100 periods of 20 days."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_qacorr as qa
from examples.data import save, standardized, stock_shocks

STOCKS = ["BAC", "JPM", "XOM", "CVX", "MSFT"]
N_PERIODS, N_DAYS = 100, 20


def path_model(rows):
    """`rows` has shape (periods, rows, variables)."""
    n_periods, _, p = rows.shape
    with pm.Model() as model:
        base = qa.LKJCorrMatrix("base", p, 2)
        memory, spread = pm.Beta("memory", 6, 3), pm.LogNormal("spread", np.log(0.2), 0.7)
        shape, start = (p * (p - 1) // 2, n_periods), pm.Normal.dist()
        z = pm.AR("z", memory[None], pm.math.sqrt(1 - memory**2), init_dist=start, shape=shape)
        corr = pm.Deterministic("corr", qa.math.exp_map(base, qa.math.tangent(base, spread * z.T)))
        pm.MvNormal("y", 0, cov=corr[:, None], observed=rows)
    return model


def main(**sample_options):
    shocks = stock_shocks()[STOCKS][-N_PERIODS * N_DAYS :]
    # Each period is put on its own scale, so that only the correlations move.
    rows = shocks.groupby(np.arange(len(shocks)) // N_DAYS).transform(standardized)
    rows = rows.to_numpy().reshape(N_PERIODS, N_DAYS, -1)
    trace = pm.sample(model=path_model(rows), random_seed=1, progressbar=False, **sample_options)
    print("Divergences:", int(trace.sample_stats["diverging"].sum()))
    print("Largest R-hat:", qa.summary(trace, "corr")["r_hat"].max().round(3))
    for name in ("memory", "spread"):
        print(name, np.quantile(trace.posterior[name], [0.05, 0.5, 0.95]).round(2))

    figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
    dates = shocks.index[N_DAYS // 2 :: N_DAYS]
    for i, j in [(0, 1), (0, 2)]:
        draws = trace.posterior["corr"].values[..., i, j]
        ax.plot(dates, draws.mean(axis=(0, 1)), label=f"{STOCKS[i]}, {STOCKS[j]}")
        ax.fill_between(dates, *np.quantile(draws, [0.05, 0.95], axis=(0, 1)), alpha=0.25)
    ax.set_ylabel("correlation, with 90% interval")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    save(figure, "latent_path.png")
    return trace


if __name__ == "__main__":
    main()
