"""Rearrange a trace as users do: each report is unchanged, or refuses with the true cause."""

import warnings
from functools import partial

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_qacorr as qa
from tests.helpers import ROOT, banded, frame, reported_studies, trace_of

pytestmark = pytest.mark.usefixtures("python_backend")
RNG, K = np.random.default_rng(0), 14
KEYS = [f"s{k}" for k in range(K)]


def groups_of(trace):
    names = trace.children if isinstance(trace, xr.DataTree) else trace.groups()
    kept = [name for name in names if not name.startswith("warmup")]
    datasets = {
        x: trace[x].to_dataset() if isinstance(trace, xr.DataTree) else trace[x] for x in kept
    }
    return {name: x.load().drop_attrs() for name, x in datasets.items()}


@pytest.fixture(scope="module")
def traces():
    """Today's, with every part that a pooled trace can have, and those that releases stored."""
    stack, sizes = reported_studies(RNG, banded(4, 0.45), K, 0.2, 0.1)
    stack[9] *= np.outer([1, -1, 1, 1], [1, -1, 1, 1])  # So that there is something to find.
    coords = {"study": KEYS, "row": list("abcd"), "column": list("abcd")}
    columns = {
        "n": sizes + 60,
        "year": RNG.permutation(K) + 2002,
        "site": ["coast", "coast", "hills"] * 4 + ["hills"] * 2,
        "paper": np.arange(K) // 2,
    }
    studies = xr.DataArray(stack, coords).assign_coords(
        {k: ("study", x) for k, x in columns.items()}
    )
    with qa.pooling_model(
        studies, moderators=["year", "site"], pair_scales="learn", reliabilities={"b": 0.8}
    ):
        options = {"chains": 3, "cores": 1, "nuts_sampler": "nutpie", "progressbar": False}
        today = pm.sample(80, tune=150, random_seed=1, **options)
    stored = {x: az.from_netcdf(str(ROOT / "tests" / "released" / f"{x}.nc")) for x in STORED}
    return {name: groups_of(x) for name, x in (stored | {"today": today}).items()}


STORED = ("pooled-0.2.0", "moderated-0.3.0")


def by_name(table):
    """The numbers of a table under labels that no order changes."""

    def key(row):
        parts = row if isinstance(row, tuple) else (row,)
        return tuple(frozenset(str(part).split(", ")) for part in parts)

    return {
        key(row): values for row, values in zip(table.index, table.to_numpy(float), strict=True)
    }


def draws_by_name(dataset):
    [draws] = dataset.data_vars.values()
    return by_name(draws.stack(sample=("chain", "draw")).sortby(["chain", "draw"]).to_pandas())


def heatmap(trace):
    ax = qa.plot_heatmap(trace, "center")
    names, means = [x.get_text() for x in ax.get_xticklabels()], ax.images[1].get_array()
    return {(frozenset([names[i], names[j]]),): means[i, j] for i, j in np.argwhere(~means.mask)}


def forest(trace):
    [ax] = qa.plot_studies(trace, pairs=("a", "b"), robust=True).flat
    names = [label.get_text() for label in ax.get_yticklabels()]
    rows = dict(zip(ax.get_yticks(), names, strict=True))
    spans = [
        (x.get_label(), ends) for x in ax.collections for ends in x.get_segments() if len(ends)
    ]
    return {(label, rows[ends[0, 1]]): ends[:, 0] for label, ends in spans}


def findings(trace):
    report = qa.check(trace)
    for line in report.skipped:  # The third is a verdict on the draws, and no refusal.
        if not line.startswith(("The priors", "Divergences", "A reliable test for outliers")):
            raise ValueError(line)
    return {(found.kind, found.variable, found.message): 0.0 for found in report}


def table(function, *arguments, **options):
    return lambda trace: by_name(function(trace, *arguments, **options))


ANY = {
    "summary": table(qa.summary, "center", robust=False),
    "robust": table(qa.summary, "center", robust=True),
    "partial": table(qa.summary, "center", partial=["a"], robust=True),
    "paths": table(qa.paths, "center", "b ~ a; c ~ b", robust=True),
    "predictions": table(qa.summary, "r", predict=True),
    "i2": table(qa.summary, "r", i2=True),
    "heterogeneity": table(qa.heterogeneity),
    "draws": lambda trace: draws_by_name(qa.pair_draws(trace, "center", robust=False)),
    "heatmap": heatmap,
    "forest": forest,
    "check": findings,
}
MODERATED = {
    "at": table(qa.summary, "center", at={"year": [2005, 2012], "site": "hills"}, robust=True),
    "clusters": table(qa.summary, "center", clusters="paper"),
    "contrast": table(qa.summary, "center", contrast={"site": ("coast", "hills")}, robust=True),
    "slopes": table(qa.summary, "slopes", robust=True),
    "test": table(qa.summary, "slopes", test=True),
}
CASES = [(x, name) for x in ("today", "moderated-0.3.0") for name in ANY | MODERATED]
CASES += [("pooled-0.2.0", name) for name in ANY]


def report(name, trace):
    """`trace` may be a dict of its groups."""
    trace = xr.DataTree.from_dict(trace) if isinstance(trace, dict) else trace
    with warnings.catch_warnings(action="ignore"):  # The chains are short, and the studies few.
        found = (ANY | MODERATED)[name](trace)
    plt.close("all")
    return found


def assert_same(found, expected, is_part=False):
    assert set(found) <= set(expected) if is_part else set(found) == set(expected)
    for key, values in found.items():
        # A tie in the ranks may fall either way, which moves R-hat in its third decimal.
        assert_allclose(
            values, expected[key], rtol=0.01 if np.size(values) == 7 else 1e-6, atol=1e-9
        )
        assert_allclose(np.ravel(values)[:4], np.ravel(expected[key])[:4], rtol=1e-6, atol=1e-9)


def chosen(groups, where, **positions):
    return {
        name: x.isel(positions, missing_dims="ignore") if name in where else x
        for name, x in groups.items()
    }


@pytest.mark.parametrize(("source", "name"), CASES)
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32 - 1))
def test_no_order_of_any_axis_in_any_group_matters(traces, source, name, seed):
    rng, groups = np.random.default_rng(seed), traces[source]
    shuffled = {}
    for group, x in groups.items():
        orders = {dim: rng.permutation(n) for dim, n in x.sizes.items() if rng.uniform() < 0.8}
        shuffled[group] = x.isel(orders)
    if source == "pooled-0.2.0" and name in ("predictions", "heterogeneity", "forest", "check"):
        # It has no record of its order, so random draws come from other numbers.
        shuffled["observed_data"] = groups["observed_data"]
    if source == "moderated-0.3.0" and name in ("predictions", "forest", "check"):
        shuffled["observed_data"] = shuffled["observed_data"].sel(
            groups["observed_data"].study.coords
        )
    assert_same(report(name, shuffled), report(name, groups))


@pytest.mark.parametrize(("source", "name"), [x for x in CASES if x[0] != "pooled-0.2.0"])
@pytest.mark.parametrize("cut", ["variables", "rows", "studies", "one study"])
def test_a_cut_leaves_a_report_as_it_was_or_is_named(traces, source, name, cut):
    groups, kept = traces[source], [2, 0, 1] if source == "today" else [1, 0]
    if source != "today" and (
        cut == "one study" or (name in ("partial", "paths") and cut != "studies")
    ):
        pytest.skip("It has no record of its studies, and needs all three variables for these.")
    positions = {
        "variables": {"row": kept, "column": kept},
        "rows": {"row": kept},
        "studies": {"study": [5, 1, 2, 7, 3, 0]},
        "one study": {"study": 3},
    }[cut]
    try:
        found = report(name, chosen(groups, groups, **positions))
    except ValueError as error:
        assert f"was cut: of the {'studies' if 'stud' in cut else 'variables'}" in str(error)  # noqa: PT017
        assert name not in ("summary", "draws", "heatmap")
    else:
        assert_same(found, report(name, groups), is_part="stud" not in cut)


@pytest.mark.parametrize(("source", "name"), CASES)
def test_joined_saved_and_renumbered_draws_give_the_same(traces, source, name, tmp_path):
    groups = traces[source]
    drawn = [group for group, x in groups.items() if "chain" in x.dims]
    halves = [chosen(groups, drawn, chain=x) for x in (slice(1), slice(1, None))]
    joined = {x: xr.concat([half[x] for half in halves], "chain", data_vars="all") for x in groups}
    xr.DataTree.from_dict(groups).to_netcdf(path := tmp_path / "trace.nc")
    for trace in (joined, az.from_netcdf(str(path))):
        assert_same(report(name, trace), report(name, groups))
    thinned = chosen(groups, drawn, draw=slice(1, None, 2))
    posterior = thinned["posterior"].assign_coords(draw=range(thinned["posterior"].sizes["draw"]))
    if name != "check" or source == "today":  # The stored chains are too short to be halved.
        assert_same(report(name, groups | {"posterior": posterior}), report(name, thinned))


@pytest.mark.parametrize("name", ANY | MODERATED)
def test_extracted_draws_give_the_same_or_ask_for_the_whole_trace(traces, name):
    groups = traces["today"]
    posterior = groups["posterior"]
    stacked = posterior.stack(sample=("chain", "draw"))
    for draws in (
        posterior,
        az.extract(posterior),
        stacked.reset_index("sample"),
        stacked["center"],
    ):
        if name in ("summary", "draws", "heatmap"):
            assert_same(report(name, draws), report(name, groups))
        elif name != "check" and (name not in ("slopes", "test") or draws.__class__ is xr.Dataset):
            with pytest.raises(ValueError, match="whole trace"):
                report(name, draws)


def test_some_draws_or_one_chain_are_summarized_as_they_are(traces):
    posterior = traces["today"]["posterior"]
    some = posterior.stack(sample=("chain", "draw")).isel(sample=RNG.permutation(240)[:100])
    for draws in (some, posterior.sel(chain=1)):
        means = draws["center"].mean(set(draws.dims) & {"sample", "draw"}).values
        with pytest.warns(qa.AccuracyWarning, match="These errors are the posterior's"):
            found = qa.summary(draws, "center")
        assert_allclose(found["mean"], means[np.triu_indices(4, 1)])
    turned = posterior.sel(chain=[2, 0])
    pairs = qa.pair_draws(turned, "center", robust=False)["center"]
    assert_allclose(pairs[..., 0], turned["center"][..., 0, 1])


def test_renamed_variables_keep_their_slopes_with_a_warning(traces):
    groups, names = traces["today"], {"row": list("zyxw"), "column": list("zyxw")}
    renamed = {
        k: x.assign_coords({d: names[d] for d in names if d in x.dims}) for k, x in groups.items()
    }
    at = partial(qa.summary, var_name="center", at={"year": 2005}, robust=False)
    with pytest.warns(UserWarning, match="other names"):
        assert_allclose(at(xr.DataTree.from_dict(renamed)), at(xr.DataTree.from_dict(groups)))


@pytest.fixture(scope="module")
def own():
    """A model of one's own, with a batch in each form that a trace can hold."""
    names, dims = list("abc"), ("site", "row", "column")
    centers = {"x": frame(banded(3)), "y": frame(banded(3, -0.5)), "z": frame(banded(3, 0.1))}
    with pm.Model(coords={"site": list(centers), "row": names, "column": names}) as model:
        qa.QACorrGaussian("corr", banded(3), pm.LogNormal("sigma", -1.5, 0.1), dims=dims)
        qa.QACorrCholesky("chol", centers, 0.1, dims=dims)
        qa.QACholeskyCov("cov", centers, 0.1, pm.HalfNormal.dist(), dims=dims, store_in_trace=False)
        options = {"random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        groups = groups_of(pm.sample_prior_predictive(120, **options))
    posterior = groups.pop("prior")
    posterior["corr"][:] = qa.rvs(list(centers.values()), 0.05, (1, 120, 3), 0)
    return model, groups | {"posterior": posterior}


@pytest.mark.parametrize("name", ["corr", "chol", "cov"])
@settings(max_examples=10)
@given(
    variables=st.permutations(range(3)), sites=st.permutations(range(3)), count=st.integers(2, 3)
)
def test_groups_and_variables_of_any_form_can_be_reordered_or_cut(
    own, name, variables, sites, count
):
    groups, kept = own[1], variables[:count]
    trace = xr.DataTree.from_dict(chosen(groups, groups, row=kept, column=kept, site=sites[:count]))
    expected = by_name(qa.summary(xr.DataTree.from_dict(groups), name))
    if name == "chol" and sorted(kept) != list(range(count)):
        with pytest.raises(ValueError, match="was cut: of the variables"):
            qa.summary(trace, name)
    else:
        assert_same(by_name(qa.summary(trace, name)), expected, is_part=count < 3)


def test_findings_and_plots_of_ones_own_model_follow_the_labels(own):
    model, groups = own
    whole = xr.DataTree.from_dict(groups)
    turned = xr.DataTree.from_dict(
        chosen(groups, groups, row=[2, 0, 1], column=[1, 2, 0], site=[1, 2, 0])
    )
    assert "[y]" in repr(qa.check(whole, model))
    assert repr(qa.check(turned, model)) == repr(qa.check(whole, model))
    cut = qa.check(xr.DataTree.from_dict(chosen(groups, groups, site=[0, 1])), model)
    assert "was cut: of the entries of 'site'" in cut.skipped[0]
    options = {"center": frame(banded(3)), "sigma": 0.2, "coords": {"site": "y"}}
    outlines = [
        qa.plot_distance(x, "corr", **options).collections[0].get_paths()[0].vertices
        for x in (whole, turned)
    ]
    assert_allclose(*outlines, atol=1e-6)
    first, second = (qa.plot_pairs(x, "corr", **options) for x in (whole, turned))
    assert {second[0, 0].get_xlabel() or second[1, 0].get_xlabel(), second[0, 0].get_ylabel()} == {
        "a",
        "c",
    }
    assert_allclose(first[1, 0].lines[-1].get_xdata(), second[0, 0].lines[-1].get_xdata())


def test_a_cut_factor_without_a_record_is_noticed():
    labels = pd.Index(list("abc"))
    factors = np.linalg.cholesky(qa.rvs(banded(3), 0.1, (1, 20), 0))
    posterior = trace_of({"l": ["i", "j"]}, {"i": labels, "j": labels}, l=factors).posterior
    with pytest.raises(ValueError, match="variables were cut"):
        qa.summary(posterior.sel(i=["a", "c"], j=["a", "c"]), "l")
