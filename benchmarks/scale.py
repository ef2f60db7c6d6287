"""Growth with the dimension and the batch, and the largest jobs, each against a smaller one."""

import _thread
import multiprocessing
import threading
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from functools import partial

import numpy as np
import psutil
import pymc as pm

import pymc_qacorr as qa
from benchmarks.datasets import split
from benchmarks.timing import banded, best_times, report
from pymc_qacorr.geometry.exponential import exponential
from pymc_qacorr.laws.normalizer.chart_rules import log_chart_target


def with_dimension():
    """At pσ² = 1.25 throughout. The kernels give the gradient with the value."""
    times = {}
    for p in (20, 200):
        center, sigma = np.linalg.cholesky(banded(p)), np.sqrt(1.25 / p)
        factors = exponential(
            center, np.random.default_rng(0).normal(0, sigma, (8, p * (p - 1) // 2))
        )
        points = qa.to_chart(factors @ factors.swapaxes(-1, -2))
        times[p] = (
            1e3 * best_times(partial(log_chart_target, points, center, sigma))[0] / len(points)
        )
    power = np.log10(times[200] / times[20])
    report(
        "chart density, p=200 against 20 (power of p)",
        times[200],
        times[20],
        "ms",
        power,
        at_most=3,
    )


def with_batch():
    costs = []
    for n in (100_000, 1000):
        run = partial(qa.logpdf, qa.rvs(banded(5), 0.25, n, rng=0), banded(5), 0.25)
        [seconds] = best_times(run, repeats=5)
        tracemalloc.start()
        run()
        costs.append((1e6 * seconds / n, tracemalloc.get_traced_memory()[1] / n))
        tracemalloc.stop()
    for (a, b), unit in zip(np.transpose(costs), ("us", "bytes"), strict=True):
        report("logpdf per matrix, 100,000 against 1,000", a, b, unit, a / b, at_most=1.5)


def _law(p):
    began = time.perf_counter()
    error = qa.log_normalizer(banded(p), 0.15).stderr
    qa.rvs(banded(p), 0.15, 20, rng=0)
    return f"log Z (error {error:.2g}) and 20 draws: {time.perf_counter() - began:.0f} s"


def _nuts(parametrization, p):
    with pm.Model():
        qa.QACorrGaussian("c", banded(p), 0.1, parametrization=parametrization)
        began = time.perf_counter()
        trace = pm.sample(100, tune=100, chains=1, random_seed=1, progressbar=False)
    seconds = time.perf_counter() - began
    squares = qa.distance(banded(p), trace.posterior["c"].values) ** 2
    exact = qa.log_normalizer(banded(p), 0.1).mean_squared_distance
    return (
        f"NUTS, {parametrization}, 200 iterations: {seconds:.0f} s, "
        f"{int(trace.sample_stats['diverging'].sum())} divergences, mean squared distance "
        f"{squares.mean():.2f} (exact {exact:.2f})"
    )


def _adaptive(p):
    rows, _ = split("proteins", p, 300, 0)
    with pm.Model():
        pm.MvNormal("y", 0, cov=qa.AdaptiveCorr("c", p), observed=rows)
        began = time.perf_counter()
        trace = pm.sample(chains=1, random_seed=1, progressbar=False)
    return (
        f"AdaptiveCorr on 300 rows of proteins, one default chain: "
        f"{time.perf_counter() - began:.0f} s, {int(trace.sample_stats['diverging'].sum())} "
        f"divergences, least ESS {qa.summary(trace, 'c')['ess_bulk'].min():.0f}"
    )


def with_peak(job, p):
    """The job's result, and the most gigabytes that the process held in any 20 ms look."""
    peak = 0
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(job, p)
        while wait([running], 0.02).not_done:
            peak = max(peak, psutil.Process().memory_info().rss)
    return running.result(), peak / 1e9


def largest_jobs():
    jobs = [_law, partial(_nuts, "chart"), partial(_nuts, "noncentered"), _adaptive]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for job in jobs:
            (text, large), (_, small) = pool.map(with_peak, [job] * 2, [100, 3])
            report(
                "peak memory, p=100 against 3 (ours in GB)", large, small, "GB", large, at_most=2
            )
            print(f"    {text}", flush=True)


def interruption():
    pairs = qa.rvs(banded(20), 0.25, 300, rng=0)
    calls = {
        "distance": lambda: qa.distance(pairs[:, None], pairs),
        "rvs, p=50": lambda: qa.rvs(banded(50), 0.5, 10_000),
        "log_normalizer, p=50": lambda: qa.log_normalizer(banded(50), 0.5),
    }
    for name, call in calls.items():
        began = time.perf_counter()
        timer = threading.Timer(3, _thread.interrupt_main)
        timer.start()
        try:
            call()
        except KeyboardInterrupt:
            delay = time.perf_counter() - began - 3
            report(f"delay after Ctrl-C, {name}", delay, np.nan, "s", delay, at_most=2)
        timer.cancel()


if __name__ == "__main__":
    largest_jobs()
    with_dimension()
    with_batch()
    interruption()
