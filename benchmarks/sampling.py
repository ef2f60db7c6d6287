"""Smallest bulk ESS per second of sampling, with nutpie on both sides. Needs PyMC 6."""

import time

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import xarray as xr

import pymc_qacorr as qa
from benchmarks.timing import report
from examples.data import brain_regions, standardized, yield_changes
from examples.paper.application2 import SCENARIOS, group_covariance, simulate


def efficiency(model, seeds=(1, 2, 3)):
    """Median over seeds of ESS per second and gradients per effective draw; all divergences.

    The time includes warm-up and excludes compilation. ESS is the least over the correlations.
    """
    compiled, rows = nutpie.compile_pymc_model(model), []
    for seed in seeds:
        began = time.perf_counter()
        trace = nutpie.sample(
            compiled, draws=1000, tune=1000, chains=2, cores=1, seed=seed, progress_bar=False
        )
        seconds = time.perf_counter() - began
        stats = trace["sample_stats"]
        draws = trace["posterior"]["c_corr" if "c_corr" in model.named_vars else "c"].values
        if not np.allclose(draws[0, 0], draws[0, 0].T):
            draws = draws @ draws.swapaxes(-1, -2)
        pairs = draws[(..., *np.tril_indices(draws.shape[-1], -1))]
        ess = float(az.ess(xr.Dataset({"r": (("chain", "draw", "pair"), pairs)}))["r"].min())
        rows.append(
            (ess / seconds, float(stats["n_steps"].sum()) / ess, int(stats["diverging"].sum()))
        )
    rates, costs, divergences = np.transpose(rows)
    return np.median(rates), np.median(costs), int(divergences.sum())


def model_of(prior, data):
    with pm.Model() as model:
        pm.MvNormal("y", 0, **prior(), observed=np.asarray(data))
    return model


def compare(measure, ours, peer, data, target, seeds=(1, 2, 3)):
    a, b = efficiency(model_of(ours, data), seeds), efficiency(model_of(peer, data), seeds)
    report(measure, a[0], b[0], "ESS/s", a[0] / b[0], at_least=target)
    print(
        f"    gradients per effective draw {a[1]:.0f} and {b[1]:.0f}; divergences {a[2]} and {b[2]}"
    )


def application2():
    def lkj():
        factor = pm.LKJCorr("c", n=3, eta=2)
        return {"cov": group_covariance(factor @ factor.T)}

    for name, (truth, template) in SCENARIOS.items():
        compare(
            f"Application 2, {name}",
            lambda center=template: {"cov": group_covariance(qa.QACorrGaussian("c", center, 0.5))},
            lkj,
            simulate(truth, 30, np.random.default_rng(0)),
            0.8,
            seeds=range(1, 10),
        )


def known_scales(measure, center, sigma, data, target):
    compare(
        measure,
        lambda: {"cov": qa.QACorrGaussian("c", center, sigma, parametrization="noncentered")},
        lambda: {"chol": pm.LKJCorr("c", n=len(center), eta=2)},
        standardized(data),
        target,
    )


def interest_rates():
    changes = yield_changes()
    center, data = changes[:400].corr(), changes[-130:]
    known_scales("Irates, scales known", center, 0.5, data, 10)
    scales = pm.Exponential.dist(1.0, shape=10)
    compare(
        "Irates, scales unknown",
        lambda: {
            "chol": qa.QACholeskyCov("c", center, 0.5, scales, parametrization="noncentered")[0]
        },
        lambda: {"chol": pm.LKJCholeskyCov("c", n=10, eta=2, sd_dist=scales)[0]},
        data - data.mean(),
        2,
    )


def fmri():
    scans = brain_regions()
    known_scales("fMRI, 28 regions", scans[:125].corr(), 0.25, scans[125:], 1)


if __name__ == "__main__":
    application2()
    interest_rates()
    fmri()
