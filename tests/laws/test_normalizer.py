import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_qacorr as qa
from pymc_qacorr.laws.normalizer import tables
from pymc_qacorr.laws.normalizer.rays import log_sphere_mean
from tests.helpers import (
    banded,
    below,
    block,
    center_of,
    law_id,
    random_correlations,
    reference,
    z_of_independent,
)

ROWS = reference("normalizer")


def row_of(p, r, sigma):
    [row] = [row for row in ROWS if (row["p"], row["r"], row["sigma"]) == (p, r, sigma)]
    return row


@pytest.mark.parametrize("row", ROWS, ids=law_id)
def test_default_rule_matches_the_reference(row):
    result = qa.log_normalizer(center_of(row), row["sigma"])
    allowed = 2e-4 if row["p"] <= 5 else min(0.03, 4 * result.stderr)
    assert abs(result.value - row["log_z"]) <= allowed
    assert_allclose(result.mean_squared_distance, row["mean_squared_distance"], rtol=3e-3)


@pytest.mark.parametrize(
    "method", ["tempering", "cubature", "importance", "rqmc", "curvature", "laplace"]
)
@pytest.mark.parametrize("law", [(3, 0.8, 0.5), (4, 0.5, 0.25)])
def test_every_rule_is_within_its_own_stated_error(method, law):
    row = row_of(*law)
    result = qa.log_normalizer(center_of(row), row["sigma"], method)
    assert abs(result.value - row["log_z"]) <= 4 * result.stderr + 4 * row["log_z_se"] + 1e-6
    assert result.stderr < 0.025
    assert_allclose(result.mean_squared_distance, row["mean_squared_distance"], rtol=0.02)
    assert (result.n_nodes > 0) == (0 < result.ess <= result.n_nodes)


def test_expansions_are_the_papers_formulas():
    flat = 1.5 * np.log(2 * np.pi * 0.09)
    assert_allclose(qa.log_normalizer(block(3, 0.5), 0.3, "laplace").value, flat)
    corrected = flat + np.log(1 + 0.75 * 0.75 * 0.09 / 6)
    assert_allclose(qa.log_normalizer(block(3, 0.5), 0.3, "curvature").value, corrected)


@pytest.mark.parametrize(
    ("method", "sigma", "options", "tolerance"),
    [
        ("auto", 0.8, {}, 0.02),
        ("cubature", 0.8, {}, 1e-3),
        ("curvature", 0.1, {}, 0.05),
        ("rqmc", 0.8, {"n_nodes": 2**18}, 0.2),
        ("tempering", 0.8, {"n_nodes": 30_000}, 0.2),
    ],
)
def test_drift_is_sigma_squared_times_the_gradient_of_log_z(method, sigma, options, tolerance):
    """On the block family the drift moves r alone, where ds = √2 dr/(1-r²)."""
    r = 0.7
    values = [qa.log_normalizer(block(3, r + h), sigma, "cubature").value for h in (1e-3, -1e-3)]
    expected = sigma**2 * (1 - r**2) ** 2 / 2 * (values[0] - values[1]) / 2e-3
    drift = qa.log_normalizer(block(3, r), sigma, method, **options).drift
    assert_allclose(below(drift), [expected, 0, 0], atol=tolerance * abs(expected))


@pytest.mark.slow
def test_the_default_rule_holds_at_fifty_variables():
    result = qa.log_normalizer(banded(50), 0.5)
    assert result.stderr < 0.05
    squares = qa.distance(banded(50), qa.rvs(banded(50), 0.5, 60, rng=0)) ** 2
    assert z_of_independent(squares, result.mean_squared_distance) < 4


def test_tempering_agrees_with_the_reference_and_with_weights_where_they_are_poor():
    row = row_of(10, 0.7, 1.0)
    tempered = qa.log_normalizer(center_of(row), 1.0, "tempering")
    assert abs(tempered.value - row["log_z"]) < 4 * tempered.stderr < 0.15
    default = qa.log_normalizer(banded(20, 0.7), 1.0)
    weighted = qa.log_normalizer(banded(20, 0.7), 1.0, "spherical", n_nodes=80_000)
    assert "tempering" in default.rule
    assert abs(default.value - weighted.value) < 4 * np.hypot(default.stderr, weighted.stderr)


@pytest.mark.parametrize(("method", "options"), [("laplace", {}), ("importance", {"n_nodes": 256})])
def test_a_rough_estimate_warns(method, options):
    with pytest.warns(qa.AccuracyWarning, match="standard error"):
        qa.log_normalizer(banded(6), 0.8, method, **options)


def test_options_seeds_and_batches():
    def estimate(rng):
        return qa.log_normalizer(banded(3), 0.3, "rqmc", rng=rng, df=8, inflation=1.3, n_nodes=1024)

    assert estimate(1).value == estimate(1).value != estimate(2).value
    assert "8 df, inflation 1.3" in estimate(1).rule
    batch = qa.log_normalizer([banded(3), np.eye(3)], [[0.2], [0.3], [0.2]])
    assert batch.value[2, 1] == qa.log_normalizer(np.eye(3), 0.2).value
    assert batch.drift.shape == (3, 2, 3, 3)
    with pytest.raises(ValueError, match="p <= 4"):
        qa.log_normalizer(banded(5), 0.3, "cubature")
    with pytest.raises(ValueError, match="method must be one of"):
        qa.log_normalizer(banded(3), 0.3, "exact")


def test_density_at_p2_is_fishers_normal():
    r = np.linspace(-0.99, 0.99, 7)
    expected = stats.norm(np.arctanh(0.4), 0.7 / np.sqrt(2)).logpdf(np.arctanh(r)) - np.log1p(
        -(r**2)
    )
    assert_allclose(qa.logpdf([block(2, x) for x in r], block(2, 0.4), 0.7), expected)


def test_density_integrates_to_one_at_p3():
    """Gauss-Legendre over two correlations and a partial one, which fill a cube."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    a, b, partial = np.meshgrid(nodes, nodes, nodes, indexing="ij")
    room = np.sqrt((1 - a**2) * (1 - b**2))
    c, one = a * b + partial * room, np.ones_like(a)
    corr = np.stack([one, a, b, a, one, c, b, c, one], axis=-1).reshape(*a.shape, 3, 3)
    density = np.exp(qa.logpdf(corr, banded(3, 0.5), 0.5))
    assert_allclose(np.einsum("i,j,k,ijk", weights, weights, weights, density * room), 1, atol=3e-5)


def smooth_forms(center, sigma, n_nodes):
    p, factor, sigma = len(center), np.linalg.cholesky(center), np.asarray(sigma)
    tabulated = tables.tabulated_excess(tables.sigma_table(factor, n_nodes), sigma, p)
    learned = tables.learned_excess(
        factor, sigma, p, n_nodes, lambda *x: log_sphere_mean(*x)[0], np
    )
    return np.array([tabulated, learned]) + p * (p - 1) / 4 * np.log(2 * np.pi * sigma**2)


def test_more_nodes_make_the_learned_normalizer_more_accurate():
    row = row_of(5, 0.9, 1.0)
    default, finer = (
        abs(smooth_forms(center_of(row), 1.0, n)[1] - row["log_z"]) for n in (120, 3000)
    )
    assert finer < 0.002 < default


@pytest.mark.parametrize("p", [3, 5])
def test_past_its_range_the_learned_normalizer_errs_upward(p):
    sigma = 1.3 * tables.largest_learned_sigma(p)
    exact = qa.log_normalizer(banded(p), sigma, n_nodes=100_000).value
    assert (smooth_forms(banded(p), sigma, tables.default_nodes(p)) > exact).all()
    assert np.isfinite(smooth_forms(banded(p), 1e6, tables.default_nodes(p))).all()


def learned_excess(factor, sigma, n_nodes):
    def value_of(*inputs):
        return log_sphere_mean(*inputs)[0]

    return tables.learned_excess(factor, np.asarray(sigma), len(factor), n_nodes, value_of, np)


def test_a_learned_log_z_is_accurate_at_random_centers_alone_and_among_many_sigmas():
    rng, sigmas = np.random.default_rng(0), np.geomspace(0.1, 0.5, 30)
    for center in random_correlations(rng, 5, (12,), np.geomspace(2, 1e5, 12)):
        exact = qa.log_normalizer(center, sigmas[[15, -1]], "spherical", n_nodes=30_000).value
        exact -= 5 * np.log(2 * np.pi * sigmas[[15, -1]] ** 2)
        factor, nodes = np.linalg.cholesky(center), tables.default_nodes(5)
        assert_allclose(learned_excess(factor, 0.5, nodes), exact[1], atol=0.002)
        assert_allclose(learned_excess(factor, sigmas, nodes)[[15, -1]], exact, atol=0.003)
