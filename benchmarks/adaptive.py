"""`AdaptiveCorr` against LKJ and scikit-learn on real data, under nutpie's defaults. Needs PyMC 6.

A *setting* is a data set with a number of variables and of rows. Each has its own random splits.
The variables are standardized on the whole set, so that only the correlations are compared.
"""

import time
import warnings
from contextlib import suppress
from functools import cache, partial
from itertools import product

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from joblib import Parallel, delayed
from sklearn.covariance import GraphicalLassoCV, LedoitWolf
from sklearn.decomposition import FactorAnalysis

import pymc_qacorr as qa
from benchmarks.datasets import TUNING, UNSEEN, split, table
from benchmarks.timing import report
from examples.data import OUTPUT
from examples.scores import predictive_score

#: The number of splits for each number of variables.
N_SPLITS = {5: 4, 10: 2, 20: 1}
ROWS_PER_VARIABLE = (1.2, 3, 10)
OURS, ETAS = "adaptive", (1, 2, 4, 10)
SETTING = ["data", "p", "rows"]


@cache
def compiled(prior, p):
    with pm.Model() as model:
        if prior == "LKJ":
            matrix = {"chol": pm.LKJCorr("corr", n=p, eta=pm.Data("eta", 2.0))}
        else:
            matrix = {"cov": qa.AdaptiveCorr("corr", p)}
        pm.MvNormal("y", 0, **matrix, observed=pm.Data("rows", np.zeros((3, p))))
    return nutpie.compile_pymc_model(model, freeze_model=False)


def sampled(model, rows, held_out, seed, **options):
    began = time.perf_counter()
    trace = nutpie.sample(
        model.with_data(rows=rows), chains=1, seed=seed, progress_bar=False, **options
    )
    seconds, draws = time.perf_counter() - began, trace["posterior"]["corr"].values[0]
    if not np.triu(draws, 1).any():
        draws = draws @ draws.mT
    return {
        "score": predictive_score(held_out, draws[:: len(draws) // 250]),
        "mean's score": predictive_score(held_out, draws.mean(axis=0, keepdims=True)),
        "divergent": float(trace["sample_stats"]["diverging"].mean()),
        "rate": qa.summary(trace, "corr")["ess_bulk"].min() / seconds,
    }


def estimates(rows):
    """scikit-learn's covariance matrices, knowing the mean of zero as the priors do."""
    factors = FactorAnalysis(np.clip(rows.shape[1] // 3, 1, 4), svd_method="lapack")
    lasso = GraphicalLassoCV(cv=3, n_refinements=2, assume_centered=True)
    yield "Ledoit-Wolf", LedoitWolf(assume_centered=True).fit(rows).covariance_
    yield "factor analysis", factors.fit(np.r_[rows, -rows]).get_covariance()
    with suppress(FloatingPointError):  # It gives up on nearly singular data.
        yield "graphical lasso", lasso.fit(rows).covariance_


def fits_of(name, p, n_rows, number):
    rows, held_out = split(name, p, n_rows, number)
    fit = partial(sampled, rows=rows, held_out=held_out, seed=number + 1)
    found = {OURS: fit(compiled(OURS, p))}
    for eta in ETAS:  # Only LKJ(2) is timed, so the others need fewer draws.
        options = {} if eta == 2 else {"tune": 150, "draws": 250}
        found[f"LKJ({eta})"] = fit(compiled("LKJ", p).with_data(eta=np.float64(eta)), **options)
    with warnings.catch_warnings(action="ignore"):
        for method, covariance in estimates(rows):
            scales = np.sqrt(np.diag(covariance))  # They are known to be one.
            matrix = covariance / np.outer(scales, scales)
            found[method] = {"mean's score": predictive_score(held_out, matrix[None])}
    keys = {"data": name, "p": p, "rows": n_rows, "split": number}
    return [keys | {"method": method} | values for method, values in found.items()]


def all_fits():
    jobs = [
        delayed(fits_of)(name, p, round(multiple * p), number)
        for p, name, multiple in product(N_SPLITS, UNSEEN | TUNING, ROWS_PER_VARIABLE)
        for number in range(N_SPLITS[p] if table(name).shape[1] >= p else 0)
    ]
    return pd.DataFrame([row for rows in Parallel(-1)(jobs) for row in rows])


def by_setting(fits):
    wide = fits.pivot(index=[*SETTING, "split"], columns="method")
    means, lkj = wide.groupby(SETTING).mean(), [f"LKJ({eta})" for eta in ETAS]
    plugged = wide["mean's score"]
    columns = {
        "over LKJ(2)": means["score"][OURS] - means["score"]["LKJ(2)"],
        "over the best LKJ": means["score"][OURS] - means["score"][lkj].max(axis=1),
        "divergent per 1,000": 1000 * means["divergent"][OURS],
        "LKJ(2)'s": 1000 * means["divergent"]["LKJ(2)"],
        "ESS/s over LKJ(2)'s": (wide["rate"][OURS] / wide["rate"]["LKJ(2)"])
        .groupby(SETTING)
        .median(),
    }
    for method in ("Ledoit-Wolf", "graphical lasso", "factor analysis"):
        columns[f"over {method}"] = (plugged[OURS] - plugged[method]).groupby(SETTING).mean()
    return pd.DataFrame(columns)


def print_report(fits):
    for title, names in {"unseen": UNSEEN, "tuning": TUNING}.items():
        found = by_setting(fits).loc[list(names)]
        print(f"\n{title} data\n{found.round(2).to_string()}")
        print(found.groupby("data").mean().round(2).to_string())
        print(found.agg(["mean", "median", "min", "max"]).round(2).to_string())
        verdicts = {
            "mean gain over LKJ(2)": (found["over LKJ(2)"].mean(), {"at_least": 0}),
            "least gain over the best LKJ": (found["over the best LKJ"].min(), {"at_least": -0.1}),
            "most divergences per 1,000": (found["divergent per 1,000"].max(), {"at_most": 1}),
            "median ESS/s over LKJ's": (found["ESS/s over LKJ(2)'s"].median(), {"at_least": 0.7}),
        }
        for measure, (value, target) in verdicts.items():
            report(measure, value, np.nan, "", value, **target)


if __name__ == "__main__":
    results = all_fits()
    OUTPUT.mkdir(exist_ok=True)
    results.to_csv(OUTPUT / "adaptive.csv", index=False)
    print_report(results)
