"""Time geomstats' distance on saved pairs. It runs in an environment of its own."""

import json
import os
import sys
import time

import numpy as np

if __name__ == "__main__":
    os.environ["GEOMSTATS_BACKEND"] = "autograd"
    from geomstats.geometry.full_rank_correlation_matrices import FullRankCorrelationMatrices

    a, b = np.load(sys.argv[1])
    metric = FullRankCorrelationMatrices(a.shape[-1]).metric
    metric.dist(a[0], b[0])
    seconds = {}
    for manner, run in {
        "a call per pair": lambda: [metric.dist(*pair) for pair in zip(a, b, strict=True)],
        "one batched call": lambda: metric.dist(a, b),
    }.items():
        began = time.perf_counter()
        distances = run()
        seconds[manner] = (time.perf_counter() - began) / len(a)
    print(json.dumps([seconds, distances.tolist()]))
