"""Simulation-based calibration (Talts et al. 2018), with sabotaged controls: ``make calibrate``."""

import sys
from functools import partial

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from joblib import Parallel, delayed
from scipy import stats

import pymc_qacorr as qa
from pymc_qacorr.ops.geometry import CorrelationFactor, LogVolume
from pymc_qacorr.ops.normalizer import log_normalizer
from tests.helpers import banded, below, equal

LEVEL, RANKS, N_REPLICATIONS = 0.001, 100, 200
N_ROWS, N_MATRICES = 8, 20  # Few rows, so that the prior matters.


def gaussian_rows(center, parametrization, without_volume=False):
    p, sigma = len(center), 0.6
    with pm.Model() as model:
        corr = qa.QACorrGaussian("corr", center, sigma, parametrization=parametrization)
        pm.MvNormal("y", 0, cov=corr, observed=pm.Data("data", np.zeros((N_ROWS, p))))
        if without_volume:
            pm.Potential(
                "sabotage", -LogVolume.batched(CorrelationFactor.batched(corr), np.zeros(p))[0]
            )

    def simulate(rng):
        truth = qa.rvs(center, sigma, rng=rng)
        return {"corr": truth}, rng.standard_normal((N_ROWS, p)) @ np.linalg.cholesky(truth).T

    return model, simulate, partial(row_quantities, center)


def row_quantities(center, values, data):
    corr = values["corr"]
    log_det = np.linalg.slogdet(corr)[1]
    fit = np.einsum("kij,ij->k", np.linalg.inv(corr), data.T @ data) + N_ROWS * log_det
    return np.c_[below(corr), qa.distance(center, corr), log_det, fit]


def rows_under(declare):
    """A prior on 4×4 matrices against its own forward draws."""
    with pm.Model() as model:
        pm.MvNormal("y", 0, cov=declare(), observed=pm.Data("data", np.zeros((N_ROWS, 4))))
    truths = iter(pm.draw(model["corr"], N_REPLICATIONS, random_seed=0))

    def simulate(rng):
        truth = next(truths)
        return {"corr": truth}, rng.standard_normal((N_ROWS, 4)) @ np.linalg.cholesky(truth).T

    return model, simulate, partial(row_quantities, banded(4))


def student(parametrization):
    return qa.QACorrStudentT("corr", 6, banded(4), 0.3, 0.3, parametrization=parametrization)


def constrained():
    dist = qa.QACorrGaussian.dist(banded(4), 0.5)
    return qa.ConstrainedCorr("corr", dist, lower=0, upper={(1, 2): 0.6}, fixed={(0, 3): 0.3})


def observed_student():
    with pm.Model() as model:
        center = qa.QACorrGaussian("corr", banded(4, 0.5), 0.3)
        medians = {"nu": 10, "sigma": 0.15, "strength_sd": 0.2}
        numbers = {name: pm.LogNormal(name, np.log(x), 0.3) for name, x in medians.items()}
        data = pm.Data("data", np.tile(banded(4), (N_MATRICES, 1, 1)))
        qa.QACorrStudentT("y", center=center, **numbers, observed=data)

    def simulate(rng):
        truth = {name: rng.lognormal(np.log(x), 0.3) for name, x in medians.items()}
        center = qa.rvs(banded(4, 0.5), 0.3, rng=rng)
        return truth | {"corr": center}, qa.rvs(center, **truth, size=N_MATRICES, rng=rng)

    def quantities(values, _data):
        return np.c_[below(values["corr"]), *(values[name] for name in medians)]

    return model, simulate, quantities


def observed_matrices(parametrization, flat_normalizer=False):
    template, scales = banded(4, 0.5), stats.gamma(25, scale=0.04)
    with pm.Model() as model:
        center = qa.QACorrGaussian("corr", template, 0.5, parametrization=parametrization)
        sigma = pm.Gamma("sigma", alpha=25, beta=25)
        qa.QACorrGaussian(
            "y", center, sigma, observed=pm.Data("data", np.tile(template, (N_MATRICES, 1, 1)))
        )
        if flat_normalizer:  # Milder than removing Z: its leading term, σ^d, stays.
            log_z = log_normalizer(CorrelationFactor.batched(center), sigma, None)
            pm.Potential("sabotage", N_MATRICES * (log_z - 6 * pt.log(sigma)))

    def simulate(rng):
        truth = {"corr": qa.rvs(template, 0.5, rng=rng), "sigma": scales.rvs(random_state=rng)}
        return truth, qa.rvs(truth["corr"], truth["sigma"], N_MATRICES, rng)

    def quantities(values, _data):
        return np.c_[below(values["corr"]), np.linalg.slogdet(values["corr"])[1], values["sigma"]]

    return model, simulate, quantities


def latent_groups(parametrization):
    template, scales, n_groups = banded(3, 0.5), stats.gamma(4, scale=0.1), 4
    with pm.Model() as model:
        center = qa.QACorrGaussian("corr", template, 0.4, parametrization=parametrization)
        sigma = pm.Gamma("sigma", alpha=4, beta=10)
        groups = qa.QACorrGaussian(
            "groups", center, sigma, size=n_groups, parametrization=parametrization
        )
        rows = pm.Data("data", np.zeros((n_groups, N_ROWS, 3)))
        pm.MvNormal("y", 0, cov=groups[:, None], observed=rows)

    def simulate(rng):
        truth = {"corr": qa.rvs(template, 0.4, rng=rng), "sigma": scales.rvs(random_state=rng)}
        truth["groups"] = qa.rvs(truth["corr"], truth["sigma"], n_groups, rng)
        noise = rng.standard_normal((n_groups, N_ROWS, 3))
        return truth, noise @ np.linalg.cholesky(truth["groups"]).mT

    def quantities(values, _data):
        center, group = values["corr"], values["groups"][:, 0]
        return np.c_[below(center), below(group), qa.distance(center, group), values["sigma"]]

    return model, simulate, quantities


def adaptive(structure, batch=(), sabotaged=False):
    """The matrices, their center and sigma, against their own forward draws."""
    p, names = 5, ("corr", "corr_center", "corr_sigma")
    with pm.Model() as model:
        corr = qa.AdaptiveCorr("corr", p, structure, size=batch)
        rows = pm.Data("data", np.zeros((N_ROWS, *batch, p)))
        pm.MvNormal("y", 0, cov=corr, observed=rows)
        if sabotaged:  # As if the density of the ten entries left out their scale.
            pm.Potential("sabotage", 10 * pt.log(model["corr_sigma"]))
    drawn = pm.draw([model[name] for name in names], N_REPLICATIONS, random_seed=0)
    truths = zip(*drawn, strict=True)

    def simulate(rng):
        truth = dict(zip(names, next(truths), strict=True))
        noise = rng.standard_normal((N_ROWS, *batch, p, 1))
        return truth, (np.linalg.cholesky(truth["corr"]) @ noise)[..., 0]

    def quantities(values, data):
        first = {"corr": values["corr"].reshape(RANKS, -1, p, p)[:, 0]}
        own = row_quantities(values["corr_center"], first, data.reshape(N_ROWS, -1, p)[:, 0])
        return np.c_[own, below(values["corr_center"])[:, :3], values["corr_sigma"]]

    return model, simulate, quantities


#: Name: the problem, its arguments, and whether it should pass.
STUDIES = {
    "learned center and sigma, p=4, chart": (observed_matrices, ["chart"], True),
    "the same without Z's curvature": (observed_matrices, ["chart", True], False),
    "near-singular center, p=3, chart": (gaussian_rows, [equal(3, 0.999), "chart"], True),
    "near-singular center, p=3, non-centered": (
        gaussian_rows,
        [equal(3, 0.999), "noncentered"],
        True,
    ),
    "p=6, chart": (gaussian_rows, [banded(6), "chart"], True),
    "p=6, non-centered": (gaussian_rows, [banded(6), "noncentered"], True),
    "p=3, chart": (gaussian_rows, [banded(3), "chart"], True),
    "p=3, non-centered": (gaussian_rows, [banded(3), "noncentered"], True),
    "p=6, without the volume term": (gaussian_rows, [banded(6), "chart", True], False),
    "learned center and sigma, p=3, non-centered": (latent_groups, ["noncentered"], True),
    "Student-t, p=4, chart": (rows_under, [partial(student, "chart")], True),
    "Student-t, p=4, non-centered": (rows_under, [partial(student, "noncentered")], True),
    "Student-t, all four parameters learned, p=4": (observed_student, [], True),
    "positive, two-sided and fixed, p=4": (rows_under, [constrained], True),
    "adaptive, exchangeable, p=5": (adaptive, ["exchangeable"], True),
    "adaptive, autoregressive, p=5": (adaptive, ["autoregressive"], True),
    "adaptive, factors, p=5": (adaptive, ["factors"], True),
    "adaptive, three groups, p=5": (adaptive, ["factors", (3,)], True),
    "adaptive, without its scale": (adaptive, ["factors", (), True], False),
}


def calibrate(name, n_replications=N_REPLICATIONS):
    """The smallest Bonferroni-corrected p-value of uniform ranks, and the share of divergences."""
    problem, arguments, _ = STUDIES[name]
    model, simulate, quantities = problem(*arguments)
    compiled, ranks, divergences = nutpie.compile_pymc_model(model), [], []
    thin = 10 if problem in (gaussian_rows, rows_under, adaptive) else 3
    for replication in range(n_replications):
        rng = np.random.default_rng([list(STUDIES).index(name), replication])
        truth, data = simulate(rng)
        options = {"chains": 1, "seed": int(rng.integers(1, 2**31)), "progress_bar": False}
        trace = nutpie.sample(
            compiled.with_data(data=data), draws=thin * (RANKS - 1), tune=50 * thin, **options
        )
        values = {
            key: np.r_[[value], trace["posterior"][key].values[0, ::thin]]
            for key, value in truth.items()
        }
        found = quantities(values, data)
        ties = (found == found[0]).sum(axis=0)  # A fixed entry ties with every draw.
        ranks.append(((found < found[0]).sum(axis=0) + ties * rng.uniform(size=len(ties))) / RANKS)
        divergences.append(float(trace["sample_stats"]["diverging"].mean()))
    p_values = [stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)]
    return min(1.0, len(p_values) * min(p_values)), np.mean(divergences)


def main(names):
    results, wrong = Parallel(-1, return_as="generator")(map(delayed(calibrate), names)), False
    for name, (p_value, divergent) in zip(names, results, strict=True):
        as_expected = (p_value > LEVEL) == STUDIES[name][-1]
        wrong |= not as_expected
        verdict = ("passes" if p_value > LEVEL else "fails") + (
            "" if as_expected else ", UNEXPECTEDLY"
        )
        print(f"{name:<46} p = {p_value:<9.2g} divergent {divergent:.3%}  {verdict}", flush=True)
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(STUDIES)))
