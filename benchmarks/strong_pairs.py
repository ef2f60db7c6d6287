"""The default `correlation_model` on Gaussian rows around real matrices, against release 0.4.0.

A pair is *strong* if its sample correlation is beyond ±0.7. The choice rests on the rows alone, so
a calibrated posterior covers strong pairs as often as any others.
"""

import logging
import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pymc_qacorr as qa
from benchmarks.datasets import TUNING, UNSEEN, WIDE, table
from benchmarks.refit import with_refitters
from benchmarks.release import run_under_release
from benchmarks.timing import report
from examples.data import OUTPUT
from examples.scores import predictive_score
from tests.helpers import sampled_once, trace_with

#: The number of random samples of each table, by the numbers of variables and rows.
N_SAMPLES = {(3, 20): 12, (8, 30): 4, (20, 25): 2, (30, 20): 2, (30, 39): 2}
NOISE, STRONG, N_HELD_OUT, LARGEST_CONDITION = "noise", 0.7, 400, 1e8
SIZE = ["p", "rows"]


def real_matrix(values, p, rng):
    """That of random columns, of which none is computed from the others."""
    while True:
        matrix = np.corrcoef(values[:, rng.permutation(values.shape[1])[:p]].T)
        if np.linalg.cond(matrix) < LARGEST_CONDITION:
            return matrix


def samples(p, n_rows):
    """Each one's table and number, its true matrix, its rows, and rows that are held out."""
    for name, number in product([*TUNING, *UNSEEN, *WIDE, NOISE], range(N_SAMPLES[p, n_rows])):
        rng, truth = np.random.default_rng([number, p, n_rows, *name.encode()]), np.eye(p)
        if name != NOISE:
            if table(name).shape[1] < p:
                continue
            truth = real_matrix(table(name), p, rng)
        rows = rng.multivariate_normal(np.zeros(p), truth, n_rows + N_HELD_OUT)
        yield name, number, truth, rows[:n_rows], rows[n_rows:]


def measures(trace, truth, rows, held_out):
    upper = np.triu_indices(len(truth), 1)
    is_strong = np.abs(np.corrcoef(rows.T)[upper]) > STRONG
    found = {"pairs": len(is_strong), "strong": is_strong.sum()}
    for prefix, options in {"": {}, "posterior's ": {"robust": False}}.items():
        shown = qa.summary(trace, "corr", **options)
        holds = ((shown["lower"] < truth[upper]) & (truth[upper] < shown["upper"])).to_numpy()
        found |= {f"{prefix}held": holds.sum(), f"{prefix}strong held": holds[is_strong].sum()}
    corr, mean, sd = (trace.posterior[x].values[0, ::2] for x in ("corr", "mean", "sd"))
    score = predictive_score(held_out - mean[:, None], sd[:, :, None] * corr * sd[:, None])
    return found | {"score": score, "ess": shown["ess_bulk"].min()}


def traces_of(models, seeds, label):
    """Each model's position and trace, the share of divergences, and the sampler's seconds."""
    if label == "today":
        for k, model in enumerate(models):
            trace = sampled_once(model, seeds[k], 600, 300)
            seconds = trace["posterior"].attrs["sampling_time"]
            yield k, trace, trace["sample_stats"]["diverging"].mean(), seconds
        return
    for k, refitter in with_refitters(models):
        draws, statistics = refitter.sample(models[k], seeds[k], 600, 300, chains=1)
        yield k, trace_with(models[k], **draws), statistics["diverging"].mean(), refitter.seconds


def fits_of(p, n_rows, label):
    logging.getLogger("pymc").setLevel("ERROR")
    warnings.simplefilter("ignore")
    cases, found = list(samples(p, n_rows)), []
    models = [qa.correlation_model(rows) for *_, rows, _ in cases]
    for k, trace, divergent, seconds in traces_of(models, [1 + x[1] for x in cases], label):
        name, number, *data = cases[k]
        keys = {"p": p, "rows": n_rows, "data": name, "sample": number}
        costs = {"seconds": seconds, "divergent": float(divergent)}
        found.append(keys | costs | measures(trace, *data))
    return pd.DataFrame(found)


def write_fits(label):
    fits = pd.concat(Parallel(-1)(delayed(fits_of)(*size, label) for size in reversed(N_SAMPLES)))
    OUTPUT.mkdir(exist_ok=True)
    fits.to_csv(OUTPUT / f"strong-pairs-{label}.csv", index=False)


def coverage(fits):
    sums = fits.drop(NOISE, level="data").groupby(SIZE).sum()
    sums.loc[("all", ""), :] = sums.sum()
    shares = {
        f"{prefix}{kind}held": sums[f"{prefix}{kind}held"] / sums[count]
        for kind, count in {"strong ": "strong", "": "pairs"}.items()
        for prefix in ("", "posterior's ")
    }
    return sums[["strong"]].assign(**shares)


def print_report():
    ours, peer = (
        pd.read_csv(OUTPUT / f"strong-pairs-{label}.csv", index_col=[*SIZE, "data", "sample"])
        for label in ("today", "release")
    )
    found, noise = coverage(ours), ours.xs(NOISE, level="data").sum()
    gains = (ours["score"] - peer["score"]).drop(NOISE, level="data").groupby(SIZE).mean()
    rates = (ours["ess"] / ours["seconds"]) / (peer["ess"] / peer["seconds"])
    rates, divergent = rates.groupby(SIZE).median(), 1000 * ours["divergent"].groupby(SIZE).mean()
    print("Today", found.round(3).to_string(), sep="\n")
    print("Release 0.4.0", coverage(peer).round(3).to_string(), sep="\n")
    others = {"gain in score": gains, "ESS/s over 0.4.0's": rates, "divergent per 1,000": divergent}
    print(pd.DataFrame(others).round(2).to_string())
    excluding = 1 - noise["held"] / noise["pairs"]
    verdicts = {
        "strong pairs held": (found["strong held"].iloc[-1], {"at_least": 0.83}),
        "the same at the worst size": (found["strong held"].min(), {"at_least": 0.72}),
        "all pairs held": (found["held"].iloc[-1], {"at_least": 0.87}),
        "pairs of pure noise that exclude zero": (excluding, {"at_most": 0.1}),
        "least gain in score": (gains.min(), {"at_least": -0.05}),
        "gain in score at 20 variables": (gains[20].item(), {"at_least": 0.2}),
        "least ESS/s over 0.4.0's": (rates.min(), {"at_least": 0.5}),
        "most divergences per 1,000": (divergent.max(), {"at_most": 1}),
    }
    for measure, (value, target) in verdicts.items():
        report(measure, value, np.nan, "", value, **target)


if __name__ == "__main__":
    if sys.argv[1:]:
        write_fits(*sys.argv[1:])
    else:
        run_under_release("benchmarks.strong_pairs", "release")
        write_fits("today")
        print_report()
