"""The JAX back end against numba's: one gradient in a compiled loop, and a whole fit."""

import time
from functools import partial

import jax
import numpy as np
import pymc as pm
from pymc.sampling.jax import get_jaxified_logp

import pymc_qacorr as qa
from benchmarks.gradient import SIGMA, evaluations
from benchmarks.timing import banded, best_times, report


def seconds(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def jax_evaluations(model, draws):
    """A function that takes the gradient at each of `draws`, in one compiled loop."""
    logp, points = get_jaxified_logp(model), qa.to_chart(draws)
    gradient = jax.value_and_grad(lambda point: logp([point]))
    loop = jax.jit(partial(jax.lax.map, gradient))
    assert np.isfinite(loop(points)[0]).all()
    return lambda: jax.block_until_ready(loop(points))


def gradients():
    for p in (3, 10, 30):
        draws = qa.rvs(banded(p), SIGMA, 200 if p < 30 else 50, 0)
        with pm.Model() as model:
            qa.QACorrGaussian("c", banded(p), SIGMA, parametrization="chart")
        model.compile_dlogp()(model.initial_point())  # Both then find log Z and the kernels ready.
        a, ours = seconds(partial(jax_evaluations, model, draws))
        b, peer = seconds(partial(evaluations, model, {"c": draws}))
        report(f"compiling for JAX against numba, p={p}", a, b, "s", a / b)
        a, b = 1e6 * best_times(ours, peer) / len(draws)
        report(f"logp+gradient in JAX against numba, p={p}", a, b, "us", a / b)


def whole_fit():
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(5), banded(5), 100)
    with pm.Model() as model:
        pm.MvNormal("y", 0, cov=qa.QACorrGaussian("c", banded(5), SIGMA), observed=rows)
    sample = partial(pm.sample, model=model, chains=2, cores=2, random_seed=0, progressbar=False)
    a, b = (seconds(partial(sample, nuts_sampler=name))[0] for name in ("numpyro", "nutpie"))
    report("numpyro against nutpie with numba, whole fit, p=5", a, b, "s", a / b)


if __name__ == "__main__":
    gradients()
    whole_fit()
