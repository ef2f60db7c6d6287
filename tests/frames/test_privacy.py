"""A trace holds nothing of an index or a column that the call did not name."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_qacorr as qa
from tests.frames.libraries import LAZY, measured

pytestmark = [
    pytest.mark.usefixtures("python_backend"),
    pytest.mark.filterwarnings("ignore:The effect of Potentials"),
]


def patients(seed):
    """Tables that differ only in their index, in unused columns, and in the names of clusters."""
    rng = np.random.default_rng(seed)
    table = measured().mask(np.arange(120)[:, None] == [4, 4, 4])
    names = rng.permutation([f"ward {seed}.{k}" for k in range(30)])
    table = table.assign(ward=names.repeat(4), diagnosis=rng.choice(["flu", "gout"], 120))
    return table.set_axis([f"{x}@example.org" for x in rng.permutation(120)])


def own_model(data):
    with pm.Model() as model:
        qa.MvNormalRows("rows", 0, qa.LKJCorrMatrix("corr", 2, 1), observed=data[["a", "b"]])
    return model


MODELS = {
    "plain": lambda data: qa.correlation_model(data, ["a", "b"]),
    "clusters": lambda data: qa.correlation_model(data, ["a", "b"], clusters="ward"),
    "ordinal": lambda data: qa.correlation_model(data.assign(b=data["b"] > 20), ["a", "b"]),
    "lazy": lambda x: qa.correlation_model(LAZY["lazy polars"](x), ["a", "b"], clusters="ward"),
    "own model": own_model,
}


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_what_the_call_did_not_name_changes_only_a_digest(build):
    models = [build(patients(seed)) for seed in (0, 1)]
    assert models[0].coords == models[1].coords
    traces = [pm.sample_prior_predictive(1, model=model, random_seed=0) for model in models]
    assert "constant_data" in traces[0]
    for group in ("constant_data", "observed_data"):
        if group in traces[0]:
            first, second = (xr.Dataset(dict(x[group].data_vars)) for x in traces)
            assert first.get("rows_index_digest", np.zeros(())).shape in ((), (1,))
            xr.testing.assert_equal(
                *(x.drop_vars("rows_index_digest", errors="ignore") for x in (first, second))
            )
