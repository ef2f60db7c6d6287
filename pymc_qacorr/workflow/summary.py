"""One row, or one coordinate, per pair of variables."""

from typing import Any

import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.inputs.labels import pair_names
from pymc_qacorr.workflow.draws import (
    correlation_draws,
    labels_of,
    pairs_of,
    partial_correlations,
    with_rows,
)
from pymc_qacorr.workflow.moderators import center_at, recorded_moderators
from pymc_qacorr.workflow.studies import recorded_studies
from pymc_qacorr.workflow.table import (
    Rows,
    robust_errors,
    table_of,
    wants_robust,
    warn_if_too_sure,
)


def _draws(idata: Any, var_name: str, group: str, predict: Any, at: Any) -> xr.DataArray:
    if predict is not False:
        return recorded_studies(idata, var_name, group, at).new_study(group.startswith("prior"))
    if at is not None:
        return center_at(idata, var_name, group, at)
    return correlation_draws(idata, var_name, group)


def _partial_pairs(matrices: Array) -> Array:
    return pairs_of(partial_correlations(matrices))


def pair_rows(draws: xr.DataArray, partial: bool = False) -> Rows:
    index = pd.Index(pair_names(labels_of(draws)), name="pair")
    return Rows(_partial_pairs if partial else pairs_of, index)


def pair_draws(
    idata: Any,
    var_name: str,
    *,
    group: str = "posterior",
    predict: bool = False,
    partial: bool = False,
    at: Any = None,
) -> xr.Dataset:
    """The draws of each distinct correlation, along a ``pair`` dimension, for any ArviZ plot.

    The arguments are those of `summary`.
    """
    draws = _draws(idata, var_name, group, predict, at)
    rows = pair_rows(draws, partial)
    return xr.Dataset({var_name: with_rows(draws, rows.function(draws.values), rows.index)})


def summary(
    idata: Any,
    var_name: str,
    *,
    prob: float = 0.9,
    group: str = "posterior",
    predict: bool = False,
    robust: bool | None = None,
    clusters: Any = None,
    at: Any = None,
    partial: bool = False,
    i2: bool = False,
) -> pd.DataFrame:
    """A table with one row per pair of variables, and per matrix of a batch.

    Parameters
    ----------
    idata, var_name, group
        A trace, and in it a correlation matrix, a Cholesky factor or a `QACholeskyCov`.
    prob
        The probability of the equal-tailed interval.
    predict
        `var_name` is a `SampleCorrelations`, and the table is for a new study's true matrix.
    robust
        If true, ``sd`` and the interval grow to what the scatter of the studies, or of the
        pointwise log-likelihood, supports. False gives the posterior's. So does the default, with
        a warning if a pooled center is clearly too sure.
    clusters
        For studies that are not independent: a label for each, or the name of a coordinate that
        holds the labels. It implies `robust`.
    at
        Values of `pooling_model`'s moderators, such as ``{"age": 25}``. A list of values, or of
        such dicts, gives several matrices. Moderators that are left out are at their means.
    partial
        Each pair's correlation given all other variables.
    i2
        `var_name` is a `SampleCorrelations`, and the table is for I²: the share of the variance in
        Fisher's z that lies between studies, and that no moderator explains.

    Returns
    -------
    The columns ``mean``, ``sd``, ``lower``, ``upper``, ``ess_bulk``, ``ess_tail`` and, with two or
    more chains, ``r_hat``. A fixed entry has no error, so its ESS is the number of draws and its
    R-hat 1. In predictive draws of studies, the row of a pair that a study does not report is NaN.

    Examples
    --------
    >>> qa.summary(idata, "center", robust=True, at={"age": [20, 40]})
    """
    is_robust = wants_robust(robust, clusters)
    is_estimate = group == "posterior" and predict is False and not i2
    if is_robust and not is_estimate:
        raise ValueError(
            "robust and clusters correct the error of an estimate in the posterior. They do not "
            "apply to predict=True, to i2=True or to another group: leave them out there."
        )
    if i2 and (partial or predict):
        raise ValueError("i2 describes the reported correlations. Leave out partial and predict.")
    if i2:
        at = {} if at is None and recorded_moderators(idata) is not None else at
        draws = recorded_studies(idata, var_name, group, at).heterogeneity()
    else:
        draws = _draws(idata, var_name, group, predict, at)
    rows = pair_rows(draws, partial)
    errors = robust_errors(idata, draws, rows, clusters, at) if is_robust else None
    table = table_of(draws, rows, prob, errors)
    if is_estimate:
        warn_if_too_sure(idata, var_name, robust, clusters)
    return table
