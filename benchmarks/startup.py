"""The time of a whole script with one fit, with empty caches and warm ones. Needs PyMC 6."""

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
{model}
pm.sample(model=model, chains=4, cores=1, random_seed=1, progressbar=False)
"""
ROWS = "with pm.Model() as model: pm.MvNormal('y', 0, {}, observed=data)"
IMPORT = "import pymc_qacorr as qa\n"
PEER = ROWS.format("chol=pm.LKJCorr('c', n=5, eta=2)")
MODELS = {
    "QACorrGaussian": IMPORT + ROWS.format("cov=qa.QACorrGaussian('c', center, 0.25)"),
    "AdaptiveCorr": IMPORT + ROWS.format("cov=qa.AdaptiveCorr('c', 5)"),
}
IMPORT_TIMES = """
from time import perf_counter
began = perf_counter()
import pymc
between = perf_counter()
import pymc_qacorr
{names}
print(perf_counter() - between, between - began)
"""


def seconds(model, caches):
    variables = {
        "NUMBA_CACHE_DIR": f"{caches}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={caches}",
    }
    began = time.perf_counter()
    command = [sys.executable, "-c", SCRIPT.format(model=model)]
    subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
    return time.perf_counter() - began


def first_and_later(model):
    with tempfile.TemporaryDirectory() as caches:
        return seconds(model, caches), seconds(model, caches)


if __name__ == "__main__":
    for names, most in [
        ("", 0.5),
        ("pymc_qacorr.QACorrGaussian", None),
        ("pymc_qacorr.correlate", None),
    ]:
        command = [sys.executable, "-c", IMPORT_TIMES.format(names=names)]
        a, b = map(float, subprocess.check_output(command).split())
        report(f"import {names or 'pymc_qacorr'} against pymc", a, b, "s", a / b, at_most=most)
    peer = first_and_later(PEER)
    for name, model in MODELS.items():
        for run, a, b in zip(("first", "later"), first_and_later(model), peer, strict=True):
            report(f"{name} against pm.LKJCorr, {run} run", a, b, "s", a / b)
