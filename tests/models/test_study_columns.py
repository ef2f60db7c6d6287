"""Moderators, sample sizes, clusters and reliabilities reach the studies that they belong to."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_qacorr as qa
from tests.helpers import banded, frame, one_pair, rows_from, trace_with

pytestmark = pytest.mark.usefixtures("python_backend")
RNG, K = np.random.default_rng(0), 12
NAMES = [f"study {letter}" for letter in "ABCDEFGHIJKL"]
SHEET = pd.DataFrame({"n": RNG.integers(50, 400, K), "year": RNG.permutation(K) + 2000})
SHEET[["a_b", "a_c", "b_c"]] = RNG.uniform(0.1, 0.5, (K, 3)).round(2)
STUDIES = qa.read_correlations(SHEET.assign(study=NAMES))
SITES = ["coast", "hills", "plain"] * 4


def values_of(model, name="moderator_values"):
    return model[name].eval()


@pytest.mark.parametrize("rows", [SHEET["year"].argsort(), [7, 2, 9, 4, 0], [1, 1, 0, 5, 3]])
def test_a_frames_own_columns_follow_it_however_it_was_sorted_or_filtered(rows):
    sheet = SHEET.iloc[rows]
    model = qa.pooling_model(qa.read_correlations(sheet), sheet["n"], moderators=sheet[["year"]])
    assert_array_equal(values_of(model)[:, 0], sheet["year"])
    assert_array_equal(values_of(model, "r_n"), sheet["n"])
    assert_allclose(model.rvs_to_values[model["r"]].eval()[:, 0, 1], sheet["a_b"])


def test_clusters_from_a_sorted_frame_stay_with_their_studies():
    z = np.repeat(RNG.normal(0.3, 0.2, K), 2)
    sheet = pd.DataFrame({"n": 100, "lab": np.repeat(range(K), 2), "r": np.tanh(z)})
    sheet = sheet.sample(frac=1, random_state=0)
    center = one_pair(RNG.normal(z.mean(), 0.02, (2, 500)))
    fixed = {"sigma": 0, "strength_sd": 0, "nu": np.inf}
    trace = trace_with(qa.pooling_model(qa.read_correlations(sheet), **fixed), center=center)
    by_name = qa.summary(trace, "center", clusters="lab")
    assert qa.summary(trace, "center", clusters=sheet["lab"]).equals(by_name)
    bare = trace_with(qa.pooling_model(sheet["r"].to_numpy(), 100, **fixed), center=center)
    with pytest.raises(ValueError, match=r"clusters has the row numbers.*\.to_numpy\(\)"):
        qa.summary(bare, "center", clusters=sheet["lab"])
    assert_allclose(qa.summary(bare, "center", clusters=sheet["lab"].to_numpy()), by_name)


def test_row_numbers_that_may_be_fresh_are_a_question_whose_ways_out_work():
    ordered = SHEET.sort_values("year")
    from_file = qa.read_correlations(SHEET.to_csv(index=False))
    from_sorted_file = qa.read_correlations(ordered.to_csv(index=False))
    for studies, years in [(from_file, ordered), (qa.read_correlations(ordered), SHEET)]:
        with pytest.raises(ValueError, match=r"moderators has the row numbers.*ambiguous"):
            qa.pooling_model(studies, moderators=years[["year"]])
        model = qa.pooling_model(studies, moderators=years[["year"]].rename_axis("study"))
        assert_array_equal(values_of(model)[:, 0], studies["year"])
    for studies in (from_sorted_file, qa.read_correlations(ordered)):
        model = qa.pooling_model(studies, moderators=ordered[["year"]].to_dict("list"))
        assert_array_equal(values_of(model)[:, 0], ordered["year"])


@pytest.mark.parametrize("heading", ["Study", " STUDY ", "study_id", "Author"])
@pytest.mark.parametrize("library", [pd, pl])
def test_a_key_is_found_under_any_heading(heading, library):
    table = library.DataFrame({heading: NAMES[::-1], "year": SHEET["year"].tolist()[::-1]})
    assert_array_equal(values_of(qa.pooling_model(STUDIES, moderators=table))[:, 0], SHEET["year"])


def test_numbered_studies_are_matched_by_a_key_column():
    studies = STUDIES.assign_coords(study=range(1, K + 1))
    table = pd.DataFrame({"Study": range(1, K + 1), "year": SHEET["year"]})[::-1]
    assert_array_equal(values_of(qa.pooling_model(studies, moderators=table))[:, 0], SHEET["year"])


DAYS = pd.Series([10, 20, 40] * 4)
DATES = pd.Timestamp("2004-01-01") + pd.to_timedelta(DAYS, "D")


@pytest.mark.parametrize(
    "column",
    [
        DATES,
        DATES.dt.date,
        DATES.dt.to_period("M"),
        pd.to_timedelta(DAYS, "D"),
        DATES.astype(str),
        DATES.dt.strftime("%d/%m/%Y"),
        DATES.dt.strftime("%b %Y"),
        DAYS.astype(str) + " weeks",
        DAYS.astype(str) + "%",
        DAYS.astype(str) + ",5",
        pd.Series([45, "NR", "NR", 50, "NR", "NR"] * 2),
    ],
    ids=lambda column: str(column.iloc[0]),
)
def test_amounts_do_not_become_categories_unless_that_is_asked_for(column):
    with pytest.raises(ValueError, match=r"moderators: 'x' holds .*astype\('category'\)"):
        qa.pooling_model(STUDIES, moderators=column.to_frame("x"))
    with pytest.raises(ValueError, match="moderators: 'x' holds"):
        qa.pooling_model(STUDIES.assign_coords(x=("study", column.to_numpy())), moderators="x")
    model = qa.pooling_model(STUDIES, moderators=column.astype("category").to_frame("x"))
    assert len(model.coords["moderator"]) == column.nunique()


@pytest.mark.parametrize("levels", [["18-25", "26-40", "41+"], ["1st", "2nd", "NA"], [True, False]])
def test_ordinary_categories_stay_categories(levels):
    model = qa.pooling_model(STUDIES, moderators={"x": (levels * 6)[:K]})
    assert set(model.coords["moderator"]) == {f"x = {level}" for level in levels}


def test_spellings_of_a_level_are_one_with_a_warning():
    with pytest.warns(UserWarning, match="'coast' = 'Coast' = 'coast '"):
        model = qa.pooling_model(
            STUDIES, moderators={"site": ["Coast", *SITES[1:3], "coast ", *SITES[4:]]}
        )
    with pytest.warns(UserWarning, match=r"'coast' = 'coast\.'"):
        dotted = qa.pooling_model(STUDIES, moderators={"site": ["coast.", *SITES[1:]]})
    clean = qa.pooling_model(STUDIES, moderators={"site": SITES})
    assert model.coords["moderator"] == dotted.coords["moderator"] == clean.coords["moderator"]
    assert_array_equal(values_of(model), values_of(clean))


def test_two_columns_with_one_name_are_refused():
    with pytest.raises(ValueError, match="several columns named 'x'"):
        qa.pooling_model(STUDIES, moderators=SHEET[["n", "year"]].set_axis(["x", "x"], axis=1))


def test_the_prior_of_the_slopes_can_be_replaced():
    for prior in (pm.Normal.dist(0, 0.01), pm.HalfNormal.dist(0.01)):
        model = qa.pooling_model(STUDIES, moderators=["year"], slopes=prior)
        slopes = pm.draw(model["slopes"], 300, random_seed=0)
        assert slopes.shape == (300, 1, 3)
        assert_allclose(np.sqrt(np.mean(slopes**2)), 0.01, rtol=0.1)
        assert np.isfinite(model.compile_logp()(model.initial_point()))
    with pytest.raises(ValueError, match="Pass moderators too"):
        qa.pooling_model(STUDIES, slopes=prior)
    with pytest.raises(TypeError, match=r"slopes must be.*\.dist\(\)"):
        qa.pooling_model(STUDIES, moderators=["year"], slopes=0.1)


ALPHAS = pd.DataFrame(RNG.uniform(0.6, 0.95, (K, 3)), NAMES, list("abc"))


def test_reliabilities_are_matched_by_name_in_every_form():
    shuffled = ALPHAS.sample(frac=1, random_state=0)[list("cab")]
    for given in (shuffled, shuffled.reset_index(names="Study"), shuffled.to_dict()):
        model = qa.pooling_model(STUDIES, reliabilities=given)
        assert_allclose(values_of(model, "reliabilities"), ALPHAS)
    studies = STUDIES.assign_coords(alpha=("study", ALPHAS["c"]))
    model = qa.pooling_model(studies, reliabilities={"c": "alpha", "a": 0.8}, pair_scales=1)
    assert_allclose(values_of(model, "reliabilities"), ALPHAS.assign(a=0.8, b=1))
    assert {rv.name for rv in model.free_RVs} == {"center", "sigma", "strength_sd", "nu"}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"d": 0.8}, "names d"),
        ({"a": "alpha"}, "names 'alpha' for 'a'"),
        ({"a": 80}, "has 80 for 'a' in study 'study A', and 11 more"),
        (ALPHAS.iloc[1:], "has nan for 'a' in study 'study A'.*fillna"),
        (ALPHAS.to_numpy(), "has no names for the variables"),
        (0.8, "cannot be 0.8"),
    ],
    ids=range(6),
)
def test_bad_reliabilities_are_refused(given, message):
    with pytest.raises((ValueError, TypeError), match=f"reliabilities {message}"):
        qa.pooling_model(STUDIES, reliabilities=given)


@pytest.mark.slow_on_both
def test_reliabilities_recover_the_correlations_of_true_scores():
    """Rows with measurement error, from studies whose true matrices differ."""
    rng, studies = np.random.default_rng(0), {}
    names = [f"s{k}" for k in range(40)]
    alphas = pd.DataFrame(rng.uniform(0.5, 0.9, (40, 3)), names, list("abc"))
    truths = qa.rvs(banded(3), 0.1, 40, rng)
    for name, scores in zip(names, rows_from(truths, 3000, rng), strict=True):
        noise = rng.normal(0, np.sqrt(1 / alphas.loc[name] - 1), scores.shape)
        studies[name] = frame(np.corrcoef((scores + noise).T))
    model = qa.pooling_model(studies, 3000, reliabilities=alphas.iloc[::-1, ::-1])
    options = {"chains": 2, "cores": 1, "nuts_sampler": "nutpie", "progressbar": False}
    trace = pm.sample(400, tune=300, model=model, random_seed=1, **options)
    true_z = np.arctanh(truths[:, *np.triu_indices(3, 1)])
    table = qa.summary(trace, "center", robust=True)
    assert_allclose(table["mean"], np.tanh(true_z.mean(axis=0)), atol=0.015)
    assert_allclose(qa.heterogeneity(trace)["tau"], true_z.std(axis=0), rtol=0.35)
    shown = qa.plot_studies(trace, robust=True).flat[0].lines[0].get_xdata()
    assert_allclose(shown, truths[:, 0, 1], atol=0.08)
    assert not {"outliers", "convergence", "divergences"} & {x.kind for x in qa.check(trace, model)}
