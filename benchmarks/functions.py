"""The NumPy functions against their peers. Pass a Python that has geomstats."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import pymc_qacorr as qa
from benchmarks.timing import banded, best_times, report
from pymc_qacorr.geometry.metric import DENSITY_TOLERANCE, solution
from pymc_qacorr.geometry.restarts import AUTOMATIC


def distance(geomstats_python):
    for p, target in {3: 800, 20: 150}.items():
        pairs = qa.rvs(banded(p), 0.25, (2, 300_000 // p**2), rng=0)
        run, count = partial(qa.distance, *pairs), pairs.shape[1] / 1e6
        with threadpool_limits(1):
            alone, eigh = best_times(run, partial(np.linalg.eigh, pairs[0])) / count
        report(f"distance on one core against one eigh, p={p}", alone, eigh, "us", alone / eigh)
        [shared] = best_times(run) / count
        with tempfile.TemporaryDirectory() as folder:
            np.save(saved := Path(folder) / "pairs.npy", pairs[:, :30])
            command = [geomstats_python, "-m", "benchmarks.geomstats_peer", saved]
            seconds, distances = json.loads(subprocess.check_output(command))
        np.testing.assert_allclose(distances, qa.distance(*pairs[:, :30]), atol=1e-6)
        measure, peer = f"distance on all cores against geomstats, p={p}", 1e6 * seconds
        report(measure, shared, peer, "us", peer / shared, at_least=target)


def seconds_of_distance(p):
    pairs = qa.rvs(banded(p), 0.25, (2, 60_000 // p**2), rng=0, nu=np.inf)
    return best_times(partial(qa.distance, *pairs))[0]


def allocator():
    """Dask gives its workers this setting, under which glibc returns freed memory at once."""
    script = "from benchmarks.functions import *; print(*map(seconds_of_distance, (3, 10, 50)))"
    runs = [
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | setting).split()
        for setting in 2 * [{"MALLOC_TRIM_THRESHOLD_": "65536"}, {}]
    ]
    least = 1e3 * np.array(runs, float).reshape(2, 2, -1).min(axis=0)
    for p, a, b in zip((3, 10, 50), *least, strict=True):
        report(f"distance under Dask's allocator setting, p={p}", a, b, "ms", a / b, at_most=1.2)


def restarts():
    pairs = np.linalg.cholesky(qa.rvs(banded(50), 0.25, (2, 20), rng=0))
    runs = (partial(solution, *pairs, DENSITY_TOLERANCE, starts) for starts in (AUTOMATIC, 1))
    a, b = 1e3 * best_times(*runs, repeats=5) / 20
    report("restart test against a plain solve, two draws, p=50", a, b, "ms", a / b, at_most=3)


def large_normalizer():
    """Release 0.1.0 took as long as 300,000 decompositions, for an error of 0.033."""
    qa.log_normalizer(banded(4), 0.5, "tempering")
    began = time.perf_counter()
    error, seconds = qa.log_normalizer(banded(50), 0.5).stderr, time.perf_counter() - began
    [eigh] = best_times(partial(np.linalg.eigh, qa.rvs(banded(50), 0.1, 100, 0))) / 100
    measure = f"log Z (error {error:.2g}) against one eigh, p=50"
    report(measure, seconds, eigh, "s", seconds / eigh, at_most=60_000)


def normalizer():
    costs = []
    for method in ("auto", "importance"):
        qa.log_normalizer(banded(5), 0.5, method)
        began = time.perf_counter()
        values = [qa.log_normalizer(banded(5), 0.5, method, rng=seed).value for seed in range(30)]
        costs.append(np.var(values, ddof=1) * (time.perf_counter() - began) / len(values))
    report(
        "log Z variance x time against chart sampling, p=5",
        *costs,
        "s",
        costs[1] / costs[0],
        at_least=1000,
    )


def fitting():
    for p, n in [(3, 100), (14, 30), (28, 10)]:
        sample = qa.rvs(banded(p), 0.3, n, rng=0)
        fits = (partial(qa.fit, sample, method, progressbar=False) for method in ("mle", "frechet"))
        exact, frechet = best_times(*fits, repeats=3)
        report(
            f"exact MLE against the Frechet fit, p={p}, n={n}", exact, frechet, "s", exact / frechet
        )


if __name__ == "__main__":
    distance(sys.argv[1])
    allocator()
    with threadpool_limits(1):
        for benchmark in (restarts, large_normalizer, normalizer, fitting):
            benchmark()
