"""Heterogeneity, contrasts, slopes and tests of moderators, against metafor and closed forms."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_qacorr as qa
from tests.helpers import banded, normal_scores, one_pair, reference, trace_of, trace_with

pytestmark = pytest.mark.usefixtures("python_backend")
METAFOR = reference("heterogeneity")
STUDIES = qa.read_correlations(METAFOR["sheet"])


def trace_at(moderators=None, **law):
    """Every draw has the same parameters, and no slope."""
    with warnings.catch_warnings(action="ignore"):  # One site lacks a pair.
        model = qa.pooling_model(STUDIES, moderators=moderators, pair_scales=1, **law)
    draws = {"center": np.tile(banded(3, 0.4), (2, 3000, 1, 1))}
    if moderators:
        draws["slopes"] = np.zeros((2, 3000, len(model.coords["moderator"]), 3))
    return trace_with(model, **draws)


@pytest.mark.filterwarnings("ignore:No study reports")
@pytest.mark.parametrize("name", ["none", "year", "year site"])
def test_heterogeneity_has_metafors_counts_q_and_typical_variance(name):
    trace = trace_at(None if name == "none" else name.split(), sigma=0.2, strength_sd=0, nu=np.inf)
    table, expected = qa.heterogeneity(trace), pd.DataFrame(METAFOR[name])
    assert list(table) == ["k", "n", "tau", "i2", "q", "q_df", "q_p", "lower", "upper"]
    columns = ["k", "n", "q", "q_df", "q_p"]
    assert_allclose(table[columns], expected[columns], rtol=1e-8)
    assert_allclose(table["tau"], 0.2 / np.sqrt(2))
    assert_allclose(table["i2"], 0.02 / (0.02 + expected["typical"]))
    assert_allclose(qa.summary(trace, "r", i2=True)["mean"], table["i2"])


def test_what_nu_adds_to_the_noise_counts_as_heterogeneity():
    """With no spread and nu = 8, reported z have 8/6 of their sampling variance."""
    trace = trace_at(sigma=0, strength_sd=0, nu=8)
    table, typical = qa.heterogeneity(trace), pd.DataFrame(METAFOR["none"])["typical"]
    assert_allclose(table["i2"], 0.25)
    assert_allclose(table["tau"] ** 2, typical / 3)
    new = qa.pair_draws(trace, "r", predict=True)["r"]
    assert_allclose(np.arctanh(new).std(("chain", "draw")), table["tau"], rtol=0.04)
    assert_allclose(table[["lower", "upper"]].T, new.quantile([0.05, 0.95], ("chain", "draw")))


def test_a_level_that_lacks_a_pair_gets_a_warning_wherever_it_is_reported():
    with pytest.warns(UserWarning, match=r"No study reports \(b, c\) at site = plain"):
        qa.pooling_model(STUDIES, moderators=["site"])
    trace = trace_at(["site"], sigma=0.1, strength_sd=0, nu=np.inf)
    for options in ({"at": {"site": "plain"}}, {"contrast": {"site": ("plain", "coast")}}):
        with pytest.warns(UserWarning, match=r"\(b, c\) at site = plain"):
            qa.pair_draws(trace, "center", **options)
    with warnings.catch_warnings(action="error"):
        qa.pair_draws(trace, "center", contrast={"site": ("hills", "coast")})
        qa.path_draws(trace, "center", "b ~ a", at={"site": "plain"})


RNG, K, N = np.random.default_rng(0), 60, 203
SHEET = pd.DataFrame({"year": RNG.uniform(1990, 2020, K), "site": ["coast", "hills", "plain"] * 20})
DESIGN = np.c_[np.ones(K), SHEET["year"] - 2005, SHEET["site"] == "hills", SHEET["site"] == "plain"]
Z = DESIGN @ [0.3, 0.006, 0.1, 0] + RNG.normal(0, 0.15, K)
INVERSE = np.linalg.inv(DESIGN.T @ DESIGN)
LINE, LEVERAGES = INVERSE @ DESIGN.T @ Z, np.sum(DESIGN @ INVERSE * DESIGN, axis=1)
MOVES = DESIGN @ INVERSE * ((Z - DESIGN @ LINE) / np.sqrt(1 - LEVERAGES))[:, None]
#: The covariance of least squares by HC2, which is CR2 for single studies.
HC2 = MOVES.T @ MOVES


@pytest.fixture(scope="module")
def regression():
    """One pair's fixed-effect posterior under flat priors: least squares on Fisher's z."""
    model = qa.pooling_model(np.tanh(Z), N, moderators=SHEET, sigma=0, strength_sd=0, nu=np.inf)
    root = np.linalg.cholesky(INVERSE / (N - 3))
    b = LINE + normal_scores(np.random.default_rng(1), 8000, 4) @ root.T
    slopes = np.stack([b[..., 1] * SHEET["year"].std(), 0 * b[..., 0], b[..., 2], b[..., 3]], -1)
    center = one_pair(b @ DESIGN.mean(axis=0))
    return trace_with(model, center=center, slopes=np.sqrt(2) * slopes[..., None])


def assert_is_difference(row, first, second):
    """By the delta method."""
    ends = np.tanh([LINE @ first, LINE @ second])
    gradient = (1 - ends[0] ** 2) * np.array(first) - (1 - ends[1] ** 2) * np.array(second)
    assert_allclose(row["mean"], ends[0] - ends[1], rtol=0.005)
    assert_allclose(row["sd"], np.sqrt(gradient @ HC2 @ gradient), rtol=0.03)


def test_a_contrast_has_the_robust_error_of_least_squares(regression):
    options = {"contrast": {"site": ("hills", "coast")}, "at": {"year": 2010}, "robust": True}
    row = qa.summary(regression, "center", **options).iloc[0]
    assert_is_difference(row, [1, 5, 1, 0], [1, 5, 0, 0])
    assert_allclose(row["upper"] - row["lower"], 2 * stats.t.isf(0.05, 38) * row["sd"], rtol=0.03)
    assert_allclose(qa.paths(regression, "center", "1 ~ 0", **options).iloc[0], row)
    assert_allclose(qa.summary(regression, "center", partial=True, **options).iloc[0], row)
    years = qa.summary(regression, "center", contrast={"year": (2015, 1995)}, robust=True)
    assert_is_difference(years.iloc[0], [1, 10, 1 / 3, 1 / 3], [1, -10, 1 / 3, 1 / 3])


def test_slopes_are_in_the_users_units(regression):
    table, mean = qa.summary(regression, "slopes", robust=True), DESIGN.mean(axis=0)
    assert table.index.names == ["moderator", "pair"]
    per_z, year = np.cosh(LINE @ mean) ** -2, table.loc["year", "0, 1"]
    assert_allclose(year[["mean", "sd"]], per_z * np.r_[LINE[1], HC2[1, 1] ** 0.5], rtol=0.03)
    assert_is_difference(table.loc["site = hills", "0, 1"], [1, mean[1], 1, 0], mean)
    with pytest.raises(ValueError, match="whole trace"):
        qa.summary(regression.posterior, "slopes")


def test_each_moderator_has_a_wald_test(regression):
    plain, robust = (qa.summary(regression, "slopes", test=True, robust=x) for x in (False, True))
    assert list(plain.index) == ["year", "site"]
    assert list(plain["df"]) == [1, 2]
    for table, covariance in ((plain, INVERSE / (N - 3)), (robust, HC2)):
        parts = (slice(1, 2), slice(2, 4))
        expected = [LINE[x] @ np.linalg.solve(covariance[x, x], LINE[x]) for x in parts]
        assert_allclose(table["wald"], expected, rtol=0.06)
    assert_allclose(plain["p"], stats.chi2.sf(plain["wald"], [1, 2]))
    year = robust.loc["year"]
    assert_allclose(year["p"], 2 * stats.t.sf(year["wald"] ** 0.5, year["df_error"]))
    with pytest.warns(qa.AccuracyWarning, match="fewer than 10 independent"):
        few = qa.summary(regression, "slopes", test=True, clusters=np.arange(K) // 30)
    assert (few["p"] > robust["p"]).all()  # Two clusters still give a test, but a weak one.


def test_naming_a_level_sets_its_category(regression):
    def at(setting):
        return np.arctanh(qa.pair_draws(regression, "center", at=setting, robust=False)["center"])

    coast, hills = at({"site": "coast"}), at({"site": "hills"})
    assert_allclose(at({"site = coast": 1}), coast)
    assert_allclose(at({"site = coast": 0.5, "site = plain": 0}), (coast + hills) / 2)
    with pytest.raises(ValueError, match="add up to 1"):
        at({"site = coast": 1, "site = hills": 1})


def test_a_contrast_between_the_matrices_of_a_batch():
    draws, labels = qa.rvs([banded(3), banded(3, 0.2)], 0.1, (2, 50, 2), 0), list("abc")
    coords = {"site": ["x", "y"], "i": labels, "j": labels}
    trace, contrast = trace_of({"c": list(coords)}, coords, c=draws), {"site": ("y", "x")}
    differences = (draws[:, :, 1] - draws[:, :, 0])[..., 0, 1]
    assert_allclose(qa.pair_draws(trace, "c", contrast=contrast)["c"][..., 0], differences)
    assert_allclose(
        qa.path_draws(trace, "c", "b ~ a", contrast=contrast)["direct"][..., 0], differences
    )
    assert_allclose(qa.summary(trace, "c", contrast=contrast)["mean"].iloc[0], differences.mean())
    faults = {
        r"has site = 'z', but 'site' has \['x', 'y'\]": {"site": ("x", "z")},
        r"names 'sex', but the matrices' dims are \['site'\]": {"sex": ("x", "y")},
        "two values": {"site": "xy"},
        "with itself": {"site": ("x", "x")},
    }
    for message, contrast in faults.items():
        with pytest.raises(ValueError, match=f"contrast.*{message}"):
            qa.summary(trace, "c", contrast=contrast)
