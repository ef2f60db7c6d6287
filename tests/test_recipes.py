"""The manual's recipes give the right answers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_qacorr as qa
from tests.helpers import recipe

QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}


@pytest.mark.usefixtures("python_backend")
@pytest.mark.parametrize("term", ["1|subject", "x|subject"])
def test_the_bambi_recipe_refuses_a_term_with_one_effect_for_each_subject(term):
    import bambi as bmb

    table = pd.DataFrame({"subject": np.repeat(list("abcd"), 3), "x": range(12), "y": range(12)})
    sigma = bmb.Prior("HalfNormal", sigma=1)
    prior = bmb.Prior("Correlated", sigma=sigma, dist=recipe("sampling.md", "correlated"))
    with pytest.raises(ValueError, match="one effect for each"):
        bmb.Model("y ~ x + (x|subject)", table, priors={term: prior}, noncentered=False).build()


def with_a_center(name, sigma, dims):
    sd_dist = pm.HalfNormal.dist(sigma)
    chol, *_ = qa.QACholeskyCov(name + "_cov", np.eye(3), 0.7, sd_dist, dims=dims[-1])
    return pm.Deterministic(name, pm.Normal(f"{name}_z", dims=dims) @ chol.T, dims=dims)


@pytest.mark.slow
@pytest.mark.parametrize(("options", "suffix"), [({}, "_corr"), ({"dist": with_a_center}, "_cov")])
def test_bambi_recovers_correlated_effects_by_name(options, suffix):
    rng, conditions = np.random.default_rng(0), ["rest", "easy", "hard"]
    truth = [[1, 0.7, -0.5], [0.7, 1, 0], [-0.5, 0, 1]]
    effects = pd.DataFrame(rng.multivariate_normal(np.zeros(3), truth, 60), columns=conditions)
    table = effects.rename_axis("subject").melt(None, None, "condition", "y", ignore_index=False)
    table = pd.concat([table] * 3).reset_index()
    table["y"] += rng.normal(0, 0.6, len(table))
    model = recipe("sampling.md", "bambi_model")(table, **options)
    trace = model.fit(400, 400, inference_method="nutpie", **QUIET)
    found = qa.summary(trace, f"condition|subject{suffix}")
    expected = [effects.corr().loc[*pair.split(", ")] for pair in found.index]
    assert_allclose(found["mean"], expected, atol=0.2)
    assert found["r_hat"].max() < 1.05
    assert "condition|subject_z" in trace.posterior  # Bambi drops or rebuilds some names.


@pytest.mark.usefixtures("python_backend")
def test_the_factor_model_recovers_loadings_by_name():
    rng, items = np.random.default_rng(0), list("edcba")
    pattern = pd.DataFrame({"first": [1, 0, 1, 0, 1], "second": [0, 1, 0, 1, 0]}, items)
    truth, studies = np.array([0.5, 0.6, 0.7, 0.8, 0.9]), []
    for _ in range(6):
        factors = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 5000)
        noise = rng.normal(0, np.sqrt(1 - truth**2), (5000, 5))
        studies.append(pd.DataFrame(factors @ pattern.T.values * truth + noise, columns=items))
    studies = [x.corr().loc[sorted(items), sorted(items)] for x in studies]
    coords = {"row": sorted(items), "column": sorted(items), "n": ("study", [5000] * 6)}
    studies = xr.DataArray(studies, coords, ["study", "row", "column"])
    model = recipe("adaptive.md", "factor_model")(studies, pattern)
    found = pm.find_MAP(model=model, progressbar=False)
    assert_allclose(found["loading"], truth, atol=0.02)
    assert_allclose(found["between"][0, 1], 0.4, atol=0.02)
