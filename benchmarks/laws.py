"""One gradient of each further law, and of moving centers, against the nearest plain thing."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr

import pymc_qacorr as qa
from benchmarks.gradient import SIGMA, evaluations, microseconds
from benchmarks.timing import banded, best_times, report


def with_rows(p, prior):
    rows = np.random.default_rng(p).multivariate_normal(np.zeros(p), banded(p), 100)
    with pm.Model() as model:
        pm.MvNormal("y", 0, cov=prior(), observed=rows)
    return model


def student():
    for p in (5, 20):
        law = {"center": banded(p), "sigma": SIGMA, "parametrization": "noncentered"}
        priors = partial(qa.QACorrStudentT, "c", 4, **law), partial(qa.QACorrGaussian, "c", **law)
        starts = {"c": qa.rvs(banded(p), SIGMA, 100, 0)}
        a, b = microseconds(*((with_rows(p, prior), starts) for prior in priors))
        report(f"non-centered Student-t against Gaussian, p={p}", a, b, "us", a / b, at_most=1)


def student_against_lkj():
    for p, target in {20: None, 50: 2.5, 100: 3.5}.items():
        law = {"center": banded(p), "sigma": SIGMA, "parametrization": "noncentered"}
        draws = qa.rvs(banded(p), SIGMA, 10, 0, nu=np.inf)
        ours = with_rows(p, partial(qa.QACorrStudentT, "c", 4, **law))
        with pm.Model() as peer:
            rows = ours.rvs_to_values[ours["y"]].data
            pm.MvNormal("y", 0, chol=pm.LKJCorr("c", n=p, eta=2), observed=rows)
        a, b = microseconds((ours, {"c": draws}), (peer, {"c": np.linalg.cholesky(draws)}))
        report(f"non-centered Student-t against LKJCorr, p={p}", a, b, "us", a / b, at_most=target)


def many_sigmas():
    for p in (5, 10):
        center, pairs = banded(p), []
        for weights in (np.linspace(0.5, 2, 30), 1.0):
            with pm.Model() as model:
                learned, sigma = qa.QACorrGaussian("c", center, SIGMA), pm.HalfNormal("sigma", 0.5)
                qa.QACorrGaussian(
                    "y", learned, sigma * weights, observed=qa.rvs(center, SIGMA, 30, 0)
                )
            pairs.append((model, {"c": qa.rvs(center, 0.05, 10, 1), "sigma": np.full(10, SIGMA)}))
        a, b = microseconds(*pairs)
        report(f"learned center, 30 sigmas against one, p={p}", a, b, "us", a / b, at_most=2)


def studies():
    each = {}
    for count, p in [(28, 14), (113, 10), (1000, 10)]:
        center, sizes = banded(p), np.linspace(50, 500, count)
        stack = pm.draw(qa.SampleCorrelations.dist(center, sizes, 0.1, 0.1, 15), random_seed=0)
        values = {"sigma": [0.1], "strength_sd": [0.1], "nu": [15.0], "center": [center]}
        gradient = evaluations(qa.pooling_model(stack, sizes, pair_scales=1), values)
        a, b = 1e3 * best_times(gradient, partial(qa.distance, center, stack))
        report(f"pooling gradient against distance, {count} of p={p}", a, b, "ms", a / b, at_most=3)
        each[count] = 1e3 * a / count
        if p == 14:
            z = np.linspace(-1, 1, p * (p - 1) // 2)
            values |= {"pair_scales_sd": [0.4], "pair_logs": [0.4 * z]}
            learning = evaluations(qa.pooling_model(stack, sizes), values)
            a, b = 1e3 * best_times(learning, gradient)
            report("    with learned pair scales against without", a, b, "ms", a / b, at_most=3)
    a, b = each[1000], each[113]
    report("the same per study, 1,000 against 113", a, b, "us", a / b, at_most=1.2)


def tensors():
    p, each = 5, {}
    center, stack = pt.tensor(shape=(p, p)), pt.tensor(shape=(None, p, p))
    for name, extra in {"distance": (), "log_map": (), "exp_map": (), "geodesic": (0.4,)}.items():
        total = pt.square(getattr(qa.math, name)(center, stack, *extra)).sum()
        gradient = pytensor.function([center, stack], [total, *pt.grad(total, [center, stack])])
        for count in (300, 10_000):
            others = qa.rvs(banded(p), SIGMA, count, 0)
            given = banded(p), qa.log_map(banded(p), others) if name == "exp_map" else others
            runs = partial(gradient, *given), partial(getattr(qa, name), *given, *extra)
            each[count] = 1e6 * best_times(*runs, repeats=7) / count
        (a, b), large = each[300], each[10_000][0]
        report(f"math.{name} gradient against NumPy, p=5", a, b, "us", a / b, at_most=4)
        report("    per matrix, 10,000 against 300", large, a, "us", large / a, at_most=1.5)


def path_tables():
    p, draws = 20, qa.rvs(banded(20), 0.1, (4, 1000), 0)
    trace = xr.Dataset({"c": (("chain", "draw", "i", "j"), draws)})
    every_arrow = [f"{y} ~ {' + '.join(map(str, range(y)))}" for y in range(1, p)]
    for name, model in {
        "one regression": every_arrow[-1],
        "all arrows": ";".join(every_arrow),
    }.items():
        a, b = best_times(
            partial(qa.paths, trace, "c", model), partial(np.linalg.inv, draws), repeats=3
        )
        report(f"paths against inv, 4,000 draws of p=20, {name}", a, b, "s", a / b)


def constrained():
    few = {(0, 1): 0, (1, 2): 0, (2, 3): 0}
    for p, lower, target in [(10, 0, 5), (10, few, None), (30, few, None), (30, 0, None)]:
        center = 0.3 + 0.7 * banded(p)
        draws = qa.rvs(center, 0.1, 100 if p == 10 else 5, 0)
        starts, dist = (
            {"c": draws[draws.min(axis=(1, 2)) > 0]},
            qa.QACorrGaussian.dist(center, SIGMA),
        )
        priors = (
            partial(qa.ConstrainedCorr, "c", dist, lower=lower),
            partial(qa.QACorrGaussian, "c", center, SIGMA),
        )
        a, b = microseconds(*((with_rows(p, prior), starts) for prior in priors))
        measure = f"{'3' if lower else 'all'} pairs bounded against none, p={p}"
        report(measure, a, b, "us", a / b, at_most=target)


if __name__ == "__main__":
    for benchmark in (
        student,
        student_against_lkj,
        many_sigmas,
        studies,
        tensors,
        path_tables,
        constrained,
    ):
        benchmark()
