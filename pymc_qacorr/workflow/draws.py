"""Correlation draws from a trace, whichever form the model stored them in."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array, n_pairs
from pymc_qacorr.compat import traces
from pymc_qacorr.inputs.labels import Labels

SAMPLE_DIMS = ("chain", "draw")


def dataset_of(idata: Any, group: str) -> xr.Dataset:
    if isinstance(idata, xr.Dataset):
        return idata
    dataset = traces.group(idata, group)
    if dataset is None:
        raise ValueError(f"idata has no {group!r} group. Pass the result of pm.sample().")
    return dataset


def unit_rows(lower: Array) -> Array:
    return lower / np.linalg.norm(lower, axis=-1, keepdims=True)


def _is_correlation(values: Array) -> bool:
    is_symmetric = np.allclose(values, values.swapaxes(-1, -2), atol=1e-6)
    return is_symmetric and np.allclose(np.diagonal(values, axis1=-1, axis2=-2), 1)


def _as_correlations(values: Array) -> Array | None:
    """Correlation matrices as they are, or those of Cholesky factors; None for anything else."""
    if values.shape[-1] != values.shape[-2] or values.shape[-1] < 2:
        return None
    diagonal = np.diagonal(values, axis1=-1, axis2=-2)
    if np.isnan(values).any():  # Reported matrices, whose gaps are the same in every draw.
        gaps = np.isnan(values)
        filled = np.where(gaps, np.eye(values.shape[-1]), values)
        is_fit = (gaps == gaps[:1, :1]).all() and not gaps.all() and _is_correlation(filled)
        return values if is_fit else None
    if not np.triu(values, 1).any() and (diagonal > 0).all():
        return unit_rows(values) @ unit_rows(values).swapaxes(-1, -2)
    return values if _is_correlation(values) else None


def _could_be_correlations(vectors: Array, p: int) -> bool:
    """Whether vectors could be the upper triangles of p × p matrices, as PyMC 5's LKJCorr are."""
    if np.abs(vectors).max() >= 1:
        return False
    matrices = np.broadcast_to(np.eye(p), (*vectors.shape[:-1], p, p)).copy()
    matrices[(..., *np.triu_indices(p, 1))] = vectors
    return bool((np.linalg.eigvalsh(matrices, "U") > 0).all())


def _unpacked(idata: Any, var_name: str, draws: xr.DataArray) -> xr.DataArray | None:
    """The correlations of a covariance's packed factor, if `draws` can only be that."""
    p = math.isqrt(2 * draws.shape[-1])
    if draws.ndim < 3 or p < 2 or n_pairs(p + 1) != draws.shape[-1]:
        return None
    constants = None if isinstance(idata, xr.Dataset) else traces.group(idata, "constant_data")
    variables = None if constants is None else constants.get(f"{var_name}_variables")
    is_square = draws.ndim > 3 and draws.shape[-2] == draws.shape[-1]
    if variables is None and (is_square or _could_be_correlations(draws.values, p + 1)):
        return None
    lower = np.zeros((*draws.shape[:-1], p, p))
    lower[(..., *np.tril_indices(p))] = draws.values
    if (matrices := _as_correlations(lower)) is None:
        return None
    labels = np.arange(p) if variables is None else variables[variables.dims[0]].values
    coords = {dim: draws[dim].values for dim in draws.dims[:-1]}
    coords |= {f"{var_name}_row": labels, f"{var_name}_column": labels}
    return xr.DataArray(matrices, coords, list(coords))


def correlation_draws(idata: Any, var_name: str, group: str = "posterior") -> xr.DataArray:
    """Draws with dims ``(chain, draw, ..., rows, columns)``."""
    dataset = dataset_of(idata, group)
    if var_name not in dataset and f"{var_name}_corr" not in dataset:
        observed = None if isinstance(idata, xr.Dataset) else traces.group(idata, "observed_data")
        advice = (
            " It is observed. For a new study's true matrix pass predict=True, and for replicates "
            'of the data group="posterior_predictive".'
        )
        raise ValueError(
            f"var_name={var_name!r} is not in the {group}, which has {list(dataset)}."
            + advice * (observed is not None and var_name in observed)
        )
    for name in filter(dataset.__contains__, (var_name, f"{var_name}_corr")):
        draws = dataset[name].transpose(*SAMPLE_DIMS, ...).astype(np.float64)
        matrices = _as_correlations(draws.values) if draws.ndim >= 4 else None
        if matrices is not None:
            return draws.copy(data=matrices)
    if (unpacked := _unpacked(idata, var_name, draws)) is not None:
        return unpacked
    raise ValueError(
        f"var_name={var_name!r} holds neither correlation matrices nor Cholesky factors, as far as "
        "the trace shows. Store the correlation matrix with pm.Deterministic (or "
        "store_in_trace=True), add it with pm.compute_deterministics, and name that."
    )


def labels_of(draws: xr.DataArray) -> Labels:
    return tuple(draws[draws.dims[-2]].values.tolist())


def pairs_of(matrices: Array) -> Array:
    """The entries in the order of `pair_names`."""
    return matrices[(..., *np.triu_indices(matrices.shape[-1], 1))]


def with_rows(draws: xr.DataArray, values: Array, rows: pd.Index) -> xr.DataArray:
    """`values`, which have one axis of `rows` where `draws` has its matrices."""
    coords = {dim: draws[dim].values for dim in draws.dims[:-2]} | {rows.name: rows.to_numpy()}
    return xr.DataArray(values, coords, list(coords))


def check_complete(matrices: Array, purpose: str) -> None:
    if np.isnan(matrices).any():
        raise ValueError(
            f"{purpose} needs whole matrices, but those of var_name have gaps. Name the pooled "
            "center instead."
        )


def partial_correlations(matrices: Array) -> Array:
    """Each pair's correlation given all the other variables."""
    check_complete(matrices, "partial=True")
    precisions = np.linalg.inv(matrices)
    roots = np.sqrt(np.diagonal(precisions, axis1=-1, axis2=-2))
    return 2 * np.eye(matrices.shape[-1]) - precisions / roots[..., None] / roots[..., None, :]
