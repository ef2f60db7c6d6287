"""From studies to a pooled table, predictions, plots and findings."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.initial_point import make_initial_point_fn
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_qacorr as qa
from tests.helpers import (
    ROOT,
    banded,
    below,
    central_differences,
    equal,
    frame,
    reported_studies,
    trace_of,
    with_gaps,
)

CENTER = banded(4)
STUDIES, SIZES = reported_studies(np.random.default_rng(0), CENTER, 30, 0.15, 0.2)
NAMED = {f"${i}^": frame(study) for i, study in enumerate(STUDIES)}


@pytest.fixture(scope="module")
def pooled():
    with qa.pooling_model(NAMED, SIZES) as model:
        options = {"chains": 2, "cores": 1, "nuts_sampler": "nutpie", "progressbar": False}
        trace = pm.sample(500, tune=300, random_seed=1, **options)
    return model, trace


def test_pooling_recovers_the_truth(pooled):
    model, trace = pooled
    table = qa.summary(trace, "center")
    assert list(table.index[:2]) == ["a, b", "a, c"]
    assert (np.abs(table["mean"] - CENTER[np.triu_indices(4, 1)]) < 3 * table["sd"]).all()
    assert_allclose(trace.posterior["sigma"].mean(), 0.15, atol=0.04)
    assert table["ess_bulk"].min() > 400
    assert qa.check(trace, model) == []


@pytest.mark.usefixtures("python_backend")
def test_loo_leaves_out_one_study(pooled):
    model, trace = pooled
    values = pm.compute_log_likelihood(trace, model=model, progressbar=False).log_likelihood["r"]
    assert values.dims == ("chain", "draw", "study")
    loo = az.loo(trace)
    raw = -np.log(np.exp(-values).mean(("chain", "draw"))).sum()
    assert_allclose(loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd, raw, atol=1)


def test_predictions_and_the_forest_plot(pooled):
    trace = pooled[1]
    draws = {
        name: trace.posterior[name].values for name in ("center", "sigma", "nu", "strength_sd")
    }
    expected = qa.rvs(**draws, size=(20, 2, 500), rng=0)[..., 0, 1]
    new = qa.summary(trace, "r", predict=True).loc["a, b"]
    assert_allclose(new[["lower", "upper"]], np.quantile(expected, [0.05, 0.95]), atol=0.025)
    axes = qa.plot_studies(trace, "r")
    axes.flat[0].figure.canvas.draw()  # Math parsing would fail on these labels.
    studies, center, prediction = (lines.get_segments() for lines in axes.flat[0].collections)
    first = np.flatnonzero(np.isfinite(STUDIES[:, 0, 1]))[0]
    ends = np.arctanh(STUDIES[first, 0, 1]) + np.array([-1.645, 1.645]) / np.sqrt(SIZES[first] - 3)
    assert_allclose(studies[first][:, 0], np.tanh(ends), atol=1e-4)
    assert_allclose(center[0][:, 0], qa.summary(trace, "center").iloc[0][["lower", "upper"]])
    assert_allclose(prediction[0][:, 0], new[["lower", "upper"]])
    for pairs in ([("d", "a")], ("d", "a"), "d, a", ["d, a"]):
        assert [ax.get_title() for ax in qa.plot_studies(trace, pairs=pairs).flat] == ["d, a"]
    with pytest.raises(ValueError, match="pairs has 'da'"):
        qa.plot_studies(trace, pairs=["da"])


def short_trace(model):
    options = {"chains": 1, "compute_convergence_checks": False, "progressbar": False}
    return pm.sample(
        60, tune=5, model=model, step=pm.Metropolis(model=model), random_seed=1, **options
    )


@pytest.mark.usefixtures("python_backend")
def test_predictions_for_subgroups_need_the_model_and_others_do_not():
    groups, centers = np.arange(30) % 2, np.array([CENTER, equal(4, -0.2)])
    with pm.Model() as model:
        tau = pm.LogNormal("tau", np.log(0.01), 0.01)
        qa.SampleCorrelations("one", pm.Data("mean", CENTER), SIZES, tau, observed=STUDIES)
        qa.SampleCorrelations(
            "two", pm.Data("means", centers)[groups], SIZES, 0 * tau, observed=STUDIES
        )
    trace = short_trace(model)
    assert_allclose(
        qa.summary(trace, "one", predict=True)["mean"], CENTER[np.triu_indices(4, 1)], atol=0.01
    )
    with pytest.raises(ValueError, match="with model"):
        qa.summary(trace, "two", predict=True)
    with model:
        assert_allclose(qa.pair_draws(trace, "two", predict=True)["two"][0, 0, :2, 0], [0.6, -0.2])
        assert qa.plot_studies(trace, "two").size == 6


@pytest.mark.usefixtures("python_backend")
def test_each_prior_can_be_replaced():
    prior = qa.QACorrGaussian.dist(frame(equal(4, 0.2) * CENTER).iloc[::-1, ::-1], 0.3)
    spreads = {"sigma": pm.HalfNormal.dist(0.2), "strength_sd": 0, "nu": np.inf, "pair_scales": 1}
    model = qa.pooling_model(NAMED, SIZES, center=prior, **spreads)
    assert [rv.name for rv in model.free_RVs] == ["sigma", "center"]
    assert model.coords["row"] == tuple("dcba")
    transform = model.rvs_to_transforms[model["center"]]
    z = transform.forward(CENTER[::-1, ::-1]).eval()
    point = {"sigma_log__": np.log(0.1), "center_guided__": z}
    x = pt.vector("x", shape=(6,))
    matrix = transform.backward(x)
    slopes = central_differences(lambda z: below(matrix.eval({x: z})), z)
    assert_allclose(transform.log_jac_det(z).eval(), np.linalg.slogdet(slopes)[1], atol=1e-6)
    expected = pm.logp(qa.SampleCorrelations.dist(CENTER, SIZES, 0.1), STUDIES).eval()
    assert_allclose(model.compile_logp(model["r"], sum=False)(point)[0], expected)
    assert len(qa.pooling_model(STUDIES, SIZES, center=CENTER, sigma=0).free_RVs) == 2


def test_a_table_brings_its_sizes_and_an_unreported_pair_is_named():
    table = qa.read_correlations(ROOT / "tests" / "tables" / "files" / "studies_long.csv")
    assert qa.pooling_model(table)["r_n"].get_value().tolist() == [120, 85, 240]
    with pytest.warns(UserWarning, match=r"No study reports \(Anxiety, Stress\)"):
        qa.pooling_model(table[1:])


@pytest.mark.usefixtures("python_backend")
@pytest.mark.parametrize(
    "prior",
    [
        None,
        qa.LKJCorrMatrix.dist(4, 1),
        qa.ConstrainedCorr.dist(qa.LKJCorrMatrix.dist(4, 1), lower=-0.5),
    ],
)
def test_chains_start_near_the_data(prior):
    """From the other side of the identity, they would stay there with a huge strength_sd."""
    model = freeze_dims_and_data(qa.pooling_model(STUDIES, SIZES, center=prior))
    start = make_initial_point_fn(
        model=model, jitter_rvs=set(model.free_RVs), return_transformed=False
    )
    centers = np.array([start(seed)["center"] for seed in range(10)])
    assert 0.01 < np.abs(below(centers - np.nanmean(STUDIES, axis=0))).max() < 0.25


def findings(matrices, declare, **draws):
    """For a posterior that has found these values."""
    with pm.Model() as model:
        declare(qa.LKJCorrMatrix("center", len(matrices[0]), 1), matrices)
    center = draws.pop("center", None)
    center = qa.frechet_mean(matrices) if center is None else center
    return qa.check(trace_of(center=qa.rvs(center, 0.01, (1, 300), 0)), model)


def gaussian(center, matrices):
    qa.QACorrGaussian("r", center, qa.fit(matrices, "frechet").sigma, observed=matrices)


@pytest.mark.usefixtures("python_backend")
@pytest.mark.parametrize(
    ("law", "advised"),
    [
        ({"strength_sd": 0.25}, "learned strength_sd"),
        ({"nu": 4}, "learned nu"),
        ({"pair_scales": 1 + 3 * np.fliplr(np.eye(6)) * np.isin(range(6), [0, 5])}, "pair_scales"),
    ],
)
def test_misfit_names_the_parameter_that_would_help(law, advised):
    dist = qa.SampleCorrelations.dist(banded(6), 1e6, 0.08, **law, size=40)
    matrices = pm.draw(dist, random_seed=1)
    assert any(x.kind == "misfit" and advised in x.advice for x in findings(matrices, gaussian))
    assert (
        findings(
            matrices,
            lambda center, x: qa.SampleCorrelations("r", center, 1e6, 0.08, **law, observed=x),
        )
        == []
    )


@pytest.mark.usefixtures("python_backend")
def test_outliers_a_small_sigma_and_a_stuck_chain_are_named():
    def declare(center, matrices, sigma=0.15, strength_sd=0.2):
        named = xr.DataArray(matrices, {"study": [f"s{i}" for i in range(30)]}, ["study", "i", "j"])
        qa.SampleCorrelations("r", center, SIZES, sigma, strength_sd, observed=named)

    spoilt = np.where(np.arange(30)[:, None, None] == 7, equal(4, -0.3), STUDIES)
    assert "matrix [s7] lie farther" in repr(findings(spoilt, declare, center=CENTER)).replace(
        "\n", " "
    )
    assert "Give sigma a prior" in " ".join(
        x.advice for x in findings(STUDIES, lambda *x: declare(*x, 0.01), center=CENTER)
    )
    assert "stuck" in repr(
        findings(STUDIES, lambda *x: declare(*x, 0.3, 2.0), center=banded(4, -0.4))
    )


@pytest.mark.slow
@pytest.mark.usefixtures("python_backend")
def test_a_sound_model_is_seldom_flagged():
    fired = [bool(findings(qa.rvs(CENTER, 0.15, 20, seed), gaussian)) for seed in range(60)]
    assert np.mean(fired) <= 0.1


def test_predictions_keep_the_traces_own_draws_and_group(pooled):
    model, trace = pooled
    for part in (trace.sel(chain=[1]), trace.isel(draw=slice(100, None, 4))):
        new, center = qa.pair_draws(part, "r", predict=True), qa.pair_draws(part, "center")
        assert (new["r"] - center["center"]).shape == center["center"].shape
    with pytest.raises(ValueError, match="no 'prior' group"):
        qa.summary(trace, "r", predict=True, group="prior")
    with pytest.raises(ValueError, match="pass predict=True"):
        qa.summary(trace, "r")
    with pytest.raises(ValueError, match="Write 'r' in its place"):
        qa.summary(trace, "center", predict=True)
    with pytest.raises(ValueError, match=r"It is observed\. Its pooled matrix is 'center'\.$"):
        qa.paths(trace, "r", "a ~ b")
    prior = pm.sample_prior_predictive(
        600, model=model, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    new = qa.pair_draws(prior, "r", predict=True, group="prior")["r"]
    center = qa.pair_draws(prior, "center", group="prior")["center"]
    assert xr.corr(new, center) > 0.8
    assert_allclose(new.mean(), 0, atol=0.05)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_the_prior_predictive_warns_only_about_the_users_own_priors(mode):
    def drawn(count, **priors):
        model = qa.pooling_model(qa.rvs(banded(10), 0.05, 10, 0), 100, **priors)
        options = {"model": model, "random_seed": 1, "compile_kwargs": {"mode": mode}}
        return pm.sample_prior_predictive(count, **options).prior_predictive["r"]

    assert np.isfinite(drawn(500)).all()  # A warning is an error here.
    with pytest.warns(qa.AccuracyWarning, match="Raise nu"):
        drawn(50, nu=1.5, sigma=0.3)


@pytest.mark.usefixtures("python_backend")
def test_replicates_with_gaps_have_a_summary(pooled):
    model, trace = pooled
    replicates = pm.sample_posterior_predictive(
        trace.isel(draw=slice(50)), model=model, random_seed=0, progressbar=False
    )
    table = qa.summary(replicates, "r", group="posterior_predictive")
    rows, columns = np.triu_indices(4, 1)
    means = replicates.posterior_predictive["r"].values.mean(axis=(0, 1))[:, rows, columns]
    assert_allclose(table["mean"], means.ravel())
    assert (np.isnan(STUDIES[:, rows, columns]).ravel() == table.isna().to_numpy().T).all()


@pytest.mark.usefixtures("python_backend")
def test_check_refuses_a_model_in_another_order(pooled):
    with pytest.raises(ValueError, match="'row' in another order"):
        qa.check(
            pooled[1], qa.pooling_model({k: x.iloc[::-1, ::-1] for k, x in NAMED.items()}, SIZES)
        )


@pytest.mark.parametrize(
    ("flipped", "names"),
    [([2], "'c'"), pytest.param([1, 4], "'b' and 'e'", marks=pytest.mark.slow)],
)
def test_a_reverse_scored_study_is_named_with_its_variable(flipped, names):
    rng, signs = np.random.default_rng(1), np.where(np.isin(range(6), flipped), -1, 1)
    truths = qa.rvs(equal(6, 0.35), 0.1, 10, rng)
    studies = [np.corrcoef(rng.multivariate_normal(np.zeros(6), x, 150).T) for x in truths]
    studies[3] *= np.outer(signs, signs)
    with qa.pooling_model({f"s{i}": frame(x, "abcdef") for i, x in enumerate(studies)}, 150):
        options = {"chains": 1, "nuts_sampler": "nutpie", "progressbar": False}
        found = qa.check(pm.sample(400, tune=300, random_seed=1, **options))
    [message] = [x.message for x in found if x.kind == "outliers"]
    assert f"[s3] look reverse-scored in {names}:" in message


def three(a, b, c):
    return np.array([[1, a, b], [a, 1, c], [b, c, 1]])


@pytest.mark.usefixtures("python_backend")
def test_a_nearly_singular_study_is_named_and_its_way_out_works():
    usual, odd = list(qa.rvs(three(0.7, 0.7, 0.35), 0.1, 5, 0)), three(0.75, 0.75, 0.13)

    def declare(center, matrices):
        return qa.SampleCorrelations("r", center, 100, 0.2, observed=matrices)

    with pytest.warns(qa.AccuracyWarning, match=r"matrices\[5\] is nearly singular.*a gap"):
        qa.pooling_model([*usual, odd], 100, nu=np.inf)
    with pytest.warns(qa.AccuracyWarning, match=r"observed\[5\] is nearly singular"):
        found = findings([*usual, odd], declare, center=usual[0])
    assert any("[5] are nearly singular" in x.message for x in found)
    # None of these warns: the gap, an indefinite study, and studies that are all alike.
    for last in (with_gaps(odd, pairs=[(0, 1)]), three(0.75, 0.75, 0.12)):
        assert findings([*usual, last], declare, center=three(0.7, 0.7, 0.3)) == []
    qa.pooling_model(qa.rvs(odd, 0.2, 6, 0), 100)
