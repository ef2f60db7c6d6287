"""One row, or one coordinate, per pair of variables."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.compat.traces import diagnostic
from pymc_qacorr.inputs.labels import pair_names
from pymc_qacorr.inputs.numbers import probability
from pymc_qacorr.workflow.draws import SAMPLE_DIMS, correlation_draws, labels_of
from pymc_qacorr.workflow.studies import recorded_studies


def _pairs(idata: Any, var_name: str, group: str, predict: Any) -> xr.DataArray:
    if predict is False:
        draws = correlation_draws(idata, var_name, group)
    else:
        draws = recorded_studies(idata, var_name, group).new_study(group.startswith("prior"))
    values = draws.values[(..., *np.triu_indices(draws.shape[-1], 1))]
    batch = draws.dims[:-2]
    coords = {dim: draws[dim].values for dim in batch} | {"pair": pair_names(labels_of(draws))}
    return xr.DataArray(values, coords, (*batch, "pair"))


def pair_draws(
    idata: Any, var_name: str, *, group: str = "posterior", predict: bool = False
) -> xr.Dataset:
    """The draws of each distinct correlation, along a ``pair`` dimension, for any ArviZ plot.

    `var_name` may be a correlation matrix, a Cholesky factor or a `QACholeskyCov`. With `predict`
    it is a `SampleCorrelations`, and the draws are those of a new study's true matrix.
    """
    return xr.Dataset({var_name: _pairs(idata, var_name, group, predict)})


def summary(
    idata: Any, var_name: str, *, prob: float = 0.9, group: str = "posterior", predict: bool = False
) -> pd.DataFrame:
    """A table with one row per pair of variables, and per matrix of a batch.

    The columns are ``mean``, ``sd``, the equal-tailed interval of probability `prob` (``lower``,
    ``upper``), ``ess_bulk``, ``ess_tail`` and, with two or more chains, ``r_hat``. A fixed entry
    has no error, so its ESS is the number of draws and its R-hat 1. With `predict`, `var_name` is a
    `SampleCorrelations`, and the table is for a new study's true matrix. In predictive draws of
    studies, the row of a pair that a study does not report is NaN.
    """
    tail = (1 - probability(prob, "prob")) / 2
    pairs = _pairs(idata, var_name, group, predict)
    is_gap = np.isnan(pairs.values).all(axis=(0, 1))
    # Any numbers that vary will do in the gaps, where ArviZ would complain of NaN.
    pairs = pairs.fillna(xr.DataArray(np.arange(pairs.sizes["draw"]), dims="draw"))
    lower, upper = np.quantile(pairs.values, [tail, 1 - tail], axis=(0, 1))
    columns = {
        "mean": pairs.values.mean(axis=(0, 1)),
        "sd": pairs.values.std(axis=(0, 1), ddof=1),
        "lower": lower,
        "upper": upper,
        "ess_bulk": diagnostic("ess", pairs, method="bulk"),
        "ess_tail": diagnostic("ess", pairs, method="tail", prob=(0.05, 0.95)),
    }
    if pairs.sizes["chain"] > 1:
        columns["r_hat"] = diagnostic("rhat", pairs)
    # A chain that is stuck has all its entries constant, and must not look perfect.
    is_constant = np.ptp(pairs.values, axis=(0, 1)) == 0
    is_fixed, count = (
        is_constant & ~is_constant.all(axis=-1, keepdims=True),
        pairs.sizes["chain"] * pairs.sizes["draw"],
    )
    exact = {
        "mean": pairs.values[0, 0],
        "sd": 0.0,
        "ess_bulk": count,
        "ess_tail": count,
        "r_hat": 1.0,
    }
    columns = {name: np.where(is_fixed, exact.get(name, x), x) for name, x in columns.items()}
    columns = {name: np.where(is_gap, np.nan, x) for name, x in columns.items()}
    levels = [pairs.indexes[dim] for dim in pairs.dims if dim not in SAMPLE_DIMS]
    index = pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)
