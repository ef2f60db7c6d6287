"""The sampler's coordinates for the means and sds of nearly singular rows, and its starts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.initial_point import make_initial_point_fn

import pymc_qacorr as qa
from tests.helpers import central_differences

pytestmark = pytest.mark.usefixtures("python_backend")
MARGINS = ("sd_z", "mean_z")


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
    gradient = model.compile_dlogp([model[name] for name in MARGINS])
    assert max(np.abs(gradient(random_point(model, rng))).max() for _ in range(10)) < 5


@pytest.mark.parametrize("groups", [None, "site"])
def test_the_coordinates_have_their_jacobian(groups):
    rows = nearly_a_sum(0.05).assign(x=lambda rows: rows["x"] > 0)
    model = qa.correlation_model(rows, ["a", "x", "b", "total"], groups=groups)
    point, margins = random_point(model, np.random.default_rng(0)), [model[x] for x in MARGINS]
    outputs = [*model.replace_rvs_by_values(margins)]
    outputs.append(model.logp(margins) - model.logp(margins, jacobian=False))
    evaluate = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
    names = [f"{name}_guided__" for name in MARGINS]
    x = np.array([point[name] for name in names])

    def values(x):
        return np.array(evaluate(point | dict(zip(names, x, strict=True)))[:2])

    slopes = central_differences(values, x).reshape(x.size, x.size)
    assert_allclose(evaluate(point)[2], np.linalg.slogdet(slopes)[1], atol=1e-5)


def test_the_guide_leaves_the_prior_of_the_means_as_it_is():
    rows = nearly_a_sum(0.05).drop(columns="site")
    model = qa.correlation_model(rows)
    assert "mean_z_guided__" in model.initial_point()
    means = pm.draw(model["mean"], 400, random_seed=0)
    z = (means - rows.mean().to_numpy()) / rows.std().to_numpy()
    assert_allclose(z.std(axis=0), 10, rtol=0.15)


def test_the_groups_spread_never_starts_below_its_priors_median():
    model = qa.correlation_model(nearly_a_sum(1.0), groups="site")
    start = make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs))
    median = np.median(pm.draw(model["sigma"], 2000, random_seed=0))
    assert min(start(seed)["sigma_log__"] for seed in range(30)) > np.log(median)
