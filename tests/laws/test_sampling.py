import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_qacorr as qa
from pymc_qacorr.inputs.numbers import largest_sigma
from tests import paper_definitions as paper
from tests.helpers import (
    banded,
    below,
    block,
    center_of,
    equal,
    law_id,
    reference,
    z_of_independent,
)


@pytest.mark.parametrize("row", reference("normalizer"), ids=law_id)
def test_mean_squared_distance_matches_the_reference(row):
    center, n = center_of(row), 8000 if row["p"] <= 5 else 400
    squares = qa.distance(center, qa.rvs(center, row["sigma"], n, rng=1)) ** 2
    assert (
        z_of_independent(squares, row["mean_squared_distance"], row["mean_squared_distance_se"]) < 4
    )
    assert abs(np.corrcoef(squares[1:], squares[:-1])[0, 1]) < 4 / np.sqrt(n)


def test_two_variables_give_fishers_normal():
    z = np.arctanh(qa.rvs(block(2, 0.5), 0.7, 20_000, rng=0)[:, 0, 1])
    assert stats.kstest(z, stats.norm(np.arctanh(0.5), 0.7 / np.sqrt(2)).cdf).pvalue > 1e-3


def test_the_markov_fallback_has_the_exact_law():
    center = banded(6, 0.8)
    both = [
        qa.rvs(center, 1.0, 3000, rng=i, method=m) for i, m in enumerate(["rejection", "markov"])
    ]
    for statistic in (lambda c: qa.distance(center, c), lambda c: c[:, 0, 5], np.linalg.det):
        assert stats.ks_2samp(*map(statistic, both)).pvalue > 1e-3


@pytest.mark.parametrize("method", ["metropolis", "sir", "rqmc-sir"])
def test_the_papers_samplers_agree_with_exact_draws(method):
    center = banded(3, 0.8)
    draws, report = qa.rvs(center, 0.5, 4000, rng=0, method=method, return_diagnostics=True)
    exact = qa.rvs(center, 0.5, 40_000, rng=1)
    assert_allclose(below(draws).mean(axis=0), below(exact).mean(axis=0), atol=0.02)
    assert_allclose(np.mean(qa.distance(center, draws) ** 2), 0.75622, rtol=0.07)
    assert report.ess > 500
    assert not report.exact
    if method == "metropolis":
        assert 0.45 < report.acceptance_rate < 0.6
    else:
        assert abs(report.log_normalizer - 0.690191) < 4 * report.log_normalizer_stderr


def test_laplace_draws_have_the_papers_inverse_metric_as_covariance():
    center = banded(3, 0.8)
    x = qa.to_chart(qa.rvs(center, 0.2, 40_000, rng=0, method="laplace"))
    whitening = np.linalg.cholesky(paper.metric_tensor(qa.to_chart(center)))
    assert_allclose(np.cov((x @ whitening).T), 0.04 * np.eye(3), atol=0.0012)


def test_shapes_seeds_and_diagnostics():
    assert qa.rvs(banded(3), 0.3, rng=0).shape == (3, 3)
    assert qa.rvs(banded(3), 0.3, 0, rng=0).shape == (0, 3, 3)
    assert_array_equal(
        qa.rvs(banded(3), 0.3, 5, 7), qa.rvs(banded(3), 0.3, 5, np.random.default_rng(7))
    )
    draws = qa.rvs([equal(3, 0.9), equal(3, -0.4)], [0.01, 0.02], (5, 2), rng=0)
    assert_allclose(draws[:, :, 0, 1], np.tile([0.9, -0.4], (5, 1)), atol=0.05)
    assert qa.rvs(banded(10), 0.5, rng=0, return_diagnostics=True)[1].exact
    assert qa.rvs(banded(10), 0.9, rng=0, return_diagnostics=True)[1].method == "markov"
    with pytest.raises(ValueError, match="batch shape"):
        qa.rvs([banded(3)] * 2, 0.3, 3)
    with pytest.raises(ValueError, match="one center and one sigma"):
        qa.rvs([banded(3)] * 2, 0.3, method="sir")
    with pytest.warns(qa.AccuracyWarning, match="many draws repeat"):
        qa.rvs(banded(3), 0.3, 500, rng=0, method="sir", n_proposals=64)


@pytest.mark.parametrize(
    "center", [block(2, 0.9), np.eye(3), equal(5, 0.999), banded(12, 0.9)], ids=len
)
def test_draws_at_the_largest_usable_sigma_are_still_definite(center):
    limit = largest_sigma(np.linalg.cholesky(center))
    assert np.linalg.eigvalsh(qa.rvs(center, limit, 200, rng=0)).min() > 1e-15
    with pytest.raises(ValueError, match=f"largest usable value is {limit:g}.*LKJ"):
        qa.rvs(center, 10)
