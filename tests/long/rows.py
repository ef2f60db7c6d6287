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
from pymc.model.core import ValueGradFunction
from pymc.step_methods import CompoundStep
from pymc_qacorr.transforms.spectral import Spectral
from scipy import stats

from benchmarks.refit import Refitter, with_refitters
from pymc_qacorr.distributions.group_priors import PAIRWISE, draw_groups, draw_prior, spread_priors
from pymc_qacorr.distributions.ordinal import LatentSweep
from pymc_qacorr.laws.rows.answers import Answers, CutPrior
from pymc_qacorr.models import correlation
from pymc_qacorr.models.frame.dataset import read_dataset
from pymc_qacorr.models.frame.roles import Request
from tests.helpers import below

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


def without_the_coordinates_jacobian():
    return patch.object(Spectral, "log_det", lambda self, d: 0 * self.across)


def with_latents_that_ignore_the_other_columns():
    swept = Answers.swept

    def stale(self, state, means, slopes, covariances, seed):
        return swept(self, state, means, slopes, covariances * np.eye(P), seed)

    return patch.object(Answers, "swept", stale)


SABOTAGES = {
    "groups": without_the_coordinates_jacobian,
    "ordinal": with_latents_that_ignore_the_other_columns,
}


class OrdinalRefitter(Refitter):
    """The two steps that ``pm.sample`` assigns, with NUTS's gradient compiled once."""

    def compile_gradient(self, model, logp, point):
        cuts, *others = model.value_vars
        self.sums = model["cuts"].owner.op.sums
        options = {"ravel_inputs": True, "initial_point": point, "mode": "NUMBA"}
        self.gradient = ValueGradFunction([logp], others, {cuts: point["cuts"]}, **options)

    def sample(self, model, seed, draws, tune, chains, thin):
        names, (cuts, *others), rng = (
            self.load(model),
            model.value_vars,
            np.random.default_rng(seed),
        )
        sweep = LatentSweep([cuts], model=model, compile_kwargs={"mode": "FAST_COMPILE"}, rng=rng)
        sweep.sums = replace(self.sums, answers=sweep.sums.answers)
        point = {name: 0 * x for name, x in self.point.items()} | {"cuts": sweep.state.cuts}
        options = {"logp_dlogp_func": self.gradient, "initial_point": point, "rng": rng.spawn(1)[0]}
        step = CompoundStep([sweep, pm.NUTS(others, model=model, **options)])
        points, diverging = [], []
        for i in range(-tune, draws):
            if i == 0:
                step.stop_tuning()
            point, statistics = step.step(point)
            points.append(np.concatenate([point[x.name].ravel() for x in model.value_vars]))
            diverging.append(statistics[1]["diverging"])
        found = self.expanded(names, np.array(points)[None, tune::thin])
        return found, {"diverging": np.array(diverging[tune:])}


def cases_of(name, is_sabotaged, replications):
    for replication in replications:
        rng = np.random.default_rng([list(SIZES).index(name), replication])
        truth, frame, options = simulated(name, rng)
        if is_sabotaged and name == "gaps":
            frame = filled_with_means(frame)
        # A constant answer is refused. Choosing by the data alone keeps the ranks uniform.
        with suppress(ValueError):
            yield model_with_fixed_priors(frame, options), truth, rng


def ranks(refitter, thin, model, truth, rng):
    """The share of divergent draws, and then each quantity's rank from 0 to 1."""
    seed = int(rng.integers(1, 2**31))
    draws, statistics = refitter.sample(model, seed, thin * (RANKS - 1), 250, 1, thin)
    values = quantities({key: np.r_[[x], draws[key][0]] for key, x in truth.items()})
    ties = np.sum(values == values[0], axis=0)  # A fixed entry ties with every draw.
    lower = np.sum(values < values[0], axis=0) + ties * rng.uniform(size=len(ties))
    return np.r_[float(statistics["diverging"].mean()), lower / RANKS]


def ranks_of(name, is_sabotaged, replications):
    logging.getLogger("pymc").setLevel("ERROR")
    warnings.simplefilter("ignore")
    kind_of_refitter, thin = (OrdinalRefitter, 8) if name == "ordinal" else (Refitter, 4)
    found, sabotage = [], SABOTAGES.get(name if is_sabotaged else None, nullcontext)
    with sabotage():
        cases = list(cases_of(name, is_sabotaged, replications))
        # The data choose the sampler's coordinates, and each choice is compiled once.
        for k, refitter in with_refitters([model for model, *_ in cases], kind_of_refitter):
            found.append(ranks(refitter, thin, *cases[k]))
    return np.array(found)


def main(names):
    jobs = [(name, is_sabotaged) for name in names for is_sabotaged in (False, True)]
    tasks = (
        delayed(ranks_of)(*job, range(N_SABOTAGED if job[1] else N_REPLICATIONS)) for job in jobs
    )
    is_wrong = False
    for (name, is_sabotaged), found in zip(
        jobs, Parallel(-1, return_as="generator")(tasks), strict=True
    ):
        p_values = [stats.kstest(column, "uniform").pvalue for column in found.T[1:]]
        p_value = min(1.0, len(p_values) * min(p_values))
        is_wrong |= (is_unexpected := bool(p_value > LEVEL) == is_sabotaged)
        verdict = ("passes" if p_value > LEVEL else "fails") + ", UNEXPECTEDLY" * is_unexpected
        title = f"{name}{', sabotaged' * is_sabotaged}, {len(found)} data sets"
        print(
            f"{title:<36} p = {p_value:<9.2g} divergent {found[:, 0].mean():.3%}  {verdict}",
            flush=True,
        )
    return int(is_wrong)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(SIZES)))
