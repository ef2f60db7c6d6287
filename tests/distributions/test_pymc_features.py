"""The rest of PyMC, each against a value known another way."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats
from scipy.special import logsumexp

import pymc_qacorr as qa
from tests.helpers import banded, block, equal, frame, trace_of, z_of_independent

pytestmark = pytest.mark.usefixtures("python_backend")
CENTER = banded(3)
SEEN = qa.rvs(CENTER, 0.3, 12, rng=0)
ROWS = np.random.default_rng(0).multivariate_normal([0, 0], block(2, -0.2), 15)
FORMS = ["chart", "noncentered"]


def mean_square(center, sigma):
    return qa.log_normalizer(center, sigma).mean_squared_distance


@pytest.fixture
def hierarchy():
    with pm.Model(coords={"study": range(12), "a": list("abc"), "b": list("abc")}) as model:
        center = qa.QACorrGaussian("center", frame(CENTER), 0.5, dims=("a", "b"))
        qa.QACorrGaussian(
            "seen", center, pm.HalfNormal("sigma", 0.5), observed=SEEN, dims=("study", "a", "b")
        )
    return model


@pytest.fixture
def trace():
    rng = np.random.default_rng(0)
    draws = {
        "center": qa.rvs(CENTER, 0.08, (2, 150), rng),
        "sigma": rng.normal(0.3, 0.02, (2, 150)),
    }
    return trace_of({"center": ["a", "b"]}, {"a": list("abc"), "b": list("abc")}, **draws)


def scaled_squares(draws, centers, sigmas):
    return (qa.distance(centers[..., None, :, :], draws) / sigmas[..., None]).ravel() ** 2


def test_prior_predictive(hierarchy):
    prior = pm.sample_prior_predictive(600, model=pm.do(hierarchy, {"sigma": 0.1}), random_seed=0)
    centers = prior.prior["center"].values
    assert z_of_independent(qa.distance(CENTER, centers[0]) ** 2, mean_square(CENTER, 0.5)) < 4
    assert (
        z_of_independent(
            qa.distance(centers[0, :, None], prior.prior_predictive["seen"].values[0]).ravel() ** 2,
            0.03,
        )
        < 4
    )


def test_posterior_predictive_also_for_new_groups(hierarchy, trace):
    with hierarchy:
        qa.QACorrGaussian(
            "new", hierarchy["center"], hierarchy["sigma"], size=5, parametrization="noncentered"
        )
        drawn = pm.sample_posterior_predictive(
            trace, var_names=["seen", "new"], random_seed=0, progressbar=False
        )
    for name in ("seen", "new"):
        squares = scaled_squares(
            drawn.posterior_predictive[name].values,
            trace.posterior["center"].values,
            trace.posterior["sigma"].values,
        )
        assert z_of_independent(squares, mean_square(CENTER, 0.3) / 0.09) < 4


def test_log_likelihood_has_one_value_per_matrix_and_feeds_loo(hierarchy, trace):
    pm.compute_log_likelihood(trace, model=hierarchy, progressbar=False)
    values = trace.log_likelihood["seen"]
    assert values.dims == ("chain", "draw", "study")
    expected = qa.logpdf(
        SEEN, trace.posterior["center"][1, 7].values, float(trace.posterior["sigma"][1, 7])
    )
    assert_allclose(values[1, 7], expected, atol=1e-3)
    loo = az.loo(trace)
    raw = -np.sum(logsumexp(-values.values, axis=(0, 1)) - np.log(300))
    assert_allclose(loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd, raw, atol=0.3)


def test_do_and_observe(hierarchy):
    fixed = pm.do(hierarchy, {"center": np.eye(3), "sigma": 0.4})
    assert_allclose(fixed.compile_logp()({}), qa.logpdf(SEEN, np.eye(3), 0.4).sum())
    observed = pm.observe(hierarchy, {"center": SEEN[0], "sigma": 0.4})
    expected = (
        qa.logpdf(SEEN, SEEN[0], 0.4).sum()
        + qa.logpdf(SEEN[0], CENTER, 0.5)
        + stats.halfnorm(0, 0.5).logpdf(0.4)
    )
    assert_allclose(observed.compile_logp()({}), expected, atol=3e-3)


def test_a_covariance_survives_model_surgery():
    def model_with(sigma):
        with pm.Model() as model:
            qa.QACholeskyCov(
                "cov", CENTER, sigma(), pm.Exponential.dist(1.0), parametrization="noncentered"
            )
        return model

    point = {"cov_noncentered__": np.linspace(-1, 1, 6)}
    done = pm.do(model_with(lambda: pm.HalfNormal("sigma")), {"sigma": 0.4})
    assert_allclose(done.compile_logp()(point), model_with(lambda: 0.4).compile_logp()(point))


def bivariate(parametrization="chart"):
    with pm.Model() as model:
        corr = qa.QACorrGaussian("corr", block(2, 0.5), 0.5, parametrization=parametrization)
        pm.MvNormal("y", 0, cov=corr, observed=ROWS)
    return model


def joint(r):
    prior = stats.norm(np.arctanh(0.5), 0.5 / np.sqrt(2)).pdf(np.arctanh(r)) / (1 - r**2)
    return prior * np.exp(stats.multivariate_normal(cov=block(2, r)).logpdf(ROWS).sum())


def moment(k):
    return integrate.quad(lambda r: r**k * joint(r), -0.99, 0.99, epsabs=0)[0]


@pytest.mark.parametrize("parametrization", FORMS)
def test_find_map(parametrization):
    mode = optimize.minimize_scalar(lambda r: -np.log(joint(r)), bounds=(-0.9, 0.9)).x
    found = pm.find_MAP(model=bivariate(parametrization), progressbar=False)
    assert_allclose(found["corr"], block(2, mode), atol=1e-4)


def test_find_map_with_flat_priors_is_the_mle():
    with pm.Model():
        sigma = pm.HalfFlat("sigma")
        qa.QACorrGaussian("seen", qa.LKJCorrMatrix("center", 3, 1), sigma, observed=SEEN)
        found = pm.find_MAP(progressbar=False)
    fit = qa.fit(SEEN)
    assert_allclose(found["center"], fit.center, atol=2e-4)
    assert_allclose(found["sigma"], fit.sigma, atol=2e-4)


@pytest.mark.parametrize("parametrization", FORMS)
@pytest.mark.slow_on_both
def test_advi(parametrization):
    optimizer = pm.adagrad(learning_rate=0.3)
    fitted = pm.fit(
        1500,
        model=bivariate(parametrization),
        obj_optimizer=optimizer,
        random_seed=0,
        progressbar=False,
    )
    r = fitted.sample(1000, random_seed=0).posterior["corr"].values[..., 0, 1]
    mean = moment(1) / moment(0)
    assert_allclose(
        [r.mean(), r.std()], [mean, np.sqrt(moment(2) / moment(0) - mean**2)], atol=0.04
    )


def test_smc_evidence_matches_quadrature():
    trace = pm.sample_smc(
        1500, model=bivariate(), chains=1, cores=1, random_seed=0, progressbar=False
    )
    stages = np.array(
        np.ravel(trace.sample_stats["log_marginal_likelihood"].values).tolist(), float
    ).ravel()
    assert_allclose(stages[~np.isnan(stages)][-1], np.log(moment(0)), atol=0.1)


def test_mixtures_observed_and_latent():
    centers, sigmas, weights = np.array([CENTER, equal(3, -0.3)]), np.array([0.3, 0.2]), [0.3, 0.7]

    def components():
        return [qa.QACorrGaussian.dist(*law) for law in zip(centers, sigmas, strict=True)]

    def expected(matrices):
        return logsumexp(qa.logpdf(matrices[..., None, :, :], centers, sigmas), b=weights, axis=-1)

    with pm.Model() as model:
        seen = pm.Mixture("seen", weights, components(), observed=SEEN)
        latent = pm.Mixture("latent", weights, components())
    found = model.compile_logp([seen, latent], jacobian=False, sum=False)(
        {"latent_chart__": qa.to_chart(SEEN[0])}
    )
    assert_allclose(found[0], expected(SEEN))
    assert_allclose(found[1], expected(SEEN[0]))
    assert_allclose(np.mean(pm.draw(seen, 200, random_seed=0)[..., 0, 1] > 0.2), 0.3, atol=0.04)


def test_printed_form_and_graph(hierarchy):
    with hierarchy:
        qa.QACholeskyCov("cov", CENTER, hierarchy["sigma"], pm.Exponential.dist(1.0))
    assert "seen ~ QACorrGaussian(center, sigma)" in hierarchy.str_repr()
    assert r"\operatorname{QACholeskyCov}" in hierarchy.str_repr("latex")
    source = pm.model_to_graphviz(hierarchy).source
    assert all(
        edge in source
        for edge in ("center -> seen", "sigma -> seen", "sigma -> cov", "QACorrGaussian")
    )


@pytest.mark.parametrize("parametrization", FORMS)
@pytest.mark.slow_on_both
def test_float32(parametrization):
    def evaluate():
        with pm.Model() as model:
            center = qa.QACorrGaussian("center", CENTER, 0.5, parametrization=parametrization)
            qa.QACorrGaussian("seen", center, pm.HalfNormal("sigma", 0.5), observed=SEEN)
            qa.QACorrStudentT("t", 4, center, 0.3, 0.2, parametrization=parametrization)
            qa.SampleCorrelations("r", center, 50, 0.1, observed=SEEN)
            qa.ConstrainedCorr("positive", qa.LKJCorrMatrix.dist(3, 2), lower=0)
            qa.QACholeskyCov(
                "cov", center, 0.3, pm.Exponential.dist(1.0), parametrization=parametrization
            )
        point = {
            name: value + value.dtype.type(0.1) for name, value in model.initial_point().items()
        }
        return *model.compile_fn([model.logp(), model.dlogp()])(point), pm.draw(
            center, random_seed=0
        )

    double = evaluate()
    with pytensor.config.change_flags(floatX="float32"):
        single = evaluate()
    for low, high in zip(single, double, strict=True):
        assert low.dtype == np.float32
        assert_allclose(low, high, rtol=1e-4, atol=1e-4)


def test_a_trace_comes_back_from_netcdf_whole(tmp_path):
    with pm.Model():
        qa.QACorrGaussian("corr", frame(CENTER), 0.3)
        qa.QACholeskyCov("cov", frame(CENTER), 0.3, pm.Exponential.dist(1.0))
        options = {
            "step": pm.Metropolis(),
            "compute_convergence_checks": False,
            "progressbar": False,
        }
        trace = pm.sample(30, tune=30, chains=1, random_seed=0, **options)
    trace.to_netcdf(str(tmp_path / "trace.nc"), engine="h5netcdf")
    loaded = az.from_netcdf(str(tmp_path / "trace.nc"))
    # These names are a stored format.
    assert {name: loaded.posterior[name].dims[2:] for name in loaded.posterior.data_vars} == {
        "corr": ("corr_row", "corr_column"),
        "cov": ("cov_dim_0",),
        "cov_corr": ("cov_row", "cov_column"),
        "cov_stds": ("cov_row",),
    }
    for name in ("corr", "cov"):
        assert qa.pair_draws(loaded, name).equals(qa.pair_draws(trace, name))
    assert_array_equal(np.diagonal(loaded.posterior["cov_corr"], axis1=-1, axis2=-2), 1)


@pytest.mark.parametrize("parametrization", FORMS)
def test_second_derivatives_at_the_center(parametrization):
    with pm.Model() as model:
        qa.QACorrGaussian("corr", np.eye(2), 0.5, parametrization=parametrization)
    hessian = pm.find_hessian(model.initial_point(), model=model, negate_output=False)
    assert_allclose(hessian, -9 if parametrization == "chart" else -1, rtol=1e-6)
