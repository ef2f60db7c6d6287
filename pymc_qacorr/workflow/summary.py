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
    """The draws of each distinct correlation, for any ArviZ plot.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace, as ``pm.sample`` returns it.
    var_name : str
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it.
    group : str, default "posterior"
        The group of the trace to read.
    predict, partial, at : optional
        As in `summary`.

    Returns
    -------
    Dataset
        The variable `var_name`, with a dimension ``pair`` in place of the rows and columns.

    Examples
    --------
    >>> center = pd.DataFrame(0.3 + 0.7 * np.eye(3), index=list("xmy"), columns=list("xmy"))
    >>> with pm.Model():
    ...     corr = qa.QACorrGaussian("corr", center, sigma=0.2)
    ...     idata = pm.sample(random_seed=1)
    >>> qa.pair_draws(idata, "corr")["corr"].sel(pair="x, y").dims
    ('chain', 'draw')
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
    idata : InferenceData or DataTree
        A trace, as ``pm.sample`` returns it.
    var_name : str
        The name of a correlation matrix, a Cholesky factor or a `QACholeskyCov` in it.
    prob : float, default 0.9
        The probability of the equal-tailed interval.
    group : str, default "posterior"
        The group of the trace to read.
    predict : bool, default False
        `var_name` is a `SampleCorrelations`, and the table is for a new study's true matrix.
    robust : bool, optional
        If true, ``sd`` and the interval grow to what the scatter of the studies, or of the
        pointwise log-likelihood, supports. False gives the posterior's. So does the default, with a
        warning if a pooled center is clearly too sure.
    clusters : str, array_like, dict or Series, optional
        For studies that are not independent: a label for each, or the name of a coordinate that
        holds the labels. It implies `robust`.
    at : dict or list of dict, optional
        Values of `pooling_model`'s moderators, such as ``{"age": 25}``. A list of values, or of
        such dicts, gives several matrices. Moderators that are left out are at their means.
    partial : bool, default False
        Each pair's correlation given all other variables.
    i2 : bool, default False
        `var_name` is a `SampleCorrelations`, and the table is for I²: the share of the variance in
        Fisher's z that lies between studies, and that no moderator explains.

    Returns
    -------
    DataFrame
        The columns ``mean``, ``sd``, ``lower``, ``upper``, ``ess_bulk``, ``ess_tail`` and, with two
        or more chains, ``r_hat``. A fixed entry has no error, so its ESS is the number of draws and
        its R-hat 1. In predictive draws of studies, the row of a pair that a study does not report
        is NaN.

    See Also
    --------
    pair_draws : The draws behind the table.

    References
    ----------
    Robust errors are Giordano and Broderick's infinitesimal jackknife, arXiv:2305.06466.

    Examples
    --------
    >>> center = pd.DataFrame(0.3 + 0.7 * np.eye(3), index=list("xmy"), columns=list("xmy"))
    >>> with pm.Model():
    ...     corr = qa.QACorrGaussian("corr", center, sigma=0.2)
    ...     idata = pm.sample(random_seed=1)
    >>> list(qa.summary(idata, "corr").index)
    ['x, m', 'x, y', 'm, y']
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
