"""From the start of a script to its first draws, with empty caches and warm ones. Needs PyMC 6."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.timing import report

SCRIPT = """
import numpy as np, pymc as pm
center = 0.6 ** np.abs(np.subtract.outer(range(5), range(5)))
data = np.random.default_rng(0).multivariate_normal(np.zeros(5), center, 100)
with pm.Model():
    {prior}
    pm.sample(1, tune=1, chains=1, random_seed=1, progressbar=False)
"""
OURS = """import pymc_qacorr as qa
    pm.MvNormal("y", 0, cov=qa.QACorrGaussian("c", center, 0.25), observed=data)"""
PEER = 'pm.MvNormal("y", 0, chol=pm.LKJCorr("c", n=5, eta=2), observed=data)'


def seconds(prior, caches):
    variables = {
        "NUMBA_CACHE_DIR": f"{caches}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={caches}",
    }
    began = time.perf_counter()
    command = [sys.executable, "-c", SCRIPT.format(prior=prior)]
    subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
    return time.perf_counter() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as peer:
        for caches, repeats, target in [("empty", 1, 0.35), ("warm", 3, None)]:
            runs = [(seconds(OURS, ours), seconds(PEER, peer)) for _ in range(repeats)]
            a, b = map(min, zip(*runs, strict=True))
            report(f"first draw, {caches} caches", a, b, "s", a / b, at_most=target)
