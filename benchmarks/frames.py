"""Time and peak memory of building a model: a lazy frame over the same file loaded whole.

Each case runs in a new process, and counts the memory above that of a tiny frame's model.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

WIDTH, ROWS_AT_ONCE = 16, 100_000


def write(folder, n_rows, share_missing):
    rng = np.random.default_rng(0)
    for part in range(n_rows // ROWS_AT_ONCE):
        rows = rng.normal(size=(ROWS_AT_ONCE, WIDTH)) + rng.normal(size=(ROWS_AT_ONCE, 1))
        rows[rng.random(rows.shape) < share_missing] = np.nan
        pl.DataFrame(rows).write_parquet(folder / f"{part:03}.parquet")


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(kind, folder):
    import dask.dataframe as dd

    import pymc_qacorr as qa

    read = {"loaded": pl.read_parquet, "polars": pl.scan_parquet, "dask": dd.read_parquet}[kind]
    qa.correlation_model(pl.scan_parquet(folder).head(500).collect())
    before, began = peak_megabytes(), time.perf_counter()
    qa.correlation_model(read(folder))
    print(time.perf_counter() - began, peak_megabytes() - before)


def main():
    found = []
    for share_missing in (0, 0.05):
        for n_rows in (1_000_000, 10_000_000):
            with tempfile.TemporaryDirectory() as folder:
                write(Path(folder), n_rows, share_missing)
                for kind in ("loaded", "polars", "dask"):
                    command = [sys.executable, "-m", "benchmarks.frames", kind, folder]
                    figures = map(float, subprocess.check_output(command).split())
                    found.append([share_missing, n_rows, kind, *figures])
    table = pd.DataFrame(found, columns=["gaps", "rows", "frame", "seconds", "MB"])
    loaded = table.groupby(["gaps", "rows"])[["seconds", "MB"]].transform("first")
    ratios = table[["seconds", "MB"]] / loaded
    print(table.join(ratios.add_suffix(" / loaded")).round(2).to_string(index=False))


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
