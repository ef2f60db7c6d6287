from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_qacorr as qa
from tests import paper_definitions as paper
from tests.helpers import HIDDEN_MINIMA, banded, below, block, equal, random_correlations, reference

SEEDS, SIZES = st.integers(0, 2**32), st.integers(2, 12)
CONDITIONS = st.sampled_from([3.0, 100.0, 1e5])


def matrices(seed, p, count, condition=100.0):
    return random_correlations(np.random.default_rng(seed), p, (count,), condition)


@pytest.mark.parametrize("row", reference("distance"), ids=lambda row: row["kind"])
def test_distance_matches_the_reference(row):
    a, b = row["a"], row["b"]
    found = [qa.distance(a, b), qa.distance(b, a), qa.align(a, b).distance]
    assert_allclose(found, row["distance"], rtol=0, atol=1e-9 + 1e-15 * row["condition"])
    assert (qa.align(a, b).gap > 0) == (row["kind"] == "several minima")


@pytest.mark.parametrize("p", [3, 9, 40])
def test_distance_and_scaling_follow_the_papers_definition(p):
    a, b = matrices(p, p, 2, 20.0)
    found = qa.align(a, b, n_starts=5)
    assert_allclose(found.distance, paper.distance_by_search(a, b), atol=1e-7)
    assert_allclose(paper.affine_distance(a, b * np.outer(*2 * [found.scaling])), found.distance)
    assert found.residual < 1e-9
    assert (found.gap, found.n_starts) == (0, 5)


@given(SEEDS, SIZES, CONDITIONS)
def test_distance_is_a_metric(seed, p, condition):
    a, b, c = matrices(seed, p, 3, condition)
    assert qa.distance(a, a) < 1e-10
    assert_allclose(qa.distance(a, b), qa.distance(b, a), atol=1e-9)
    assert qa.distance(a, c) <= qa.distance(a, b) + qa.distance(b, c) + 1e-9


@given(SEEDS, SIZES, CONDITIONS)
def test_distance_is_invariant_to_permutation_and_sign_flips(seed, p, condition):
    pair, rng = matrices(seed, p, 2, condition), np.random.default_rng(seed)
    move = np.eye(p)[rng.permutation(p)] * rng.choice([-1, 1], p)
    assert_allclose(qa.distance(*(move @ pair @ move.T)), qa.distance(*pair), atol=1e-9)


@given(SEEDS, SIZES, CONDITIONS)
def test_exp_undoes_log(seed, p, condition):
    a, b = matrices(seed, p, 2, condition)
    assert_allclose(qa.exp_map(a, qa.log_map(a, b)), b, atol=1e-7)


@given(SEEDS, SIZES)
def test_log_has_the_length_of_the_distance_in_the_papers_metric(seed, p):
    a, b = matrices(seed, p, 2)
    lifted = np.linalg.solve(a, paper.horizontal_lift(a, qa.log_map(a, b)))
    assert_allclose(np.trace(lifted @ lifted), qa.distance(a, b) ** 2, rtol=1e-8)


@given(st.floats(-0.9999, 0.9999), st.floats(-0.9999, 0.9999))
def test_two_variables_give_fishers_z(r, s):
    expected = np.sqrt(2) * abs(np.arctanh(r) - np.arctanh(s))
    assert_allclose(qa.distance(block(2, r), block(2, s)), expected, atol=1e-9)


def test_geodesic_moves_at_constant_speed_with_velocity_log():
    a, b = matrices(0, 5, 2)
    t = np.array([-0.2, 0, 0.3, 1])
    path = qa.geodesic(a, b, t)
    assert_allclose(qa.distance(a, path), np.abs(t) * qa.distance(a, b), atol=1e-9)
    assert_allclose(path[-1], b, atol=1e-10)
    velocity = (qa.geodesic(a, b, 1e-6) - qa.geodesic(a, b, -1e-6)) / 2e-6
    assert_allclose(velocity, qa.log_map(a, b), atol=1e-7)


def test_symmetric_pairs_do_not_stop_at_the_saddle_that_their_symmetry_offers():
    signs = np.array([1, 1, -1, -1])
    a, b = equal(4, 0.9999), equal(4, 0.9999) * np.outer(signs, signs)
    pairs = [(a, b), (equal(3, 0.9999), equal(3, -0.4999)), (banded(5, 0.999), banded(5, -0.999))]
    for first, second in pairs:
        assert_allclose(qa.distance(first, second), qa.align(first, second, n_starts=300).distance)


@pytest.mark.parametrize("points", HIDDEN_MINIMA)
def test_a_lower_minimum_is_found_just_past_the_cut_locus(points):
    a, b = qa.from_chart(points)
    starts = np.random.default_rng(0).uniform(-2, 2, (12, len(a)))
    lowest = min(paper.distance_by_search(a, b, start, "Nelder-Mead") for start in starts)
    assert qa.align(a, b, n_starts=1).distance > lowest + 0.1
    assert_allclose(qa.distance([a, b], [b, a]), lowest, atol=1e-4)


def test_a_minimum_that_few_starts_reach_is_found_in_every_order_of_the_variables():
    pair = qa.from_chart(
        [
            [-13.55, -845.93, 36.32, -1443.31, 63.26, -1.24, -1886.93, 93.34, 0.7, 0.53],
            [-58.46, -4165.82, 35.32, -1772.05, 16.61, -0.51, -10509.09, 114.29, -2.78, 4.82],
        ]
    )
    orders = np.eye(5)[list(permutations(range(5)))]
    a, b = orders @ pair[:, None] @ orders.mT
    found = qa.align(*pair, n_starts=1000)
    lowest = paper.affine_distance(pair[0], pair[1] * np.outer(found.scaling, found.scaling))
    assert qa.align(*pair, n_starts=1).distance > lowest + 0.1
    assert_allclose(qa.distance([a, b], [b, a]), lowest, atol=1e-3)


def test_batches_broadcast():
    a, b = matrices(1, 4, 3), matrices(2, 4, 2)
    assert_allclose(qa.distance(a[:, None], b), [[qa.distance(x, y) for y in b] for x in a])


def test_bad_tangents_are_refused():
    with pytest.raises(ValueError, match=r"tangent must be .* zero diagonal"):
        qa.exp_map(banded(3), banded(3))
    with pytest.raises(ValueError, match="singular in float64"):
        qa.exp_map(banded(3), 500 * (1 - np.eye(3)))


def test_frechet_mean_of_two_is_on_their_geodesic():
    a, b = matrices(3, 6, 2)
    assert_allclose(qa.frechet_mean([a, b], weights=[3, 1]), qa.geodesic(a, b, 0.25), atol=1e-8)


def test_frechet_mean_balances_the_logs_and_averages_fishers_z():
    sample, weights = matrices(4, 5, 20, 1e4), np.arange(20.0)
    logs = qa.log_map(qa.frechet_mean(sample, weights), sample)
    assert_allclose(np.average(logs, axis=0, weights=weights), 0, atol=1e-7)
    pairs = matrices(5, 2, 9)
    assert_allclose(qa.frechet_mean(pairs)[0, 1], np.tanh(np.arctanh(below(pairs)).mean()))


@pytest.mark.parametrize("weights", [[1, 2], [1, -1, 1], [0, 0, 0], [1, np.nan, 1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match="weights must"):
        qa.frechet_mean(matrices(0, 3, 3), weights)
