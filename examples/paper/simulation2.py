"""Simulation 2: the normalizing constant by each of the paper's rules, against our default."""

from itertools import product

import pandas as pd

import pymc_qacorr as qa
from examples.paper.study import centers, main, replicate, timed

CELL = ["p", "center", "sigma"]


def _row(rng, p, center, sigma, method, **options):
    result, seconds = timed(
        qa.log_normalizer, centers(p)[center], sigma, method, rng=rng, **options
    )
    efficiency = result.ess / max(result.n_nodes, 1)
    return {"method": method, "log Z": result.value, "ESS share": efficiency, "seconds": seconds}


def stochastic(rng, n_nodes, **cell):
    return [_row(rng, **cell, method=method, n_nodes=n_nodes) for method in ("importance", "rqmc")]


def deterministic(_rng, **cell):
    return [_row(None, **cell, method=method) for method in ("auto", "laplace", "curvature")]


def run(quick=False, n_jobs=-1):
    grid = product((3, 4, 5), centers(3), (0.1, 0.25, 0.5, 1.0))
    if quick:
        grid = [(3, "identity", 0.1), (3, "identity", 1.0), (5, "near-boundary", 0.5)]
    cells = [dict(zip(CELL, cell, strict=True)) for cell in grid]
    sized = [{**cell, "n_nodes": 4096 if quick else 32768} for cell in cells]
    random = replicate(stochastic, sized, 3 if quick else 20, seed=2, n_jobs=n_jobs)
    runs = pd.concat([random, replicate(deterministic, cells, 1, seed=2, n_jobs=n_jobs)])
    means = runs.pivot_table("log Z", CELL, "method")
    errors = means.sub(means.pop("auto"), axis=0)
    paired = random.pivot_table("log Z", [*CELL, "replication"], "method")
    gaps = (paired["importance"] - paired["rqmc"]).groupby(CELL).agg(["mean", "sem"])
    gaps["z"] = gaps["mean"] / gaps["sem"]
    return {
        "Runs completed": runs["log Z"].agg(["count", "size"]),
        "Importance minus RQMC, over cells": gaps.groupby("p").agg(["min", "max"]),
        "Mean error against the default rule": errors.groupby("p").mean(),
        "Largest error against the default rule": errors.abs().groupby("p").max(),
        "Errors at the 3×3 identity": errors.loc[(3, "identity")],
        "Cost": runs.groupby(["p", "method"])[["ESS share", "seconds"]].mean(),
    }


if __name__ == "__main__":
    main(run)
