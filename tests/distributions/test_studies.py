"""Reported matrices: the density, its gradients, draws, labels and errors."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_qacorr as qa
from tests.helpers import (
    banded,
    below,
    central_differences,
    equal,
    frame,
    olkin_siotani,
    reference,
    with_gaps,
)

pytestmark = pytest.mark.usefixtures("python_backend")
CENTER = banded(4)
COMPLETE = qa.rvs(CENTER, 0.2, 6, rng=0)
INDEFINITE = np.array(
    [[1, 0.9, -0.5, 0.1], [0.9, 1, 0.6, 0.2], [-0.5, 0.6, 1, 0.3], [0.1, 0.2, 0.3, 1]]
)
STUDIES = np.array(
    [
        COMPLETE[0],
        with_gaps(COMPLETE[1], [2]),
        with_gaps(COMPLETE[2], pairs=[(0, 3)]),
        with_gaps(COMPLETE[3], [0, 1]),
        with_gaps(COMPLETE[4], [2]),
        INDEFINITE,
        with_gaps(COMPLETE[5], [1], [(0, 2)]),
    ]
)
SIZES = np.array([40, 200, 75, 19, 22_000, 60, 90])
SCALES = 1 + 0.2 * np.add.outer(range(4), range(4))


@pytest.mark.parametrize("row", reference("studies"), ids=lambda row: row["kind"])
def test_the_density_matches_the_reference(row):
    law = {key: row[key] for key in ("center", "n", "sigma", "strength_sd", "pair_scales")}
    with pm.Model() as model:
        qa.SampleCorrelations(
            "r", nu=float(row["nu"]), observed=np.array(row["observed"], float), **law
        )
    assert not model.free_RVs
    assert_allclose(model.compile_logp()({}), row["logpdf"], rtol=0, atol=1e-7)


def test_one_pair_has_fishers_variance():
    logp = pm.logp(qa.SampleCorrelations.dist(CENTER, 19), STUDIES[3]).eval()
    r = STUDIES[3][2, 3]
    assert_allclose(
        logp, stats.norm(np.arctanh(0.6), 0.25).logpdf(np.arctanh(r)) - np.log(1 - r**2)
    )


def test_a_study_with_holes_has_fishers_variance_however_many_variables_it_measured():
    """Ten pairs that share no variable, which are independent around the identity."""
    is_reported = np.kron(np.eye(10), np.ones((2, 2))) > 0
    study = np.where(is_reported, equal(20, 0.3), np.nan)
    with pm.Model() as model:
        r = qa.SampleCorrelations("r", np.eye(20), 12, observed=study)
    one = stats.norm(0, 1 / 3).logpdf(np.arctanh(0.3)) - np.log(1 - 0.3**2)
    assert_allclose(model.compile_logp()({}), 10 * one)
    z = np.arctanh(below(pm.draw(r, 200, random_seed=0)))
    assert_allclose(np.nanstd(z), 1 / 3, rtol=0.05)


def test_a_stack_equals_its_studies_one_by_one_also_in_subgroups():
    centers, sigmas = (
        np.array([CENTER, equal(4, 0.3)])[[0, 1, 0, 0, 0, 1, 1]],
        np.linspace(0, 0.3, 7),
    )
    together = pm.logp(qa.SampleCorrelations.dist(centers, SIZES, sigmas, 0.2, 5), STUDIES).eval()
    laws = zip(centers, SIZES, sigmas, strict=True)
    alone = [
        pm.logp(qa.SampleCorrelations.dist(*law, 0.2, 5), x).eval()
        for law, x in zip(laws, STUDIES, strict=True)
    ]
    assert_allclose(together, alone, rtol=1e-12)
    complete = qa.logpdf(
        STUDIES[0], CENTER, np.sqrt(2 / (40 - 1.8 - 0.6 * 4)), nu=5, strength_sd=0.2
    )
    assert_allclose(together[0], complete)


@pytest.mark.parametrize("has_scales", [False, True])
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
def test_gradients_are_exact_on_every_back_end(mode, has_scales):
    x = pt.vector("x", shape=(10,))
    scales = SCALES ** x[9] if has_scales else None
    dist = qa.SampleCorrelations.dist(qa.math.from_chart(x[:6]), SIZES, x[6], x[7], x[8], scales)
    logp = pm.logp(dist, pt.as_tensor(STUDIES)) @ np.linspace(0.5, 1.5, 7)
    function = pytensor.function([x], [logp, pt.grad(logp, x)], mode=mode)
    for center in (np.eye(4), equal(4, 0.4), STUDIES[0]):
        point = np.r_[qa.to_chart(center), 0.15, 0.2, 5.0, 0.7]
        value, gradient = function(point)
        assert_allclose(value, logp.eval({x: point}), rtol=1e-10)
        assert_allclose(
            gradient,
            central_differences(lambda x: function(x)[0], point, 1e-5),
            atol=1e-5,
            rtol=1e-6,
        )


@pytest.mark.parametrize("sigma", [0.0, 0.15])
@pytest.mark.parametrize("pairs", [[], [(0, 3)]])
def test_studies_that_share_a_basis_equal_those_with_their_own(pairs, sigma):
    studies = np.array([with_gaps(x, pairs=pairs) for x in (*COMPLETE, INDEFINITE)])
    x, shift = pt.vector("x", shape=(10,)), pt.vector("shift", shape=(7,))
    dist = qa.SampleCorrelations.dist(
        qa.math.from_chart(x[:6]), SIZES, x[6] + shift, x[7], x[8], SCALES ** x[9]
    )
    logps = pm.logp(dist, pt.as_tensor(studies))
    function = pytensor.function([x, shift], [logps, pt.grad(logps @ np.linspace(0.5, 1.5, 7), x)])
    point = np.r_[qa.to_chart(CENTER), sigma, 0.2, 5.0, 0.7]
    own = function(point, 1e-14 * np.arange(7))  # Different sigmas cannot share.
    for found, expected in zip(function(point, np.zeros(7)), own, strict=True):
        assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_draws_keep_each_studys_size_and_gaps(mode):
    with pm.Model():
        r = qa.SampleCorrelations("r", CENTER, SIZES, observed=STUDIES)
    draws = pm.draw(r, 1500, random_seed=0, mode=mode)
    assert_array_equal(np.isnan(draws), np.broadcast_to(np.isnan(STUDIES), draws.shape))
    assert_allclose(
        np.arctanh(draws[:, :, 2, 3]).std(axis=0)[[0, 2, 3, 5, 6]],
        (SIZES[[0, 2, 3, 5, 6]] - 3.0) ** -0.5,
        rtol=0.09,
    )
    assert_allclose(np.arctanh(draws[:, 4, 0, 1]).std(), 22_000**-0.5, rtol=0.09)


def test_draws_with_pair_scales_have_the_stated_covariance():
    dist = qa.SampleCorrelations.dist(CENTER, 100, 0.1, 0.2, pair_scales=SCALES, size=20_000)
    pull, a = below(qa.log_map(CENTER, np.eye(4))), 0.1 * below(SCALES)
    scale = olkin_siotani(CENTER) * (np.outer(a, a) + 2 / 95.8) + 0.04 * np.outer(pull, pull)
    moves = below(qa.log_map(CENTER, pm.draw(dist, random_seed=0)))
    assert_allclose(
        np.cov(np.linalg.solve(np.linalg.cholesky(scale), moves.T)), np.eye(6), atol=0.04
    )


def test_studies_may_each_have_their_own_variables_and_order():
    def logp(center, n, observed):
        with pm.Model() as model:
            qa.SampleCorrelations(
                "r",
                center,
                n,
                0.1,
                pair_scales=frame(SCALES).iloc[::-1, ::-1] if hasattr(center, "iloc") else SCALES,
                observed=observed,
            )
        return model, model.compile_logp(sum=False)({})[0]

    names = [f"study {i}" for i in range(7)]
    frames = [
        frame(x).dropna(how="all").dropna(how="all", axis=1).iloc[::-1, ::-1] for x in STUDIES
    ]
    expected, sizes = (
        logp(CENTER, SIZES, STUDIES)[1],
        dict(zip(names[::-1], SIZES[::-1], strict=True)),
    )
    model, found = logp(frame(CENTER), sizes, dict(zip(names, frames, strict=True)))
    assert_allclose(found, expected)
    assert [model.coords[dim] for dim in model.named_vars_to_dims["r"][:2]] == [
        tuple(names),
        tuple("abcd"),
    ]
    assert_allclose(logp(frame(CENTER), pd.Series(SIZES), frames)[1], expected)
    assert_allclose(logp(frame(CENTER), 19, frames[3])[1], expected[3])
    assert_allclose(logp(CENTER, SIZES, np.where(np.tri(4), STUDIES, np.nan))[1], expected)


def test_a_latent_study_has_the_same_density():
    with pm.Model() as model:
        r = qa.SampleCorrelations("r", CENTER, 40, 0.1, 0.2, 5)
    logp = model.compile_logp(jacobian=False)({"r_chart__": qa.to_chart(STUDIES[0])})
    assert_allclose(logp, pm.logp(r, STUDIES[0]).eval())


def test_data_can_change_the_studies_and_their_sizes():
    with pm.Model() as model:
        qa.SampleCorrelations(
            "r", CENTER, pm.Data("n", SIZES[:3]), 0.1, observed=pm.Data("seen", COMPLETE[:3])
        )
        logp = model.compile_logp()
        pm.set_data({"n": SIZES[:5], "seen": COMPLETE[:5]})
    assert_allclose(
        logp({}),
        qa.logpdf(COMPLETE[:5], CENTER, np.sqrt(0.01 + 2 / (SIZES[:5] - 4.2)), nu=np.inf).sum(),
    )


NAMED = {"Lee": frame(CENTER), "Wu": frame(equal(3, 0.2))}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": None}, "n is missing"),
        ({"n": [50, None]}, r"n is missing .* observed\[1\] \(Wu\)"),
        ({"n": {"Lee": 50}}, r"n is missing .* \(Wu\)"),
        ({"n": {"Lee": 50, "Woo": 50}}, "Only in n: .'Woo'"),
        ({"n": [5, 50]}, r"too small for observed\[0\] \(Lee\): 4 variables need at least 5.2"),
        ({"n": [50, 50, 50]}, "n has batch shape"),
        ({"n": ["50", "many"]}, "n must hold numbers"),
        (
            {"observed": NAMED | {"Wu": frame(equal(2, 1.0))}},
            r"\(Wu\) has the correlation 1 at \(a, b\)",
        ),
        ({"observed": NAMED | {"Wu": frame(equal(2, np.nan))}}, r"\(Wu\) reports no pair"),
        ({"observed": NAMED | {"Wu": frame(0.8 * CENTER)}}, r"\(Wu\) has 0.8 on its diagonal"),
        ({"observed": NAMED | {"Wu": frame(np.tril(CENTER))}}, r"\(Wu\) is not symmetric"),
        ({"observed": NAMED | {"Wu": frame(equal(2, 0.1), "az")}}, r"Only in observed: \['z'\]"),
        ({"sigma": -0.1}, "sigma must not be negative"),
        ({"pair_scales": np.ones((3, 3))}, "pair_scales must be 4×4"),
        ({"pair_scales": np.tril(SCALES)}, "symmetric"),
    ],
)
def test_bad_input_names_the_study(arguments, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        qa.SampleCorrelations("r", frame(CENTER), **{"n": 50, "observed": NAMED} | arguments)


def test_a_study_with_hardly_more_rows_than_variables_warns():
    with pm.Model(), pytest.warns(qa.AccuracyWarning, match=r"\(Lee\), where"):
        qa.SampleCorrelations("r", frame(CENTER), 6, observed=NAMED)
