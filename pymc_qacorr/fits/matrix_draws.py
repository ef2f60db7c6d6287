"""Correlation draws from a trace, whichever form the model stored them in."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.fits.axes import Axis, is_unnamed, labels_along
from pymc_qacorr.fits.groups import SAMPLE_DIMS
from pymc_qacorr.inputs.labels import Labels, missing_from, positions_in
from pymc_qacorr.records.named_entries import VARIABLE, read_order

_STORE_IT = (
    "Store the correlation matrix with pm.Deterministic (or store_in_trace=True), add it with "
    "pm.compute_deterministics, and name that."
)


class MatrixDraws(NamedTuple):
    #: (draw, *batch, p, p), with the chains end to end.
    values: Array
    batch: dict[str, pd.Index]
    labels: Labels


def _is_correlation(values: Array) -> bool:
    """Reported matrices may have gaps, which are the same in every draw."""
    gaps = np.isnan(values)
    filled = np.where(gaps, np.eye(values.shape[-1]), values) if gaps.any() else values
    if gaps.all() or not (gaps == gaps[:1, :1]).all():
        return False
    is_symmetric = np.allclose(filled, filled.swapaxes(-1, -2), atol=1e-6)
    return is_symmetric and np.allclose(np.diagonal(filled, axis1=-1, axis2=-2), 1)


def _is_factor(values: Array) -> bool:
    """Whether these are triangular, in some order of the variables."""
    has_both = np.triu(values * values.swapaxes(-1, -2), 1).any()
    return not has_both and bool((np.diagonal(values, axis1=-1, axis2=-2) > 0).all())


def _from_factors(rows: Array) -> Array:
    unit = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    return unit @ unit.swapaxes(-1, -2)


def _check_whole_rows(draws: xr.DataArray, declared: Labels | None) -> None:
    """A factor's row has an entry for each earlier variable, so a cut of the columns spoils it."""
    rows, columns = (labels_along(draws, dim) for dim in draws.dims[-2:])
    if declared is None and is_unnamed(draws.dims[-1]):
        declared = tuple(range(1 + int(draws[draws.dims[-1]].max())))
    if declared is not None and not missing_from(rows + columns, declared):
        axis = Axis("variables", declared)
        axis.check_has(columns, declared[: max(positions_in(declared, rows))])
        return
    lengths = np.linalg.norm(draws.values, axis=-1).reshape(-1, len(rows))
    is_unit = np.isclose(lengths, 1).all(axis=0)
    if is_unit.any() and not is_unit.all() and lengths[:, ~is_unit].max() < 1:
        raise ValueError(
            f"var_name={draws.name!r} looks like the Cholesky factor of a correlation matrix from "
            f"which variables were cut, and that changes it. Pass the whole trace. {_STORE_IT}"
        )


def _from_squares(draws: xr.DataArray, constants: xr.Dataset) -> tuple[Array, Labels] | None:
    """Correlation matrices as they are, or those of Cholesky factors; None for anything else."""
    rows, columns = (labels_along(draws, dim) for dim in draws.dims[-2:])
    places = np.array(positions_in(columns, rows))
    are_others = missing_from(rows, columns) and missing_from(columns, rows)
    if len(rows) != len(columns) and (are_others or is_unnamed(draws.dims[-1])):
        return None
    if rows == columns or are_others:
        places = np.arange(len(rows))  # Columns with other names say nothing about the order.
    labels = tuple(label for label, place in zip(rows, places, strict=True) if place >= 0)
    whole_rows = draws.values[..., places >= 0, :].astype(np.float64, copy=False)
    square = whole_rows.take(places[places >= 0], axis=-1)
    if len(labels) < 2:
        return None
    if _is_correlation(square):
        return square, labels
    if not _is_factor(square):
        return None
    _check_whole_rows(draws, read_order(constants, str(draws.name), VARIABLE))
    return _from_factors(whole_rows), labels


def _could_be_correlations(vectors: Array, p: int) -> bool:
    """Whether vectors could be the upper triangles of p × p matrices, as PyMC 5's LKJCorr are."""
    if np.abs(vectors).max() >= 1:
        return False
    matrices = np.broadcast_to(np.eye(p), (*vectors.shape[:-1], p, p)).copy()
    matrices[(..., *np.triu_indices(p, 1))] = vectors
    return bool((np.linalg.eigvalsh(matrices, "U") > 0).all())


def _from_packed(draws: xr.DataArray, constants: xr.Dataset) -> tuple[Array, Labels] | None:
    """The correlations of a covariance's packed factor, if `draws` can only be that."""
    p = math.isqrt(2 * draws.shape[-1])
    if draws.ndim < 3 or p < 2 or n_pairs(p + 1) != draws.shape[-1]:
        return None
    recorded = constants.get(f"{draws.name}_variables")
    is_square = draws.ndim > 3 and draws.shape[-2] == draws.shape[-1]
    if recorded is None and (is_square or _could_be_correlations(draws.values, p + 1)):
        return None
    lower = np.zeros((*draws.shape[:-1], p, p))
    lower[(..., *np.tril_indices(p))] = draws.values
    if not _is_factor(lower):
        return None
    positions = pd.Series(range(p)) if recorded is None else recorded.to_series().astype(int)
    return _from_factors(lower[..., positions.to_numpy(), :]), tuple(positions.index)


def _chosen(matrices: xr.DataArray, coords: Mapping[str, object]) -> MatrixDraws:
    matrices = matrices.sel(coords)
    n_sample_dims = len({*SAMPLE_DIMS} & {*matrices.dims})
    batch = {str(dim): matrices[dim].to_index() for dim in matrices.dims[n_sample_dims:-2]}
    values = matrices.values.reshape(-1, *matrices.shape[n_sample_dims:])
    return MatrixDraws(values, batch, labels_along(matrices, matrices.dims[-2]))


def matrix_draws(
    draws: xr.Dataset, constants: xr.Dataset, var_name: str, coords: Mapping[str, object]
) -> MatrixDraws:
    """In the trace's order. `coords` choose from them, and may name other variables' dims too."""
    stored = [draws[name] for name in (var_name, f"{var_name}_corr") if name in draws]
    ways = [(_from_squares, x, x.dims[:-2], x.dims[-2:]) for x in stored if x.ndim >= 4]
    ways += [
        (_from_packed, x, x.dims[:-1], (f"{var_name}_row", f"{var_name}_column"))
        for x in stored[:1]
    ]
    for read, array, batch, core in ways:
        if (found := read(array, constants)) is not None:
            values, labels = found
            axes = {dim: array[dim].values for dim in batch} | dict.fromkeys(
                core, pd.Index(labels, tupleize_cols=False).to_numpy()
            )
            own = {dim: x for dim, x in coords.items() if dim in axes or dim not in draws.dims}
            return _chosen(xr.DataArray(values, axes, list(axes)), own)
    if stored[0].isnull().all(stored[0].dims[2:]).any():
        raise ValueError(
            f"idata has empty draws of {var_name!r}, as after joining chains of different lengths. "
            "Cut the chains to one length before joining them."
        )
    raise ValueError(
        f"var_name={var_name!r} holds neither correlation matrices nor Cholesky factors, as far as "
        f"the trace shows. For other variables, use az.summary. {_STORE_IT}"
    )
