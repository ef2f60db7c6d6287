"""Shapes, dims and labels in a model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_qacorr as qa
from tests.helpers import frame, random_correlations

pytestmark = pytest.mark.usefixtures("python_backend")
A, B, C = random_correlations(np.random.default_rng(0), 3, (3,))
ORDER, DIMS = list("cab"), ("v", "w")
CHART = qa.NormalizedCholeskyTransform()
COORDS = {"v": list("abc"), "w": list("abc"), "group": ["y", "x"]}


def shuffled(matrix):
    return frame(matrix).loc[ORDER, ORDER]


def logp(model):
    return model.compile_logp()(model.initial_point())


def starting_value(model, name):
    [value] = model.replace_rvs_by_values([model[name]])
    return model.compile_fn(value, inputs=model.value_vars, on_unused_input="ignore")(
        model.initial_point()
    )


@pytest.mark.parametrize(
    ("options", "batch"),
    [
        ({}, ()),
        ({"shape": (3, 3)}, ()),
        ({"size": 4}, (4,)),
        ({"shape": (4, 2, 3, 3)}, (4, 2)),
        ({"dims": ("group", *DIMS)}, (2,)),
        ({"dims": ("new", "rows", "columns"), "size": 5}, (5,)),
    ],
)
@pytest.mark.parametrize("parametrization", ["chart", "noncentered"])
def test_shape_size_and_dims(options, batch, parametrization):
    with pm.Model(coords=COORDS) as model:
        qa.QACorrGaussian("corr", frame(A), 0.3, parametrization=parametrization, **options)
        qa.LKJCorrMatrix("lkj", 3, 2, **options)
    assert [x.shape for x in pm.draw(model.free_RVs, random_seed=0)] == [(*batch, 3, 3)] * 2
    assert [x.shape for x in model.compile_logp(sum=False)(model.initial_point())] == [batch] * 2


def test_every_labelled_argument_follows_the_coords():
    stacked = pd.concat({"x": shuffled(B), "y": shuffled(C)})
    with pm.Model(coords=COORDS) as model:
        sigma = pd.Series({"x": 0.2, "y": 0.4})
        qa.QACorrGaussian("seen", shuffled(A), sigma, observed=stacked, dims=("group", *DIMS))
    assert_allclose(logp(model), qa.logpdf([B, C], A, [0.2, 0.4]).sum())
    assert_allclose(model.rvs_to_values[model["seen"]].eval(), [C, B])
    with pm.Model(coords=COORDS) as model:
        qa.QACorrGaussian("centered", shuffled(A), 0.3, dims=DIMS)
        qa.QACorrGaussian(
            "started", A, 0.3, dims=DIMS, initval=shuffled(B), parametrization="noncentered"
        )
        qa.QACorrCholesky(
            "factor", A, 0.3, dims=DIMS, initval=frame(np.linalg.cholesky(shuffled(B)), ORDER)
        )
        qa.QACholeskyCov("cov", shuffled(A), 0.3, pm.Exponential.dist(1), dims="v")
    expected = {"centered": A, "started": B, "factor": np.linalg.cholesky(B), "cov_corr": A}
    for name, value in expected.items():
        assert_allclose(starting_value(model, name), value, atol=1e-9)
    assert model.named_vars_to_dims["cov_stds"] == ("v",)


def test_without_coords_the_centers_labels_rule_through_a_hierarchy():
    with pm.Model() as model:
        population = qa.QACorrGaussian("population", shuffled(A), 0.3)
        groups = qa.QACorrGaussian("groups", population, 0.3, size=2)
        seen = qa.QACorrGaussian("seen", groups[[1, 0]], 0.3, observed=[frame(B), frame(C)])
    found = model.compile_logp(seen, sum=False)(model.initial_point())[0]
    assert_allclose(found, qa.logpdf([B, C], A, 0.3), atol=1e-3)
    prior = pm.sample_prior_predictive(20, model=model, random_seed=0)
    assert list(qa.pair_draws(prior, "groups", group="prior")["pair"]) == ["c, a", "c, b", "a, b"]


def test_children_of_an_unlabelled_center_line_up_with_each_other():
    with pm.Model() as model:
        population = qa.LKJCorrMatrix("population", 3, 2, size=2)
        qa.QACorrGaussian("first", population[0], 0.3, observed=frame(B))
        second = qa.QACorrGaussian("second", population[1], 0.3, observed=shuffled(C))
    assert_allclose(model.rvs_to_values[second].eval(), C)


def test_a_batched_covariance_takes_dims():
    with pm.Model(coords=COORDS) as model:
        centers = pd.concat({"x": frame(A), "y": frame(B)})
        qa.QACholeskyCov(
            "cov",
            centers,
            0.3,
            pm.Gamma.dist(2, 1),
            dims=("group", *DIMS),
            parametrization="noncentered",
        )
    assert_allclose(starting_value(model, "cov_corr"), [B, A], atol=1e-9)
    assert_allclose(starting_value(model, "cov_stds"), np.full((2, 3), 2.0))
    assert np.isfinite(logp(model))


def other_order():
    pm.modelcontext(None).add_coords({"s": ORDER, "t": ORDER})
    return "s", "t"


@pytest.mark.parametrize(
    ("message", "declare"),
    [
        ("two different names", lambda: qa.QACorrGaussian("x", A, 0.3, dims=("v", "v"))),
        ("two different names", lambda: qa.LKJCorrMatrix("x", 3, 2, dims="v")),
        (
            r"Only in center: \['d'\].*\['c'\]",
            lambda: qa.QACorrGaussian("x", frame(A, "abd"), 0.3, dims=DIMS),
        ),
        ("different orders", lambda: qa.QACorrGaussian("x", A, 0.3, dims=("v", other_order()[0]))),
        (
            "another order",
            lambda: qa.QACorrGaussian("x", pm.Data("c", A, dims=other_order()), 0.3, dims=DIMS),
        ),
        (
            "3 labels, but the matrix is 2×2",
            lambda: qa.QACorrGaussian("x", np.eye(2), 0.3, dims=DIMS),
        ),
        ("shape must end with", lambda: qa.QACorrGaussian("x", A, 0.3, shape=(4, 4))),
        ("use size", lambda: qa.QACorrGaussian("x", A, 0.3, shape=5)),
        (
            r"center has batch shape \(3,\).* of size",
            lambda: qa.QACorrGaussian("x", [A, B, C], 0.3, size=5),
        ),
        ("center has batch.* of shape", lambda: qa.QACorrGaussian("x", [A, B], 0.3, shape=(3, 3))),
        (
            "center has batch.* of dims",
            lambda: qa.QACorrGaussian("x", [A, B, C], 0.3, dims=("group", *DIMS)),
        ),
        (
            "center has batch.* of observed",
            lambda: qa.QACorrGaussian("x", [A, B], 0.3, observed=[C]),
        ),
        (
            "sigma has batch.* of observed",
            lambda: qa.QACorrGaussian("x", A, pm.HalfNormal("s", shape=(2, 1)), observed=[B, C]),
        ),
        (
            "observed has batch.*dims gives",
            lambda: qa.QACorrGaussian("x", A, 0.3, observed=[A, B, C], dims=("group", *DIMS)),
        ),
        (
            "do not broadcast",
            lambda: qa.QACorrGaussian("x", qa.LKJCorrMatrix("c", 3, 1, size=3), [0.1, 0.2]),
        ),
        ("eta has batch.* of size", lambda: qa.LKJCorrMatrix("x", 3, [1, 2], size=5)),
        (
            "center has batch.* of size",
            lambda: qa.QACholeskyCov("x", [A, B], 0.3, pm.Exponential.dist(1), size=5),
        ),
        ("on top of the default", lambda: qa.QACorrGaussian("x", A, 0.3, transform=CHART)),
        ("cholesky=True", lambda: qa.QACorrCholesky("x", A, 0.3, default_transform=CHART)),
        ("observed is 2×2", lambda: qa.QACorrGaussian("x", A, 0.3, observed=np.eye(2))),
        (
            r"observed\[1\].*cannot be imputed",
            lambda: qa.QACorrGaussian("x", A, 0.3, observed=[B, C * [1, np.nan, 1]]),
        ),
        ("observed must be a lower-triangular", lambda: qa.QACorrCholesky("x", A, 0.3, observed=B)),
        (
            "initval must have a unit diagonal",
            lambda: qa.QACorrGaussian("x", A, 0.3, initval=2 * B),
        ),
        (
            "center.*Cholesky factor",
            lambda: qa.QACorrGaussian("x", pm.Data("c", np.linalg.cholesky(A)), 0.3),
        ),
        (
            "center.*Cholesky factor",
            lambda: qa.QACorrCholesky("x", qa.QACorrCholesky("c", A, 0.3), 0.3),
        ),
        ("largest usable", lambda: qa.QACorrGaussian("x", A, pm.Data("s", 10.0))),
        ("largest usable", lambda: qa.QACorrGaussian("x", qa.LKJCorrMatrix("c", 3, 1), 10)),
        (
            "parametrization must be one of",
            lambda: qa.QACorrGaussian("x", A, 0.3, parametrization="centered"),
        ),
        ("sd_dist must be", lambda: qa.QACholeskyCov("x", A, 0.3, 1.0)),
        (
            "sd_dist has 2 entries",
            lambda: qa.QACholeskyCov("x", A, 0.3, pm.Exponential.dist([1, 2])),
        ),
        ("eta must be positive", lambda: qa.LKJCorrMatrix("x", 3, 0)),
        ("at least 2 variables", lambda: qa.LKJCorrMatrix("x", 1, 2)),
    ],
)
def test_mistakes_are_refused_at_declaration(message, declare):
    with pm.Model(coords=COORDS) as model, pytest.raises((ValueError, TypeError), match=message):
        declare()
    assert "x" not in model.named_vars
