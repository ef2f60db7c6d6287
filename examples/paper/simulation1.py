"""Simulation 1: the estimator and the sampler at p = 2, where both have closed forms."""

import numpy as np
import pandas as pd

import pymc_qacorr as qa
from examples.paper.study import main, replicate, with_pair

Z0, SIGMA, N = 0.55, 0.7, 100


def one_replication(rng):
    z = rng.normal(Z0, SIGMA / np.sqrt(2), N)
    fit = qa.fit(np.array([with_pair(2, r) for r in np.tanh(z)]), progressbar=False)
    drawn = np.arctanh(qa.rvs(with_pair(2, np.tanh(Z0)), SIGMA, 5000, rng)[:, 0, 1])
    z0 = np.arctanh(fit.center[0, 1])
    yield {
        "z0": z0,
        "sigma": fit.sigma,
        "sampler mean": drawn.mean(),
        "sampler variance": drawn.var(ddof=1),
        "difference from closed form": max(
            abs(z0 - z.mean()), abs(fit.sigma - np.sqrt(2 * z.var()))
        ),
    }


def run(quick=False, n_jobs=-1):
    runs = replicate(one_replication, [{}], 30 if quick else 1000, seed=1, n_jobs=n_jobs)
    truth = pd.Series(
        {"z0": Z0, "sigma": SIGMA, "sampler mean": Z0, "sampler variance": SIGMA**2 / 2}
    )
    errors = runs[truth.index] - truth
    recovery = {
        "truth": truth,
        "bias": errors.mean(),
        "MCSE": errors.sem(),
        "RMSE": (errors**2).mean() ** 0.5,
    }
    return {
        "Recovery": pd.DataFrame(recovery),
        "The general estimator against the closed form": runs[
            ["difference from closed form"]
        ].max(),
    }


if __name__ == "__main__":
    main(run)
