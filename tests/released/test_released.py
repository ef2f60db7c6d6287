"""Programs, pickles and traces of every release keep working. Each file was made by its release."""

import inspect
import json
import pickle
import warnings
from operator import attrgetter

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.initial_point import make_initial_point_fn
from scipy import stats

import pymc_qacorr as qa
from tests.helpers import banded, below, frame, recipe, reported_studies
from tests.released.models import (
    DECLARATIONS,
    FORMER_MODELS,
    made_up_rows,
    meaning,
    model_of,
    moderated,
)
from tests.released.record import HERE, public_callables


def recorded(kind, release):
    return json.loads((HERE / f"{kind}-{release}.json").read_text("utf-8"))


RELEASES = list(DECLARATIONS)
SIGNATURES = {release: recorded("signatures", release) for release in RELEASES}
#: The default became None, which still means 0.02 unless rounding explains the fault.
NEW_DEFAULTS = {("0.1.0", "as_correlation", "min_eigenvalue")}


@pytest.mark.parametrize(
    ("release", "name"), [(x, name) for x in RELEASES for name in SIGNATURES[x]]
)
def test_arguments_keep_their_names_order_kinds_and_defaults(release, name):
    function, signature = attrgetter(name)(qa), SIGNATURES[release][name]
    if signature is None:
        assert issubclass(function, UserWarning)
        return
    now, old = inspect.signature(function).parameters, [row[0] for row in signature]
    assert [argument for argument in now if argument in old] == old
    for position, (argument, kind, default) in enumerate(signature):
        assert now[argument].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now).index(argument) == position
        if default is not None and (release, name, argument) not in NEW_DEFAULTS:
            assert repr(now[argument].default) == default
    assert all(now[new].default is not inspect.Parameter.empty for new in set(now) - set(old))


def test_every_public_name_is_recorded():
    assert set(public_callables()) == set(recorded("signatures", qa.__version__)), (
        "See CONTRIBUTING.md."
    )


def point_of(model, values):
    """The sampler's coordinates for a stored draw, brought up to date as the changelog says."""
    values = {name: np.array(x) for name, x in values.items()}
    if "covariate_mean" in model.named_vars:
        values["intercept"] = values["mean"] - model["covariate_mean"].eval() @ values["slopes"]
    if "pair_scales_z" in values:
        logs = np.log(below(values["pair_scales"]))
        values["pair_logs"] = logs - logs.mean()
    stored = {rv: values[rv.name] for rv in model.free_RVs}
    return make_initial_point_fn(model=model, overrides=stored)(0)


def assert_same_values(now, old, names):
    for name in names:
        assert_allclose(now[name], old[name], rtol=1e-7, atol=1e-7, err_msg=name)


@pytest.mark.usefixtures("python_backend")
@pytest.mark.parametrize(
    ("release", "name"), [(x, name) for x in RELEASES for name in DECLARATIONS[x]]
)
def test_a_stored_draw_keeps_its_meaning(release, name):
    old, model = recorded("points", release)[name], model_of(DECLARATIONS[release][name])
    now = meaning(model, point_of(model, old["values"]))
    assert_same_values(now["values"], old["values"], [x.name for x in model.deterministics])
    assert all(dims == old["dims"].get(key, dims) for key, dims in now["dims"].items())
    if all(x.endswith(("_chart__", "_log__")) for x in old["coordinates"]):  # These are public.
        assert_same_values(now["values"], old["values"], old["coordinates"])
        # Only the normalizer's integration error may differ between releases.
        assert_allclose(now["logp"], old["logp"], atol=0.005)


@pytest.mark.usefixtures("python_backend")
@pytest.mark.parametrize("name", FORMER_MODELS)
def test_a_former_model_has_the_posterior_that_it_had(name):
    """Release 0.4.0 gave this ratio of the densities at two draws, over today's variables."""
    old, model = recorded("densities", "0.4.0")[name], model_of(FORMER_MODELS[name])
    first, second = map(
        model.compile_logp(jacobian=False), (point_of(model, x) for x in old["draws"])
    )
    assert_allclose(first - second, old["log_ratio"], atol=0.002)


# The result classes of 0.3.0 are those of 0.2.0.
@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_pickled_results_open_whole_and_equal_todays(release):
    old = pickle.loads((HERE / f"results-{release}.pickle").read_bytes())
    sample, center = old["sample"], banded(3)
    assert_allclose(sample, qa.rvs(center, 0.2, 8, 0), atol=1e-12)
    fit, mixture = qa.fit(sample), qa.fit_mixture(sample, 1, 0)
    assert type(old["fit"]) is type(fit)
    assert list(old["fit"].center.columns) == ["a", "b", "c"]
    assert_allclose(old["fit"].center, fit.center, atol=1e-9)
    assert_allclose(old["fit"].normalizer.value, fit.normalizer.value, atol=2e-4)
    assert_allclose(old["fit_mixture"].logpdf(sample), mixture.logpdf(sample), atol=2e-4)
    assert_allclose(old["log_normalizer"].value, qa.log_normalizer(center, 0.2).value)
    assert_allclose(old["align"].scaling, qa.align(center, sample[0]).scaling)
    assert old["diagnostics"] == qa.rvs(center, 0.2, 2, 0, return_diagnostics=True)[1]
    assert [finding.kind for finding in old["check"]] == ["conflict"]
    assert "disagree" in repr(old["check"])
    assert np.array_equal(old["compare_priors"].table["rank"], [0])


def migrated(trace, model):
    with pytest.raises(ValueError, match="Rebuilding the old models"):
        pm.sample_posterior_predictive(trace, model)
    recipe("../CHANGELOG.md", "bring_up_to_date")(trace)
    return trace


def assert_same_data(today, trace, but=()):
    for group in ("constant_data", "observed_data"):
        added = set(today[group].data_vars) - set(trace[group].data_vars)
        assert all(name.endswith(("_order", "_pooling", "_format", "_digest")) for name in added)
        for name in set(trace[group].data_vars) - set(but):
            xr.testing.assert_allclose(today[group][name], trace[group][name])


@pytest.mark.usefixtures("python_backend")
def test_a_pooled_trace_gives_its_tables_and_fits_todays_model():
    trace = az.from_netcdf(str(HERE / "pooled-0.2.0.nc"))
    for name, expected in recorded("pooled", "0.2.0").items():
        table = qa.summary(trace, name, predict=name == "r", robust=False)
        # Predictions have been corrected by what nu adds to the noise, which is little here.
        assert_allclose(
            table[["mean", "lower", "upper"]], expected, atol=0.01 if name == "r" else 1e-9
        )
    studies, sizes = reported_studies(np.random.default_rng(0), banded(4), 12, 0.15, 0.1)
    model = qa.pooling_model(
        {f"s{i}": frame(x) for i, x in enumerate(studies)}, sizes, pair_scales=1
    )
    today = pm.sample_prior_predictive(2, model=model, random_seed=0)
    assert_same_data(today, trace)
    point = point_of(model, {name: x[1, 7] for name, x in trace.posterior.data_vars.items()})
    # A study with holes had the noise of this smaller n.
    counts = np.isfinite(np.diagonal(studies, axis1=1, axis2=2)).sum(axis=1)
    has_holes = np.isfinite(studies).sum(axis=(1, 2)) < counts**2
    pm.set_data({"r_n": np.where(has_holes, sizes + 1.2 - 0.6 * counts, sizes)}, model=model)
    [found] = model.compile_logp(model["r"], sum=False)(point)
    assert_allclose(found, trace.log_likelihood["r"][1, 7], rtol=1e-7)
    # The stored chains are short, and each ArviZ has its own quantiles for the tails.
    is_short = az.ess(trace, var_names=["sigma"], method="tail")["sigma"].item() < 50
    assert [found.kind for found in qa.check(trace, model)] == ["convergence"] * is_short


# The stored chains are short, and the papers few.
@pytest.mark.filterwarnings("ignore:.*[Rr]obust errors")
@pytest.mark.usefixtures("python_backend")
def test_a_moderated_trace_gives_its_tables_and_fits_todays_model():
    trace = az.from_netcdf(str(HERE / "moderated-0.3.0.nc"))
    for name, options, expected in recorded("moderated", "0.3.0"):
        table = qa.summary(
            trace, name, **({} if "clusters" in options else {"robust": False}) | options
        )
        if "i2" in options:  # Corrected: nu adds to it.
            assert (table["mean"] > np.array(expected)[:, 0]).all()
        elif "clusters" in options:  # Corrected: the papers are unequal.
            assert_allclose(table["mean"], np.array(expected)[:, 0], atol=1e-8)
            assert (table["lower"] < np.array(expected)[:, 1] + 1e-8).all()
        else:
            assert_allclose(table[["mean", "lower", "upper"]], expected, atol=1e-8)
    today = pm.sample_prior_predictive(2, model=moderated(), random_seed=0)
    assert_same_data(today, trace)
    scales = pm.compute_deterministics(migrated(trace, moderated())["posterior"], model=moderated())
    assert_allclose(scales["pair_scales"], trace.posterior["pair_scales"])


# The stored chains are short.
@pytest.mark.filterwarnings("ignore::pymc_qacorr.AccuracyWarning")
@pytest.mark.parametrize("kind", ["frame", "answers"])
def test_a_trace_of_raw_rows_gives_its_tables(kind):
    trace = az.from_netcdf(str(HERE / f"{kind}-0.4.0.nc"))
    for name, options, expected in recorded(kind, "0.4.0"):
        if "contrast" in options:
            options["contrast"] = {key: tuple(x) for key, x in options["contrast"].items()}
        table = qa.summary(trace, name, **{"robust": False} | options)
        # Robust errors of rows were covariances over these few draws.
        error = 0.05 if options.get("robust") else 1e-8
        assert_allclose(table[["mean", "lower", "upper"]], expected, atol=error)


@pytest.mark.filterwarnings("ignore::pymc_qacorr.AccuracyWarning")
def test_a_stored_trace_answers_to_the_columns_and_the_index_that_it_holds():
    trace = xr.load_datatree(HERE / "frame-0.4.0.nc")
    index = np.random.default_rng(0).permutation(90)
    families = pd.Series(np.arange(90) % 7, index)
    constants = trace["constant_data"].to_dataset().drop_dims("rows_cluster")
    constants["rows_clusters"] = xr.DataArray(
        families.to_numpy()[:, None], {"rows_cluster": ["family"]}, ("observation", "rows_cluster")
    )
    groups = {"constant_data": constants, "observed_data": trace["observed_data"].to_dataset()}
    groups = {name: x.assign_coords(observation=index) for name, x in groups.items()}
    trace = xr.DataTree.from_dict(groups | {"posterior": trace["posterior"].to_dataset()})
    expected = qa.summary(trace, "corr", clusters=families.to_numpy())
    for given in ("family", families.sort_index()):
        assert qa.summary(trace, "corr", clusters=given).equals(expected)
    assert not qa.summary(trace, "corr").equals(expected)


def test_its_bayes_factors_are_under_the_prior_that_it_was_sampled_with():
    """The expected ones are those of 0.4.0. Each draw counts twice, to reach the least number."""
    trace = xr.load_datatree(HERE / "frame-0.4.0.nc")
    draws = xr.concat([trace["posterior"].to_dataset()] * 2, "draw")
    trace["posterior"] = draws.assign_coords(draw=range(draws.sizes["draw"]))
    found = qa.summary(trace, "population", bayes_factor=True, robust=False)["bf10"]
    assert_allclose(found, [0.472, 0.357, 0.446], rtol=0.05)


def test_a_stored_trace_of_a_ready_model_is_robust_by_default_or_says_why_not():
    for name, variable in [
        ("pooled-0.2.0", "center"),
        ("moderated-0.3.0", "slopes"),
        ("frame-0.4.0", "corr"),
    ]:
        trace = az.from_netcdf(str(HERE / f"{name}.nc"))
        with warnings.catch_warnings(action="ignore", category=qa.AccuracyWarning):  # Few studies.
            robust = qa.summary(trace, variable, robust=True)
        assert qa.summary(trace, variable).equals(robust)
    with pytest.warns(qa.AccuracyWarning, match=r"0\.4\.0 did not store them"):
        qa.summary(az.from_netcdf(str(HERE / "answers-0.4.0.nc")), "corr")


@pytest.mark.usefixtures("python_backend")
def test_a_trace_of_raw_rows_fits_todays_model_and_keeps_its_report():
    trace = az.from_netcdf(str(HERE / "frame-0.4.0.nc"))
    model = FORMER_MODELS["partial pooling"]()
    today = pm.sample_prior_predictive(2, model=model, random_seed=0)
    assert_same_data(
        today, trace, but=["rows_model", "rows_prior", "rows_estimate", "rows_clusters"]
    )
    found = pm.compute_log_likelihood(migrated(trace, model), model=model, progressbar=False)
    draw, row = trace.posterior.isel(chain=1, draw=7).sel(site="q"), made_up_rows().iloc[-1]
    shift = (row["x"] - made_up_rows()["x"].mean()) * draw["slopes"].values[0]
    covariance = np.outer(draw["sd"], draw["sd"]) * draw["corr"].values
    expected = stats.multivariate_normal(draw["mean"] + shift, covariance).logpdf(row[list("abc")])
    assert_allclose(found.log_likelihood["rows"][1, 7, -1], expected)
    old = pickle.loads((HERE / "results-0.4.0.pickle").read_bytes())["check"]
    assert [finding.kind for finding in old] == ["convergence"]
    assert "Skipped:" in repr(old)
