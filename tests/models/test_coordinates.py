"""The sampler's coordinates: each has its Jacobian and its inverse, and suits its rows."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.initial_point import make_initial_point_fn

import pymc_qacorr as qa
from pymc_qacorr.laws.coordinates.guides import guided, needs_vine
from pymc_qacorr.laws.coordinates.steps import ANCHORED, AT_CENTER, VINE
from pymc_qacorr.ops.random import StudentRV
from pymc_qacorr.transforms.linear_coordinates import LinearTransform
from pymc_qacorr.transforms.normal_coordinates import NormalCoordinatesTransform
from tests.helpers import banded, below, central_differences, random_correlations, rows_from

pytestmark = pytest.mark.usefixtures("python_backend")


def test_a_vine_serves_where_it_makes_the_rows_sheet_flat():
    def by_vine(*blocks):
        sizes = sum(n * np.outer(is_seen, is_seen) for n, is_seen in blocks)
        return needs_vine(sizes, 0.2)

    assert by_vine((5000, [1, 0, 1, 1]))
    assert by_vine((5000, [0, 1, 0, 1]), (30, [1, 1, 1, 1]))
    assert by_vine((5000, [0, 1, 1, 1]), (5000, [1, 0, 1, 1]))
    assert not by_vine((5000, [1, 1, 1, 1]), (500, [1, 0, 1, 1]))
    assert not by_vine((40, [1, 0, 1, 1]))
    assert not by_vine((5000, [0, 0, 1, 1, 1]), (5000, [1, 1, 1, 0, 0]))


@pytest.mark.parametrize("follows_the_law", [True, False])
def test_each_chart_has_its_jacobian_its_inverse_and_the_laws_density(follows_the_law):
    rng, counts = np.random.default_rng(0), np.array([[0] * 3, [30] * 3, [500] * 3, [900, 0, 900]])
    sizes, is_far = np.minimum(counts[:, None], counts[:, :, None]), counts[:, 1] > 100
    estimates, origin = random_correlations(rng, 3, (4,), 5), np.linalg.cholesky(banded(3, 0.4))
    guide = guided(estimates, 1.0 * sizes, 0.2, is_far | (not follows_the_law), origin)
    if follows_the_law:
        assert list(guide.chart) == [AT_CENTER, AT_CENTER, ANCHORED, VINE]
        transform = NormalCoordinatesTransform(guide, StudentRV.parameter_names, origin=origin)
    else:
        transform = NormalCoordinatesTransform.fixed(guide)
    with pm.Model() as model:
        corr = qa.QACorrStudentT("c", 8, banded(3), 0.3, 0.2, size=4, default_transform=transform)
    inputs, x, point = corr.owner.inputs, pt.matrix(shape=(4, 3)), rng.normal(size=(4, 3))
    decode = pm.compile([x], transform.backward(x, *inputs))
    slopes = central_differences(lambda x: below(decode(x)), point)
    expected = [np.linalg.slogdet(slopes[k, :, k])[1] for k in range(4)]
    assert_allclose(transform.log_jac_det(x, *inputs).eval({x: point}), expected, atol=1e-6)
    assert_allclose(transform.forward(decode(point), *inputs).eval(), point, atol=1e-6)
    on_entries = qa.logpdf(decode(point), banded(3), 0.3, nu=8, strength_sd=0.2).sum()
    assert_allclose(model.compile_logp()({"c_guided__": point}), on_entries + sum(expected))


@pytest.mark.parametrize("is_log", [False, True])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_linear_coordinates_have_their_jacobian_and_their_inverse(batch, is_log):
    rng = np.random.default_rng(0)
    right, point, scales = rng.normal(size=(*batch, 3, 3)), *rng.uniform(0.1, 1, (2, 2, 3))
    transform = LinearTransform(right, banded(2), scales, is_log=is_log)
    inputs = None, *map(pt.as_tensor, rng.uniform(0.5, 1, (2, 2, 3)))
    slopes = central_differences(lambda x: transform.backward(x, *inputs).eval(), point)
    found = transform.log_jac_det(point, *inputs).eval().sum()
    assert_allclose(found, np.linalg.slogdet(slopes.reshape(6, 6))[1])
    assert_allclose(transform.forward(transform.backward(point, *inputs), *inputs).eval(), point)


@pytest.mark.parametrize(
    "spellings",
    [
        (None, qa.AdaptiveCorr, partial(qa.AdaptiveCorr, structure="factors")),
        (qa.LKJCorrMatrix.dist(3, 2), partial(qa.LKJCorrMatrix, n=3, eta=2)),
    ],
    ids=["adaptive", "LKJ"],
)
@pytest.mark.parametrize("n_gaps", [0, 880])
def test_every_spelling_of_a_prior_gets_the_same_coordinates(spellings, n_gaps):
    rows = pd.DataFrame(rows_from(banded(3), 900))
    rows.iloc[:n_gaps, 0] = np.nan
    models = [qa.correlation_model(rows, prior=prior) for prior in spellings]
    [transform] = {model.rvs_to_transforms[model["corr"]] for model in models}
    assert transform.name == "guided"


def test_a_parametrization_that_the_user_chose_is_kept():
    prior = qa.QACorrGaussian.dist(banded(3), 0.3, parametrization="noncentered")
    model = qa.correlation_model(pd.DataFrame(rows_from(banded(3), 900)), prior=prior)
    assert "corr_noncentered__" in model.initial_point()


def nearly_a_sum(noise):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(80, 3)) * [1, 3, 1], columns=list("abx"))
    total = rows["a"] + rows["b"] + noise * rng.normal(size=80)
    return rows.assign(total=total, site=[0, 1] * 40)


def random_point(model, rng):
    """The ordinal cuts stay at their start."""
    start = model.initial_point()
    return {key: x + (key != "cuts") * rng.normal(0, 0.5, x.shape) for key, x in start.items()}


def test_the_margins_of_nearly_singular_rows_have_a_gentle_density():
    """A standard normal's gradient is about 2 at most here. Without the guide, this is 1,700."""
    model, rng = qa.correlation_model(nearly_a_sum(0.02), groups="site"), np.random.default_rng(0)
    gradient = model.compile_dlogp([model["sd"], model["mean"]])
    assert max(np.abs(gradient(random_point(model, rng))).max() for _ in range(10)) < 5


@pytest.mark.parametrize("groups", [None, "site"])
def test_the_margins_coordinates_have_their_jacobian(groups):
    rows = nearly_a_sum(0.05).assign(x=lambda rows: rows["x"] > 0)
    model = qa.correlation_model(rows, ["a", "x", "b", "total"], groups=groups)
    margins = [model["continuous_sd"], model["intercept"]]
    point, outputs = (
        random_point(model, np.random.default_rng(0)),
        model.replace_rvs_by_values(margins),
    )
    outputs.append(model.logp(margins) - model.logp(margins, jacobian=False))
    evaluate = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
    names = [model.rvs_to_values[rv].name for rv in margins]
    x = np.array([point[name] for name in names])

    def values(x):
        return np.array(evaluate(point | dict(zip(names, x, strict=True)))[:2])

    slopes = central_differences(values, x).reshape(x.size, x.size)
    assert_allclose(evaluate(point)[2], np.linalg.slogdet(slopes)[1], atol=1e-5)


def test_the_groups_spread_never_starts_below_its_priors_median():
    model = qa.correlation_model(nearly_a_sum(1.0), groups="site")
    start = make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs))
    median = np.median(pm.draw(model["sigma"], 2000, random_seed=0))
    assert min(start(seed)["sigma_log__"] for seed in range(30)) > np.log(median)
