"""Moderators and learned scales, on studies that were simulated on Fisher's z."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_qacorr as qa
from tests.helpers import banded, below, central_differences, frame

RNG, K = np.random.default_rng(0), 40
SHEET = pd.DataFrame(
    {"n": 400, "age": np.linspace(20, 60, K), "site": ["coast", "inland"] * (K // 2)}
)
SHEET.index = pd.Index([f"${k}^" for k in range(K)], name="study")


def true_z(age, is_coast):
    return np.stack(np.broadcast_arrays(0.3 + 0.01 * (age - 40), 0.1 + 0.25 * is_coast, 0.2), -1)


SPREADS = np.array([0.03, 0.03, 0.2])
Z = true_z(SHEET["age"], SHEET["site"] == "coast") + np.hypot(SPREADS, 0.05) * RNG.normal(
    size=(K, 3)
)
DESIGN = np.c_[np.ones(K), SHEET["age"], SHEET["site"] == "coast"]
LINES, SQUARES, *_ = np.linalg.lstsq(DESIGN, Z)
STUDIES = qa.read_correlations(
    SHEET.assign(**dict(zip(["x_m", "x_y", "m_y"], np.tanh(Z).T, strict=True)))
)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """The trace has been saved and opened again."""
    model = qa.pooling_model(STUDIES, moderators=["age", "site"], pair_scales="learn")
    options = {"chains": 2, "cores": 1, "nuts_sampler": "nutpie", "progressbar": False}
    path = str(tmp_path_factory.mktemp("fit") / "trace.nc")
    trace = pm.sample(400, tune=300, model=model, random_seed=1, **options)
    for group in (trace.posterior, trace.sample_stats):
        group.attrs.clear()
    trace.to_netcdf(path)
    return model, az.from_netcdf(path)


def test_at_gives_the_least_squares_lines_in_the_users_units(fit):
    at = {"age": [25, 55], "site": ["coast", "inland"]}
    table = qa.summary(fit[1], "center", at=at, robust=True)
    assert table.index.names == ["age", "site", "pair"]
    points = np.array([[1, age, is_coast] for age in (25, 55) for is_coast in (1, 0)])
    expected = np.tanh(points @ LINES)
    assert (np.abs(table["mean"] - expected.ravel()) < table["sd"]).all()
    leverages = np.sum((points @ np.linalg.pinv(DESIGN)) ** 2, axis=1)
    errors = (1 - expected**2) * np.sqrt(np.outer(leverages, SQUARES / (K - 3)))
    assert_allclose(np.mean(table["sd"] / errors.ravel()), 1, atol=0.25)
    one = qa.summary(fit[1], "center", at={"age": 55, "site": "coast"}, robust=True)
    assert_frame_equal(one, table.loc[55, "coast"])
    listed = qa.pair_draws(fit[1], "center", at=[{"age": 40}, {"age": 55, "site": "coast"}])[
        "center"
    ]
    assert_allclose(listed[:, :, 0], qa.pair_draws(fit[1], "center")["center"], atol=1e-10)
    ends = listed[:, :, 1].quantile([0.05, 0.95], ("chain", "draw"))
    assert_allclose(ends.T, one[["lower", "upper"]], atol=1e-3)
    slopes = qa.paths(fit[1], "center", "m ~ x", at=at, robust=True).xs("direct", level="kind")
    assert_allclose(slopes[["mean", "sd"]], table.xs("x, m", level="pair")[["mean", "sd"]])
    assert not fit[1].sample_stats["diverging"].any()


@pytest.mark.usefixtures("python_backend")
def test_the_trace_alone_gives_the_models_own_centers(fit):
    model, trace = fit
    part = trace.isel(draw=slice(0, None, 4))
    alone = qa.summary(part, "center", robust=True)
    pm.compute_log_likelihood(part, model=model, progressbar=False)
    assert_allclose(qa.summary(part, "center", robust=True), alone, rtol=1e-6)


def test_the_scales_show_in_predictions_and_in_i2(fit):
    new = qa.pair_draws(fit[1], "r", predict=True, at={"age": 30, "site": "inland"})["r"]
    assert_allclose(np.arctanh(new).mean(("chain", "draw")), [1, 30, 0] @ LINES, atol=0.03)
    assert_allclose(np.arctanh(new).std(("chain", "draw")), SPREADS, atol=0.04)
    assert qa.pair_draws(fit[1], "r", predict=True)["r"].sizes["study"] == K
    variances = SQUARES / (K - 3)
    table, moments = qa.summary(fit[1], "r", i2=True, prob=0.99), 1 - 1 / (397 * variances)
    assert_allclose(table["mean"].iloc[2], moments[2], atol=0.02)
    assert (table["mean"].iloc[:2] < 0.6).all()


@pytest.mark.usefixtures("python_backend")
def test_check_and_the_forest_plot_need_no_context(fit):
    model, trace = fit
    assert qa.check(trace, model) == qa.check(trace) == []
    ax = qa.plot_studies(trace, robust=True).flat[0]
    ax.figure.canvas.draw()
    pooled = qa.summary(trace, "center", robust=True).iloc[0]
    assert_allclose(ax.collections[1].get_segments()[0][:, 0], pooled[["lower", "upper"]])
    [own] = [line.get_xdata() for line in ax.lines if line.get_label() == "expected for this study"]
    assert_allclose(own, np.tanh(0.3 + 0.01 * (SHEET["age"] - 40)), atol=0.05)


def test_bad_values_of_at_are_named(fit):
    with pytest.warns(UserWarning, match="age = 70, outside the studies' range of 20 to 60"):
        qa.summary(fit[1], "center", at={"age": [20, 70]})
    faults = [
        ({"year": 1}, "year = 1.*'age'"),
        ({"site": "sea"}, "site = coast"),
        ({"age": "old"}, "real"),
        (25, "as in"),
        ({"age": []}, "as in"),
    ]
    for at, message in faults:
        with pytest.raises((ValueError, TypeError), match=f"at.*{message}"):
            qa.summary(fit[1], "center", at=at)


def logp_of(model):
    rng, start = np.random.default_rng(0), model.initial_point()
    return model.compile_logp()({name: rng.normal(x, 0.3) for name, x in start.items()})


@pytest.mark.usefixtures("python_backend")
def test_units_order_and_form_of_the_moderators_do_not_matter():
    expected = logp_of(qa.pooling_model(STUDIES, moderators=["age", "site"]))
    table = SHEET[["age", "site"]].sample(frac=1, random_state=0)
    for given in (
        table,
        table.reset_index(),
        table.assign(age=12 * table["age"] + 1900),
        table.to_dict(),
    ):
        assert_allclose(logp_of(qa.pooling_model(STUDIES, moderators=given)), expected)


@pytest.mark.usefixtures("python_backend")
def test_the_slopes_coordinates_are_a_linear_map_with_its_jacobian():
    model = qa.pooling_model(STUDIES, moderators=["age", "site"])
    transform, x = model.rvs_to_transforms[model["slopes"]], pt.matrix(shape=(3, 3))
    z, slopes = np.random.default_rng(0).normal(size=(3, 3)), transform.backward(x)
    assert_allclose(transform.forward(slopes).eval({x: z}), z)
    jacobian = central_differences(lambda z: slopes.eval({x: z}), z).reshape(9, 9)
    assert_allclose(transform.log_jac_det(x).eval({x: z}).sum(), np.linalg.slogdet(jacobian)[1])


@pytest.mark.parametrize(
    ("moderators", "message"),
    [
        (["year"], r"names year.*\['age', 'site', 'n'\]"),
        (SHEET["age"].mask(SHEET.index == "$3^"), r"'age' is missing for study '\$3\^'"),
        (SHEET["site"].iloc[1:], r"'site' is missing for study '\$0\^'"),
        (SHEET["age"].astype(object).mask(SHEET.index == "$3^", "30s"), r"text for study '\$3\^'"),
        ("n", "same in all"),
        (SHEET.index.to_series().rename("name"), "another category in every study"),
        (SHEET[["age"]].rename(index={"$0^": "other"}), "Only in moderators: .'other'"),
        (SHEET[["age"]].reset_index(drop=True).iloc[1:], "Only in matrices"),
    ],
    ids=range(8),
)
def test_bad_moderators_are_refused(moderators, message):
    with pytest.raises(ValueError, match=f"moderators.*{message}"):
        qa.pooling_model(STUDIES, moderators=moderators)


@pytest.mark.usefixtures("python_backend")
def test_the_prior_predictive_has_a_draw_even_where_scales_meet_a_singular_center():
    model = qa.pooling_model(STUDIES[:10], moderators="site", pair_scales="learn")
    prior = pm.sample_prior_predictive(600, model=model, random_seed=1)
    assert (np.abs(prior.prior_predictive["r"]) <= 1).all()
    nearly_singular = np.array([[1, 0.6, 0.8], [0.6, 1, 1e-5], [0.8, 1e-5, 1]])
    law = qa.SampleCorrelations.dist(
        nearly_singular, 1e9, 0.3, pair_scales=1 + np.fliplr(np.eye(3))
    )
    with pytest.warns(qa.AccuracyWarning, match="singular in float64"):
        assert (np.abs(pm.draw(law, 10, random_seed=0)) <= 1).all()


@pytest.mark.usefixtures("python_backend")
def test_the_logs_of_the_scales_have_the_stated_prior():
    model = qa.pooling_model(STUDIES, pair_scales="learn")
    scales, sd = pm.draw([model["pair_scales"], model["pair_scales_sd"]], 1000, random_seed=0)
    standardized = np.log(below(scales)) / sd[:, None]
    assert_allclose(np.mean(below(scales) ** 2, axis=1), 1)
    assert_allclose(standardized.var(axis=1, ddof=1).mean(), 1, atol=0.1)


def test_confounded_moderators_get_a_warning():
    with pytest.warns(UserWarning, match="confounded"):
        qa.pooling_model(STUDIES, moderators=SHEET[["age"]].assign(born=2000 - SHEET["age"]))


@pytest.mark.usefixtures("python_backend")
def test_a_vector_of_correlations_is_a_stack_of_one_pair():
    r, n = (
        pd.Series({"Ash": 0.4, "Elm": 0.1, "Oak": 0.3}),
        pd.Series({"Oak": 30, "Ash": 50, "Elm": 80}),
    )
    expected = logp_of(qa.pooling_model([banded(2, x) for x in r], [50, 80, 30]))
    for given in (r, r.to_dict(), xr.DataArray(r)):
        assert_allclose(logp_of(qa.pooling_model(given, n, pair_scales="learn")), expected)
    for given in (list(r), r.to_numpy()):
        assert_allclose(logp_of(qa.pooling_model(given, [50, 80, 30])), expected)
    with pytest.raises(ValueError, match=r"matrices\[1\].*below 1"):
        qa.pooling_model([0.2, 1.3], 50)


@pytest.mark.usefixtures("python_backend")
def test_fixed_scales_are_aligned_and_other_words_are_refused():
    scales = frame(1 + np.add.outer(range(3), range(3)), "xmy")
    model = qa.pooling_model(STUDIES, pair_scales=scales.iloc[::-1, ::-1])
    assert_allclose(model["pair_scales"].get_value()[0, 1:], [2, 3])
    with pytest.raises(ValueError, match='may also be "learn"'):
        qa.pooling_model(STUDIES, pair_scales="learned")
