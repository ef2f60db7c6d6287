"""Smallest bulk ESS per second of sampling, with nutpie on both sides. Needs PyMC 6."""

import time

import numpy as np
import nutpie
import pymc as pm

import pymc_qacorr as qa
from benchmarks.timing import report
from examples.data import brain_regions, standardized, yield_changes
from examples.paper.application2 import SCENARIOS, group_covariance, simulate


def efficiency(compiled, seed):
    """ESS per second, gradients per effective draw, and divergences.

    The time includes warm-up and excludes compilation. ESS is the least over the correlations.
    """
    began = time.perf_counter()
    trace = nutpie.sample(
        compiled, draws=1000, tune=1000, chains=2, cores=1, seed=seed, progress_bar=False
    )
    seconds = time.perf_counter() - began
    ess, stats = qa.summary(trace, "c")["ess_bulk"].min(), trace["sample_stats"]
    return ess / seconds, float(stats["n_steps"].sum()) / ess, int(stats["diverging"].sum())


def compiled_with(prior, data):
    with pm.Model() as model:
        pm.MvNormal("y", 0, **prior(), observed=np.asarray(data))
    return nutpie.compile_pymc_model(model)


def compare(measure, ours, peer, data, target, n_seeds):
    """Medians over seeds, with the two sides taking turns."""
    models = [compiled_with(prior, data) for prior in (ours, peer)]
    runs = np.array([[efficiency(model, seed + 1) for model in models] for seed in range(n_seeds)])
    (rates, costs, _), divergences = np.median(runs, axis=0).T, runs[..., 2].sum(axis=0)
    ratio = np.median(runs[:, 0, 0] / runs[:, 1, 0])  # Neighbours in time share the machine's load.
    report(measure, *rates, "ESS/s", ratio, at_least=target)
    print(f"    gradients per effective draw {costs.round()}, divergences {divergences}")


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
            1,
            n_seeds=25,
        )


def known_scales(measure, center, sigma, data, target, n_seeds):
    compare(
        measure,
        lambda: {"cov": qa.QACorrGaussian("c", center, sigma, parametrization="noncentered")},
        lambda: {"chol": pm.LKJCorr("c", n=len(center), eta=2)},
        standardized(data),
        target,
        n_seeds,
    )


def interest_rates():
    changes = yield_changes()
    center, data = changes[:400].corr(), changes[-130:]
    known_scales("Irates, scales known", center, 0.5, data, 10, n_seeds=3)
    scales = pm.Exponential.dist(1.0, shape=10)
    compare(
        "Irates, scales unknown",
        lambda: {
            "chol": qa.QACholeskyCov("c", center, 0.5, scales, parametrization="noncentered")[0]
        },
        lambda: {"chol": pm.LKJCholeskyCov("c", n=10, eta=2, sd_dist=scales)[0]},
        data - data.mean(),
        2,
        n_seeds=3,
    )


def fmri():
    scans = brain_regions()
    known_scales("fMRI, 28 regions", scans[:125].corr(), 0.25, scans[125:], 3, n_seeds=3)


def constrained():
    """Under PyMC's own NUTS with its defaults."""

    def run(dist, rows=None, **constraints):
        with pm.Model():
            corr = qa.ConstrainedCorr("c", dist, **constraints)
            if rows is not None:
                pm.MvNormal("y", 0, cov=corr, observed=rows)
            trace = pm.sample(chains=2, nuts_sampler="pymc", random_seed=1, quiet=True)
        ess, stats = qa.summary(trace, "c")["ess_bulk"].min(), trace.sample_stats
        return float(stats["n_steps"].sum()) / ess, int(stats["diverging"].sum())

    rng, lkj = np.random.default_rng(0), qa.LKJCorrMatrix.dist
    zeros = [rng.permutation(np.transpose(np.tril_indices(6, -1)))[:5].tolist() for _ in range(20)]
    for name, target, runs in [
        ("LKJ(1), p=6, positive", 15, [run(lkj(6, 1), lower=0)]),
        ("LKJ(2), p=10, positive", 15, [run(lkj(10, 2), lower=0)]),
        (
            "20 patterns of zeros",
            None,
            [run(lkj(6, 1), fixed=dict.fromkeys(map(tuple, x), 0)) for x in zeros],
        ),
        (
            "Irates, positive",
            None,
            [run(lkj(10, 2), standardized(yield_changes()).values, lower=0)],
        ),
    ]:
        cost, divergences = np.max(runs, axis=0)
        measure = f"gradients per ESS, {name} ({divergences:.0f} div.)"
        report(measure, cost, np.nan, "", cost, at_most=target)


if __name__ == "__main__":
    application2()
    interest_rates()
    fmri()
    constrained()
