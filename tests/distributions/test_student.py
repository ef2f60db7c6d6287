"""The Student-t against reference values, its definition, and closed forms."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pymc_qacorr as qa
from tests.helpers import (
    banded,
    below,
    block,
    central_differences,
    equal,
    frame,
    olkin_siotani,
    reference,
    z_of_independent,
)

pytestmark = pytest.mark.usefixtures("python_backend")
CENTER = banded(4)


@pytest.mark.parametrize("row", reference("student"), ids=lambda row: f"{row['logpdf']:.3f}")
def test_the_density_matches_the_reference(row):
    law = {key: float(row[key]) for key in ("nu", "sigma", "strength_sd")} | {
        "center": row["center"]
    }
    found = (
        qa.logpdf(row["corr"], **law),
        pm.logp(qa.QACorrStudentT.dist(**law), np.array(row["corr"])).eval(),
    )
    assert_allclose(found, row["logpdf"], rtol=0, atol=1e-7)


def test_one_pair_is_a_t_on_fishers_z():
    law, z = {"nu": 3.5, "strength_sd": 0.4}, np.arctanh(0.6)
    exact = stats.t(3.5, z, np.hypot(0.3 / np.sqrt(2), 0.4 * z))
    expected = exact.logpdf(np.arctanh(-0.2)) - np.log(1 - 0.2**2)
    assert_allclose(qa.logpdf(block(2, -0.2), block(2, 0.6), 0.3, **law), expected)
    table = qa.prior_intervals(block(2, 0.6), 0.3, **law).iloc[0]
    assert_allclose(table[["lower", "upper"]], np.tanh(exact.interval(0.9)), atol=0.01)
    sigma = qa.sigma_from_interval(0.6, 0.5, **law)
    assert_allclose(stats.t(3.5, z, np.hypot(sigma / np.sqrt(2), 0.4 * z)).sf(np.arctanh(0.1)), 0.9)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_draws_are_a_t_in_the_tangent_space(mode):
    pull, dist = (
        below(qa.log_map(CENTER, np.eye(4))),
        qa.QACorrStudentT.dist(6, CENTER, 0.2, 0.3, size=6000),
    )
    scale = 0.2**2 * olkin_siotani(CENTER) + 0.3**2 * np.outer(pull, pull)
    moves = below(qa.log_map(CENTER, pm.draw(dist, random_seed=0, mode=mode)))
    squares = np.sum(moves * np.linalg.solve(scale, moves.T).T, axis=1)
    assert stats.kstest(squares / 6, stats.f(6, 6).cdf).pvalue > 1e-3
    for direction in (pull, np.eye(6)[2]):
        along = moves @ direction / np.sqrt(direction @ scale @ direction)
        assert stats.kstest(along, stats.t(6).cdf).pvalue > 1e-3


def test_the_density_integrates_to_one():
    draws = qa.rvs(banded(3), 0.3, 20_000, 0, nu=5, strength_sd=0.3)
    ratios = np.exp(
        qa.logpdf(draws, banded(3), 0.3) - qa.logpdf(draws, banded(3), 0.3, nu=5, strength_sd=0.3)
    )
    assert z_of_independent(ratios, 1.0) < 4


def test_the_keywords_select_the_law_everywhere():
    law, value = {"nu": 5, "strength_sd": 0.2}, equal(4, 0.3)
    gain = qa.logpdf(value, CENTER, 0.3, **law) - qa.logpdf(value, CENTER, 0.3)
    factor = np.linalg.cholesky(value)
    for declare, point in [
        (lambda **law: qa.QACorrCholesky.dist(CENTER, 0.3, **law), factor),
        (
            lambda **law: qa.QACholeskyCov.dist(
                CENTER, 0.3, pm.HalfNormal.dist(), compute_corr=False, **law
            ),
            factor[np.tril_indices(4)],
        ),
    ]:
        assert_allclose((pm.logp(declare(**law), point) - pm.logp(declare(), point)).eval(), gain)
        for strength in (0.2, pt.as_tensor(0.0) + 0.2):
            found, normal = declare(strength_sd=strength), declare(nu=np.inf, strength_sd=0.2)
            assert_allclose(pm.logp(found, point).eval(), pm.logp(normal, point).eval())
    assert_allclose(
        qa.logpdf(value, CENTER, 0.3, nu=[1e6, 1e12]),
        qa.logpdf(value, CENTER, 0.3, nu=np.inf),
        atol=1e-3,
    )
    draws = qa.rvs(
        CENTER, qa.sigma_from_interval(CENTER, 0.25, pair=(0, 3), **law), 20_000, 1, **law
    )
    assert_allclose(np.mean(np.abs(draws[:, 0, 3] - CENTER[0, 3]) < 0.25), 0.9, atol=0.012)


@pytest.mark.parametrize("parametrization", ["chart", "noncentered"])
@pytest.mark.parametrize("center", [np.eye(3), equal(3, 0.5), banded(3)])
def test_all_parameters_learned_and_batched_have_exact_gradients(center, parametrization):
    with pm.Model() as model:
        numbers = [
            pm.LogNormal(name, mean, size=2)
            for name, mean in (("nu", 1), ("sigma", -2), ("strength", -2))
        ]
        centers = qa.QACorrGaussian("center", center, 0.3, size=2)
        qa.QACorrStudentT(
            "corr", numbers[0], centers, *numbers[1:], parametrization=parametrization
        )
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    start = np.concatenate([np.ravel(x) for x in model.initial_point().values()])
    for point in (start, start + np.random.default_rng(0).normal(0, 0.3, start.size)):
        expected = central_differences(lambda x: function(x)[0], point, 1e-5)
        assert_allclose(function(point)[1], expected, atol=2e-6, rtol=1e-6)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_singular_draws_are_redrawn_with_a_warning_when_many(mode):
    with pytest.warns(qa.AccuracyWarning, match=r"About \d+\.\d% .* redrawn"):
        draws = pm.draw(qa.QACorrStudentT.dist(1, CENTER, 0.5, size=200), random_seed=0, mode=mode)
    assert np.isfinite(qa.logpdf(draws, CENTER, 0.5, nu=1)).all()
    with pytest.raises(ValueError, match="no draw"):
        pm.draw(qa.QACorrStudentT.dist(pytensor.shared(-1.0), CENTER, 0.5), mode=mode)


def test_rare_redraws_are_quiet():
    assert np.isfinite(qa.to_chart(qa.rvs(banded(10), 0.3, 12_000, 0, nu=4))).all()


def test_labels_align():
    with pm.Model(coords={"a": list("dcba"), "b": list("dcba")}) as model:
        qa.QACorrStudentT(
            "x",
            4,
            frame(equal(4, 0.2) * CENTER),
            0.2,
            0.1,
            observed=frame(block(4, 0.5)),
            dims=("a", "b"),
        )
    expected = qa.logpdf(block(4, 0.5), equal(4, 0.2) * CENTER, 0.2, nu=4, strength_sd=0.1)
    assert_allclose(model.compile_logp()({}), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qa.QACorrStudentT.dist(0, CENTER, 0.2), "nu must be positive"),
        (lambda: qa.QACorrStudentT.dist(np.nan, CENTER, 0.2), "nu must be finite"),
        (lambda: qa.QACorrStudentT.dist(None, CENTER, 0.2), "np.inf"),
        (lambda: qa.QACorrStudentT.dist(4, CENTER, 0.2, -0.1), "strength_sd must not be negative"),
        (lambda: qa.QACorrStudentT.dist([4, 5], CENTER, [0.1, 0.2, 0.3]), "do not broadcast"),
        (lambda: qa.QACorrStudentT.dist(4, CENTER, 0.2, normalizer_nodes=99), "no normalizer"),
        (lambda: qa.QACorrGaussian.dist(CENTER, 0.2, nu=4), "QACorrStudentT has"),
        (lambda: qa.rvs(CENTER, 0.2, nu=4, method="sir"), "for the Gaussian"),
        (lambda: qa.sigma_from_interval(CENTER, 0.01, strength_sd=0.5), "alone spreads"),
        (
            lambda: pm.logp(
                qa.QACorrStudentT.dist(pytensor.shared(-1.0), CENTER, 0.2), CENTER
            ).eval(),
            "nu > 0",
        ),
    ],
)
def test_bad_parameters_are_named(call, message):
    with pytest.raises((ValueError, TypeError, ParameterValueError), match=message):
        call()
