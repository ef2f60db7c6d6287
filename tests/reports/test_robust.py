"""Robust errors, against closed forms for one pair, whose posterior is normal on Fisher's z."""

import warnings
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_qacorr as qa
from pymc_qacorr.arrays import sums_by
from pymc_qacorr.fits.fit import decode
from pymc_qacorr.fits.linearized import linearized_log_likelihood, log_likelihood_stand_in
from pymc_qacorr.reports.sandwich import allowance
from tests.helpers import ROOT, banded, one_pair, trace_with

pytestmark = pytest.mark.usefixtures("python_backend")
N = 103
Z = 0.4 + 0.3 * stats.norm.ppf((np.arange(12) + 0.5) / 12)


def exact_draws(z, n_draws=4000, seed=0):
    """Of the fixed-effect model with a flat prior. Studies that differ make it too sure."""
    scores = stats.norm.ppf((np.arange(n_draws) + 0.5) / n_draws)
    scores = np.random.default_rng(seed).permutation(scores).reshape(2, -1)
    return one_pair(z.mean() + scores / np.sqrt((N - 3) * len(z)))


def exact_trace(z, n_draws=4000, **coords):
    coords = {name: ("study", x) for name, x in coords.items()}
    r = xr.DataArray(np.tanh(z), {"study": [f"s{k}" for k in range(len(z))]} | coords, ["study"])
    model = qa.pooling_model(r, N, sigma=0, strength_sd=0, nu=np.inf)
    return trace_with(model, center=exact_draws(z, n_draws))


def batch_trace(**sets):
    """A batch "c" with a center for each set of studies, along the dim "size"."""
    owners = [k for k, z in enumerate(sets.values()) for _ in z]
    with pm.Model(coords={"size": list(sets), "i": [0, 1], "j": [0, 1]}) as model:
        centers = qa.LKJCorrMatrix("c", 2, 1, dims=("size", "i", "j"))
        own = pm.Deterministic("own", centers[owners])
        qa.SampleCorrelations("r", own, N, observed=one_pair(np.concatenate(list(sets.values()))))
    draws = np.stack([exact_draws(z, seed=k) for k, z in enumerate(sets.values())], axis=2)
    return trace_with(model, c=draws, own=draws[:, :, owners])


def t_interval(z):
    return stats.t(len(z) - 1, z.mean(), stats.sem(z)).interval(0.9)


def ends(table):
    return np.arctanh(table[["lower", "upper"]].to_numpy()[0])


def test_robust_errors_give_the_t_interval_of_the_studies():
    trace = exact_trace(Z)
    robust, plain = (qa.summary(trace, "center", robust=x) for x in (True, False))
    assert_allclose(ends(robust), t_interval(Z), atol=0.003)
    assert_allclose(robust["sd"], stats.sem(Z) / np.cosh(0.4) ** 2, rtol=0.02)
    assert_allclose(plain["sd"], 1200**-0.5 / np.cosh(0.4) ** 2, rtol=0.02)
    assert robust["mean"].equals(plain["mean"])
    slope = qa.paths(trace, "center", "1 ~ 0", robust=True)
    assert_allclose(slope["sd"].iloc[0], robust["sd"])
    assert_allclose(slope.loc["r2", "sd"], 2 * np.tanh(0.4) * robust["sd"], rtol=0.02)
    pooled = qa.plot_studies(trace, robust=True).flat[0].collections[1].get_segments()[0][:, 0]
    assert_allclose(np.arctanh(pooled), ends(robust))


def test_they_are_never_smaller_than_the_posteriors():
    trace = exact_trace(0.4 + (Z - 0.4) / 10)
    assert_allclose(
        qa.summary(trace, "center", robust=True), qa.summary(trace, "center", robust=False)
    )


def test_copies_in_clusters_count_once_however_the_clusters_are_given():
    papers = np.repeat([f"p{k}" for k in range(12)], 3)
    trace, by_key = (
        exact_trace(np.repeat(Z, 3), doi=papers),
        pd.Series(papers, [f"s{k}" for k in range(36)]),
    )
    shuffled = by_key.sample(frac=1, random_state=0)
    for clusters in ("doi", papers, list(papers), shuffled, shuffled.to_dict(), np.arange(36) // 3):
        assert_allclose(
            ends(qa.summary(trace, "center", clusters=clusters)), t_interval(Z), atol=0.003
        )
    faults = {
        "names nothing.*doi": "paper",
        "each of the 36": papers[1:],
        "no label for 's0'": by_key[1:],
        "only one": ["a"] * 36,
    }
    for message, clusters in faults.items():
        with pytest.raises(ValueError, match=message):
            qa.summary(trace, "center", clusters=clusters)


def test_your_own_model_keeps_the_coordinates_with_their_studies():
    coords = {"k": ["a", "b", "c"], "doi": ("k", ["x", None, "x"]), "year": ("k", [1, 2, 3])}
    studies = xr.DataArray(one_pair(Z[:3]), coords, ["k", "i", "j"])
    with pm.Model(coords={"study": ["b", "c", "a"], "i": [0, 1], "j": [0, 1]}):
        qa.SampleCorrelations("r", banded(2), 50, observed=studies, dims=("study", "i", "j"))
        qa.SampleCorrelations("bare", banded(2), 50, observed=studies.drop_vars("k"))
        constants = pm.sample_prior_predictive(1, random_seed=0).constant_data
    assert_allclose(constants["r_coords"], [[np.nan, 2], [0, 3], [0, 1]])
    assert_allclose(constants["bare_coords"], [[0, 1], [np.nan, 2], [0, 3]])
    assert constants["r_levels"].to_series().to_dict() == {"doi = x": 0}


def test_they_are_the_default_and_leave_nothing_to_find():
    trace = exact_trace(Z)
    assert qa.summary(trace, "center").equals(qa.summary(trace, "center", robust=True))
    assert_allclose(ends(qa.paths(trace, "center", "1 ~ 0")), t_interval(Z), atol=0.01)
    assert "too_sure" not in [finding.kind for finding in qa.check(trace)]


def test_the_samples_of_one_paper_are_one_cluster_by_default():
    z = np.repeat(Z, 4) + np.tile(np.linspace(-0.01, 0.01, 4), 12)
    trace = exact_trace(z, cluster=np.arange(48) // 4)
    assert_allclose(ends(qa.summary(trace, "center")), t_interval(Z), atol=0.003)
    for own in ("study", range(48)):
        assert_allclose(ends(qa.summary(trace, "center", clusters=own)), t_interval(z), atol=0.003)


def test_copies_are_named_and_coincidences_of_rounding_are_not():
    z = 0.4 + 0.1 * np.random.default_rng(0).standard_normal(60)
    rounded = np.arctanh(np.tanh(z).round(2))
    assert len(set(rounded)) < 40
    assert qa.check(exact_trace(rounded, 400)) == []
    [found] = qa.check(exact_trace(np.r_[z, z[3]], 400))
    assert (found.kind, "[s3] = [s60]" in found.message) == ("duplicates", True)
    with pytest.warns(qa.AccuracyWarning, match="identical"):
        qa.summary(exact_trace(np.r_[z, z[3]], 400), "center")


def test_few_studies_get_a_warning_and_their_t_quantile():
    with pytest.warns(qa.AccuracyWarning, match="fewer than 10"):
        table = qa.summary(exact_trace(Z[::3]), "center", robust=True)
    assert_allclose(ends(table), t_interval(Z[::3]), atol=0.015)


def test_the_warning_of_few_studies_does_not_blame_a_gap_alone():
    trace = batch_trace(few=Z[::3], others=Z[1::3])
    with pytest.warns(qa.AccuracyWarning, match="there are 8 in all, and only 4 of the 8"):
        qa.summary(trace, "c", robust=True)


def test_any_model_serves_with_its_pointwise_log_likelihood():
    """Rows that are not Gaussian, against the delta method on their own fourth moments."""
    rng = np.random.default_rng(0)
    rows = rng.multivariate_normal([0, 0], banded(2, 0.3), 600) * rng.choice([0.3, 2], (600, 1))
    rows /= np.sqrt(np.mean(rows**2, axis=0))
    r = np.mean(rows.prod(axis=1))
    sd = (1 - r**2) / np.sqrt(600 * (1 + r**2))
    c = r + sd * rng.standard_normal((2, 2000, 1))
    squares, products = np.sum(rows**2, axis=1), rows.prod(axis=1)
    terms = -0.5 * np.log(1 - c**2) - (squares - 2 * c * products) / (2 * (1 - c**2))
    groups = {
        "posterior": xr.Dataset(
            {"c": (("chain", "draw", "i", "j"), one_pair(np.arctanh(c[..., 0])))}
        ),
        "observed_data": xr.Dataset({"y": (("row", "i"), rows)}),
    }
    with pytest.raises(ValueError, match=r"'y'.*pm\.compute_log_likelihood"):
        qa.summary(xr.DataTree.from_dict(groups), "c", robust=True)
    groups["log_likelihood"] = xr.Dataset({"y": (("chain", "draw", "row"), terms)})
    scores = r / (1 - r**2) + ((1 + r**2) * products - r * squares) / (1 - r**2) ** 2
    expected = sd**2 * np.sqrt(np.sum(scores**2))
    assert expected > 1.25 * sd
    found = qa.summary(xr.DataTree.from_dict(groups), "c", robust=True)
    assert_allclose(found["sd"], expected, rtol=0.05)


def test_monte_carlo_noise_is_taken_out_and_reported():
    """Terms that have nothing to do with the matrix would give twice its sd."""
    rng = np.random.default_rng(0)
    draws = one_pair(0.1 * rng.standard_normal((2, 200)))
    groups = {
        "posterior": xr.Dataset({"c": (("chain", "draw", "i", "j"), draws)}),
        "log_likelihood": xr.Dataset(
            {"y": (("chain", "draw", "k"), rng.normal(size=(2, 200, 1600)))}
        ),
    }
    with pytest.warns(qa.AccuracyWarning, match="Monte Carlo"):
        found = qa.summary(xr.DataTree.from_dict(groups), "c", robust=True)
    assert_allclose(found["sd"], draws[..., 0, 1].std(ddof=1))


def test_a_released_trace_needs_neither_its_model_nor_its_log_likelihood():
    trace = az.from_netcdf(str(ROOT / "tests" / "released" / "pooled-0.2.0.nc"))
    names = ("posterior", "constant_data", "observed_data")
    bare = xr.DataTree.from_dict({x: xr.Dataset(dict(trace[x].data_vars)) for x in names})
    with warnings.catch_warnings(action="ignore", category=qa.AccuracyWarning):  # It is small.
        stored, computed = (qa.summary(x, "center", robust=True) for x in (trace, bare))
    assert_allclose(stored, computed, rtol=1e-6)
    assert (stored["upper"] > qa.summary(trace, "center", robust=False)["upper"]).any()


@pytest.mark.parametrize("name", ["pooled-0.2.0", "moderated-0.3.0"])
def test_the_linearized_log_likelihood_has_the_gradient_of_the_true_one(name):
    studies = decode(az.from_netcdf(str(ROOT / "tests" / "released" / f"{name}.nc"))).studies["r"]
    near = studies.at(np.zeros(32, int))  # One draw, and small steps to both sides of it.
    rng, signs = np.random.default_rng(0), np.resize([1, -1], (32, 1, 1))
    moves = 1e-4 * signs * rng.normal(size=(16, *near.observed.shape[1:])).repeat(2, axis=0)
    center = near.law["center"] + (np.tril(moves, -1) + np.tril(moves, -1).mT)[:, None]
    near = replace(near, law=near.law | {"center": center})
    if near.slopes is not None:
        steps = signs * rng.normal(size=(16, *near.slopes.shape[1:])).repeat(2, axis=0)
        near = replace(near, slopes=near.slopes + 1e-4 * steps)
    found, expected = linearized_log_likelihood(near), near.log_likelihood()
    assert_allclose(found[::2] - found[1::2], expected[::2] - expected[1::2], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("name", ["pooled-0.2.0", "moderated-0.3.0"])
def test_with_few_studies_the_stand_in_is_the_log_likelihood_but_for_constants(name):
    studies = decode(az.from_netcdf(str(ROOT / "tests" / "released" / f"{name}.nc"))).studies["r"]
    exact = studies.log_likelihood()
    assert np.ptp(linearized_log_likelihood(studies) - exact, axis=0).max() > 1
    assert_allclose(np.ptp(log_likelihood_stand_in(studies) - exact, axis=0), 0, atol=1e-8)


def test_a_learned_sigma_lends_eight_degrees_of_freedom_but_not_to_clusters():
    """Its draws are all but zero here, so the posterior is that of fixed effects."""
    z = np.repeat(Z, 2) + np.tile([-0.01, 0.01], 12)
    model = qa.pooling_model(np.tanh(z), N, strength_sd=0, nu=np.inf)
    sigma = np.random.default_rng(0).uniform(0, 1e-4, (2, 2000))
    trace = trace_with(model, center=exact_draws(z), sigma=sigma)
    variance = (23 * stats.sem(z) ** 2 + 8 / 2400) / 31
    expected = stats.t(31, 0.4, variance**0.5).interval(0.9)
    assert_allclose(ends(qa.summary(trace, "center")), expected, atol=0.003)
    clustered = qa.summary(trace, "center", clusters=np.arange(24) // 2)
    assert_allclose(ends(clustered), t_interval(Z), atol=0.003)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_name": "r", "i2": True, "robust": True}, "do not apply to i2"),
        ({"robust": False, "clusters": "study"}, "robust=False"),
        ({"robust": "yes"}, "True, False or None"),
        ({"at": {"age": 3}}, "with moderators"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        qa.summary(exact_trace(Z, 100), **{"var_name": "center"} | options)


def test_unequal_clusters_get_cr2_with_its_degrees_of_freedom():
    """Against Bell and McCaffrey's definitions, written out for a mean."""
    papers = np.r_[[0] * 30, 1:12]
    z = 0.4 + 0.3 * np.random.default_rng(1).standard_normal(12)[papers]
    residual_maker = np.eye(41) - 1 / 41
    sums = np.array([(papers == k) / np.sqrt(1 - np.mean(papers == k)) for k in range(12)]) / 41
    error = np.linalg.norm(sums @ residual_maker @ z)
    working = 0.95 * np.eye(41) + 0.05 * (papers[:, None] == papers)  # As in Imbens and Kolesár.
    spectrum = np.linalg.eigvalsh(sums @ residual_maker @ working @ residual_maker @ sums.T)
    df = spectrum.sum() ** 2 / np.sum(spectrum**2)
    with pytest.warns(qa.AccuracyWarning, match=r"the 12 are worth 2\.\d of equal.*large cluster"):
        table = qa.summary(exact_trace(z), "center", clusters=papers)
    assert_allclose(ends(table), stats.t(df, z.mean(), error).interval(0.9), atol=0.01)


@pytest.mark.parametrize("largest", [1, 10, 30])
def test_intervals_of_a_normal_mean_cover_beside_one_large_cluster(largest):
    rng, papers = np.random.default_rng(largest), np.r_[[0] * largest, 1:12]
    z = rng.normal(size=(20_000, 12))[:, papers] + rng.normal(size=(20_000, len(papers)))
    found = allowance(np.ones((len(papers), 1)), np.ones(1), papers)
    moves = sums_by(z.T - z.mean(axis=1), papers) / len(papers)
    margins = stats.t.isf(0.05, found.df) * np.sqrt(found.inflations @ moves**2)
    assert 0.89 < np.mean(np.abs(z.mean(axis=1)) < margins) < 0.92


def test_the_studies_of_another_matrix_do_not_count():
    few, many = Z[::3], np.repeat(Z, 5) + np.linspace(0, 0.01, 60)
    with pm.Model() as model:
        for name, z in {"few": few, "many": many}.items():
            center = qa.LKJCorrMatrix(name, 2, 1)
            qa.SampleCorrelations(f"r_{name}", center, N, observed=one_pair(z))
    trace = trace_with(model, few=exact_draws(few), many=exact_draws(many, seed=1))
    for options in ({"robust": True}, {"clusters": list("abcd")}):
        with pytest.warns(qa.AccuracyWarning, match="there are 4"):
            assert_allclose(ends(qa.summary(trace, "few", **options)), t_interval(few), atol=0.015)
    assert_allclose(ends(qa.summary(trace, "many", robust=True)), t_interval(many), atol=0.003)
    assert "many" in [found.variable for found in qa.check(trace) if found.kind == "too_sure"]


def test_each_matrix_of_a_batch_counts_its_own_studies():
    few, many = Z[::3], np.repeat(Z, 5) + np.linspace(0, 0.01, 60)
    trace = batch_trace(few=few, many=many)
    with pytest.warns(qa.AccuracyWarning, match="only 4 of the 64"):
        table = qa.summary(trace, "c", robust=True)
    assert_allclose(ends(table.loc["few"]), t_interval(few), atol=0.015)
    assert_allclose(ends(table.loc["many"]), t_interval(many), atol=0.003)
    with pytest.warns(qa.AccuracyWarning, match="fewer than 10"):
        difference = qa.summary(trace, "c", robust=True, contrast={"size": ("few", "many")})
    assert_allclose(difference["sd"], np.linalg.norm(table["sd"]), rtol=0.03)


def test_studies_that_reach_one_matrix_by_two_variables_all_count():
    with pm.Model() as model:
        center = qa.LKJCorrMatrix("center", 2, 1)
        qa.SampleCorrelations("low", center, N, observed=one_pair(Z[:4]))
        qa.SampleCorrelations("high", pm.Deterministic("copy", center), N, observed=one_pair(Z[4:]))
    trace = trace_with(model, center=exact_draws(Z), copy=exact_draws(Z))
    assert_allclose(ends(qa.summary(trace, "center", robust=True)), t_interval(Z), atol=0.003)


def test_a_log_likelihood_of_other_draws_is_not_believed():
    groups = {name: x.to_dataset() for name, x in exact_trace(Z).children.items()}
    z = np.arctanh(groups["posterior"]["center"].isel(row=0, column=1, drop=True))
    terms = -0.5 * (N - 3) * (z - groups["observed_data"]["r"].study.copy(data=Z)) ** 2
    groups["log_likelihood"] = terms.to_dataset(name="r")
    whole = groups["posterior"]
    thinned = whole.isel(draw=slice(None, None, 2)).assign_coords(draw=range(1000))
    swapped = whole.assign_coords(chain=[1, 0])
    for posterior in (thinned, swapped):
        trace = xr.DataTree.from_dict(groups | {"posterior": posterior})
        assert_allclose(ends(qa.summary(trace, "center", robust=True)), t_interval(Z), atol=0.01)
    plain = {"log_likelihood": groups["log_likelihood"]}  # Now it cannot be computed again.
    with pytest.raises(ValueError, match="1000 draws in its posterior and 2000 in its log_lik"):
        qa.summary(xr.DataTree.from_dict(plain | {"posterior": thinned}), "center", robust=True)
    with pytest.warns(qa.AccuracyWarning, match="does not move with these draws"):
        qa.summary(xr.DataTree.from_dict(plain | {"posterior": swapped}), "center", robust=True)


def test_labels_of_clusters_in_two_spellings_are_one():
    papers = [spelling.format(k) for k in range(12) for spelling in ("Lab {}", "lab {} ", "Lab {}")]
    with pytest.warns(UserWarning, match="'Lab 0' = 'lab 0 '"):
        table = qa.summary(exact_trace(np.repeat(Z, 3)), "center", clusters=papers)
    assert_allclose(ends(table), t_interval(Z), atol=0.003)
