"""Summaries, plots and the comparison of priors."""

import warnings
from itertools import pairwise

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_qacorr as qa
from tests.helpers import banded, frame, trace_of

DRAWS = qa.rvs([banded(3), banded(3, -0.5)], 0.1, (2, 300, 2), rng=0)
COORDS = {"group": ["x", "y"], "a": list("abc"), "b": list("abc")}
DIMS = ["group", "a", "b"]
TRACE = trace_of(
    {"corr": DIMS, "chol": DIMS, "cov_corr": DIMS},
    COORDS,
    corr=DRAWS,
    chol=np.linalg.cholesky(DRAWS),
    cov=np.ones((2, 300, 2, 6)),
    cov_corr=DRAWS,
    other=np.full((2, 300, 3, 3), 2.0),
)


@pytest.mark.parametrize("name", ["corr", "chol", "cov"])
def test_summary_has_one_labelled_row_per_pair(name):
    one = DRAWS[:, :, 1, 0, 2]
    alone = xr.Dataset({"r": (("chain", "draw"), one)})
    expected = [
        one.mean(),
        one.std(ddof=1),
        *np.quantile(one, [0.1, 0.9]),
        az.ess(alone)["r"],
        az.rhat(alone)["r"],
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        table = qa.summary(TRACE, name, prob=0.8)
    assert list(table.index) == [(g, pair) for g in "xy" for pair in ("a, b", "a, c", "b, c")]
    assert_allclose(table.drop(columns="ess_tail").loc[("y", "a, c")], expected, rtol=1e-4)
    assert not table.isna().any().any()


def test_pair_draws_feed_arviz():
    pairs = qa.pair_draws(TRACE, "chol")
    assert_allclose(pairs["chol"].sel(group="x", pair="b, c"), DRAWS[:, :, 0, 1, 2])
    assert len(az.summary(pairs)) == 6
    az.plot_forest(pairs)
    assert plt.get_fignums()


@pytest.mark.parametrize(
    ("name", "message"), [("absent", "not in the posterior"), ("other", "neither")]
)
def test_other_variables_are_refused(name, message):
    with pytest.raises(ValueError, match=message):
        qa.summary(TRACE, name)


def test_the_pair_grid_aligns_the_center_and_draws_true_densities():
    center, given = frame(banded(3)).loc[list("cab"), list("cab")], plt.subplots(2, 2)[1]
    axes = qa.plot_pairs(TRACE, "corr", center, 0.3, coords={"group": "x"}, axes=given)
    assert axes is given
    prior, lkj, mark = axes[1, 0].lines
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("a", "c")
    assert_allclose(mark.get_xdata(), 0.36)
    assert_allclose(lkj.get_ydata(), stats.beta(2.5, 2.5, -1, 2).pdf(lkj.get_xdata()))
    assert_allclose(np.trapezoid(prior.get_ydata(), prior.get_xdata()), 1, atol=0.03)
    with pytest.raises(ValueError, match="Choose one with coords"):
        qa.plot_pairs(TRACE, "corr", center, 0.3)


def test_the_heatmap_shows_means_below_and_deviations_above():
    ax = qa.plot_heatmap(TRACE, "cov", coords={"group": "y"})
    deviations, means = (image.get_array() for image in ax.images)
    pair = DRAWS[:, :, 1, 0, 2]
    assert_allclose([means[2, 0], deviations[0, 2]], [pair.mean(), pair.std(ddof=1)])
    assert [label.get_text() for label in ax.get_xticklabels()] == list("abc")


def test_the_distance_plot_peaks_where_the_prior_does():
    given = plt.subplots()[1]
    assert (
        qa.plot_distance(TRACE, "corr", banded(3), 0.3, eta=2, coords={"group": "x"}, ax=given)
        is given
    )
    x, y = given.lines[0].get_data()
    assert_allclose(x[y.argmax()], 0.3 * np.sqrt(2), atol=0.08)


def test_compare_priors_ranks_a_good_center_first():
    data = np.random.default_rng(0).multivariate_normal(np.zeros(3), banded(3, 0.9), 12)

    def build_model(prior):
        with pm.Model() as model:
            pm.MvNormal("y", 0, cov=prior("corr"), observed=data)
        return model

    options = {
        "draws": 400,
        "tune": 400,
        "chains": 2,
        "cores": 1,
        "random_seed": 0,
        "progressbar": False,
    }
    table, traces = qa.compare_priors(build_model, banded(3, 0.9), [0.2], [4], **options)
    assert list(table.index) == list(traces) == ["QA(sigma=0.2)", "LKJ(eta=4)"]
    assert_allclose(
        table["ess_bulk"].iloc[0], qa.summary(traces["QA(sigma=0.2)"], "corr")["ess_bulk"].min()
    )
    assert (
        table["divergences"] == [int(t.sample_stats["diverging"].sum()) for t in traces.values()]
    ).all()
    assert (table["seconds"] > 0).all()
    with pytest.raises(TypeError, match="must return its"):
        qa.compare_priors(lambda prior: None, banded(3))


def test_a_large_grid_needs_no_center_and_its_labels_stay_apart_and_literal():
    names = [f"$price_{i}^ and $cost" for i in range(12)]
    draws = qa.rvs(banded(12), 0.1, (1, 100), rng=0)
    trace = trace_of({"corr": ["a", "b"]}, {"a": names, "b": names}, corr=draws)
    axes = qa.plot_pairs(trace, "corr")
    assert [line.get_label() for line in axes[3, 0].lines] == ["LKJ(2)"]
    figure = axes[0, 0].figure
    figure.canvas.draw()
    ticks = [label.get_window_extent() for ax in axes[-1] for label in ax.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in pairwise(ticks))
    for label in (axes[-1, 0].xaxis.label, axes[-1, 0].yaxis.label):
        assert min(label.get_window_extent().min) >= 0
    heatmap = qa.plot_heatmap(trace, "corr")
    heatmap.figure.canvas.draw()
    shades = heatmap.images[0].norm(heatmap.images[0].get_array())
    assert shades.max() - shades.min() > 0.8
    with pytest.raises(ValueError, match="sigma needs a center"):
        qa.plot_pairs(trace, "corr", sigma=0.3)


def test_a_single_pair_is_plotted_as_a_correlation():
    draws = qa.rvs(banded(2), 0.3, 40, rng=0).reshape(2, 20, 2, 2)
    trace = trace_of({"c": ["row", "column"]}, {"row": ["x", "y"], "column": ["x", "y"]}, c=draws)
    [[ax]] = qa.plot_pairs(trace, "c")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Correlation of x and y", "")
