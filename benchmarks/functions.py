"""The NumPy functions against their peers. Pass a Python that has geomstats."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import pymc_qacorr as qa
from benchmarks.timing import banded, best_times, report


def distance(geomstats_python):
    for p, target in {3: 3000, 20: 300}.items():
        pairs = qa.rvs(banded(p), 0.25, (2, 30_000 // p**2), rng=0)
        runs = partial(qa.distance, *pairs), partial(np.linalg.eigh, pairs[0])
        seconds, eigh = best_times(*runs) / pairs.shape[1]
        report(f"distance against one eigh, p={p}", 1e6 * seconds, 1e6 * eigh, "us", seconds / eigh)
        with tempfile.TemporaryDirectory() as folder:
            np.save(saved := Path(folder) / "pairs.npy", pairs[:, :30])
            command = [geomstats_python, "-m", "benchmarks.geomstats_peer", saved]
            peers, distances = json.loads(subprocess.check_output(command))
        np.testing.assert_allclose(distances, qa.distance(*pairs[:, :30]), atol=1e-6)
        for manner, peer in peers.items():
            measure = f"distance against geomstats, {manner}, p={p}"
            report(measure, 1e6 * seconds, 1e6 * peer, "us", peer / seconds, at_least=target)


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
    normalizer()
    fitting()
