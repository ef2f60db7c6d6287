"""Normal coordinates against the paper's volume and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_qacorr.geometry.chart import chart_point
from pymc_qacorr.geometry.exponential import exponential, normal_point, normal_point_pullback
from pymc_qacorr.geometry.tangent import tangent_at
from pymc_qacorr.laws.normalizer.rays import log_theta_along
from tests import paper_definitions as paper
from tests.helpers import central_differences, random_correlations


@pytest.mark.parametrize("p", [2, 3, 5])
def test_theta_is_the_volume_that_the_exponential_map_sweeps(p):
    rng = np.random.default_rng(p)
    center = np.linalg.cholesky(random_correlations(rng, p))
    v = rng.normal(0, 0.6, p * (p - 1) // 2)
    factor, _, log_jacobian, *_ = normal_point(center, v, np.zeros(p), 1)
    log_theta = log_theta_along(center, [v], [1])[0, 0]
    jacobian = central_differences(lambda v: chart_point(exponential(center, v)), v)
    assert_allclose(log_jacobian, np.linalg.slogdet(jacobian)[1], atol=1e-7)
    expected = paper.log_volume_by_algorithm_2(chart_point(factor)) + np.linalg.slogdet(jacobian)[1]
    assert_allclose(log_theta, expected, atol=1e-7)


@pytest.mark.parametrize("p", [8, 17, 40])
@pytest.mark.parametrize("scale", [0.0, 0.2])
def test_thetas_gradients_hold_across_vector_and_slab_boundaries(p, scale):
    rng, d = np.random.default_rng(p), p * (p - 1) // 2
    center, v = np.linalg.cholesky(random_correlations(rng, p)), rng.normal(0, scale, d)
    center_move, move = np.tril(rng.normal(size=(p, p))), rng.normal(size=d)
    options = np.ones(p), 1
    outputs, cotangents = normal_point(center, v, *options), (np.zeros((p, p)), np.zeros(p), 1)
    bars = normal_point_pullback(center, v, *options, *outputs, *cotangents, 1)
    expected = central_differences(
        lambda t: normal_point(center + t[0] * center_move, v + t[1] * move, *options)[2],
        np.zeros(2),
    )
    assert_allclose([np.vdot(bars[0], center_move), bars[1] @ move], expected, atol=1e-6, rtol=1e-6)


def test_the_frame_is_orthonormal_and_horizontal():
    center = np.linalg.cholesky(random_correlations(np.random.default_rng(0), 6, (), 1e6))
    basis = tangent_at(center, np.eye(15))
    assert_allclose(np.einsum("aij,bij->ab", basis, basis), np.eye(15), atol=1e-9)
    assert_allclose(np.einsum("aii->ai", np.linalg.solve(center.T, basis @ center.T)), 0, atol=1e-7)
