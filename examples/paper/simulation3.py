"""Simulation 3: the Fréchet, Laplace and exact estimators, on exact draws."""

from itertools import product

import pandas as pd

import pymc_qacorr as qa
from examples.paper.study import centers, main, replicate, timed


def one_replication(rng, p, n, sigma, center):
    truth = centers(p)[center]
    sample = qa.rvs(truth, sigma, n, rng)
    for method in ("frechet", "laplace", "mle"):
        fit, seconds = timed(qa.fit, sample, method, progressbar=False)
        yield {
            "method": method,
            "center error": qa.distance(fit.center, truth),
            "scale error": abs(fit.sigma - sigma),
            "scale bias": fit.sigma / sigma - 1,
            "converged": fit.converged,
            "seconds": seconds,
        }


def _study(grid, replications, seed, n_jobs):
    cells = [dict(zip(("p", "n", "sigma", "center"), cell, strict=True)) for cell in product(*grid)]
    return replicate(one_replication, cells, replications, seed, n_jobs)


def run(quick=False, n_jobs=-1):
    families = ("identity", "block", "near-boundary")
    grid = ((3, 4), (25, 50, 100, 250), (0.1, 0.25, 0.5, 1.0), families)
    subset = ((3,), (25, 50, 100), (0.1, 0.25, 0.5), families[:2])
    if quick:
        grid, subset = ((4,), (250,), (1.0,), families[2:]), ((3,), (100,), (0.25,), families[:1])
    runs = _study(grid, 6 if quick else 100, 3, n_jobs)
    small = _study(subset, 6 if quick else 30, 30, n_jobs)
    columns = ["center error", "scale error", "seconds"]
    errors = runs.pivot_table(
        "center error", ["p", "n", "sigma", "center", "replication"], "method"
    )
    return {
        "Fits converged": pd.concat([runs, small])["converged"].agg(["sum", "size"]),
        "Main grid": runs.groupby("method")[columns].agg(["mean", "sem"]),
        "Center error minus the Fréchet fit's": errors.sub(errors.pop("frechet"), axis=0).agg(
            ["mean", "sem"]
        ),
        "Relative bias of sigma at n = 250": runs[runs["n"] == 250].pivot_table(
            "scale bias", ["p", "sigma"], "method", aggfunc=["mean", "sem"]
        ),
        "The p = 3 subset": small.groupby("method")[columns].agg(["mean", "sem"]),
    }


if __name__ == "__main__":
    main(run)
