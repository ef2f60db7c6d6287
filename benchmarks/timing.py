"""Shared measuring and reporting."""

import time

import numpy as np


def banded(p, r=0.6):
    return r ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))


def best_times(*functions, repeats=15):
    """The least time of each function, taking turns so that drift hits all alike."""
    times = np.full((repeats, len(functions)), np.inf)
    for repeat in range(repeats):
        for i, function in enumerate(functions):
            began = time.perf_counter()
            function()
            times[repeat, i] = time.perf_counter() - began
    return times.min(axis=0)


def report(measure, ours, peer, unit, ratio, *, at_most=None, at_least=None):
    verdict = ""
    if at_most is not None:
        verdict = f"target <= {at_most}: {'met' if ratio <= at_most else 'MISSED'}"
    if at_least is not None:
        verdict = f"target >= {at_least}: {'met' if ratio >= at_least else 'MISSED'}"
    line = f"{measure:<52} ours {ours:9.4g}  peer {peer:9.4g} {unit:<7} {ratio:8.4g}  {verdict}"
    print(line, flush=True)
