"""One model logp and gradient, as NUTS calls it, against the same model with a peer."""

import os
from functools import partial
from unittest.mock import patch

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection

import pymc_qacorr as qa
from benchmarks.timing import banded, best_times, report
from pymc_qacorr.ops import likelihood

SIGMA = 0.25
TARGETS = {3: 1.0, 5: 1.0, 10: 1.5, 20: 2.0, 50: 3.0}


def evaluations(model, starts):
    """A function that evaluates the model once at each of `starts`, which are initvals."""
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    compiled = function._pytensor_function
    compiled.trust_input = True
    points = []
    for values in zip(
        *(unconstrained(model, rv, starts[rv.name]) for rv in model.free_RVs), strict=True
    ):
        names = (value.name for value in model.value_vars)
        points.append(DictToArrayBijection.map(dict(zip(names, values, strict=True))).data)
    assert all(np.isfinite(compiled(point)[0]) for point in points)

    def run():
        for point in points:
            compiled(point)

    return run


def unconstrained(model, rv, values):
    value = rv.type()
    forward = model.rvs_to_transforms[rv].forward(value, *rv.owner.inputs)
    return [forward.eval({value: one}) for one in values]


def microseconds(*pairs):
    count = len(next(iter(pairs[0][1].values())))
    return 1e6 * best_times(*(evaluations(*pair) for pair in pairs)) / count


def decompositions(matrices):
    """The least that a gradient needs: one spectrum, and factors for N, a start and a step."""
    return np.linalg.eigh(matrices), [np.linalg.cholesky(matrices) for _ in range(3)]


def own_solves():
    return patch.dict(os.environ, {likelihood.SWITCH: "0"})


def many_rows():
    """Up to the most rows that get our solves, and beyond."""
    for p, count in [(3, 50_000), (10, 25_000), (50, 7_000), (50, 20_000)]:
        center, starts = banded(p), {"c": qa.rvs(banded(p), 0.05, 3, 0)}
        data = np.random.default_rng(p).multivariate_normal(np.zeros(p), center, count)
        with pm.Model() as model:
            pm.MvNormal("y", 0, cov=qa.QACorrGaussian("c", center, SIGMA), observed=data)
        with own_solves():
            plain = evaluations(model, starts)
        a, b = 1e3 * best_times(evaluations(model, starts), plain) / 3
        report(
            f"against PyTensor's solves, {count:,} rows of p={p}", a, b, "ms", a / b, at_most=1.1
        )


def against_lkj():
    for p, target in TARGETS.items():
        rng, center = np.random.default_rng(p), banded(p)
        data = rng.multivariate_normal(np.zeros(p), center, 100)
        draws = qa.rvs(center, SIGMA, 200 if p < 50 else 30, rng)
        with pm.Model() as ours:
            pm.MvNormal("y", 0, cov=qa.QACorrGaussian("c", center, SIGMA), observed=data)
        with pm.Model() as peer:
            pm.MvNormal("y", 0, chol=pm.LKJCorr("c", n=p, eta=2), observed=data)
        with own_solves():
            plain = evaluations(ours, {"c": draws})
        runs = evaluations(ours, {"c": draws}), evaluations(peer, {"c": np.linalg.cholesky(draws)})
        times = best_times(*runs, plain, partial(decompositions, draws), repeats=60)
        a, b, c, floor = 1e6 * times / len(draws)
        report(f"logp+gradient against LKJCorr, p={p}", a, b, "us", a / b, at_most=target)
        report("    with PyTensor's own solves in the likelihood", c, b, "us", c / b)
        report("    against LAPACK's eigh and 3 Cholesky factors", a, floor, "us", a / floor)


def learned_against_fixed():
    center = banded(5)
    stacks = qa.rvs(center, SIGMA, (30, 30), 0)
    with pm.Model() as ours:
        learned = qa.QACorrGaussian("center", center, SIGMA)
        qa.QACorrGaussian("c", learned, pm.HalfNormal("sigma", 0.5), observed=stacks[0])
    with pm.Model() as peer:
        qa.QACorrGaussian("c", center, SIGMA, size=30)
    near = {"center": qa.rvs(center, 0.05, 30, 1), "sigma": np.linspace(0.22, 0.28, 30)}
    a, b = microseconds((ours, near), (peer, {"c": stacks}))
    report("learned center and sigma against latent, p=5, n=30", a, b, "us", a / b, at_most=4)


def data_against_constant():
    center, starts = banded(3), {"c": qa.rvs(banded(3), SIGMA, 200, 0)}
    with pm.Model() as ours:
        qa.QACorrGaussian("c", pm.Data("center", center), pm.Data("sigma", SIGMA))
    with pm.Model() as peer:
        qa.QACorrGaussian("c", center, SIGMA)
    a, b = microseconds((ours, starts), (peer, starts))
    report("pm.Data against constant parameters, prior alone, p=3", a, b, "us", a / b, at_most=1.5)


if __name__ == "__main__":
    if pm.__version__.startswith("5."):
        print("PyMC 5's LKJCorr is no valid peer, so that comparison needs PyMC 6.")
    else:
        against_lkj()
    many_rows()
    learned_against_fixed()
    data_against_constant()
