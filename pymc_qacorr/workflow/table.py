"""The table of `summary` and `paths`: a row for each quantity, and for each matrix of a batch."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.exceptions import AccuracyWarning, warn
from pymc_qacorr.inputs.numbers import probability
from pymc_qacorr.workflow.convergence import convergence
from pymc_qacorr.workflow.evidence import evidence_of, terms_of
from pymc_qacorr.workflow.moderators import points_at
from pymc_qacorr.workflow.overconfidence import duplicates, too_sure
from pymc_qacorr.workflow.robust import Errors, Quantities, errors_of, warn_if_doubtful
from pymc_qacorr.workflow.studies import pooled_variables, recorded_studies


class Rows(NamedTuple):
    function: Quantities
    index: pd.Index
    #: Their intervals are widened on Fisher's z, and so stay within ±1.
    are_correlations: bool = True


def wants_robust(robust: Any, clusters: Any) -> bool:
    if robust not in (None, True, False):
        raise ValueError(f"robust must be True, False or None, not {robust!r}.")
    if clusters is not None and robust is not None and not robust:
        raise ValueError("clusters gives robust errors, but robust=False. Leave one of them out.")
    return bool(robust) or clusters is not None


def warn_if_too_sure(idata: Any, var_name: str, robust: Any, clusters: Any) -> None:
    """Unless the user has said how the studies hang together, or has asked for the posterior."""
    name = pooled_variables(idata).get(var_name)
    if name is None or clusters is not None or not (robust or robust is None):
        return
    observed, sizes, *_ = recorded_studies(idata, name, most=1)
    keys = [f"[{key}]" for key in observed[observed.dims[0]].values]
    for found in (
        *duplicates(name, observed.values, sizes, keys),
        *too_sure(idata, var_name, is_robust=bool(robust)),
    ):
        warn(f"{found.message} {found.advice}", AccuracyWarning)


def robust_errors(idata: Any, draws: xr.DataArray, rows: Rows, clusters: Any, at: Any) -> Errors:
    evidence = evidence_of(idata, *terms_of(idata), clusters)
    if evidence.clusters.max() == 0:
        raise ValueError(
            "robust errors compare studies or clusters, but there is only one. Use robust=False."
        )
    points = None if at is None else points_at(idata, at, warns=False).values
    errors = errors_of(evidence, draws, rows.function, points)
    names = [x if isinstance(x, str) else " ".join(map(str, x)).strip() for x in rows.index]
    warn_if_doubtful(errors, names)
    return errors


def _widened(end: Array, mean: Array, ratio: Array, on_fishers_z: bool) -> Array:
    if not on_fishers_z:
        return mean + ratio * (end - mean)
    wider = np.tanh(np.arctanh(mean) + ratio * (np.arctanh(end) - np.arctanh(mean)))
    return np.where(ratio > 1, wider, end)


def _index(draws: xr.DataArray, rows: pd.Index) -> pd.Index:
    if not (batch := draws.dims[2:-2]):
        return rows
    own = list(rows) if rows.nlevels > 1 else [(x,) for x in rows]
    keys = product(*(draws[dim].to_index() for dim in batch), own)
    return pd.MultiIndex.from_tuples(
        [(*key, *row) for *key, row in keys], names=[*batch, *rows.names]
    )


def table_of(draws: xr.DataArray, rows: Rows, prob: Any, errors: Errors | None) -> pd.DataFrame:
    tail = (1 - probability(prob, "prob")) / 2
    values = rows.function(draws.values)
    values = np.ascontiguousarray(np.moveaxis(values.reshape(*draws.shape[:2], -1), -1, 0))
    flat = values.reshape(len(values), -1)
    # A chain that is stuck has all its entries constant, and must not look perfect.
    is_constant = (np.ptp(flat, axis=1) == 0).reshape(-1, len(rows.index))
    is_fixed = (is_constant & ~is_constant.all(axis=1, keepdims=True)).ravel()
    is_gap = np.isnan(flat[:, 0])
    mean = np.where(is_fixed, flat[:, 0], flat.mean(axis=1))
    sd = np.where(is_fixed, 0.0, flat.std(axis=1, ddof=1))
    lower, upper = np.quantile(np.sort(flat), [tail, 1 - tail], axis=1)
    if errors is not None:
        sd = np.where(is_fixed, 0.0, np.maximum(sd, np.sqrt(errors.robust_variance.ravel())))
        ratio = errors.widening(tail).ravel()
        lower, upper = (_widened(x, mean, ratio, rows.are_correlations) for x in (lower, upper))
    columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    varies = ~(is_fixed | is_gap)
    for name, found in convergence(values[varies]).items():
        columns[name] = np.where(is_gap, np.nan, 1.0 if name == "r_hat" else flat.shape[1])
        columns[name][varies] = found
    return pd.DataFrame(columns, _index(draws, rows.index))
