"""Matching variables, and the matrices of a stack, by name."""

import re
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_qacorr.arrays import Array

Labels: TypeAlias = tuple[Hashable, ...]

#: How polars, pyarrow, R and a CSV file name columns that have no names.
_DEFAULT_NAME = re.compile(r"(column_|f|V|X|)(\d+)")
_MOST_LISTED = 5


def _names(labels: Iterable[Hashable]) -> list[str]:
    # As text, because a CSV file gives the same label as 1 in the index and "1" in the header.
    return [
        str(pd.Timestamp(label) if isinstance(label, np.datetime64) else label) for label in labels
    ]


def is_numbering(labels: Labels) -> bool:
    """Whether these are the positions 0, 1, ... that pandas gives to unlabelled data."""
    return all(isinstance(label, int | np.integer) and label == i for i, label in enumerate(labels))


def are_default_names(labels: Labels) -> bool:
    """Whether these only count the columns, in order, as a library does for unlabelled data."""
    match = _DEFAULT_NAME.fullmatch(str(labels[0])) if labels else None
    if match is None or int(match[2]) > (match[1] in ("column_", "V", "X")):
        return False
    return _names(labels) == [f"{match[1]}{int(match[2]) + i}" for i in range(len(labels))]


def listing(names: Sequence[str]) -> str:
    """The first few names, and a count of the rest."""
    rest = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + f" and {rest} more" * (rest > 0)


def same_names(first: Labels, second: Labels) -> bool:
    return Counter(_names(first)) == Counter(_names(second))


def shares_names(first: Labels, second: Labels) -> bool:
    return not set(_names(first)).isdisjoint(_names(second))


def check_unique(labels: Labels, where: str) -> None:
    repeated = [name for name, count in Counter(_names(labels)).items() if count > 1]
    if repeated:
        raise ValueError(
            f"{where} has duplicated labels {repeated}. Drop the duplicated variable, or rename it."
        )


def missing_from(labels: Labels, others: Labels) -> list[str]:
    known = set(_names(others))
    return [name for name in _names(labels) if name not in known]


def order_of(
    labels: Labels | None, target: Labels | None, name: str, other: str
) -> list[int] | None:
    """The positions that put `labels` in the order of `target`; None if nothing has to move."""
    if labels is None or target is None:
        return None
    if not same_names(labels, target):
        if len(labels) == len(target) and (are_default_names(labels) or are_default_names(target)):
            return None
        raise ValueError(
            f"The labels of {name} differ from those of {other}. "
            f"Only in {name}: {missing_from(labels, target)}. "
            f"Only in {other}: {missing_from(target, labels)}. "
            "Rename or select so that they match, or pass plain arrays to match by position."
        )
    if _names(labels) == _names(target):
        return None
    check_unique(labels, name)
    position = {label: i for i, label in enumerate(_names(labels))}
    return [position[label] for label in _names(target)]


def warn_if_keys_cross(first: Labels, second: Labels, name: str, other: str) -> None:
    """Stacks with other keys are paired by position. That suits a series and its lag, not names."""
    position = {key: i for i, key in enumerate(_names(second))}
    shifts = {key: position[key] - i for i, key in enumerate(_names(first)) if key in position}
    is_lag = len(set(shifts.values())) == 1 and not isinstance(first[0], str)
    if (crossed := [key for key, shift in shifts.items() if shift]) and not is_lag:
        warnings.warn(
            f"{name} and {other} have different keys, so their matrices are paired by position, "
            f"although both have {listing(crossed)}. Give both the same keys, or pass lists.",
            stacklevel=4,
        )


def in_key_order(values: Any, keys: Labels | None, name: str, other: str) -> Any:
    """Put a Series or a 1-d DataArray of per-matrix numbers in the order of a stack's keys."""
    if isinstance(values, xr.DataArray) and values.ndim == 1:
        values = values.to_series()
    if not isinstance(values, pd.Series):
        return values
    order = order_of(tuple(values.index), keys, name, other)
    return values.to_numpy() if order is None else values.to_numpy()[order]


def labelled(values: Array, labels: Labels | None, keys: Labels | None = None) -> Any:
    """A result as users expect it: a DataFrame, a DataArray for a stack, or the plain array."""
    if labels is None:
        return values
    index = pd.Index(labels, tupleize_cols=False)
    if values.ndim == 2:
        return pd.DataFrame(values, index=index, columns=index)
    batch = ["matrix"] if values.ndim == 3 else [f"matrix_{i}" for i in range(values.ndim - 2)]
    coords = {"row": index, "column": index}
    if keys is not None and values.shape[:-2] == (len(keys),):
        coords["matrix"] = pd.Index(keys, tupleize_cols=False)
    return xr.DataArray(values, dims=[*batch, "row", "column"], coords=coords)


def pair_names(labels: Iterable[Hashable]) -> list[str]:
    """One name per pair of variables, in the order of ``np.triu_indices(p, 1)``."""
    return [f"{first}, {second}" for first, second in combinations(labels, 2)]
