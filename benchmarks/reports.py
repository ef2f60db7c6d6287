"""Time and memory of the default, robust table with a moderator, for many studies against few."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

import pymc_qacorr as qa
from benchmarks.scale import with_peak
from benchmarks.timing import banded, report


def _robust_seconds(p, count):
    """The 4,000 draws are made up, since the cost does not depend on their values."""
    rng = np.random.default_rng(0)
    studies, age = qa.rvs(banded(p), 0.2, count, rng), rng.normal(size=count)
    model = qa.pooling_model(
        studies, 200, moderators={"age": age}, sigma=0.15, strength_sd=0.1, nu=10
    )
    made = pm.sample_prior_predictive(1, model=model, compile_kwargs={"mode": "FAST_COMPILE"})
    shape, sd = (4, 1000), 0.2 / count**0.5
    draws = {
        "center": (("chain", "draw", "row", "column"), qa.rvs(banded(p), sd, shape, rng)),
        "pair_scales": (("chain", "draw", "row", "column"), np.ones((*shape, p, p))),
        "slopes": (
            ("chain", "draw", "moderator", "pair"),
            rng.normal(0, sd, (*shape, 1, p * (p - 1) // 2)),
        ),
    }
    coords = {dim: list(model.coords[dim]) for dim in ("row", "column", "moderator", "pair")}
    groups = {
        name: xr.Dataset(dict(made[name].data_vars)) for name in ("constant_data", "observed_data")
    }
    trace = xr.DataTree.from_dict(groups | {"posterior": xr.Dataset(draws, coords)})
    began = time.perf_counter()
    qa.summary(trace, "center")
    return time.perf_counter() - began


if __name__ == "__main__":
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for p in (4, 10):
            job = partial(_robust_seconds, p)
            (seconds, large), (quick, small) = pool.map(with_peak, [job] * 2, [500, 50])
            title = f"robust table, p={p}, 500 studies against 50"
            report(f"{title} (ours in GB)", large, small, "GB", large, at_most=1)
            report(title, seconds, quick, "s", seconds / quick, at_most=12)
