"""Samplers, on their real back ends, against exact draws."""

import logging
import warnings

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import stats

import pymc_qacorr as qa
from examples.data import standardized, yield_changes
from pymc_qacorr.laws.normalizer import tables
from pymc_qacorr.laws.normalizer.rays import log_sphere_mean
from tests.helpers import banded, below, block, needs_fork, z_of_chains

CENTER, SIGMA = banded(3), 0.6
QUIET = {"progressbar": False, "random_seed": 1}


def features(corr, center=CENTER):
    return np.concatenate([below(corr), qa.distance(center, corr)[..., None] ** 2], axis=-1)


def with_nutpie(model, draws=1000, **options):
    compiled = nutpie.compile_pymc_model(model, backend="numba")
    return nutpie.sample(compiled, draws=draws, chains=1, seed=1, progress_bar=False, **options)


@pytest.mark.parametrize(
    ("sampler", "context"),
    [
        pytest.param("pymc", "fork", marks=needs_fork),
        ("pymc", "spawn"),
        pytest.param("metropolis", "fork", marks=needs_fork),
        ("metropolis", "spawn"),
        ("nutpie", None),
    ],
)
def test_every_sampler_recovers_the_prior_without_false_warnings(sampler, context, caplog):
    caplog.set_level(logging.INFO, "pymc")
    with warnings.catch_warnings(record=True) as caught, pm.Model():
        warnings.simplefilter("always")
        qa.QACorrGaussian("corr", CENTER, SIGMA)
        options = (
            {"draws": 10_000, "step": pm.Metropolis()}
            if sampler == "metropolis"
            else {"nuts_sampler": sampler}
        )
        options |= {"mp_ctx": context} if context else {}
        draws = (
            pm.sample(**{"draws": 1000, "tune": 500, **options}, chains=2, cores=2, **QUIET)
            .posterior["corr"]
            .values
        )
    assert z_of_chains(features(draws), features(qa.rvs(CENTER, SIGMA, 40_000, rng=0))) < 4
    assert_array_equal(draws, draws.swapaxes(-1, -2))
    assert_array_equal(np.diagonal(draws, axis1=-1, axis2=-2), 1)
    assert "rhat" not in caplog.text  # The ESS warning mentions it too.
    assert not [w for w in caught if w.category is RuntimeWarning and "arviz" in w.filename]


@pytest.mark.parametrize("parametrization", ["chart", "noncentered"])
@pytest.mark.slow
def test_without_data_learned_parameters_keep_their_hyperpriors(parametrization):
    """The same draws, reweighted as if Z had lost either dependence, must fail."""
    p, n, draws = 4, 24, 4000
    template, scales = banded(p, 0.5), stats.gamma(100, scale=0.008)
    with pm.Model() as model:
        center = qa.QACorrGaussian("center", template, 0.4)
        sigma = pm.Gamma("sigma", alpha=100, beta=125)
        qa.QACorrGaussian("corr", center, sigma, size=n, parametrization=parametrization)
        trace = with_nutpie(model, draws, tune=150)
    centers, sigmas = trace.posterior["center"].values, trace.posterior["sigma"].values

    def summaries(centers, sigmas):
        return np.dstack([features(centers, template), qa.scalar_curvature(centers), sigmas])

    chains = summaries(centers, sigmas)
    exact = summaries(qa.rvs(template, 0.4, (1, 8000), 0), scales.rvs((1, 8000), random_state=0))[0]
    assert z_of_chains(chains, exact) < 4
    kept = (slice(None), slice(None, None, 2))
    for column, law in [(-2, (centers[kept], 0.8)), (-1, (template, sigmas[kept]))]:
        log_z = learned_log_z(*law)
        weights = np.exp(n * (log_z - log_z.max()))
        shift = (
            np.average(chains[kept][..., column], weights=weights)
            - chains[kept][..., column].mean()
        )
        assert z_of_chains(chains[..., [column]] + shift, exact[:, [column]]) > 4


def learned_log_z(center, sigma):
    """Without the flat term, whose loss would be too easy to notice."""
    factor, sigma = np.linalg.cholesky(center), np.asarray(sigma)
    return tables.learned_excess(factor, sigma, 4, 72, lambda *x: log_sphere_mean(*x)[0], np)


@pytest.mark.slow
def test_the_non_centered_cholesky_forms_give_the_exact_posterior():
    data = np.random.default_rng(0).multivariate_normal(np.zeros(3), block(3, 0.4), 8)
    with pm.Model() as model:
        factor = qa.QACorrCholesky("factor", CENTER, SIGMA, parametrization="noncentered")
        chol, _, _ = qa.QACholeskyCov(
            "cov", CENTER, SIGMA, pm.LogNormal.dist(0, 0.2), parametrization="noncentered"
        )
        pm.MvNormal("scales known", 0, chol=factor, observed=data)
        pm.MvNormal("scales unknown", 0, chol=chol, observed=data)
    posterior = with_nutpie(model, 4000).posterior
    rng = np.random.default_rng(1)
    prior, stds = qa.rvs(CENTER, SIGMA, 400_000, rng), rng.lognormal(0, 0.2, (400_000, 3))

    def resampled(covariances):
        squares = np.einsum("kij,ij->k", np.linalg.inv(covariances), data.T @ data)
        weights = np.exp(-0.5 * (squares + len(data) * np.linalg.slogdet(covariances)[1]))
        assert weights.sum() ** 2 / (weights @ weights) > 8000
        return rng.choice(len(weights), 1000, p=weights / weights.sum())

    known, unknown = resampled(prior), resampled(prior * stds[:, None] * stds[..., None])
    factors = posterior["factor"].values
    assert z_of_chains(features(factors @ factors.swapaxes(-1, -2)), features(prior[known])) < 4
    found = np.dstack([features(posterior["cov_corr"].values), posterior["cov_stds"]])
    assert z_of_chains(found, np.c_[features(prior[unknown]), stds[unknown]]) < 4


@pytest.mark.slow
@pytest.mark.parametrize("parametrization", ["chart", "noncentered"])
@pytest.mark.parametrize("p", [2, 10, 30, 50])
def test_default_initialization_reaches_the_prior(p, parametrization):
    with pm.Model():
        qa.QACorrGaussian("corr", banded(p), 0.1, parametrization=parametrization)
        trace = pm.sample(100, tune=100, chains=1, nuts_sampler="pymc", **QUIET)
    squares = qa.distance(banded(p), trace.posterior["corr"].values)[..., None] ** 2
    exact = qa.distance(banded(p), qa.rvs(banded(p), 0.1, 200, rng=0))[:, None] ** 2
    assert z_of_chains(squares, exact) < 4
    assert squares.std() < 3 * exact.std()  # A chain still on its way would hide in its own error.


@pytest.mark.slow
def test_non_centering_is_cheap_on_strongly_correlated_data():
    changes = yield_changes()
    with pm.Model() as model:
        corr = qa.QACorrGaussian("corr", changes[:400].corr(), 0.5, parametrization="noncentered")
        pm.MvNormal("y", 0, cov=corr, observed=standardized(changes[-130:]).to_numpy())
    trace = with_nutpie(model)
    assert trace.sample_stats["n_steps"].sum() / qa.summary(trace, "corr")["ess_bulk"].min() <= 25
    assert not trace.sample_stats["diverging"].any()


def tight_hierarchy(parametrization):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(8, 5, 3))
    rows = noise @ np.linalg.cholesky(qa.rvs(CENTER, 0.05, 8, rng)).mT
    with pm.Model() as model:
        # Not a HalfNormal, whose steep upper tail makes one run in eight diverge by itself.
        center, sigma = qa.QACorrGaussian("center", CENTER, 0.3), pm.Uniform("sigma", 0, 0.1)
        corr = qa.QACorrGaussian("corr", center, sigma, size=8, parametrization=parametrization)
        pm.MvNormal("y", 0, cov=corr[:, None], observed=rows)
    trace = with_nutpie(model)
    return model, trace, az.ess(xr.Dataset({"sigma": trace.posterior["sigma"]}))["sigma"]


@pytest.mark.slow
def test_a_tight_hierarchy_has_no_funnel():
    model, trace, ess = tight_hierarchy("noncentered")
    assert not trace.sample_stats["diverging"].any()
    assert ess > 300
    assert trace.posterior["sigma"].min() < 0.001
    assert qa.check(trace, model) == []


@pytest.mark.slow
def test_the_same_hierarchy_has_a_funnel_in_the_chart():
    _, trace, ess = tight_hierarchy("chart")
    assert ess < 300
    assert trace.posterior["sigma"].min() > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "metropolis", "nutpie"])
def test_every_sampler_recovers_the_other_laws(sampler):
    law, bounds = {"nu": 8, "strength_sd": 0.3}, {"lower": 0, "fixed": {(0, 2): 0.2}}
    with pm.Model():
        for name in ("chart", "noncentered"):
            qa.QACorrStudentT(name, center=CENTER, sigma=0.3, parametrization=name, **law)
        bounded = qa.ConstrainedCorr("bounded", qa.LKJCorrMatrix.dist(3, 2), **bounds, size=1)
        # One pair of a flat 2×2 center has Fisher's posterior.
        center = qa.LKJCorrMatrix("center", 2, 1)
        qa.SampleCorrelations("r", center, 403, observed=block(2, 0.5))
        options = (
            {"draws": 6000, "step": pm.Metropolis()}
            if sampler == "metropolis"
            else {"draws": 800, "nuts_sampler": sampler}
        )
        posterior = pm.sample(tune=400, chains=1, **options, **QUIET).posterior
    exact = features(qa.rvs(CENTER, 0.3, 20_000, 0, **law))
    assert (
        max(z_of_chains(features(posterior[x].values), exact) for x in ("chart", "noncentered")) < 4
    )
    drawn = bounded.owner.op.rng_fn(
        np.random.default_rng(0), *(x.eval() for x in bounded.owner.inputs[2:]), (2000,)
    )
    assert z_of_chains(posterior["bounded"].values[:, :, 0, 1, ::2], drawn[:, 1, ::2]) < 4
    fisher = np.random.default_rng(0).normal(np.arctanh(0.5) - 0.05**2, 0.05, (20_000, 1))
    assert z_of_chains(np.arctanh(posterior["center"].values[..., 0, 1:]), fisher) < 4
