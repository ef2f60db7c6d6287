"""Path models and partial correlations, against lavaan and against regressions on rows."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_qacorr as qa
from tests.helpers import banded, reference, trace_of

LABELS = ["job stress", "sleep", "mood (PA+NA)", "pay; net"]
DRAWS = qa.rvs(banded(4), 0.2, (2, 100), 0)


def trace(draws=DRAWS, labels=LABELS):
    dims = ["group"] * (draws.ndim > 4) + ["i", "j"]
    return trace_of({"c": dims}, {"i": labels, "j": labels}, c=draws)


@pytest.mark.parametrize("case", reference("paths"), ids=lambda case: case["model"])
def test_one_matrix_gives_lavaans_estimates(case):
    keys = ("corr", "direct", "implied", "errors")
    corr, direct, implied, errors = (np.array(case[key]) for key in keys)
    labels, total = case["labels"], sum(np.linalg.matrix_power(direct, k) for k in range(1, 7))
    expected = {
        "direct": direct,
        "indirect": total - direct,
        "total": total,
        "r2": np.diag(
            [(y in case["r2"]) * (1 - case["errors"][i][i]) for i, y in enumerate(labels)]
        ),
        "residual": (corr - implied) * (1 - np.eye(len(corr))),
    }
    is_outcome = np.isin(labels, list(case["r2"]))
    found = {kind: np.zeros_like(corr) for kind in expected}
    table = qa.paths(trace(np.tile(corr, (1, 10, 1, 1)), labels), "c", case["model"])
    assert_allclose(table.loc["srmr", "mean"], case["srmr"], atol=1e-6)
    errors_left = errors * np.outer(is_outcome, is_outcome) * (1 - np.eye(len(corr)))
    for (kind, y, x), mean in table["mean"].drop("srmr").items():
        if kind == "covariance":
            i, j = labels.index(y), labels.index(x)
            assert_allclose(mean, errors[i, j], atol=1e-6)
            errors_left[i, j] = errors_left[j, i] = 0
            continue
        found[kind][labels.index(y), labels.index(x or y)] = mean
    assert not errors_left.any()
    found["residual"] += found["residual"].T
    for kind in expected:
        assert_allclose(found[kind], expected[kind], atol=1e-6, err_msg=kind)
    for y, r2 in case["r2"].items():  # lavaan divides by the variance that the model implies.
        i = labels.index(y)
        assert_allclose(1 - (1 - found["r2"][i, i]) / implied[i, i], r2, atol=1e-6)


def test_the_table_and_the_draws_agree_for_a_batch():
    batch = np.stack([DRAWS, DRAWS[..., ::-1, ::-1][::-1]], axis=2)
    model = "1 ~ 0; 2 ~ 1 + 0"
    table, draws = (f(trace(batch, range(4)), "c", model) for f in (qa.paths, qa.path_draws))
    a, b, c = (batch[..., i, j] for i, j in [(0, 1), (1, 2), (0, 2)])
    indirect = a * (b - a * c) / (1 - a**2)
    assert_allclose(draws["indirect"].sel(indirect_term="2 ~ 0"), indirect)
    assert table.index.names == ["group", "kind", "outcome", "predictor"]
    assert list(table) == list(qa.summary(trace(), "c"))
    row = table.loc[1, "indirect", 2, 0]
    assert_allclose(row[["lower", "upper"]], np.quantile(indirect[..., 1], [0.05, 0.95]))
    assert (table.xs("residual", level="kind")[["mean", "sd", "r_hat"]] == [0, 0, 1]).all(axis=None)
    assert len(az.summary(draws, var_names="direct")) == 6


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_rows_are_looked_up_without_a_warning():
    table = qa.paths(trace(labels=list("abcd")), "c", "c ~ d; a ~ c + b")
    assert_allclose(table.loc["r2", "mean"]["c"], np.mean(DRAWS[..., 2, 3] ** 2))
    assert list(table.loc["direct", "a"].index) == ["c", "b"]
    assert list(table.sort_index().index) == sorted(table.index)


@pytest.mark.parametrize(
    "model",
    [
        "sleep ~ job stress; mood (PA+NA) ~ sleep + pay; net",
        "# A chain\r\n mood (PA+NA)~sleep+\n pay; net # Paid\n\nsleep ~ job  stress;",
        "`mood (PA+NA)` ~ sleep\n + 'pay; net'\nsleep ~ \"job stress\"",
        "mood (PA+NA) ~ sleep; sleep ~ job stress; mood (PA+NA) ~ pay; net + sleep",
    ],
)
def test_any_label_and_any_way_of_writing_give_one_table(model):
    plain = qa.paths(trace(labels=list("abcd")), "c", "b ~ a; c ~ b + d")
    named = plain.rename(index=dict(zip("abcd", LABELS, strict=True)))
    found = qa.paths(trace(), "c", model).drop("residual", level="kind").sort_index()
    expected = named.drop("residual", level="kind").sort_index()
    assert list(found.index) == list(expected.index)
    assert_allclose(found["mean"], expected["mean"])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("a ~ b; b ~ c; c ~ a", "loop .*a → c"),
        ("a ~ a", "loop a → a"),
        ("f =~ a + b", "=~ in 'f =~ a . b'.*latent"),
        ("a ~ c; a ~~ b", "covariance.*Write a ~ b"),
        ("b ~ a; c ~ a + b; b ~~ c", "not identified"),
        ("a ~ 1", "empty"),
        ("a ~ b; ab := a*b", "defined parameter"),
        ("a ~ k*b", r"'k\*b'.*cannot be labelled"),
        ("a ~ bb", "'bb'.*Did you mean 'b'"),
        ("a ~ print(1/0)", r"'print\(1/0\)', which is not among"),
        ("a ~ b ~ c", "no regression"),
        ("a ~", "no regression"),
        ("a + b", "no regression"),
        ("# a ~ b", "empty"),
        (["a ~ b"], "must be text"),
    ],
)
def test_other_models_are_refused_by_name(model, message):
    with pytest.raises((ValueError, TypeError), match=f"model.*{message}"):
        qa.paths(trace(labels=list("abcd")), "c", model)


def test_partial_correlations_are_those_of_regression_residuals():
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(4), banded(4), 30)
    others = np.c_[np.ones(30), rows[:, [1, 3]]]
    left = rows[:, [0, 2]] - others @ np.linalg.lstsq(others, rows[:, [0, 2]])[0]
    expected, one = np.corrcoef(left.T)[0, 1], trace(np.tile(np.corrcoef(rows.T), (1, 9, 1, 1)))
    assert_allclose(qa.summary(one, "c", partial=True)["mean"].iloc[1], expected)
    assert_allclose(qa.pair_draws(one, "c", partial=True)["c"][..., 1], expected)
    assert_allclose(qa.plot_heatmap(one, "c", partial=True).images[1].get_array()[2, 0], expected)


def test_partial_takes_the_variables_to_hold_fixed():
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(4), banded(4), 30)
    held = np.c_[np.ones(30), rows[:, 1]]
    left = np.delete(rows - held @ np.linalg.lstsq(held, rows)[0], 1, axis=1)
    expected = np.corrcoef(left.T)[np.triu_indices(3, 1)]
    one = trace(np.tile(np.corrcoef(rows.T), (1, 9, 1, 1)), list("abcd"))
    for given in (["b"], "b", np.array(["b"])):
        table = qa.summary(one, "c", partial=given)
        assert list(table.index) == ["a, c", "a, d", "c, d"]
        assert_allclose(table["mean"], expected)
    assert_allclose(qa.pair_draws(one, "c", partial=["b"])["c"][0, 0], expected)
    ax = qa.plot_heatmap(one, "c", partial=["b"])
    assert [label.get_text() for label in ax.get_xticklabels()] == list("acd")
    assert_allclose(ax.images[1].get_array()[2, 0], expected[1])
    for given, message in [(["e"], "unknown variable 'e'"), (list("abc"), "leaves no pair")]:
        with pytest.raises(ValueError, match=f"partial.*{message}"):
            qa.summary(one, "c", partial=given)


def test_a_cross_lagged_model_with_its_covariance_fits_exactly():
    model = "c + d ~ a + b"
    without, whole = (
        qa.paths(trace(labels=list("abcd")), "c", x) for x in (model, model + "; c~~d")
    )
    assert whole.loc["srmr", "upper"].item() == 0 < without.loc["srmr", "lower"].item()
    assert_allclose(whole.loc["covariance", "mean"], without.loc["residual", "d", "c"]["mean"])
    draws = qa.path_draws(trace(labels=list("abcd")), "c", model + "; c ~~ d")
    assert list(draws["covariance_term"]) == ["c ~~ d"]


@pytest.mark.parametrize("shape", [(1, 4), (2, 5), (2, 7), (3, 51), (4, 400)])
def test_the_diagnostics_are_arvizs(shape):
    """For chains that mix well, badly or alternately, and that repeat draws as Metropolis does."""
    rng, memories = np.random.default_rng(0), np.array([0, 0.5, 0.99, -0.8, 0.9, 0.3])
    z = rng.standard_normal((*shape, 6))
    for t in range(1, shape[1]):
        z[:, t] += memories * z[:, t - 1]
    z[..., -2:] = z[..., -2:].round()
    z[0, :, 1] += 1
    draws = np.tile(np.eye(4), (*shape, 1, 1))
    rows, columns = np.triu_indices(4, 1)
    draws[..., rows, columns] = draws[..., columns, rows] = z / 256
    table, pairs = (
        qa.summary(trace(draws), "c"),
        xr.Dataset({"z": (("chain", "draw", "k"), z / 256)}),
    )
    assert_allclose(table["ess_bulk"], az.ess(pairs, method="bulk")["z"])
    assert_allclose(table["ess_tail"], az.ess(pairs, method="tail")["z"])
    assert ("r_hat" in table) == (shape[0] > 1)
    if shape[0] > 1:
        assert_allclose(table["r_hat"], az.rhat(pairs)["z"])
