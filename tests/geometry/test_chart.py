import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_qacorr as qa
from tests import paper_definitions as paper
from tests.helpers import block, random_correlations, reference


@pytest.mark.parametrize("row", reference("volume"))
def test_chart_volume_and_curvature_match_the_reference(row):
    assert_allclose(qa.from_chart(row["x"]), row["corr"], atol=1e-12)
    assert_allclose(qa.to_chart(row["corr"]), row["x"], atol=1e-10)
    assert_allclose(qa.log_chart_volume(row["corr"]), row["log_chart_volume"], atol=1e-8, rtol=0)
    assert_allclose(qa.scalar_curvature(row["corr"]), row["scalar_curvature"], 1e-3, 1e-3)


@pytest.mark.parametrize("p", range(2, 9))
def test_closed_form_volume_equals_algorithm_2(p):
    x = np.random.default_rng(p).normal(0, 0.7, p * (p - 1) // 2)
    expected = paper.log_volume_by_algorithm_2(x)
    assert_allclose(qa.log_chart_volume(paper.chart_matrix(x)), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("r", [0, 0.3, -0.8, 0.999999])
def test_curvature_of_the_block_family_is_the_papers(r):
    assert_allclose(qa.scalar_curvature(block(3, r)), -0.75 * (1 - r**2), atol=1e-8)


@pytest.mark.parametrize("p", [12, 30])
def test_curvature_is_the_small_sigma_slope_of_log_z(p):
    center, sigma = random_correlations(np.random.default_rng(p), p), 0.01
    excess = qa.log_normalizer(center, sigma).value - p * (p - 1) / 4 * np.log(2 * np.pi * sigma**2)
    assert_allclose(qa.scalar_curvature(center), -6 * excess / sigma**2, rtol=0.01)


def test_batches_keep_their_shape_and_are_exact_correlation_matrices():
    x = np.random.default_rng(0).normal(size=(4, 2, 6))
    corr = qa.from_chart(x)
    assert_array_equal(corr, corr.swapaxes(-1, -2))
    assert_array_equal(np.diagonal(corr, axis1=-1, axis2=-2), 1)
    assert_allclose(qa.to_chart(corr), x, atol=1e-12)
    assert qa.log_chart_volume(corr)[3, 1] == qa.log_chart_volume(corr[3, 1])
    assert qa.scalar_curvature(corr)[3, 1] == qa.scalar_curvature(corr[3, 1])


@pytest.mark.parametrize(
    ("x", "message"), [([1.0, 2.0], "1, 3, 6"), ([np.nan], "x must be finite")]
)
def test_bad_chart_points_are_refused(x, message):
    with pytest.raises(ValueError, match=message):
        qa.from_chart(x)
