"""What the studies share: centers, seeded parallel replications, and the command line."""

import argparse
import time
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pymc_qacorr as qa


def with_pair(p, r, i=0, j=1):
    matrix = np.eye(p)
    matrix[i, j] = matrix[j, i] = r
    return matrix


def centers(p):
    """The paper names these families but gives no values; its Application 2 uses 0.55."""
    return {
        "identity": np.eye(p),
        "equicorrelation": 0.4 + 0.6 * np.eye(p),
        "block": with_pair(p, 0.55),
        "near-boundary": 0.95 + 0.05 * np.eye(p),
    }


def _run_task(function, cell, seed, replications):
    rows = []
    with warnings.catch_warnings():
        # The studies measure the errors that these warnings are about.
        warnings.simplefilter("ignore", qa.AccuracyWarning)
        for replication in replications:
            results = function(np.random.default_rng([*seed, replication]), **cell)
            rows += [{**cell, "replication": replication, **row} for row in results]
    return rows


def replicate(function, cells, n_replications, seed, n_jobs=-1, per_task=25):
    """Call ``function(rng, **cell)``, which returns rows, for each cell and replication.

    A result depends on its seed alone, so every joblib back end gives the same table. No exception
    is caught: a finished study has lost no run.
    """
    tasks = (
        delayed(_run_task)(
            function, cell, (seed, i), range(n_replications)[first : first + per_task]
        )
        for i, cell in enumerate(cells)
        for first in range(0, n_replications, per_task)
    )
    return pd.DataFrame([row for rows in Parallel(n_jobs)(tasks) for row in rows])


def timed(function, *args, **kwargs):
    began = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - began


def main(run):
    """Print the tables of ``run(quick, n_jobs)``."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="a few cells and replications")
    parser.add_argument("--jobs", type=int, default=-1, help="joblib workers")
    arguments = parser.parse_args()
    # Workers cannot import __main__, so run the same study under its own module's name.
    study = import_module(f"{__package__}.{Path(run.__code__.co_filename).stem}")
    tables, seconds = timed(study.run, arguments.quick, arguments.jobs)
    for title, table in tables.items():
        print(f"\n{title}\n{table.to_string(float_format='{:.5g}'.format)}")
    print(f"\n{seconds:.0f} s")
