"""One table in each library, and the advice of a message carried out."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pymc_qacorr as qa
from tests.helpers import banded

IN_MEMORY = {
    "pandas": lambda table: table.copy(),
    "pandas on Arrow": lambda table: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "polars": pl.from_pandas,
}
LAZY = {
    "lazy polars": lambda table: pl.from_pandas(table).lazy(),
    "Dask": lambda table: dd.from_pandas(table, npartitions=3),
}
LIBRARIES = IN_MEMORY | LAZY
in_memory = pytest.mark.parametrize("convert", IN_MEMORY.values(), ids=IN_MEMORY)
in_each_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)


def measured(count=120):
    rows = np.random.default_rng(0).multivariate_normal([50, 20, 5], 4 * banded(3), count)
    return pd.DataFrame(rows.round(2), columns=list("abc"))


def sums(model):
    """For each variable the number of its values, their sum and their sum of squares."""
    if "rows_units" in model.named_vars:
        values, counts = model["rows_units"].data, model["rows_units_count"].data[:, None]
    else:
        values, counts = model.rvs_to_values[model["rows"]].data, 1
    terms = [~np.isnan(values) * counts, np.sqrt(counts) * values, values**2]
    return np.nansum(terms, axis=1)


def sums_of(table):
    return np.array([table.count(), table.sum(), (table**2).sum()])


def refusal(data, *arguments, **options):
    with pytest.raises(ValueError, match=r"\w") as caught:
        qa.correlation_model(data, *arguments, **options)
    return str(caught.value)


def statements(message):
    return re.findall(r"(?m)^    (.+)$", message)


def after(statement, data):
    names = {"data": data, "pd": pd, "pl": pl, "dd": dd}
    exec(statement, names)
    return names["data"]


def as_advised(data, *arguments, **options):
    """The model of `data` once the first advice of each refusal has been followed."""
    for _ in range(4):
        try:
            return qa.correlation_model(data, *arguments, **options)
        except ValueError as error:
            data = after(statements(str(error))[0], data)
    raise AssertionError("The advice goes round in a circle.")
