"""Columns keep their meaning in every library, and those that the model lacks are not read."""

import unicodedata
from decimal import Decimal

import arviz as az
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_qacorr as qa
from pymc_qacorr.models.frame import source
from tests.frames.libraries import LAZY, in_each_library, in_memory, measured, sums, sums_of
from tests.helpers import banded

DATA, ABC = measured(), list("abc")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@in_each_library
def test_unused_columns_of_any_type_do_no_harm(convert):
    others = {"x": DATA["a"] / 7, "list": [[1, 2]] * 120, "struct": [{"k": 1}] * 120}
    model = qa.correlation_model(convert(DATA.assign(**others)), ABC)
    assert_allclose(sums(model), sums_of(DATA))


@pytest.mark.parametrize("collect", [False, True])
def test_nested_columns_are_left_out(collect):
    nested = {"struct": pl.struct("a"), "array": pl.concat_list("a", "b").list.to_array(2)}
    data = pl.from_pandas(DATA).lazy().with_columns(**nested, list=pl.concat_list("a"))
    with pytest.warns(UserWarning, match="'struct', 'array', 'list', which"):
        model = qa.correlation_model(data.collect() if collect else data)
    assert model.coords["row"] == tuple(ABC)


def test_an_unused_column_of_a_lazy_frame_is_not_computed():
    data = pl.from_pandas(DATA.assign(x="no number")).lazy().cast({"x": float})
    assert_allclose(sums(qa.correlation_model(data, ABC)), sums_of(DATA))


def test_unused_columns_may_share_a_name():
    data = pd.concat([DATA, *2 * [DATA["a"].rename("x")]], axis=1)
    assert_allclose(sums(qa.correlation_model(data, ABC)), sums_of(DATA))


@in_each_library
def test_decimals_are_numbers(convert):
    cents = pd.array([Decimal(f"{x:.2f}") for x in DATA["a"]], pd.ArrowDtype(pa.decimal128(9, 2)))
    cents[3] = None
    model = qa.correlation_model(convert(DATA.assign(a=cents)))
    assert_allclose(sums(model), sums_of(DATA.assign(a=DATA["a"].drop(3))))


@in_memory
def test_ordered_levels_keep_their_order(convert):
    grades = pd.qcut(DATA["a"], 3, labels=["low", "middle", "high"])
    data = convert(DATA.assign(a=grades))
    if isinstance(data, pl.DataFrame):
        data = data.with_columns(pl.col("a").cast(str).cast(pl.Enum(["low", "middle", "high"])))
    assert qa.correlation_model(data).coords["cut"] == ("a: low | middle", "a: middle | high")


@in_each_library
def test_categories_that_differ_in_case_stay_apart(convert):
    genotypes = pd.Categorical(np.repeat(["AA", "Aa", "aa"], 40))
    data = convert(DATA.assign(gene=genotypes))
    assert qa.correlation_model(data, groups="gene").coords["gene"] == ("AA", "Aa", "aa")
    model = qa.correlation_model(data, covariates="gene")
    assert model.coords["covariate"] == ("gene = Aa", "gene = aa")


@in_each_library
def test_group_labels_keep_their_time_zone(convert):
    days = pd.date_range("2024-03-01", periods=2, tz="Asia/Tokyo").repeat(60)
    model = qa.correlation_model(convert(DATA.assign(day=days)), groups="day")
    assert model.coords["day"] == ("2024-03-01 00:00:00+09:00", "2024-03-02 00:00:00+09:00")


@in_each_library
def test_long_whole_numbers_stay_apart_as_labels(convert):
    labels = pd.array([None, *[2**60, 2**60 + 1] * 60], "Int64")
    data = DATA.reindex(range(-1, 120)).reset_index(drop=True).assign(site=labels)
    assert qa.correlation_model(convert(data), groups="site").coords["site"] == (2**60, 2**60 + 1)


@in_each_library
@pytest.mark.parametrize("dtype", [object, "category"])
def test_both_forms_of_an_accent_are_one(convert, dtype):
    whole, parted = (unicodedata.normalize(form, "Genève") for form in ("NFC", "NFD"))
    data = DATA.assign(town=pd.Series([whole, parted, "Bern"] * 40, dtype=dtype))
    data = convert(data.rename(columns={"a": parted}))
    model = qa.correlation_model(data, [whole, "b"], groups="town")
    assert model.coords["town"] == ("Bern", whole)


NAMES = {
    "tuples": pd.MultiIndex.from_tuples([("x", 1), ("x", 2), ("y", 1)]),
    "dates": pd.date_range("2020-01-01", periods=3),
    "zoned dates": pd.date_range("2020-01-01", periods=3, tz="UTC"),
    "days": pd.date_range("2020-01-01", periods=3).date,
    "periods": pd.period_range("2020-01", periods=3, freq="M"),
    "mixed": ["a", 1, 2.5],
    "floats": [0.5, 1.0, 2.0],
}


@pytest.mark.slow_on_both
@pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")
@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_any_names_can_be_sampled_saved_and_reported(names, tmp_path):
    model = qa.correlation_model(data := DATA.set_axis(names, axis=1))
    options = {"chains": 1, "nuts_sampler": "nutpie", "progressbar": False, "random_seed": 1}
    pm.sample(200, tune=200, model=model, **options).to_netcdf(tmp_path / "trace.nc")
    table = qa.summary(az.from_netcdf(tmp_path / "trace.nc"), "corr", partial=[data.columns[2]])
    assert table.index.tolist() == ["{}, {}".format(*data.columns)]


@pytest.mark.usefixtures("python_backend")
@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_so_can_those_of_a_model_of_ones_own(names, tmp_path):
    data = DATA.set_axis(names, axis=1)
    with pm.Model():
        corr = qa.QACorrGaussian("corr", pd.DataFrame(banded(3), names, names), 0.3)
        qa.MvNormalRows("rows", 0, corr, observed=data.iloc[:, ::-1])
        pm.sample_prior_predictive(2, random_seed=0).to_netcdf(tmp_path / "trace.nc")
    assert_allclose(az.from_netcdf(tmp_path / "trace.nc")["observed_data"]["rows"], DATA)


@pytest.mark.parametrize("names", [range(3), NAMES["tuples"]], ids=["integers", "tuples"])
def test_dask_takes_names_that_are_no_text(names):
    data = dd.from_pandas(DATA.set_axis(names, axis=1), npartitions=2)
    assert_allclose(sums(qa.correlation_model(data, list(names)[::-1])), sums_of(DATA)[:, ::-1])


@pytest.mark.parametrize("convert", LAZY.values(), ids=LAZY)
def test_many_batches_give_the_rows_that_one_frame_gives(convert, monkeypatch):
    monkeypatch.setattr(source, "_CELLS_IN_A_BATCH", 6000)
    rng, count = np.random.default_rng(0), 40_000
    table = measured(count).mask(rng.random((count, 3)) < 0.02)
    labels = {"site": np.repeat(["z", "y"], count // 2), "x": rng.normal(1e6, 1, count)}
    data = convert(table.assign(**labels))
    model = qa.correlation_model(data, ABC, groups="site", covariates="x")
    assert_allclose(sums(model), sums_of(table))
    assert_allclose(model["covariate_mean"].data, labels["x"].mean(), rtol=1e-12)
    assert model.coords["site"] == ("y", "z")
    assert len(model["rows_units_count"].data) < count / 3
