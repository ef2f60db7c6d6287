"""Checks of the arguments that are not matrices."""

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array
from pymc_qacorr.inputs.alignment import COORDINATE, ROW_INDEX, Argument

# Draws stay valid while no diagonal entry of their inverse passes exp(32), about 1e14.
_LOG_PRECISION_BUDGET = 32.0


def refuse_tensor(value: object, name: str) -> None:
    for member in value if isinstance(value, list | tuple) else ():
        if not isinstance(member, float | int):
            refuse_tensor(member, name)
    if any(kind.__module__.startswith("pytensor.") for kind in type(value).__mro__):
        raise TypeError(
            f"{name} is a PyTensor variable, but numbers are needed here. In a model, the geometry "
            "is in qa.math, such as qa.math.distance, and densities are pm.logp of a .dist()."
        )


def finite(value: Any, name: str) -> Array:
    refuse_tensor(value, name)
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a real number or an array of them, not {value!r}."
        ) from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but has {array[~np.isfinite(array)].flat[0]}.")
    return array


def positive(value: object, name: str) -> Array:
    array = finite(value, name)
    if (array <= 0).any():
        raise ValueError(f"{name} must be positive ({name} > 0), but has {array.min():g}.")
    return array


def not_negative(value: object, name: str) -> Array:
    array = finite(value, name)
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, but has {array.min():g}.")
    return array


def degrees_of_freedom(value: Any, name: str) -> Array:
    """Positive, and perhaps infinite."""
    is_infinite = np.asarray(value, dtype=object) == np.inf
    if not np.any(is_infinite):
        return positive(value, name)
    return np.where(is_infinite, np.inf, positive(np.where(is_infinite, 1, value), name))


def counting_of(value: object) -> str | None:
    """For `Argument.counting`."""
    if isinstance(value, pd.Series | pd.DataFrame):
        is_count = value.index.name is None and pd.api.types.is_integer_dtype(value.index)
        return ROW_INDEX if is_count else None
    return COORDINATE if isinstance(value, xr.DataArray) else None


def read_numbers(value: Any, name: str, check: Callable[[object, str], Array] = finite) -> Argument:
    """Checked numbers, with the keys of a dict, a Series, a data frame or a DataArray."""
    counting = counting_of(value)
    value = pd.Series(value) if isinstance(value, Mapping) else value
    indexes = value.axes if isinstance(value, pd.Series | pd.DataFrame) else []
    if isinstance(value, xr.DataArray):
        indexes = [value.indexes.get(dim) for dim in value.dims]
    keys = tuple(None if index is None else tuple(index) for index in indexes)
    values = check(value.to_numpy() if indexes else value, name)
    return Argument(values, name, batch_keys=keys, counting=counting)


def positive_scalar(value: object, name: str) -> float:
    array = positive(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number here, but has shape {array.shape}.")
    return float(array)


def probability(value: object, name: str) -> float:
    number = positive_scalar(value, name)
    if number >= 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {number:g}. Write 90% as 0.9.")
    return number


def whole_number(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def flag(value: object, name: str, advice: str = "") -> bool:
    """True or False, for which 1, 0 and None may stand. Anything else was meant to say more."""
    if value is None or (isinstance(value, int | np.integer | np.bool_) and value in (0, 1)):
        return bool(value)
    raise ValueError(f"{name} must be True or False, not {value!r}. {advice}".strip())


def one_of(value: object, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {list(options)}, not {value!r}.")
    return value


def normalized_weights(weights: object, n: int) -> Array:
    array = np.ones(n) if weights is None else finite(weights, "weights")
    if array.shape != (n,):
        raise ValueError(f"weights must have one entry per matrix ({n}), not shape {array.shape}.")
    if (array < 0).any() or not array.any():
        raise ValueError("weights must be non-negative, with at least one positive entry.")
    return array / array.sum()


def warn_of_batch(name: str, shape: tuple[int | None, ...], p: int, stacklevel: int) -> None:
    warnings.warn(
        f"{name} has shape {shape}, which makes a batch of {p}×{p} matrices, one for each {name}. "
        f"It is not a spread per pair or per variable: one {name} serves a whole matrix. If a "
        f"batch is meant, declare it, for instance with size={shape}.",
        stacklevel=stacklevel + 1,
    )


def largest_sigma(center_factor: Array) -> Array:
    """The largest σ whose draws float64 still holds as positive definite, for each center.

    In draws, the log of the inverse's largest diagonal entry grows by about 0.65 pσ², with a
    standard deviation near σ (√2 σ at p = 2). The limit leaves room for 4.5 of those.
    """
    p = center_factor.shape[-1]
    precision = np.square(np.linalg.inv(center_factor)).sum(axis=-2).max(axis=-1)
    room = np.maximum(_LOG_PRECISION_BUDGET - np.log(precision), 0.5)
    if p == 2:
        limit = room / (4.5 * np.sqrt(2))
    else:
        limit = (np.sqrt(4.5**2 + 2.6 * p * room) - 4.5) / (1.3 * p)
    return np.floor(100 * limit) / 100


def check_sigma_limit(sigma: Array, center_factor: Array) -> None:
    sigma, limit = np.broadcast_arrays(sigma, largest_sigma(center_factor))
    if (too_large := sigma > limit).any():
        p = center_factor.shape[-1]
        raise ValueError(
            f"sigma={sigma[too_large][0]:g} is too large: for this {p}×{p} center the largest "
            f"usable value is {limit[too_large][0]:g}, beyond which draws are singular in float64. "
            "A large sigma is not vague, it favors correlations near ±1. For a vague prior use "
            "LKJ: qa.LKJCorrMatrix(name, n=p, eta=1)."
        )
