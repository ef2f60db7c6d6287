"""Simulation 4: the paper's samplers, and ours, against the law's mean squared distance."""

from itertools import product

import numpy as np

import pymc_qacorr as qa
from examples.paper.study import centers, main, replicate, timed


def one_replication(rng, p, sigma, center, n_draws):
    matrix = centers(p)[center]
    options = {"return_diagnostics": True, "n_proposals": 16 * n_draws + 768, "burn_in": n_draws}
    for method in ("auto", "sir", "rqmc-sir", "metropolis", "laplace"):
        (draws, report), seconds = timed(
            qa.rvs, matrix, sigma, n_draws, rng, method=method, **options
        )
        yield {
            "method": method,
            "moment": np.mean(qa.distance(matrix, draws) ** 2),
            "acceptance": report.acceptance_rate or np.nan,
            "ESS": report.ess or np.nan,
            "seconds": seconds,
        }


def run(quick=False, n_jobs=-1):
    grid = product((3, 4, 5), (0.25, 0.75), ("identity", "block", "near-boundary"))
    grid = [(3, 0.25, "block"), (5, 0.75, "near-boundary")] if quick else list(grid)
    n_draws = 400 if quick else 2000
    cells = [{"p": p, "sigma": s, "center": center, "n_draws": n_draws} for p, s, center in grid]
    runs = replicate(one_replication, cells, 2 if quick else 50, 4, n_jobs, per_task=5)
    by_cell = runs.groupby(["p", "sigma", "center", "method"])["moment"].agg(["mean", "sem"])
    by_cell["integral"] = [
        qa.log_normalizer(centers(p)[center], sigma).mean_squared_distance
        for p, sigma, center, _ in by_cell.index
    ]
    rows = by_cell.groupby(["p", "sigma", "method"])
    moments = rows["mean"].mean().unstack()
    moments["integral"] = by_cell["integral"].groupby(["p", "sigma"]).mean()
    return {
        "Runs completed": runs["moment"].agg(["count", "size"]),
        "Mean squared distance": moments,
        "Its Monte Carlo error": rows["sem"].agg(lambda s: np.linalg.norm(s) / len(s)).unstack(),
        "Laplace draws by center": by_cell.xs("laplace", level="method"),
        "Efficiency": runs.groupby(["method", "p"])[["acceptance", "ESS", "seconds"]].mean(),
    }


if __name__ == "__main__":
    main(run)
