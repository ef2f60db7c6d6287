"""JAX's own differentiation, batching and samplers, through its callbacks to the kernels."""

import os
import subprocess
import sys

import jax
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from pymc.sampling.jax import get_jaxified_graph, sample_jax_nuts

import pymc_qacorr as qa
from pymc_qacorr.ops import geometry, normalizer
from tests.helpers import ROOT, banded, below, block, central_differences, z_of_chains

pytestmark = pytest.mark.slow_on_both
CENTER, SIGMA = banded(3), 0.3
ROWS = np.array([[0.3, -0.5, np.nan], [1.0, 0.4, 0.2], [np.nan, 0.1, -0.7]])


def jaxified(inputs, output):
    function = get_jaxified_graph(inputs, [output])
    return lambda *arrays: function(*arrays)[0]


@pytest.fixture(scope="module")
def every_distribution():
    """The data bear only on `pair` and `mean`, so the other variables keep their priors."""
    with pm.Model() as model:
        center = qa.QACorrGaussian("gaussian", pm.Data("center", CENTER), SIGMA)
        sigma = pm.Gamma("sigma", alpha=100, beta=400)
        qa.QACorrCholesky("factor", center, sigma, parametrization="noncentered")
        qa.QACorrStudentT("student", center=CENTER, sigma=SIGMA, nu=8, strength_sd=0.3)
        qa.QACholeskyCov("cov", CENTER, SIGMA, pm.LogNormal.dist(0, 0.3))
        qa.ConstrainedCorr("bounded", qa.LKJCorrMatrix.dist(3, 4), lower=0)
        qa.AdaptiveCorr("adaptive", 2, "exchangeable")
        qa.AdaptiveCholeskyCov("adaptive_cov", 2, sd_dist=pm.LogNormal.dist(0, 0.3))
        pair = qa.LKJCorrMatrix("pair", 2, 1)
        qa.SampleCorrelations("r", pair, 403, observed=block(2, 0.5))
        qa.MvNormalRows("y", pm.Normal("mean", shape=3), cov=np.eye(3), observed=ROWS)
    return model


@pytest.mark.parametrize(
    ("sampler", "chain_method"),
    [
        ("numpyro", "parallel"),
        ("numpyro", "vectorized"),
        ("blackjax", "parallel"),
        ("blackjax", "vectorized"),
        ("nutpie", "threads"),
    ],
)
def test_each_sampler_recovers_every_distribution(every_distribution, sampler, chain_method):
    options = {"draws": 150, "tune": 100, "chains": 2}
    if sampler == "nutpie":
        compiled = nutpie.compile_pymc_model(
            every_distribution, backend="jax", gradient_backend="jax"
        )
        trace = nutpie.sample(compiled, cores=2, seed=1, progress_bar=False, maxdepth=4, **options)
    else:
        assert jax.local_device_count() > 1  # Or numpyro would run one chain after another.
        depth = "max_tree_depth" if sampler == "numpyro" else "max_num_doublings"
        trace = sample_jax_nuts(
            model=every_distribution,
            nuts_sampler=sampler,
            chain_method=chain_method,
            nuts_kwargs={depth: 4},
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
            **options,
        )
    draws, rng = trace.posterior, np.random.default_rng(0)
    gaussian = qa.rvs(CENTER, SIGMA, 4000, rng)
    exact = {
        "gaussian": gaussian,
        "cov_corr": gaussian,
        "student": qa.rvs(CENTER, SIGMA, 4000, rng, nu=8, strength_sd=0.3),
        "bounded": pm.draw(every_distribution["bounded"], 500, random_seed=0, mode="FAST_COMPILE"),
        # One pair of a flat 2×2 matrix has Fisher's posterior.
        "pair": np.array([block(2, r) for r in np.tanh(rng.normal(0.547, 0.05, 4000))]),
    }
    for name, matrices in exact.items():
        assert z_of_chains(below(draws[name].values), below(matrices)) < 4, name
    assert z_of_chains(draws["sigma"].values[..., None], rng.gamma(100, 1 / 400, (4000, 1))) < 4
    precisions = 1 + np.isfinite(ROWS).sum(axis=0)
    means = rng.normal(np.nansum(ROWS, axis=0) / precisions, precisions**-0.5, (4000, 3))
    assert z_of_chains(draws["mean"].values, means) < 4
    assert np.asarray(draws["gaussian"].data.T).shape == (3, 3, 150, 2)  # ArviZ transposes too.


def assert_gradient_matches_differences(function, points):
    """Under vmap, as vectorized chains take it."""
    found = jax.jit(jax.vmap(jax.grad(function)))(points)
    for gradient, point in zip(found, points, strict=True):
        expected = central_differences(jax.jit(function), point, 1e-5)
        assert_allclose(gradient, expected, atol=1e-5, rtol=1e-5)


def test_jax_differentiates_every_distribution(every_distribution):
    model = every_distribution
    start = model.initial_point()
    flat, unravel = ravel_pytree([start[variable.name] for variable in model.value_vars])
    logp = jaxified(model.value_vars, model.logp())
    points = np.asarray(flat) + np.random.default_rng(0).normal(0, 0.2, (2, len(flat)))
    assert_gradient_matches_differences(lambda point: logp(*unravel(point)), points)


def test_jax_differentiates_pointwise_rows_solves_and_a_gradient_of_pytensors():
    x = pt.vector("x", shape=(3,))
    corr = qa.NormalizedCholeskyTransform().backward(x)
    rows = pm.logp(qa.MvNormalRows.dist(x, cov=corr), ROWS) @ np.arange(3.0)
    solves = pm.logp(pm.MvNormal.dist(x, cov=2 * corr), np.nan_to_num(ROWS)).sum()
    slope = pt.grad(geometry.LogVolume.batched(pt.linalg.cholesky(corr), np.ones(3))[0], x)[0]
    points = np.random.default_rng(0).normal(0, 0.5, (2, 3))
    assert_gradient_matches_differences(jaxified([x], rows + solves + slope), points)


def test_jax_differentiates_a_fixed_normalizer():
    sigma, factor = pt.scalar("sigma"), pt.as_tensor(np.linalg.cholesky(CENTER))
    log_z = jaxified([sigma], normalizer.FixedNormalizer.batched(factor, sigma)[0])
    sigmas = np.array([0.2, 0.4])
    found = jax.vmap(jax.grad(log_z))(sigmas)
    after, before = (qa.log_normalizer(CENTER, sigmas + step).value for step in (1e-4, -1e-4))
    assert_allclose(found, (after - before) / 2e-4, rtol=1e-3)


def squared_distance():
    x = pt.vector("x", shape=(3,))
    return jaxified(
        [x], qa.math.distance(qa.NormalizedCholeskyTransform().backward(x), CENTER) ** 2
    )


def test_jax_refuses_wrong_shapes_as_it_traces():
    center, lower = pt.matrices("center", "lower")
    function = jaxified([center, lower], geometry.Coordinates()(center, lower))
    with pytest.raises(ValueError, match="cannot take these shapes"):
        jax.eval_shape(function, np.eye(3), np.eye(2))


def test_jax_refuses_second_derivatives():
    with pytest.raises(NotImplementedError, match="no second derivatives"):
        jax.hessian(squared_distance())(np.ones(3))


def test_the_callback_for_other_devices_gives_the_distance(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    function, points = jax.jit(jax.vmap(squared_distance())), np.eye(3)
    assert "ffi_python" in function.lower(points).as_text()
    assert_allclose(function(points), qa.distance(qa.from_chart(points), CENTER) ** 2)
    jax.clear_caches()


def test_single_precision_and_large_arrays_in_several_threads():
    """In a process with one device, whose few threads the callbacks could all hold."""
    script = """
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, pytensor.tensor as pt, pymc_qacorr as qa
from pytensor.graph.fg import FunctionGraph
from pytensor.compile.mode import JAX
from pytensor.link.jax.dispatch import jax_funcify

x = pt.matrix(shape=(20_000, 3))
matrices = qa.NormalizedCholeskyTransform().backward(x)
graph = FunctionGraph([x], [matrices[:, 1, 0].sum()])
JAX.optimizer.rewrite(graph)
gradient = jax.jit(jax.grad(lambda x: jax_funcify(graph)(x)[0]))
points = np.ones((16, 20_000, 3), "float32")
found = np.array(list(ThreadPoolExecutor(4).map(lambda x: np.array(gradient(x)), points)))
assert found.dtype == "float32"
np.testing.assert_allclose(found[..., 0], 2**-1.5, rtol=1e-5)  # The slope of x / √(1 + x²).
"""
    environment = os.environ | {"PYTENSOR_FLAGS": "floatX=float32", "XLA_FLAGS": ""}
    subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, env=environment, check=True, timeout=300
    )
