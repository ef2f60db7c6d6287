"""Time geomstats' batched distance on saved pairs. It runs in an environment of its own."""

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
    began = time.perf_counter()
    distances = metric.dist(a, b)
    print(json.dumps([(time.perf_counter() - began) / len(a), distances.tolist()]))
