import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_qacorr as qa
from tests.helpers import banded, block, frame


def test_sample_size_gives_the_spread_of_sample_correlations():
    center = banded(4)
    scatter = stats.wishart(200, center).rvs(4000, random_state=0)
    found = np.mean(qa.distance(center, qa.as_correlation(scatter)) ** 2)
    draws = qa.rvs(center, qa.sigma_from_sample_size(200), 4000, rng=0)
    assert_allclose(np.mean(qa.distance(center, draws) ** 2), found, rtol=0.05)


@pytest.mark.parametrize(
    ("p", "half_width", "prob"), [(2, 0.5, 0.8), (4, 0.15, 0.9), (6, 0.6, 0.9)]
)
def test_the_interval_holds_for_every_pair_and_is_tight_for_one(p, half_width, prob):
    center = banded(p)
    draws = qa.rvs(center, qa.sigma_from_interval(center, half_width, prob), 20_000, rng=1)
    assert_allclose((abs(draws - center) < half_width).mean(axis=0).min(), prob, atol=0.012)


def test_the_interval_of_a_named_pair_or_of_a_single_correlation():
    center = frame(banded(4, 0.9))
    sigma = qa.sigma_from_interval(center, 0.05, pair=("d", "c"))
    assert_allclose(
        np.mean(abs(qa.rvs(center, sigma, 20_000, 1)[:, 2, 3] - 0.9) < 0.05), 0.9, atol=0.01
    )
    assert_allclose(
        qa.sigma_from_interval(0.0, 0.15), 2**0.5 * np.arctanh(0.15) / stats.norm.ppf(0.95)
    )
    with pytest.raises(ValueError, match="pair must name"):
        qa.sigma_from_interval(center, 0.05, pair=("a", "z"))
    with pytest.raises(ValueError, match=r"90% as 0\.9"):
        qa.sigma_from_interval(center, 0.05, 90)


@pytest.mark.parametrize(
    ("center", "eta"), [(block(2, 0.5), 1), (block(3, 0.55), 2), (banded(6), 4)]
)
def test_matching_lkj_matches_its_mean_squared_distance(center, eta):
    p = len(center)
    lkj = qa.as_correlation(stats.wishart(2 * eta + p - 1, np.eye(p)).rvs(10_000, random_state=0))
    ours = qa.rvs(center, qa.sigma_matching_lkj(center, eta), 10_000, rng=1)
    assert_allclose(*(np.mean(qa.distance(center, c) ** 2) for c in (ours, lkj)), rtol=0.05)


def test_prior_intervals_cover_fresh_draws():
    center = frame(banded(3))
    table, draws = qa.prior_intervals(center, 0.4, 0.8), qa.rvs(center, 0.4, 20_000, rng=1)[:, 0, 2]
    assert list(table.index) == ["a, b", "a, c", "b, c"]
    row = table.loc["a, c"]
    assert_allclose([np.mean(draws < row["lower"]), np.mean(draws > row["upper"])], 0.1, atol=0.01)
    assert_allclose(row[["center", "mean", "sd"]], [0.36, draws.mean(), draws.std()], atol=0.01)
