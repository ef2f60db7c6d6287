"""Each finding fires when it should, on posteriors made without a sampler."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import pymc_qacorr as qa
from pymc_qacorr.checks.outliers import weights_without
from pymc_qacorr.geometry.chart import correlation
from pymc_qacorr.geometry.exponential import normal_point
from tests.helpers import (
    banded,
    block,
    equal,
    one_pair,
    random_correlations,
    reference,
    trace_of,
    trace_with,
)

pytestmark = pytest.mark.usefixtures("python_backend")
TEMPLATE = block(3, 0.55)
MISSPECIFIED = TEMPLATE[::-1, ::-1]


def kinds(trace, model):
    return {finding.kind for finding in qa.check(trace, model)}


def prior_only(center, sigma, kind=qa.QACorrGaussian, **options):
    with pm.Model() as model:
        kind("corr", center, sigma, **options)
    return model


def posterior(truth, sigma, n_rows, seed):
    """By resampling prior draws."""
    rng = np.random.default_rng(seed)
    data, prior = (
        rng.multivariate_normal(np.zeros(3), truth, n_rows),
        qa.rvs(TEMPLATE, sigma, 40_000, rng),
    )
    squares = np.einsum("kij,ij->k", np.linalg.inv(prior), data.T @ data)
    return prior[
        rng.choice(
            len(prior), (2, 500), p=softmax(-0.5 * (squares + n_rows * np.linalg.slogdet(prior)[1]))
        )
    ]


@pytest.mark.parametrize(("sigma", "n_rows"), [(0.25, 60), (0.08, 60)])
def test_conflict_fires_for_the_papers_misspecified_center_even_if_the_prior_wins(sigma, n_rows):
    model = prior_only(TEMPLATE, sigma)
    findings = qa.check(trace_of(corr=posterior(MISSPECIFIED, sigma, n_rows, 0)), model)
    assert [finding.kind for finding in findings] == ["conflict"]
    assert "corr: The data disagree with the prior" in str(findings)
    healthy = qa.check(trace_of(corr=posterior(TEMPLATE, sigma, n_rows, 0)), model)
    assert str(healthy).startswith("No problems found. But see what was skipped")
    assert "\n\nChecked:\n- Conflict" in str(healthy)


def test_a_conflict_names_the_pair_that_moved_most():
    center, moved = banded(3, 0.5), banded(3, 0.5)
    moved[0, 2] = moved[2, 0] = -0.3
    draws = qa.rvs(moved, 0.01, (2, 500), np.random.default_rng(0))
    [finding] = qa.check(trace_of(corr=draws), prior_only(center, 0.1))
    assert "(0, 2) from the center's 0.25 to a posterior mean of -0.30" in finding.message


def test_conflict_is_rare_when_the_truth_comes_from_the_prior():
    model = prior_only(TEMPLATE, 0.3)
    truths = qa.rvs(TEMPLATE, 0.3, 25, rng=0)
    assert (
        sum(
            bool(kinds(trace_of(corr=posterior(t, 0.3, 30, i)), model))
            for i, t in enumerate(truths)
        )
        <= 3
    )


def test_conflict_names_the_matrix_of_a_batch_of_factors():
    draws = np.linalg.cholesky(qa.rvs([TEMPLATE, MISSPECIFIED, TEMPLATE], 0.1, (2, 100, 3), rng=0))
    [finding] = qa.check(trace_of(corr=draws), prior_only(TEMPLATE, 0.2, qa.QACorrCholesky, size=3))
    assert "for matrix [1]" in finding.message


def test_a_covariance_and_a_large_healthy_prior_are_silent():
    model = prior_only(
        banded(10),
        0.4,
        qa.QACholeskyCov,
        sd_dist=pm.Exponential.dist(1.0),
        parametrization="noncentered",
    )
    assert kinds(trace_of(corr=pm.draw(model["corr"], 400, random_seed=0)[None]), model) == set()


def test_several_minima_put_the_distance_in_doubt():
    row = reference("distance")[-1]
    draws = qa.rvs(row["b"], 0.01, (1, 50), rng=0)
    assert "distance" in kinds(trace_of(corr=draws), prior_only(row["a"], 1.0))


def test_a_draw_past_the_cut_locus_is_noticed_with_or_without_its_coordinates():
    rng = np.random.default_rng(0)
    center = random_correlations(rng, 3, (), 1e5)
    z = rng.normal(0, 4, (3000, 3))
    factors, _, jacobian, *_ = normal_point(np.linalg.cholesky(center), z, np.zeros(3), 1)
    usable = np.isfinite(jacobian) & (np.linalg.cond(factors) < 1e5)
    z, draws = z[usable], correlation(factors[usable])
    excess = np.sum(z**2, axis=1) - qa.distance(center, draws) ** 2
    model = prior_only(center, 1.0, parametrization="noncentered")
    past, short = (excess > 1e-2) & (excess < 5), np.sum(z**2, axis=1) < 9
    assert "cut_locus" in kinds(
        trace_of(corr=draws[None, past], corr_noncentered__=z[None, past]), model
    )
    assert "cut_locus" in kinds(trace_of(corr=draws[None, past]), model)
    assert "cut_locus" not in kinds(trace_of(corr=draws[None, short]), model)


@pytest.mark.parametrize(
    ("sigma", "nodes", "advice"),
    [(0.4, None, None), (0.9, 8, "normalizer_nodes="), (1.8, None, "stays below")],
)
def test_the_normalizers_error_is_weighed_against_the_posterior(sigma, nodes, advice):
    rng, n = np.random.default_rng(0), 300
    with pm.Model() as model:
        center, seen = qa.LKJCorrMatrix("center", 5, 1), qa.rvs(banded(5), sigma, n, rng)
        qa.QACorrGaussian(
            "seen", center, pm.HalfNormal("sigma"), observed=seen, normalizer_nodes=nodes
        )
    draws = {
        "center": qa.rvs(banded(5), sigma / n**0.5, (1, 100), rng),
        "sigma": rng.normal(sigma, sigma / 77, (1, 100)),
    }
    found = [f.advice for f in qa.check(trace_of(**draws), model) if f.kind == "normalizer"]
    assert [advice in text for text in found] == [True] if advice else found == []


@pytest.mark.parametrize(
    ("center", "parametrization", "advice"),
    [
        (equal(3, 0.99), "chart", "noncentered"),
        (equal(3, 0.99), "noncentered", "target_accept"),
        (np.eye(3), "chart", "target_accept"),
    ],
)
def test_non_centering_is_advised_only_where_it_would_help(center, parametrization, advice):
    draws, model = (
        qa.rvs(center, 0.3, (1, 200), rng=0),
        prior_only(center, 0.3, parametrization=parametrization),
    )
    [finding] = qa.check(trace_of(corr=draws, diverging=np.arange(200)[None] < 3), model)
    assert "diverged 3 times" in finding.message
    assert advice in finding.advice
    assert qa.check(trace_of(corr=draws, diverging=np.zeros((1, 200), bool)), model) == []


def test_check_needs_the_model_that_was_sampled():
    trace = trace_of(other=np.zeros((1, 10)))
    with pytest.raises(TypeError, match="model is needed"):
        qa.check(trace)
    with pytest.raises(ValueError, match=r"no draws of \['corr'\]"):
        qa.check(trace, prior_only(TEMPLATE, 0.3))


def test_conflict_names_every_matrix_by_its_label():
    centers = [MISSPECIFIED, TEMPLATE, block(3, -0.5)]
    with pm.Model(coords={"site": ["north", "south", "west"]}) as model:
        qa.QACorrGaussian("corr", TEMPLATE, 0.2, dims=("site", "a", "b"))
    [finding] = qa.check(trace_of(corr=qa.rvs(centers, 0.1, (2, 100, 3), rng=0)), model)
    assert "for matrices [north], [west]. For example in [west]," in finding.message


def test_chains_that_disagree_or_crawl_are_found_with_or_without_the_model():
    model, rng = prior_only(TEMPLATE, 0.3), np.random.default_rng(0)
    apart = qa.rvs([[TEMPLATE], [block(3, 0.3)]], 0.05, (2, 300), rng)
    for given in (model, None):
        [found] = [x for x in qa.check(trace_of(corr=apart), given) if x.kind == "convergence"]
        r_hat = qa.summary(trace_of(corr=apart), "corr")["r_hat"].max()
        assert (found.variable, f"R-hat is up to {r_hat:.2f}" in found.message) == ("corr", True)
    crawling = np.repeat(qa.rvs(TEMPLATE, 0.2, (1, 30), rng), 10, axis=1)
    assert "effective sample size" in qa.check(trace_of(corr=crawling))[0].message
    assert "stuck" in qa.check(trace_of(corr=np.tile(TEMPLATE, (2, 50, 1, 1))))[0].message
    other = trace_of(
        corr=qa.rvs(TEMPLATE, 0.2, (2, 300), rng), mu=rng.normal([[0], [3]], 1, (2, 300))
    )
    assert [(x.kind, x.variable) for x in qa.check(other, model)] == [("convergence", "mu")]


def test_a_run_that_is_only_enough_to_explore_names_its_slowest_variable():
    rng = np.random.default_rng(0)
    mu = np.repeat(rng.normal(size=(2, 150)), 4, axis=1)
    report = qa.check(trace_of(corr=qa.rvs(TEMPLATE, 0.2, (2, 600), rng), mu=mu))
    assert "for 'mu', which is enough to explore" in " ".join(str(report).split())


def test_the_report_says_what_was_checked_and_what_was_not():
    trace = trace_of(corr=qa.rvs(TEMPLATE, 0.2, (2, 300), 0))
    alone, whole = qa.check(trace), qa.check(trace, prior_only(TEMPLATE, 0.3))
    assert [x.split(".")[0] for x in alone.skipped] == ["The priors", "Divergences"]
    assert [x.split(".")[0] for x in whole.skipped] == ["Divergences"]
    assert any("prior of 'corr'" in x for x in set(whole.checked) - set(alone.checked))


def test_variables_that_a_prior_made_for_itself_are_not_asked_for():
    with pm.Model() as model:
        qa.AdaptiveCorr("corr", 3, structure="exchangeable")
    names = ["corr", "corr_center", "corr_sigma"]
    drawn = pm.draw([model[x] for x in names], 200, random_seed=0)
    draws = {name: x[None] for name, x in zip(names, drawn, strict=True)}
    assert any("prior of 'corr'" in x for x in qa.check(trace_of(**draws), model).checked)
    report = qa.check(trace_of(corr=draws["corr"]), model)
    assert "All of 'corr'. idata lacks the draws of some parameters" in report.skipped[0]
    assert "corr_" not in repr(report)


@pytest.mark.parametrize("sd", [0.01, 1.0])
def test_a_study_that_sways_the_fit_is_named_as_not_tested(sd):
    """Leaving it out weighs normal draws by exp(c z²), whose Pareto k is about 2c."""
    sizes = {"big": 10_000, "a": 20, "b": 20}
    r = pd.Series(0.3, list(sizes))
    model = qa.pooling_model(r, sizes, sigma=0, strength_sd=0, nu=np.inf)
    z = np.arctanh(0.3) + 0.02 * sd * np.random.default_rng(0).standard_normal((2, 500))
    skipped = " ".join(qa.check(trace_with(model, center=one_pair(z))).skipped)
    assert ("outliers for matrix [big] of" in skipped) == (sd == 1)


def test_the_weights_without_a_matrix_are_those_of_arvizs_loo():
    rng = np.random.default_rng(0)
    terms = -0.5 * (rng.standard_normal((400, 1)) * [0.2, 0.5, 1.5] - [0, 1, 4]) ** 2
    weights, k = weights_without(terms)
    groups = {"posterior": {"x": terms[None, :, 0]}, "log_likelihood": {"y": terms[None]}}
    trace = az.from_dict(**groups) if az.__version__.startswith("0.") else az.from_dict(groups)
    with warnings.catch_warnings(action="ignore"):  # Its own warning of the large k.
        loo = az.loo(trace, pointwise=True, reff=1.0)
    assert_allclose(k, loo.pareto_k)
    scores = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
    assert_allclose(np.log(np.average(np.exp(terms), 0, weights)), scores)
