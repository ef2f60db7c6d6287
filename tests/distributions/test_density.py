"""Densities, draws and shapes, outside any sampler."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.logprob.utils import ParameterValueError
from pymc.testing import assert_no_rvs, assert_support_point_is_expected
from scipy import stats

import pymc_qacorr as qa
from pymc_qacorr.compiled import Kernel
from pymc_qacorr.laws.normalizer import rays
from tests.helpers import (
    banded,
    below,
    block,
    center_of,
    central_differences,
    equal,
    random_correlations,
    reference,
    z_of_independent,
)

pytestmark = pytest.mark.usefixtures("python_backend")
CENTER = banded(3)
CENTERS = np.array([equal(3, 0.9), np.eye(3), equal(3, -0.4)])
VALUES = random_correlations(np.random.default_rng(0), 3, (2, 3), 10.0)
FORMS = ["chart", "noncentered"]


def log_jacobian(function, x):
    return np.linalg.slogdet(central_differences(function, x))[1]


def test_logp_equals_logpdf_with_one_value_per_matrix():
    logp = pm.logp(qa.QACorrGaussian.dist(CENTERS, [0.2, 0.3, 0.4]), VALUES)
    assert_no_rvs(logp)
    assert_allclose(logp.eval(), qa.logpdf(VALUES, CENTERS, [0.2, 0.3, 0.4]), rtol=1e-12)


@pytest.mark.parametrize(
    "dist",
    [
        qa.QACorrGaussian.dist(CENTER, 0.3),
        qa.QACorrStudentT.dist(4, CENTER, 0.3, 0.1),
        qa.LKJCorrMatrix.dist(3, 0.7),
    ],
)
def test_other_matrices_have_no_density(dist):
    others = np.array(
        [equal(3, -0.6), 2 * CENTER, np.tril(CENTER), np.nan * CENTER, np.ones((3, 3))]
    )
    assert_array_equal(pm.logp(dist, others).eval(), -np.inf)


def test_symbolic_parameters_are_checked():
    center, sigma = pt.matrix("center"), pt.scalar("sigma")
    logp = pytensor.function(
        [center, sigma], pm.logp(qa.QACorrGaussian.dist(center, sigma), VALUES[0, 0])
    )
    assert_allclose(logp(CENTER, 0.3), qa.logpdf(VALUES[0, 0], CENTER, 0.3), atol=1e-3)
    for bad in [(CENTER, -0.3), (CENTER, 0.0), (equal(3, -0.6), 0.3), (2 * CENTER, 0.3)]:
        with pytest.raises(ParameterValueError, match="sigma > 0"):
            logp(*bad)


@pytest.mark.parametrize("cholesky", [False, True])
def test_the_chart_transform_needs_no_static_size(cholesky):
    transform, x = qa.NormalizedCholeskyTransform(cholesky=cholesky), pt.vector("x")
    value = transform.backward(x)
    function = pytensor.function([x], [value, transform.forward(value), transform.log_jac_det(x)])
    for d in (1, 3, 10):
        point = np.random.default_rng(d).normal(size=d)
        found, back, jacobian = function(point)
        assert_allclose(found @ found.T if cholesky else found, qa.from_chart(point))
        assert_allclose(back, point)
        assert_allclose(jacobian, log_jacobian(lambda x: below(function(x)[0]), point), atol=1e-7)


def test_the_factors_density_is_on_its_free_entries():
    def matrix_entries(entries):
        factor = np.zeros((3, 3))
        factor[np.tril_indices(3, -1)] = entries
        factor += np.diag(np.sqrt(1 - np.sum(factor**2, axis=1)))
        return below(factor @ factor.T)

    factor, dist = np.linalg.cholesky(VALUES[0, 0]), qa.QACorrCholesky.dist(CENTER, 0.3)
    expected = qa.logpdf(VALUES[0, 0], CENTER, 0.3) + log_jacobian(matrix_entries, below(factor))
    assert_allclose(pm.logp(dist, factor).eval(), expected, atol=1e-7)
    assert_array_equal(pm.logp(dist, np.array([CENTER, 2 * factor, -factor])).eval(), -np.inf)


def test_the_covariances_density_is_on_its_packed_factor():
    def parts(packed):
        lower = pm.expand_packed_triangular(3, pt.as_tensor(packed)).eval()
        return qa.as_correlation(lower @ lower.T), np.linalg.norm(lower, axis=1)

    packed = np.array([0.7, 0.2, 1.5, -0.3, 0.4, 2.0])
    dist = qa.QACholeskyCov.dist(CENTER, 0.3, pm.Exponential.dist([1, 2, 3]), compute_corr=False)
    corr, stds = parts(packed)
    expected = (
        qa.logpdf(corr, CENTER, 0.3) + stats.expon(scale=1 / np.arange(1, 4)).logpdf(stds).sum()
    )
    expected += log_jacobian(lambda x: np.r_[below(parts(x)[0]), parts(x)[1]], packed)
    assert_allclose(pm.logp(dist, packed).eval(), expected, atol=1e-6)


@pytest.mark.parametrize("parametrization", FORMS)
@pytest.mark.parametrize("law", [{}, {"nu": 4, "strength_sd": 0.3}], ids=["Gaussian", "t"])
@pytest.mark.parametrize("kind", [qa.QACorrGaussian, qa.QACorrCholesky, qa.QACholeskyCov])
def test_the_samplers_density_is_logp_plus_the_true_jacobian(kind, law, parametrization):
    kind = qa.QACorrStudentT if law and kind is qa.QACorrGaussian else kind
    extra = [pm.HalfNormal.dist(2.0)] if kind is qa.QACholeskyCov else []
    with pm.Model() as model:
        scales = {"sd_dist": extra[0]} if extra else {}
        kind("x", center=CENTER, sigma=0.4, parametrization=parametrization, **scales, **law)
    [rv], [variable] = model.free_RVs, model.value_vars
    assert variable.name == f"x_{parametrization}__"
    transform, inputs = model.rvs_to_transforms[rv], rv.owner.inputs
    backward = pytensor.function([variable], transform.backward(variable, *inputs))
    point = np.random.default_rng(0).normal(size=variable.type.shape)
    value = backward(point)
    jacobian = log_jacobian(backward if extra else lambda x: below(backward(x)), point)
    plain, logp = pm.logp(rv, value).eval(), model.compile_logp()
    assert_allclose(transform.forward(value, *inputs).eval(), point, atol=1e-9)
    assert_allclose(model.compile_logp(jacobian=False)({variable.name: point}), plain, atol=1e-9)
    assert_allclose(logp({variable.name: point}), plain + jacobian, atol=1e-6)
    expected = central_differences(lambda x: logp({variable.name: x}), point)
    assert_allclose(model.compile_dlogp()({variable.name: point}), expected, atol=1e-5)


@pytest.mark.parametrize(
    "declare",
    [
        partial(qa.QACorrGaussian, "x", CENTER, 0.4),
        partial(qa.QACorrCholesky, "x", CENTER, 0.4, parametrization="noncentered"),
        partial(qa.QACholeskyCov, "x", CENTER, 0.4, pm.HalfNormal.dist(2.0)),
        partial(qa.LKJCorrMatrix, "x", 3, 2),
    ],
)
def test_a_further_transform_only_changes_the_samplers_variable(declare):
    with pm.Model() as plain:
        declare()
    with pm.Model() as chained:
        declare(transform=pm.distributions.transforms.Interval(-3, 3))
    [(name, start)] = plain.initial_point().items()
    point = np.linspace(-1, 1, start.size)
    expected = plain.compile_logp()({name: 3 * np.tanh(point / 2)})
    expected += np.log(1.5 / np.cosh(point / 2) ** 2).sum()
    assert_allclose(chained.compile_logp()({"x_chain__": point}), expected, atol=1e-6)


@pytest.mark.parametrize("p", [3, 4, 5, 10])
def test_a_learned_normalizer_matches_the_reference(p):
    center, sigma = pt.matrix("center", shape=(p, p)), pt.scalar("sigma")
    both = pytensor.function(
        [center, sigma], pm.logp(qa.QACorrGaussian.dist(center, sigma), center)
    )
    for row in reference("normalizer"):
        if row["p"] == p and row["sigma"] <= 0.5:
            matrix = center_of(row)
            volume = qa.log_chart_volume(matrix) - (p + 1) / 2 * np.linalg.slogdet(matrix)[1]
            scale_only = pm.logp(qa.QACorrGaussian.dist(matrix, sigma), matrix).eval(
                {sigma: row["sigma"]}
            )
            found = volume - np.array([both(matrix, row["sigma"]), scale_only])
            assert_allclose(found, row["log_z"], rtol=0, atol=0.003 if p <= 5 else 0.02)


@pytest.mark.parametrize("learns_center", [False, True])
def test_learned_parameters_have_exact_gradients_and_a_way_back_from_a_huge_sigma(learns_center):
    x = pt.vector("x", shape=(4,))
    center = qa.NormalizedCholeskyTransform().backward(x[1:]) if learns_center else CENTER
    logp = pm.logp(qa.QACorrGaussian.dist(center, pt.exp(x[0])), VALUES).sum()
    function = pytensor.function([x], [logp, pt.grad(logp, x)])
    for log_sigma in (-2.0, 0.0, 1.0):
        point = np.array([log_sigma, 0.3, -0.5, 0.8])
        expected = central_differences(lambda x: function(x)[0], point, 1e-5)
        assert_allclose(function(point)[1], expected, rtol=1e-5, atol=1e-5)
    for log_sigma in (2.0, 5.0, 20.0):
        value, gradient = function(np.array([log_sigma, 0.3, -0.5, 0.8]))
        assert np.isfinite(value)
        assert gradient[0] < 0


def test_log_z_is_evaluated_once_per_distinct_law(monkeypatch):
    """With `typical` spoiled on the repeats, only a reused result can still be right."""
    centers, directions = np.linalg.cholesky(CENTERS[[0, 1, 0, 1, 0]]), np.eye(3)
    values = rays.log_sphere_means(
        centers, directions, [0.5, 0.5, 0.5, 0.5, 0.6], [0, 0, np.nan, np.nan, 0]
    )[0]
    assert_array_equal(values, rays.log_sphere_mean(centers, directions, [0.5] * 4 + [0.6], 0)[0])

    shapes, call = [], Kernel.__call__

    def counted(kernel, *inputs):
        results = call(kernel, *inputs)
        shapes.append((kernel.name, np.size(results[0])))
        return results

    monkeypatch.setattr(Kernel, "__call__", counted)
    center = pt.matrix("center", shape=(3, 3))
    pm.logp(qa.QACorrGaussian.dist(center, 0.3, size=(2, 3)), VALUES).eval({center: CENTER})
    assert [entry for entry in shapes if "sphere" in entry[0]] == [("log_sphere_mean", 1)]


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_set_data_changes_the_answer_batch_size_included(mode):
    with pm.Model() as model:
        center, sigma = pm.Data("center", CENTERS), pm.Data("sigma", [0.2, 0.3, 0.4])
        fixed = qa.QACorrGaussian("fixed", center, sigma, observed=pm.Data("seen", VALUES[0]))
        learned = qa.QACorrGaussian(
            "learned", center, pm.Flat("scale"), observed=pm.Data("again", VALUES[0])
        )
    logp = model.compile_fn(model.logp([fixed, learned], sum=False), mode=mode)
    for centers, sigmas, seen in [
        (CENTERS, [0.2, 0.3, 0.4], VALUES[0]),
        (CENTERS[:0:-1], [0.5, 0.2], VALUES[1, :2]),
        (CENTERS, [0.2, 0.3, 0.4], VALUES[1]),
    ]:
        pm.set_data({"center": centers, "sigma": sigmas, "seen": seen, "again": seen}, model=model)
        found = logp({"scale": 0.35})
        assert_allclose(found[0], qa.logpdf(seen, centers, sigmas), rtol=1e-12)
        assert_allclose(found[1], qa.logpdf(seen, centers, 0.35), atol=3e-4)
    for bad in ({"sigma": [0.2, 10.0, 0.2]}, {"sigma": [0.2] * 3, "center": 2 * CENTERS}):
        pm.set_data(bad, model=model)
        assert np.sum(logp({"scale": 0.35})[0]) == -np.inf


def test_jax_follows_data_with_the_same_normalizer():
    center, sigma, scale = pytensor.shared(CENTER), pytensor.shared(0.4), pt.scalar("scale")
    logps = [pm.logp(qa.QACorrGaussian.dist(center, s), VALUES[0, 0]) for s in (sigma, scale)]
    function = pm.compile([scale], logps, mode="JAX")
    for value in (0.4, 0.3):
        sigma.set_value(value)
        fixed, learned = function(value)
        assert_allclose(fixed, qa.logpdf(VALUES[0, 0], CENTER, value), rtol=1e-12)
        assert_allclose(learned, fixed, atol=3e-4)


@pytest.mark.parametrize("size", [None, (2, 3)])
def test_the_support_point_is_the_center(size):
    for kind, expected in [
        (qa.QACorrGaussian, CENTERS),
        (qa.QACorrCholesky, np.linalg.cholesky(CENTERS)),
    ]:
        with pm.Model() as model:
            kind("x", CENTERS, 0.3, size=size)
        assert_support_point_is_expected(model, np.broadcast_to(expected, (*(size or [3]), 3, 3)))


@pytest.mark.parametrize("parametrization", FORMS)
@pytest.mark.parametrize("p", [2, 10, 30, 50])
def test_jittered_starts_and_extreme_points(p, parametrization):
    with pm.Model() as model:
        qa.QACorrGaussian("x", banded(p), 0.1, parametrization=parametrization)
    function, rng = model.compile_fn([model.logp(), model.dlogp()]), np.random.default_rng(p)
    [(name, start)] = model.initial_point().items()
    for _ in range(3):
        logp, gradient = function({name: start + rng.uniform(-1, 1, start.shape)})
        assert np.isfinite([logp, *gradient]).all()
    for scale in (1e-300, 30, 1e6, 1e160, 1.7e308):
        assert function({name: scale * rng.uniform(-1, 1, start.shape)})[0] < np.inf


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_draws_follow_their_own_centers_and_the_seed(mode):
    dist = qa.QACorrGaussian.dist(CENTERS, [0.05, 0.1, 0.2], size=(5, 3))
    draws = pm.draw(dist, 200, random_seed=1, mode=mode)
    expected = qa.log_normalizer(CENTERS, [0.05, 0.1, 0.2]).mean_squared_distance
    assert z_of_independent(qa.distance(CENTERS, draws).reshape(-1, 3) ** 2, expected).max() < 4
    assert_array_equal(draws, draws.swapaxes(-1, -2))
    assert_array_equal(np.diagonal(draws, axis1=-1, axis2=-2), 1)
    assert len(np.unique(draws[..., 0, 1])) == 3000
    assert_allclose(draws[0], pm.draw(dist, random_seed=1), atol=1e-14)
    assert not np.allclose(draws[0], pm.draw(dist, random_seed=2))
    with pytest.raises(ValueError, match="has no draw"):
        pm.draw(qa.QACorrGaussian.dist(CENTER, pytensor.shared(-1.0)), mode=mode)


def test_draws_of_the_cholesky_forms():
    factors = pm.draw(qa.QACorrCholesky.dist(CENTER, 0.3, size=4), random_seed=1)
    matrices = pm.draw(qa.QACorrGaussian.dist(CENTER, 0.3, size=4), random_seed=1)
    assert_allclose(factors, np.linalg.cholesky(matrices), atol=1e-12)
    parts = qa.QACholeskyCov.dist(CENTER, 0.3, pm.Exponential.dist([1, 2, 4]), size=4000)
    chol, corr, stds = pm.draw(parts, random_seed=1)
    assert_allclose(
        chol @ chol.swapaxes(-1, -2), corr * stds[:, None] * stds[..., None], atol=1e-12
    )
    assert z_of_independent(stds, [1, 0.5, 0.25]).max() < 4
    assert (
        z_of_independent(
            qa.distance(CENTER, corr) ** 2, qa.log_normalizer(CENTER, 0.3).mean_squared_distance
        )
        < 4
    )


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
@pytest.mark.parametrize(("n", "eta"), [(2, 0.4), (5, 2.0)])
def test_lkj_draws_have_beta_marginals(n, eta, mode):
    draws = pm.draw(qa.LKJCorrMatrix.dist(n, eta, size=4000), random_seed=1, mode=mode)
    marginal = stats.beta(eta - 1 + n / 2, eta - 1 + n / 2, -1, 2)
    assert min(stats.kstest(pair, marginal.cdf).pvalue for pair in below(draws).T) > 1e-4


def test_lkj_is_normalized():
    logp = pm.logp(qa.LKJCorrMatrix.dist(2, [0.5, 3.0]), block(2, 0.3)).eval()
    assert_allclose(logp, stats.beta([0.5, 3], [0.5, 3], -1, 2).logpdf(0.3))
    # The 3×3 and 4×4 correlation matrices have volumes π²/2 and 32π²/27.
    for n, volume in [(3, np.pi**2 / 2), (4, 32 * np.pi**2 / 27)]:
        assert_allclose(pm.logp(qa.LKJCorrMatrix.dist(n, 1), banded(n)).eval(), -np.log(volume))


@pytest.mark.skipif(pm.__version__.startswith("5."), reason="PyMC 5's LKJCorr is not normalized")
def test_lkj_agrees_with_pymc_6():
    factor = np.linalg.cholesky(banded(5))
    theirs = pm.logp(pm.LKJCorr.dist(n=5, eta=2.5), factor).eval()
    to_entries = np.arange(4, -1, -1) @ np.log(np.diag(factor))
    assert_allclose(pm.logp(qa.LKJCorrMatrix.dist(5, 2.5), banded(5)).eval(), theirs - to_entries)
