"""A ready model's kernel against its variables' own graphs, and against central differences."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors

import pymc_qacorr as qa
from tests.helpers import banded, central_differences, rows_from
from tests.released.models import (
    SHEET,
    corrected,
    from_a_frame,
    made_up_rows,
    moderated,
    nearly_singular,
    with_answers,
)

pytestmark = pytest.mark.usefixtures("python_backend")


def in_groups(sizes, lacking=None, **options):
    corr = qa.rvs(banded(3), 0.3, len(sizes), 0)
    parts = [
        pd.DataFrame(rows_from(own, n, k)).assign(site=k)
        for k, (own, n) in enumerate(zip(corr, sizes, strict=True))
    ]
    if lacking is not None:
        parts[lacking][1] = np.nan
    return qa.correlation_model(pd.concat(parts), groups="site", **options)


def pooled(**options):
    return qa.pooling_model(qa.read_correlations(SHEET), **options)


MODELS = {
    "one table": lambda: qa.correlation_model(made_up_rows(), list("abcx")),
    "one pair": lambda: qa.correlation_model(made_up_rows(), list("ab"), groups="site"),
    "anchored": lambda: nearly_singular(10),
    "covariates": from_a_frame,
    "no pooling": lambda: from_a_frame(pooling="none"),
    "more groups than lanes": lambda: in_groups([1, 2, 3, 9, 40] * 4),
    "complete pooling": lambda: in_groups([1, 2, 3, 9, 40] * 2, pooling="complete"),
    "every chart": lambda: in_groups([20, 30_000, 900, 30_000, 50], lacking=2),
    "ordinal": with_answers,
    "moderated": moderated,
    "reliabilities": corrected,
    "fixed spreads": lambda: pooled(nu=np.inf, strength_sd=0.1),
    "one correlation": lambda: qa.pooling_model([0.3, 0.2, 0.5], 100),
}


def random_point(model, scale=0.5):
    rng, start = np.random.default_rng(0), model.initial_point()
    return {key: x + (key != "cuts") * rng.normal(0, scale, x.shape) for key, x in start.items()}


def everything(model, point):
    """The density, its gradients and the trace's variables, by name."""
    logp, moved = model.logp(), [x for x in model.value_vars if x.name != "cuts"]
    outputs = {"logp": logp} | {x.name: x for x in model.unobserved_value_vars}
    outputs |= {f"gradient of {x.name}": pytensor.grad(logp, x) for x in moved}
    evaluate = model.compile_fn(
        [*outputs.values()], inputs=model.value_vars, on_unused_input="ignore"
    )
    return dict(zip(outputs, evaluate(point), strict=True))


def assert_both_routes_agree(model, point):
    by_kernel = everything(model, point)
    assert model.posterior is not None
    model.posterior = None
    by_graphs = everything(model, point)
    assert list(by_kernel) == list(by_graphs)
    for name, expected in by_graphs.items():
        assert by_kernel[name].shape == expected.shape
        assert_allclose(by_kernel[name], expected, rtol=1e-6, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_gives_what_the_graphs_give(name):
    model = MODELS[name]()
    assert_both_routes_agree(model, random_point(model))


@pytest.mark.parametrize("name", MODELS)
def test_its_gradient_is_the_slope_of_its_value(name):
    posterior = MODELS[name]().posterior
    kernel, plan = posterior.density.kernel, posterior.packed_plan()
    point = posterior.start() + np.random.default_rng(0).normal(0, 0.5, posterior.size)
    slopes = central_differences(lambda x: kernel(x, plan).value, point, 1e-4)
    assert_allclose(kernel(point, plan).gradient, slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["covariates", "every chart", "moderated"])
def test_far_points_have_a_density_or_none_but_never_nan(name):
    posterior, rng = MODELS[name]().posterior, np.random.default_rng(0)
    points = rng.normal(size=(12, posterior.size)) * np.geomspace(1, 1e4, 12)[:, None]
    values, gradients = posterior.density.kernel(points, posterior.packed_plan())
    assert np.isfinite(values[0])
    assert values[-1] == -np.inf
    assert not np.isnan(values).any()
    assert np.isfinite(gradients).all()


def test_what_a_user_adds_counts_too():
    with from_a_frame() as model:
        shift = pm.Normal("shift", model["population"][0, 1])
        pm.Potential("belief", -((model["corr"][1, 0, 2] - shift) ** 2))
        pm.Deterministic("variance", model["sd"] ** 2)
        pm.Normal("more", model["mean"][0, 0], model["sd"][0, 0], observed=[0.3, 0.1])
    assert_both_routes_agree(model, random_point(model))


def test_the_kernel_follows_set_data():
    model = pooled(sigma=0.1)
    before = model.compile_logp()(point := random_point(model))
    pm.set_data({"sigma": 0.3, "r_n": np.arange(50.0, 59.0)}, model=model)
    assert abs(model.compile_logp()(point) - before) > 1
    assert_both_routes_agree(model, point)


def test_the_samplers_graph_is_the_kernel_alone():
    names = {type(x.owner.op).__name__ for x in ancestors([from_a_frame().logp()]) if x.owner}
    assert names <= {"RowPosterior", "Join", "Reshape", "SpecifyShape", "DimShuffle", "MakeVector"}
