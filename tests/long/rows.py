"""Simulation-based calibration of `correlation_model`, with sabotaged twins: ``make calibrate``.

The model centers the priors of its margins on the data. Calibration needs priors that are fixed
beforehand, so these are put in their place; the sampler's coordinates still follow the data.
"""

import logging
import sys
import warnings
from contextlib import nullcontext, suppress
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm
from joblib import Parallel, delayed
from scipy import stats

from pymc_qacorr.distributions.group_priors import PAIRWISE, draw_groups, draw_prior, spread_priors
from pymc_qacorr.laws.rows.answers import Answers, CutPrior
from pymc_qacorr.models import correlation, row_plan
from pymc_qacorr.models.frame.dataset import read_dataset
from pymc_qacorr.models.frame.roles import Request
from tests.helpers import below, sampled_once

LEVEL, RANKS, N_REPLICATIONS, N_SABOTAGED = 0.001, 50, 200, 80
P, NAMES = 3, list("abc")
#: Five levels, of which the fourth is rare and often empty; and a binary answer.
CUTS = CutPrior(np.array([-0.8, 0.0, 0.7, 0.8, 0.9]), np.array([4, 1, 0]))
SIZES = {"gaps": [25], "groups": [1, 4, 12, 70], "ordinal": [25, 40]}


def simulated(name, rng):
    """The truth, a frame, and the model's arguments."""
    n_groups, seed = len(SIZES[name]), int(rng.integers(2**31))
    corr = draw_prior({"law": PAIRWISE}, None, P, 1, seed)
    truth, options = {"corr": corr[0]}, {"groups": "site", "covariates": None}
    if n_groups > 1:
        spreads = {key: rng.lognormal(*x) for key, x in spread_priors(P).items()}
        truth = spreads | {"population": corr[0]}
        numbers = (np.full(n_groups, x) for x in spreads.values())
        corr = truth["corr"] = draw_groups(corr[0], *numbers, seed)
    truth["mean"], truth["sd"] = (
        rng.normal(0, 10, (n_groups, P)),
        rng.lognormal(0, 1, (n_groups, P)),
    )
    if name == "ordinal":
        truth["mean"][:, :2], truth["sd"][:, :2] = 0, 1
    site = np.repeat(range(n_groups), SIZES[name])
    z = (np.linalg.cholesky(corr)[site] @ rng.standard_normal((len(site), P, 1)))[..., 0]
    rows = truth["mean"][site] + truth["sd"][site] * z
    if name == "gaps":  # At random, and not completely so: where another variable is large.
        order = np.argsort(rows[:, 0])
        rows[order[-10:], 1], rows[order[:4], 2] = np.nan, np.nan
        truth["mean"], truth["sd"], options["groups"] = truth["mean"][0], truth["sd"][0], None
    frame = pd.DataFrame(rows, columns=NAMES).assign(site=site)
    if name == "ordinal":
        truth["cuts"] = CUTS.drawn(rng, (n_groups,))
        for j, span in CUTS.spans.items():
            codes = np.sum(rows[:, [j]] > truth["cuts"][site, span], axis=1)
            codes[j::9] = -1
            frame[NAMES[j]] = pd.Categorical.from_codes(codes, range(CUTS.n_cuts[j] + 1), True)
    return truth, frame, options


def model_with_fixed_priors(frame, options):
    request = Request(NAMES, options["groups"], None, None, None)
    dataset = read_dataset(frame, request, True, lambda labels: labels)
    given, ones = correlation.prepared(dataset, "partial"), np.ones(P)
    fixed = {"location": 0 * ones, "scale": ones, "typical_sd": ones, "log_sd_spread": 0 * ones}
    answers = given.answers and replace(given.answers, prior=CUTS)
    return correlation.model_of(
        given._replace(rough=given.rough._replace(**fixed), answers=answers), None
    )


def quantities(values):
    parts = [below(x) if name in ("corr", "population") else x for name, x in values.items()]
    parts.append(np.linalg.slogdet(values["corr"])[1])
    return np.hstack([x.reshape(RANKS, -1) for x in parts])


def filled_with_means(frame):
    return frame.fillna(frame.mean())


def with_a_kernel_that_doubles_the_spreads_priors():
    doubled = {name: (mean + np.log(2), sd) for name, (mean, sd) in spread_priors(P).items()}
    return patch.object(row_plan, "spread_priors", lambda p: doubled)


def with_latents_that_ignore_the_other_columns():
    swept = Answers.swept

    def stale(self, state, means, slopes, covariances, seed):
        return swept(self, state, means, slopes, covariances * np.eye(P), seed)

    return patch.object(Answers, "swept", stale)


SABOTAGES = {
    "groups": with_a_kernel_that_doubles_the_spreads_priors,
    "ordinal": with_latents_that_ignore_the_other_columns,
}


def by_pm_sample(model, seed, draws, tune):
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample(draws, tune=tune, model=model, random_seed=seed, **options)


ROUTES = {"correlate": sampled_once, "pm.sample": by_pm_sample}
#: With ordinal columns, `correlate` calls ``pm.sample``.
JOBS = [(name, "correlate", is_sabotaged) for name in SIZES for is_sabotaged in (False, True)]
JOBS += [(name, "pm.sample", False) for name in ("gaps", "groups")]


def cases_of(name, is_sabotaged, replications):
    for replication in replications:
        rng = np.random.default_rng([list(SIZES).index(name), replication])
        truth, frame, options = simulated(name, rng)
        if is_sabotaged and name == "gaps":
            frame = filled_with_means(frame)
        # A constant answer is refused. Choosing by the data alone keeps the ranks uniform.
        with suppress(ValueError):
            yield model_with_fixed_priors(frame, options), truth, rng


def ranks(route, thin, model, truth, rng):
    """The share of divergent draws, and then each quantity's rank from 0 to 1."""
    seed = int(rng.integers(1, 2**31))
    trace = ROUTES[route](model, seed, thin * (RANKS - 1), 250)
    draws, statistics = trace["posterior"], trace["sample_stats"]
    values = quantities({key: np.r_[[x], draws[key][0, ::thin]] for key, x in truth.items()})
    ties = np.sum(values == values[0], axis=0)  # A fixed entry ties with every draw.
    lower = np.sum(values < values[0], axis=0) + ties * rng.uniform(size=len(ties))
    return np.r_[float(statistics["diverging"].mean()), lower / RANKS]


def ranks_of(name, route, is_sabotaged):
    logging.getLogger("pymc").setLevel("ERROR")
    warnings.simplefilter("ignore")
    replications = range(N_SABOTAGED if is_sabotaged else N_REPLICATIONS)
    with SABOTAGES.get(name if is_sabotaged else None, nullcontext)():
        cases = cases_of(name, is_sabotaged, replications)
        return np.array([ranks(route, 8 if name == "ordinal" else 4, *case) for case in cases])


def main(names):
    jobs, is_wrong = [job for job in JOBS if job[0] in names], False
    results = Parallel(-1, return_as="generator")(delayed(ranks_of)(*job) for job in jobs)
    for (name, route, is_sabotaged), found in zip(jobs, results, strict=True):
        p_values = [stats.kstest(column, "uniform").pvalue for column in found.T[1:]]
        p_value = min(1.0, len(p_values) * min(p_values))
        is_wrong |= (is_unexpected := bool(p_value > LEVEL) == is_sabotaged)
        verdict = ("passes" if p_value > LEVEL else "fails") + ", UNEXPECTEDLY" * is_unexpected
        title = f"{name}, {route}{', sabotaged' * is_sabotaged}, {len(found)} data sets"
        print(
            f"{title:<48} p = {p_value:<9.2g} divergent {found[:, 0].mean():.3%}  {verdict}",
            flush=True,
        )
    return int(is_wrong)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(SIZES)))
