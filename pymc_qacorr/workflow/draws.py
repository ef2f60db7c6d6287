"""Correlation draws from a trace, whichever form the model stored them in."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_qacorr import compat
from pymc_qacorr.arrays import Array
from pymc_qacorr.inputs.labels import Labels

SAMPLE_DIMS = ("chain", "draw")


def dataset_of(idata: Any, group: str) -> xr.Dataset:
    if isinstance(idata, xr.Dataset):
        return idata
    dataset = compat.group(idata, group)
    if dataset is None:
        raise ValueError(f"idata has no {group!r} group. Pass the result of pm.sample().")
    return dataset


def unit_rows(lower: Array) -> Array:
    return lower / np.linalg.norm(lower, axis=-1, keepdims=True)


def _as_correlations(values: Array) -> Array | None:
    """Correlation matrices as they are, or those of Cholesky factors; None for anything else."""
    if values.shape[-1] != values.shape[-2] or values.shape[-1] < 2:
        return None
    diagonal = np.diagonal(values, axis1=-1, axis2=-2)
    if not np.triu(values, 1).any() and (diagonal > 0).all():
        return unit_rows(values) @ unit_rows(values).swapaxes(-1, -2)
    is_correlation = np.allclose(diagonal, 1) and np.allclose(
        values, values.swapaxes(-1, -2), atol=1e-6
    )
    return values if is_correlation else None


def correlation_draws(idata: Any, var_name: str, group: str = "posterior") -> xr.DataArray:
    """Draws with dims ``(chain, draw, ..., rows, columns)``."""
    dataset = dataset_of(idata, group)
    if var_name not in dataset and f"{var_name}_corr" not in dataset:
        raise ValueError(f"var_name={var_name!r} is not in the {group}, which has {list(dataset)}.")
    for name in filter(dataset.__contains__, (var_name, f"{var_name}_corr")):
        draws = dataset[name].transpose(*SAMPLE_DIMS, ...).astype(np.float64)
        matrices = _as_correlations(draws.values) if draws.ndim >= 4 else None
        if matrices is not None:
            return draws.copy(data=matrices)
    # A bare vector could be a packed factor or PyMC 5's LKJCorr, so it is not guessed at.
    raise ValueError(
        f"var_name={var_name!r} holds neither correlation matrices nor Cholesky factors. Store "
        "the correlation matrix with pm.Deterministic (or store_in_trace=True), and name that."
    )


def labels_of(draws: xr.DataArray) -> Labels:
    return tuple(draws[draws.dims[-2]].values.tolist())
