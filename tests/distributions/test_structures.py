"""`qa.math.exchangeable`, `autoregressive` and `factor`."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import pymc_qacorr as qa
from tests.helpers import central_differences, frame

pytestmark = pytest.mark.usefixtures("python_backend")
NAMES = ["tide", "wind", "haze"]
LOADINGS = pd.DataFrame([[0.8, 0], [0.5, 0.3], [0, -0.6]], NAMES, ["sea", "sky"])
BETWEEN = np.array([[1, 0.4], [0.4, 1]])
TIMES = np.array([0, 2.5, 1])
#: Each with a function of two numbers, a valid pair and an invalid one.
FAMILIES = {
    "exchangeable": (lambda x: qa.math.exchangeable(x[0] * x[1], 3), [0.5, -0.6], [0.9, -0.6]),
    "autoregressive": (
        lambda x: qa.math.autoregressive(x[0], TIMES * x[1]),
        [0.6, 0.7],
        [-0.6, 0.7],
    ),
    "explosive": (lambda x: qa.math.autoregressive(x[0] + x[1], 3), [0.3, -0.3], [0.7, 0.7]),
    "loadings": (lambda x: qa.math.factor([x[0], x[1], 0.2]), [0.7, -0.5], [1.1, 0.2]),
    "factors": (
        lambda x: qa.math.factor(x[0] * LOADINGS.values, [[1, x[1]], [x[1], 1]]),
        [0.9, 0.4],
        [0.5, 1.2],
    ),
}


def test_the_entries_follow_their_definitions():
    assert_allclose(qa.math.exchangeable(-0.3, 4).eval(), toeplitz([1, -0.3, -0.3, -0.3]))
    assert_allclose(qa.math.autoregressive(-0.5, 4).eval(), toeplitz([1, -0.5, 0.25, -0.125]))
    assert_allclose(qa.math.autoregressive(0.25, TIMES).eval()[1], [1 / 32, 1, 1 / 8])
    assert_allclose(qa.math.factor([1.0, 0.5, -0.4]).eval()[1], [0.5, 1, -0.2])
    tide_wind, tide_haze, wind_haze = 0.4 + 0.096, -0.192, -0.18 - 0.12
    expected = [[1, tide_wind, tide_haze], [tide_wind, 1, wind_haze], [tide_haze, wind_haze, 1]]
    assert_allclose(qa.math.factor(LOADINGS, BETWEEN).eval(), expected)


def test_leading_axes_broadcast():
    r, times = np.array([[0.2], [0.5]]), np.array([TIMES, 2 * TIMES, 3 * TIMES, 4 * TIMES])
    assert_allclose(qa.math.exchangeable(r, 3).eval()[..., 0, 1], r)
    assert_allclose(qa.math.autoregressive(r, times).eval()[..., 0, 1], r ** times[:, 1])
    stack = qa.math.factor([[LOADINGS.values], [-LOADINGS.values / 2]], [np.eye(2), BETWEEN] * 2)
    assert stack.eval().shape == (2, 4, 3, 3)
    assert_allclose(stack.eval()[1, 3], qa.math.factor(LOADINGS / 2, BETWEEN).eval())


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
@pytest.mark.parametrize("family", FAMILIES)
def test_gradients_match_finite_differences(family, mode):
    build, valid, _ = FAMILIES[family]
    x, weights = pt.vector("x", shape=(2,)), np.arange(9.0).reshape(3, 3)
    value = (build(x) * weights).sum()
    function = pytensor.function([x], [value, pt.grad(value, x)], mode=mode)
    expected = central_differences(lambda x: function(x)[0], valid)
    assert_allclose(function(valid)[1], expected, atol=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_invalid_random_parameters_have_zero_density_in_every_distribution(family):
    build, valid, invalid = FAMILIES[family]
    seen = np.array([[1, 0.3, 0.1], [0.3, 1, 0.2], [0.1, 0.2, 1]])
    with pm.Model() as model:
        center = build(pm.Flat("x", shape=2))
        qa.QACorrGaussian("gaussian", center, 0.3, observed=seen)
        qa.QACorrStudentT("student", 4, center, 0.3, parametrization="noncentered")
        qa.QACholeskyCov("cov", center, 0.3, pm.Exponential.dist(1))
        qa.SampleCorrelations("reported", center, 50, 0.1, observed=seen)
        pm.MvNormal("rows", 0, cov=center, observed=np.ones((2, 3)))
    logps = model.compile_logp(model.basic_RVs[1:], sum=False)
    point = {"student_noncentered__": np.zeros(3), "cov_chart__": np.zeros(6)}
    assert np.isfinite([x.sum() for x in logps(point | {"x": valid})]).all()
    assert [x.sum() for x in logps(point | {"x": invalid})] == [-np.inf] * 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qa.math.exchangeable(-0.5, 3), r"r must lie .* -0.5 and 1, but has -0.5"),
        (lambda: qa.math.exchangeable([0.2, 1], 3), "r must lie .* but has 1"),
        (lambda: qa.math.exchangeable(pm.Data("r", 2.0), 3), "r must lie .* but has 2"),
        (lambda: qa.math.exchangeable(np.nan, 3), "r must be finite"),
        (lambda: qa.math.exchangeable(0.2, 1), "at least 2 variables"),
        (lambda: qa.math.exchangeable(0.2, 2.5), "n must be an integer"),
        (lambda: qa.math.autoregressive(-1, 3), "r must lie strictly between -1 and 1"),
        (lambda: qa.math.autoregressive(-0.5, TIMES), "whole units apart"),
        (lambda: qa.math.autoregressive(pm.Beta("r", 1, 1), [1, 4, 4]), "times has 4 more than"),
        (lambda: qa.math.autoregressive(0.5, 3.5), "times must be an integer"),
        (lambda: qa.math.autoregressive(0.5, [3.5]), "at least 2 variables"),
        (lambda: qa.math.autoregressive([0.5] * 2, [TIMES] * 3), "do not broadcast"),
        (lambda: qa.math.autoregressive(0.5, pt.vector()), "size of times must be known"),
        (lambda: qa.math.factor([0.5, 1.2, 0.1]), "explain 1.44 times"),
        (lambda: qa.math.factor([[0.7, 0.7], [0.5, 0]], BETWEEN), "explain 1.37 times"),
        (lambda: qa.math.factor([1, 1, 0.5]), "these loadings is not positive definite"),
        (lambda: qa.math.factor(0.5), "loadings must have an entry for each variable"),
        (lambda: qa.math.factor(LOADINGS.values.T, BETWEEN), "loadings has 3 column"),
        (lambda: qa.math.factor(LOADINGS, [[1, 2], [2, 1]]), "corr is not positive definite"),
        (lambda: qa.math.factor(LOADINGS, pm.Data("c", 2 * BETWEEN)), "corr must have a unit"),
        (lambda: qa.math.factor(LOADINGS, frame(BETWEEN, ["sea", "land"])), "land"),
        (lambda: qa.math.factor(LOADINGS.set_axis(list("aab"))), "duplicated labels"),
    ],
)
def test_known_parameters_that_give_no_valid_matrix_are_refused(call, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("form", [pd.Series, np.array, list, lambda x: x - x[0]])
def test_dates_are_not_read_as_nanoseconds(form):
    with pytest.raises(TypeError, match="the unit matters"):
        qa.math.autoregressive(0.5, form(pd.date_range("2020-01-01", periods=3)))


@pytest.mark.parametrize("stack", [list, lambda parts: dict(enumerate(parts))])
def test_labelled_parts_are_not_stacked_by_position(stack):
    with pytest.raises(TypeError, match="not matched by name"):
        qa.math.factor(stack([LOADINGS, LOADINGS[::-1]]))


LABELLED = {
    "Series of times": lambda: qa.math.autoregressive(0.5, pd.Series(TIMES, NAMES)),
    "dict of times": lambda: qa.math.autoregressive(0.5, dict(zip(NAMES, TIMES, strict=True))),
    "times with dims": lambda: qa.math.autoregressive(0.5, pm.Data("t", TIMES, dims="own")),
    "Series of loadings": lambda: qa.math.factor(LOADINGS["sea"]),
    "frame": lambda: qa.math.factor(LOADINGS, qa.LKJCorrMatrix("between", 2, 2)),
    "DataArray": lambda: qa.math.factor(xr.DataArray(LOADINGS), BETWEEN),
    "vector with dims": lambda: qa.math.factor(pm.Uniform("w", dims="own")),
    "pattern": lambda: qa.math.factor(
        pm.Uniform("w", dims="own")[:, None] * np.array([[1, 0], [1, 0], [0, 1]]), BETWEEN
    ),
}


@pytest.mark.parametrize("source", LABELLED)
def test_the_variables_labels_reach_the_distribution(source):
    coords = {"own": NAMES, "row": NAMES[::-1], "column": NAMES[::-1]}
    with pm.Model(coords=coords) as model:
        center = LABELLED[source]()
        qa.QACorrStudentT("corr", 4, center, 0.2)
        with pytest.raises(ValueError, match="another order"):
            qa.QACorrStudentT("other", 4, center, 0.2, dims=("row", "column"))
    assert model.coords["corr_row"] == tuple(NAMES)


def test_the_keys_of_a_stack_reach_the_distribution():
    r = pd.Series({"north": 0.2, "south": 0.5})
    with pm.Model(coords={"site": ["south", "north"]}):
        for center in (qa.math.exchangeable(r, 3), qa.math.autoregressive(r, 3)):
            with pytest.raises(ValueError, match="another order"):
                qa.QACorrStudentT("corr", 4, center, 0.2, dims=("site", "row", "column"))


@pytest.mark.parametrize("library", [pd, pl])
def test_factors_are_matched_by_name(library):
    rng, factors = np.random.default_rng(0), ["sea", "sky", "soil"]
    values, between = rng.uniform(0, 0.4, (4, 3)), np.corrcoef(rng.normal(size=(3, 9)))
    loadings = library.DataFrame(dict(zip(factors, values.T, strict=True)))
    shuffled = frame(between, factors).iloc[[2, 0, 1], [2, 0, 1]]
    expected = values @ between @ values.T
    np.fill_diagonal(expected, 1)
    assert_allclose(qa.math.factor(loadings, shuffled).eval(), expected)
