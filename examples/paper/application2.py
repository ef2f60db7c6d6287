"""Application 2: QA against LKJ for a latent 3×3 correlation matrix, also matched in spread."""

from functools import cache

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from scipy.special import logsumexp

import pymc_qacorr as qa
from examples.paper.study import main, replicate, timed, with_pair

SCALES = np.array([0.8, 1.0, 1.2])
NOISE = 0.5**2 / 4  # Each group mean averages four replicates.
SIGMA, ETA, N_GROUPS, N_HELD_OUT = 0.5, 2.0, 30, 200
#: Each scenario's true matrix and the QA prior's center.
SCENARIOS = {
    "identity": (np.eye(3), np.eye(3)),
    "matched block": (with_pair(3, 0.55), with_pair(3, 0.55)),
    "misspecified center": (with_pair(3, 0.55, 1, 2), with_pair(3, 0.55)),
    "near boundary": (with_pair(3, 0.85), with_pair(3, 0.55)),
}
PAIRS = (..., *np.tril_indices(3, -1))


def group_covariance(corr):
    return corr * np.outer(SCALES, SCALES) + NOISE * np.eye(3)


def simulate(truth, n, rng):
    return rng.standard_normal((n, 3)) @ np.linalg.cholesky(group_covariance(truth)).T


@cache
def compiled(family):
    """One compiled model per family and process; the data and the prior are swapped in."""
    with pm.Model() as model:
        if family == "LKJ":
            corr = qa.LKJCorrMatrix("corr", n=3, eta=ETA)
        else:
            corr = qa.QACorrGaussian("corr", pm.Data("center", np.eye(3)), pm.Data("sigma", SIGMA))
        pm.MvNormal(
            "y", 0, group_covariance(corr), observed=pm.Data("data", np.zeros((N_GROUPS, 3)))
        )
    return nutpie.compile_pymc_model(model)


@cache
def matched_sigma(scenario):
    return qa.sigma_matching_lkj(SCENARIOS[scenario][1], ETA)


def log_densities(draws, rows):
    """Of each row under each posterior draw."""
    covariances = group_covariance(draws)
    squares = np.einsum("dij,ni,nj->dn", np.linalg.inv(covariances), rows, rows, optimize=True)
    return -0.5 * (squares + np.linalg.slogdet(2 * np.pi * covariances)[1][:, None])


def one_replication(rng, scenario):
    truth, template = SCENARIOS[scenario]
    data, held_out = simulate(truth, N_GROUPS, rng), simulate(truth, N_HELD_OUT, rng)
    priors = {
        "LKJ": compiled("LKJ").with_data(data=data),
        "QA": compiled("QA").with_data(data=data, center=template, sigma=SIGMA),
        "QA matched": compiled("QA").with_data(
            data=data, center=template, sigma=matched_sigma(scenario)
        ),
    }
    for prior, model in priors.items():
        options = {
            "chains": 4,
            "cores": 1,
            "seed": int(rng.integers(1, 2**31)),
            "progress_bar": False,
        }
        trace, seconds = timed(nutpie.sample, model, tune=800, draws=1000, **options)
        draws = trace["posterior"]["corr"].values.reshape(-1, 3, 3)
        mean, (low, high) = draws.mean(axis=0), np.quantile(draws[PAIRS], [0.05, 0.95], axis=0)
        summary = qa.summary(trace, "corr")
        yield {
            "prior": prior,
            "center error": qa.distance(mean, truth),
            "RMSE": np.sqrt(np.mean((mean - truth)[PAIRS] ** 2)),
            "held-out score": np.mean(logsumexp(log_densities(draws, held_out), 0))
            - np.log(len(draws)),
            "coverage": np.mean((low <= truth[PAIRS]) & (truth[PAIRS] <= high)),
            "least ESS": summary["ess_bulk"].min(),
            "largest R-hat": summary["r_hat"].max(),
            "seconds": seconds,
        }


def run(quick=False, n_jobs=-1):
    names = ["matched block"] if quick else list(SCENARIOS)
    cells = [{"scenario": name} for name in names]
    runs = replicate(one_replication, cells, 3 if quick else 50, seed=6, n_jobs=n_jobs)
    runs = runs.set_index(["prior", "scenario", "replication"]).sort_index()
    scores = runs[["center error", "RMSE", "held-out score"]]
    tables = {
        f"{prior} minus LKJ": (scores.loc[prior] - scores.loc["LKJ"])
        .groupby("scenario")
        .agg(["mean", "sem"])
        for prior in ("QA", "QA matched")
    }
    tables["Coverage and sampling"] = runs.groupby(["scenario", "prior"]).agg(
        {
            "coverage": ["mean", "sem"],
            "least ESS": "mean",
            "largest R-hat": "max",
            "seconds": "median",
        }
    )
    spreads = {
        name: {
            "QA": qa.log_normalizer(SCENARIOS[name][1], SIGMA).mean_squared_distance,
            "LKJ and QA matched": qa.log_normalizer(
                SCENARIOS[name][1], matched_sigma(name)
            ).mean_squared_distance,
            "matched sigma": matched_sigma(name),
        }
        for name in names
    }
    tables["Prior mean squared distance from the template"] = pd.DataFrame(spreads).T
    return tables


if __name__ == "__main__":
    main(run)
