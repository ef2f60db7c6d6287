"""Correlations that change with age: from raw rows, and as a moderator of reported matrices."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_qacorr as qa
from examples.data import personality, save, standardized

ITEMS = {"N1": "angers", "N4": "feels blue", "E4": "makes friends", "C4": "half-hearted"}


def center_at(x, p):
    """A matrix for each row of the covariates `x`."""
    base = qa.LKJCorrMatrix("base", p, 2)
    slopes = pm.Normal("slopes", 0, 0.1, shape=(x.shape[1], p * (p - 1) // 2))
    return pm.Deterministic("corr", qa.math.exp_map(base, qa.math.tangent(base, x @ slopes)))


def model_of_rows(x, rows):
    levels, level = np.unique(x, axis=0, return_inverse=True)
    with pm.Model() as model:
        corr = center_at(levels, rows.shape[1])
        pm.MvNormal("y", 0, cov=corr[level.ravel()], observed=rows)
    return model


def model_of_matrices(x, matrices, sizes):
    with pm.Model() as model:
        corr = center_at(x, matrices.shape[-1])
        qa.SampleCorrelations("r", corr, sizes, pm.HalfNormal("sigma", 0.1), observed=matrices)
    return model


def main(**sample_options):
    people = personality().rename(columns=ITEMS)
    items, ages = people[list(ITEMS.values())], people["age"]
    bands = pd.qcut(ages, 8)
    # Each band is put on its own scale, so that only the correlations can follow age.
    rows, grouped = items.groupby(bands).transform(standardized), items.groupby(bands)
    matrices, band_ages = np.array([x.corr() for _, x in grouped]), ages.groupby(bands).mean()
    decades, band_decades = ((x.to_numpy()[:, None] - 30) / 10 for x in (ages, band_ages))
    models = {
        "raw rows": (model_of_rows(decades, rows.to_numpy()), np.unique(ages)),
        "8 tables": (model_of_matrices(band_decades, matrices, grouped.size().values), band_ages),
    }
    figure, axes = plt.subplots(2, 3, figsize=(8, 4.6), sharex=True, layout="constrained")
    for name, (model, at) in models.items():
        trace = pm.sample(model=model, random_seed=1, progressbar=False, **sample_options)
        draws = trace.posterior["corr"].values.reshape(-1, len(at), len(ITEMS), len(ITEMS))
        print(f"\nFrom {name}: the change from age {min(at):.0f} to {max(at):.0f}")
        for ax, i, j in zip(axes.flat, *np.triu_indices(len(ITEMS), 1), strict=True):
            pair, change = f"{items.columns[i]}, {items.columns[j]}", draws[:, -1] - draws[:, 0]
            print(f"  {pair:<30}{change[:, i, j].mean():+.2f} ± {change[:, i, j].std():.2f}")
            ax.fill_between(
                at, *np.quantile(draws[..., i, j], [0.05, 0.95], 0), alpha=0.3, label=name
            )
            ax.plot(band_ages, matrices[:, i, j], "k.")
            ax.set_title(pair, fontsize=10)
    figure.supxlabel("age")
    figure.supylabel("correlation, with 90% interval")
    axes[0, 0].legend(frameon=False)
    save(figure, "regression.png")


if __name__ == "__main__":
    main()
