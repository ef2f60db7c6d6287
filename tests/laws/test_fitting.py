import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import pymc_qacorr as qa
from pymc_qacorr import progress
from tests.helpers import banded, below, block, equal


@pytest.mark.parametrize("method", ["frechet", "laplace", "mle"])
def test_two_variables_give_the_closed_form(method):
    z = np.random.default_rng(0).normal(0.55, 0.5, 40)
    fit = qa.fit([block(2, r) for r in np.tanh(z)], method)
    assert_allclose([fit.center[0, 1], fit.sigma], [np.tanh(z.mean()), np.sqrt(2 * z.var())])
    assert_allclose(fit.sigma_stderr, fit.sigma / np.sqrt(80))


@pytest.mark.parametrize(("p", "n", "sigma"), [(3, 100, 0.8), (14, 30, 0.3), (28, 10, 0.3)])
def test_both_score_equations_hold_at_the_mle(p, n, sigma):
    sample = qa.rvs(banded(p), sigma, n, rng=p)
    fit = qa.fit(sample, progressbar=False)
    law = qa.log_normalizer(fit.center, fit.sigma, "cubature" if p == 3 else "auto")
    assert fit.converged
    assert_allclose(
        np.mean(qa.distance(fit.center, sample) ** 2), law.mean_squared_distance, rtol=1e-3
    )
    mean_log = qa.log_map(fit.center, sample).mean(axis=0)
    # Beyond p = 3 the drift that is compared with is itself a Monte Carlo estimate.
    assert np.linalg.norm(mean_log - law.drift) < (0.1 if p == 3 else 0.6) * np.linalg.norm(
        law.drift
    )
    assert_allclose(fit.log_likelihood, qa.logpdf(sample, fit.center, fit.sigma).sum())
    assert fit.log_likelihood > qa.fit(sample, "frechet").log_likelihood


def test_the_mle_removes_the_frechet_estimators_bias():
    sample = qa.rvs(banded(5), 1.0, 6000, rng=0)
    exact, frechet = qa.fit(sample, progressbar=False), qa.fit(sample, "frechet")
    assert abs(exact.sigma - 1) < 3 * exact.sigma_stderr < 0.01
    assert 0.05 < frechet.sigma - 1 < 0.07
    assert_allclose(frechet.center, qa.frechet_mean(sample), atol=1e-7)


def test_the_laplace_fit_solves_its_own_score_equations():
    sample = qa.rvs(banded(4, 0.5), 0.3, 50, rng=0)
    fit = qa.fit(sample, "laplace")
    law = qa.log_normalizer(fit.center, fit.sigma, "curvature")
    assert_allclose(fit.mean_squared_distance, law.mean_squared_distance, rtol=1e-5)
    assert_allclose(qa.log_map(fit.center, sample).mean(axis=0), law.drift, atol=1e-6)


def test_standard_errors_match_the_spread_over_replications():
    fits = [qa.fit(sample) for sample in qa.rvs(banded(3, 0.8), 0.6, (300, 50), rng=0)]
    centers, errors = (
        below(np.array([getattr(f, a) for f in fits])) for a in ("center", "center_stderr")
    )
    assert_allclose(centers.std(axis=0), errors.mean(axis=0), rtol=0.13)
    assert_allclose(
        np.std([f.sigma for f in fits]), np.mean([f.sigma_stderr for f in fits]), rtol=0.13
    )


@pytest.mark.parametrize("function", [qa.fit, lambda sample: qa.fit_mixture(sample, 1)])
@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (banded(3), "only one matrix"),
        ([banded(3)], "only one matrix"),
        ([banded(3)] * 4, "all identical"),
        ([banded(3), banded(4)], r"mixes sizes.*matrices\[1\]"),
        ([], "empty"),
        ([banded(3), np.eye(3), equal(3, -0.6)], r"matrices\[2\] is not positive definite"),
    ],
)
def test_unusable_samples_get_clear_errors(function, sample, message):
    with pytest.raises(ValueError, match=message):
        function(sample)


def test_the_progress_bar_shows_on_long_runs_and_can_be_turned_off(monkeypatch, capsys):
    sample = qa.rvs(banded(3), 0.3, 10, rng=0)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    qa.fit(sample, progressbar=False)
    assert capsys.readouterr() == ("", "")
    qa.fit(sample)
    assert "Fitting" in capsys.readouterr().err


@pytest.fixture(scope="module")
def two_groups():
    return np.concatenate(
        [qa.rvs(banded(3, 0.9), 0.25, 280, 0), qa.rvs(equal(3, -0.3), 0.7, 120, 1)]
    )


def test_a_mixture_recovers_its_components(two_groups):
    fit = qa.fit_mixture(two_groups, 2, rng=0, progressbar=False)
    assert_allclose(fit.weights, [0.7, 0.3], atol=0.02)
    assert_allclose(fit.sigmas, [0.25, 0.7], rtol=0.1)
    assert qa.distance(fit.centers, [banded(3, 0.9), equal(3, -0.3)]).max() < 0.2
    assert np.mean(fit.responsibilities.argmax(axis=1) == (np.arange(400) >= 280)) > 0.98
    assert_allclose(fit.predict_proba(two_groups), fit.responsibilities)
    assert_allclose(fit.bic, 9 * np.log(400) - 2 * fit.logpdf(two_groups).sum())
    assert fit.bic < qa.fit_mixture(two_groups, 1, rng=0, progressbar=False).bic
    held_out = qa.rvs(banded(3), 0.5, 5, rng=2)
    parts = qa.logpdf(held_out[:, None], fit.centers, fit.sigmas)
    assert_allclose(fit.logpdf(held_out), logsumexp(parts, b=fit.weights, axis=1))


@pytest.mark.parametrize("method", ["mle", "frechet"])
def test_one_component_is_the_plain_fit(two_groups, method):
    mixture, plain = (
        qa.fit_mixture(two_groups[280:], 1, 0, method=method),
        qa.fit(two_groups[280:], method),
    )
    assert_allclose(mixture.sigmas[0], plain.sigma, rtol=1e-4)
    assert_allclose(mixture.centers[0], plain.center, atol=1e-3)


def test_a_collapsed_component_is_removed_and_reported():
    sample = [*qa.rvs(np.eye(3), 0.05, 4, rng=0), *[equal(3, 0.99)] * 4]
    with pytest.warns(qa.AccuracyWarning, match="collapsed"):
        fit = qa.fit_mixture(sample, 4, rng=0, progressbar=False)
    assert fit.n_collapsed == 4 - len(fit.weights) > 0
    assert np.isfinite(fit.log_likelihood)
    assert fit.sigmas.min() > 1e-3
    with pytest.raises(ValueError, match="at least 10 matrices"):
        qa.fit_mixture(sample, 5)
